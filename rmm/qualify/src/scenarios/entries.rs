//! Lawful entries, by the address and size fields of table 10-7.

use crate::Scenario;
use crate::cartridge::{Cartridge, Contents};
use crate::directory::FILL;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Adds an ordinary flight, and then two more from `block` on.
fn with_flights_from(cartridge: &mut Cartridge, block: u64) {
    cartridge.add_flight(50_004);
    cartridge.next_block = block;
    cartridge.add_flight(600_100);
    cartridge.add_flight(70_008);
}

fn setup_record() -> Contents {
    let text = b"G\\PN:Qualify;\r\nG\\106:17;\r\n";
    let mut packet = Vec::new();
    // A write to a vector cannot fail.
    _ = rmm_packet::setup::emit(&text[..], text.len() as u64, &mut packet);
    Contents::Bytes(packet)
}

pub(super) const SCENARIOS: &[Scenario] = &[
    // A deleted entry is taken for the end.
    Scenario::new("deleted-files", "10.5.2.j", "The first and the third of five entries are deleted.")
        .iscsi_only()
        .cartridge(|it| {
            it.add_short_flights(5);
            it.files[0].delete();
            it.files[2].delete();
        }),
    // A deleted entry's other fields are used, or checked.
    Scenario::new("deleted-meaningless", "10.5.2.j", "A deleted entry's name, address, size and times are nonsense.")
        .iscsi_only()
        .cartridge(|it| {
            it.add_ordinary_flights();
            let deleted = &mut it.files[1];
            deleted.delete();
            deleted.entry.name = vec![0xE5; 56];
            deleted.entry.start = 0x5A5A_5A5A;
            deleted.entry.size = 0x0100_0000;
            deleted.entry.set_times(&[0xFF; 8], &[0xFF; 8], &[0xFF; 8]);
        }),
    // Deleted entries take part in a check for duplicates, or overwrite the live file's copy.
    Scenario::new(
        "deleted-reused",
        "10.5.2.j",
        "Deleted entries have the name, the times and the address of a live file.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.add_short_flights(4);
        let live = it.files[1].entry.clone();
        for index in [0, 3] {
            it.files[index].entry = live.clone();
            it.files[index].entry.size = 1000;
            it.files[index].delete();
        }
    }),
    Scenario::new(
        "unused-entry",
        "Table 10-7",
        "An entry between two files is filled with 0xFF, but for its block count of 0.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.add_ordinary_flights();
        let unused = &mut it.files[1];
        unused.delete();
        unused.entry.name = vec![0xFF; 56];
        unused.entry.start = FILL;
        unused.entry.size = FILL;
    }),
    // A size of 0 is taken for the end, for "no size", or for a failed transfer.
    Scenario::new("empty-file", "Table 10-7", "The second of four files has no bytes.").cartridge(|it| {
        it.add_flight(40_004);
        it.add_file(Contents::Bytes(Vec::new()));
        it.add_short_flights(2);
    }),
    // The fill is taken for a size.
    Scenario::new("no-file-size", "Table 10-7", "FileSize is filled with 0xFF, so each file is all of its blocks.")
        .cartridge(|it| {
            it.add_ordinary_flights();
            for file in &mut it.files {
                file.entry.size = FILL;
                file.allowed_excess = file.entry.blocks * 512 - file.contents.len();
            }
        }),
    // Such a file's blocks are taken to have 512 bytes.
    Scenario::new("no-file-size-4k", "Table 10-7", "FileSize is filled with 0xFF, and blocks have 4,096 bytes.")
        .iscsi_only()
        .cartridge(|it| {
            it.block_size = 4096;
            it.add_ordinary_flights();
            for file in &mut it.files {
                file.entry.size = FILL;
                file.allowed_excess = file.entry.blocks * 4096 - file.contents.len();
            }
        }),
    // Zeros at the end are taken for fill.
    Scenario::new("no-file-size-ends-in-zeros", "Table 10-7", "A file without a FileSize has data that end in zeros.")
        .cartridge(|it| {
            let mut bytes = b"A table of calibrations, whose last rows are zeros. ".repeat(200);
            bytes.resize(21 * 512, 0x00);
            it.add_file(Contents::Bytes(bytes)).entry.size = FILL;
            it.add_short_flights(1);
        }),
    // The block count is taken for the file's length, or only the last block is trimmed.
    Scenario::new("reserved-blocks", "Table 10-7", "Each file has reserved many more blocks than its bytes need.")
        .iscsi_only()
        .cartridge(|it| {
            for size in [150_004, 30_100, 300_008] {
                it.add_flight(size).entry.blocks += 700;
                it.next_block += 700;
            }
        }),
    // The last block is cut to the size modulo the block size, which is 0.
    Scenario::new(
        "size-whole-blocks",
        "Table 10-7",
        "Files end exactly with a block, and at 64 KiB, 256 KiB and 1 MiB.",
    )
    .cartridge(|it| {
        for size in [7 * 512, 64 * KIB, 256 * KIB, MIB] {
            it.add_flight(size);
        }
    }),
    // A short last piece is dropped.
    Scenario::new(
        "size-near-boundaries",
        "Table 10-7",
        "Files end four bytes before or after a block, 64 KiB or 1 MiB.",
    )
    .cartridge(|it| {
        for boundary in [7 * 512, 64 * KIB, MIB] {
            it.add_flight(boundary - 4);
            it.add_flight(boundary + 4);
        }
    }),
    // The copy is cut back to its last whole packet, or to a whole word.
    Scenario::new(
        "size-in-mid-packet",
        "10.11.1",
        "A recording ends in the middle of a packet, after an odd number of bytes.",
    )
    .allowing_refusal()
    .cartridge(|it| {
        it.add_ordinary_flights();
        it.files[1].truncate(699_901);
        it.files[1].entry.size = 699_901;
    }),
    // Zeros or 0xFF at the end are taken for fill, or the bytes are taken for text.
    Scenario::new(
        "not-a-recording",
        "10.5.2.c",
        "Two files are not recordings: a short note, and bytes that end in zeros.",
    )
    .cartridge(|it| {
        it.add_flight(40_004);
        it.add_file(Contents::Bytes(b"Crew note:\r\nflaps at 20\n\x1Aafter the mark\r".into())).entry.name =
            b"note.txt".into();
        let mut bytes: Vec<u8> = (0..=255).collect();
        bytes.resize(70_000, 0xFF);
        bytes.resize(200_000, 0x00);
        it.add_file(Contents::Bytes(bytes)).entry.name = b"table.bin".into();
        it.add_flight(30_008);
    }),
    // The volume is expected to be empty after the erase, or the setup file is taken for a damaged flight.
    Scenario::new("configuration-file", "10.3.8.3", "The recorder's setup file comes first, and outlasts an erase.")
        .cartridge(|it| {
            let setup = it.add_file(setup_record());
            setup.entry.name = b"recorder_configuration_file_SETUP_RMM".into();
            setup.is_required = false;
            it.add_ordinary_flights();
        }),
    // A file is taken to end where the next entry's file begins.
    Scenario::new(
        "files-out-of-order",
        "10.5.2.g",
        "The files lie on the volume in another order than their entries, with gaps.",
    )
    .iscsi_only()
    .cartridge(|it| {
        for block in [20_000, 2, 9000, 5001] {
            it.next_block = block;
            it.add_flight(200_004 + block * 4);
        }
    }),
    // READ CAPACITY's last address is taken for the count, or a read is rounded up past the end.
    Scenario::new("file-at-end", "10.5.2.g", "A file ends in the volume's very last block.").iscsi_only().cartridge(
        |it| {
            with_flights_from(it, 30_001);
            it.capacity = Some(it.next_block);
        },
    ),
    // A read is rounded up to a fixed length, or begins at block 0.
    Scenario::new("gaps-unreadable", "10.5.2.h", "Reads of block 0 and of the blocks between the files fail.")
        .iscsi_only()
        .cartridge(|it| {
            it.make_unreadable(0..1);
            for size in [150_004, 700_100, 300_008] {
                it.make_unreadable(it.next_block..it.next_block + 64);
                it.next_block += 64;
                it.add_flight(size);
            }
            it.make_unreadable(it.next_block..it.next_block + 64);
        }),
    // A whole file is asked for in one READ(10), whose count has 16 bits.
    Scenario::new(
        "size-past-65535-blocks",
        "Table 10-5",
        "A file of 35 MB has more blocks than one READ(10) can ask for.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.add_flight(35_000_004);
    }),
    // A size or a count of bytes is kept in 32 bits.
    Scenario::new("size-past-32-bits", "Table 10-7", "A flight has 1 MB more than 4 GiB.").cartridge(|it| {
        it.add_flight((1 << 32) + 1_000_004);
        it.add_flight(50_004);
    }),
    // A byte offset is kept in 32 bits, or an address in the 21 of READ(6).
    Scenario::new(
        "offset-past-32-bits",
        "Table 10-7",
        "A file lies across the first 4 GiB of the volume, and another after it.",
    )
    .iscsi_only()
    .cartridge(|it| with_flights_from(it, (1 << 23) - 500)),
    // An address is kept in a signed number of 32 bits.
    Scenario::new(
        "address-past-31-bits",
        "Table 10-7",
        "Files lie at and past block 2,147,483,648 of a volume of 1.1 TB.",
    )
    .iscsi_only()
    .cartridge(|it| with_flights_from(it, (1 << 31) - 500)),
    // An address is cut to fit READ(10).
    Scenario::new(
        "address-past-32-bits",
        "Table 10-7",
        "Files lie past block 4,294,967,296, which the commands of table 10-5 cannot reach.",
    )
    .iscsi_only()
    .allowing_refusal()
    .cartridge(|it| with_flights_from(it, (1 << 32) + 5000)),
];
