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

impl Engine<'_> {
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
}
