//! One medium that is to be sanitized: refusing it, showing it, and making sure that it is the one meant.

use std::io::{self, BufRead, Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use rmm_cartridge::Opened;
use rmm_cartridge::state_home::escaped;
use rmm_jobs::file_kind::is_recording;
use rmm_media::{
    Access, AlignedBuffer, Description, Drive, Hidden, HiddenArea, Interface, MediumKind, Storage, chunks,
};
use rmm_sanitize::{MediumIdentity, Request};
use serde::Serialize;

use crate::output;

const TIMED_READ: Duration = Duration::from_secs(1);

pub struct Subject {
    pub opened: Opened,
    pub identity: MediumIdentity,
}

/// What `--dry-run` says of a medium.
#[derive(Serialize)]
pub struct Forecast<'a> {
    medium: &'a Description,
    drive: Option<&'a Drive>,
    /// How often all of it is written or read.
    sweeps: u64,
    /// `None` if its start cannot be read.
    read_bytes_per_second: Option<u64>,
    /// If it writes as fast as it reads, and without the drive's own erase.
    seconds: Option<u64>,
}

impl Subject {
    pub fn open(path: &Path, state: Option<&Path>) -> anyhow::Result<Self> {
        let opened = Opened::open(path, Access::ReadWrite, state)?;
        if let Some(usage) = opened.medium.system_use()? {
            bail!("{} is {usage}, and is left alone", path.display());
        }
        if let Some(user) = opened.medium.condition()?.other_user {
            bail!(
                "{} is {user}, which may write the old data back; detach that first, or name it instead",
                path.display()
            );
        }
        let identity = opened.identity()?;
        let size = opened.medium.size();
        ensure!(
            identity.description.size == size,
            "{} covers {size} of its image's {} bytes; detach it, and name the image",
            path.display(),
            identity.description.size
        );
        Ok(Self { opened, identity })
    }

    pub fn drive(&self) -> Option<&Drive> {
        self.identity.drive.as_ref()
    }

    fn file_name(&self) -> String {
        Path::new(&self.identity.description.path).file_name().unwrap_or_default().to_string_lossy().into()
    }

    /// For its files and folders among those of other media.
    pub fn short_name(&self) -> String {
        let namespace = self.drive().and_then(|it| it.namespace).filter(|&id| id != 1).map(|id| format!("-n{id}"));
        match &self.identity.description.serial {
            Some(serial) => escaped(serial) + &namespace.unwrap_or_default(),
            None => self.file_name().split('.').map(escaped).collect::<Vec<_>>().join("."),
        }
    }

    /// What it is, in rows.
    pub fn shown(&self) -> String {
        let medium = &self.identity.description;
        let drive = self.drive().filter(|_| self.opened.medium.disk().is_some());
        let kind = match medium.kind {
            MediumKind::Image if is_recording(Path::new(&medium.path)) => "the RECORDING",
            MediumKind::Image => "the image",
            MediumKind::Disk | MediumKind::Partition => "the disk",
        };
        let erase = |drive: &Drive| match &drive.no_erase_reason {
            Some(reason) if matches!(drive.interface, Interface::Ata | Interface::Nvme) => format!("none: {reason}"),
            Some(reason) => {
                format!("none known: {reason}. --drive-erase tries a secure discard, and on a whole disk SCSI SANITIZE")
            }
            None => drive.erase_commands.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
        };
        let is_nvme = |drive: &&Drive| drive.interface == Interface::Nvme;
        let others = |drive: &Drive| {
            drive.other_namespaces.map_or("it is unknown whether there are others".into(), |n| format!("{} more", n))
        };
        let rows = [
            ("Size", Some(format!("{} ({} bytes)", ByteSize(medium.size), medium.size))),
            ("Make", medium.make.clone()),
            ("Model", medium.model.clone()),
            ("Serial", medium.serial.clone()),
            ("ID", drive.and_then(|it| it.unique_id.clone())),
            (
                "Type",
                drive
                    .filter(|it| it.interface != Interface::Unknown)
                    .map(|it| format!("{}{}", it.interface, if it.is_behind_usb { ", behind USB" } else { "" })),
            ),
            (
                "Scope",
                drive.filter(is_nvme).map(|it| format!("namespace {}; {}", it.namespace.unwrap_or(0), others(it))),
            ),
            (
                "Unused",
                drive
                    .filter(is_nvme)
                    .map(|it| format!("capacity that the namespace does not show: {}", it.unallocated)),
            ),
            ("HPA", drive.map(|it| it.hpa.to_string())),
            ("DCO", drive.map(|it| it.dco.to_string())),
            ("Erase", drive.map(erase)),
        ];
        let rows: String =
            rows.iter().filter_map(|(name, value)| Some(format!("\n  {name:7}{}", value.as_ref()?))).collect();
        format!("{kind} {}{rows}", medium.path.escape_debug())
    }

    pub fn can_be_unhidden(&self) -> bool {
        self.drive().is_some_and(|drive| [drive.hpa, drive.dco].iter().any(|it| matches!(it, Hidden::Present(_))))
    }

    /// What will fall short of the user's wishes.
    pub fn warn(&self, request: Request, unhide: bool) {
        let path = self.opened.path.display();
        match (self.identity.description.hidden_area, self.can_be_unhidden(), unhide) {
            (_, true, true) => {
                output::note(format_args!("The hidden area of {path} will be removed for good, and overwritten too."))
            }
            (_, true, false) => output::warn(format_args!(
                "{path} HAS A HIDDEN AREA, which will not be overwritten; --unhide removes it"
            )),
            (HiddenArea::Present, ..) => {
                output::warn(format_args!("{path} HAS CAPACITY THAT IT DOES NOT SHOW, which will not be overwritten"))
            }
            (HiddenArea::Unknown, _, true) => {
                output::warn(format_args!("{path} does not tell of its hidden areas, so --unhide does nothing"))
            }
            _ => {}
        }
        let reason = self.drive().map_or(Some("the medium is no drive"), |drive| drive.no_erase_reason.as_deref());
        if let Some(reason) = reason.filter(|_| request.drive_erase) {
            output::warn(format_args!("{path} will be overwritten, but is unlikely to be purged: {reason}"));
        }
    }

    pub fn confirm(&self) -> anyhow::Result<()> {
        let name = self.file_name();
        let (what, word) =
            self.identity.description.serial.as_deref().map_or(("name", &*name), |it| ("serial number", it));
        write!(io::stderr(), "To go on, type its {what} ({}): ", word.escape_debug())?;
        let mut typed = Vec::new();
        io::stdin().lock().take(4096).read_until(b'\n', &mut typed)?;
        if !typed.ends_with(b"\n") {
            writeln!(io::stderr())?;
        }
        ensure!(
            typed.trim_ascii() == word.as_bytes(),
            "that is not its {what}, so nothing was erased; --yes skips this question"
        );
        Ok(())
    }

    pub fn check_unchanged(&self) -> anyhow::Result<()> {
        let is_unchanged =
            self.opened.identity()? == self.identity && !self.opened.medium.condition()?.has_lost_its_name;
        ensure!(
            is_unchanged,
            "{} has changed since it was identified, so nothing is erased",
            self.opened.path.display()
        );
        Ok(())
    }

    /// Removes its hidden areas, and opens it again at its new size.
    pub fn unhidden(self) -> anyhow::Result<Self> {
        let Self { opened: Opened { path, medium, state, .. }, identity } = self;
        medium.unhide().with_context(|| format!("cannot unhide {}, so nothing was erased", path.display()))?;
        drop(medium);
        let again = Self::open(&path, state.as_deref())?;
        let serial = |it: &MediumIdentity| it.drive.as_ref().and_then(|drive| drive.serial.clone());
        ensure!(
            serial(&again.identity) == serial(&identity),
            "{} is another drive by now, so nothing is erased",
            path.display()
        );
        ensure!(
            !again.can_be_unhidden(),
            "{} does not show its whole size yet, so nothing was erased; unplug it or restart the machine, and run this again",
            path.display()
        );
        output::note(format_args!("{} now has {} bytes.", path.display(), again.identity.description.size));
        Ok(again)
    }

    pub fn forecast(&self, request: Request) -> Forecast<'_> {
        let medium = &self.identity.description;
        let sweeps = request.sweeps();
        let mut buffer = AlignedBuffer::filled(0, 4 << 20);
        let started = Instant::now();
        let mut bytes = 0;
        for part in chunks(0..medium.size, buffer.len() as u64).take_while(|_| started.elapsed() < TIMED_READ) {
            if self.opened.medium.read_direct(&mut buffer[..(part.end - part.start) as usize], part.start).is_err() {
                break;
            }
            bytes = part.end;
        }
        let rate = (bytes > 0).then(|| (bytes as f64 / started.elapsed().as_secs_f64()) as u64).map(|rate| rate.max(1));
        let seconds = rate.map(|rate| medium.size.saturating_mul(sweeps).div_ceil(rate));
        Forecast { medium, drive: self.drive(), sweeps, read_bytes_per_second: rate, seconds }
    }
}

impl std::fmt::Display for Forecast<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Some((rate, seconds)) = self.read_bytes_per_second.zip(self.seconds) else {
            return write!(
                f,
                "unknown, since its start cannot be read; all of it is written or read {} times",
                self.sweeps
            );
        };
        let time = indicatif::HumanDuration(Duration::from_secs(seconds));
        write!(f, "about {time} for {} sweeps, if it writes as fast as it reads ({}/s)", self.sweeps, ByteSize(rate))
    }
}
