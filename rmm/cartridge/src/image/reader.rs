//! Reads the directory of a volume, a transfer file or a directory file.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::civil::DateTime;
use rmm_flight::{Depth, EntryTimes};
use rmm_jobs::copy_out::{FaultEffect, Listing};
use rmm_jobs::file_kind::{is_directory_file, is_recording, is_tape_file, is_transfer_file};
use rmm_jobs::{Progress, dating};
use rmm_media::{Access, BlockSize, Medium, Storage};
use rmm_volume::{Catalog, Volume, find_block_size, in_partition, other_volumes, read_directory_file, transfer};

use super::{Target, repair};

pub enum Contents {
    Volume(Volume),
    Transfer(Catalog),
    /// A directory file, which has no files' data.
    Directory(Volume),
}

pub struct DirectoryReader {
    pub medium: Arc<dyn Storage>,
    pub contents: Contents,
    /// Warnings that the medium has other volumes, or that a host has overwritten part of this one.
    warnings: Vec<String>,
}

impl DirectoryReader {
    pub fn open(target: Target<'_>) -> anyhow::Result<Self> {
        let path = target.path;
        let mut advice = String::new();
        let mut warnings = Vec::new();
        let medium: Arc<dyn Storage>;
        let contents;
        if let Some(disk) = target.open_remote()? {
            if let Some(warning) = other_volumes(&disk) {
                warnings.push(warning);
            }
            medium = in_partition(disk);
            let block_size = find_block_size(&*medium, BlockSize::MIN).unwrap_or(BlockSize::MIN);
            contents = Volume::read(&*medium, block_size).map(|found| found.map(Contents::Volume));
        } else if is_directory_file(path) {
            medium = Arc::new(Medium::open(path, Access::Inspect)?);
            contents = read_directory_file(&*medium).map(|found| found.map(Contents::Directory));
        } else if is_transfer_file(path) || is_tape_file(path) {
            medium = Arc::new(Medium::open(path, Access::Inspect)?);
            contents = transfer::read(&*medium).map(|found| found.map(Contents::Transfer));
        } else {
            let opened = target.open(Access::Inspect)?;
            medium = opened.volume()?;
            contents = Volume::read(&*medium, opened.block_size()).map(|found| found.map(Contents::Volume));
            if let Some(warning) = other_volumes(&opened.whole_medium()?) {
                warnings.push(warning);
            }
            if repair::has_saved_copy(&opened) {
                warnings.push(repair::RESTORE_ADVICE.into());
                advice = format!("; {}", repair::RESTORE_ADVICE);
            } else {
                advice = format!("; {}", repair::RECOVER_ADVICE);
            }
        }
        let contents =
            contents.with_context(|| format!("cannot read the directory of {target}; {}", repair::RECOVER_ADVICE))?;
        if contents.is_none() && is_recording(path) {
            advice += ". It begins like a recording, which `rmm inspect` reads";
        }
        let contents = contents.with_context(|| format!("{target} has no STANAG 4575 directory{advice}"))?;
        Ok(Self { medium, contents, warnings })
    }

    /// Opens `target` for reading its files' data. Fails for a directory file, which has none.
    pub(super) fn open_for_data(target: Target<'_>) -> anyhow::Result<Self> {
        let reader = Self::open(target)?;
        let is_directory = matches!(reader.contents, Contents::Directory(_));
        ensure!(!is_directory, "{target} is a directory file, which holds no recordings");
        Ok(reader)
    }

    pub fn catalog(&self) -> &Catalog {
        match &self.contents {
            Contents::Volume(volume) | Contents::Directory(volume) => &volume.catalog,
            Contents::Transfer(catalog) => catalog,
        }
    }

    /// Lists the faults that the directory itself does not show, by a quick scan past its entries.
    pub fn faults_past_entries(&self) -> Vec<String> {
        let Contents::Volume(volume) = &self.contents else { return Vec::new() };
        match volume.unlisted(&*self.medium, Depth::Glance) {
            Ok(unlisted) => unlisted.iter().map(ToString::to_string).chain(self.warnings.clone()).collect(),
            Err(error) => [&self.warnings[..], &[error.to_string()]].concat(),
        }
    }

    /// Lists the fields of the directory that break tables 10-6 and 10-7.
    pub(super) fn field_faults(&self) -> std::io::Result<Vec<String>> {
        match &self.contents {
            Contents::Volume(volume) => volume.field_faults(&*self.medium),
            Contents::Directory(volume) => volume.field_faults_in_directory_file(&*self.medium),
            Contents::Transfer(_) => transfer::field_faults(&*self.medium),
        }
    }

    /// Extends the catalog with recorded data that the directory does not cover, and returns its listing. This may take
    /// long.
    pub(super) fn list_in_full(&mut self) -> Listing {
        let mut listing = match &mut self.contents {
            Contents::Volume(volume) => Listing::in_full(volume, &*self.medium, 0),
            _ => Listing::of(self.catalog(), 0),
        };
        for warning in &self.warnings {
            listing.add_fault(warning, FaultEffect::MayHideData);
        }
        listing
    }
}

/// A recording in a file of its own, or on a volume.
pub struct StoredRecording {
    pub medium: Arc<dyn Storage>,
    pub bytes: Range<u64>,
    /// An upper bound on when the recording was made.
    pub latest: DateTime,
    pub entry_times: Option<EntryTimes>,
    /// Whether its volume has faults, of which the user has been warned.
    pub has_faulty_volume: bool,
}

/// Opens the recording `target`, or the recording with this `name` or number on the volume `target`. `name_hint` is the
/// part of an error message that tells the user how to give a name.
pub fn open_recording(
    target: Target<'_>,
    name: Option<&str>,
    name_hint: &str,
    progress: &dyn Progress,
) -> anyhow::Result<StoredRecording> {
    let Some(name) = name else {
        let is_volume = !is_recording(target.path) && DirectoryReader::open(target).is_ok();
        ensure!(
            !is_volume,
            "{target} is a volume; name one of its files {name_hint}, as `rmm image list {target}` shows them"
        );
        return open_file(target.path);
    };
    let mut reader = DirectoryReader::open_for_data(target)?;
    let faults = reader.list_in_full().faults;
    for fault in &faults {
        progress.warn(&fault.text);
    }
    Ok(StoredRecording { has_faulty_volume: !faults.is_empty(), ..reader.recording(reader.file_named(target, name)?) })
}

/// Opens a recording that is a file of its own.
pub(super) fn open_file(path: &Path) -> anyhow::Result<StoredRecording> {
    let metadata = std::fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(metadata.is_file(), "{} is not a regular file; `rmm image recover` searches a disk", path.display());
    let file = Medium::open(path, Access::Inspect)?;
    let latest = dating::modified(&metadata)?;
    Ok(StoredRecording {
        bytes: 0..file.size(),
        medium: Arc::new(file),
        latest,
        entry_times: None,
        has_faulty_volume: false,
    })
}
