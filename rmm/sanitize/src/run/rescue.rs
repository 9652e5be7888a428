//! Erases as much as possible of a medium that stops every run at the same offset.

use std::io;
use std::ops::Range;

use rmm_media::AlignedBuffer;

use super::content::Content;
use super::link::{Transfer, aligned_pieces};
use super::pass::subtract_range;
use super::sweep::Tally;
use super::{Engine, Halt};

impl Engine<'_> {
    /// Erases a medium that has disconnected twice during a write to `place`. Everything else is erased first, and then
    /// `place` sector by sector, which identifies the faulty sector for the next attempt.
    pub(super) fn erase_around(&mut self, place: Range<u64>) -> Result<(), Halt> {
        let unit = self.link.raw.write_unit();
        let whole = 0..self.link.raw.size();
        self.write(&subtract_range(&[whole], &place), Content::Erased, &mut Tally::default(), |_, _, _| Ok(()))?;
        self.link.label = None;
        self.write_high_label()?;
        let ones = AlignedBuffer::filled(0xFF, unit as usize);
        for sector in aligned_pieces(place.clone(), unit) {
            let ones = &ones[..(sector.end - sector.start) as usize];
            match self.link.transfer(Transfer::Erase(ones), sector.start, Content::Erased, |_| true) {
                Err(Halt::Medium(error)) if sector == place => {
                    let advice = "every other sector has been overwritten once; destroy the medium";
                    return Err(Halt::Medium(io::Error::other(format!(
                        "it goes away whenever byte {} is written ({error}); {advice}",
                        place.start
                    ))));
                }
                result => result?,
            };
            self.flush()?;
            self.link.report_progress()?;
        }
        self.restart_run()
    }

    /// Erases the allocated parts of an image whose file system is full. Its holes cannot be written, but hold no data.
    pub(super) fn erase_allocated_ranges(&mut self) {
        const ERASE_SIZE: u64 = 64 << 10;
        let raw = self.link.raw;
        let ones = AlignedBuffer::filled(0xFF, ERASE_SIZE as usize);
        let mut next = 0;
        let erase = |part: Range<u64>| raw.erase(&ones[..(part.end - part.start) as usize], part.start).is_ok();
        while let Some(start) = raw.next_data(next)
            && self.link.report_progress().is_ok()
        {
            next = raw.size().min((start / ERASE_SIZE + 1) * ERASE_SIZE);
            if !erase(start..next) {
                for sector in aligned_pieces(start..next, raw.write_unit()) {
                    erase(sector);
                }
            }
        }
        // The run reports the error that stopped it, and not one from here.
        raw.sync().ok();
    }
}
