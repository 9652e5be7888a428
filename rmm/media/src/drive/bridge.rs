//! NVMe drives behind USB. No standard covers that, so each maker of bridges has commands of its own. Such commands are
//! sent only to a bridge that is recognized by its USB identifier.

use std::io;
use std::path::Path;

use super::Data;
use super::nvme::{Command, IDENTIFY};
use super::{CommandPort, QUERY_TIMEOUT, le_number};
use crate::disk::read_attribute;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bridge {
    /// The chip JMS583.
    Jmicron,
    /// The chip ASM2362.
    Asmedia,
    /// The chip RTL9210.
    Realtek,
}

/// Whether the device with the JMS583's identifier is one of the SATA adapters that share it. Those take the JMS583's
/// commands for a hardware reset of their drive.
fn is_sata_adapter(usb: &Path) -> bool {
    matches!(read_attribute(usb, "bcdDevice").as_deref(), Some("0414" | "3202" | "9128"))
}

impl Bridge {
    /// The bridge whose folder in sysfs is `usb`, if it is a known one.
    pub fn of(usb: &Path) -> Option<Self> {
        match (&*read_attribute(usb, "idVendor")?, &*read_attribute(usb, "idProduct")?) {
            ("152d", "0583") if !is_sata_adapter(usb) => Some(Self::Jmicron),
            ("174c", "2362") => Some(Self::Asmedia),
            ("0bda", "9210") => Some(Self::Realtek),
            _ => None,
        }
    }

    /// Whether the bridge passes on every NVMe command. The other bridges are known to pass on only the Identify of the
    /// controller and of its first namespace.
    pub fn passes_every_command(self) -> bool {
        self == Self::Jmicron
    }

    /// Sends `command` through the bridge, and returns its status.
    pub fn send(self, port: &CommandPort<'_>, command: &Command, data: &mut [u8]) -> io::Result<u32> {
        let scsi = |cdb: &[u8], data: Data<'_>, timeout| match port.scsi(cdb, data, timeout)? {
            None => Ok(()),
            Some(sense) => Err(io::Error::other(format!("the USB bridge gave the sense data {sense:02x?}"))),
        };
        if self == Self::Jmicron {
            // The command, its data and its completion each travel in a SCSI command of their own.
            let cdb = |phase: u8, length: usize| {
                [0xA1, 0x80 | phase, 0, 0, (length >> 8) as u8, length as u8, 0, 0, 0, 0, 0, 0]
            };
            let mut request = [0; 512];
            let mut reply = [0; 512];
            request[..4].copy_from_slice(b"NVME");
            request[8] = command.opcode;
            request[12..16].copy_from_slice(&command.namespace.to_le_bytes());
            request[48..52].copy_from_slice(&command.word_10.to_le_bytes());
            scsi(&cdb(0x0, request.len()), Data::Out(&request), QUERY_TIMEOUT)?;
            match data.len() {
                0 => scsi(&cdb(0x1, 0), Data::None, command.timeout)?,
                length => scsi(&cdb(0x2, length), Data::In(data), command.timeout)?,
            }
            scsi(&cdb(0xF, reply.len()), Data::In(&mut reply), QUERY_TIMEOUT)?;
            if !reply.starts_with(b"NVME") {
                return Err(io::Error::other("the USB bridge gave no NVMe completion"));
            }
            return Ok((le_number(&reply[20..24]) >> 17) as u32);
        }
        if command.opcode != IDENTIFY || command.word_10 > 1 {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut cdb = [0; 16];
        let cns = command.word_10 as u8;
        let [low, high] = (data.len() as u16).to_le_bytes();
        let cdb_prefix =
            if self == Self::Asmedia { [0xE6, IDENTIFY, 0, cns, 0] } else { [0xE4, low, high, IDENTIFY, cns] };
        cdb[..cdb_prefix.len()].copy_from_slice(&cdb_prefix);
        scsi(&cdb, Data::In(data), command.timeout)?;
        Ok(0)
    }
}
