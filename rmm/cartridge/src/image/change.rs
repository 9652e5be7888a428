//! Adding, removing and renaming the files of a volume.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::bail;
use rmm_jobs::add::{self, Added, Naming};
use rmm_jobs::format::check_not_a_recording;
use rmm_jobs::{Progress, edit};
use rmm_media::Access;
use rmm_volume::Name;

use super::Target;

/// Adds the files at `paths` to the volume. `year` dates packets whose time has no year.
pub fn add(
    image: Target<'_>,
    paths: &[PathBuf],
    year: Option<i16>,
    naming: Naming,
    progress: &dyn Progress,
) -> anyhow::Result<Added> {
    let opened = image.open(Access::ReadWrite)?;
    let mut files = add::gather(paths, year, progress)?;
    let volume = opened.volume()?;
    match add::add(&*volume, opened.block_size(), &mut files, naming, progress) {
        Ok(added) => Ok(added),
        Err(error @ add::Error::BadName { .. }) => bail!("{error}; rename it, or use --safe-names"),
        Err(error) if rmm_sanitize::is_completion_volume(&*volume, opened.block_size()) => bail!(
            "{error}; the completion file of a sanitize fills it, and `rmm image create --force` or .INITIALIZE drops that"
        ),
        Err(error) => {
            check_not_a_recording(image.path, &*opened.medium)?;
            Err(error.into())
        }
    }
}

pub fn remove(image: Target<'_>, names: &BTreeSet<Name>) -> anyhow::Result<()> {
    let opened = image.open(Access::ReadWrite)?;
    edit::remove(&*opened.volume()?, opened.block_size(), names)
}

pub fn rename(image: Target<'_>, name: &Name, new_name: &Name) -> anyhow::Result<()> {
    let opened = image.open(Access::ReadWrite)?;
    edit::rename(&*opened.volume()?, opened.block_size(), name, new_name)
}
