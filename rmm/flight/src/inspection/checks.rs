//! The kinds of finding, each with its name, its clause and what it demands.
//!
//! A clause is of the 2017 edition unless it says otherwise. That edition leaves packet formats to Chapter 11.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[schemars(rename = "PacketFaultKind")]
pub enum FaultKind {
    HeaderChecksum,
    DataChecksum,
    SequenceGap,
    LostSync,
    CutPacket,
    CutEnd,
    Unreadable,
    NoTime,
    TimeStep,
    CounterStep,
    Order,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WarningKind {
    AbsentChannel,
    UndeclaredChannel,
    ChannelType,
    Setup,
    Event,
    Dropout,
    TimeRate,
    TimeLock,
    TimeInvalid,
    TimeSlip,
    Overflow,
    CounterSync,
    DataError,
    Index,
    Entry,
    EmptyPacket,
    PacketSize,
    MessageCount,
    ReservedBits,
    Filler,
    FormatChange,
    PacketSpan,
    LatePacket,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Check {
    Fault(FaultKind),
    Warning(WarningKind),
}

struct Row {
    check: Check,
    name: &'static str,
    clause: &'static str,
    demand: &'static str,
}

const fn row(check: Check, name: &'static str, clause: &'static str, demand: &'static str) -> Row {
    Row { check, name, clause, demand }
}

const FAULT_KINDS: usize = FaultKind::Order as usize + 1;

/// The rows are in the order of the variants.
const TABLE: [Row; FAULT_KINDS + WarningKind::LatePacket as usize + 1] = [
    row(
        Check::Fault(FaultKind::HeaderChecksum),
        "header-checksum",
        "10.6.1.1.j of 2009",
        "A header's checksum is right",
    ),
    row(
        Check::Fault(FaultKind::DataChecksum),
        "data-checksum",
        "10.6.1.4 of 2009",
        "A packet's data checksum is right",
    ),
    row(
        Check::Fault(FaultKind::SequenceGap),
        "sequence-gap",
        "10.6.1.1.f of 2009",
        "A channel's packets are numbered in turn",
    ),
    row(
        Check::Fault(FaultKind::LostSync),
        "lost-sync",
        "10.6.1.1 of 2009",
        "Each packet is followed by a valid header",
    ),
    row(
        Check::Fault(FaultKind::CutPacket),
        "cut-packet",
        "10.6.1.1.c of 2009",
        "A packet is as long as its header says",
    ),
    row(Check::Fault(FaultKind::CutEnd), "cut-end", "10.6.1.1.c of 2009", "The last packet is whole"),
    row(Check::Fault(FaultKind::Unreadable), "unreadable", "10.5.1.d", "The file's blocks can be read"),
    row(Check::Fault(FaultKind::NoTime), "no-time", "10.6.3.2 of 2009", "A time packet gives a time"),
    row(Check::Fault(FaultKind::TimeStep), "time-step", "10.6.3.2 of 2009", "The time keeps step with the counter"),
    row(Check::Fault(FaultKind::CounterStep), "counter-step", "10.6.1.1.i of 2009", "The counter runs freely"),
    row(
        Check::Fault(FaultKind::Order),
        "order",
        "10.5.1",
        "The file has a setup record, then a time packet, then data",
    ),
    row(
        Check::Warning(WarningKind::AbsentChannel),
        "absent-channel",
        "10.6.7.2 of 2009",
        "Each enabled channel has packets",
    ),
    row(
        Check::Warning(WarningKind::UndeclaredChannel),
        "undeclared-channel",
        "10.6.7.2 of 2009",
        "The setup record enables each channel that has packets",
    ),
    row(
        Check::Warning(WarningKind::ChannelType),
        "channel-type",
        "10.6.7.2 of 2009",
        "A channel's packets are of the type that it is set up for",
    ),
    row(
        Check::Warning(WarningKind::Setup),
        "setup",
        "10.6.7.2 of 2009",
        "The setup record is TMATS, and agrees with itself",
    ),
    row(
        Check::Warning(WarningKind::Event),
        "event",
        "10.6.7.3 of 2009",
        "The setup record defines each recorded event",
    ),
    row(Check::Warning(WarningKind::Dropout), "dropout", "10.6.1.b", "A regular channel has packets from start to end"),
    row(Check::Warning(WarningKind::TimeRate), "time-rate", "10.6.2", "A time packet comes each second"),
    row(
        Check::Warning(WarningKind::TimeLock),
        "time-lock",
        "10.6.3.2.a of 2009",
        "The time stays locked to its source",
    ),
    row(Check::Warning(WarningKind::TimeInvalid), "time-invalid", "11.2.3.3", "Network time is marked as valid"),
    row(
        Check::Warning(WarningKind::TimeSlip),
        "time-slip",
        "10.6.3.2 of 2009",
        "The time makes no small step against the counter",
    ),
    row(Check::Warning(WarningKind::Overflow), "overflow", "10.6.1.1.g of 2009", "The recorder flags no overflow"),
    row(
        Check::Warning(WarningKind::CounterSync),
        "counter-sync",
        "10.6.1.1.g of 2009",
        "The recorder flags no error in its counter",
    ),
    row(
        Check::Warning(WarningKind::DataError),
        "data-error",
        "10.6.2 to 10.6.15 of 2009",
        "The recorder flags no error in a message or a frame",
    ),
    row(Check::Warning(WarningKind::Index), "index", "10.6.7.4 of 2009", "The index is there, and right"),
    row(Check::Warning(WarningKind::Entry), "entry", "10.3.7.1", "A file is as long as its directory entry says"),
    row(Check::Warning(WarningKind::EmptyPacket), "empty-packet", "10.6.1.e of 2009", "Each packet has data"),
    row(
        Check::Warning(WarningKind::PacketSize),
        "packet-size",
        "10.6.1.1.c of 2009",
        "A packet has room for its data and its checksum",
    ),
    row(
        Check::Warning(WarningKind::MessageCount),
        "message-count",
        "10.6.1.3 of 2009",
        "A packet's messages fit its body and its count",
    ),
    row(
        Check::Warning(WarningKind::ReservedBits),
        "reserved-bits",
        "10.6.1.f of 2009",
        "Reserved bits and values are not used",
    ),
    row(Check::Warning(WarningKind::Filler), "filler", "10.6.1.4.a of 2009", "Filler is 0x00 or 0xFF"),
    row(
        Check::Warning(WarningKind::FormatChange),
        "format-change",
        "10.6.1.h of 2009",
        "A channel keeps its version and its packet structure",
    ),
    row(
        Check::Warning(WarningKind::PacketSpan),
        "packet-span",
        "10.6.1.b",
        "A packet holds no more than 100 ms of data",
    ),
    row(Check::Warning(WarningKind::LatePacket), "late-packet", "10.6.1.c", "A packet is recorded within a second"),
];

impl Check {
    pub fn all() -> impl Iterator<Item = Self> {
        TABLE.iter().map(|row| row.check)
    }

    fn row(self) -> &'static Row {
        match self {
            Self::Fault(kind) => &TABLE[kind as usize],
            Self::Warning(kind) => &TABLE[FAULT_KINDS + kind as usize],
        }
    }

    pub fn name(self) -> &'static str {
        self.row().name
    }

    pub fn clause(self) -> &'static str {
        self.row().clause
    }

    /// What a recording that passes the check is like, as a sentence without its full stop.
    pub fn demand(self) -> &'static str {
        self.row().demand
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Serialize for Check {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl FromStr for Check {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::all().find(|check| check.name().eq_ignore_ascii_case(name.trim())).ok_or_else(|| {
            let names: Vec<_> = Self::all().map(Self::name).collect();
            format!("{name:?} is no kind of fault or warning; there are {}", names.join(", "))
        })
    }
}

/// The user's word that a kind of finding is expected. Such findings are listed apart, and fail nothing.
#[derive(Clone, Debug)]
pub struct Waiver {
    pub check: Check,
    /// `None` for all channels, and for the findings that have no channel.
    pub channels: Option<BTreeSet<u16>>,
    pub reason: Option<String>,
}

impl Waiver {
    pub(super) fn covers(&self, check: Check, channel: Option<u16>) -> bool {
        let has_channel = |channels: &BTreeSet<u16>| channel.is_some_and(|channel| channels.contains(&channel));
        self.check == check && self.channels.as_ref().is_none_or(has_channel)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_check_has_its_own_row() {
        for row in &TABLE {
            assert_eq!(row.check.name(), row.name);
            assert_eq!(row.name.parse(), Ok(row.check));
        }
    }
}
