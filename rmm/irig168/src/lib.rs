//! IRIG 168-98: real-time data exchange between ranges, over UDP.
//!
//! [`Client`] and [`Server`] do no I/O and read no clock. The standard leaves the byte order open, and
//! we use network order.

mod client;
mod link;
mod missions;
mod pdu;
mod pvl;
mod server;
mod service;
mod subscribe;
#[cfg(test)]
mod tests;
mod track;
mod track_file;

use std::time::Duration;

pub use client::{Client, Ending, Event};
pub use link::Now;
pub use missions::{Offer, Settings};
pub use pdu::{ATime, Body, DataType, Pdu, Reason, Rejection, Request, Statistics};
pub use server::{Feed, Missions, Server, Step};
pub use service::serve;
#[doc(hidden)]
pub use subscribe::{SubscribeOptions, Subscription, subscribe};
pub use track::{Sample, Track, TrackError};

/// How long to wait for a response. `T1` to `T4` and `R1` are from tables 12-1 and 12-2.
pub const T1: Duration = Duration::from_secs(1);
/// How often a PDU that gets no response is sent again.
pub const R1: u32 = 4;
/// How long to wait after sending a response, in case it was lost and the request is repeated.
pub const T2: Duration = T1.saturating_mul(R1 + 1);
/// The longest that a server is silent.
pub const T3: Duration = Duration::from_secs(5);
/// The longest silence that a client expects.
pub const T4: Duration = Duration::from_millis(T3.as_millis() as u64 * 3 / 2);
