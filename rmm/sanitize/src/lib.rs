//! Sanitizing by Appendix 10-B, checking the result, and reporting it.
//!
//! A [`RunState`] holds a medium's bad-block table and its latest run. `start_or_resume` takes that run as far as it
//! can go. The verdict is not stored: [`RunState::verdict`] computes it from the bytes that each step counted.
//! [`History`] says how a medium must be read, based on its [`Label`] and its state folder. [`verify`] reads the
//! result, and shares no logic with the passes.

mod addresses;
mod compat;
mod completion;
mod dossier;
mod history;
mod identity;
mod label;
mod participants;
mod power_cycle;
mod record;
mod remark;
mod report;
mod run;
mod table;
#[cfg(test)]
mod tests;
mod traces;
pub mod verify;

pub use compat::*;
pub use completion::is_completion_volume;
#[doc(hidden)]
pub use dossier::Signer;
pub use dossier::{AddedStep, Annex, Check, Contents, Obstacle, Particulars, PurgeEvidence, RunState};
pub use history::{History, HistoryError, MapSource};
pub use identity::MediumIdentity;
pub use label::{Label, LabelError};
#[doc(hidden)]
pub use participants::{Action, Participant};
#[doc(hidden)]
pub use power_cycle::PowerCycle;
pub use record::{DriveEraseResult, Evidence, Interruption, Method, Module, Record, Request, Run, Step, Verdict};
pub use remark::{Notes, Remark};
pub use report::{AcceptedBlock, Certificate, FullReport, PublicKey, Report, ReportError, ReportedBlock, SigningKey};
#[doc(hidden)]
pub use report::{ChainLink, Custody, DocumentHashes, Exception, file_digest, pages, read_signed};
pub use run::{Activity, Halt, RunOwner, Work, start_or_resume};
pub use table::{BadBlock, Circumstance, EraseStatus, MAX_BAD_BLOCKS, Table};
