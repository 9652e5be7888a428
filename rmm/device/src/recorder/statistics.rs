//! A recorder's statistics on the streams that it receives.

use jiff::Timestamp;
use rmm_stream::Counts;
use schemars::JsonSchema;
use serde::Serialize;

use crate::Health;

/// Counts of the data received from the network since the start.
#[derive(Clone, Copy, Default, JsonSchema, Serialize)]
#[schemars(rename = "Stream")]
pub struct Reception {
    #[serde(flatten)]
    pub counts: Counts,
    /// Whole packets that were dropped because the disk did not keep up.
    pub overrun: u64,
}

impl Reception {
    pub fn named(self) -> impl Iterator<Item = (&'static str, u64)> {
        self.counts.named().into_iter().chain([("overrun", self.overrun)])
    }
}

/// Counts of the received bytes, by what happened to them. The seven fields after `received` add up to `received`.
#[derive(Clone, Copy, Debug, Default, JsonSchema, Serialize)]
#[non_exhaustive]
#[schemars(rename = "StreamBytes")]
pub struct ByteCounts {
    /// All bytes received, without their transfer headers.
    pub received: u64,
    /// Bytes that are synced, and within a file's entry.
    pub recorded: u64,
    /// Bytes that are yet to be recorded, or to become whole packets.
    pub waiting: u64,
    /// Bytes that came while no file was open.
    pub idle: u64,
    /// Bytes in disabled channels, or in index packets that the recorder replaces with its own.
    pub left_out: u64,
    pub repeated: u64,
    /// Bytes that never became whole packets.
    pub discarded: u64,
    /// Whole packets that a slow, full or failing medium did not take.
    pub unwritten: u64,
    /// Bytes that a destination should have had, and did not get. They are no part of the sum.
    pub unsent: u64,
}

impl ByteCounts {
    pub fn named(self) -> [(&'static str, u64); 9] {
        [
            ("received", self.received),
            ("recorded", self.recorded),
            ("waiting", self.waiting),
            ("idle", self.idle),
            ("left_out", self.left_out),
            ("repeated", self.repeated),
            ("discarded", self.discarded),
            ("unwritten", self.unwritten),
            ("unsent", self.unsent),
        ]
    }
}

/// One recording, and what it lacks.
#[derive(Clone, Debug, JsonSchema, Serialize)]
pub struct LatestRecording {
    pub name: String,
    pub bytes: u64,
    pub is_open: bool,
    /// Whether any packet has come for it. Without one, it has at most an earlier stream's setup record.
    pub has_data: bool,
    /// Datagrams that never came.
    pub lost_datagrams: u64,
    /// Bytes that came, and are not in the file.
    pub lost_bytes: u64,
    /// How often the stream port's buffer has overflowed.
    pub overflows: u64,
    /// Why it has ended before it was stopped.
    pub failure: Option<String>,
}

/// The health of a channel that the setup record describes, or whose packets have been received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChannelHealth {
    pub id: u16,
    /// The name as the stream or its setup record has it, so it may be any text.
    pub name: String,
    /// The health word, or `None` for a channel that is disabled and has had no packets.
    pub word: Option<Health>,
    pub critical_mask: Health,
}

impl ChannelHealth {
    /// The channel has missed packets. A channel's bits are in the range that figure 10-114 leaves to the maker.
    pub const GAP: Health = Health(0x100);
    pub const SILENT: Health = Health(0x200);
    pub const DEFINED: [(Health, &str); 2] = [(Self::GAP, "Packets missing"), (Self::SILENT, "No data")];
}

/// A line of the event table.
#[derive(Clone, Debug)]
pub struct LoggedEvent {
    pub number: u64,
    pub time: Timestamp,
    /// The record point at that time.
    pub block: u64,
    pub text: String,
}
