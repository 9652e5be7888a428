//! Removing and renaming files: either every requested change is made, or none.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use rmm_media::{BlockSize, Storage};
use rmm_volume::{Editor, Name, Volume};

use crate::read_back::confirm_directory;

const NOT_WRITTEN: &str = "cannot write the directory; `rmm image check --repair` mends it";

/// Marks files as deleted. Their data stay until they are overwritten.
pub fn remove(storage: &dyn Storage, block_size: BlockSize, names: &BTreeSet<Name>) -> anyhow::Result<()> {
    let mut editor = Editor::open(storage, block_size)?;
    let before = Volume::read(storage, block_size)?.map_or(0, |volume| volume.catalog.files().len());
    for name in names {
        ensure!(editor.delete(name), "nothing was changed: the volume has no file named \"{name}\"");
    }
    editor.commit().context(NOT_WRITTEN)?;
    // A file that had the same name as a removed one is listed under that name now, so the names prove nothing.
    confirm_directory(storage, block_size, |catalog| catalog.files().len() + names.len() == before).context(NOT_WRITTEN)
}

pub fn rename(storage: &dyn Storage, block_size: BlockSize, name: &Name, new_name: &Name) -> anyhow::Result<()> {
    let mut editor = Editor::open(storage, block_size)?;
    let exists = editor.rename(name, new_name).context("nothing was changed")?;
    ensure!(exists, "nothing was changed: the volume has no file named \"{name}\"");
    editor.commit().context(NOT_WRITTEN)?;
    confirm_directory(storage, block_size, |catalog| catalog.find(new_name.as_str()).is_some()).context(NOT_WRITTEN)
}
