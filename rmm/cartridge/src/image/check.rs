//! Naming every fault of a directory.

use rmm_jobs::Progress;
use serde::Serialize;

use super::repair::{self, Repaired};
use super::{Contents, Reader, Target};

#[derive(Serialize)]
pub struct Checked {
    /// Whether there is no fault.
    pub ok: bool,
    pub files: usize,
    pub faults: Vec<String>,
    pub repairs: Vec<String>,
    /// Whether it is a volume, and has a fault of the kind that a repair is for.
    #[serde(skip)]
    pub needs_repair: bool,
}

/// With `repairs_first`, it names only the faults that a repair has left.
pub fn check(image: Target<'_>, repairs_first: bool, progress: &dyn Progress) -> anyhow::Result<Checked> {
    let repaired = if repairs_first { repair::repair(image, progress)? } else { Repaired::default() };
    let reader = Reader::open(image)?;
    let catalog = reader.catalog();
    let mut faults: Vec<_> = catalog.faults.iter().map(ToString::to_string).collect();
    faults.extend(reader.faults_past_entries());
    faults.extend(repaired.faults);
    Ok(Checked {
        ok: faults.is_empty(),
        files: catalog.files().len(),
        faults,
        repairs: repaired.repairs,
        needs_repair: matches!(reader.contents, Contents::Volume(_)) && !catalog.faults.is_empty(),
    })
}
