//! Looking past a directory entry's end, where a recorder that lost its power may have written on.

use std::io;
use std::ops::Range;

use rmm_media::{BlockSize, Storage};
use rmm_packet::{Timeline, Walk};

use crate::sorter::Sorter;
use crate::{Certainty, Kind, Output, Reading, Recording};

/// This much of the entry's own end shows what its flight's packets are like.
const PRIMER: u64 = 4 << 20;
/// A file may end within its last packet, and has fill after that.
const MAX_SLACK: u64 = 512 << 10;
const DAY: i64 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Far enough to tell whether a flight goes on.
    Glance,
    /// To the flight's end.
    Full,
    /// All the free space.
    Thorough,
    /// Likewise, for a directory that has lost entries. Every recording counts, older ones too.
    Everything,
}

/// Free space, with the file that comes before it.
#[derive(Clone, Debug)]
pub struct Spot {
    /// `None` if that is no file.
    pub file: Option<Range<u64>>,
    pub free: Range<u64>,
    pub block_size: BlockSize,
    /// The entry may have been written ahead of the data, so all of the file is read, unless for a glance.
    pub may_be_too_long: bool,
}

/// Packets that no entry has.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stray {
    /// They go on from the spot's file, and `bytes` begin with that. Otherwise `bytes` begin at a block of their own.
    pub is_continuation: bool,
    pub bytes: Range<u64>,
    /// Up to here follow packets that may be the flight's last, or an older flight's.
    pub doubtful_end: u64,
    /// Nothing is missing between its ends.
    pub is_unbroken: bool,
    /// Besides, each packet has its checksum right, and nothing casts doubt on any.
    pub is_proven: bool,
    /// The search has stopped before the flight did.
    pub goes_further: bool,
    pub timeline: Timeline,
}

/// Keeps what is known of each recording, and none of its bytes.
#[derive(Default)]
struct Collector(Vec<Recording>);

impl Output for Collector {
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

/// What the `spot` holds of the flight that ends its file, and of later flights. Fails if a part of it cannot be read
/// and nothing is found, since that may be where the flight goes on.
pub fn look_past(storage: &dyn Storage, spot: &Spot, depth: Depth) -> io::Result<Vec<Stray>> {
    let (patience, limit) = match depth {
        Depth::Glance => (4 << 20, spot.free.start.saturating_add(32 << 20)),
        Depth::Full => (64 << 20, u64::MAX),
        Depth::Thorough | Depth::Everything => (u64::MAX, u64::MAX),
    };
    let primer = if spot.may_be_too_long && depth != Depth::Glance { u64::MAX } else { PRIMER };
    let start = spot.file.as_ref().map_or(spot.free.start, |file| file.start.max(file.end.saturating_sub(primer)));
    let mut reading = Reading::new(storage);
    let mut found = Collector::default();
    let mut walk = Walk::new(&mut reading, start..spot.free.end);
    let mut sorter = Sorter::new(&mut found, &[]);
    let mut horizon = spot.free.start.saturating_add(patience);
    while walk.position() < limit.min(spot.free.end) {
        if sorter.waiting_since().unwrap_or(walk.position()) >= horizon {
            let strays = select(spot, depth, sorter.output.0.iter().chain(sorter.open()));
            horizon = strays.last().map_or(0, |stray| stray.doubtful_end.saturating_add(patience));
            if horizon <= walk.position() {
                break;
            }
        }
        walk.next()?.map_or(Ok(()), |item| sorter.take(item))?;
    }
    let stopped_at = Some(walk.position()).filter(|&at| at >= limit && at < spot.free.end);
    sorter.finish()?;
    let mut strays = select(spot, depth, found.0.iter());
    strays.retain(|stray| !is_only_fill(storage, spot, stray));
    if let Some(flight) = early_end(spot, &found.0).filter(|_| primer > PRIMER) {
        strays.retain(|stray| !stray.is_continuation);
        strays.insert(0, flight);
    }
    if let Some(last) = strays.last_mut() {
        last.goes_further = stopped_at.is_some_and(|at| at < last.doubtful_end.saturating_add(patience));
    }
    let is_blind =
        |hole: &&Range<u64>| hole.end > spot.free.start && hole.start < spot.free.start + spot.block_size.bytes();
    match reading.unreadable.iter().find(is_blind).filter(|_| strays.is_empty() && depth != Depth::Everything) {
        Some(hole) => Err(io::Error::other(format!("byte {} cannot be read", hole.start.max(spot.free.start)))),
        None => Ok(strays),
    }
}

/// The flight of the spot's file, if it ends long before that does, and no later flight follows it there.
fn early_end(spot: &Spot, found: &[Recording]) -> Option<Stray> {
    let file = spot.file.as_ref()?;
    let flight = found.iter().find(|it| it.kind == Kind::Flight && it.bytes.start == file.start)?;
    let others = || found.iter().filter(|it| it.bytes.start >= flight.bytes.end && it.bytes.start < file.end);
    let is_later =
        |it: &Recording| it.seconds_since(&flight.timeline).is_some_and(|seconds| (0..DAY).contains(&seconds));
    let has_remains = others().any(|it| it.kind != Kind::Doubtful);
    let is_early = has_remains || flight.bytes.end + MAX_SLACK + spot.block_size.bytes() < file.end;
    (is_early && !others().any(is_later)).then(|| Stray {
        is_continuation: true,
        bytes: flight.bytes.clone(),
        doubtful_end: flight.bytes.end,
        is_unbroken: flight.is_unbroken(),
        is_proven: false,
        goes_further: false,
        timeline: flight.timeline.clone(),
    })
}

/// A file may end within a packet, which the fill behind it then seems to complete.
fn is_only_fill(storage: &dyn Storage, spot: &Spot, stray: &Stray) -> bool {
    let length = stray.doubtful_end.saturating_sub(spot.free.start);
    let is_candidate = stray.is_continuation && !stray.is_proven && length <= MAX_SLACK;
    let mut bytes = vec![0; if is_candidate { length as usize } else { 0 }];
    is_candidate && storage.read_at(&mut bytes, spot.free.start).is_ok() && rmm_packet::is_fill(&bytes)
}

fn select<'a>(spot: &Spot, depth: Depth, found: impl Iterator<Item = &'a Recording>) -> Vec<Stray> {
    let mut found = found.collect::<Vec<_>>();
    let block = spot.block_size.bytes();
    found.sort_by_key(|recording| recording.bytes.start);
    let mut strays = Vec::<Stray>::new();
    let mut before = None::<&Recording>;
    // Behind what is left of an erased flight come that flight's successors.
    let mut is_behind_remains = false;
    for recording in found {
        let Range { start, end } = recording.bytes.clone();
        let reach = strays.last().map_or(spot.free.start, |it| it.doubtful_end);
        let since = before.and_then(|before| recording.seconds_since(&before.timeline));
        let is_earlier = since.is_some_and(|seconds| seconds < 0);
        let follows_at_once = before.is_some_and(|before| before.bytes.end == start);
        let is_wanted = match recording.kind {
            _ if depth == Depth::Everything => true,
            Kind::Doubtful => follows_at_once,
            _ if start < spot.free.start => !is_earlier,
            // A configuration file that was replaced.
            Kind::Flight if recording.is_only_setup => false,
            Kind::Flight if !is_behind_remains => true,
            _ => since.is_some_and(|seconds| (0..DAY).contains(&seconds)),
        };
        is_behind_remains |= !is_wanted && !recording.is_only_setup && recording.kind != Kind::Doubtful;
        before = if is_wanted && recording.kind != Kind::Doubtful { Some(recording) } else { before };
        if !is_wanted || end <= reach {
            continue;
        }
        // Every entry has blocks of its own, and an empty file has one.
        let taken = strays.last().map_or(spot.file.as_ref().map(|file| file.end.max(file.start + 1)), |_| Some(reach));
        let own_start = start / block * block;
        let is_joined =
            taken.is_some_and(|taken| own_start < taken) || (recording.kind == Kind::Doubtful && follows_at_once);
        if !is_joined || strays.is_empty() {
            let bytes = spot.file.clone().filter(|_| is_joined).unwrap_or(own_start..own_start);
            let is_continuation = is_joined && spot.file.is_some();
            let timeline = recording.timeline.clone();
            let doubtful_end = bytes.end;
            strays.push(Stray {
                is_continuation,
                bytes,
                doubtful_end,
                is_unbroken: true,
                is_proven: true,
                goes_further: false,
                timeline,
            });
        }
        let Some(stray) = strays.last_mut() else { continue };
        if recording.kind == Kind::Doubtful {
            stray.is_proven &= stray.bytes.end > spot.free.start;
        } else {
            stray.is_unbroken &= recording.is_unbroken() && start <= stray.bytes.end;
            stray.is_proven &= stray.is_unbroken && recording.unchecked == 0 && recording.certainty == Certainty::Sure;
            stray.bytes.end = end;
        }
        stray.doubtful_end = end;
    }
    strays
}
