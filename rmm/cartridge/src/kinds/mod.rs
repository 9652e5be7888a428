//! The kinds of media that `rmm serve` takes.
//!
//! To add a kind, add a variant of [`Kind`], and a file here whose `open` passes a [`Backing`](rmm_media::Backing) to
//! [`AttachedMedia::of_backing`]. A USB disk is not a separate kind: it is a removable image, which
//! [`Bay`](crate::bay::Bay) tracks.

mod demo;
mod files;
mod image;
mod overlay;
mod plan;

use std::path::{Path, PathBuf};

use crate::{AttachedMedia, MediaRequest};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Demo,
    /// Folders and recordings, with a volume laid over them.
    Files,
    /// An image file or a block device.
    Image,
    /// A flight plan, whose flights are generated as hosts read them.
    Plan,
}

impl Kind {
    /// The `--help` text for the `MEDIA` argument.
    pub const HELP: &str = "Nothing, for a temporary demo volume; folders and recordings, which are never written; \
        or one flight plan (.toml), qualify:SCENARIO, image file, \
        block device, usb:VID:PID[:SERIAL], usb:auto for the USB disk that holds a volume, or usb:any";

    /// Determines the kind of media at `paths`. `state` is the state folder, if the user has named one.
    pub fn of(paths: &[PathBuf], state: Option<&Path>) -> Self {
        match paths {
            [] => Self::Demo,
            [path] if plan::is_plan(path, state) => Self::Plan,
            [path] if !files::holds_recordings(path, state) => Self::Image,
            _ => Self::Files,
        }
    }
}

impl MediaRequest {
    pub fn kind(&self) -> Kind {
        Kind::of(&self.paths, self.state.as_deref())
    }

    pub fn open(&self) -> anyhow::Result<AttachedMedia> {
        match self.kind() {
            Kind::Demo => demo::open(self),
            Kind::Files => files::open(self),
            Kind::Image => image::open(&self.paths[0], self),
            Kind::Plan => plan::open(&self.paths[0], self),
        }
    }
}

/// Whether `name` has the form `kind:details`, and neither `folder` nor the working folder has such a file.
pub fn is_selector(name: &Path, folder: &Path) -> bool {
    let is_word = |kind: &str| !kind.is_empty() && kind.bytes().all(|byte| byte.is_ascii_lowercase());
    name.to_str().and_then(|name| name.split_once(':')).is_some_and(|(kind, _)| is_word(kind))
        && !folder.join(name).exists()
        && !name.exists()
}
