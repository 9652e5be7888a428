//! The medium beneath the module: an image file or a block device.
//!
//! Everything above this crate sees a [`Storage`]: a run of bytes that can be read, written and
//! synced. This crate knows nothing of directories or hosts.

mod disk;
mod medium;
mod memory;
mod pages;
mod storage;
mod units;

pub use disk::DiskIdentity;
pub use medium::{Access, Medium, OpenError};
pub use memory::Memory;
pub use pages::Pages;
pub use storage::{Reader, Storage, chunks, overlap};
pub use units::{BlockSize, InvalidBlockSize, Lba};
