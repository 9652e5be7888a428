//! Collects the files at the user's paths, with the names, sizes and times for their directory entries.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use rmm_jobs::dating;
use rmm_jobs::file_kind::{is_transfer_file, starts_with_directory};
use rmm_jobs::listing::{FolderListing, name_of};
use rmm_media::{Access, Medium, SourceFile};
use rmm_packet::Survey;
use rmm_volume::{MAX_ENTRIES, Times, VolumeName, transfer};

use super::{is_image, limit_warnings};
use crate::{MediaRequest, Purpose};

/// One file of the volume.
pub(super) struct ServedFile {
    /// The file's original name, which may break the rules of 10.5.3.4.
    pub name: Vec<u8>,
    pub size: u64,
    pub times: Times,
    pub source: Arc<SourceFile>,
    /// The file's offset in `source`. It is 0 unless `source` is a transfer file.
    pub offset: u64,
}

#[derive(Default)]
pub(super) struct GatheredFiles {
    pub volume_name: VolumeName,
    pub files: Vec<ServedFile>,
    pub warnings: Vec<String>,
    /// A warning for each file whose year is a guess.
    year_warnings: Vec<String>,
}

/// Collects the files to serve. An unreadable file is an error, since a host that downloads the volume could not tell
/// that the file is missing.
pub(super) fn gather(request: &MediaRequest) -> anyhow::Result<GatheredFiles> {
    let outputs: HashSet<_> = request.outputs.iter().filter_map(|path| path.canonicalize().ok()).collect();
    let mut gathered = GatheredFiles::default();
    for given_path in &request.paths {
        let paths = if given_path.is_dir() {
            let is_state =
                request.state.as_ref().is_some_and(|it| it.canonicalize().ok() == given_path.canonicalize().ok());
            ensure!(!is_state, "{} cannot be the state folder too: hosts would get its keys", given_path.display());
            gathered.list(given_path, &outputs)?
        } else {
            let is_image_file = given_path.is_file() && !is_transfer_file(given_path) && is_image(given_path, None);
            ensure!(!is_image_file, "{} is an image, and an image is served alone", given_path.display());
            vec![given_path.clone()]
        };
        for path in paths {
            let unpacks = is_transfer_file(&path) || (path == *given_path && starts_with_directory(&path));
            gathered.add(&path, unpacks, request).with_context(|| format!("cannot serve {}", path.display()))?;
            ensure!(gathered.files.len() <= MAX_ENTRIES, "a volume holds at most {MAX_ENTRIES} files");
        }
    }
    gathered.warnings.extend(limit_warnings(gathered.year_warnings.drain(..)));
    match &request.paths[..] {
        [only] if only.is_dir() => gathered.volume_name = VolumeName::safe_for(name_of(&only.canonicalize()?)),
        // A transfer file that is served alone gives the volume its name.
        [_] => {}
        _ => gathered.volume_name = VolumeName::default(),
    }
    Ok(gathered)
}

impl GatheredFiles {
    /// Returns the files of `folder`, and adds a warning for each entry that is left out.
    fn list(&mut self, folder: &Path, outputs: &HashSet<PathBuf>) -> anyhow::Result<Vec<PathBuf>> {
        let listed = FolderListing::of(folder, outputs).with_context(|| format!("cannot list {}", folder.display()))?;
        let folders = listed.folders.iter().map(|path| {
            format!("{path:?} is left out: a volume has no folders; name this one too, and its files are served")
        });
        self.warnings.extend(limit_warnings(folders.chain(listed.left_out)));
        Ok(listed.files)
    }

    /// Adds the file at `path`, or with `unpacks` the files in it.
    fn add(&mut self, path: &Path, unpacks: bool, request: &MediaRequest) -> anyhow::Result<()> {
        let (source, file) = SourceFile::open(path)?;
        if let Purpose::Check(user) = &request.purpose {
            user.check_readable(path)?;
        }
        let source = Arc::new(source);
        if unpacks {
            return self.add_transfer_file(&source, Medium::from_file(file.try_clone()?, Access::Inspect)?);
        }
        // The times are only informational, so a file that is damaged or still growing is served anyway.
        let survey = Survey::of_ends(&file, source.size()).unwrap_or_default();
        let name = name_of(path);
        let shown = rmm_jobs::printable(&String::from_utf8_lossy(name));
        let dated = dating::entry_times(&survey, &shown, dating::modified(&file.metadata()?)?, request.year);
        if let Some(year) = dated.guessed_year {
            self.year_warnings.push(format!("the year of {shown}, {year}, is a guess; --year settles it"));
        }
        self.files.push(ServedFile { name: name.into(), size: source.size(), times: dated.times, source, offset: 0 });
        Ok(())
    }

    fn add_transfer_file(&mut self, source: &Arc<SourceFile>, contents: Medium) -> anyhow::Result<()> {
        let catalog = transfer::read(&contents)?.context("it has no directory, so it is no transfer file")?;
        if let Some(fault) = catalog.faults.iter().find(|fault| fault.may_hide_data()) {
            bail!("it is damaged: {fault}; `rmm image extract` gets its intact files");
        }
        self.warnings.extend(limit_warnings(catalog.faults.iter().map(ToString::to_string)));
        self.volume_name = catalog.name;
        self.files.extend(catalog.files().iter().map(|file| ServedFile {
            name: file.name.as_str().into(),
            size: file.size(),
            times: file.times,
            source: source.clone(),
            offset: file.bytes.start,
        }));
        Ok(())
    }
}
