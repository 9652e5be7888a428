//! Decides which records are about one medium.

use rmm_sanitize::MediumIdentity;

/// The best name that a record has for its medium.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    /// An image's birth time and inode, or a drive's or a module's own serial number.
    Own(String),
    /// A name that other media may have too, such as the serial number of a card's reader, with the size.
    Shared(String),
}

impl Name {
    pub fn of(medium: &MediumIdentity, is_module: bool) -> Self {
        let description = &medium.description;
        let serial = description.serial.as_deref().unwrap_or_default();
        let is_behind_usb = medium.drive.as_ref().is_some_and(|it| it.is_behind_usb);
        let namespace = medium.drive.as_ref().and_then(|it| it.namespace).unwrap_or(1);
        match &description.file_id {
            // An older record has no inode, and two images may have one birth time.
            Some(id) if medium.has_own_name() && !id.contains(", ") => {
                Self::Own(format!("{id} at {}", description.path))
            }
            Some(id) if medium.has_own_name() => Self::Own(id.clone()),
            Some(id) => Self::Shared(format!("{id} at {}", description.path)),
            None if is_module && !serial.is_empty() => Self::Own(format!("module {serial}")),
            None if medium.has_own_name() || (!serial.is_empty() && !is_behind_usb) => {
                let own_serial = medium.drive.as_ref().and_then(|it| it.serial.as_deref());
                Self::Own(format!("drive {} {namespace}", own_serial.unwrap_or(serial)))
            }
            None => Self::Shared(format!("{serial} {}", description.size)),
        }
    }

    /// Whether both names are those of images, and of different ones. A copy is another image.
    pub fn is_another_image_than(&self, other: &Self) -> bool {
        match (self.birth_and_inode(), other.birth_and_inode()) {
            (Some((birth, Some(inode))), Some((other_birth, Some(other_inode)))) => {
                birth != other_birth || inode != other_inode
            }
            (Some((birth, _)), Some((other_birth, _))) => birth != other_birth,
            _ => false,
        }
    }

    fn birth_and_inode(&self) -> Option<(&str, Option<&str>)> {
        let Self::Own(name) = self else { return None };
        let rest = name.strip_prefix("born ")?;
        let (birth, after) = rest.split_at(rest.find([',', ' '])?);
        Some((birth, after.strip_prefix(", inode ")))
    }

    /// The name that an older version gives to the image at `path` that has this name.
    pub fn older_form(&self, path: &str) -> Option<Self> {
        let Self::Own(name) = self else { return None };
        let (birth, _) = name.split_once(", inode ")?;
        Some(Self::Own(format!("{birth} at {path}")))
    }
}

/// A person's name or an asset tag, without regard to letter case, spacing and punctuation.
pub(crate) fn plain(text: &str) -> String {
    text.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// An asset tag, without regard to letter case and spacing. Its punctuation counts: 1-23 is not 12-3.
pub(crate) fn plain_tag(tag: &str) -> String {
    tag.split_whitespace().collect::<String>().to_lowercase()
}
