//! Making a new image, or formatting a disk, with a user's files on it.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use rmm_device::StateFolder;
use rmm_jobs::add::{self, Added, Incoming, Naming};
use rmm_jobs::listing::FolderListing;
use rmm_jobs::{Progress, file_kind, format};
use rmm_media::{Access, BlockSize, Medium, NewFile, Placed, Storage};
use rmm_volume::{MARGIN, MAX_ENTRIES, VolumeName};

use super::Target;
use crate::OpenedMedium;
use crate::usb::UsbSelector;

/// The least free space in an image of default size. An image is sparse, so this costs nothing until it is copied or
/// sanitized.
const MIN_FREE_SPACE: u64 = 64 << 20;
const EMPTY_IMAGE_SIZE: u64 = 1 << 30;

pub struct NewVolume<'a> {
    pub name: VolumeName,
    /// The size of an image; not allowed for a disk. The default leaves room for the files.
    pub size: Option<u64>,
    /// The volume's block size. The default is the medium's sector size.
    pub block_size: Option<BlockSize>,
    /// The files, folders and transfer files to put on the volume.
    pub paths: &'a [PathBuf],
    /// The year for packets whose time has no year.
    pub year: Option<i16>,
    /// Whether an image or a disk that is there already may be overwritten.
    pub may_overwrite: bool,
}

pub struct CreatedVolume {
    pub size: u64,
    pub is_disk: bool,
    pub added: Added,
    /// The medium's state folder, if it has one.
    state: Option<PathBuf>,
}

/// Creates an image, or formats a disk, and adds the files. Nothing is written until every check has passed. An image
/// is renamed into place only when complete, so even a later failure leaves an old image intact.
pub fn create(target: Target<'_>, volume: &NewVolume<'_>, progress: &dyn Progress) -> anyhow::Result<CreatedVolume> {
    // The old medium stays open and locked to the end, so that nobody begins to use it meanwhile.
    let old = open_existing(target, volume.may_overwrite)?;
    let mut files = add::gather(&expand_folders(volume.paths, target.path, progress)?, volume.year, progress)?;
    let created = match old {
        Some(disk) if disk.disk().is_some() => {
            ensure!(volume.size.is_none(), "a block device has its own size; leave out --size");
            format_and_add(target, disk, volume, &mut files, progress)
        }
        old => create_image(target, old.as_ref(), volume, &mut files, progress),
    };
    let created = created.with_context(|| format!("cannot create {target}"))?;
    if let Some(state) = &created.state {
        StateFolder::destroy_saved_directory(state).context("cannot remove the old volume's saved directory")?;
    }
    Ok(created)
}

/// Opens the existing medium at `target`, if there is one. Fails if it may not be overwritten.
fn open_existing(target: Target<'_>, may_overwrite: bool) -> anyhow::Result<Option<Medium>> {
    let path = target.path;
    ensure!(
        !file_kind::is_transfer_file(path),
        "{target} would be taken for a transfer file; `rmm image export` writes those"
    );
    ensure!(!file_kind::is_directory_file(path), "{target} would be taken for a directory file; choose another name");
    if rmm_os::block::is_disk_at(path) {
        rmm_os::require_linux("writing to a raw disk")?;
    }
    let Ok(found) = fs::metadata(path) else {
        ensure!(
            UsbSelector::in_path(path).is_none(),
            "{target} would become a file of that name; to format a USB disk, name its device, which `rmm devices` shows"
        );
        return Ok(None);
    };
    ensure!(!found.is_dir(), "{target} is a folder; the image's name comes before the files");
    if found.is_file()
        && let Ok(file) = Medium::open(path, Access::Inspect)
    {
        format::check_not_a_recording(path, &file)?;
    }
    ensure!(may_overwrite, "{target} exists already; --force overwrites it, and all that it holds is lost");
    let medium = Medium::open(path, Access::ReadWrite)?;
    format::check_target(&medium)?;
    Ok(Some(medium))
}

/// Replaces each folder in `paths` with its files, followed by the files of its subfolders. `image` itself is left out.
fn expand_folders(paths: &[PathBuf], image: &Path, progress: &dyn Progress) -> anyhow::Result<Vec<PathBuf>> {
    let excluded: HashSet<_> = image.canonicalize().into_iter().collect();
    let mut files = Vec::new();
    let mut pending_paths: Vec<_> = paths.iter().rev().cloned().collect();
    let mut visited_folders = HashSet::new();
    while let Some(path) = pending_paths.pop() {
        if !path.is_dir() {
            files.push(path);
        } else if StateFolder::is_at(&path) {
            progress.warn(&format!("{path:?} is left out: it is a state folder, with a module's keys"));
        } else if visited_folders.insert(path.canonicalize()?) {
            let listed =
                FolderListing::of(&path, &excluded).with_context(|| format!("cannot list {}", path.display()))?;
            for sentence in &listed.left_out {
                progress.warn(sentence);
            }
            files.extend(listed.files);
            pending_paths.extend(listed.folders.into_iter().rev());
        }
        ensure!(files.len() <= MAX_ENTRIES, "a volume holds at most {MAX_ENTRIES} files");
    }
    Ok(files)
}

/// Chooses an image's size: that of the `old` image if the files fit, or else room for the files and a quarter more.
fn default_size(files: &[Incoming<'_>], block_size: BlockSize, old: Option<u64>) -> u64 {
    let needed = rmm_volume::room_for(block_size, files.iter().map(|file| file.size)).saturating_add(2 * MARGIN);
    match old {
        Some(size) if size >= needed => size,
        _ if files.is_empty() => EMPTY_IMAGE_SIZE,
        _ => needed.saturating_add((needed / 4).max(MIN_FREE_SPACE)) / MARGIN * MARGIN,
    }
}

fn create_image(
    target: Target<'_>,
    old: Option<&Medium>,
    volume: &NewVolume<'_>,
    files: &mut [Incoming<'_>],
    progress: &dyn Progress,
) -> anyhow::Result<CreatedVolume> {
    let block_size = volume.block_size.unwrap_or(BlockSize::MIN);
    let size = volume.size.unwrap_or_else(|| default_size(files, block_size, old.map(Medium::size)));
    let size = block_size.blocks_in(size) * block_size.bytes();
    // A link stays, and the image that it leads to is replaced.
    let path = if old.is_some() { target.path.canonicalize()? } else { target.path.to_owned() };
    let mut image = NewFile::beside(&path)?;
    let file = image.contents.flushed()?.try_clone()?;
    rmm_os::file::grow_sparsely(&file, size)
        .with_context(|| format!("the file system refuses a file of {size} bytes"))?;
    let created = format_and_add(target, Medium::from_file(file, Access::ReadWrite)?, volume, files, progress)?;
    if old.is_some() {
        image.replace(&path)?;
    } else if image.place(&path)? != Placed::New {
        bail!("something else has that name");
    }
    Ok(created)
}

/// Formats `medium`, which is or will be at `target`, and adds the `files`.
fn format_and_add(
    target: Target<'_>,
    medium: Medium,
    volume: &NewVolume<'_>,
    files: &mut [Incoming<'_>],
    progress: &dyn Progress,
) -> anyhow::Result<CreatedVolume> {
    let sector_size = medium.sector_size();
    let block_size = volume.block_size.unwrap_or(sector_size);
    ensure!(block_size >= sector_size, "--block-size is less than the sector size, {sector_size}");
    let opened = OpenedMedium::new(target.path, medium, target.state)?;
    let storage = opened.whole_medium()?;
    let sizes: Vec<_> = files.iter().map(|file| file.size).collect();
    format::check_fit(storage.size(), block_size, &sizes)?;

    format::format(&*storage, block_size, volume.name, progress)?;
    let mut added = Added::default();
    if !files.is_empty() {
        added = add::add(&*storage, block_size, files, Naming::Safe, progress)?;
    }
    Ok(CreatedVolume { size: storage.size(), is_disk: opened.medium.disk().is_some(), added, state: opened.state })
}
