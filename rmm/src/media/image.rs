//! An image file or a block device that a user names, with its state folder and its bad-block map.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use rmm_device::StateFolder;
use rmm_media::{Access, BlockSize, Description, Geometry, Medium, Storage, UsbName};
use rmm_sanitize::{Record, Verdict};

use super::Attached;
use super::state_home::default_state_folder;
use crate::config::Config;
use crate::output;

/// A medium, and what its state folder knows of it.
pub struct Opened {
    pub path: PathBuf,
    pub medium: Arc<Medium>,
    /// `None` for a disk with no serial number, unless the user names one.
    pub state: Option<PathBuf>,
    pub record: Option<Record>,
}

impl Opened {
    pub fn open(path: &Path, access: Access, state: Option<&Path>) -> anyhow::Result<Self> {
        if is_transfer_file(path) {
            bail!(
                "{0} is a transfer file, not a volume; `rmm image create IMAGE --size SIZE {0}` unpacks it",
                path.display()
            );
        }
        ensure!(
            !is_directory_file(path),
            "{} is a directory file, which holds no recordings and is no volume",
            path.display()
        );
        if path.extension().is_some_and(|it| it == "toml") {
            output::warn(format_args!("{} is taken as the media; a configuration goes after --config", path.display()));
        }
        if let Some(name) = UsbName::in_path(path) {
            let name = name.map_err(|cause| anyhow!(cause))?;
            let disk =
                name.find()?.with_context(|| format!("{name} is not plugged in; `rmm devices` lists the disks"))?;
            return Self::open(&disk.path, access, state);
        }
        Self::new(path, Medium::open(path, access)?, state)
    }

    /// For a `medium` that is, or will be, at `path`.
    pub fn new(path: &Path, medium: Medium, state: Option<&Path>) -> anyhow::Result<Self> {
        let state = state.map_or_else(|| default_state_folder(path, &medium), |state| Ok(Some(state.to_owned())))?;
        let record = state.as_deref().map(StateFolder::read_record).transpose()?.flatten();
        // A rehearsal on an overlay says nothing of this medium.
        let record = record.filter(|record| !record.run.medium.is_overlay());
        let opened = Self { path: path.to_owned(), medium: Arc::new(medium), state, record };
        if let Some(saved) = opened.binding_record().map(|record| &record.run.medium) {
            let serial =
                opened.medium.disk().filter(|disk| disk.backing_file.is_none()).and_then(|disk| disk.serial.as_ref());
            ensure!(
                saved.size == opened.medium.size()
                    && serial.zip(saved.serial.as_ref()).is_none_or(|(ours, saved)| ours == saved),
                "the state folder {} has the bad blocks or the unfinished sanitize of a medium with another size or serial number than {}; name another folder, or move that one away",
                opened.state_folder()?.display(),
                path.display()
            );
        }
        Ok(opened)
    }

    /// The record, if it still decides how the medium is read.
    pub fn binding_record(&self) -> Option<&Record> {
        self.record.as_ref().filter(|record| !record.table.is_empty() || record.verdict() != Verdict::Pass)
    }

    fn state_folder(&self) -> anyhow::Result<&Path> {
        let context = || {
            format!(
                "{} reports no serial number to keep its state under; name a folder with --state",
                self.path.display()
            )
        };
        self.state.as_deref().with_context(context)
    }

    /// The medium as hosts see it. Refused from the start of a sanitize until it has passed.
    pub fn volume(&self) -> anyhow::Result<Arc<dyn Storage>> {
        if self.record.as_ref().is_some_and(|record| record.verdict() != Verdict::Pass) {
            bail!(
                "{0} is closed, since its sanitize has not passed; `rmm sanitize {0}` or `rmm serve {0}` goes on with it. If this is another medium, move {1} away",
                self.path.display(),
                self.state_folder()?.display()
            );
        }
        Ok(self.mapped())
    }

    fn mapped(&self) -> Arc<dyn Storage> {
        self.binding_record().map_or_else(|| self.medium.clone() as _, |record| record.mapped(self.medium.clone()))
    }

    pub fn block_size(&self) -> BlockSize {
        let sector_size = self.medium.sector_size();
        match &self.record {
            Some(record) if record.verdict() != Verdict::Pass => record.run.block_size,
            _ => rmm_volume::find_block_size(&*self.mapped(), sector_size).unwrap_or(sector_size),
        }
    }

    /// Identifiers in a bad-block table mean nothing under another geometry.
    pub fn geometry(&self, configured: Option<Geometry>) -> anyhow::Result<Geometry> {
        let saved = self.binding_record().map(|record| record.geometry);
        ensure!(
            saved.zip(configured).is_none_or(|(saved, configured)| saved == configured),
            "the [physical] settings differ from those that the state folder's bad-block table was made with; remove them"
        );
        Ok(saved.or(configured).unwrap_or_default())
    }

    pub fn describe(&self) -> anyhow::Result<Description> {
        self.medium.describe(&self.path).with_context(|| format!("cannot identify {}", self.path.display()))
    }

    pub fn attached(&self, config: &Config) -> anyhow::Result<Attached> {
        Ok(Attached {
            backing: self.medium.clone(),
            name: self.path.display().to_string(),
            block_size: self.block_size(),
            geometry: self.geometry(config.geometry())?,
            state: self.state_folder()?.to_owned(),
            serial: None,
            scratch: None,
        })
    }
}

pub fn open(config: &Config) -> anyhow::Result<Option<Attached>> {
    let [path] = &config.media[..] else { return Ok(None) };
    attach(path, config).map(Some)
}

pub fn attach(path: &Path, config: &Config) -> anyhow::Result<Attached> {
    let access = if config.read_only { Access::ReadOnly } else { Access::ReadWrite };
    Opened::open(path, access, config.state.as_deref())?.attached(config)
}

pub fn has_extension(path: &Path, extensions: [&str; 2]) -> bool {
    path.extension().is_some_and(|found| extensions.iter().any(|known| found.eq_ignore_ascii_case(known)))
}

/// By its first packet. People give one where an image belongs.
pub fn is_recording(path: &Path) -> bool {
    let mut header = [0; rmm_packet::HEADER_LEN];
    path.is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok()
        && rmm_packet::Header::parse(&header).is_ok()
}

/// By its extension (10.11.5.2).
pub fn is_transfer_file(path: &Path) -> bool {
    has_extension(path, ["tf10", "t10"])
}

/// By its extension (10.11.6.1).
pub fn is_directory_file(path: &Path) -> bool {
    has_extension(path, ["df10", "d10"])
}
