//! Inspects one recording, or all those of several files, folders and volumes.

use std::path::Path;

use anyhow::Context;
use rmm_flight::{Circumstances, Inspection, Waiver, inspect_in};
use rmm_jobs::{Progress, printable};
use rmm_packet::{DataType, YearHint};
use rmm_volume::ConfigurationFile;

use super::recordings::FolderContents;
use super::{DirectoryReader, RecordingSource, StoredRecording, Target, reader};

/// Where there are many recordings, each lists only this many findings of a kind.
const MAX_LISTED_OF_A_KIND: u64 = 20;

#[derive(Clone, Copy)]
pub struct Inspector<'a> {
    /// The year in which recordings began whose time packets have none.
    pub year: Option<i16>,
    pub waivers: &'a [Waiver],
    pub progress: &'a dyn Progress,
}

pub struct InspectedFile {
    pub name: String,
    /// The error is why the file could not be read to its end.
    pub result: Result<Inspection, String>,
}

#[derive(Default)]
pub struct InspectedFiles {
    pub files: Vec<InspectedFile>,
    /// What is wrong with a volume or a folder itself, so that a recording may be missing from `files`.
    pub faults: Vec<String>,
    /// The files of a folder or a volume that are no recordings.
    pub other_files: Vec<String>,
}

impl InspectedFiles {
    fn add(&mut self, name: &str, result: anyhow::Result<Inspection>) {
        let mut result = result.map_err(|error| printable(&format!("{error:#}")));
        if let Ok(inspection) = &mut result {
            inspection.abridge(MAX_LISTED_OF_A_KIND);
        }
        self.files.push(InspectedFile { name: printable(name), result });
    }

    fn add_fault(&mut self, fault: &str) {
        self.faults.push(printable(fault));
    }
}

impl Inspector<'_> {
    /// Inspects one `recording`. `name` is for the progress bar and for errors.
    pub fn inspect(&self, recording: &StoredRecording, name: &str) -> anyhow::Result<Inspection> {
        let StoredRecording { medium, bytes, latest, entry_times, .. } = recording;
        let year = YearHint { given: self.year, not_after: latest.date() };
        let circumstances = Circumstances { year, entry_times: *entry_times, waivers: self.waivers };
        let mut reading = rmm_jobs::reading(&**medium, bytes.clone(), self.progress);
        self.progress.working_on(&printable(name));
        inspect_in(&mut reading, bytes.clone(), circumstances).with_context(|| format!("cannot read {name}"))
    }

    /// Inspects every recording of the `sources`. One that cannot be read does not stop the others.
    pub fn inspect_all(&self, sources: &[RecordingSource<'_>]) -> InspectedFiles {
        let mut found = InspectedFiles::default();
        for source in sources {
            let result = match source {
                RecordingSource::File(path) => {
                    self.add_file(path, &mut found);
                    Ok(())
                }
                RecordingSource::Folder(path) => self.add_folder(path, &mut found),
                RecordingSource::Volume { target, names } => self.add_volume(*target, names, &mut found),
            };
            if let Err(error) = result {
                found.add_fault(&format!("{error:#}"));
            }
        }
        found
    }

    fn add_file(&self, path: &Path, found: &mut InspectedFiles) {
        let name = path.display().to_string();
        found.add(&name, reader::open_file(path).and_then(|recording| self.inspect(&recording, &name)));
    }

    fn add_folder(&self, folder: &Path, found: &mut InspectedFiles) -> anyhow::Result<()> {
        let contents = FolderContents::of(folder)?;
        for path in &contents.recordings {
            self.add_file(path, found);
        }
        for error in &contents.errors {
            found.add_fault(error);
        }
        found.other_files.extend(contents.other_files.iter().map(|path| printable(&path.display().to_string())));
        anyhow::ensure!(!contents.recordings.is_empty(), "{} has no recording", folder.display());
        Ok(())
    }

    fn add_volume(&self, target: Target<'_>, names: &[&str], found: &mut InspectedFiles) -> anyhow::Result<()> {
        let mut reader = DirectoryReader::open_for_data(target)?;
        let listed = reader.catalog().files().to_vec();
        for fault in reader.list_in_full().faults {
            found.add_fault(&format!("{target}: {}", fault.text));
        }
        let mut files = Vec::from_iter(if names.is_empty() { reader.catalog().files() } else { &[] });
        for name in names {
            match reader.file_named(target, name) {
                Ok(file) => files.push(file),
                Err(error) => found.add_fault(&error.to_string()),
            }
        }
        let count_before = found.files.len();
        for file in files {
            let name = format!("{target}: {}", file.name);
            let result = self.inspect(&reader.recording(file), &name);
            let is_configuration = ConfigurationFile::named(file.name.as_str()).is_some();
            if is_configuration && names.is_empty() && result.as_ref().is_ok_and(is_only_setup) {
                found.other_files.push(printable(&name));
            } else {
                found.add(&name, result);
            }
        }
        // A recorder may have added to the volume meanwhile, or someone may have changed the cartridge.
        let is_unchanged = DirectoryReader::open(target)?.catalog().files() == listed;
        anyhow::ensure!(is_unchanged, "the directory of {target} has changed while it was read");
        anyhow::ensure!(found.files.len() > count_before || !names.is_empty(), "{target} has no recording");
        Ok(())
    }
}

fn is_only_setup(inspection: &Inspection) -> bool {
    let is_setup =
        |channel: &rmm_flight::Channel| channel.data_type == DataType::SETUP_RECORD.0 && channel.types.is_empty();
    inspection.channels.iter().all(is_setup)
}
