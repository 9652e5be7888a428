//! Putting the label of the unfinished run on the medium.

use std::ops::Range;

use rmm_media::AlignedBuffer;

use super::content::Content;
use super::link::Transfer;
use super::sweep::{Tally, poison, shared_cells};
use super::{Engine, Halt};
use crate::addresses::Addresses;
use crate::{Circumstance, Label, Obstacle, Table, label};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Low,
    High,
}

/// Two cards in one reader are alike in all but the label, and a swap shows as no more than a glitch.
#[derive(Default)]
pub(super) struct LabelWatch {
    /// The link's disturbances when the label was last seen. `None` after an error that the link has not counted.
    pub seen_at: Option<u64>,
    /// The medium may be another one, so the run must begin again.
    pub is_lost: bool,
    losses: u32,
}

impl LabelWatch {
    /// A drive that loses its label at every glitch must still come to an end.
    const MAX_LOSSES: u32 = 8;

    pub fn note_stranger(&mut self, is_stranger: bool) {
        self.is_lost |= is_stranger && self.losses < Self::MAX_LOSSES;
    }

    pub fn take_loss(&mut self) -> bool {
        self.losses += u32::from(self.is_lost);
        std::mem::take(&mut self.is_lost)
    }
}

impl Engine<'_> {
    pub(super) fn has_label_at(&mut self, offset: u64) -> bool {
        let run_id = self.dossier.record.run.id();
        // A read may deliver nothing.
        (0..2)
            .any(|_| Label::at(&mut self.link.probe(), offset).is_ok_and(|it| it.is_some_and(|it| it.run_id == run_id)))
    }

    /// Looks for the label at `site`, if anything has disturbed the link since it was last seen.
    pub(super) fn check_label(&mut self, site: Option<Range<u64>>) -> Result<(), Halt> {
        let is_disturbed = self.watch.seen_at.replace(self.link.disturbances()) != self.watch.seen_at;
        let is_due = |site: &Range<u64>| is_disturbed && self.is_good(self.link.geometry.block_at(site.start));
        let Some(site) = site.filter(is_due) else { return Ok(()) };
        let Some(found) = self.link.probe().read(site.start, label::UNIT) else { return Ok(()) };
        if Label::parse(&found).is_some_and(|it| it.run_id == self.dossier.record.run.id()) {
            return Ok(());
        }
        let is_gone = !self.has_label_at(site.start);
        self.watch.note_stranger(is_gone);
        self.convict(self.blocks_with_old_data(&found, site.start))
    }

    /// The high site is written after the low one is read, so only this shows that they are one cell.
    pub(super) fn overwritten_label(
        &mut self,
        site: &Range<u64>,
        content: Content<'_>,
    ) -> Result<Option<Obstacle>, Halt> {
        let mut found = AlignedBuffer::filled(0, label::UNIT as usize);
        for _ in 0..3 {
            self.link.transfer(Transfer::Read(&mut found), site.start, content, |_| true)?;
            let shared = shared_cells(content, &self.dossier.record.run.id(), &found, site.start);
            if shared.is_some() || Label::parse(&found).is_some() {
                return Ok(shared);
            }
            self.look_for_old_data(&found, site.start)?;
        }
        Ok(None)
    }

    /// Between passes.
    pub(super) fn put_label(&mut self) -> Result<(), Halt> {
        self.label_at(End::High, Content::Erased, |_, _| Ok(true)).map(drop)
    }

    /// Puts the label at the first site of one `end` that is in a good block, `is_fit`, and keeps it.
    /// `None` if there is no such site.
    pub(super) fn label_at(
        &mut self,
        end: End,
        canary: Content<'_>,
        mut is_fit: impl FnMut(&mut Self, &Range<u64>) -> Result<bool, Halt>,
    ) -> Result<Option<Range<u64>>, Halt> {
        self.check_label(self.link.label.clone())?;
        let [low, high] = label::sites(self.link.raw.size());
        for site in if end == End::Low { low } else { high } {
            let blocks = || super::link::pieces(site.clone(), self.link.geometry.block_size());
            if !blocks().all(|part| self.is_good(self.link.geometry.block_at(part.start))) || !is_fit(self, &site)? {
                continue;
            }
            let wanted = self.label_bytes(&site, canary);
            let mut found = AlignedBuffer::filled(0, label::UNIT as usize);
            // From here on the site holds something else than the pass has read, even if this fails.
            self.labelled.extend((!self.labelled.contains(&site)).then(|| site.clone()));
            let disturbances = self.link.disturbances();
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
            // Where the new label has taken the old one's place, nothing shows whose that was.
            let is_doubtful = self.link.label.as_ref() == Some(&site) && self.link.disturbances() > disturbances;
            self.watch.note_stranger(is_doubtful);
            poison(&mut found);
            // A medium that has lost the label may still give it back. One that cannot be read may have it.
            let is_unreadable = self.link.raw.read_direct(&mut found, site.start).is_err();
            self.watch.seen_at.take_if(|_| is_unreadable);
            if !is_unreadable && *found != *wanted {
                self.look_for_old_data(&found, site.start)?;
            }
            if is_unreadable || *found == *wanted {
                let old = self.link.label.replace(site.clone());
                self.check_label(old)?;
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
}
