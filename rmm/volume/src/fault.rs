//! The faults that a directory can have.

use rmm_media::Lba;

use crate::{MAX_ENTRIES, NameError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the Shutdown flag is clear: the volume was not properly dismounted")]
    NotDismounted,
    #[error("the chain loops: the forward link of block {from} leads back to block {to}")]
    Loop { from: Lba, to: Lba },
    #[error("the forward link of block {from} leads to block {to}, outside the volume")]
    LinkOutside { from: Lba, to: Lba },
    #[error("the forward link of block {from} leads to block {to}, which has no magic number")]
    NoMagic { from: Lba, to: Lba },
    #[error("directory block {block} cannot be read: {cause}")]
    Unreadable { block: Lba, cause: String },
    #[error("the reverse link of block {block} is {found}, not {expected}")]
    ReverseLink { block: Lba, found: Lba, expected: Lba },
    #[error("block {block} gives the block size as {found}, not {expected}")]
    BlockSize { block: Lba, found: u32, expected: u32 },
    #[error("block {block} claims {found} entries, and has room for {room}")]
    EntryCount { block: Lba, found: u16, room: usize },
    #[error("the directory passes the limit of {MAX_ENTRIES} entries or blocks; the rest is not read")]
    TooLong,
    #[error("file \"{name}\" is left out: its data pass the end of the volume")]
    PastEnd { name: String },
    #[error("file \"{name}\" reserves blocks past the end of the volume")]
    ReservesPastEnd { name: String },
    #[error("file \"{name}\" claims {size} bytes, and its blocks hold {room}")]
    Oversize { name: String, size: u64, room: u64 },
    #[error("file \"{name}\" shares blocks with file \"{other}\"")]
    Overlap { name: String, other: String },
    #[error("file \"{name}\" shares blocks with the directory or block 0")]
    OverlapsDirectory { name: String },
    #[error("the name \"{stored}\" is not allowed ({cause}); the file is shown as \"{shown}\"")]
    BadName { stored: String, cause: NameError, shown: String },
    #[error("more than one file is named \"{stored}\"; a later one is shown as \"{shown}\"")]
    DuplicateName { stored: String, shown: String },
}

impl Fault {
    /// Whether directory blocks may exist that the chain no longer reaches.
    pub fn breaks_chain(&self) -> bool {
        matches!(
            self,
            Self::Loop { .. }
                | Self::LinkOutside { .. }
                | Self::NoMagic { .. }
                | Self::Unreadable { .. }
                | Self::ReverseLink { .. }
        )
    }

    /// Whether the listing may lack a file, or the end of one, because of this fault.
    pub fn may_hide_data(&self) -> bool {
        self.breaks_chain() || matches!(self, Self::TooLong | Self::PastEnd { .. } | Self::Oversize { .. })
    }

    /// Whether the directory still shows correctly which blocks are free.
    #[doc(hidden)]
    pub fn is_harmless_to_writers(&self) -> bool {
        matches!(self, Self::BadName { .. } | Self::DuplicateName { .. })
    }
}
