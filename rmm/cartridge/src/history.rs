//! Reads a medium's [`History`], and derives the module's block size and geometry from it.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rmm_device::StateFolder;
use rmm_media::{Backing, BlockSize, Geometry};
use rmm_sanitize::History;

/// Reads the history of `backing`, which is called `name` in errors. Fails if `state` is bound to another medium.
pub(crate) fn read(backing: &dyn Backing, name: &str, state: Option<&Path>) -> anyhow::Result<History> {
    if backing.is_overlay() {
        return Ok(History::default());
    }
    let Some(state) = state else {
        return History::read(backing, None).with_context(|| format!("cannot use {name}"));
    };
    // A sanitize that was rehearsed on an overlay does not apply to any real medium.
    let saved = StateFolder::read_dossier(state)?.filter(|dossier| !dossier.record.run.medium.is_overlay());
    History::read(backing, saved).with_context(|| format!("cannot use {name} with {}", state.display()))
}

/// The block size that an unfinished sanitize has saved, or else the volume's, or else the size of a sector.
pub(crate) fn block_size(history: &History, backing: Arc<dyn Backing>) -> BlockSize {
    let sector_size = backing.sector_size();
    match history.unfinished {
        Some(size) => size.max(sector_size),
        None => rmm_volume::find_block_size(&*history.volume(backing), sector_size).unwrap_or(sector_size),
    }
}

/// The geometry to serve the medium with. Identifiers in a bad-block table mean nothing under another geometry.
pub(crate) fn geometry(history: &History, configured: Option<Geometry>) -> anyhow::Result<Geometry> {
    let saved = history.needed_geometry();
    ensure!(
        saved.zip(configured).is_none_or(|(saved, configured)| saved == configured),
        "the [physical] settings differ from those that the medium's bad-block table was made with; remove them"
    );
    Ok(saved.or(configured).unwrap_or_default())
}

/// Returns the warning for a medium with mapped-out blocks, or `None` if it has none or its sanitize is unfinished.
pub fn map_warning(history: &History) -> Option<String> {
    if history.table.is_empty() || history.unfinished.is_some() {
        return None;
    }
    let place = match history.table.label_blocks() {
        [] => {
            "The map is only in the state folder, so keep that with the medium; its next sanitize puts the map on the medium."
        }
        _ => "The map is on the medium, so rmm reads it right at any station.",
    };
    let count = rmm_jobs::counted(history.table.len(), "bad block");
    Some(format!("{count} mapped out for good, so other software cannot read this medium raw. {place}"))
}
