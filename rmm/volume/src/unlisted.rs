//! Flights that a directory does not have whole: a recorder that loses its power leaves its last entry behind the
//! data, or has not written it yet.

use std::collections::HashSet;
use std::fmt;
use std::io;

use jiff::Timestamp;
use jiff::tz::Offset;
use rmm_flight::{Depth, Spot, Stray, look_past};
use rmm_media::{BlockSize, Storage};
use rmm_packet::YearHint;

use crate::chain::Chain;
use crate::layout::{Entry, file_blocks};
use crate::space::FreeSpace;
use crate::{Catalog, Error, File, Name, TimeType, Times};

/// A recorder may have several files open (10.5.1).
const MAX_OPEN_FILES: usize = 16;

/// Packets that no entry has, and the entry that they should have.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unlisted {
    /// That of the file which they go on from, or else a new one.
    pub name: Name,
    pub stray: Stray,
    /// The bytes that the entry has of them already.
    pub listed: u64,
    times: Times,
    slot: Option<usize>,
}

/// Where to look, and what not to bring back.
#[derive(Debug, Default)]
pub(crate) struct Search {
    spots: Vec<(Option<File>, Spot)>,
    deleted: Vec<Entry>,
}

impl Search {
    /// Behind the latest files and above the highest, or else `everywhere`.
    pub fn of(chain: &Chain, files: &[File], everywhere: bool) -> Self {
        let block_size = chain.block_size;
        let mut runs: Vec<_> =
            FreeSpace::around(chain, |entry| entry.occupied(block_size)).byte_ranges().map(Some).collect();
        let starts: Vec<_> = runs.iter().flatten().map(|run| run.start).collect();
        let (top, mut spots) = (files.iter().map(|file| file.bytes.end).max().unwrap_or(0), Vec::new());
        for (file, from_last) in files.iter().zip((0..files.len()).rev()) {
            let blocks_end = file.bytes.start + file_blocks(block_size, file.size()) * block_size.bytes();
            let run = starts.binary_search(&blocks_end).ok().and_then(|index| runs[index].take());
            let is_late = from_last < MAX_OPEN_FILES || file.bytes.end == top;
            if (run.is_some() && (everywhere || is_late)) || from_last == 0 {
                let free = file.bytes.end..run.map_or(blocks_end, |run| run.end);
                spots.push((Some(file.clone()), Spot { file: Some(file.bytes.clone()), free, block_size }));
            }
        }
        let others = runs.into_iter().flatten().filter(|run| everywhere || run.start >= top);
        let others = others.take(if everywhere { usize::MAX } else { MAX_OPEN_FILES });
        spots.extend(others.map(|free| (None, Spot { file: None, free, block_size })));
        Self { spots, deleted: chain.entries().filter(|entry| !entry.is_file()).cloned().collect() }
    }

    pub fn may_be_open(&self, file: &File) -> bool {
        self.spots.iter().any(|(open, _)| open.as_ref() == Some(file))
    }

    /// A deleted entry's other fields mean nothing (10.5.2.j), but where they fit a recording, it was removed on purpose.
    fn is_removed(&self, stray: &Stray, block_size: BlockSize) -> bool {
        let began = stray
            .timeline
            .first_time()
            .map(|it| Times::new(TimeType::Utc, jiff::civil::Date::ZERO.to_datetime(it.time), it.time).created);
        self.deleted.iter().filter(|entry| block_size.offset(entry.start) == stray.bytes.start).any(|entry| {
            let length = stray.doubtful_end - stray.bytes.start;
            entry.size.is_some_and(|size| size == length || (size > length && began == Some(entry.times.created)))
        })
    }

    pub fn run(&self, storage: &dyn Storage, catalog: &Catalog, depth: Depth) -> io::Result<Vec<Unlisted>> {
        let hint = YearHint { given: None, not_after: Offset::UTC.to_datetime(Timestamp::now()).date() };
        let mut names = (1..).map(Name::recovered).filter(|name| catalog.find(name.as_str()).is_none());
        let (mut unlisted, mut seen) = (Vec::new(), HashSet::new());
        for (file, spot) in &self.spots {
            for stray in look_past(storage, spot, depth)? {
                let (span, file) = (stray.timeline.span(hint), file.as_ref().filter(|_| stray.is_continuation));
                let new = span.map_or(Times::unknown(TimeType::System), |it| {
                    Times::new(TimeType::TimePacket, it.start, it.end.time())
                });
                // Entries that overlap would share a stray.
                if (file.is_none() && self.is_removed(&stray, catalog.block_size)) || !seen.insert(stray.doubtful_end) {
                    continue;
                }
                unlisted.extend(match file {
                    Some(file) => {
                        let is_same_clock = span.is_some() && file.times.time_type() == Some(TimeType::TimePacket);
                        let times = if is_same_clock { Times { closed: new.closed, ..file.times } } else { file.times };
                        Some(Unlisted {
                            name: file.name.clone(),
                            stray,
                            listed: file.size(),
                            times,
                            slot: Some(file.slot),
                        })
                    }
                    None => names.next().map(|name| Unlisted { name, stray, listed: 0, times: new, slot: None }),
                });
            }
        }
        Ok(unlisted)
    }
}

impl Unlisted {
    pub fn size(&self) -> u64 {
        self.stray.bytes.end - self.stray.bytes.start
    }

    /// Doubtful packets get blocks, so that nothing is written over them, but are no part of the file.
    fn blocks(&self, block_size: BlockSize) -> u64 {
        file_blocks(block_size, self.stray.doubtful_end - self.stray.bytes.start)
    }

    /// Leaves the file as long as it is listed.
    pub(crate) fn only_reserve(&mut self, times: Times) {
        (self.stray.bytes.end, self.times) = (self.stray.bytes.start + self.listed, times);
    }

    /// What a copy has of it, once [`Catalog::take_in`] has listed it.
    pub fn copied(&self) -> String {
        let gaps = if self.stray.is_unbroken { "" } else { ", with gaps or damage" };
        let rest = match self.stray.doubtful_end - self.stray.bytes.end {
            0 => String::new(),
            doubtful => format!(", and `rmm image recover` gets the {doubtful} doubtful ones after those"),
        };
        format!("the copy of \"{}\" takes {} bytes{gaps}{rest}", self.name, self.size())
    }

    /// What a repair has done about it.
    pub fn remedy(&self) -> String {
        let (name, size, doubtful) = (&self.name, self.size(), self.stray.doubtful_end - self.stray.bytes.end);
        let done = match self.slot {
            Some(_) if size == self.listed => format!("left file \"{name}\" at {size} bytes"),
            Some(_) => format!("extended file \"{name}\" from {} to {size} bytes", self.listed),
            None => format!("listed a recording of {size} bytes as \"{name}\""),
        };
        let gaps = if self.stray.is_unbroken { "" } else { "; it has gaps or damage, which `rmm inspect` names" };
        match doubtful {
            0 => format!("{done}{gaps}"),
            _ => format!(
                "{done}{gaps}; the next {doubtful} bytes may belong to it and stay reserved, for `rmm image recover`"
            ),
        }
    }
}

impl fmt::Display for Unlisted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stray { bytes, doubtful_end, goes_further, .. } = &self.stray;
        let (more, least) = (doubtful_end - bytes.start - self.listed, if *goes_further { "at least " } else { "" });
        match self.slot {
            Some(_) => write!(
                f,
                "the flight in file \"{}\" goes on for {least}{more} bytes past the {} that its entry has",
                self.name, self.listed
            ),
            None => write!(f, "a recording of {least}{more} bytes, at byte {}, has no entry", bytes.start),
        }
    }
}

impl Catalog {
    /// Lists the files as a repair would leave them.
    pub fn take_in(&mut self, unlisted: &[Unlisted]) {
        for it in unlisted {
            let (bytes, times, blocks) = (it.stray.bytes.clone(), it.times, it.blocks(self.block_size));
            let start = self.block_size.block_at(bytes.start);
            self.put(File { name: it.name.clone(), start, blocks, bytes, times, slot: it.slot.unwrap_or(usize::MAX) });
        }
    }
}

/// Gives each its entry, or extends that. Nothing is stored yet.
pub(crate) fn adopt(chain: &mut Chain, unlisted: &[Unlisted]) -> Result<(), Error> {
    let (size, places, mut free) = (chain.block_size, chain.places(), FreeSpace::of(chain));
    let start = |it: &Unlisted| size.block_at(it.stray.bytes.start);
    free.reserve(unlisted.iter().map(|it| start(it).0..start(it).0 + it.blocks(size)));
    for it in unlisted {
        let (start, blocks) = (start(it), it.blocks(size));
        let entry = Entry { name: it.name.field(), start, blocks, size: Some(it.size()), times: it.times };
        match it.slot {
            Some(slot) => {
                let old = chain.change(places[slot]);
                *old = Entry { name: old.name, blocks: blocks.max(old.blocks), ..entry };
            }
            None => _ = chain.push(entry, &mut free)?,
        }
    }
    Ok(())
}
