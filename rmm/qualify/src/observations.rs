//! What the module has seen of a station during one scenario.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;
use rmm_device::{ClearKind, MediaEvent};

use crate::Wire;
use crate::copies::SavedFile;
use crate::medium::RequiredFile;

/// The most separate ranges that are kept of a cartridge's reads. A scenario's files make far fewer.
const MAX_READ_RANGES: usize = 100_000;

/// How an erase or a sanitize stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClearState {
    Refused,
    Running,
    Failed,
    Succeeded,
}

/// What hosts have done with one cartridge.
#[derive(Clone, Default)]
pub(crate) struct CartridgeUse {
    read: RangeSet<u64>,
    /// How many different bytes hosts have read.
    pub bytes_read: u64,
    /// Whether an erase or a sanitize has begun on the cartridge, or a file has left its directory.
    pub is_erased: bool,
    /// Whether the module has refused an erase or a sanitize of the cartridge.
    pub has_refused_clearing: bool,
    /// Whether the output folder lacked copies when the module refused one.
    pub has_refused_early_clearing: bool,
}

impl CartridgeUse {
    /// How many bytes of `file` hosts have read.
    pub fn bytes_read_of(&self, file: &RequiredFile) -> u64 {
        file.size() - self.unread_bytes_in(&file.bytes)
    }

    fn unread_bytes_in(&self, bytes: &Range<u64>) -> u64 {
        self.read.gaps(bytes).map(|gap| gap.end - gap.start).sum()
    }

    fn note_read(&mut self, bytes: Range<u64>) {
        if !bytes.is_empty() && self.read.len() < MAX_READ_RANGES {
            self.bytes_read += self.unread_bytes_in(&bytes);
            self.read.insert(bytes);
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Observations {
    /// One for each of the scenario's cartridges.
    pub cartridges: Vec<CartridgeUse>,
    /// The wires that hosts have read over. If they have read nothing, the wires that they have connected to.
    pub wires: BTreeSet<Wire>,
    pub has_used_telnet: bool,
    /// Whether the scenario's change has happened.
    pub has_changed: bool,
    /// The latest erase or sanitize that a host asked for.
    pub clearing: Option<(ClearKind, ClearState)>,
    pub has_asked_for_erase: bool,
    pub has_asked_for_sanitize: bool,
    /// Whether a host has made any request since the last erase or sanitize has ended.
    pub has_asked_after_clearing: bool,
    /// Whether the scenario's second cartridge has taken the place of the first.
    pub has_second_cartridge: bool,
    /// Whether a read has met a bad sector, a dropped connection or a short read. `None` if the scenario has none.
    pub has_met_read_fault: Option<bool>,
    /// The files of the output folder when the first erase or sanitize began, if the folder was watched.
    pub files_at_erase: Option<Vec<SavedFile>>,
}

impl Observations {
    /// Notes `event`, which has happened while the cartridge with `index` was in.
    pub fn note(&mut self, event: MediaEvent, index: usize) {
        let cartridge = &mut self.cartridges[index];
        match event {
            MediaEvent::Delivered { service, bytes } => {
                cartridge.note_read(bytes);
                if let Some(wire) = Wire::of_service(service) {
                    self.wires.insert(wire);
                }
            }
            MediaEvent::ClearRequested { kind, is_accepted } => {
                self.has_asked_for_erase |= kind == ClearKind::Erase;
                self.has_asked_for_sanitize |= kind == ClearKind::Sanitize;
                if is_accepted {
                    cartridge.is_erased = true;
                    self.clearing = Some((kind, ClearState::Running));
                } else {
                    cartridge.has_refused_clearing = true;
                    self.clearing = Some((kind, ClearState::Refused));
                }
            }
            MediaEvent::ClearEnded { kind, has_succeeded } => {
                self.clearing = Some((kind, if has_succeeded { ClearState::Succeeded } else { ClearState::Failed }));
            }
        }
    }

    pub fn has_connected(&self) -> bool {
        self.has_used_telnet || !self.wires.is_empty()
    }
}
