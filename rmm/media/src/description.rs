//! A medium as a sanitize report describes it.

use serde::{Deserialize, Serialize};

use crate::HiddenArea;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum MediumKind {
    /// An image file, or a loop device, since a loop device is backed by a file.
    #[default]
    Image,
    Disk,
    Partition,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Description {
    pub kind: MediumKind,
    /// The path by which the medium was opened. A disk's path may change each time it is plugged in.
    pub path: String,
    pub make: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub firmware: Option<String>,
    /// Identifies an image file, even if another file takes its name: its birth time and its inode, or one of them.
    pub file_id: Option<String>,
    pub size: u64,
    pub hidden_area: HiddenArea,
    /// Whether reads go past the page cache by `O_DIRECT`. Otherwise the cached pages are dropped before each read.
    pub direct_io: bool,
    /// Whether the run is a rehearsal: a fault plan was in force, or the medium is an overlay.
    pub simulated_faults: bool,
}

/// The start of the `file_id` of an overlay.
pub(crate) const OVERLAY_ID: &str = "overlay ";
/// The `file_id` of a backing that does not describe itself. Report format 1 has no `MediumKind` for such a backing.
pub(crate) const UNDESCRIBED_ID: &str = "undescribed";

impl Description {
    /// Whether the medium is a temporary layer over files that stay unchanged.
    pub fn is_overlay(&self) -> bool {
        self.file_id.as_ref().is_some_and(|id| id.starts_with(OVERLAY_ID))
    }

    /// Whether the medium is a program's custom storage, and neither a disk nor an image file.
    pub fn is_undescribed(&self) -> bool {
        self.file_id.as_deref() == Some(UNDESCRIBED_ID)
    }

    pub fn is_same_medium(&self, other: &Self) -> bool {
        self.serial == other.serial && self.size == other.size && self.has_same_file_id(other)
    }

    /// Whether both are the same image file, or neither is one. An older record has no inode after the birth time.
    #[doc(hidden)]
    pub fn has_same_file_id(&self, other: &Self) -> bool {
        match (&self.file_id, &other.file_id) {
            (Some(left), Some(right)) => left.split(", ").zip(right.split(", ")).all(|(left, right)| left == right),
            (left, right) => left == right,
        }
    }
}
