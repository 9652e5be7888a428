//! Serving a scenario of `rmm qualify` as the media.

use std::sync::Arc;

use anyhow::ensure;
use rmm_journal::Strictness;
use rmm_qualify::{LoadedScenario, MEDIA_PREFIX, Scenario};

use super::Config;

impl Config {
    /// The scenario that the media name as `qualify:NAME`, if they do.
    pub fn named_scenario(&self) -> anyhow::Result<Option<&'static Scenario>> {
        let mut selectors = self.media.iter().filter(|path| !path.exists());
        let Some(name) = selectors.find_map(|path| path.to_str()?.strip_prefix(MEDIA_PREFIX)) else { return Ok(None) };
        ensure!(self.media.len() == 1, "a scenario's cartridge is served alone");
        Ok(Some(rmm_qualify::named(name)?))
    }

    /// Loads the scenario that the media name. Any other configuration is returned as it is.
    pub fn with_named_scenario(self: Arc<Self>) -> anyhow::Result<Arc<Self>> {
        let Some(scenario) = self.named_scenario()? else { return Ok(self) };
        Ok(Arc::new(Arc::unwrap_or_clone(self).for_scenario(LoadedScenario::new(scenario)?)))
    }

    /// Makes `loaded` the media, and the module what that scenario needs.
    pub fn for_scenario(mut self, loaded: Arc<LoadedScenario>) -> Self {
        let scenario = &loaded.scenario;
        if scenario.is_strict {
            self.strict = self.strict.and(Strictness::ALL);
        }
        self.read_only |= scenario.is_read_only;
        if !scenario.has_login_attention {
            self.scsi.login_attention = Some(false);
        }
        self.qualifying = Some(loaded);
        self
    }
}
