use std::io;

use crate::{Fault, MAX_ENTRIES};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no STANAG 4575 directory on the medium")]
    NoDirectory,
    #[error("the medium is too small: a directory takes two blocks, and a file one more")]
    TooSmall,
    #[error("the volume needs repair first (`rmm image check --repair`): {0}")]
    Damaged(Fault),
    #[error("the volume already has a file named \"{0}\"")]
    Exists(String),
    #[error("the volume is full: {needed} bytes are needed in one piece, and the largest free piece has {largest}")]
    Full { needed: u64, largest: u64 },
    #[error("the directory is full: the limit is {MAX_ENTRIES} entries")]
    DirectoryFull,
    #[error(transparent)]
    Io(#[from] io::Error),
}
