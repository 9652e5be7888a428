//! Deciding where a state folder of a backup goes, beside what the machine has.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rmm_device::StateFolder;
use rmm_sanitize::Verdict;

use super::{KEY_FILES, RECORD_FOLDERS, backed_up_files, is_backed_up, is_evidence};

/// The files of a folder that is replaced which stay: the user who restores must not be locked out, and a volume whose
/// recording was cut off must still be closed.
pub(super) const FILES_THAT_STAY: [&str; 2] = ["token.json", "recording.json"];
/// How many different folders of one name a machine may hold.
const MAX_NAMESAKES: u32 = 99;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Placement {
    /// Nothing of this name is in the way.
    New(PathBuf),
    /// This folder has all of the keys and records already.
    AlreadyThere(PathBuf),
    /// It takes the place of this folder, which loses only its settings by that.
    Replace(PathBuf),
    /// It takes the place of a folder whose key has signed nothing. That folder moves aside.
    Displace { folder: PathBuf, aside: PathBuf },
}

impl Placement {
    /// Finds the place in `home` for the folder `name`, which is at `unpacked`.
    pub fn find(home: &Path, name: &str, unpacked: &Path) -> io::Result<Self> {
        let own = home.join(name);
        if own.exists() && holds_all_of(&own, unpacked)? {
            return Ok(Self::AlreadyThere(own));
        }
        if may_be_used(unpacked) {
            if !own.exists() {
                return Ok(Self::New(own));
            }
            if has_only_known_files(&own)? && !has_unreported_run(&own)? {
                if has_all_evidence_of(unpacked, &own)? {
                    return Ok(Self::Replace(own));
                }
                if !has_records(&own)? && has_records(unpacked)? {
                    let aside = namesakes(home, name).find(|path| !path.exists()).ok_or_else(|| too_many(name))?;
                    return Ok(Self::Displace { folder: own, aside });
                }
            }
            // The module's identity alone is not worth a second folder.
            if evidence_in(unpacked)?.is_empty() {
                return Ok(Self::AlreadyThere(own));
            }
        }
        for namesake in namesakes(home, name) {
            if !namesake.exists() {
                return Ok(Self::New(namesake));
            }
            if holds_all_of(&namesake, unpacked)? {
                return Ok(Self::AlreadyThere(namesake));
            }
        }
        Err(too_many(name))
    }

    pub fn folder(&self) -> &Path {
        match self {
            Self::New(folder) | Self::AlreadyThere(folder) | Self::Replace(folder) | Self::Displace { folder, .. } => {
                folder
            }
        }
    }
}

/// `NAME~2`, `NAME~3` and so on. No module ever uses such a folder.
fn namesakes(home: &Path, name: &str) -> impl Iterator<Item = PathBuf> {
    (2..=MAX_NAMESAKES).map(move |number| home.join(format!("{name}~{number}")))
}

fn too_many(name: &str) -> io::Error {
    io::Error::other(format!("the machine has {MAX_NAMESAKES} other folders named {name}"))
}

/// Whether a module may go on with the folder. A damaged one would keep its disk from being served. A sanitize that had
/// not passed would close its disk or go on by itself, whatever has been recorded there since the backup was made.
fn may_be_used(folder: &Path) -> bool {
    let has_no_open_run = match StateFolder::read_dossier(folder) {
        Ok(Some(run)) => run.verdict() == Verdict::Pass,
        Ok(None) => true,
        Err(_) => false,
    };
    has_no_open_run && StateFolder::check(folder).is_ok()
}

fn evidence_in(folder: &Path) -> io::Result<BTreeSet<String>> {
    let mut paths = backed_up_files(folder)?;
    paths.retain(|path| is_evidence(path));
    Ok(paths)
}

fn has_records(folder: &Path) -> io::Result<bool> {
    Ok(evidence_in(folder)?.iter().any(|path| !KEY_FILES.contains(&path.as_str())))
}

fn has_unreported_run(folder: &Path) -> io::Result<bool> {
    Ok(folder.join("sanitize.json").exists() && !has_records(folder)?)
}

fn has_same_file(one: &Path, other: &Path, path: &str) -> io::Result<bool> {
    let one = one.join(path);
    let other = other.join(path);
    if !one.exists() || !other.exists() || one.metadata()?.len() != other.metadata()?.len() {
        return Ok(false);
    }
    Ok(fs::read(one)? == fs::read(other)?)
}

/// Whether `folder` has every key and record that `other` has.
fn has_all_evidence_of(folder: &Path, other: &Path) -> io::Result<bool> {
    for path in evidence_in(other)? {
        if !has_same_file(folder, other, &path)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether `folder` is `unpacked`, or a later stage of it.
fn holds_all_of(folder: &Path, unpacked: &Path) -> io::Result<bool> {
    if evidence_in(unpacked)?.is_empty() {
        has_same_file(folder, unpacked, "module.json")
    } else {
        has_all_evidence_of(folder, unpacked)
    }
}

/// Whether the folder is free of all that no backup holds, such as a saved directory, a setup or a file of the user's.
fn has_only_known_files(folder: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let name = &*name.to_string_lossy();
        if !is_backed_up(name) && !RECORD_FOLDERS.contains(&name) && !FILES_THAT_STAY.contains(&name) {
            return Ok(false);
        }
    }
    Ok(true)
}
