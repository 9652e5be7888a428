//! Records that are named by the first free number in their folder.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, bail};
use rmm_device::Station;
use serde::Serialize;

use super::{Filed, describe_lost_copy};
use crate::signed;

/// Signs `document`, and writes it in `folder` as `STEM-0001.json`, or under the first free number.
pub(crate) fn file_numbered(
    station: &Station,
    document: &impl Serialize,
    folder: &Path,
    stem: &str,
) -> anyhow::Result<Filed> {
    rmm_media::make_folder(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let record = station.issue_record(document, Some(folder))?;
    let path = reserve_number(folder, stem).with_context(|| describe_lost_copy(&record))?;
    if let Err(error) = signed::write_record(&path, &record) {
        // The empty file would pass for a record. The write's error is the one to report.
        fs::remove_file(&path).ok();
        let context = format!("cannot write {}, so {}", path.display(), describe_lost_copy(&record));
        return Err(error.context(context));
    }
    Ok(Filed { path, record })
}

/// Makes an empty file under the first free number, so that no other command can use that number.
fn reserve_number(folder: &Path, stem: &str) -> anyhow::Result<PathBuf> {
    for number in 1..=u32::MAX {
        let path = folder.join(format!("{stem}-{number:04}.json"));
        match rmm_media::create_visible(&path) {
            Ok(_) => return Ok(path),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error).with_context(|| format!("cannot write {}", path.display())),
        }
    }
    bail!("{} is full", folder.display())
}
