//! Repairs a directory, using the copy that a module has saved if there is one.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rmm_device::StateFolder;
use rmm_jobs::Progress;
use rmm_jobs::file_kind::{is_tape_file, is_transfer_file};
use rmm_media::{Access, Mapped, Storage, partitions};
use rmm_volume::{Error, SavedDirectory};

use super::Target;
use crate::OpenedMedium;

pub(super) const RECOVER_ADVICE: &str = "`rmm image recover` finds recordings without one";
pub(super) const RESTORE_ADVICE: &str =
    "a host has overwritten a part of the volume, and `rmm image check --repair` puts the module's copy back";

/// The repairs that were made, and the faults that remain.
#[derive(Default)]
pub(super) struct RepairReport {
    pub repairs: Vec<String>,
    pub faults: Vec<String>,
}

/// The disk or the partition that `saved` is from.
fn find_source_storage(saved: &SavedDirectory<'_>, disk: Arc<dyn Storage>) -> Option<Arc<dyn Storage>> {
    if saved.is_for(&*disk) {
        return Some(disk);
    }
    partitions(&*disk).into_iter().map(|bytes| Mapped::part(disk.clone(), bytes)).find(|part| saved.is_for(&**part))
}

/// Whether the state folder has a saved copy of a part of this volume that a host has since overwritten.
pub(super) fn has_saved_copy(opened: &OpenedMedium) -> bool {
    let Some(state) = &opened.state else { return false };
    let Ok(Some(bytes)) = StateFolder::saved_directory(state) else { return false };
    let Ok(saved) = SavedDirectory::parse(&bytes) else { return false };
    let Ok(disk) = opened.whole_medium() else { return false };
    find_source_storage(&saved, disk).is_some_and(|storage| !saved.is_in_place(&*storage))
}

/// Restores the copy of the directory that a module has saved, if there is one.
fn restore(opened: &OpenedMedium, repaired: &mut RepairReport, progress: &dyn Progress) -> anyhow::Result<()> {
    let Some(state) = &opened.state else { return Ok(()) };
    let context = || format!("cannot use the directory that is saved in {}", state.display());
    let Some(bytes) = StateFolder::saved_directory(state).with_context(context)? else { return Ok(()) };
    let saved = SavedDirectory::parse(&bytes).with_context(context)?;
    let Some(storage) = find_source_storage(&saved, opened.whole_medium()?) else {
        progress.warn(&format!("{} has a directory that is not this volume's, and it is not used", state.display()));
        return Ok(());
    };
    let restored = saved.restore(&*storage).with_context(context)?;
    repaired.repairs.push(format!("put back the directory: {} bytes that a host had overwritten", restored.bytes));
    if !restored.is_all {
        let fault = "hosts overwrote more than was saved, so files may be damaged; `rmm inspect` checks each";
        repaired.faults.push(fault.into());
    }
    StateFolder::destroy_saved_directory(state).with_context(context)
}

pub(super) fn repair(image: Target<'_>, progress: &dyn Progress) -> anyhow::Result<RepairReport> {
    let is_transfer = is_transfer_file(image.path) || is_tape_file(image.path);
    ensure!(!is_transfer, "a transfer file cannot be repaired; `rmm image extract` gets its intact files");
    let opened = image.open(Access::ReadWrite)?;
    let mut repaired = RepairReport::default();
    restore(&opened, &mut repaired, progress)?;
    let mended = rmm_volume::mend(&*opened.volume()?, opened.medium.sector_size()).map_err(|error| match error {
        Error::NoDirectory => anyhow!("{error}; {RECOVER_ADVICE}"),
        Error::Full { .. } => anyhow!("there is no room for a lost flight's entry; `rmm image recover` copies it out"),
        error => error.into(),
    });
    let mended = mended.with_context(|| format!("cannot repair {image}"))?;
    repaired.repairs.extend(mended.adopted.iter().map(rmm_volume::Unlisted::remedy));
    repaired.repairs.extend(mended.repairs.iter().map(ToString::to_string));
    Ok(repaired)
}
