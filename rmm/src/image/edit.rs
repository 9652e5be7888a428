//! `rmm image remove` and `rmm image rename`.

use anyhow::{Context, ensure};
use rmm_media::Access;
use rmm_volume::{Editor, Name};

use super::Target;
use crate::output::{self, Verdict};

fn edit(image: Target<'_>, change: impl FnOnce(&mut Editor<'_>) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let opened = image.open(Access::ReadWrite)?;
    let volume = opened.volume()?;
    let mut editor = Editor::open(&*volume, opened.block_size())?;
    change(&mut editor).context("nothing was changed")?;
    editor.commit().context("cannot write the directory; `rmm image check --repair` mends it")
}

pub fn remove(image: Target<'_>, names: &[Name]) -> anyhow::Result<Verdict> {
    let names = std::collections::BTreeSet::from_iter(names);
    edit(image, |editor| {
        for name in &names {
            ensure!(editor.delete(name), "the volume has no file named \"{name}\"");
        }
        Ok(())
    })?;
    let files = output::counted(names.len(), "file");
    output::print(format_args!("Removed {files} from {}. The data stay until they are overwritten.", image.display()))?;
    Ok(Verdict::Good)
}

pub fn rename(image: Target<'_>, name: &Name, new_name: &Name) -> anyhow::Result<Verdict> {
    edit(image, |editor| {
        ensure!(editor.rename(name, new_name)?, "the volume has no file named \"{name}\"");
        Ok(())
    })?;
    output::print(format_args!("Renamed \"{name}\" to \"{new_name}\"."))?;
    Ok(Verdict::Good)
}
