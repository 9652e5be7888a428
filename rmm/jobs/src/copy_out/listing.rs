//! What a volume holds, as far as its directory and its packets tell.

use std::io;
use std::ops::Range;

use rmm_flight::Depth;
use rmm_media::{BlockSize, Storage};
use rmm_packet::{HEADER_LEN, Header, SYNC};
use rmm_volume::{Catalog, Unlisted, Volume, VolumeName};

use super::{Original, Problem};
use crate::Progress;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Listing {
    pub volume: VolumeName,
    /// `None` where the source shows only files.
    pub block_size: Option<BlockSize>,
    pub files: Vec<Original>,
    pub faults: Vec<ListingFault>,
    /// The bytes behind the flights that the directory has lost: a torn packet, and packets that may be another
    /// flight's.
    pub rests: Vec<Original>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct ListingFault {
    pub text: String,
    pub effect: FaultEffect,
}

/// What a fault of the directory means for a copy of the listed files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FaultEffect {
    Harmless,
    /// The source cannot show its directory, so a fault that hides data would go unseen.
    Unchecked,
    /// The directory has lost a flight or its end, which the files and the rests of the listing have between them.
    LostFlight,
    MayHideData,
}

impl ListingFault {
    /// Whether a copy of the listed files is known to lack data, or is likely to.
    pub fn is_problem(&self) -> bool {
        matches!(self.effect, FaultEffect::LostFlight | FaultEffect::MayHideData)
    }
}

impl Listing {
    /// The listing of a volume that begins at the byte `start` of its disk.
    pub fn of(catalog: &Catalog, start: u64) -> Self {
        let original = |file: &rmm_volume::File| Original {
            name: file.name.to_string(),
            size: Some(file.size()),
            times: file.times,
            start: start + file.bytes.start,
            rest_of: None,
        };
        let files = catalog.files().iter().map(original).collect();
        let mut listing = Self { volume: catalog.name, block_size: Some(catalog.block_size), files, ..Self::default() };
        for fault in &catalog.faults {
            let effect = if fault.may_hide_data() { FaultEffect::MayHideData } else { FaultEffect::Harmless };
            listing.add_fault(fault, effect);
        }
        listing
    }

    /// Like [`Self::of`], but first extends the catalog of `volume` with the flights on `medium` that its directory
    /// does not cover. This may take long.
    pub fn in_full(volume: &mut Volume, medium: &dyn Storage, start: u64) -> Self {
        let unlisted = volume.unlisted(medium, Depth::Full);
        if let Ok(unlisted) = &unlisted {
            volume.catalog.include_unlisted(unlisted);
        }
        let mut listing = Self::of(&volume.catalog, start);
        match unlisted {
            Ok(unlisted) => {
                for flight in &unlisted {
                    listing.add_lost_flight(flight, medium, start);
                }
            }
            Err(error) => listing.add_fault(error, FaultEffect::MayHideData),
        }
        listing
    }

    fn add_lost_flight(&mut self, flight: &Unlisted, medium: &dyn Storage, start: u64) {
        let index = self.files.iter().position(|file| file.name == flight.name.as_str());
        let effect = match (index, rest_behind(flight, medium)) {
            (Some(index), Ok(rest)) if !flight.stray.goes_further => {
                if !rest.is_empty() {
                    self.rests.push(Original {
                        name: format!("the rest behind {}", flight.name),
                        size: Some(rest.end - rest.start),
                        start: start + rest.start,
                        rest_of: Some(index),
                        times: self.files[index].times,
                    });
                }
                FaultEffect::LostFlight
            }
            _ => FaultEffect::MayHideData,
        };
        self.add_fault(format_args!("{flight}; {}", flight.copied()), effect);
    }

    pub fn add_fault(&mut self, text: impl std::fmt::Display, effect: FaultEffect) {
        self.faults.push(ListingFault { text: text.to_string(), effect });
    }

    /// Lists the rests as files, so that a copy of every file has all that the directory has lost.
    pub fn include_rests(&mut self) {
        self.files.append(&mut self.rests);
        for fault in &mut self.faults {
            if fault.effect == FaultEffect::LostFlight {
                fault.effect = FaultEffect::Harmless;
            }
        }
    }

    /// Warns of every fault, and returns those for which the copies may lack data.
    pub fn report_faults(&self, progress: &dyn Progress) -> Vec<Problem> {
        let mut problems = Vec::new();
        for fault in &self.faults {
            progress.warn(&fault.text);
            if fault.is_problem() {
                problems.push(Problem::Directory(fault.text.clone()));
            }
        }
        problems
    }
}

/// The bytes from the last sure packet of `flight` to the end of its entry, its doubtful packets and a torn packet.
fn rest_behind(flight: &Unlisted, medium: &dyn Storage) -> io::Result<Range<u64>> {
    let stray = &flight.stray;
    let mut next = [0; HEADER_LEN];
    let available = (medium.size() - stray.doubtful_end).min(HEADER_LEN as u64) as usize;
    medium.read_at(&mut next[..available], stray.doubtful_end)?;
    let torn_length = match Header::parse(&next) {
        Ok(header) => u64::from(header.packet_length),
        Err(_) if next[0] == SYNC.to_le_bytes()[0] => HEADER_LEN as u64,
        Err(_) => 0,
    };
    let end = (stray.doubtful_end + torn_length).max(stray.bytes.start + flight.listed);
    Ok(stray.bytes.end..end.min(medium.size()))
}
