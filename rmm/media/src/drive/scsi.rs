//! SCSI's SANITIZE, and telling a SAS drive from another disk that accepts SCSI commands.

use std::{fs, io};

use super::Data;
use super::{CommandPort, Drive, EraseCommand, EraseStatus, Interface, QUERY_TIMEOUT, StartResult};
use crate::disk::read_attribute;

const SANITIZE: u8 = 0x48;
/// The erase commands, each with its service action.
const COMMANDS: [(EraseCommand, u8); 3] =
    [(EraseCommand::ScsiBlockErase, 2), (EraseCommand::ScsiOverwrite, 1), (EraseCommand::ScsiCryptoErase, 3)];

const ILLEGAL_REQUEST: u8 = 0x05;
const UNIT_ATTENTION: u8 = 0x06;
const SANITIZE_IN_PROGRESS: [u8; 2] = [0x04, 0x1B];

pub(super) fn describe(port: &CommandPort<'_>, drive: &mut Drive) {
    let page = fs::read(port.node.join("device/vpd_pg83")).unwrap_or_default();
    // Behind an array or a virtual disk there may be drives of any kind.
    if has_sas_port(&page) && read_attribute(&port.node, "device/vendor").is_some_and(|vendor| vendor != "ATA") {
        drive.interface = Interface::Sas;
        drive.rule_out_hidden_areas();
    }
    let is_supported = |action: u8| {
        // REPORT SUPPORTED OPERATION CODES, for one command.
        let cdb = [0xA3, 0x0C, 2, SANITIZE, 0, action, 0, 0, 0, 32, 0, 0];
        let mut reply = [0; 32];
        matches!(port.scsi(&cdb, Data::In(&mut reply), QUERY_TIMEOUT), Ok(None)) && reply[1] & 7 == 3
    };
    drive.erase_commands = COMMANDS.into_iter().filter(|(_, action)| is_supported(*action)).map(|(it, _)| it).collect();
}

/// Whether the Device Identification `page` names a SAS port.
fn has_sas_port(page: &[u8]) -> bool {
    let mut rest = page.get(4..).unwrap_or_default();
    while let [protocol, flags, _, length, after @ ..] = rest {
        if protocol >> 4 == 6 && flags & 0xB0 == 0x90 {
            return true;
        }
        rest = after.get(usize::from(*length)..).unwrap_or_default();
    }
    false
}

/// The sense key and the additional sense code, from sense data of either format.
fn parse_sense(sense: &[u8]) -> Option<(u8, [u8; 2])> {
    let is_descriptor_format = sense.first()? & 0x7E == 0x72;
    let (key, code) = if is_descriptor_format { (1, 2) } else { (2, 12) };
    Some((sense.get(key)? & 0x0F, [*sense.get(code)?, *sense.get(code + 1)?]))
}

pub(super) fn start_erase(port: &CommandPort<'_>, command: EraseCommand) -> StartResult {
    /// The flags that make SANITIZE return at once, and let [`exit_failure_mode`] work.
    const IMMEDIATE_AND_UNRESTRICTED: u8 = 0xA0;
    const ONE_PASS_OF_ZEROS: &[u8] = &[1, 0, 0, 4, 0, 0, 0, 0];
    let action = COMMANDS.iter().find(|(it, _)| *it == command).map_or(0, |(_, action)| *action);
    let parameter_list = if command == EraseCommand::ScsiOverwrite { ONE_PASS_OF_ZEROS } else { &[] };
    let cdb = [SANITIZE, IMMEDIATE_AND_UNRESTRICTED | action, 0, 0, 0, 0, 0, 0, parameter_list.len() as u8, 0];
    match port.scsi(
        &cdb,
        if parameter_list.is_empty() { Data::None } else { Data::Out(parameter_list) },
        QUERY_TIMEOUT,
    )? {
        None => Ok(Ok(())),
        Some(sense) if matches!(parse_sense(&sense), Some((ILLEGAL_REQUEST, _))) => Ok(Err("illegal request".into())),
        Some(sense) => Err(io::Error::other(format!("SANITIZE ended with the sense data {sense:02x?}"))),
    }
}

/// Leaves the failure mode after a failed sanitize, in which the drive refuses writes.
pub(super) fn exit_failure_mode(port: &CommandPort<'_>) -> io::Result<()> {
    port.scsi(&[SANITIZE, 0x9F, 0, 0, 0, 0, 0, 0, 0, 0], Data::None, QUERY_TIMEOUT).map(drop)
}

pub(super) fn erase_status(port: &CommandPort<'_>) -> io::Result<EraseStatus> {
    let mut sense = [0; 252];
    port.scsi(&[0x03, 0, 0, 0, sense.len() as u8, 0], Data::In(&mut sense), QUERY_TIMEOUT)?;
    if matches!(parse_sense(&sense), Some((_, SANITIZE_IN_PROGRESS))) {
        return Ok(EraseStatus::InProgress(if sense[15] & 0x80 == 0 {
            0
        } else {
            u16::from_be_bytes([sense[16], sense[17]])
        }));
    }
    // TEST UNIT READY.
    Ok(match port.scsi(&[0; 6], Data::None, QUERY_TIMEOUT)?.map(|sense| parse_sense(&sense)) {
        None => EraseStatus::Done,
        Some(Some((_, SANITIZE_IN_PROGRESS))) => EraseStatus::InProgress(0),
        Some(Some((UNIT_ATTENTION, _))) => return Err(io::Error::other("a unit attention")),
        Some(_) => EraseStatus::Failed,
    })
}
