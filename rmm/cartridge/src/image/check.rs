//! Checks a directory, and lists its faults.

use anyhow::Context;
use rmm_jobs::Progress;
use serde::Serialize;

use super::repair::{self, RepairReport};
use super::{Contents, DirectoryReader, Target};

#[derive(Serialize)]
pub struct CheckReport {
    /// Whether there is no fault.
    pub ok: bool,
    pub files: usize,
    pub faults: Vec<String>,
    pub repairs: Vec<String>,
    /// Whether the target is a volume whose directory has faults that a repair addresses.
    #[serde(skip)]
    pub needs_repair: bool,
}

/// Lists the faults of the directory. With `repairs_first`, repairs it and lists only the faults that remain. With
/// `is_strict`, every field that breaks the standard's tables is a fault, even if it does no harm.
pub fn check(
    image: Target<'_>,
    repairs_first: bool,
    is_strict: bool,
    progress: &dyn Progress,
) -> anyhow::Result<CheckReport> {
    let repaired = if repairs_first { repair::repair(image, progress)? } else { RepairReport::default() };
    let reader = DirectoryReader::open(image)?;
    let catalog = reader.catalog();
    let mut faults: Vec<_> = catalog.faults.iter().map(ToString::to_string).collect();
    faults.extend(reader.faults_past_entries());
    faults.extend(repaired.faults);
    if is_strict {
        faults.extend(reader.field_faults().with_context(|| format!("cannot read the directory of {image}"))?);
    }
    Ok(CheckReport {
        ok: faults.is_empty(),
        files: catalog.files().len(),
        faults,
        repairs: repaired.repairs,
        needs_repair: matches!(reader.contents, Contents::Volume(_)) && !catalog.faults.is_empty(),
    })
}
