//! Copies data off a medium: its files, the whole volume, or the recordings that a search finds.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{bail, ensure};
use jiff::ZonedDateTime;
use rmm_jobs::Progress;
use rmm_jobs::copy_out::{self, CopyOptions, Failure, Listing, Original, Originals, Outcome, Problem, Transfer};
use rmm_jobs::export::ExportFormat;
use rmm_jobs::file_kind::{is_directory_file, is_transfer_file};
use rmm_jobs::recover::{Recovery, Search};
use rmm_media::{Access, Medium, Storage};
use rmm_packet::YearHint;
use rmm_volume::{Choice, Naming};

use super::{Contents, DirectoryReader, Target};

/// A volume's files, as the source of a copy. Reading takes no lock, so a server may erase them meanwhile.
struct VolumeFiles<'a> {
    image: Target<'a>,
    reader: DirectoryReader,
    /// The files that the directory listed when it was opened.
    listed: Vec<Original>,
}

impl<'a> VolumeFiles<'a> {
    /// Opens the volume and lists its files. The listing includes recorded data that the directory does not cover.
    fn open(image: Target<'a>) -> anyhow::Result<(Self, Listing)> {
        let mut reader = DirectoryReader::open_for_data(image)?;
        let listed = Listing::of(reader.catalog(), 0).files;
        let listing = reader.list_in_full();
        Ok((Self { image, reader, listed }, listing))
    }
}

impl Originals for VolumeFiles<'_> {
    fn read(&mut self, file: &Original, transfer: &mut Transfer<'_>) -> Result<(), Failure> {
        copy_out::read_skipping_bad_sectors(&*self.reader.medium, file, transfer)
    }

    fn read_start(&mut self, file: &Original, length: u64) -> Result<Vec<u8>, Failure> {
        copy_out::read_start_of(&*self.reader.medium, file, length)
    }

    fn is_reachable(&mut self) -> bool {
        let medium = &self.reader.medium;
        // Any one of these places may be a bad sector.
        [0, medium.size() / 2, medium.size() - 1].into_iter().any(|offset| medium.read_direct(&mut [0], offset).is_ok())
    }

    fn recheck_directory(&mut self) -> Result<usize, Failure> {
        let reopened = DirectoryReader::open(self.image).map_err(|error| Failure::Source(format!("{error:#}")))?;
        copy_out::count_new_files(&self.listed, &Listing::of(reopened.catalog(), 0).files).ok_or(Failure::Changed)
    }
}

pub fn extract(
    image: Target<'_>,
    folder: &Path,
    choice: &Choice,
    naming: Naming,
    progress: &dyn Progress,
) -> anyhow::Result<Outcome> {
    let (mut files, listing) = VolumeFiles::open(image)?;
    let copy_options = CopyOptions {
        to: &[folder.to_owned()],
        choice,
        naming,
        is_download: false,
        is_one_of_several: false,
        will_verify: false,
    };
    Ok(copy_out::copy_out(&mut files, &listing, &copy_options, progress)?)
}

/// Writes the volume to `path` as a transfer file or a directory file. The extension chooses the format, unless
/// `is_for_tape` is set. Returns the problems that may have left the file incomplete.
pub fn export(
    image: Target<'_>,
    path: &Path,
    is_for_tape: bool,
    progress: &dyn Progress,
) -> anyhow::Result<Vec<Problem>> {
    let shown = path.display();
    ensure!(fs::symlink_metadata(path).is_err(), "{shown} exists already; move it away, or choose another place");
    ensure!(is_for_tape || is_transfer_file(path) || is_directory_file(path), "{shown} must end in .tf10 or .df10");
    let (mut files, listing) = VolumeFiles::open(image)?;
    let mut problems = listing.report_faults(progress);
    let reader = &files.reader;
    let export_format = match &reader.contents {
        _ if is_for_tape => ExportFormat::Tape(reader.catalog()),
        _ if is_transfer_file(path) => ExportFormat::Transfer(reader.catalog()),
        Contents::Volume(volume) => ExportFormat::Directory(volume),
        _ => bail!("a directory file is a copy of a volume's blocks, which a transfer file lacks"),
    };
    rmm_jobs::export::export(&*reader.medium, &export_format, path, progress)?;
    if let Some(problem) = copy_out::recheck_directory(&mut files) {
        problems.push(problem);
    }
    Ok(problems)
}

/// Searches `media` for recordings and copies them to `folder`, or only lists them if there is no `folder`. `year`
/// dates packets whose time has no year.
pub fn recover(
    media: Target<'_>,
    folder: Option<&Path>,
    year: Option<i16>,
    progress: &dyn Progress,
) -> anyhow::Result<Recovery> {
    let hint = YearHint { given: year, not_after: ZonedDateTime::now().date() };
    let search = |disk, medium: &dyn Storage| Ok(Search { disk, medium, folder, hint }.run(progress)?);
    if let Some(disk) = media.open_remote()? {
        return search(disk.clone(), &*disk);
    }
    if is_transfer_file(media.path) {
        let file = Arc::new(Medium::open(media.path, Access::Inspect)?);
        return search(file.clone(), &*file);
    }
    let opened = media.open(Access::Inspect)?;
    if opened.medium.disk().is_some()
        && let Some(usage) = opened.medium.system_use()?
    {
        progress.warn(&format!("{media} is {usage}; whatever is written there may destroy a flight"));
    }
    search(opened.whole_medium()?, &*opened.medium)
}
