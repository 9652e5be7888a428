//! An image file or a block device that a user names, with its state folder and its bad-block map.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use rmm_jobs::file_kind::{is_directory_file, is_transfer_file};
use rmm_media::{Access, BlockSize, Medium, Storage, UsbName};
use rmm_sanitize::{History, MediumIdentity};

use crate::history;
use crate::state_home::default_state_folder;

/// An open medium, with the history from its label and its state folder.
pub struct OpenedMedium {
    pub path: PathBuf,
    pub medium: Arc<Medium>,
    /// The state folder. It is `None` for a disk that has no serial number and is not on USB, unless the user names
    /// one.
    pub state: Option<PathBuf>,
    pub history: History,
}

impl OpenedMedium {
    pub fn open(path: &Path, access: Access, state: Option<&Path>) -> anyhow::Result<Self> {
        if is_transfer_file(path) {
            bail!("{0} is a transfer file, not a volume; `rmm image create IMAGE {0}` unpacks it", path.display());
        }
        ensure!(
            !is_directory_file(path),
            "{} is a directory file, which holds no recordings and is no volume",
            path.display()
        );
        if path.extension().is_some_and(|it| it == "toml") {
            tracing::warn!("{} is taken as the media; a configuration goes after --config", path.display());
        }
        if let Some(name) = UsbName::in_path(path) {
            let name = name.map_err(|cause| anyhow!(cause))?;
            let disk =
                name.find()?.with_context(|| format!("{name} is not plugged in; `rmm devices` lists the disks"))?;
            return Self::open(&disk.path, access, state);
        }
        Self::new(path, Medium::open(path, access)?, state)
    }

    /// Reads the history of a `medium` that is, or will be, at `path`.
    pub fn new(path: &Path, medium: Medium, state: Option<&Path>) -> anyhow::Result<Self> {
        let state = match state {
            Some(state) => Some(state.to_owned()),
            None => default_state_folder(path, &medium)?,
        };
        let history = history::read(&medium, &path.display().to_string(), state.as_deref())?;
        Ok(Self { path: path.to_owned(), medium: Arc::new(medium), state, history })
    }

    /// Switches to the state folder `state`, and reads the history again.
    pub fn with_state(self, state: &Path) -> anyhow::Result<Self> {
        let history = history::read(&*self.medium, &self.path.display().to_string(), Some(state))?;
        Ok(Self { state: Some(state.to_owned()), history, ..self })
    }

    /// The state folder, or an error that asks the user to name one.
    pub fn state_folder(&self) -> anyhow::Result<&Path> {
        let context = || {
            format!(
                "{} reports no serial number to keep its state under; name a folder with --state",
                self.path.display()
            )
        };
        self.state.as_deref().with_context(context)
    }

    /// The medium as hosts see it, which may be one partition of [`Self::whole_medium`].
    pub fn volume(&self) -> anyhow::Result<Arc<dyn Storage>> {
        self.whole_medium().map(rmm_volume::in_partition)
    }

    /// The whole medium without its bad blocks. Fails from the start of a sanitize until the sanitize has passed.
    pub fn whole_medium(&self) -> anyhow::Result<Arc<dyn Storage>> {
        let path = self.path.display();
        if let Some(offset) = self.history.damaged_label {
            bail!("{path} is closed: {}", rmm_sanitize::LabelError::Damaged(offset));
        }
        match (self.history.unfinished, &self.history.dossier) {
            (None, _) => {}
            (Some(_), None) => {
                bail!("{path} is closed, since its sanitize has not passed; `rmm sanitize {path}` makes a new run")
            }
            (Some(_), Some(_)) => bail!(
                "{path} is closed, since its sanitize has not passed; `rmm sanitize {path}` goes on with a run that was cut off, and makes a new one after a failure. If this is another medium, move {} away",
                self.state_folder()?.display()
            ),
        }
        Ok(self.history.mapped(self.medium.clone()))
    }

    pub fn block_size(&self) -> BlockSize {
        history::block_size(&self.history, self.medium.clone())
    }

    pub fn identity(&self) -> anyhow::Result<MediumIdentity> {
        MediumIdentity::of(&*self.medium).with_context(|| format!("cannot identify {}", self.path.display()))
    }
}
