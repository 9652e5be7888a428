//! Finding disks: all that the machine has, and USB ones by vendor, product and serial number.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, fs, io};

use crate::DiskIdentity;
use crate::disk::read_attribute;

/// A USB disk's name, in the form `usb:VID:PID[:SERIAL]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UsbName {
    pub(crate) vendor: u16,
    pub(crate) product: u16,
    pub(crate) serial: Option<String>,
}

impl FromStr for UsbName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let mut parts = name.splitn(4, ':').skip(1);
        let mut number = || parts.next().and_then(|digits| u16::from_str_radix(digits, 16).ok());
        let expected = "expected usb:VID:PID[:SERIAL], as `rmm devices` shows";
        let vendor = number().ok_or(expected)?;
        let product = number().ok_or(expected)?;
        Ok(Self { vendor, product, serial: parts.next().filter(|serial| !serial.is_empty()).map(str::to_owned) })
    }
}

impl fmt::Display for UsbName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "usb:{:04x}:{:04x}", self.vendor, self.product)?;
        if let Some(serial) = &self.serial {
            write!(f, ":{serial}")?;
        }
        Ok(())
    }
}

impl UsbName {
    /// Reads `path` as such a name, or gives `None` if it does not begin with `usb:`.
    pub fn in_path(path: &Path) -> Option<Result<Self, &'static str>> {
        path.to_str()
            .filter(|name| name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("usb:")))
            .map(str::parse)
    }

    pub fn fits(&self, disk: &Candidate) -> bool {
        disk.usb.as_ref().is_some_and(|name| {
            (name.vendor, name.product) == (self.vendor, self.product)
                && (self.serial.is_none() || name.serial == self.serial)
        })
    }

    /// The disk of this name, if one is plugged in. Fails if several disks match.
    pub fn find(&self) -> io::Result<Option<Candidate>> {
        let mut found = Candidate::all()?.into_iter().filter(|disk| self.fits(disk));
        match (found.next(), found.next()) {
            (Some(first), Some(second)) => Err(io::Error::other(format!(
                "{self} is both {} and {}; add the serial number that `rmm devices` shows, or name the device",
                first.path.display(),
                second.path.display()
            ))),
            (only, _) => Ok(only),
        }
    }
}

/// A whole disk that has media in it.
pub struct Candidate {
    pub path: PathBuf,
    pub identity: DiskIdentity,
    pub size: u64,
    pub usb: Option<UsbName>,
    node: PathBuf,
    /// The kernel's sequence number of the disk. No two media get the same one.
    sequence: Option<String>,
}

fn disk_size(node: &Path) -> u64 {
    read_attribute(node, "size").and_then(|sectors| sectors.parse::<u64>().ok()).unwrap_or(0) * 512
}

impl Candidate {
    /// The machine's disks, in the order of their names. Disks in memory are left out.
    pub fn all() -> io::Result<Vec<Self>> {
        let usb_name = crate::system::usb_names()?;
        let mut all = Vec::new();
        for entry in fs::read_dir("/sys/block")?.flatten() {
            let Ok(node) = entry.path().canonicalize() else { continue };
            let name = entry.file_name().to_string_lossy().replace('!', "/");
            let size = disk_size(&node);
            if size > 0 && !name.starts_with("ram") && !name.starts_with("zram") {
                let identity = DiskIdentity::from_sysfs(&node);
                let usb = usb_name(&node);
                let sequence = read_attribute(&node, "diskseq");
                all.push(Self { path: crate::disk::device_file(&node), identity, size, usb, node, sequence });
            }
        }
        all.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(all)
    }

    /// An identifier of this plug-in of the disk. It differs for every other disk, and changes when this disk is
    /// plugged in again.
    pub fn plug(&self) -> String {
        let name = self.node.file_name().unwrap_or_default().display();
        format!("{name}-{}-{}", self.sequence.as_deref().unwrap_or_default(), self.size)
    }

    /// A value that changes when anyone on this machine writes to the disk.
    pub fn write_stamp(&self) -> Option<u128> {
        crate::disk::sectors_written(&self.node)
    }

    /// Whether the disk has stayed plugged in. `false` also if it was pulled and plugged in again.
    pub fn is_still_there(&self) -> bool {
        disk_size(&self.node) == self.size && read_attribute(&self.node, "diskseq") == self.sequence
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_told_from_paths() {
        let parse = |name: &str| UsbName::in_path(Path::new(name)).map(|name| name.map(|name| name.to_string()).ok());
        assert_eq!(parse("USB:781:55A1:a:b"), Some(Some("usb:0781:55a1:a:b".into())));
        assert_eq!(parse("usb:0781"), Some(None));
        assert_eq!(parse("usb:x:1"), Some(None));
        assert_eq!(parse("./usb:1:2"), None);
    }
}
