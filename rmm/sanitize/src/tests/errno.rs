//! The errors of a disk, by the names that Linux has for them.

#[cfg(unix)]
pub use rustix::io::Errno;

/// The nearest code of Windows.
#[cfg(windows)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(i32);

#[cfg(windows)]
impl Errno {
    pub const NODATA: Self = Self(23);
    pub const NOSPC: Self = Self(112);
    pub const TIMEDOUT: Self = Self(121);
    pub const IO: Self = Self(1117);
    pub const NODEV: Self = Self(1167);
}

#[cfg(windows)]
impl From<Errno> for std::io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0)
    }
}
