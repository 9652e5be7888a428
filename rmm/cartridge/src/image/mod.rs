//! Operations on a volume that is not being served. Each opens the user's target, and calls a job of `rmm_jobs`.

mod change;
mod check;
mod copy;
mod create;
mod inspect;
mod reader;
mod recordings;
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
pub use inspect::{InspectedFile, InspectedFiles, Inspector};
pub use reader::{Contents, DirectoryReader, StoredRecording, open_recording};
pub use recordings::RecordingSource;

/// A medium as the user names it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// An image, a block device, a transfer or directory file, or a module's address.
    pub path: &'a Path,
    pub state: Option<&'a Path>,
}

impl<'a> Target<'a> {
    fn open(self, access: Access) -> anyhow::Result<OpenedMedium> {
        OpenedMedium::open(self.path, access, self.state)
    }

    /// The path as a module's address, if it is one.
    fn address(self) -> Option<&'a str> {
        self.path.to_str().filter(|name| (name.contains("://") || name.starts_with("sbp2:")) && !self.path.exists())
    }

    /// Connects to a remote module's disk, if the path is a module's address.
    fn open_remote(self) -> anyhow::Result<Option<Arc<dyn Storage>>> {
        let Some(name) = self.address() else { return Ok(None) };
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
