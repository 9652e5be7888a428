//! Looking past a directory entry's end, where a recorder that lost its power may have written on.

use std::io;
use std::ops::Range;

use rmm_media::{BlockSize, Storage};
use rmm_packet::{Timeline, Walk};

use crate::sorter::PacketSorter;
use crate::{Certainty, Kind, Output, Reading, Recording};

/// The number of bytes at the file's end that are read first, to learn what its flight's packets are like.
const LEAD_IN: u64 = 4 << 20;
/// The most bytes allowed between a file's end and its flight's end. A file may end within its last packet, and has
/// fill after that.
const MAX_SLACK: u64 = 512 << 10;
const SECONDS_PER_DAY: i64 = 86_400;

/// How far a search reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Reads only far enough to tell whether a flight goes on.
    Glance,
    /// Reads to the flight's end.
    Full,
    /// Reads all the free space.
    Thorough,
    /// Reads all the free space of a directory that has lost entries. Every recording counts, older ones too.
    Everything,
}

/// Free space, with the file that comes before it.
#[derive(Clone, Debug)]
pub struct SearchArea {
    /// The bytes of the file before the free space, or `None` if no file is there.
    pub file: Option<Range<u64>>,
    pub free: Range<u64>,
    pub block_size: BlockSize,
    /// Whether the entry may have been written ahead of the data. If so, every depth but [`Depth::Glance`] reads all
    /// of the file.
    pub may_be_too_long: bool,
}

/// A run of packets that no directory entry covers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stray {
    /// Whether the packets continue the search area's file. If so, `bytes` begin where that file does, and otherwise
    /// at a block of their own.
    pub is_continuation: bool,
    pub bytes: Range<u64>,
    /// The end of the packets after `bytes` that may be either this flight's last or an older flight's.
    pub doubtful_end: u64,
    /// Whether nothing is missing within `bytes`.
    pub is_unbroken: bool,
    /// Whether nothing is missing, each packet's checksum is right, and nothing casts doubt on any packet.
    pub is_proven: bool,
    /// Whether the search has stopped before the flight did.
    pub goes_further: bool,
    pub timeline: Timeline,
}

/// Collects the description of each recording, and discards its bytes.
#[derive(Default)]
struct RecordingCollector(Vec<Recording>);

impl Output for RecordingCollector {
    fn append(&mut self, _: u32, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn shift(&mut self, _: u32, _: u64, _: Option<u32>) -> io::Result<()> {
        Ok(())
    }

    fn close(&mut self, recording: Recording) -> io::Result<()> {
        self.0.push(Recording { notes: Vec::new(), ..recording });
        Ok(())
    }
}

/// Searches `area` for the rest of the last flight in its file, and for later flights. Fails if a part of the area
/// cannot be read and nothing is found, since the flight may continue in that part.
pub fn look_past(storage: &dyn Storage, area: &SearchArea, depth: Depth) -> io::Result<Vec<Stray>> {
    let (search_distance, limit) = match depth {
        Depth::Glance => (4 << 20, area.free.start.saturating_add(32 << 20)),
        Depth::Full => (64 << 20, u64::MAX),
        Depth::Thorough | Depth::Everything => (u64::MAX, u64::MAX),
    };
    let lead_in = if area.may_be_too_long && depth != Depth::Glance { u64::MAX } else { LEAD_IN };
    let start = area.file.as_ref().map_or(area.free.start, |file| file.start.max(file.end.saturating_sub(lead_in)));
    let mut reading = Reading::new(storage);
    let mut collector = RecordingCollector::default();
    let mut walk = Walk::new(&mut reading, start..area.free.end);
    let mut sorter = PacketSorter::new(&mut collector, &[]);
    let mut give_up_at = area.free.start.saturating_add(search_distance);
    while walk.position() < limit.min(area.free.end) {
        if sorter.waiting_offset().unwrap_or(walk.position()) >= give_up_at {
            let strays = select_strays(area, depth, sorter.output.0.iter().chain(sorter.open()));
            give_up_at = strays.last().map_or(0, |stray| stray.doubtful_end.saturating_add(search_distance));
            if give_up_at <= walk.position() {
                break;
            }
        }
        if let Some(item) = walk.next()? {
            sorter.push(item)?;
        }
    }
    let stopped_at = walk.position();
    let has_hit_limit = (limit..area.free.end).contains(&stopped_at);
    sorter.finish()?;
    let mut strays = select_strays(area, depth, collector.0.iter());
    strays.retain(|stray| !is_only_fill(storage, area, stray));
    if lead_in > LEAD_IN
        && let Some(flight) = flight_ending_early(area, &collector.0)
    {
        strays.retain(|stray| !stray.is_continuation);
        strays.insert(0, flight);
    }
    if let Some(last) = strays.last_mut() {
        last.goes_further = has_hit_limit && stopped_at < last.doubtful_end.saturating_add(search_distance);
    }
    let is_in_first_block =
        |hole: &&Range<u64>| hole.end > area.free.start && hole.start < area.free.start + area.block_size.bytes();
    if strays.is_empty()
        && depth != Depth::Everything
        && let Some(hole) = reading.unreadable.iter().find(is_in_first_block)
    {
        return Err(io::Error::other(format!("byte {} cannot be read", hole.start.max(area.free.start))));
    }
    Ok(strays)
}

/// The flight in the area's file, if it ends long before the file does and no later flight follows it in the file.
fn flight_ending_early(area: &SearchArea, found: &[Recording]) -> Option<Stray> {
    let file = area.file.as_ref()?;
    let flight = found.iter().find(|it| it.kind == Kind::Flight && it.bytes.start == file.start)?;
    let others = || found.iter().filter(|it| it.bytes.start >= flight.bytes.end && it.bytes.start < file.end);
    let is_later = |it: &Recording| {
        it.seconds_since(&flight.timeline).is_some_and(|seconds| (0..SECONDS_PER_DAY).contains(&seconds))
    };
    let has_remains = others().any(|it| it.kind != Kind::Doubtful);
    let is_early = has_remains || flight.bytes.end + MAX_SLACK + area.block_size.bytes() < file.end;
    if !is_early || others().any(is_later) {
        return None;
    }
    Some(Stray {
        is_continuation: true,
        bytes: flight.bytes.clone(),
        doubtful_end: flight.bytes.end,
        is_unbroken: flight.is_unbroken(),
        is_proven: false,
        goes_further: false,
        timeline: flight.timeline.clone(),
    })
}

/// Whether `stray` adds only fill to its file. A file may end within a packet, which the fill then seems to complete.
fn is_only_fill(storage: &dyn Storage, area: &SearchArea, stray: &Stray) -> bool {
    let length = stray.doubtful_end.saturating_sub(area.free.start);
    if !stray.is_continuation || stray.is_proven || length > MAX_SLACK {
        return false;
    }
    let mut bytes = vec![0; length as usize];
    storage.read_at(&mut bytes, area.free.start).is_ok() && rmm_packet::is_fill(&bytes)
}

/// Picks the recordings in `found` that the directory should list but does not, and merges those that share an entry.
fn select_strays<'a>(area: &SearchArea, depth: Depth, found: impl Iterator<Item = &'a Recording>) -> Vec<Stray> {
    let mut found = found.collect::<Vec<_>>();
    let block_bytes = area.block_size.bytes();
    found.sort_by_key(|recording| recording.bytes.start);
    let mut strays = Vec::<Stray>::new();
    let mut previous = None::<&Recording>;
    // Recordings that follow the remains of an erased flight were erased with it, unless they began within a day after
    // the flight that was accepted before them.
    let mut is_behind_remains = false;
    for recording in found {
        let Range { start, end } = recording.bytes.clone();
        let covered_end = strays.last().map_or(area.free.start, |it| it.doubtful_end);
        let seconds_after_previous = previous.and_then(|previous| recording.seconds_since(&previous.timeline));
        let is_earlier = seconds_after_previous.is_some_and(|seconds| seconds < 0);
        let is_adjacent = previous.is_some_and(|previous| previous.bytes.end == start);
        let is_wanted = match recording.kind {
            _ if depth == Depth::Everything => true,
            Kind::Doubtful => is_adjacent,
            _ if start < area.free.start => !is_earlier,
            // A lone setup record is a configuration file that was replaced.
            Kind::Flight if recording.is_only_setup => false,
            Kind::Flight if !is_behind_remains => true,
            _ => seconds_after_previous.is_some_and(|seconds| (0..SECONDS_PER_DAY).contains(&seconds)),
        };
        is_behind_remains |= !is_wanted && !recording.is_only_setup && recording.kind != Kind::Doubtful;
        if is_wanted && recording.kind != Kind::Doubtful {
            previous = Some(recording);
        }
        if !is_wanted || end <= covered_end {
            continue;
        }
        // Every entry has blocks of its own, and an empty file has one.
        let occupied_end = if strays.is_empty() {
            area.file.as_ref().map(|file| file.end.max(file.start + 1))
        } else {
            Some(covered_end)
        };
        let block_start = start / block_bytes * block_bytes;
        let is_joined = occupied_end.is_some_and(|occupied_end| block_start < occupied_end)
            || (recording.kind == Kind::Doubtful && is_adjacent);
        if !is_joined || strays.is_empty() {
            let bytes = match &area.file {
                Some(file) if is_joined => file.clone(),
                _ => block_start..block_start,
            };
            strays.push(Stray {
                is_continuation: is_joined && area.file.is_some(),
                doubtful_end: bytes.end,
                bytes,
                is_unbroken: true,
                is_proven: true,
                goes_further: false,
                timeline: recording.timeline.clone(),
            });
        }
        let Some(stray) = strays.last_mut() else { continue };
        if recording.kind == Kind::Doubtful {
            stray.is_proven &= stray.bytes.end > area.free.start;
        } else {
            stray.is_unbroken &= recording.is_unbroken() && start <= stray.bytes.end;
            stray.is_proven &= stray.is_unbroken && recording.unchecked == 0 && recording.certainty == Certainty::Sure;
            stray.bytes.end = end;
        }
        stray.doubtful_end = end;
    }
    strays
}
