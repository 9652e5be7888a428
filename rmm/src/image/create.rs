//! `rmm image create`.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use rmm_cartridge::Opened;
use rmm_cartridge::usb::Wanted;
use rmm_device::StateFolder;
use rmm_jobs::file_kind;
use rmm_media::{Access, BlockSize, Medium};
use rmm_volume::{MARGIN, MAX_ENTRIES, Name};

use super::Target;
use super::fill::{Incoming, gather, refuse_recording, store};
use crate::cli::Create;
use crate::media::files::Listed;
use crate::output::{self, Verdict};

/// An image is sparse, so free room costs nothing until it is copied or sanitized.
const MIN_ROOM: u64 = 64 << 20;
const EMPTY_SIZE: u64 = 1 << 30;

/// `paths`, with each folder's files in its place, and those of its subfolders after them.
fn expand(paths: &[PathBuf], image: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let own: HashSet<_> = image.canonicalize().into_iter().collect();
    let mut files = Vec::new();
    let mut waiting = paths.iter().rev().cloned().collect::<Vec<_>>();
    let mut seen = HashSet::new();
    while let Some(path) = waiting.pop() {
        if !path.is_dir() {
            files.push(path);
        } else if StateFolder::is_at(&path) {
            output::warn(format_args!("{path:?} is left out: it is a state folder, with a module's keys"));
        } else if seen.insert(path.canonicalize()?) {
            let listed = Listed::of(&path, &own).with_context(|| format!("cannot list {}", path.display()))?;
            listed.left_out.iter().for_each(output::warn);
            files.extend(listed.files);
            waiting.extend(listed.folders.into_iter().rev());
        }
        ensure!(files.len() <= MAX_ENTRIES, "a volume holds at most {MAX_ENTRIES} files");
    }
    Ok(files)
}

/// That of the `old` image if the files fit it, or else room for them and a quarter more.
fn picked_size(incoming: &[Incoming], block_size: BlockSize, old: Option<u64>) -> u64 {
    let needed = rmm_volume::room_for(block_size, incoming.iter().map(|file| file.size)).saturating_add(2 * MARGIN);
    let roomy = needed.saturating_add((needed / 4).max(MIN_ROOM)) / MARGIN * MARGIN;
    old.filter(|&size| size >= needed).unwrap_or(if incoming.is_empty() { EMPTY_SIZE } else { roomy })
}

pub fn run(Target { path, state }: Target<'_>, arguments: &Create) -> anyhow::Result<Verdict> {
    let existing = fs::metadata(path).ok();
    let is_disk = existing.as_ref().is_some_and(|found| found.file_type().is_block_device());
    if file_kind::is_transfer_file(path) {
        bail!("{} would be taken for a transfer file; `rmm image export` writes those", path.display());
    }
    ensure!(
        existing.is_some() || Wanted::in_path(path).is_none(),
        "{} would become a file of that name; to format a USB disk, name its device, which `rmm devices` shows",
        path.display()
    );
    ensure!(!path.is_dir(), "{} is a folder; the image's name comes before the files", path.display());
    if existing.is_some() && !arguments.force {
        refuse_recording(path)?;
        bail!("{} exists already; --force overwrites it, and all that it holds is lost", path.display());
    }
    // Held to the end, so that a medium in use is neither formatted nor replaced.
    let mut old = existing.as_ref().map(|_| Medium::open(path, Access::ReadWrite)).transpose()?;
    let incoming = gather(&expand(&arguments.files, path)?, arguments.year.year)?;
    let names = Name::safe_for(&incoming.iter().map(|file| &file.name[..]).collect::<Vec<_>>());
    for (file, name) in incoming.iter().zip(&names).filter(|(file, name)| file.name != name.as_str().as_bytes()) {
        let own = String::from_utf8_lossy(&file.name);
        let why = own.parse::<Name>().map_or_else(|cause| cause.to_string(), |_| "another file has that name".into());
        output::warn(format_args!("{own:?} is stored as \"{name}\", since {why}"));
    }
    let mut size = 0;
    let mut state_folder = None;
    let mut fill = |medium: Medium| {
        let block_size = arguments.block_size.unwrap_or(medium.sector_size());
        ensure!(
            block_size >= medium.sector_size(),
            "--block-size is less than the sector size, {}",
            medium.sector_size()
        );
        let opened = Opened::new(path, medium, state)?;
        let storage = opened.whole()?;
        size = storage.size();
        state_folder = opened.state;
        rmm_volume::format(&*storage, block_size, arguments.name.unwrap_or_default())?;
        store(&*storage, block_size, &incoming, &names)
    };
    match (old.take_if(|_| is_disk), arguments.size) {
        (Some(disk), None) => fill(disk),
        (Some(_), Some(_)) => bail!("a block device has its own size; leave out --size"),
        (None, size) => {
            let block_size = arguments.block_size.unwrap_or(BlockSize::MIN);
            let size = size.unwrap_or_else(|| picked_size(&incoming, block_size, existing.map(|old| old.len())));
            new_image(path, block_size.blocks_in(size) * block_size.bytes(), old.is_some(), fill)
        }
    }
    .with_context(|| format!("cannot create {}", path.display()))?;
    state_folder
        .iter()
        .try_for_each(|folder| StateFolder::destroy_saved_directory(folder))
        .context("cannot remove the old volume's saved directory")?;
    let picked = if arguments.size.is_none() && !is_disk {
        format!(" Its size is {}.", bytesize::ByteSize(size))
    } else {
        String::new()
    };
    output::print(format_args!(
        "Created {} with {}.{picked}",
        path.display(),
        output::counted(incoming.len(), "file")
    ))?;
    Ok(Verdict::Good)
}

/// The image gets its name only once it is whole, so a failure leaves an old one as it was.
fn new_image(
    path: &Path,
    size: u64,
    replace: bool,
    fill: impl FnOnce(Medium) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let path = if replace { path.canonicalize() } else { std::path::absolute(path) }?;
    let folder = path.parent().unwrap_or(&path);
    let file = tempfile::Builder::new()
        .prefix(".rmm-image-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder)?;
    file.as_file().set_len(size).with_context(|| format!("the file system refuses a file of {size} bytes"))?;
    fill(Medium::from_file(file.reopen()?, Access::ReadWrite)?)?;
    if replace { file.persist(&path) } else { file.persist_noclobber(&path) }?;
    Ok(File::open(folder)?.sync_all()?)
}
