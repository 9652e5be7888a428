//! Which USB disk is the media: the one that a name fits, with `usb:auto` the one that holds a volume, or with
//! `usb:any` the one that the system does not use.

use std::fmt;
use std::path::Path;

use rmm_media::{Access, Candidate, DiskIdentity, OpenError, UsbName};
use rmm_volume::Volume;

use crate::Opened;

const AUTO: &str = "usb:auto";
const ANY: &str = "usb:any";

#[derive(Clone, PartialEq, Eq)]
pub enum Wanted {
    Named(UsbName),
    Auto,
    Any,
}

impl fmt::Display for Wanted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => name.fmt(f),
            Self::Auto => f.write_str(AUTO),
            Self::Any => f.write_str(ANY),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holds {
    Volume,
    /// Its sanitize has not passed.
    Closed,
    NoVolume,
    System,
    /// This may change by itself, as when udev has yet to give it to us.
    CannotOpen,
    CannotRead,
}

/// What is on a disk, as a look that locks and writes nothing shows it.
#[derive(Clone)]
pub struct Look {
    pub holds: Holds,
    /// For people.
    pub contents: String,
    /// Of the drive behind a bridge, where that can be asked.
    pub drive: Option<DiskIdentity>,
}

impl Look {
    pub fn at(disk: &Path, state: Option<&Path>) -> Self {
        let mut drive = None;
        let (holds, contents) = Self::read(disk, state, &mut drive).unwrap_or_else(|error| {
            let holds = if error.is::<OpenError>() { Holds::CannotOpen } else { Holds::CannotRead };
            (holds, format!("{:#}", with_remedy(error)))
        });
        Self { holds, contents, drive }
    }

    fn read(disk: &Path, state: Option<&Path>, drive: &mut Option<DiskIdentity>) -> anyhow::Result<(Holds, String)> {
        let opened = Opened::open(disk, Access::Inspect, state)?;
        if opened.medium.drive().is_some_and(|drive| drive.is_behind_usb) {
            let own = opened.identity()?.description;
            *drive =
                Some(DiskIdentity { vendor: own.make, model: own.model, serial: own.serial, ..Default::default() });
        }
        let storage = match opened.volume() {
            Ok(storage) => storage,
            Err(closed) => return Ok((Holds::Closed, format!("{closed:#}"))),
        };
        Ok(match (Volume::read(&*storage, opened.block_size())?, opened.medium.system_use()?) {
            (Some(Volume { catalog, .. }), _) => (
                Holds::Volume,
                format!("volume \"{}\", {}", catalog.name, rmm_jobs::counted(catalog.files().len(), "file")),
            ),
            (None, Some(usage)) => (Holds::System, format!("no volume; {usage}")),
            (None, None) if rmm_media::partitions(&*storage).is_empty() => (Holds::NoVolume, "no volume".into()),
            (None, None) => (Holds::NoVolume, "no volume; it has partitions".into()),
        })
    }
}

pub fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(OpenError::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::PermissionDenied => {
            anyhow::anyhow!("{error}; this user needs the disk, and `sudo rmm doctor` says how to give it")
        }
        _ => error,
    }
}

/// A disk that could be taken.
pub struct Offer<'a> {
    pub path: &'a Path,
    /// `None` until it has been looked at.
    pub look: Option<&'a Look>,
    /// The operator has chosen a disk of this make and serial number before.
    pub is_favourite: bool,
    pub is_ejected: bool,
}

impl Wanted {
    /// `None` for a path that is no such name.
    pub fn in_path(path: &Path) -> Option<Result<Self, &'static str>> {
        let unnamed =
            [Self::Auto, Self::Any].into_iter().find(|it| path.as_os_str().eq_ignore_ascii_case(it.to_string()));
        unnamed.map(Ok).or_else(|| UsbName::in_path(path).map(|name| name.map(Self::Named)))
    }

    /// Whether the module chooses among all USB disks.
    pub fn is_auto(&self) -> bool {
        !matches!(self, Self::Named(_))
    }

    pub fn fits(&self, disk: &Candidate) -> bool {
        match self {
            Self::Named(name) => name.fits(disk),
            Self::Auto | Self::Any => disk.usb.is_some(),
        }
    }

    /// Which of the disks that fit is taken unasked, or why none is. Between two, we do not guess.
    pub fn pick(&self, offers: &[Offer<'_>]) -> Result<usize, String> {
        let is_auto = self.is_auto();
        if let Some(offer) = offers.iter().find(|it| is_auto && it.look.is_none() && !it.is_ejected) {
            return Err(format!("{} has yet to be read", offer.path.display()));
        }
        let is_cartridge = |look: &Look| {
            matches!((look.holds, self), (Holds::Volume | Holds::Closed, _) | (Holds::NoVolume, Self::Any))
        };
        let is_fit = |offer: &Offer<'_>| !offer.is_ejected && (!is_auto || offer.look.is_some_and(is_cartridge));
        let fit: Vec<_> = (0..offers.len()).filter(|&n| is_fit(&offers[n])).collect();
        let favourites: Vec<_> = fit.iter().copied().filter(|&n| offers[n].is_favourite).collect();
        match (&fit[..], &favourites[..]) {
            (&[only], _) | (_, &[only]) => Ok(only),
            (&[first, second, ..], _) => {
                let [first, second] = [first, second].map(|n| offers[n].path.display());
                let both = match self {
                    Self::Auto => format!("both {first} and {second} hold a volume"),
                    Self::Any => format!("both {first} and {second} are plugged in"),
                    Self::Named(name) => format!("{name} is both {first} and {second}"),
                };
                Err(format!(
                    "{both}; choose one on the front panel, pull the other, or name one with its serial number"
                ))
            }
            ([], _) if offers.is_empty() && is_auto => Err("no USB disk is plugged in".into()),
            ([], _) if offers.is_empty() => Err(format!("{self} is not plugged in")),
            ([], _) => Err(offers.iter().map(Offer::why_not).collect::<Vec<_>>().join(", and ")),
        }
    }
}

impl Offer<'_> {
    fn why_not(&self) -> String {
        let path = self.path.display();
        match self.look.filter(|_| !self.is_ejected) {
            None => format!("{path} is ejected, and can be pulled"),
            Some(Look { holds: Holds::NoVolume, .. }) => {
                format!("{path} holds no volume; to format it, choose it on the front panel")
            }
            Some(Look { holds: Holds::CannotOpen, contents, .. }) => contents.clone(),
            Some(Look { contents, .. }) => format!("{path}: {contents}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A word for each disk: Volume, Closed, Blank, Unread, with `*` for a favourite and `^` for an ejected one.
    fn pick(wanted: &str, disks: &str) -> Result<usize, String> {
        let look = |word: &str| {
            let holds = [("V", Holds::Volume), ("C", Holds::Closed), ("B", Holds::NoVolume)];
            let (_, holds) = holds.into_iter().find(|(letter, _)| word.starts_with(letter))?;
            Some(Look { holds, contents: String::new(), drive: None })
        };
        let looks: Vec<_> = disks.split_whitespace().map(|word| (word, look(word))).collect();
        let offers = looks.iter().map(|(word, look)| Offer {
            path: Path::new(word),
            look: look.as_ref(),
            is_favourite: word.contains('*'),
            is_ejected: word.contains('^'),
        });
        Wanted::in_path(Path::new(wanted)).unwrap().unwrap().pick(&offers.collect::<Vec<_>>())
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
        assert_eq!([pick("usb:1:2", "B"), pick("usb:1:2", "U"), pick("usb:1:2", "V^ B")], [Ok(0), Ok(0), Ok(1)]);
        assert!(pick("usb:1:2", "V B").unwrap_err().starts_with("usb:0001:0002 is both V and B"));
    }
}
