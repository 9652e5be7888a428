//! NVMe's admin commands: Identify, Sanitize with its log, and Format.

use std::io;
use std::time::Duration;

use super::{
    Bridge, CommandPort, Drive, ERASE_TIMEOUT, EraseCommand, EraseStatus, HiddenAreaState, Interface, StartResult,
};
use super::{hex_identifier, ioctl, le_number};
use crate::disk::printable;

pub(super) const GET_LOG_PAGE: u8 = 0x02;
pub(super) const IDENTIFY: u8 = 0x06;
const FORMAT: u8 = 0x80;
const SANITIZE: u8 = 0x84;
const ALL_NAMESPACES: u32 = u32::MAX;
/// Linux resets the controller when an admin command times out, and a drive that is erasing may be slow to answer.
const ADMIN_TIMEOUT: Duration = Duration::from_secs(300);

/// The CNS values, which select the data that Identify returns.
const NAMESPACE: u32 = 0x00;
const CONTROLLER: u32 = 0x01;
const ACTIVE_NAMESPACES: u32 = 0x02;
const ALLOCATED_NAMESPACES: u32 = 0x10;

pub(crate) struct Command {
    pub opcode: u8,
    pub namespace: u32,
    pub word_10: u32,
    pub timeout: Duration,
}

pub(super) struct Nvme<'a> {
    pub port: &'a CommandPort<'a>,
    pub bridge: Option<Bridge>,
    pub namespace: u32,
}

/// A namespace's size in bytes, from its Identify data.
fn namespace_size(namespace: &[u8]) -> Option<u128> {
    let format = usize::from(namespace[26] & 0x0F | namespace[26] >> 1 & 0x30);
    le_number(&namespace[..8]).checked_mul(1u128.checked_shl(namespace[128 + 4 * format + 2].into())?)
}

impl Nvme<'_> {
    /// Sends an admin command, and returns its status.
    fn send(&self, opcode: u8, namespace: u32, word_10: u32, data: &mut [u8]) -> io::Result<u32> {
        let timeout = if matches!(opcode, FORMAT | SANITIZE) { ERASE_TIMEOUT } else { ADMIN_TIMEOUT };
        let command = Command { opcode, namespace, word_10, timeout };
        match self.bridge {
            Some(bridge) => bridge.send(self.port, &command, data),
            None => self.port.record_if_denied(ioctl::send_nvme(self.port.file, &command, data)),
        }
    }

    fn identify(&self, cns: u32) -> Option<Vec<u8>> {
        let mut data = vec![0; 4096];
        let namespace = if cns == NAMESPACE { self.namespace } else { 0 };
        (self.send(IDENTIFY, namespace, cns, &mut data).ok()? == 0).then_some(data)
    }

    pub fn responds_to_identify(&self) -> bool {
        self.identify(CONTROLLER).is_some_and(|controller| printable(&controller[24..64]).is_some())
    }

    /// Counts the other namespaces. That includes those attached to no controller, which hold data all the same.
    fn other_namespaces(&self, controller: &[u8]) -> Option<u32> {
        if le_number(&controller[516..520]) == 1 {
            return Some(0);
        }
        let list = self.identify(if controller[256] & 0x08 != 0 { ALLOCATED_NAMESPACES } else { ACTIVE_NAMESPACES })?;
        let ids: Vec<_> = list.chunks(4).map(|id| le_number(id) as u32).filter(|&id| id != 0).collect();
        ids.contains(&self.namespace).then(|| ids.len() as u32 - 1)
    }

    pub fn describe(&self, drive: &mut Drive) {
        drive.interface = Interface::Nvme;
        drive.namespace = Some(self.namespace);
        drive.hpa = HiddenAreaState::Impossible;
        drive.dco = HiddenAreaState::Impossible;
        let Some(controller) = self.identify(CONTROLLER) else {
            drive.no_erase_reason = Some("the drive does not say which commands it has".into());
            return;
        };
        drive.serial = printable(&controller[4..24]);
        drive.model = printable(&controller[24..64]);
        drive.firmware = printable(&controller[64..72]);
        let namespace = self.identify(NAMESPACE);
        // Without a bridge, the kernel has chosen an identifier, which it shows to every user.
        if self.bridge.is_some()
            && let Some(namespace) = &namespace
        {
            drive.unique_id =
                hex_identifier("eui.", &namespace[104..120]).or(hex_identifier("eui.", &namespace[120..128]));
        }
        drive.other_namespaces = self.other_namespaces(&controller);
        // A bridge may keep sectors back too.
        let kept_back = namespace.and_then(|it| namespace_size(&it)?.checked_sub(self.port.size.into()));
        let hidden = kept_back.map(|bytes| bytes.saturating_add(le_number(&controller[296..312])));
        drive.unallocated =
            hidden.map_or(HiddenAreaState::Unknown, |bytes| HiddenAreaState::of(bytes.try_into().unwrap_or(u64::MAX)));

        let sanitize_capabilities = controller[328];
        let has_format = controller[256] & 0x02 != 0;
        // Sanitize always erases the whole drive. Format erases every namespace only if the drive says so.
        let is_only_namespace = drive.has_no_other_namespace();
        let formats_all_namespaces = controller[524] & 0x03 != 0;
        let commands = [
            (EraseCommand::NvmeBlockErase, sanitize_capabilities & 2 != 0 && is_only_namespace),
            (EraseCommand::NvmeOverwrite, sanitize_capabilities & 4 != 0 && is_only_namespace),
            (EraseCommand::NvmeCryptoErase, sanitize_capabilities & 1 != 0 && is_only_namespace),
            (EraseCommand::NvmeFormat, has_format && (is_only_namespace || !formats_all_namespaces)),
        ];
        let bridge_passes_erase = self.bridge.is_none_or(Bridge::passes_every_command);
        drive.erase_commands = commands
            .into_iter()
            .filter(|(_, is_supported)| *is_supported && bridge_passes_erase)
            .map(|(it, _)| it)
            .collect();
        let reason = match (sanitize_capabilities & 7 != 0 || has_format, bridge_passes_erase) {
            (false, _) => "the drive has neither NVMe Sanitize nor Format",
            (true, false) => "its USB bridge lets no erase command through",
            (true, true) => "the drive's erase would destroy its other namespaces too",
        };
        drive.no_erase_reason = drive.erase_commands.is_empty().then(|| reason.into());
    }

    pub fn start_erase(&self, command: EraseCommand) -> StartResult {
        /// The flag without which [`Self::exit_failure_mode`] would not work.
        const UNRESTRICTED_EXIT: u32 = 1 << 3;
        const ONE_PASS: u32 = 1 << 4;
        let sanitize = |action: u32| self.send(SANITIZE, 0, action | UNRESTRICTED_EXIT, &mut []);
        let status = match command {
            EraseCommand::NvmeBlockErase => sanitize(2)?,
            EraseCommand::NvmeOverwrite => sanitize(3 | ONE_PASS)?,
            EraseCommand::NvmeCryptoErase => sanitize(4)?,
            _ => self.format()?,
        };
        Ok(if status == 0 { Ok(()) } else { Err(format!("NVMe status {:#05x}", status & 0x7FF)) })
    }

    /// Leaves the failure mode after a failed sanitize, in which the drive refuses writes.
    pub fn exit_failure_mode(&self) -> io::Result<()> {
        self.send(SANITIZE, 0, 1, &mut []).map(drop)
    }

    /// Erases by Format, and keeps the sector size, the metadata and the protection that the namespace has.
    fn format(&self) -> io::Result<u32> {
        const USER_DATA_ERASE: u32 = 1 << 9;
        let namespace =
            self.identify(NAMESPACE).ok_or_else(|| io::Error::other("the drive does not tell its format"))?;
        let format = u32::from(namespace[26]);
        let protection = u32::from(namespace[29]);
        let kept_settings = format & 0x1F | (protection & 0x0F) << 5 | (format >> 5 & 3) << 12;
        self.send(FORMAT, self.namespace, kept_settings | USER_DATA_ERASE, &mut [])
    }

    pub fn erase_status(&self) -> io::Result<EraseStatus> {
        const SANITIZE_STATUS: u32 = 0x81;
        let mut log = [0; 512];
        match self.send(GET_LOG_PAGE, ALL_NAMESPACES, SANITIZE_STATUS | (log.len() as u32 / 4 - 1) << 16, &mut log)? {
            0 => Ok(match log[2] & 7 {
                1 | 4 => EraseStatus::Done,
                2 => EraseStatus::InProgress(le_number(&log[..2]) as u16),
                _ => EraseStatus::Failed,
            }),
            status => Err(io::Error::other(format!("NVMe status {status:#05x}"))),
        }
    }
}
