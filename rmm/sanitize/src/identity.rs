//! Identifies a medium, and compares two identities.

use std::io;

use rmm_media::{Backing, Description, Drive, MediumKind};

/// A medium as the system and its drive describe it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MediumIdentity {
    pub description: Description,
    pub drive: Option<Drive>,
}

impl MediumIdentity {
    pub fn of(backing: &dyn Backing) -> io::Result<Self> {
        Ok(Self { description: backing.describe()?, drive: backing.drive() })
    }

    /// Whether the two media match in identifiers, size and file. Two cards in one reader count as the same.
    pub fn is_same(&self, other: &Self) -> bool {
        self.description.has_same_file_id(&other.description) && self.is_same_or_a_copy(other)
    }

    /// Like [`Self::is_same`], but two images may be different files.
    pub fn is_same_or_a_copy(&self, other: &Self) -> bool {
        let left = &self.description;
        let right = &other.description;
        // A loop device reaches less than its image holds, and format 1 recorded that as the size.
        let unit = if left.file_id.is_some() && (self.drive.is_some() || other.drive.is_some()) { 4096 } else { 1 };
        left.size / unit == right.size / unit && self.has_same_identifiers(other)
    }

    /// Whether the two media are certainly the same file or drive, even if the size has changed.
    pub(crate) fn is_certainly_same(&self, other: &Self) -> bool {
        let both_have_serials = self.drive_serial().is_some() && other.drive_serial().is_some();
        match (&self.description.file_id, &other.description.file_id) {
            (None, None) => both_have_serials && self.has_same_identifiers(other),
            _ => self.description.has_same_file_id(&other.description),
        }
    }

    /// Whether the medium has a name that no other has: a drive's own serial number, or an image's birth time.
    /// A reader gives its serial number to every card, an image gives its birth time to each slice, and inodes are
    /// reused.
    #[doc(hidden)]
    pub fn has_own_name(&self) -> bool {
        let description = &self.description;
        match (description.kind, &description.file_id) {
            (MediumKind::Partition, Some(_)) => false,
            (_, Some(id)) => !description.is_undescribed() && !id.starts_with("inode "),
            (_, None) => self.drive_serial().is_some(),
        }
    }

    /// Compares the most reliable identifier that both media have. A user who may not query the drive sees only the
    /// identifier of its bridge.
    fn has_same_identifiers(&self, other: &Self) -> bool {
        if differ(self.namespace(), other.namespace()) == Some(true) {
            return false;
        }
        match (differ(self.unique_id(), other.unique_id()), differ(self.drive_serial(), other.drive_serial())) {
            (_, Some(true)) => false,
            // One namespace has an identifier from the kernel, and another through a bridge.
            (Some(true), Some(false)) => self.namespace().is_some() && self.is_behind_usb() != other.is_behind_usb(),
            (Some(differ), _) | (None, Some(differ)) => !differ,
            (None, None) => {
                self.description.serial == other.description.serial || self.shown_serial() == other.shown_serial()
            }
        }
    }

    fn namespace(&self) -> Option<u32> {
        self.drive.as_ref()?.namespace
    }

    fn unique_id(&self) -> Option<&String> {
        self.drive.as_ref()?.unique_id.as_ref()
    }

    fn drive_serial(&self) -> Option<&String> {
        self.drive.as_ref()?.serial.as_ref()
    }

    fn is_behind_usb(&self) -> bool {
        self.drive.as_ref().is_some_and(|drive| drive.is_behind_usb)
    }

    fn shown_serial(&self) -> Option<&String> {
        let serial = self.description.serial.as_ref()?;
        match &self.drive {
            Some(drive) => drive.shown_serial.as_ref(),
            None => Some(serial),
        }
    }
}

/// Whether two identifiers differ, or `None` if either is missing.
fn differ<T: PartialEq>(left: Option<T>, right: Option<T>) -> Option<bool> {
    Some(left? != right?)
}
