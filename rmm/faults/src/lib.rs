//! Faults on demand: from the API, or from a timed scenario.
//!
//! This crate tracks which faults are active. The lower layers simulate them, so that every service sees an injected
//! fault as it would see a real fault.

mod behavior;
mod change;
mod compat;
mod injector;
mod scenario;
mod schemas;
mod step;
mod stream;
mod units;

pub use behavior::{BehaviorChange, BehaviorFaults};
pub use change::{Change, Faults, RandomBlocks};
pub use compat::*;
pub use injector::{Error, Injector};
pub use rmm_device::Dialect;
pub use rmm_stream::{StreamFaults, TimeEvent};
pub use scenario::{Scenario, Script};
pub use step::Step;
pub use stream::{StreamChange, TimeStep};
pub use units::{Bytes, Rate, Span};
