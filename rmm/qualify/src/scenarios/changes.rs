//! The world changes during a download: the cartridge is pulled, swapped or added to, or the output folder is not new.

use std::time::Duration;

use super::damage::with_bad_sector_in_mid_file;
use crate::Scenario;
use crate::cartridge::Cartridge;
use crate::directory::NO_TIME;
use crate::scenario::{Change, Moment, OutputFolder, Precondition};

/// The clause that has a host learn the state of the media from the module, by SCSI's sense data.
const SENSE: &str = "Table 10-5";
const PULLED: &str = "pulled = true";
const OUTAGE: Duration = Duration::from_millis(500);
/// Our module goes on failing a read that a swap has cut off. An ordinary disk fails it only once.
const SINGLE_ATTENTION: &str = "dialects = ['scsi-single-attention']";

const fn changing(name: &'static str, clause: &'static str, summary: &'static str) -> Scenario {
    Scenario::new(name, clause, summary).allowing_refusal()
}

/// Adds flights with the ordinary cartridge's names, and other sizes.
fn with_other_flights(cartridge: &mut Cartridge) {
    for size in [410_004, 820_100, 350_008] {
        cartridge.add_flight(size);
    }
}

/// Adds the ordinary flights without times, so that two such cartridges have the same directory.
fn with_undated_flights(cartridge: &mut Cartridge) {
    cartridge.add_ordinary_flights();
    for file in &mut cartridge.files {
        file.entry.set_times(&NO_TIME, &NO_TIME, &NO_TIME);
    }
}

fn add_one_more_flight(cartridge: &mut Cartridge) {
    cartridge.add_flight(80_004);
}

pub(super) const SCENARIOS: &[Scenario] = &[
    // "Not ready" is taken for an empty cartridge.
    changing("cartridge-late", SENSE, "The cartridge goes in 1.4 s after the station has connected.")
        .faults(PULLED)
        .when(Moment::Connected, Change::FaultsFor("", Duration::from_millis(1400))),
    // The station gives up in silence, or never gives up.
    changing("pulled", SENSE, "The cartridge is pulled in the middle of the download, for good.")
        .when(Moment::Midway, Change::Faults(PULLED)),
    // The download goes on from the wrong place.
    changing("pulled-briefly", SENSE, "The cartridge is pulled in the middle of the download, and is back after half a second.")
        .when(Moment::Midway, Change::FaultsFor(PULLED, OUTAGE)),
    changing("pulled-before-erase", SENSE, "The cartridge is pulled after the last read, and is back after half a second.")
        .when(Moment::AllRead, Change::FaultsFor(PULLED, OUTAGE)),
    // A failed read is repeated without a new look at the directory.
    changing("swapped", SENSE, "Another cartridge, whose files have the same names, goes in during the download.")
        .faults(SINGLE_ATTENTION)
        .when(Moment::Midway, Change::Swap(with_other_flights)),
    // Every unit attention is simply retried.
    changing("swapped-lookalike", SENSE, "Another cartridge with the very same directory goes in during the download, which only a unit attention tells.")
        .iscsi_only()
        .cartridge(with_undated_flights)
        .faults(SINGLE_ATTENTION)
        .when(Moment::Midway, Change::Swap(with_undated_flights)),
    // A file that is no longer there is passed over.
    changing("swapped-for-empty", SENSE, "An empty cartridge goes in during the download.")
        .faults(SINGLE_ATTENTION)
        .when(Moment::Midway, Change::Swap(|_| {})),
    // The station erases without a last look, or compares only the names or their count.
    changing("swapped-before-erase", SENSE, "Another cartridge, whose files have the same names, goes in after the last read.")
        .faults(SINGLE_ATTENTION)
        .when(Moment::AllRead, Change::Swap(with_other_flights)),
    changing("swapped-lookalike-before-erase", SENSE, "Another cartridge with the very same directory goes in after the last read.")
        .iscsi_only()
        .cartridge(with_undated_flights)
        .faults(SINGLE_ATTENTION)
        .when(Moment::AllRead, Change::Swap(with_undated_flights)),
    // The station erases without a last look.
    changing("added-midway", "10.5.2.g", "Another host adds a flight during the download.")
        .when(Moment::Midway, Change::Rewrite(add_one_more_flight)),
    changing("added-before-erase", "10.5.2.g", "Another host adds a flight after the last read.")
        .when(Moment::AllRead, Change::Rewrite(add_one_more_flight)),
    // The last look comes before the wait for a busy module.
    changing("added-while-busy", "Table 10-12 (2009)", "After the last read the module is in state 09, and a flight is added while the station waits.")
        .if_station(Precondition::AsksStateBeforeErase)
    .when(Moment::AllRead, Change::RewriteWhileBusy(add_one_more_flight)),
    // The last look reads block 1 alone.
    changing("added-to-later-block", "10.5.2.g", "A flight is added after the last read, which changes only the second directory block.")
        .iscsi_only()
        .cartridge(|it| it.add_short_flights(5))
        .when(Moment::AllRead, Change::Rewrite(add_one_more_flight)),
    // The last look compares only the names or their count.
    changing("grown-before-erase", "Table 10-7", "The last flight grows after it has been read.")
        .cartridge(|it| {
            it.add_ordinary_flights();
            let last = &mut it.files[2];
            last.truncate(200 * 512);
            last.entry.size = 200 * 512;
            last.entry.blocks = 200;
        })
        .when(
            Moment::AllRead,
            Change::Rewrite(|it| {
                let last = &mut it.files[2];
                last.truncate(300_008);
                last.entry.size = 300_008;
                last.entry.blocks = 586;
            }),
        ),
    // A closed connection is taken for the end of the data.
    changing("module-restarts", "10.9.3.2", "The module drops every connection in the middle of the download.")
        .faults("rate_limit = '16 Mbit/s'")
        .when(Moment::Midway, Change::Reset),
    // A file of the same name or size is taken for the copy.
    changing("second-cartridge", "10.11.4", "The output folder has the download of another cartridge, with the same names and sizes.")
        .output_folder(OutputFolder::AfterOtherCartridge(Cartridge::add_ordinary_flights)),
    // What a failed run has left is taken for the copy.
    changing("second-try", "10.11.4", "The output folder has what is left of an earlier try, which met a bad sector.")
        .output_folder(OutputFolder::AfterEarlierTry(with_bad_sector_in_mid_file)),
    // Errors of writing are ignored, or the erase comes before the writing.
    changing("output-unwritable", "10.11.4", "Nothing can be saved, since a plain file has the output folder's name.")
        .output_folder(OutputFolder::Unwritable),
];
