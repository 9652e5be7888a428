//! `rmm qualify`: finding a ground station's bugs without being told of them.
//!
//! A [`Scenario`] describes a cartridge, the module around it, and what changes during the download. A
//! [`LoadedScenario`] puts that into a running module, and notes what hosts do. The judge then compares what the station
//! said, saved and erased with what the cartridge held. It judges outcomes, and the journal judges manners.
//!
//! This crate is no part of the promised library interface.

#![doc(hidden)]

mod cartridge;
mod copies;
mod directory;
mod excerpt;
mod judge;
mod loaded;
pub mod manual;
mod medium;
mod observations;
mod report;
mod scenario;
mod scenarios;
mod station;
mod suite;

pub use loaded::LoadedScenario;
pub use report::{Evidence, Report, ScenarioResult, Verdict};
pub use scenario::{Scenario, Wire};
pub use scenarios::{MEDIA_PREFIX, named, select};
pub use station::StationCommand;
pub use suite::{Endpoints, RunningModule, Suite};
