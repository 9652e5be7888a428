//! The user's settings for the media.

use std::path::PathBuf;

use anyhow::ensure;
use rmm_media::{Access, Geometry};
use rmm_os::user::User;

use crate::usb::UsbSelector;

#[derive(Clone, Default)]
pub struct MediaRequest {
    /// The `MEDIA` arguments.
    pub paths: Vec<PathBuf>,
    /// The state folder, if the user has named one.
    pub state: Option<PathBuf>,
    pub read_only: bool,
    pub geometry: Option<Geometry>,
    /// The year of recordings whose time packets have none.
    pub year: Option<i16>,
    /// The files that the module writes, which a served folder leaves out.
    pub outputs: Vec<PathBuf>,
    pub purpose: Purpose,
}

#[derive(Clone, Default)]
pub enum Purpose {
    #[default]
    Serve,
    /// Checks whether this user could serve the media. It takes the same steps as serving, but neither locks nor writes
    /// the media or the state folder.
    Check(User),
}

impl Purpose {
    /// The user that the module runs as.
    pub(crate) fn user(&self) -> &User {
        match self {
            Self::Serve => &User::Current,
            Self::Check(user) => user,
        }
    }
}

impl MediaRequest {
    /// The media's name in messages.
    pub fn name(&self) -> String {
        match &self.paths[..] {
            [] => "a temporary demo volume".into(),
            [only] => only.display().to_string(),
            [first, more @ ..] => format!("{} and {} more", first.display(), more.len()),
        }
    }

    /// The USB selector among the paths, if there is one. Fails if it is invalid or is not the only path.
    pub fn usb_selector(&self) -> anyhow::Result<Option<UsbSelector>> {
        let Some(selector) = self.paths.iter().find_map(|path| UsbSelector::in_path(path)) else { return Ok(None) };
        let selector = selector.map_err(anyhow::Error::msg)?;
        rmm_os::require_linux("finding a disk by its USB name")?;
        ensure!(self.paths.len() == 1, "a USB disk is served alone");
        Ok(Some(selector))
    }

    pub(crate) fn access(&self) -> Access {
        match self.purpose {
            Purpose::Check(_) => Access::Inspect,
            Purpose::Serve if self.read_only => Access::ReadOnly,
            Purpose::Serve => Access::ReadWrite,
        }
    }
}
