//! Finding the files that the user's paths stand for, and what their entries are to say.

use std::collections::HashSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use rmm_jobs::file_kind::{is_recording, is_transfer_file, starts_with_directory};
use rmm_media::{Access, Medium, SourceFile};
use rmm_packet::Survey;
use rmm_volume::{MAX_ENTRIES, Times, VolumeName, transfer};

use super::{is_image, warn_of};
use crate::config::Config;
use crate::times::entry_times;

/// One file of the volume.
pub struct File {
    /// It may break the rules of 10.5.3.4.
    pub name: Vec<u8>,
    pub size: u64,
    pub times: Times,
    pub source: Arc<SourceFile>,
    /// Where it begins in `source`, which is not 0 in a transfer file.
    pub offset: u64,
}

#[derive(Default)]
pub struct Gathered {
    pub volume_name: VolumeName,
    pub files: Vec<File>,
    guesses: Vec<String>,
}

/// A file that cannot be read is an error: a host that downloads the volume would not know what it lacks.
pub fn gather(config: &Config) -> anyhow::Result<Gathered> {
    let outputs: HashSet<_> = config.outputs().filter_map(|path| path.canonicalize().ok()).collect();
    let mut gathered = Gathered::default();
    for named in &config.media {
        let paths = if named.is_dir() {
            let is_state = config.state.as_ref().is_some_and(|it| it.canonicalize().ok() == named.canonicalize().ok());
            ensure!(!is_state, "{} cannot be the state folder too: hosts would get its keys", named.display());
            let listed = Listed::of(named, &outputs).with_context(|| format!("cannot list {}", named.display()))?;
            let folder = |path| {
                format!("{path:?} is left out: a volume has no folders; name this one too, and its files are served")
            };
            warn_of(listed.folders.iter().map(folder).chain(listed.left_out));
            listed.files
        } else {
            let is_disk = named.is_file() && !is_transfer_file(named) && is_image(named, None);
            ensure!(!is_disk, "{} is an image, and an image is served alone", named.display());
            vec![named.clone()]
        };
        for path in paths {
            let unpacks = is_transfer_file(&path) || (path == *named && starts_with_directory(&path));
            gathered
                .add(&path, unpacks, config.year.map(|it| it.0))
                .with_context(|| format!("cannot serve {}", path.display()))?;
            ensure!(gathered.files.len() <= MAX_ENTRIES, "a volume holds at most {MAX_ENTRIES} files");
        }
    }
    warn_of(gathered.guesses.drain(..));
    match &config.media[..] {
        [only] if only.is_dir() => {
            let name = only.canonicalize()?;
            gathered.volume_name = VolumeName::safe_for(name.file_name().unwrap_or_default().as_bytes());
        }
        [_] => {}
        _ => gathered.volume_name = VolumeName::default(),
    }
    Ok(gathered)
}

/// What a folder holds, in the order of the names.
#[derive(Default)]
pub struct Listed {
    pub files: Vec<PathBuf>,
    pub folders: Vec<PathBuf>,
    /// A sentence for each other thing.
    pub left_out: Vec<String>,
}

impl Listed {
    /// `outputs` are the files that we write ourselves.
    pub fn of(folder: &Path, outputs: &HashSet<PathBuf>) -> anyhow::Result<Self> {
        let mut listed = Self::default();
        for (entry, count) in fs::read_dir(folder)?.zip(1..) {
            ensure!(count <= MAX_ENTRIES, "it has more than {MAX_ENTRIES} entries");
            let path = entry?.path();
            let why = match fs::metadata(&path) {
                _ if name_of(&path).starts_with(b".") && !is_recording(&path) => "it is hidden, and no recording",
                Ok(found) if found.is_dir() => {
                    listed.folders.push(path);
                    continue;
                }
                Ok(found) if !found.is_file() => "it is not a regular file",
                _ if !outputs.is_empty() && path.canonicalize().is_ok_and(|it| outputs.contains(&it)) => {
                    "the module writes it"
                }
                _ => {
                    listed.files.push(path);
                    continue;
                }
            };
            listed.left_out.push(format!("{path:?} is left out: {why}"));
        }
        listed.left_out.sort();
        for paths in [&mut listed.files, &mut listed.folders] {
            paths.sort_by_cached_key(|path| (natural_order(name_of(path)), path.clone()));
        }
        Ok(listed)
    }
}

fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_bytes()
}

/// A key by which `run2` comes before `run10`: each number has its count of digits in front.
fn natural_order(name: &[u8]) -> Vec<u8> {
    let key = |run: &[u8]| match run.iter().position(|&byte| byte != b'0').map_or(&[][..], |first| &run[first..]) {
        digits if run[0].is_ascii_digit() => [&[b'0', digits.len() as u8], digits].concat(),
        _ => run.to_vec(),
    };
    name.chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()).flat_map(key).collect()
}

impl Gathered {
    fn add(&mut self, path: &Path, unpacks: bool, year: Option<i16>) -> anyhow::Result<()> {
        let (source, file) = SourceFile::open(path)?;
        let source = Arc::new(source);
        let name = name_of(path);
        if unpacks {
            self.add_transfer_file(&source, Medium::from_file(file.try_clone()?, Access::Inspect)?)?;
        } else {
            // The times are only for show, so a file that is damaged or still growing is served all the same.
            let survey = Survey::of_ends(&file, source.size()).unwrap_or_default();
            let shown = rmm_ground::printable(&String::from_utf8_lossy(name));
            let (times, guess) = entry_times(&survey, &shown, &file.metadata()?, year)?;
            self.guesses.extend(guess);
            self.files.push(File { name: name.into(), size: source.size(), times, source, offset: 0 });
        }
        Ok(())
    }

    fn add_transfer_file(&mut self, source: &Arc<SourceFile>, contents: Medium) -> anyhow::Result<()> {
        let catalog = transfer::read(&contents)?.context("it has no directory, so it is no transfer file")?;
        if let Some(fault) = catalog.faults.iter().find(|fault| fault.may_hide_data()) {
            bail!("it is damaged: {fault}; `rmm image extract` gets its intact files");
        }
        warn_of(catalog.faults.iter().map(ToString::to_string));
        self.volume_name = catalog.name;
        self.files.extend(catalog.files().iter().map(|file| File {
            name: file.name.as_str().into(),
            size: file.size(),
            times: file.times,
            source: source.clone(),
            offset: file.bytes.start,
        }));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_names_are_in_their_own_order() {
        let mut names = ["run10", "10", "run2b", "run", "2", "run02a", "Run3", "0"];
        names.sort_by_key(|name| natural_order(name.as_bytes()));
        assert_eq!(names, ["0", "2", "10", "Run3", "run", "run02a", "run2b", "run10"]);
    }
}
