//! Finds flights that a directory lists only in part, or not at all. A recorder that loses power leaves its last entry
//! shorter than the data, or has not written the entry yet.

use std::collections::HashSet;
use std::fmt;
use std::io;
use std::ops::Range;

use jiff::Timestamp;
use jiff::tz::Offset;
use rmm_flight::{Depth, SearchArea, Stray, look_past};
use rmm_media::{BlockSize, Storage};
use rmm_packet::YearHint;

use crate::chain::Chain;
use crate::layout::{Entry, file_blocks};
use crate::space::FreeSpace;
use crate::{Catalog, Error, File, Name, TimeType, Times};

/// A recorder may have several files open (10.5.1).
const MAX_OPEN_FILES: usize = 16;

/// Packets that no directory entry covers, and the entry that they should get.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unlisted {
    /// The name of the file that these packets continue, or else a new one.
    pub name: Name,
    pub stray: Stray,
    /// The number of bytes that the existing entry already covers.
    pub listed: u64,
    times: Times,
    slot: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// The volume was dismounted, but another tool's repair may have set the flag and left the last entry short. Only
    /// packets that directly continue the file count.
    Dismounted,
    /// This module left the volume open. Its entries exist before their data, and never claim more than is written.
    OwnRecording,
    /// The search looks behind the latest files, and in the highest pieces of free space.
    Latest,
    Everywhere,
}

/// A search for unlisted flights: the areas to read, and the deleted entries whose files must stay deleted.
#[derive(Debug)]
pub(crate) struct UnlistedSearch {
    scope: Scope,
    areas: Vec<(Option<File>, SearchArea)>,
    deleted: Vec<Entry>,
}

impl UnlistedSearch {
    pub fn of(chain: &Chain, files: &[File], scope: Scope) -> Self {
        let block_size = chain.block_size;
        let free: Vec<_> = FreeSpace::with_extents(chain, |entry| entry.occupied(block_size)).byte_ranges().collect();
        let mut runs = free.iter().cloned().map(Some).collect::<Vec<_>>();
        let mut areas = Vec::new();
        let (max_files, max_free_runs) = match scope {
            Scope::Dismounted | Scope::OwnRecording => (1, 0),
            Scope::Latest => (MAX_OPEN_FILES, MAX_OPEN_FILES),
            Scope::Everywhere => (usize::MAX, usize::MAX),
        };
        let highest_end = if max_free_runs > 0 { files.iter().map(|file| file.bytes.end).max() } else { None };
        for (file, from_last) in files.iter().zip((0..files.len()).rev()) {
            let blocks = file_blocks(block_size, file.size());
            let blocks_end = file.bytes.start + blocks * block_size.bytes();
            // Spare blocks hold packets that a repair has deliberately left out of the file.
            if (from_last >= max_files && Some(file.bytes.end) != highest_end)
                || (scope == Scope::Dismounted && file.blocks > blocks)
            {
                continue;
            }
            let run = free.binary_search_by_key(&blocks_end, |run| run.start).ok().and_then(|index| runs[index].take());
            if run.is_some() || from_last == 0 {
                let may_be_too_long =
                    max_free_runs > 0 && !chain.clean && from_last == 0 && file.bytes.end == blocks_end;
                let free = file.bytes.end..run.map_or(blocks_end, |run| run.end);
                areas.push((
                    Some(file.clone()),
                    SearchArea { file: Some(file.bytes.clone()), free, block_size, may_be_too_long },
                ));
            }
        }
        let deleted: Vec<_> = chain.entries().filter(|entry| !entry.is_file()).cloned().collect();
        // A recorder may leave an entry's block count at 0 until it closes the file.
        let open = deleted
            .iter()
            .rev()
            .filter(|entry| entry.size.is_none_or(|size| size == 0))
            .take(max_free_runs.min(MAX_OPEN_FILES));
        let open = open
            .map(|entry| block_size.offset(entry.start))
            .filter_map(|at| Some(at..free.iter().find(|run| run.contains(&at))?.end));
        let mut rest: Vec<_> = runs.into_iter().flatten().rev().take(max_free_runs).chain(open).collect();
        rest.sort_unstable_by_key(|run| run.start);
        for free in rest {
            areas.push((None, SearchArea { file: None, free, block_size, may_be_too_long: false }));
        }
        Self { scope, areas, deleted }
    }

    pub fn may_be_open(&self, file: &File) -> bool {
        self.scope != Scope::Dismounted && self.areas.iter().any(|(open, _)| open.as_ref() == Some(file))
    }

    /// Whether `area` must be searched. Most files of a dismounted volume have fill behind them, and need no search.
    fn needs_search(&self, storage: &dyn Storage, area: &SearchArea) -> bool {
        if self.scope != Scope::Dismounted {
            return true;
        }
        let padding = area.free.start.next_multiple_of(area.block_size.bytes()) - area.free.start;
        let wanted = if padding == 0 { 512 } else { padding.min(512) };
        let mut bytes = vec![0; wanted.min(area.free.end - area.free.start) as usize];
        storage.read_at(&mut bytes, area.free.start).is_ok() && !rmm_packet::is_fill(&bytes)
    }

    fn should_report(&self, stray: &Stray, listed: u64, block_size: BlockSize) -> bool {
        match self.scope {
            Scope::Dismounted => {
                let is_deleted = |entry: &Entry| stray.bytes.contains(&block_size.offset(entry.start));
                stray.is_continuation
                    && stray.bytes.start + listed < stray.bytes.end
                    && !self.deleted.iter().any(is_deleted)
            }
            Scope::OwnRecording => stray.is_continuation,
            _ => stray.is_continuation || !self.is_removed(stray, block_size),
        }
    }

    /// Whether `stray` was deleted on purpose. A deleted entry's other fields mean nothing (10.5.2.j), but we believe
    /// them where they fit a recording.
    fn is_removed(&self, stray: &Stray, block_size: BlockSize) -> bool {
        let start_time_field = stray
            .timeline
            .first_time()
            .map(|it| Times::new(TimeType::Utc, jiff::civil::Date::ZERO.to_datetime(it.time), it.time).created);
        self.deleted.iter().filter(|entry| block_size.offset(entry.start) == stray.bytes.start).any(|entry| {
            let length = stray.doubtful_end - stray.bytes.start;
            entry
                .size
                .is_some_and(|size| size == length || (size > length && start_time_field == Some(entry.times.created)))
        })
    }

    pub fn run(&self, storage: &dyn Storage, catalog: &Catalog, depth: Depth) -> io::Result<Vec<Unlisted>> {
        let hint = YearHint { given: None, not_after: Offset::UTC.to_datetime(Timestamp::now()).date() };
        let mut names = (1..).map(Name::recovered).filter(|name| catalog.find(name.as_str()).is_none());
        let mut unlisted = Vec::new();
        let mut seen = HashSet::new();
        for (file, area) in self.areas.iter().filter(|(_, area)| self.needs_search(storage, area)) {
            for stray in look_past(storage, area, depth)? {
                let span = stray.timeline.span(hint);
                let file = if stray.is_continuation { file.as_ref() } else { None };
                let packet_times = span.map_or(Times::unknown(TimeType::System), |it| {
                    Times::new(TimeType::TimePacket, it.start, it.end.time())
                });
                // Entries that overlap would share a stray.
                if !self.should_report(&stray, file.map_or(0, File::size), catalog.block_size)
                    || !seen.insert(stray.doubtful_end)
                {
                    continue;
                }
                if let Some(file) = file {
                    let is_same_clock = span.is_some() && file.times.time_type() == Some(TimeType::TimePacket);
                    let times =
                        if is_same_clock { Times { closed: packet_times.closed, ..file.times } } else { file.times };
                    let name = file.name.clone();
                    unlisted.push(Unlisted { name, stray, listed: file.size(), times, slot: Some(file.slot) });
                } else if let Some(name) = names.next() {
                    unlisted.push(Unlisted { name, stray, listed: 0, times: packet_times, slot: None });
                }
            }
        }
        Ok(unlisted)
    }
}

impl Unlisted {
    pub fn size(&self) -> u64 {
        self.stray.bytes.end - self.stray.bytes.start
    }

    pub(crate) fn reserved(&self, block_size: BlockSize) -> Range<u64> {
        let start = block_size.block_at(self.stray.bytes.start).0;
        start..start + self.blocks(block_size)
    }

    /// The entry's block count. Doubtful packets get blocks, so that nothing is written over them, but are no part of
    /// the file.
    fn blocks(&self, block_size: BlockSize) -> u64 {
        file_blocks(block_size, self.stray.doubtful_end - self.stray.bytes.start)
    }

    /// Keeps the file at its listed size, so that the further packets only get their blocks reserved.
    pub(crate) fn only_reserve(&mut self, times: Times) {
        self.stray.bytes.end = self.stray.bytes.start + self.listed;
        self.times = times;
    }

    /// Describes how much of the flight a copy contains, once [`Catalog::include_unlisted`] has listed it.
    pub fn copied(&self) -> String {
        let gaps = if self.stray.is_unbroken { "" } else { ", with gaps or damage" };
        let rest = match self.stray.doubtful_end - self.stray.bytes.end {
            0 => String::new(),
            doubtful => format!(", and `rmm image recover` gets the {doubtful} doubtful ones after those"),
        };
        format!("the copy of \"{}\" takes {} bytes{gaps}{rest}", self.name, self.size())
    }

    /// Describes, for the user, how a repair has changed the flight's entry.
    pub fn remedy(&self) -> String {
        let name = &self.name;
        let size = self.size();
        let doubtful = self.stray.doubtful_end - self.stray.bytes.end;
        let action = match self.slot {
            Some(_) if size == self.listed => format!("left file \"{name}\" at {size} bytes"),
            Some(_) if size < self.listed => format!(
                "cut file \"{name}\" from {} bytes to the {size} of its flight, and kept its blocks",
                self.listed
            ),
            Some(_) => format!("extended file \"{name}\" from {} to {size} bytes", self.listed),
            None => format!("listed a recording of {size} bytes as \"{name}\""),
        };
        let gaps = if self.stray.is_unbroken { "" } else { "; it has gaps or damage, which `rmm inspect` names" };
        match doubtful {
            0 => format!("{action}{gaps}"),
            _ => format!(
                "{action}{gaps}; the next {doubtful} bytes may belong to it and stay reserved, for `rmm image recover`"
            ),
        }
    }
}

impl fmt::Display for Unlisted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stray { bytes, doubtful_end, goes_further, .. } = &self.stray;
        let extra_bytes = (doubtful_end - bytes.start).saturating_sub(self.listed);
        let qualifier = if *goes_further { "at least " } else { "" };
        match self.slot {
            Some(_) if self.size() < self.listed => write!(
                f,
                "the flight in file \"{}\" ends after {} of the {} bytes that its entry has",
                self.name,
                self.size(),
                self.listed
            ),
            Some(_) => write!(
                f,
                "the flight in file \"{}\" goes on for {qualifier}{extra_bytes} bytes past the {} that its entry has",
                self.name, self.listed
            ),
            None => write!(f, "a recording of {qualifier}{extra_bytes} bytes, at byte {}, has no entry", bytes.start),
        }
    }
}

impl Catalog {
    /// Lists the files as a repair would leave them.
    #[doc(hidden)]
    pub fn include_unlisted(&mut self, unlisted: &[Unlisted]) {
        for it in unlisted {
            let bytes = it.stray.bytes.clone();
            let times = it.times;
            let blocks = it.blocks(self.block_size);
            let start = self.block_size.block_at(bytes.start);
            self.insert_or_replace(File {
                name: it.name.clone(),
                start,
                blocks,
                bytes,
                times,
                slot: it.slot.unwrap_or(usize::MAX),
            });
        }
    }
}

/// Gives each unlisted flight an entry, or extends the one that it has. Nothing is stored yet.
pub(crate) fn add_to_directory(chain: &mut Chain, unlisted: &[Unlisted]) -> Result<(), Error> {
    let size = chain.block_size;
    let places = chain.places();
    let mut free = FreeSpace::of(chain);
    free.reserve(unlisted.iter().map(|it| it.reserved(size)));
    for it in unlisted {
        let start = size.block_at(it.stray.bytes.start);
        let blocks = it.blocks(size);
        let entry = Entry { name: it.name.field(), start, blocks, size: Some(it.size()), times: it.times };
        match it.slot {
            Some(slot) => {
                let old = chain.edit_entry(places[slot]);
                *old = Entry { name: old.name, blocks: blocks.max(old.blocks), ..entry };
            }
            None => {
                chain.push(entry, &mut free)?;
            }
        }
    }
    Ok(())
}
