//! The description of a recording that a search has found.

use std::fmt;
use std::ops::Range;

use rmm_packet::Timeline;
use serde::Serialize;

use crate::SECOND;

const MAX_NOTES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// The recording begins with a setup record.
    Flight,
    /// The recording has no setup record, and is not known to be older than the flight before it.
    Headless,
    /// The recording has no setup record, and its times are before those of the flight that was written over its start.
    Older,
    /// The packets are either the end of the recording before them, or older data that the recording was written over.
    /// Nothing tells which.
    Doubtful,
}

/// Whether all of a recording's packets are of one flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Certainty {
    Doubtful,
    /// The counter goes on at each break, but no time packet confirms it.
    Likely,
    Sure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case", tag = "kind")]
#[non_exhaustive]
pub enum NoteKind {
    /// These bytes are left out, and the recording goes on after them.
    Gap {
        bytes: u64,
        certainty: Certainty,
    },
    /// Sequence numbers or the counter jump, with no bytes between.
    Break {
        certainty: Certainty,
    },
    /// A packet is kept in spite of its checksum.
    Damaged,
    /// A packet with a wrong checksum is left out, since no packet follows it.
    Torn {
        bytes: u64,
    },
    /// The last packet before a gap or the end has no checksum that would show it to be whole.
    Unchecked,
    /// The search ended here with an error, so the recording may go on.
    Unfinished,
    /// The directory entry is longer than the recording by `bytes`, and those bytes are not packets.
    Short {
        bytes: u64,
    },
    TimeStep {
        seconds: i64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Note {
    /// Where on the medium the note applies.
    pub offset: u64,
    #[serde(flatten)]
    pub kind: NoteKind,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recording {
    /// The recording's number. Recordings are numbered from 1, in the order in which they begin. There may be gaps in
    /// the count.
    pub id: u32,
    pub kind: Kind,
    pub certainty: Certainty,
    /// Where the recording is on the medium, from its first packet to the end of its last.
    pub bytes: Range<u64>,
    /// The total length of its packets, in bytes.
    pub size: u64,
    pub packets: u64,
    /// The number of packets whose data checksum is wrong.
    pub damaged: u64,
    /// The number of packets that have no data checksum of 16 bits or more.
    pub unchecked: u64,
    pub is_only_setup: bool,
    pub timeline: Timeline,
    pub(crate) is_short: bool,
    pub notes: Vec<Note>,
    pub notes_not_listed: u64,
}

impl Recording {
    pub(crate) fn new(id: u32, kind: Kind, start: u64) -> Self {
        let certainty = if kind == Kind::Doubtful { Certainty::Doubtful } else { Certainty::Sure };
        Self {
            id,
            kind,
            certainty,
            bytes: start..start,
            is_only_setup: true,
            is_short: false,
            size: 0,
            packets: 0,
            damaged: 0,
            unchecked: 0,
            timeline: Timeline::default(),
            notes: Vec::new(),
            notes_not_listed: 0,
        }
    }

    pub(crate) fn note(&mut self, offset: u64, kind: NoteKind) {
        match kind {
            NoteKind::Gap { certainty, .. } | NoteKind::Break { certainty } => {
                self.certainty = self.certainty.min(certainty)
            }
            NoteKind::TimeStep { .. } => self.certainty = self.certainty.min(Certainty::Likely),
            NoteKind::Short { .. } => self.is_short = true,
            _ => {}
        }
        if self.notes.len() < MAX_NOTES || kind == NoteKind::Unfinished {
            self.notes.push(Note { offset, kind })
        } else {
            self.notes_not_listed += 1
        }
    }

    /// Whether nothing is missing or damaged between the recording's first and last packets.
    pub fn is_unbroken(&self) -> bool {
        self.size == self.bytes.end - self.bytes.start && self.damaged == 0 && !self.is_short
    }

    /// The seconds from the start of `other` to this recording's start, if both have times.
    pub(crate) fn seconds_since(&self, other: &Timeline) -> Option<i64> {
        Some(self.timeline.first_time()?.ticks_since(&other.first_time()?).div_euclid(SECOND))
    }
}

impl fmt::Display for Certainty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Doubtful => "doubtful",
            Self::Likely => "likely",
            Self::Sure => "sure",
        })
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at byte {}: ", self.offset)?;
        match self.kind {
            NoteKind::Gap { bytes, certainty } => {
                write!(f, "a gap of {bytes} bytes, and then the same flight ({certainty})")
            }
            NoteKind::Break { certainty } => {
                write!(f, "a break in the packets, and then the same flight ({certainty})")
            }
            NoteKind::Damaged => f.write_str("a packet has a wrong checksum, and is kept"),
            NoteKind::Torn { bytes } => write!(f, "a packet of {bytes} bytes is not whole, and is left out"),
            NoteKind::Unchecked => f.write_str("no checksum shows that this packet is whole"),
            NoteKind::Short { bytes } => write!(f, "its packets end {bytes} bytes before its directory entry does"),
            NoteKind::Unfinished => f.write_str("the search has ended early, and the recording may go on"),
            NoteKind::TimeStep { seconds } => write!(f, "the time steps by {seconds:+} s"),
        }
    }
}
