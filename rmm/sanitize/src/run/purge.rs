//! The drive's own erase, and showing that it has worked: markers are planted before it, and the whole
//! medium is searched for them afterwards.

use std::ops::Range;

use rmm_media::{Purge, overlap};

use super::content::Content;
use super::pass::without;
use super::sweep::{Read, Tally};
use super::{Engine, Halt};
use crate::addresses::Addresses;
use crate::{DriveEraseResult, PurgeEvidence};

const MARKERS: u64 = 256;
const MARKER_SIZE: u64 = 4096;

impl Engine<'_> {
    pub(super) fn drive_erase(&mut self) -> Result<(), Halt> {
        let markers = Addresses::markers_of(&self.dossier.record.run);
        let mut evidence = PurgeEvidence { markers_planted: self.plant_markers(markers)?, ..PurgeEvidence::default() };
        self.check_label(self.link.label.clone())?;
        if self.swap.is_suspected {
            return Ok(());
        }
        let raw = self.link.raw;
        let purge = raw.purge(&mut |fraction| {
            self.link.activity.fraction = Some(fraction);
            self.link.report_progress().is_ok()
        });
        self.link.activity.fraction = None;
        let result = match purge {
            Ok(Purge::Abandoned) => return Err(Halt::Stopped),
            Ok(Purge::Unavailable(reason)) => {
                evidence.unavailable = Some(reason);
                DriveEraseResult::Unavailable
            }
            Err(error) => DriveEraseResult::Failed(error.to_string()),
            Ok(Purge::Done(command)) => {
                evidence.command = Some(command);
                self.search_for_markers(markers, &mut evidence)?;
                match (evidence.markers_planted, evidence.sectors_left, evidence.bytes_unreadable) {
                    (1.., 0, 0) => DriveEraseResult::Done(command.to_string()),
                    (0, ..) => DriveEraseResult::Failed(format!(
                        "no marker could be planted to show that {command} has worked"
                    )),
                    (_, 0, bytes) => DriveEraseResult::Failed(format!("{bytes} bytes cannot be read after {command}")),
                    (_, left, _) => DriveEraseResult::Failed(format!(
                        "the drive reported {command} as done, but {left} sectors still hold what was written before it"
                    )),
                }
            }
        };
        // The drive's erase has removed the label too.
        self.link.label = None;
        self.put_label()?;
        self.dossier.record.run.drive_erase = result;
        self.dossier.annex.purge = Some(evidence);
        Ok(())
    }

    /// Writes the markers, and returns how many were read back. The address test's data are not enough, since an
    /// earlier try may have erased them already.
    fn plant_markers(&mut self, markers: Addresses) -> Result<u64, Halt> {
        let size = self.link.raw.size();
        let content = Content::Addresses(markers);
        let last = (size / MARKER_SIZE).saturating_sub(1);
        let starts =
            (0..MARKERS).map(|n| (u128::from(last) * u128::from(n) / u128::from(MARKERS - 1)) as u64 * MARKER_SIZE);
        let mut places: Vec<Range<u64>> = starts.map(|start| start..size.min(start + MARKER_SIZE)).collect();
        places.dedup();
        let good = self.good_ranges();
        places = without(&places, &self.link.label.clone().unwrap_or_default());
        places.retain(|place| good.iter().any(|good| good.start <= place.start && place.end <= good.end));
        self.write(&places, content, &mut Tally::default(), |_, _, _| Ok(()))?;
        self.flush()?;
        let mut planted = 0;
        for place in places {
            let mut tally = Tally::default();
            self.read_back(&[place], content, &mut tally)?;
            planted += u64::from(tally.is_clean());
        }
        Ok(planted)
    }

    fn search_for_markers(&mut self, markers: Addresses, evidence: &mut PurgeEvidence) -> Result<(), Halt> {
        let addresses = Addresses::of(&self.dossier.record.run);
        let good = self.good_ranges();
        let size = self.link.raw.size();
        self.read(std::slice::from_ref(&(0..size)), |Read { data, unreadable, .. }| {
            let is_left = |sector: &&[u8]| markers.is_at_start_of(sector) || addresses.is_at_start_of(sector);
            evidence.sectors_left += data.chunks(512).filter(is_left).count() as u64;
            let in_good_blocks = unreadable.iter().filter(|range| good.iter().any(|good| overlap(good, range)));
            evidence.bytes_unreadable += in_good_blocks.map(|range| range.end - range.start).sum::<u64>();
            true
        })?;
        self.update_evidence(|it| {
            it.bytes_verified = size.saturating_sub(evidence.bytes_unreadable + 512 * evidence.sectors_left)
        });
        Ok(())
    }
}
