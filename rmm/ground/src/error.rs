//! What can go wrong between a host and a module.

use std::io;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The connection failed, or the module is not ready. A new connection may do better.
    #[error("{0}")]
    Link(String),
    /// No connection was made.
    #[error("{0}")]
    Unreachable(String),
    /// The module said no, or made no sense.
    #[error("{0}")]
    Refused(String),
    #[error("the module's directory changed meanwhile")]
    Changed,
    /// Something failed on this machine, and not in the module.
    #[error("{0}")]
    Local(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Link(match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => "the module did not answer in time".into(),
            io::ErrorKind::UnexpectedEof => "the module closed the connection".into(),
            _ => format!("the connection broke: {error}"),
        })
    }
}
