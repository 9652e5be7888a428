//! Selects the USB disk to serve: the disk that matches a name, with `usb:auto` the disk that holds a volume, or with
//! `usb:any` the disk that the system does not use.

use std::fmt;
use std::path::Path;

use rmm_media::{Access, Candidate, DiskIdentity, OpenError, UsbName};
use rmm_volume::Volume;

use crate::OpenedMedium;

const AUTO: &str = "usb:auto";
const ANY: &str = "usb:any";

/// A `MEDIA` argument that stands for a USB disk.
#[derive(Clone, PartialEq, Eq)]
pub enum UsbSelector {
    Named(UsbName),
    Auto,
    Any,
}

impl fmt::Display for UsbSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => name.fmt(f),
            Self::Auto => f.write_str(AUTO),
            Self::Any => f.write_str(ANY),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Volume,
    /// The disk is closed, since its sanitize has not passed.
    Closed,
    NoVolume,
    /// The disk holds no volume, and the system uses it.
    System,
    /// The disk cannot be opened. This may be temporary, as when udev has not set its permissions yet.
    CannotOpen,
    CannotRead,
}

/// The result of inspecting a disk's contents. Inspecting neither locks nor writes the disk.
#[derive(Clone)]
pub struct Inspection {
    pub kind: Contents,
    /// What the disk holds, or why that is unknown, in words.
    pub description: String,
    /// The identity of the drive behind a USB bridge, if the bridge passes the query on.
    pub drive: Option<DiskIdentity>,
}

impl Inspection {
    pub fn of(disk: &Path, state: Option<&Path>) -> Self {
        let mut drive = None;
        let (kind, description) = Self::read(disk, state, &mut drive).unwrap_or_else(|error| {
            let kind = if error.is::<OpenError>() { Contents::CannotOpen } else { Contents::CannotRead };
            (kind, format!("{:#}", with_remedy(error)))
        });
        Self { kind, description, drive }
    }

    fn read(disk: &Path, state: Option<&Path>, drive: &mut Option<DiskIdentity>) -> anyhow::Result<(Contents, String)> {
        let opened = OpenedMedium::open(disk, Access::Inspect, state)?;
        if opened.medium.drive().is_some_and(|drive| drive.is_behind_usb) {
            let described = opened.identity()?.description;
            *drive = Some(DiskIdentity {
                vendor: described.make,
                model: described.model,
                serial: described.serial,
                ..Default::default()
            });
        }
        let storage = match opened.volume() {
            Ok(storage) => storage,
            Err(closed) => return Ok((Contents::Closed, format!("{closed:#}"))),
        };
        Ok(match (Volume::read(&*storage, opened.block_size())?, opened.medium.system_use()?) {
            (Some(Volume { catalog, .. }), _) => (
                Contents::Volume,
                format!("volume \"{}\", {}", catalog.name, rmm_jobs::counted(catalog.files().len(), "file")),
            ),
            (None, Some(usage)) => (Contents::System, format!("no volume; {usage}")),
            (None, None) if rmm_media::partitions(&*storage).is_empty() => (Contents::NoVolume, "no volume".into()),
            (None, None) => (Contents::NoVolume, "no volume; it has partitions".into()),
        })
    }
}

/// Adds advice on getting access to a "permission denied" error. Other errors are returned unchanged.
pub(crate) fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(OpenError::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::PermissionDenied => {
            anyhow::anyhow!("{error}; this user needs the disk, and `sudo rmm doctor` says how to give it")
        }
        _ => error,
    }
}

/// A disk that the selector could pick.
pub struct SelectableDisk<'a> {
    pub path: &'a Path,
    /// The disk's contents, or `None` until it has been inspected.
    pub inspection: Option<&'a Inspection>,
    /// Whether the operator has chosen a disk of this make and serial number before.
    pub is_favourite: bool,
    pub is_ejected: bool,
}

impl UsbSelector {
    /// Parses `path` as a selector. Returns `None` for an ordinary path.
    pub fn in_path(path: &Path) -> Option<Result<Self, &'static str>> {
        if path.as_os_str().eq_ignore_ascii_case(AUTO) {
            Some(Ok(Self::Auto))
        } else if path.as_os_str().eq_ignore_ascii_case(ANY) {
            Some(Ok(Self::Any))
        } else {
            Some(UsbName::in_path(path)?.map(Self::Named))
        }
    }

    /// Whether the module chooses among all USB disks.
    pub fn is_auto(&self) -> bool {
        !matches!(self, Self::Named(_))
    }

    pub fn matches(&self, disk: &Candidate) -> bool {
        match self {
            Self::Named(name) => name.fits(disk),
            Self::Auto | Self::Any => disk.usb.is_some(),
        }
    }

    /// Picks the disk to serve automatically, and returns its index, or the reason why none is picked. If several are
    /// equally eligible, none is picked.
    pub fn pick(&self, choices: &[SelectableDisk<'_>]) -> Result<usize, String> {
        let is_auto = self.is_auto();
        if is_auto && let Some(choice) = choices.iter().find(|it| it.inspection.is_none() && !it.is_ejected) {
            return Err(format!("{} has yet to be read", choice.path.display()));
        }
        let is_cartridge = |inspection: &Inspection| {
            matches!(
                (inspection.kind, self),
                (Contents::Volume | Contents::Closed, _) | (Contents::NoVolume, Self::Any)
            )
        };
        let is_eligible = |choice: &SelectableDisk<'_>| {
            !choice.is_ejected && (!is_auto || choice.inspection.is_some_and(is_cartridge))
        };
        let eligible: Vec<_> = (0..choices.len()).filter(|&n| is_eligible(&choices[n])).collect();
        let favourites: Vec<_> = eligible.iter().copied().filter(|&n| choices[n].is_favourite).collect();
        match (&eligible[..], &favourites[..]) {
            (&[only], _) | (_, &[only]) => Ok(only),
            (&[first, second, ..], _) => {
                let first = choices[first].path.display();
                let second = choices[second].path.display();
                let both = match self {
                    Self::Auto => format!("both {first} and {second} hold a volume"),
                    Self::Any => format!("both {first} and {second} are plugged in"),
                    Self::Named(name) => format!("{name} is both {first} and {second}"),
                };
                Err(format!(
                    "{both}; choose one on the front panel, pull the other, or name one with its serial number"
                ))
            }
            ([], _) if choices.is_empty() && is_auto => Err("no USB disk is plugged in".into()),
            ([], _) if choices.is_empty() => Err(format!("{self} is not plugged in")),
            ([], _) => Err(choices.iter().map(SelectableDisk::reason_not_picked).collect::<Vec<_>>().join(", and ")),
        }
    }
}

impl SelectableDisk<'_> {
    fn reason_not_picked(&self) -> String {
        let path = self.path.display();
        if self.is_ejected {
            return format!("{path} is ejected, and can be pulled");
        }
        match self.inspection {
            None => format!("{path} has yet to be read"),
            Some(Inspection { kind: Contents::NoVolume, .. }) => {
                format!("{path} holds no volume; to format it, choose it on the front panel")
            }
            Some(Inspection { kind: Contents::CannotOpen, description, .. }) => description.clone(),
            Some(Inspection { description, .. }) => format!("{path}: {description}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs `selector` on `disks`, which has a word for each disk: Volume, Closed, Blank or Unread, with `*` for a
    /// favourite and `^` for an ejected disk.
    fn pick(selector: &str, disks: &str) -> Result<usize, String> {
        let inspect = |word: &str| {
            let kind = match &word[..1] {
                "V" => Contents::Volume,
                "C" => Contents::Closed,
                "B" => Contents::NoVolume,
                _ => return None,
            };
            Some(Inspection { kind, description: String::new(), drive: None })
        };
        let inspections: Vec<_> = disks.split_whitespace().map(|word| (word, inspect(word))).collect();
        let choices = inspections.iter().map(|(word, inspection)| SelectableDisk {
            path: Path::new(word),
            inspection: inspection.as_ref(),
            is_favourite: word.contains('*'),
            is_ejected: word.contains('^'),
        });
        UsbSelector::in_path(Path::new(selector)).unwrap().unwrap().pick(&choices.collect::<Vec<_>>())
    }

    #[test]
    fn only_a_cartridge_is_taken_unasked_and_never_by_a_guess() {
        for (disks, taken) in [("V", 0), ("B V", 1), ("B* C", 1), ("V V*", 1), ("V*^ V", 1), ("U^ V", 1)] {
            assert_eq!(pick("USB:Auto", disks), Ok(taken), "{disks}");
        }
        for (disks, why) in [
            ("", "no USB disk is plugged in"),
            ("B*", "B* holds no volume"),
            ("V C", "both V and C hold a volume"),
            ("V* V*", "both V* and V* hold a volume"),
            ("V U", "U has yet to be read"),
            ("V^", "V^ is ejected"),
        ] {
            assert!(pick("usb:auto", disks).unwrap_err().starts_with(why), "{disks}");
        }
    }

    #[test]
    fn a_named_disk_is_taken_whatever_it_holds() {
        assert_eq!(pick("usb:1:2", "B"), Ok(0));
        assert_eq!(pick("usb:1:2", "U"), Ok(0));
        assert_eq!(pick("usb:1:2", "V^ B"), Ok(1));
        assert!(pick("usb:1:2", "V B").unwrap_err().starts_with("usb:0001:0002 is both V and B"));
    }
}
