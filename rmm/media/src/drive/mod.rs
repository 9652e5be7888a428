//! Commands to the drive itself: reading its identity, detecting hidden sectors, and running its built-in erase.

mod ata;
mod bridge;
mod facts;
mod health;
mod nvme;
mod scsi;
mod sysfs;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::{device_file, read_attribute, usb_device};
use crate::system::ioctl;
use ata::Ata;
use bridge::Bridge;
pub use facts::{Drive, EraseCommand, HiddenArea, HiddenAreaState, Interface, Purge};
pub use health::DriveHealth;
pub(crate) use nvme::Command as NvmeCommand;
use nvme::Nvme;

pub(crate) const QUERY_TIMEOUT: Duration = Duration::from_secs(10);
/// The timeout for a command that returns only when the whole drive is erased.
const ERASE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How many polls in a row may fail. A drive that is erasing may not answer some polls, and a bridge may be reset
/// meanwhile.
const MAX_MISSED_POLLS: u32 = 60;

/// A callback that receives the drive's erase progress, out of 65,536, and returns whether to keep waiting.
pub type EraseProgress<'a> = &'a mut dyn FnMut(u16) -> bool;

/// A command's data buffer and its direction.
#[cfg_attr(windows, expect(dead_code, reason = "only Linux sends commands"))]
pub(crate) enum Data<'a> {
    None,
    In(&'a mut [u8]),
    Out(&'a [u8]),
}

/// The status of an erase that the drive runs in the background.
enum EraseStatus {
    /// The erase is running, and has come this far out of 65,536.
    InProgress(u16),
    Done,
    Failed,
}

/// The command set that a drive answers to.
enum Protocol<'a> {
    Ata(Box<Ata<'a>>),
    Nvme(Nvme<'a>),
    /// The drive has answered as neither ATA nor NVMe.
    Other,
}

/// An open block device, through which commands are sent to its drive.
pub(crate) struct CommandPort<'a> {
    file: &'a File,
    /// The folder in sysfs of the whole disk.
    node: PathBuf,
    size: u64,
    partition: Option<String>,
    /// Whether the device is a logical volume or an array, which lies on other block devices.
    is_stacked: bool,
    /// Whether a command was refused for lack of privileges.
    is_denied: std::cell::Cell<bool>,
}

impl<'a> CommandPort<'a> {
    /// Creates the port for the block device `file`, whose folder in sysfs is `node`.
    pub fn new(file: &'a File, node: &Path, size: u64) -> Self {
        let node = node.canonicalize().unwrap_or_else(|_| node.into());
        let partition = read_attribute(&node, "partition");
        let node = match node.parent() {
            Some(disk) if partition.is_some() => disk.to_owned(),
            _ => node,
        };
        let is_stacked = fs::read_dir(node.join("slaves")).is_ok_and(|mut beneath| beneath.next().is_some());
        Self { file, node, size, partition, is_stacked, is_denied: false.into() }
    }

    fn is_part_of_drive(&self) -> bool {
        self.partition.is_some() || self.is_stacked
    }

    fn record_if_denied<T>(&self, result: io::Result<T>) -> io::Result<T> {
        if let Err(error) = &result
            && error.kind() == io::ErrorKind::PermissionDenied
        {
            self.is_denied.set(true);
        }
        result
    }

    fn scsi(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Option<Vec<u8>>> {
        self.record_if_denied(ioctl::send_scsi(self.file, cdb, data, timeout))
    }

    fn protocol(&'a self) -> Protocol<'a> {
        if self.is_stacked {
            return Protocol::Other;
        }
        if let Ok(namespace) = ioctl::nvme_namespace(self.file) {
            return Protocol::Nvme(Nvme { port: self, bridge: None, namespace });
        }
        let usb = usb_device(&self.node);
        let bridged = usb.and_then(Bridge::of).map(|bridge| Nvme { port: self, bridge: Some(bridge), namespace: 1 });
        if let Some(nvme) = bridged.filter(Nvme::responds_to_identify) {
            return Protocol::Nvme(nvme);
        }
        // Sticks and card readers have no ATA drive, and some of them hang when they are asked for one.
        let is_stick = usb.is_some() && read_attribute(&self.node, "removable").as_deref() == Some("1");
        if !is_stick && let Some(ata) = Ata::identify(self) {
            return Protocol::Ata(Box::new(ata));
        }
        Protocol::Other
    }

    /// Queries the drive's identity, hidden areas and erase commands. `shown_serial` is the serial number in sysfs.
    pub fn query(&self, shown_serial: Option<String>) -> Drive {
        let mut drive = Drive { shown_serial, is_behind_usb: usb_device(&self.node).is_some(), ..Drive::default() };
        match self.protocol() {
            Protocol::Ata(ata) => ata.describe(&mut drive),
            Protocol::Nvme(nvme) => nvme.describe(&mut drive),
            Protocol::Other if self.is_stacked => {}
            Protocol::Other => self.describe_other(&mut drive),
        }
        drive.is_virtual = sysfs::is_virtual(&self.node, drive.model.as_deref());
        drive.is_slice = self.is_stacked || sysfs::is_partial_loop(&self.node);
        drive.needs_writes_after_erase = sysfs::needs_writes_after_erase(&self.node);
        // The identifier that a bridge reports may be the same for every drive.
        if !drive.is_behind_usb && drive.unique_id.is_none() {
            drive.unique_id = read_attribute(&self.node, "wwid").or_else(|| read_attribute(&self.node, "device/wwid"));
        }
        if let Some(number) = &self.partition {
            let with_partition_suffix = |name: String| format!("{name}-part{number}");
            drive.serial = drive.serial.map(with_partition_suffix);
            drive.unique_id = drive.unique_id.map(with_partition_suffix);
            drive.hpa = HiddenAreaState::Unknown;
            drive.dco = HiddenAreaState::Unknown;
            drive.unallocated = HiddenAreaState::Unknown;
        }
        if self.is_part_of_drive() {
            drive.erase_commands.clear();
            drive.no_erase_reason = Some("it is a part of a drive, whose own erase would reach beyond it".into());
        } else if drive.erase_commands.is_empty() && self.is_denied.get() {
            drive.no_erase_reason = Some("only root may send commands to the drive".into());
        }
        drive
    }

    fn describe_other(&self, drive: &mut Drive) {
        if matches!(read_attribute(&self.node, "device/type").as_deref(), Some("SD" | "MMC")) {
            drive.interface = Interface::Card;
            drive.rule_out_hidden_areas();
        } else if drive.is_behind_usb {
            drive.no_erase_reason = Some(self.why_usb_passes_nothing());
            return;
        } else {
            scsi::describe(self, drive);
        }
        if drive.erase_commands.is_empty() {
            drive.no_erase_reason = Some("the drive names no erase command of its own".into());
        }
    }

    fn why_usb_passes_nothing(&self) -> String {
        const SEAGATE: &str = "0bc2";
        let attribute = |name| read_attribute(usb_device(&self.node)?, name);
        if attribute("idVendor").as_deref() != Some(SEAGATE) {
            return "its USB bridge lets no ATA or NVMe command through".into();
        }
        let product = attribute("idProduct").unwrap_or_default();
        format!(
            "Linux sends no ATA command to Seagate's enclosures, unless it is started with usb-storage.quirks={SEAGATE}:{product}:u"
        )
    }

    /// Runs the drive's built-in erase, trying each erase command until the drive accepts one.
    pub fn purge(&self, progress: EraseProgress<'_>) -> io::Result<Purge> {
        let drive = self.query(None);
        let protocol = self.protocol();
        let mut commands = drive.erase_commands;
        // A SCSI drive may have these commands without reporting them.
        if commands.is_empty() && matches!(protocol, Protocol::Other) {
            if !self.is_part_of_drive() {
                commands.push(EraseCommand::ScsiBlockErase);
            }
            commands.push(EraseCommand::SecureDiscard);
        }
        let mut refusals = Vec::new();
        for command in commands {
            let started = match &protocol {
                Protocol::Ata(ata) => ata.start_erase(command),
                Protocol::Nvme(nvme) => nvme.start_erase(command),
                Protocol::Other if command == EraseCommand::SecureDiscard => {
                    unsupported_as_refusal(ioctl::secure_discard(self.file, self.size).map(Ok))
                }
                Protocol::Other => unsupported_as_refusal(scsi::start_erase(self, command)),
            };
            if let Err(refusal) = started? {
                refusals.push(format!("the drive refused {command}: {refusal}"));
                continue;
            }
            let ended = wait_for_erase(command, progress, || match &protocol {
                _ if matches!(command, EraseCommand::NvmeFormat | EraseCommand::SecureDiscard) => Ok(EraseStatus::Done),
                Protocol::Ata(ata) => ata.erase_status(),
                Protocol::Nvme(nvme) => nvme.erase_status(),
                Protocol::Other => scsi::erase_status(self),
            });
            if ended.is_err() {
                // The overwrite must still be completed. If the drive stays in its failure mode, the overwrite reports
                // that.
                match &protocol {
                    Protocol::Nvme(nvme) => _ = nvme.exit_failure_mode(),
                    Protocol::Other => _ = scsi::exit_failure_mode(self),
                    Protocol::Ata(ata) => _ = ata.exit_failure_mode(),
                }
            }
            return ended;
        }
        Ok(Purge::Unavailable(drive.no_erase_reason.unwrap_or_else(|| refusals.join("; "))))
    }

    /// Permanently removes the drive's HPA and DCO, and has the kernel rescan the drive.
    pub fn unhide(&self) -> io::Result<()> {
        let Protocol::Ata(ata) = self.protocol() else {
            return Err(io::Error::other("only an ATA drive's HPA and DCO can be removed"));
        };
        ata.unhide()?;
        // The caller checks the size, which also tells whether the two rescans have worked.
        let host = self.node.ancestors().find_map(|folder| {
            let name = folder.file_name()?.to_str().filter(|name| name.starts_with("host"))?;
            Some(folder.join("scsi_host").join(name).join("scan"))
        });
        if let Some(scan) = host {
            write_to_sysfs(&scan, "- - -").ok();
        }
        write_to_sysfs(&self.node.join("device/rescan"), "1").ok();
        Ok(())
    }

    pub fn health(&self) -> DriveHealth {
        DriveHealth::of(&device_file(&self.node))
    }
}

/// The result of starting an erase. `Ok(Err(_))` gives the reason why the drive refused the command, which leaves the
/// drive unchanged.
type StartResult = io::Result<Result<(), String>>;

/// Turns the error of a command that the system or the drive does not have into a refusal.
fn unsupported_as_refusal(started: StartResult) -> StartResult {
    match started {
        Err(error) if ioctl::is_unsupported(&error) => Ok(Err(error.to_string())),
        started => started,
    }
}

fn write_to_sysfs(path: &Path, request: &str) -> io::Result<()> {
    File::options().write(true).open(path)?.write_all(request.as_bytes())
}

/// Polls the drive with `poll` until its erase has ended, or `progress` gives up.
fn wait_for_erase(
    command: EraseCommand,
    progress: EraseProgress<'_>,
    poll: impl Fn() -> io::Result<EraseStatus>,
) -> io::Result<Purge> {
    let mut missed_polls = 0;
    let mut last_progress = 0;
    loop {
        match poll() {
            Ok(EraseStatus::Done) => return Ok(Purge::Done(command)),
            Ok(EraseStatus::Failed) => {
                return Err(io::Error::other(format!("the drive says that {command} has failed")));
            }
            Ok(EraseStatus::InProgress(fraction)) => {
                missed_polls = 0;
                last_progress = fraction;
            }
            Err(_) if missed_polls < MAX_MISSED_POLLS => missed_polls += 1,
            Err(error) => return Err(io::Error::other(format!("the drive does not say how {command} ended: {error}"))),
        }
        if !progress(last_progress) {
            return Ok(Purge::Abandoned);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// The little-endian number in `bytes`, of which there are at most 16.
fn le_number(bytes: &[u8]) -> u128 {
    bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u128::from(byte))
}

/// `bytes` in hexadecimal after `prefix`, or `None` for all zeros, by which a drive says that it has no identifier.
fn hex_identifier(prefix: &str, bytes: &[u8]) -> Option<String> {
    let digits = bytes.iter().map(|byte| format!("{byte:02x}"));
    bytes.iter().any(|&byte| byte != 0).then(|| digits.fold(prefix.to_owned(), |text, pair| text + &pair))
}
