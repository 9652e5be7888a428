//! The settings of an embedded module.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::ensure;
use rmm_journal::Strictness;
use rmm_media::Backing;

use super::{Error, Module};
use crate::config::{Config, Profile};

/// Configures and starts a [`Module`]. Each method matches a flag of `rmm serve`, and overrides [`Self::config`].
#[derive(Clone, Default)]
#[must_use = "nothing runs until `start`"]
pub struct Builder {
    media: Vec<PathBuf>,
    backing: Option<Arc<dyn Backing>>,
    state: Option<PathBuf>,
    read_only: bool,
    strict: bool,
    recorder: bool,
    config: String,
}

impl Builder {
    /// Serves an image file, a block device, a folder, a recording or a `.tf10` file. Call it again for
    /// more folders and files, which make one volume.
    pub fn media(mut self, path: impl Into<PathBuf>) -> Self {
        self.media.push(path.into());
        self
    }

    /// Serves the cartridge of one of `rmm qualify`'s scenarios, on a module that behaves as it does there.
    /// `rmm qualify --list` has the names.
    ///
    /// ```
    /// let module = rmm::Module::builder().qualify_scenario("many-files").start()?;
    /// assert_eq!(module.command(".FILES")?.lines().count(), 2000);
    /// # Ok::<(), rmm::Error>(())
    /// ```
    pub fn qualify_scenario(self, name: &str) -> Self {
        self.media(format!("{}{name}", rmm_qualify::MEDIA_PREFIX))
    }

    /// Serves media of your own making, such as a disk that misbehaves as your test needs.
    ///
    /// ```
    /// let disk = std::sync::Arc::new(rmm::Memory::zeroed(1 << 20));
    /// let module = rmm::Module::builder().backing(disk.clone()).start()?;
    /// module.command(".ERASE")?; // formats it
    /// module.stop()?;
    /// assert_eq!(&disk.to_vec()[512..520], b"FORTYtwo");
    /// # Ok::<(), rmm::Error>(())
    /// ```
    pub fn backing(self, backing: Arc<dyn Backing>) -> Self {
        Self { backing: Some(backing), ..self }
    }

    /// Sets the folder for the module's identity, settings and reports. The default is `IMAGE.state` for an image, and
    /// a temporary folder for a folder or a backing.
    pub fn state(self, folder: impl Into<PathBuf>) -> Self {
        Self { state: Some(folder.into()), ..self }
    }

    /// Refuses every write to the media.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Offers only what the standard demands of every RMM.
    pub fn strict(self) -> Self {
        Self { strict: true, ..self }
    }

    /// Makes the module a recorder, which takes streams at [`Module::stream`].
    pub fn recorder(self) -> Self {
        Self { recorder: true, ..self }
    }

    /// Applies any other settings, given as the text of a configuration file. Ports that it omits are picked freely.
    ///
    /// ```
    /// let module = rmm::Module::builder().config("identity.serial = 'A17'").start()?;
    /// assert!(module.command(".IDENTIFY")?.starts_with("RMM, SoftRMM, A17,"));
    /// # Ok::<(), rmm::Error>(())
    /// ```
    pub fn config(self, toml: impl Into<String>) -> Self {
        Self { config: toml.into(), ..self }
    }

    /// Starts the module, and returns once every service listens. After an error, nothing is left running.
    pub fn start(self) -> Result<Module, Error> {
        self.launch().map_err(Error)
    }

    fn launch(self) -> anyhow::Result<Module> {
        let mut config = Config::parse(&self.config)?;
        ensure!(config.ready_file.is_none(), "ready_file is for `rmm serve`; ask the module for its ports");
        if !self.media.is_empty() {
            config.media = self.media;
        }
        ensure!(self.backing.is_none() || config.media.is_empty(), "give either media or a backing");
        config.state = self.state.or(config.state);
        config.read_only |= self.read_only;
        if self.strict {
            config.strict = config.strict.and(Strictness::ALL);
        }
        if self.recorder {
            config.profile = Profile::Recorder;
        }
        Module::launch(config.with_free_ports(), self.backing)
    }
}
