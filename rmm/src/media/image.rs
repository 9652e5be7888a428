//! An image file or a block device as a module's media.

use std::path::Path;

use rmm_cartridge::state_home::is_read_only_place;
use rmm_cartridge::{Opened, history};
use rmm_media::Access;

use super::Attached;
use crate::config::Config;

pub fn attach(opened: &Opened, config: &Config) -> anyhow::Result<Attached> {
    let state = opened.state_folder()?;
    // With no state, nothing could record a sanitize or a cut-off change. Reading is safe all the same.
    let is_on_read_only_root = config.state.is_none() && opened.medium.disk().is_some() && is_read_only_place(state);
    Ok(Attached {
        backing: opened.medium.clone(),
        name: opened.path.display().to_string(),
        block_size: opened.block_size(),
        geometry: history::geometry(&opened.history, config.geometry())?,
        state: state.to_owned(),
        is_read_only: is_on_read_only_root,
        serial: None,
        scratch: None,
    })
}

pub fn open(config: &Config) -> anyhow::Result<Option<Attached>> {
    let [path] = &config.media[..] else { return Ok(None) };
    attach(&open_to_serve(path, config)?, config).map(Some)
}

pub fn open_to_serve(path: &Path, config: &Config) -> anyhow::Result<Opened> {
    let access = if config.read_only { Access::ReadOnly } else { Access::ReadWrite };
    Opened::open(path, access, config.state.as_deref())
}
