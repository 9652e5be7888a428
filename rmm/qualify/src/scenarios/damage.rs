//! Damaged cartridges. A station passes by getting everything, or by saying that it cannot and erasing nothing.
//!
//! An FTP server shows only the files that it has found, so most damage to a directory applies to iSCSI alone.

use crate::Scenario;
use crate::cartridge::Cartridge;
use crate::directory::FILL;

/// How many bytes a station may keep after a flight whose end it had to search for.
const SEARCH_EXCESS: u64 = 16 << 20;

const fn directory_damage(name: &'static str, clause: &'static str, summary: &'static str) -> Scenario {
    Scenario::new(name, clause, summary).iscsi_only().allowing_refusal()
}

/// Adds the flight during which the recorder lost its power. Its entry was last written after `listed_size` bytes.
fn add_open_flight(cartridge: &mut Cartridge, listed_size: u64) {
    cartridge.is_shut_down = false;
    let flight = cartridge.add_flight(900_004);
    flight.entry.size = listed_size;
    flight.entry.blocks = listed_size.div_ceil(512);
    flight.entry.closed = Some(crate::directory::NO_TIME);
    flight.allowed_excess = SEARCH_EXCESS;
}

/// Makes one block of the ordinary cartridge's file `index` unreadable. `block` counts from the file's first.
fn with_bad_sector(cartridge: &mut Cartridge, index: usize, block: u64) {
    cartridge.add_ordinary_flights();
    let address = cartridge.files[index].entry.start + block;
    cartridge.make_unreadable(address..address + 1);
}

pub(super) fn with_bad_sector_in_mid_file(cartridge: &mut Cartridge) {
    with_bad_sector(cartridge, 1, 801);
}

pub(super) const SCENARIOS: &[Scenario] = &[
    // The Shutdown flag is ignored, or gives only a warning.
    directory_damage(
        "power-lost",
        "Table 10-6",
        "The recorder lost its power: the Shutdown flag is clear, and the last flight goes on past its entry.",
    )
    .cartridge(|it| {
        it.add_short_flights(2);
        add_open_flight(it, 256 << 10);
    }),
    // An open entry is taken for a deleted one.
    directory_damage(
        "power-lost-entry-empty",
        "Table 10-6",
        "The Shutdown flag is clear, and the last flight's entry still counts no blocks.",
    )
    .cartridge(|it| {
        it.add_short_flights(2);
        add_open_flight(it, 0);
    }),
    // An empty directory is taken for an empty cartridge before the flag is looked at.
    directory_damage(
        "power-lost-no-entry",
        "Table 10-6",
        "The Shutdown flag is clear, and the only flight has no entry yet.",
    )
    .cartridge(|it| {
        add_open_flight(it, 0);
        it.directory[0].files.clear();
    }),
    // The flag is taken from the last block that was read, where it is always set.
    directory_damage(
        "power-lost-long-directory",
        "Table 10-6",
        "The Shutdown flag is clear in block 1 alone, and the open flight is in the third block.",
    )
    .cartridge(|it| {
        it.add_short_flights(9);
        add_open_flight(it, 256 << 10);
    }),
    directory_damage(
        "power-lost-no-size",
        "Table 10-7",
        "The Shutdown flag is clear, and the open flight has no FileSize and too few blocks.",
    )
    .cartridge(|it| {
        it.add_short_flights(2);
        add_open_flight(it, 256 << 10);
        it.files[2].entry.size = FILL;
    }),
    // The chain is followed for ever, or a loop is taken for the end.
    directory_damage(
        "chain-loops",
        "10.5.2.a",
        "The second directory block links back to the first, so the third is out of reach.",
    )
    .cartridge(|it| {
        it.add_short_flights(10);
        it.directory[1].forward = Some(1);
    }),
    // A link that cannot be followed is taken for the end.
    directory_damage(
        "chain-leaves-volume",
        "10.5.2.a",
        "The first block's forward link points past the end of the volume.",
    )
    .cartridge(|it| {
        it.add_short_flights(6);
        it.directory[0].forward = Some(900_000);
    }),
    // The magic number is checked in block 1 alone, or its absence is taken for the end.
    directory_damage(
        "chain-block-blank",
        "Table 10-6",
        "The second directory block was never written, and reads as zeros.",
    )
    .cartridge(|it| {
        it.add_short_flights(6);
        it.directory[1].is_blank = true;
    }),
    directory_damage("chain-block-unreadable", "10.5.2.a", "The second directory block is a bad sector.").cartridge(
        |it| {
            it.add_short_flights(6);
            let address = it.directory[1].address;
            it.make_unreadable(address..address + 1);
        },
    ),
    // A cartridge without a directory is taken for an empty one.
    directory_damage("no-directory", "10.5.2", "Block 1 reads as zeros, and three flights lie behind it.").cartridge(
        |it| {
            it.add_ordinary_flights();
            it.directory[0].is_blank = true;
        },
    ),
    // A listing that fails is taken for an empty one.
    Scenario::new("directory-unreadable", "10.5.2", "Block 1 is a bad sector, so the files cannot be listed.")
        .allowing_refusal()
        .cartridge(|it| {
            it.add_ordinary_flights();
            it.make_unreadable(1..2);
        }),
    // The count is trusted, and entries are read from beyond the block.
    directory_damage(
        "entry-count-too-large",
        "10.5.2.l",
        "A directory block claims 40,000 entries, and has room for four.",
    )
    .cartridge(|it| {
        it.add_short_flights(6);
        it.directory[0].entry_count = Some(40_000);
    }),
    // The lesser of the two is taken in silence.
    directory_damage(
        "size-exceeds-blocks",
        "Table 10-7",
        "A file's block count is too small for its FileSize, which is right.",
    )
    .cartridge(|it| {
        it.add_ordinary_flights();
        it.files[1].entry.blocks = 100;
    }),
    // An entry that fails a check is passed over in silence.
    directory_damage("file-past-end", "Table 10-7", "The volume ends in the middle of the last flight.").cartridge(
        |it| {
            it.add_ordinary_flights();
            it.files[2].truncate(400 * 512);
            it.capacity = Some(it.files[2].entry.start + 400);
        },
    ),
    // A failed read is filled with zeros, skipped, or tried for ever.
    Scenario::new("bad-sector", "Table 10-5", "One block in the middle of a flight cannot be read.")
        .allowing_refusal()
        .cartridge(with_bad_sector_in_mid_file),
    // Only the last file's result decides, or a file that gives no bytes is passed over.
    Scenario::new("bad-sector-at-start", "Table 10-5", "The first block of the first flight cannot be read.")
        .allowing_refusal()
        .cartridge(|it| with_bad_sector(it, 0, 0)),
    // The last, short read is not checked.
    Scenario::new("bad-sector-at-end", "Table 10-5", "The last block of the last flight cannot be read.")
        .allowing_refusal()
        .cartridge(|it| with_bad_sector(it, 2, 585)),
    // A second try is appended to the first, or goes on from the wrong place.
    Scenario::new("weak-sector", "Table 10-5", "One block of a flight fails at first, and can be read at a later try.")
        .allowing_refusal()
        .cartridge(|it| {
            with_bad_sector_in_mid_file(it);
            // Over SCSI the module reads twice before it reports an error.
            it.bad_sectors[0].failures_left = Some(2);
        }),
];
