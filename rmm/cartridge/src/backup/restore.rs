//! Restoring a backup beside whatever the machine has. No key, record or saved directory is ever lost by it.
//!
//! The backup is unpacked and checked in a hidden folder first. Each state folder then takes its place by a rename, so
//! after a power cut it is there whole or not at all, and the same restore can be run again.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use rmm_os::{lock, placing};

use super::placement::{FILES_THAT_STAY, Placement};
use super::unpack::unpack;

const STAGING_FOLDER: &str = ".restoring";

/// What became of one state folder of a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Restored,
    /// The machine has all of its keys and records already.
    AlreadyHere,
    /// It is kept under another name, and is not used. The machine has other records under its own name, or it is
    /// damaged, or its last sanitize had not passed.
    SetBeside,
}

pub struct RestoredFolder {
    /// Its name on the machine.
    pub name: String,
    pub outcome: Outcome,
}

/// A backup that is unpacked and whole. Dropping it leaves the machine as it was.
pub struct Restore {
    home: PathBuf,
    folders: BTreeSet<String>,
    /// When the backup was made, by the clock of its machine.
    pub made: Timestamp,
    _staging_lock: File,
}

impl Restore {
    /// Unpacks and checks the backup that comes from `source`, for the machine's folder `home`.
    pub fn receive(home: &Path, source: impl Read) -> anyhow::Result<Self> {
        let staging = home.join(STAGING_FOLDER);
        rmm_media::make_folder(&staging).with_context(|| format!("cannot write in {}", home.display()))?;
        let staging_lock = lock_folder(&staging, "another backup is being restored")?;
        let mut restore = Self {
            home: home.to_owned(),
            folders: BTreeSet::new(),
            made: Timestamp::UNIX_EPOCH,
            _staging_lock: staging_lock,
        };
        restore.clear_staging().context("cannot remove what an earlier restore has left")?;
        (restore.made, restore.folders) = unpack(source, &restore.unpacked())?;
        Ok(restore)
    }

    /// Whether [`Self::install`] would change anything.
    pub fn is_needed(&self) -> anyhow::Result<bool> {
        for name in &self.folders {
            if !matches!(self.placement(name)?, Placement::AlreadyThere(_)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves the folders to their places. A folder that is to be replaced must not be in use.
    pub fn install(self) -> anyhow::Result<Vec<RestoredFolder>> {
        let mut restored = Vec::new();
        for name in &self.folders {
            let folder = self.install_folder(name).with_context(|| {
                format!("{} of {} folders are restored, but not {name}", restored.len(), self.folders.len())
            })?;
            restored.push(folder);
        }
        Ok(restored)
    }

    fn install_folder(&self, name: &str) -> anyhow::Result<RestoredFolder> {
        let placement = self.placement(name)?;
        let unpacked = self.unpacked().join(name);
        let target = placement.folder();
        let new_name = target.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let outcome = match placement {
            _ if new_name != name => Outcome::SetBeside,
            Placement::AlreadyThere(_) => Outcome::AlreadyHere,
            _ => Outcome::Restored,
        };
        let restored = RestoredFolder { name: new_name, outcome };
        let aside = match &placement {
            Placement::AlreadyThere(_) => return Ok(restored),
            Placement::New(_) => None,
            Placement::Replace(_) => Some(self.replaced().join(name)),
            Placement::Displace { aside, .. } => Some(aside.clone()),
        };
        if let Some(aside) = aside {
            let _lock = lock_folder(target, "it is in use")?;
            ensure!(self.placement(name)? == placement, "it has changed meanwhile; try again");
            for file in FILES_THAT_STAY {
                if target.join(file).exists() {
                    fs::hard_link(target.join(file), unpacked.join(file))?;
                }
            }
            placing::sync_folder(&unpacked)?;
            fs::create_dir_all(self.replaced())?;
            fs::rename(target, aside)?;
        }
        fs::rename(&unpacked, target)?;
        placing::sync_folder(&self.home)?;
        Ok(restored)
    }

    fn placement(&self, name: &str) -> anyhow::Result<Placement> {
        Placement::find(&self.home, name, &self.unpacked().join(name)).with_context(|| format!("cannot place {name}"))
    }

    fn unpacked(&self) -> PathBuf {
        self.home.join(STAGING_FOLDER).join("unpacked")
    }

    fn replaced(&self) -> PathBuf {
        self.home.join(STAGING_FOLDER).join("replaced")
    }

    fn clear_staging(&self) -> io::Result<()> {
        for folder in [self.unpacked(), self.replaced()] {
            if folder.exists() {
                fs::remove_dir_all(folder)?;
            }
        }
        Ok(())
    }
}

impl Drop for Restore {
    fn drop(&mut self) {
        if let Err(error) = self.clear_staging() {
            tracing::warn!("cannot empty {}: {error}", self.home.join(STAGING_FOLDER).display());
        }
    }
}

fn lock_folder(folder: &Path, if_in_use: &'static str) -> anyhow::Result<File> {
    lock::folder(folder).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => anyhow!(if_in_use),
        _ => anyhow!("cannot lock {}: {error}", folder.display()),
    })
}
