//! One pass: writing everything, and only then reading everything, so that no cache can answer.
//!
//! The medium must carry the label of the unfinished run all the while, and yet the label's place must
//! be covered like any other. So the label changes ends in the middle of each pass:
//!
//! 1. With the label at a high site, all is written but for a stretch around that.
//! 2. A low site is read back, and the label is put there.
//! 3. That stretch is written.
//! 4. All else is read back, that stretch last.
//!
//! The address test also writes the first quarter again once it has been read, before it reads the rest.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use rmm_media::{AlignedBuffer, Condition, overlap};

use super::content::Content;
use super::link::Transfer;
use super::sweep::{TRANSFER, Tally, poison, shared_cells};
use super::{Engine, Halt, SAVE_INTERVAL};
use crate::addresses::Addresses;
use crate::{BadBlock, Circumstance, Label, MAX_BAD_BLOCKS, Obstacle, Table, label};

const MAX_REPEATS: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Low,
    High,
}

/// `ranges` less `hole`.
pub(super) fn without(ranges: &[Range<u64>], hole: &Range<u64>) -> Vec<Range<u64>> {
    let parts = ranges.iter().flat_map(|it| [it.start..it.end.min(hole.start), it.start.max(hole.end)..it.end]);
    parts.filter(|part| !part.is_empty()).collect()
}

impl Engine<'_> {
    /// Covers `ranges` from the run's offset on. Returns the medium's condition after its last write, and
    /// leaves the blocks that have failed in `self.failing`.
    ///
    /// A reset can cost a drive the writes in its cache without a word, and a loose cable fails some
    /// transfers and not others. So a pass that finds new bad blocks is made again, and only those that
    /// fail again stay in the table.
    pub(super) fn pass(&mut self, ranges: &[Range<u64>], content: Content<'_>) -> Result<Condition, Halt> {
        let (mut repeats, mut suspects) = (0, BTreeSet::new());
        loop {
            let (disturbances, known) =
                (self.link.disturbances(), self.dossier.record.table.ids().collect::<BTreeSet<_>>());
            self.failing.clear();
            let (condition, mut read) = self.write_and_read(ranges, content)?;
            if let Some(read) = &mut read {
                // Where the write was refused, old data are no lie.
                let silent: BTreeSet<_> =
                    read.with_old_data.iter().copied().filter(|id| !self.failing.contains(id)).collect();
                silent.into_iter().for_each(|id| self.note_old_data(id));
                self.enter(read);
            }
            let (was_disturbed, table) = (self.link.disturbances() > disturbances, &mut self.dossier.record.table);
            for id in suspects.difference(&self.failing).filter(|id| !self.dossier.annex.kept_old_data.contains(id)) {
                table.entries.remove(id);
                self.link.bad_blocks.remove(id);
                self.dossier.annex.passing_errors += 1;
            }
            suspects.retain(|id| was_disturbed && self.failing.contains(id));
            suspects.extend(table.ids().filter(|id| !known.contains(id)));
            suspects.retain(|id| !self.link.named_by_chips.contains(id));
            // Nothing shows whether an erase has lost writes.
            let is_doubtful = !suspects.is_empty() || (read.is_none() && was_disturbed && repeats == 0);
            if !is_doubtful || repeats == MAX_REPEATS || self.is_hopeless() {
                read.into_iter()
                    .for_each(|read| self.count(|it| (it.bytes_verified, it.bytes_failed) = (read.good, read.failed)));
                self.dossier.suspects.clear();
                return Ok(condition);
            }
            repeats += 1;
            self.begin_pass_again();
        }
    }

    /// Once may be a glitch. A block that twice takes a write and shows old data is never secured, whatever
    /// it shows later: that may come from a cache, or from one of several copies.
    pub(super) fn note_old_data(&mut self, block: rmm_media::BlockId) {
        if !self.has_shown_old_data.insert(block) {
            self.dossier.annex.kept_old_data.insert(block);
        }
    }

    pub(super) fn begin_pass_again(&mut self) {
        self.dossier.record.run.offset = 0;
        self.count(|it| (it.bytes_written, it.bytes_verified, it.bytes_failed) = (0, 0, 0));
        self.link.activity.work = self.dossier.work();
    }

    pub(super) fn is_good(&self, block: rmm_media::BlockId) -> bool {
        self.dossier.record.table.standing(block).is_none()
    }

    fn write_and_read(
        &mut self,
        ranges: &[Range<u64>],
        content: Content<'_>,
    ) -> Result<(Condition, Option<Tally>), Halt> {
        self.link.is_hasty = self.is_hopeless();
        let is_ours = |site: &Range<u64>| ranges.iter().any(|range| overlap(range, site));
        // Some caches keep a small write for good, and let only a long one through.
        let (size, site) = (self.link.raw.size(), self.label_at(End::High, content, |_, _| Ok(true))?);
        let margin = TRANSFER.min(size / 16) / label::UNIT * label::UNIT;
        let high = site.map_or(size..size, |site| site.start.saturating_sub(margin)..size.min(site.end + margin));
        let around_high = without(&without(ranges, &(0..high.start)), &(high.end..size));
        let start = self.dossier.record.run.offset;
        let rest = without(&without(ranges, &high), &(0..start));
        let mut tally = Tally::default();
        self.write(&rest, content, &mut tally, |engine, tally, end| {
            // From the first checkpoint on, a medium that has been filled again is told from an untouched one.
            let is_first = !engine.dossier.record.run.has_made_progress();
            let is_due = is_first || engine.saved.elapsed() >= SAVE_INTERVAL || engine.link.report().is_err();
            // The high site is still to come, so the pass goes on from before it.
            if is_due && end <= high.start { engine.checkpoint(tally, end) } else { Ok(()) }
        })?;
        self.flush()?;
        self.enter(&mut tally);

        let reads = |engine: &Self| !matches!(content, Content::Erased) && !engine.is_hopeless();
        let is_address_test = matches!(content, Content::Addresses(_)) && reads(self);
        if is_address_test {
            self.displace_favourites()?;
        }
        let mut read_early = Vec::new();
        let (mut read, mut unread) = (Tally::default(), without(ranges, &high));
        let low = self.label_at(End::Low, content, |engine, site| {
            let before = read.failed;
            if reads(engine) && is_ours(site) {
                engine.read_back(std::slice::from_ref(site), content, &mut read)?;
                unread = without(&unread, site);
                read_early.push(site.clone());
            }
            Ok(read.failed == before)
        });
        if let Err(Halt::Medium(_)) = low {
            // A medium that cannot be read may still take the rest.
            self.write(&around_high, content, &mut tally, |_, _, _| Ok(())).and_then(|()| self.put_label()).ok();
        }
        if low?.is_none() {
            self.link.label = None;
        }
        self.write(&around_high, content, &mut tally, |_, _, _| Ok(()))?;
        self.flush()?;
        self.tally_up(&mut tally);
        let mut condition = self.condition()?;
        if !reads(self) {
            read.shared_cells.into_iter().for_each(|obstacle| self.obstruct(obstacle));
            return Ok((condition, None));
        }
        if is_address_test {
            let quarter = 0..(self.link.raw.size() / 4).next_multiple_of(label::UNIT);
            let first = without(&unread, &(quarter.end..u64::MAX));
            self.read_back(&first, content, &mut read)?;
            self.check_unwritten(&condition)?;
            self.evict(&first, content)?;
            self.displace_favourites()?;
            (unread, condition) = (without(&unread, &quarter), self.condition()?);
        }
        unread.extend(around_high);
        self.read_back(&unread, content, &mut read)?;
        for site in read_early.iter().filter(|_| is_address_test) {
            read.shared_cells = read.shared_cells.or(self.overwritten_label(site, content)?);
        }
        self.check_unwritten(&condition)?;
        Ok((condition, Some(read)))
    }

    /// Some caches give way only to writes, and would answer for the end of the medium however much is
    /// read before. So `ranges`, which have been read, are written once more.
    fn evict(&mut self, ranges: &[Range<u64>], content: Content<'_>) -> Result<(), Halt> {
        let (mut tally, done) = (Tally::default(), self.link.activity.work.done);
        self.write(ranges, content, &mut tally, |engine, _, _| {
            engine.link.activity.work.done = done;
            Ok(())
        })?;
        self.enter(&mut tally);
        self.count(|it| it.bytes_written += tally.good);
        self.flush()
    }

    /// Moves the run's offset to `end`, once all before it is on the medium.
    fn checkpoint(&mut self, tally: &mut Tally, end: u64) -> Result<(), Halt> {
        self.flush()?;
        self.tally_up(tally);
        self.dossier.record.run.offset = end;
        self.save()
    }

    fn tally_up(&mut self, tally: &mut Tally) {
        self.enter(tally);
        let Tally { good, failed, .. } = std::mem::take(tally);
        self.count(|it| (it.bytes_written, it.bytes_failed) = (it.bytes_written + good, it.bytes_failed + failed));
    }

    /// Moves the failures of `tally` to the table.
    pub(super) fn enter(&mut self, tally: &mut Tally) {
        tally.shared_cells.take().into_iter().for_each(|obstacle| self.obstruct(obstacle));
        for (id, circumstance) in std::mem::take(&mut tally.failures) {
            let record = &mut self.dossier.record;
            self.failing.extend((self.failing.len() <= 2 * MAX_BAD_BLOCKS).then_some(id));
            if record.table.standing(id).is_none() && record.table.len() >= MAX_BAD_BLOCKS {
                return self.obstruct(Obstacle::TooManyBadBlocks);
            }
            self.dossier.suspects.extend(self.link.bad_blocks.insert(id).then_some(id));
            record.table.entries.entry(id).or_insert(BadBlock::found(circumstance, record.run.step, record.run.number));
        }
    }

    /// The high site is written after the low one is read, so only this shows that they are one cell.
    fn overwritten_label(&mut self, site: &Range<u64>, content: Content<'_>) -> Result<Option<Obstacle>, Halt> {
        let mut found = AlignedBuffer::filled(0, label::UNIT as usize);
        for _ in 0..3 {
            self.link.transfer(Transfer::Read(&mut found), site.start, content, |_| true)?;
            let shared = shared_cells(content, &self.dossier.record.run.id(), &found, site.start);
            if shared.is_some() || Label::parse(&found).is_some() {
                return Ok(shared);
            }
        }
        Ok(None)
    }

    /// Between passes.
    pub(super) fn put_label(&mut self) -> Result<(), Halt> {
        self.label_at(End::High, Content::Erased, |_, _| Ok(true)).map(drop)
    }

    /// Puts the label at the first site of one `end` that is in a good block, `is_fit`, and keeps it.
    /// `None` if there is no such site.
    fn label_at(
        &mut self,
        end: End,
        canary: Content<'_>,
        mut is_fit: impl FnMut(&mut Self, &Range<u64>) -> Result<bool, Halt>,
    ) -> Result<Option<Range<u64>>, Halt> {
        let [low, high] = label::sites(self.link.raw.size());
        for site in if end == End::Low { low } else { high } {
            let blocks = || super::link::pieces(site.clone(), self.link.geometry.block_size());
            if !blocks().all(|part| self.is_good(self.link.geometry.block_at(part.start))) || !is_fit(self, &site)? {
                continue;
            }
            let (wanted, mut found) = (self.label_bytes(&site, canary), AlignedBuffer::filled(0, label::UNIT as usize));
            // From here on the site holds something else than the pass has read, even if this fails.
            self.labelled.extend((!self.labelled.contains(&site)).then(|| site.clone()));
            let failed = self.link.transfer(Transfer::Write(&wanted), site.start, canary, |_| false)?;
            if !failed.is_empty() {
                // Any other error is for the pass to confirm.
                let blocks = failed.iter().map(|it| self.link.geometry.block_at(it.start));
                let named = blocks.filter(|id| self.link.named_by_chips.contains(id));
                self.enter(&mut Tally {
                    failures: named.map(|id| (id, Circumstance::WriteFailure)).collect(),
                    ..Tally::default()
                });
                continue;
            }
            self.flush()?;
            poison(&mut found);
            // A medium that has lost the label may still give it back. One that cannot be read may have it.
            if self.link.raw.read_direct(&mut found, site.start).is_err() || *found == *wanted {
                self.link.label = Some(site.clone());
                return Ok(Some(site));
            }
        }
        Ok(None)
    }

    /// In the address test each of its sectors must tell its own address, so the text stays within one.
    fn label_bytes(&self, site: &Range<u64>, content: Content<'_>) -> AlignedBuffer {
        let text = |table: &Table| Label::new(self.dossier, table, site.start, self.directory.clone()).emit();
        let with_table = (!matches!(content, Content::Addresses(_))).then(|| text(&self.dossier.lasting_table()));
        let text =
            with_table.filter(|text| text.len() as u64 <= label::UNIT).unwrap_or_else(|| text(&Table::default()));
        let mut bytes = AlignedBuffer::filled(0, label::UNIT as usize);
        Addresses::of(&self.dossier.record.run).fill(&mut bytes, site.start);
        bytes[..text.len()].copy_from_slice(&text);
        bytes
    }

    pub(super) fn flush(&mut self) -> Result<(), Halt> {
        let is_known = self.dossier.annex.obstacles.iter().any(|it| matches!(it, Obstacle::FlushFails { .. }));
        if let Some(error) = self.link.flush(is_known)? {
            self.obstruct(Obstacle::FlushFails { cause: error.to_string() });
        }
        Ok(())
    }

    pub(super) fn check_size(&self) -> Result<(), Halt> {
        let (now, then) = (self.link.raw.current_size().map_err(Halt::Medium)?, self.dossier.record.run.medium.size);
        if now == then && self.link.raw.size() == then {
            return Ok(());
        }
        Err(Halt::Medium(io::Error::other(format!("its size has changed from {then} to {now} bytes"))))
    }

    /// Fails if anything else has got hold of the medium.
    pub(super) fn condition(&self) -> Result<Condition, Halt> {
        self.check_size()?;
        let condition = self.link.raw.condition().map_err(Halt::Medium)?;
        let complaint = match &condition.other_user {
            Some(user) => format!("it is {user}"),
            None if condition.has_lost_its_name && self.has_its_name => {
                "its name now leads to another file, or to none".into()
            }
            None => return Ok(condition),
        };
        Err(Halt::Medium(io::Error::other(complaint)))
    }

    /// Fails if anyone has written to the medium since it was in the `earlier` condition.
    pub(super) fn check_unwritten(&mut self, earlier: &Condition) -> Result<(), Halt> {
        // Another program's writes may still be in the page cache.
        self.flush()?;
        if self.condition()?.write_stamp == earlier.write_stamp {
            return Ok(());
        }
        Err(Halt::Medium(io::Error::other("another program has written to it during the run")))
    }
}
