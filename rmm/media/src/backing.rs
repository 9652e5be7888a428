//! The interface that every kind of media implements.

use std::io;

use crate::description::UNDESCRIBED_ID;
use crate::{BlockSize, Description, Drive, DriveHealth, Medium, Memory, Storage};

/// The store that holds a module's bytes. A new kind of media needs to implement only this trait and [`Storage`].
pub trait Backing: Storage {
    /// Describes the medium for a sanitize report. Called at the start of each run. By default the report says that the
    /// kind of medium is unknown.
    fn describe(&self) -> io::Result<Description> {
        Ok(Description { size: self.size(), file_id: Some(UNDESCRIBED_ID.into()), ..Description::default() })
    }

    /// The identity and capabilities that the drive reports, if there is a drive. Called at the start of each sanitize
    /// run.
    fn drive(&self) -> Option<Drive> {
        None
    }

    /// Reads the drive's health, which may take seconds. Called before and after each sanitize run.
    fn health(&self) -> Option<DriveHealth> {
        None
    }

    /// The block size of a volume that is made on this medium.
    fn sector_size(&self) -> BlockSize {
        BlockSize::MIN
    }

    fn firmware(&self) -> Option<&str> {
        None
    }

    /// Says how the system has the medium mounted, uses it as swap or lists it in `/etc/fstab`, if it does.
    #[doc(hidden)]
    fn system_claim(&self) -> io::Result<Option<String>> {
        Ok(None)
    }

    /// Whether writes go to a layer that ends with the process, and leave the data beneath as they
    /// are. A sanitize is then a rehearsal.
    fn is_overlay(&self) -> bool {
        false
    }
}

impl Backing for Memory {}

impl Backing for Medium {
    fn describe(&self) -> io::Result<Description> {
        self.describe(self.path())
    }

    fn drive(&self) -> Option<Drive> {
        self.drive()
    }

    fn health(&self) -> Option<DriveHealth> {
        // An image file has no drive, and neither has a loop device on one.
        if self.disk()?.backing_file.is_some() {
            return None;
        }
        self.drive_health()
    }

    fn sector_size(&self) -> BlockSize {
        self.sector_size()
    }

    fn system_claim(&self) -> io::Result<Option<String>> {
        Ok(self.system_use()?.or(self.fstab_entry()?))
    }

    fn firmware(&self) -> Option<&str> {
        self.disk()?.firmware.as_deref()
    }
}
