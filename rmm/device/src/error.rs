use std::io;

use crate::{MAX_TEXT, Progress, StateError};

/// The reason that the module refuses a request in its current state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the media is not mounted")]
    NoMedia,
    #[error("the media is being erased")]
    Erasing(Progress),
    #[error("the media is being sanitized")]
    Sanitizing(Progress),
    #[error("the media is closed until a sanitize has passed")]
    SanitizeFailed,
    #[error("no sanitize has just ended with that result")]
    NotSanitized,
    #[error("the media is read-only")]
    ReadOnly,
    #[error("the media was erased or dismounted meanwhile")]
    Changed,
    #[error("the module is busy with another job")]
    Busy,
    #[error("the media is already mounted, or already dismounted")]
    AlreadySo,
    #[error("a host prevents the removal of the media")]
    RemovalPrevented,
    #[error("the module's clock is turned off")]
    NoClock,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("there is no such file")]
    NoSuchFile,
    #[error("there is no such setup")]
    NoSuchSetup,
    #[error("two services cannot share a port")]
    SamePort,
    #[error("there is no such physical block")]
    NoSuchBlock,
    #[error("the unfinished sanitize in the state folder is of another medium, or has left no trace on this one")]
    OtherMedium,
    #[error(transparent)]
    Halted(#[from] rmm_sanitize::Halt),
    #[error("a host overwrote the file meanwhile")]
    Overwritten,
    #[error("the limit is {} MiB", MAX_TEXT >> 20)]
    TooLarge,
    #[error("too many uploads are under way")]
    TooManyUploads,
    #[error(transparent)]
    Volume(#[from] rmm_volume::Error),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Clock(#[from] rmm_rtc::OpenError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error("the media holds less than one block")]
    Empty,
    #[error(transparent)]
    Io(#[from] io::Error),
}
