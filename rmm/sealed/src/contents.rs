//! Sorts sectors by what they hold. Only counts and offsets are kept, so that no data leak into a report.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use rmm_sanitize::verify::Scanner;
use serde::{Deserialize, Serialize};

use crate::markers::MARKER_PREFIX;

pub(crate) const SECTOR: usize = 512;
/// The text of a completion file, as the editions of Appendix 10-B spell it.
const COMPLETION_TEXTS: [&[u8]; 2] = [b"Secure Erase", b"SecureErase"];
/// The longest pattern that counts as a fill. Anything longer may be data.
const PATTERN_LENGTH: usize = 4;

/// How many bytes of each kind were read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Contents {
    /// One byte or a short pattern, over and over.
    pub fill: u64,
    /// The completion file's text, and a directory that lists nothing else.
    pub completion: u64,
    pub markers: u64,
    /// Sectors that the module held before the erase, at any address.
    pub old_data: u64,
    /// Anything else, which may be noise or data.
    pub unexplained: u64,
    /// The bytes of the reads that the module answered with a fault of its medium.
    pub unreadable: u64,
    /// How many packet headers and TMATS items were found. This is no count of bytes.
    pub traces_of_recordings: u64,
    /// The lowest offset of anything but fill and completion text.
    pub first_finding: Option<u64>,
}

/// Fingerprints of the sectors that held data before the erase. They never leave the memory.
#[derive(Default)]
pub(crate) struct OldSectors {
    hasher: RandomState,
    fingerprints: HashSet<u64>,
}

impl OldSectors {
    pub fn note(&mut self, data: &[u8]) {
        for sector in data.chunks(SECTOR).filter(|sector| !is_fill(sector) && !is_completion_text(sector)) {
            self.fingerprints.insert(self.hasher.hash_one(sector));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.fingerprints.is_empty()
    }

    fn contains(&self, sector: &[u8]) -> bool {
        !self.is_empty() && self.fingerprints.contains(&self.hasher.hash_one(sector))
    }
}

fn repeats_every(length: usize, bytes: &[u8]) -> bool {
    bytes.len() <= length || bytes[length..] == bytes[..bytes.len() - length]
}

pub(crate) fn is_fill(bytes: &[u8]) -> bool {
    repeats_every(PATTERN_LENGTH, bytes)
}

fn is_completion_text(bytes: &[u8]) -> bool {
    let is_piece_of = |text: &[u8]| {
        let starts_at = |phase| bytes.iter().zip(text.iter().cycle().skip(phase)).take(text.len()).all(|(a, b)| a == b);
        (0..text.len()).any(starts_at) && repeats_every(text.len(), bytes)
    };
    COMPLETION_TEXTS.into_iter().any(is_piece_of)
}

/// Whether `sector` is the end of a completion file, followed by a fill.
fn is_end_of_completion_file(sector: &[u8]) -> bool {
    let padding = sector.iter().rev().take_while(|&byte| Some(byte) == sector.last()).count();
    is_completion_text(&sector[..sector.len() - padding])
}

impl Contents {
    /// Counts `data`, which were read at `offset`.
    pub(crate) fn count(&mut self, data: &[u8], offset: u64, old: &OldSectors) {
        if is_fill(data) {
            self.fill += data.len() as u64;
            return;
        }
        if is_completion_text(data) {
            self.completion += data.len() as u64;
            return;
        }
        for (sector, at) in data.chunks(SECTOR).zip((offset..).step_by(SECTOR)) {
            let count = if is_fill(sector) {
                &mut self.fill
            } else if is_completion_text(sector) || is_end_of_completion_file(sector) {
                &mut self.completion
            } else {
                self.note_finding(at);
                match sector {
                    _ if sector.starts_with(MARKER_PREFIX) => &mut self.markers,
                    _ if old.contains(sector) => &mut self.old_data,
                    _ => &mut self.unexplained,
                }
            };
            *count += sector.len() as u64;
        }
        Scanner::default().scan(data, offset, |_| self.traces_of_recordings += 1);
    }

    pub(crate) fn count_unreadable(&mut self, length: u64, offset: u64) {
        self.unreadable += length;
        self.note_finding(offset);
    }

    fn note_finding(&mut self, offset: u64) {
        self.first_finding = Some(self.first_finding.map_or(offset, |first| first.min(offset)));
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.fill += other.fill;
        self.completion += other.completion;
        self.markers += other.markers;
        self.old_data += other.old_data;
        self.unexplained += other.unexplained;
        self.unreadable += other.unreadable;
        self.traces_of_recordings += other.traces_of_recordings;
        if let Some(offset) = other.first_finding {
            self.note_finding(offset);
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.fill + self.completion + self.markers + self.old_data + self.unexplained
    }
}
