//! The drive's own erase, and showing that it has worked: markers are planted before it, and the whole
//! medium is searched for them afterwards.

use std::io;
use std::ops::Range;

use rmm_media::{AlignedBuffer, Purge, overlap};

use super::content::Content;
use super::pass::subtract_range;
use super::sweep::{ReadResult, Tally};
use super::{Engine, Halt};
use crate::addresses::AddressPattern;
use crate::{DriveEraseResult, PurgeEvidence};

const MARKER_COUNT: u64 = 256;
const MARKER_SIZE: u64 = 4096;

impl Engine<'_> {
    pub(super) fn run_drive_erase(&mut self) -> Result<(), Halt> {
        let markers = AddressPattern::markers_of(&self.run_state.record.run);
        let places = self.plant_markers(markers)?;
        let mut evidence = PurgeEvidence { markers_planted: places.len() as u64, ..PurgeEvidence::default() };
        self.check_label(self.link.label.clone())?;
        if self.swap_detector.is_suspected {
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
                if self.refuses_reads_as_announced(&places) {
                    evidence.reads_were_refused = true;
                    self.write(
                        std::slice::from_ref(&(0..raw.size())),
                        Content::Erased,
                        &mut Tally::default(),
                        |_, _, _| Ok(()),
                    )?;
                    self.flush()?;
                } else {
                    self.search_for_markers(markers, &mut evidence)?;
                }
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
        match (self.write_high_label(), &result) {
            (Err(Halt::Medium(error)), DriveEraseResult::Failed(cause)) => {
                return Err(Halt::Medium(io::Error::other(format!("{cause}, and since then {error}"))));
            }
            (written, _) => written?,
        }
        self.run_state.record.run.drive_erase = result;
        self.run_state.annex.purge = Some(evidence);
        Ok(())
    }

    /// Whether the drive has said that it may refuse reads after its erase, and now refuses that of every marker.
    fn refuses_reads_as_announced(&self, markers: &[Range<u64>]) -> bool {
        let is_refused = |place: &Range<u64>| {
            let mut bytes = AlignedBuffer::filled(0, (place.end - place.start) as usize);
            self.link.raw.read_direct(&mut bytes, place.start).is_err()
        };
        self.run_state.annex.drive.as_ref().is_some_and(|it| it.needs_writes_after_erase)
            && markers.iter().all(is_refused)
    }

    /// Writes the markers, and returns the places of those that were read back. The address test's data are not enough,
    /// since an earlier try may have erased them already.
    fn plant_markers(&mut self, markers: AddressPattern) -> Result<Vec<Range<u64>>, Halt> {
        let size = self.link.raw.size();
        let content = Content::Addresses(markers);
        let last = (size / MARKER_SIZE).saturating_sub(1);
        let starts = (0..MARKER_COUNT)
            .map(|n| (u128::from(last) * u128::from(n) / u128::from(MARKER_COUNT - 1)) as u64 * MARKER_SIZE);
        let mut places: Vec<Range<u64>> = starts.map(|start| start..size.min(start + MARKER_SIZE)).collect();
        places.dedup();
        let good = self.good_ranges();
        places = subtract_range(&places, &self.link.label.clone().unwrap_or_default());
        places.retain(|place| good.iter().any(|good| good.start <= place.start && place.end <= good.end));
        self.write(&places, content, &mut Tally::default(), |_, _, _| Ok(()))?;
        self.flush()?;
        let mut planted = Vec::new();
        for place in places {
            let mut tally = Tally::default();
            self.read_back(std::slice::from_ref(&place), content, &mut tally)?;
            if tally.is_clean() {
                planted.push(place);
            }
        }
        Ok(planted)
    }

    fn search_for_markers(&mut self, markers: AddressPattern, evidence: &mut PurgeEvidence) -> Result<(), Halt> {
        let addresses = AddressPattern::of(&self.run_state.record.run);
        let good = self.good_ranges();
        let size = self.link.raw.size();
        self.read(std::slice::from_ref(&(0..size)), |ReadResult { data, unreadable, .. }| {
            let has_marker = |sector: &&[u8]| markers.is_at_start_of(sector) || addresses.is_at_start_of(sector);
            evidence.sectors_left += data.chunks(512).filter(has_marker).count() as u64;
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
