//! Operations on a volume that is not being served. Each opens the user's target, and calls a job of `rmm_jobs`.

mod change;
mod check;
mod copy;
mod create;
mod reader;
mod repair;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use rmm_ground::Address;
use rmm_media::{Access, Storage};
use rmm_sanitize::{History, MediumIdentity};

use crate::OpenedMedium;
pub use change::{add, remove, rename};
pub use check::{CheckReport, check};
pub use copy::{export, extract, recover};
pub use create::{CreatedVolume, NewVolume, create};
pub use reader::{Contents, DirectoryReader, StoredRecording, open_recording};

/// A medium as the user names it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// An image, a block device, a transfer or directory file, or a module's address.
    pub path: &'a Path,
    pub state: Option<&'a Path>,
}

impl Target<'_> {
    fn open(self, access: Access) -> anyhow::Result<OpenedMedium> {
        OpenedMedium::open(self.path, access, self.state)
    }

    /// Connects to a remote module's disk, if the path is a module's address.
    fn open_remote(self) -> anyhow::Result<Option<Arc<dyn Storage>>> {
        let Some(name) = self.path.to_str() else { return Ok(None) };
        let is_address = (name.contains("://") || name.starts_with("sbp2:")) && !self.path.exists();
        if !is_address {
            return Ok(None);
        }
        let disk = rmm_ground::open_disk(&name.parse::<Address>().map_err(|cause| anyhow!("{cause}"))?)?;
        // Another maker's target may expose a medium with our bad-block map, without applying the map.
        let history = History::of(&*disk, &MediumIdentity::default(), None)?;
        ensure!(history.unfinished.is_none(), "the module's media is closed, since its sanitize has not passed");
        Ok(Some(history.mapped(disk)))
    }
}

impl fmt::Display for Target<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}
