//! Faults on demand: from the API, or from a timed scenario.
//!
//! This crate holds what is switched on. The layers below do the misbehaving, so that every
//! service meets a fault as it would meet a real one.

mod change;
mod compat;
mod injector;
mod scenario;
mod step;
mod stream;
mod units;

pub use change::{Change, Faults, RandomBlocks};
pub use compat::*;
pub use injector::{Error, Injector};
pub use rmm_stream::{StreamFaults, TimeEvent};
pub use scenario::{Scenario, Script};
pub use step::Step;
pub use stream::{StreamChange, TimeStep};
pub use units::{Bytes, Rate, Span};
