//! What an inspection finds.

use std::collections::{BTreeMap, BTreeSet};

use jiff::civil::DateTime;
use schemars::JsonSchema;
use serde::Serialize;

use super::{Check, FaultKind};

#[derive(Debug, Default, JsonSchema, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The number of whole packets with a sound header.
    pub packets: u64,
    pub bytes: u64,
    #[schemars(with = "Option<String>")]
    pub start: Option<DateTime>,
    #[schemars(with = "Option<String>")]
    pub end: Option<DateTime>,
    /// Where the year is from: `time-packets`, `given`, `recording-date`, `origination-date` or `guess`.
    pub year_from: Option<&'static str>,
    pub setup: BTreeMap<&'static str, String>,
    /// Whether the setup record calls the recording original rather than modified (10.11). `None` if the record does
    /// not say.
    pub original: Option<bool>,
    /// The date of the modification, as the setup record has it.
    pub modified: Option<String>,
    pub removed_channels: BTreeSet<u16>,
    /// The channels of which the setup record says that a modification has removed some packets.
    #[doc(hidden)]
    pub filtered_channels: BTreeSet<u16>,
    /// The length of each slot of a channel's activity.
    pub slot_seconds: f64,
    pub channels: Vec<Channel>,
    pub faults: Vec<Fault>,
    pub faults_not_listed: u64,
    #[doc(hidden)]
    pub warnings: Vec<Warning>,
    #[doc(hidden)]
    pub warnings_not_listed: u64,
    /// The faults and warnings that the user has waived.
    #[doc(hidden)]
    pub waived: Vec<Waived>,
    /// The number of packets whose data could be damaged without any sign, since they have no data checksum.
    #[doc(hidden)]
    pub packets_without_checksum: u64,
    /// The checks that had something to judge in this recording.
    #[doc(hidden)]
    #[serde(skip)]
    pub judged: BTreeSet<Check>,
    /// The number of faults or warnings that each check has found, with those that are not listed.
    #[doc(hidden)]
    #[serde(skip)]
    pub counts: BTreeMap<Check, u64>,
}

#[doc(hidden)]
impl Inspection {
    pub fn fault_count(&self) -> u64 {
        self.faults.len() as u64 + self.faults_not_listed
    }

    pub fn warning_count(&self) -> u64 {
        self.warnings.len() as u64 + self.warnings_not_listed
    }

    /// Lists no more than `limit` findings of each kind, and drops the channels' activity.
    pub fn abridge(&mut self, limit: u64) {
        let mut seen = BTreeMap::new();
        let mut has_room = |check: Check, is_waived: bool| {
            let count = seen.entry((check, is_waived)).or_insert(0);
            *count += 1;
            *count <= limit
        };
        let fault_count = self.fault_count();
        let warning_count = self.warning_count();
        self.faults.retain(|fault| has_room(Check::Fault(fault.kind), false));
        self.warnings.retain(|warning| has_room(warning.kind, false));
        self.waived.retain(|waived| has_room(waived.finding.kind, true));
        self.faults_not_listed = fault_count - self.faults.len() as u64;
        self.warnings_not_listed = warning_count - self.warnings.len() as u64;
        self.faults.shrink_to_fit();
        self.warnings.shrink_to_fit();
        self.waived.shrink_to_fit();
        for channel in &mut self.channels {
            channel.activity = Vec::new();
        }
    }
}

#[derive(Debug, JsonSchema, Serialize)]
#[non_exhaustive]
#[schemars(rename = "InspectedChannel")]
pub struct Channel {
    pub id: u16,
    /// The data type of the channel's first packet.
    #[serde(rename = "type")]
    pub data_type: u8,
    pub type_name: String,
    pub name: Option<String>,
    pub packets: u64,
    pub bytes: u64,
    /// The number of packets of each data type. It is empty unless the channel has more than one type.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub types: Vec<TypeCount>,
    /// The number of the channel's packets in each slot of time.
    pub activity: Vec<u32>,
    /// Whether its packets come steadily, so that a pause in them is a dropout.
    #[doc(hidden)]
    pub regular: bool,
}

#[derive(Debug, JsonSchema, Serialize)]
#[non_exhaustive]
pub struct TypeCount {
    #[serde(rename = "type")]
    pub data_type: u8,
    pub type_name: String,
    pub packets: u64,
}

#[derive(Debug, JsonSchema, Serialize)]
#[non_exhaustive]
#[schemars(rename = "PacketFault")]
pub struct Fault {
    /// Where the fault is, in bytes from the start of the file.
    pub offset: u64,
    pub kind: FaultKind,
    pub channel: Option<u16>,
    pub text: String,
    #[doc(hidden)]
    pub clause: &'static str,
    /// The time of the packet, or for bytes that are no packet, the time that the recording had reached.
    #[doc(hidden)]
    #[schemars(with = "Option<String>")]
    pub time: Option<DateTime>,
    /// For bytes that are no packet but begin like one, the channel that their header names.
    #[doc(hidden)]
    pub header_channel: Option<u16>,
}

/// Something that is missing or against the rules in a recording whose packets may all be whole. Repeats that come
/// close together are one warning.
#[derive(Debug, JsonSchema, Serialize)]
#[schemars(rename = "FlightWarning")]
pub struct Warning {
    #[schemars(with = "String")]
    pub kind: Check,
    pub channel: Option<u16>,
    pub channel_name: Option<String>,
    pub text: String,
    pub clause: &'static str,
    #[schemars(with = "Option<String>")]
    pub start: Option<DateTime>,
    #[schemars(with = "Option<String>")]
    pub end: Option<DateTime>,
    /// Where it begins, in bytes from the start of the file.
    pub offset: u64,
    /// How often it occurs from `start` to `end`.
    pub count: u64,
}

#[derive(Debug, JsonSchema, Serialize)]
#[schemars(rename = "WaivedWarning")]
pub struct Waived {
    #[serde(flatten)]
    pub finding: Warning,
    pub reason: Option<String>,
}
