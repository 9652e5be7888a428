//! The device files that a module reads and writes.

use std::path::PathBuf;
use std::{fmt, io};

use rmm_os::user::User;

#[derive(Clone, Copy, Debug)]
pub enum DeviceKind {
    SerialPort,
    GpioChip,
    Ieee1394Controller,
}

/// A device file that the module needs. It is displayed as an action that can follow "cannot", such as "use the GPIO
/// chip PATH".
#[derive(Clone, Debug)]
pub struct DeviceFile {
    pub kind: DeviceKind,
    pub path: PathBuf,
}

impl DeviceFile {
    pub(super) fn check(&self, user: &User) -> io::Result<()> {
        if !rmm_os::file::is_character_device(&self.path.metadata()?) {
            return Err(io::Error::other("it is not a character device"));
        }
        user.check_access(&self.path, true)
    }
}

impl fmt::Display for DeviceFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        match self.kind {
            DeviceKind::SerialPort => write!(f, "use {path} as a serial port"),
            DeviceKind::GpioChip => write!(f, "use the GPIO chip {path}"),
            DeviceKind::Ieee1394Controller => write!(f, "serve SBP-2 at {path}"),
        }
    }
}
