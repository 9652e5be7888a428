//! The medium that is verified.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::ensure;
use rmm_cartridge::OpenedMedium;
use rmm_media::{BlockSize, Storage};
use rmm_sanitize::{History, MediumIdentity, PowerCycle};

pub(super) struct Subject {
    /// Every physical block.
    pub raw: Arc<dyn Storage>,
    pub identity: MediumIdentity,
    pub history: History,
    /// The volume's block size, for a medium whose run is not known.
    pub block_size: BlockSize,
    pub state: Option<PathBuf>,
    /// How it is known that the medium's power has just been cycled, if it has.
    pub power_cycle: Option<PowerCycle>,
}

impl Subject {
    pub fn of(opened: &OpenedMedium, power_cycle: Option<PowerCycle>) -> anyhow::Result<Self> {
        ensure!(opened.medium.size() > 0, "{} is empty", opened.path.display());
        Ok(Self {
            raw: opened.medium.clone(),
            identity: opened.identity()?,
            history: opened.history.clone(),
            block_size: opened.block_size(),
            state: opened.state.clone(),
            power_cycle,
        })
    }
}
