//! The medium beneath the module: an image file, a block device, or an overlay on the user's files.
//!
//! Everything above this crate sees a [`Storage`]: a run of bytes that can be read, written and
//! synced. Injected faults and the bad-block map are layers of the same kind, in that order from
//! the medium up. This crate knows nothing of directories or hosts.

mod aligned;
mod backing;
mod compat;
mod condition;
mod connector;
mod description;
mod direct;
mod disk;
mod drive;
mod durable;
mod faults;
mod geometry;
#[cfg(unix)]
mod linux;
mod mapped;
mod medium;
mod memory;
mod new_file;
mod open_files;
mod overlay;
mod pages;
mod parallel;
mod partition_table;
mod read_ahead;
mod read_back;
mod salvage;
mod source_file;
mod storage;
mod tail;
mod units;
mod usb;
#[cfg(windows)]
mod windows;
mod write_behind;

#[cfg(unix)]
use linux as system;
#[cfg(windows)]
use windows as system;

pub use aligned::AlignedBuffer;
pub use backing::Backing;
pub use compat::*;
pub use condition::Condition;
pub use connector::Connector;
pub use description::{Description, MediumKind};
pub use disk::DiskIdentity;
pub use drive::{Drive, DriveHealth, EraseCommand, EraseProgress, HiddenArea, HiddenAreaState, Interface, Purge};
#[doc(hidden)]
pub use durable::folder_of;
pub use durable::{
    TEMPORARY_PREFIX, inherit_owner, make_folder, make_inherited_folder, outlasts_a_restart, replace_file,
};
pub use faults::{BlockFault, FaultKind, FaultPlan, Faulty, NoSuchBlock, is_chip_failure};
pub use geometry::{BlockId, Geometry, Layout, Location};
pub use mapped::{Extent, Mapped};
pub use medium::{Access, Medium, OpenError};
pub use memory::Memory;
pub use new_file::{NewFile, Placed, create_visible, ignores_letter_case, lock_folder};
#[doc(hidden)]
pub use overlay::ComputedBytes;
pub use overlay::Overlay;
pub use pages::Pages;
#[doc(hidden)]
pub use parallel::run_in_parallel;
pub use partition_table::partitions;
pub use read_ahead::ReadAhead;
#[doc(hidden)]
pub use read_back::ReadBack;
#[doc(hidden)]
pub use salvage::try_salvage;
pub use salvage::{Salvager, UNREADABLE, mark_unreadable, read_what_can_be, salvage};
pub use source_file::SourceFile;
pub use storage::{Reader, Storage, chunks, overlap};
#[doc(hidden)]
pub use system::drive_helper;
pub use units::{BlockSize, InvalidBlockSize, Lba};
pub use usb::{Candidate, UsbName};
pub use write_behind::WriteBehind;
