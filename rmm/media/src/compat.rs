//! Names that were released and have since moved. They keep working, and this project no longer uses them.
#![allow(deprecated)]

use std::io;
use std::sync::Arc;

use crate::{Connector, EraseCommand, Medium, Purge, Storage};

#[deprecated = "use `Purge`"]
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DriveErase {
    SecureDiscard,
    /// SCSI's SANITIZE, or the equivalent command of an ATA or NVMe drive.
    ScsiBlockErase,
    Unavailable,
}

pub(crate) fn erase_by_drive(storage: &dyn Storage) -> io::Result<DriveErase> {
    Ok(match storage.purge(&mut |_| true)? {
        Purge::Done(EraseCommand::SecureDiscard) => DriveErase::SecureDiscard,
        Purge::Done(_) => DriveErase::ScsiBlockErase,
        Purge::Unavailable(_) | Purge::Abandoned => DriveErase::Unavailable,
    })
}

#[deprecated = "use `Connector`"]
#[doc(hidden)]
pub type Bay = Connector<Medium>;

impl Connector<Medium> {
    #[deprecated = "use `swap`"]
    #[doc(hidden)]
    pub fn replace(&self, medium: Option<Arc<Medium>>) {
        self.swap(medium);
    }
}

impl crate::Faulty {
    #[deprecated = "use `without_faults`"]
    #[doc(hidden)]
    pub fn sound(inner: Arc<dyn Storage>, geometry: crate::Geometry) -> Self {
        Self::without_faults(inner, geometry)
    }
}

#[deprecated = "use `HiddenAreaState`"]
#[doc(hidden)]
pub use crate::HiddenAreaState as Hidden;

impl crate::Drive {
    #[deprecated = "use `has_no_other_namespace`"]
    #[doc(hidden)]
    pub fn is_whole(&self) -> bool {
        self.has_no_other_namespace()
    }
}
