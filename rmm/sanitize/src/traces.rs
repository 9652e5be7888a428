//! Checks from a medium's contents whether it is still as an unfinished run left it. Two cards in one reader have the
//! same serial number, and a medium may have been used elsewhere in between.

use rmm_media::Storage;
use sha2::{Digest, Sha256};

use crate::addresses::AddressPattern;
use crate::completion::CompletionVolume;
use crate::label::RetryingReader;
use crate::power_cycle::CycleStage;
use crate::{Label, MediumIdentity, Record, RunState, Step, label};

pub(crate) const SECTOR: u64 = 512;
const SAMPLE_COUNT: u64 = 64;
/// With any block size, a directory begins within this many bytes of the medium's start.
const DIRECTORY_SEARCH_LENGTH: u64 = (1 << 20) + SECTOR;

/// Recognizes all data that a run can have written so far.
pub(crate) struct RunDataMatcher {
    patterns: Vec<u8>,
    addresses: [AddressPattern; 2],
    completion: Option<CompletionVolume>,
    /// The offset and bytes of each of the run's labels on the medium.
    labels: Vec<(u64, Vec<u8>)>,
}

impl RunDataMatcher {
    pub fn of(record: &Record, mut reader: RetryingReader<'_>) -> Self {
        let run = &record.run;
        let has_begun_completion =
            run.evidence.iter().any(|it| it.step == Step::Completion) || run.step == Step::Completion;
        let mut labels = Vec::new();
        for site in label::sites(reader.size()).concat() {
            if record.table.standing(record.geometry.block_at(site.start)).is_none()
                && let Ok(Some(label)) = Label::read_at(&mut reader, site.start)
                && label.run_id == run.id()
            {
                labels.push((site.start, label.emit()));
            }
        }
        let mut patterns: Vec<_> = run.request.method.passes().iter().filter_map(|pass| pass.pattern()).collect();
        patterns.push(0xFF);
        if run.request.drive_erase {
            // A drive's own erase may leave zeros.
            patterns.push(0);
        }
        let volume =
            || CompletionVolume { block_size: run.block_size, size: record.usable_size(), has_directory: true };
        Self {
            patterns,
            addresses: [AddressPattern::of(run), AddressPattern::markers_of(run)],
            completion: has_begun_completion.then(volume),
            labels,
        }
    }

    /// Whether every byte of `sector`, which is at `offset`, was written by the run.
    pub fn is_run_data(&self, sector: &[u8], offset: u64) -> bool {
        let in_label =
            self.labels.iter().find_map(|(at, text)| text.get(usize::try_from(offset.checked_sub(*at)?).ok()?..));
        let text = in_label.map_or(&[][..], |text| &text[..text.len().min(sector.len())]);
        let skipped = if sector.starts_with(text) { text.len() } else { 0 };
        let rest = &sector[skipped..];
        let has_addresses = |addresses: &AddressPattern| {
            let expected = &mut [0; SECTOR as usize][..sector.len()];
            addresses.fill(expected, offset);
            expected[skipped..] == *rest
        };
        rest.first().is_none_or(|first| self.patterns.contains(first) && rest[1..] == rest[..rest.len() - 1])
            || self.addresses.iter().any(has_addresses)
            || self.completion.is_some_and(|volume| volume.may_hold(sector))
    }
}

impl Record {
    /// Whether any sample of `raw` holds the data of this run's address test, which no other run writes.
    fn has_stamps_on(&self, raw: &dyn Storage) -> bool {
        let addresses = AddressPattern::of(&self.run);
        let sectors = self.run.medium.size / SECTOR;
        let has_stamp = |at: u64| {
            let mut sector = [0; SECTOR as usize];
            raw.read_direct(&mut sector, at).is_ok() && addresses.is_at_start_of(&sector)
        };
        (0..SAMPLE_COUNT).map(|n| sectors * n / SAMPLE_COUNT * SECTOR).any(has_stamp)
    }

    /// Whether samples of the area that the run has covered hold only the run's data. If the run has saved no progress,
    /// the start of the medium is sampled. Returns `None` if no sample can be read.
    pub fn has_left_traces_on(&self, raw: &dyn Storage) -> Option<bool> {
        let run = &self.run;
        let matcher = RunDataMatcher::of(self, RetryingReader::new(raw));
        let covered_end = if run.step != run.request.method.passes()[0] {
            run.medium.size
        } else if run.offset == 0 {
            DIRECTORY_SEARCH_LENGTH.min(run.medium.size / 2)
        } else {
            run.offset
        };
        let directory = self.extents().first().map(|good| good.raw.start + run.block_size.bytes());
        // A partition table or a directory is the surest sign of use.
        let directory_offsets =
            std::iter::successors(Some(SECTOR), |at| Some(at * 2)).take_while(|&at| at < DIRECTORY_SEARCH_LENGTH);
        let sample_offsets = directory_offsets
            .chain(directory)
            .chain((0..SAMPLE_COUNT).map(|n| covered_end / SECTOR * n / SAMPLE_COUNT * SECTOR));
        let mut has_read_any = false;
        let mut all_match = true;
        for at in sample_offsets {
            if at + SECTOR > covered_end || self.table.standing(self.geometry.block_at(at)).is_some() {
                continue;
            }
            let mut sector = [0; SECTOR as usize];
            if raw.read_direct(&mut sector, at).is_ok() {
                has_read_any = true;
                all_match &= matcher.is_run_data(&sector, at);
            }
        }
        has_read_any.then_some(all_match)
    }
}

/// A digest of the medium's start, or `None` if that cannot be read.
fn digest_of_start(raw: &dyn Storage) -> Option<String> {
    // This stretch ends before the site where the run puts its first label.
    let head = RetryingReader::new(raw).read(0, (64 << 10).min(raw.size() / 2) / SECTOR * SECTOR)?;
    Some(hex::encode(Sha256::digest(&*head)))
}

impl RunState {
    /// Stores a digest of the medium's start, which identifies the medium until the run has written to it. Call this
    /// before the run is first saved.
    pub fn note_head(&mut self, raw: &dyn Storage) {
        self.head = digest_of_start(raw);
    }

    /// Renews that digest, if the start can be read and `is_same_medium` holds afterwards.
    #[doc(hidden)]
    pub fn note_head_again(&mut self, raw: &dyn Storage, is_same_medium: impl FnOnce() -> bool) {
        if let Some(digest) = digest_of_start(raw)
            && is_same_medium()
        {
            self.head = Some(digest);
        }
    }

    /// Whether `raw` is the medium of this unfinished run, and has not been used since. `None` if it is that medium,
    /// but cannot be read.
    ///
    /// It is that medium only on positive evidence: its own name, the run's label, or the run's address stamps. A
    /// uniform fill is none, since a new card has one too.
    pub fn is_at_work_on(&self, raw: &dyn Storage, medium: &MediumIdentity) -> Option<bool> {
        let run = &self.record.run;
        let label = Label::find(raw).label;
        let has_later_run = label.as_ref().is_some_and(|it| it.run_id != run.id() && it.run >= run.number);
        if has_later_run || !self.medium().is_same(medium) || self.is_on_unknown_medium() {
            return Some(false);
        }
        let has_label = label.is_some_and(|it| it.run_id == run.id());
        let has_own_name = self.medium().has_own_name() && medium.has_own_name();
        if !has_label && !has_own_name && !self.record.has_stamps_on(raw) {
            return Some(false);
        }
        // Whatever else the medium shows after a power cycle is for the run to judge.
        if matches!(self.cycle_stage, CycleStage::Waiting | CycleStage::Cycled(_)) {
            return Some(true);
        }
        if run.has_made_progress() {
            return self.record.has_left_traces_on(raw);
        }
        // Without its label, only an image is taken for untouched.
        let is_untouched = (has_label || run.medium.file_id.is_some())
            && self.head.as_ref().is_none_or(|head| digest_of_start(raw).as_ref() == Some(head));
        if is_untouched { Some(true) } else { self.record.has_left_traces_on(raw) }
    }

    /// Whether the run may have gone on to another medium, which nothing tells from the one that it began on. Such a
    /// run must not go on, since its report would name the wrong medium.
    #[doc(hidden)]
    pub fn is_on_unknown_medium(&self) -> bool {
        self.may_be_swapped && !self.medium().has_own_name()
    }
}
