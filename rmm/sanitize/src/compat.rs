//! Names that were released and have since moved. They keep working, and this project does not use them.
#![allow(deprecated)]

use std::io;

use rmm_media::{Storage, salvage};

use crate::{
    Activity, Certificate, Contents, FullReport, Halt, Module, Obstacle, PublicKey, Record, Report, ReportError,
    RunOwner, RunState, SigningKey, Work, start_or_resume,
};

#[deprecated = "use `MapSource`"]
#[doc(hidden)]
pub type Source = crate::MapSource;

#[deprecated = "use `EraseStatus`"]
#[doc(hidden)]
pub use crate::EraseStatus as Standing;

#[deprecated = "use `RunState`"]
#[doc(hidden)]
pub use crate::RunState as Dossier;

#[deprecated = "use `RunOwner`"]
#[doc(hidden)]
pub trait Journal {
    fn save(&mut self, record: &Record) -> io::Result<()>;

    fn progress(&mut self, work: Work) -> bool;
}

struct Owner<'a>(&'a mut dyn Journal);

impl RunOwner for Owner<'_> {
    fn save(&mut self, run_state: &RunState) -> io::Result<()> {
        self.0.save(&run_state.record)
    }

    fn progress(&mut self, activity: Activity) -> bool {
        self.0.progress(activity.work)
    }
}

/// Continues the run of `record`. A record does not store the contents that an operator accepted, so the current
/// contents of each accepted block are assumed. A saved record also lacks the label's blocks: [`crate::History`] has
/// them.
#[deprecated = "use `start_or_resume`"]
#[doc(hidden)]
pub fn advance(raw: &dyn Storage, record: &mut Record, journal: &mut dyn Journal) -> Result<(), Halt> {
    let mut run_state = RunState::from(record.clone());
    for (id, at) in record.table.iter().filter_map(|(id, entry)| Some((id, entry.accepted_at?))) {
        let (bytes, _) = salvage(raw, record.geometry.span(id, raw.size()));
        run_state.earlier_acceptances.insert(id, (Contents::of(&bytes), at));
    }
    let result = start_or_resume(raw, &mut run_state, &mut Owner(journal));
    *record = run_state.record;
    result?;
    match run_state.annex.obstacles.first() {
        None => Ok(()),
        Some(Obstacle::TooManyBadBlocks) => Err(Halt::TooManyBadBlocks),
        Some(Obstacle::NoRoom) => Err(Halt::NoRoom),
        Some(other) => Err(Halt::Medium(io::Error::other(other.to_string()))),
    }
}

#[deprecated = "use `start_or_resume`"]
#[doc(hidden)]
pub fn carry_on(raw: &dyn Storage, run_state: &mut RunState, owner: &mut dyn RunOwner) -> Result<(), Halt> {
    start_or_resume(raw, run_state, owner)
}

#[deprecated = "use `Certificate`"]
#[doc(hidden)]
pub fn certificate(report: &Report, key: PublicKey, signature: &str) -> String {
    Certificate::new(&report.clone().into(), key, signature).html()
}

impl Report {
    #[deprecated = "use `FullReport::new`"]
    #[doc(hidden)]
    pub fn new(record: &Record, module: Module) -> Self {
        FullReport::new(&record.clone().into(), module).report
    }

    #[deprecated = "use `FullReport::from_signed`"]
    #[doc(hidden)]
    pub fn from_signed(file: &[u8]) -> Result<(Self, PublicKey), ReportError> {
        FullReport::from_signed(file).map(|(full, key)| (full.report, key))
    }
}

impl SigningKey {
    #[deprecated = "use `seal`"]
    #[doc(hidden)]
    pub fn sign(&self, report: &Report) -> io::Result<(String, String)> {
        self.seal(report)
    }
}
