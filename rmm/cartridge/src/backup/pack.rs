//! Making a backup.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, ensure};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{
    FORMAT, HEADER_FILE, Header, MAX_FILE_BYTES, MAX_FILES, MAX_FOLDER_NAME, SUMS_FILE, backed_up_files, is_bay_folder,
    is_plain_name, sums_line,
};

#[derive(PartialEq)]
struct ListedFile {
    /// The path within the backup, and within the machine's folder.
    path: String,
    size: u64,
    modified: SystemTime,
}

/// What a backup of the machine's folder would hold now.
#[derive(PartialEq)]
pub struct Backup {
    home: PathBuf,
    files: Vec<ListedFile>,
    /// For each folder that cannot go into the backup, its name and the reason.
    pub left_out: Vec<String>,
}

impl Backup {
    /// Lists the state folders in `home`.
    pub fn of(home: &Path) -> anyhow::Result<Self> {
        let mut backup = Self { home: home.to_owned(), files: Vec::new(), left_out: Vec::new() };
        let cannot_read = || format!("cannot read {}", home.display());
        let mut names = Vec::new();
        for entry in fs::read_dir(home).with_context(cannot_read)? {
            names.push(entry.with_context(cannot_read)?.file_name());
        }
        names.sort();
        for name in names {
            let folder = home.join(&name);
            let name = name.to_string_lossy();
            if !folder.is_dir() || is_bay_folder(&name) || name.starts_with('.') || name == "lost+found" {
                continue;
            }
            match list_folder(&folder, &name) {
                Ok(files) => backup.files.extend(files),
                Err(error) => backup.left_out.push(format!("{name}: {error:#}")),
            }
        }
        ensure!(backup.files.len() <= MAX_FILES, "there are more than {MAX_FILES} files, which no backup can hold");
        Ok(backup)
    }

    pub fn report_count(&self) -> usize {
        self.files.iter().filter(|file| file.path.contains("/reports/") && file.path.ends_with(".json")).count()
    }

    /// How many secret keys it holds.
    pub fn key_count(&self) -> usize {
        self.files.iter().filter(|file| file.path.ends_with("signing-key.json")).count()
    }

    /// Writes the backup. If a file changes meanwhile, this fails before the sums, so the result cannot be restored.
    pub fn write(&self, out: impl Write) -> anyhow::Result<()> {
        let mut archive = tar::Builder::new(out);
        let now = SystemTime::now();
        let header = Header { format: FORMAT, version: env!("CARGO_PKG_VERSION").into(), made: now.try_into()? };
        let header = serde_json::to_vec_pretty(&header)?;
        append(&mut archive, HEADER_FILE, &header, now)?;
        let mut sums = sums_line(&Sha256::digest(&header), HEADER_FILE);
        for file in &self.files {
            let mut contents = Vec::new();
            let path = self.home.join(&file.path);
            File::open(&path)
                .and_then(|opened| opened.take(file.size).read_to_end(&mut contents))
                .with_context(|| format!("cannot read {}", path.display()))?;
            if path.ends_with("module.json") {
                contents = without_selected_setup(contents);
            }
            append(&mut archive, &file.path, &contents, file.modified)?;
            sums += &sums_line(&Sha256::digest(&contents), &file.path);
        }
        ensure!(Self::of(&self.home)? == *self, "the keys and reports have changed meanwhile");
        append(&mut archive, SUMS_FILE, sums.as_bytes(), now)?;
        Ok(archive.into_inner()?.flush()?)
    }
}

fn list_folder(folder: &Path, name: &str) -> anyhow::Result<Vec<ListedFile>> {
    let mut files = Vec::new();
    for path in backed_up_files(folder)? {
        ensure!(is_plain_name(name, MAX_FOLDER_NAME), "a backup cannot hold a folder of that name");
        let location = folder.join(&path);
        let metadata = location.metadata().with_context(|| format!("cannot read {path}"))?;
        ensure!(metadata.is_file() && metadata.len() <= MAX_FILE_BYTES, "{path} is no file of rmm's");
        File::open(&location).with_context(|| format!("cannot read {path}"))?;
        files.push(ListedFile { path: format!("{name}/{path}"), size: metadata.len(), modified: metadata.modified()? });
    }
    Ok(files)
}

/// A module's settings, with no setup selected, since the backup has none. Damaged settings stay as they are.
fn without_selected_setup(settings: Vec<u8>) -> Vec<u8> {
    match serde_json::from_slice(&settings) {
        Ok(Value::Object(mut fields)) if fields.get("setup").is_some_and(|slot| !slot.is_null()) => {
            fields.insert("setup".into(), Value::Null);
            format!("{:#}\n", Value::Object(fields)).into_bytes()
        }
        _ => settings,
    }
}

fn append(
    archive: &mut tar::Builder<impl Write>,
    path: &str,
    contents: &[u8],
    modified: SystemTime,
) -> anyhow::Result<()> {
    let mut header = tar::Header::new_ustar();
    header.set_path(path)?;
    header.set_size(contents.len() as u64);
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());
    header.set_cksum();
    Ok(archive.append(&header, contents)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_that_is_filed_meanwhile_spoils_the_backup() {
        let home = tempfile::tempdir().unwrap();
        fs::create_dir_all(home.path().join("disk-A/reports")).unwrap();
        fs::write(home.path().join("disk-A/reports/run-0001-pass.json"), "first").unwrap();
        let backup = Backup::of(home.path()).unwrap();
        fs::write(home.path().join("disk-A/reports/run-0002-pass.json"), "second").unwrap();

        let mut written = Vec::new();
        assert!(backup.write(&mut written).unwrap_err().to_string().contains("have changed meanwhile"));
        let refusal = super::super::Restore::receive(home.path(), &written[..]).err().unwrap();
        assert!(refusal.to_string().contains("cut short"), "{refusal}");
    }
}
