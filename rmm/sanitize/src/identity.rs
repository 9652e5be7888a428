//! Which medium this is.

use std::io;

use rmm_media::{Backing, Description, Drive};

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

    /// Whether nothing tells the two apart. Two cards in one reader are alike in this.
    pub fn is_same(&self, other: &Self) -> bool {
        self.description.file_id == other.description.file_id && self.is_same_or_a_copy(other)
    }

    /// Likewise, but an image may be another file.
    pub fn is_same_or_a_copy(&self, other: &Self) -> bool {
        let ours = &self.description;
        let theirs = &other.description;
        // A loop device reaches less than its image holds, and format 1 recorded that as the size.
        let unit = if ours.file_id.is_some() && (self.drive.is_some() || other.drive.is_some()) { 4096 } else { 1 };
        ours.size / unit == theirs.size / unit && self.has_the_names_of(other)
    }

    /// Whether they are one file or one drive for certain, whatever its size is by now.
    pub(crate) fn is_surely(&self, other: &Self) -> bool {
        let is_named = |it: &Self| it.drive.as_ref().is_some_and(|drive| drive.serial.is_some());
        match (&self.description.file_id, &other.description.file_id) {
            (None, None) => is_named(self) && is_named(other) && self.has_the_names_of(other),
            (ours, theirs) => ours == theirs,
        }
    }

    /// Goes by the best name that both have. Who may not ask the drive knows only its bridge's.
    fn has_the_names_of(&self, other: &Self) -> bool {
        let differ = |name: fn(&Drive) -> Option<&String>| {
            let [ours, theirs] = [self, other].map(|it| it.drive.as_ref().and_then(name));
            ours.zip(theirs).map(|(ours, theirs)| ours != theirs)
        };
        let namespaces = [self, other].map(|it| it.drive.as_ref().and_then(|drive| drive.namespace));
        if namespaces[0].zip(namespaces[1]).is_some_and(|(ours, theirs)| ours != theirs) {
            return false;
        }
        match (differ(|drive| drive.unique_id.as_ref()), differ(|drive| drive.serial.as_ref())) {
            (_, Some(true)) => false,
            // One namespace has an identifier from the kernel, and another through a bridge.
            (Some(true), Some(false)) => namespaces[0].is_some() && self.is_behind_usb() != other.is_behind_usb(),
            (Some(differ), _) | (None, Some(differ)) => !differ,
            (None, None) => {
                self.description.serial == other.description.serial || self.shown_serial() == other.shown_serial()
            }
        }
    }

    fn is_behind_usb(&self) -> bool {
        self.drive.as_ref().is_some_and(|drive| drive.is_behind_usb)
    }

    fn shown_serial(&self) -> Option<&String> {
        let serial = self.description.serial.as_ref()?;
        self.drive.as_ref().map_or(Some(serial), |drive| drive.shown_serial.as_ref())
    }
}
