//! The lamps of table 10-10 in the 2009 edition.

use std::sync::Arc;
use std::time::Duration;

use rmm_device::recorder::{Lamp, Lamps};
use rmm_device::{Media, State, Status};
use rmm_volume::ConfigurationFile;

/// Computes the state of each lamp. This may wait for a disk.
pub fn lamps(media: &Arc<Media>, status: Status, is_record_switch_on: bool) -> Lamps {
    let lamp = |is_on| if is_on { Lamp::On } else { Lamp::Off };
    let is_recording = status.state.is_recording();
    let is_erased = media.volume().ok().flatten().is_some_and(|volume| {
        let setup_file = ConfigurationFile::SetupRmm.name();
        volume.catalog.faults.is_empty() && volume.catalog.files().iter().all(|file| file.name == setup_file)
    });
    let is_unready = status.state.progress().is_none() && media.disk().is_err();
    let has_failed = status.critical > 0 || status.state == State::Fail;
    Lamps {
        erase: if matches!(status.state, State::Erase(_)) { Lamp::Flash } else { lamp(is_erased) },
        record: lamp(is_recording),
        fault: lamp(is_unready || has_failed || (is_record_switch_on && !is_recording)),
        bit: lamp(matches!(status.state, State::Bit(_))),
        declassify: match status.state {
            State::Sanitize(_) => Lamp::Flash,
            _ => lamp(media.is_sanitized() && !is_unready),
        },
    }
}

/// Returns which lamps are lit at `time`, in field order. A flashing lamp is on for 500 ms and off for 500 ms.
pub(crate) fn lit_lamps(Lamps { erase, record, fault, bit, declassify }: Lamps, time: Duration) -> [bool; 5] {
    [erase, record, fault, bit, declassify]
        .map(|it| it == Lamp::On || (it == Lamp::Flash && time.subsec_millis() < 500))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lamp_flashes_once_a_second() {
        let lamps =
            Lamps { erase: Lamp::Off, record: Lamp::On, fault: Lamp::Off, bit: Lamp::Off, declassify: Lamp::Flash };
        for (at, is_lit) in [(0, true), (499, true), (500, false), (999, false), (1000, true)] {
            assert_eq!(lit_lamps(lamps, Duration::from_millis(at)), [false, true, false, false, is_lit], "at {at} ms");
        }
    }
}
