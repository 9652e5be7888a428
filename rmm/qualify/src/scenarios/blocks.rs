//! Lawful directories, by the fields of table 10-6: block sizes, editions and the chain.

use crate::Scenario;
use crate::cartridge::{Cartridge, Contents};
use crate::directory::{Entry, Header, NO_TIME};

fn with_block_size(cartridge: &mut Cartridge, block_size: u64) {
    cartridge.block_size = block_size;
    cartridge.add_ordinary_flights();
    cartridge.add_short_flights(17);
}

/// An entry of an earlier use of the cartridge, whose blocks lie outside today's volume.
fn stale_entry() -> Entry {
    let name = b"old flight".into();
    Entry {
        name,
        start: 900_000,
        blocks: 80,
        size: 40_000,
        date: NO_TIME,
        created: NO_TIME,
        time_type: 0,
        closed: None,
    }
}

pub(super) const SCENARIOS: &[Scenario] = &[
    // Blocks are taken to be 512 bytes, or to have room for four entries.
    Scenario::new("block-size-1k", "10.5.2.b", "Blocks have 1,024 bytes, and the directory has three of them.")
        .iscsi_only()
        .cartridge(|it| with_block_size(it, 1024)),
    Scenario::new("block-size-4k", "10.5.2.b", "Blocks have 4,096 bytes.")
        .iscsi_only()
        .cartridge(|it| with_block_size(it, 4096)),
    // The block size is kept in 16 bits.
    Scenario::new("block-size-64k", "10.5.2.b", "Blocks have 65,536 bytes.")
        .iscsi_only()
        .cartridge(|it| with_block_size(it, 64 << 10)),
    // A read of a fixed number of bytes comes to no blocks at all.
    Scenario::new(
        "block-size-512k",
        "10.5.2.b",
        "Blocks have 524,288 bytes, which is more than many stations read at once.",
    )
    .iscsi_only()
    .cartridge(|it| with_block_size(it, 512 << 10)),
    // One byte of the count is read.
    Scenario::new("entries-past-255", "Table 10-6", "One directory block has 300 entries.").iscsi_only().cartridge(
        |it| {
            it.block_size = 64 << 10;
            it.add_short_flights(300);
        },
    ),
    // Only one byte order is known.
    Scenario::new(
        "first-edition",
        "10.5.3.1 (first edition)",
        "The directory is little-endian, and has no block size field.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.use_first_edition();
        it.add_ordinary_flights();
    }),
    // The byte order is told afresh in each block, or a block that is not full is taken for the last.
    Scenario::new(
        "first-edition-chain",
        "10.5.2 (first edition)",
        "A little-endian directory has several blocks of 2,048 bytes, none of them full.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.use_first_edition();
        it.block_size = 2048;
        it.entries_per_block = Some(3);
        it.add_short_flights(8);
    }),
    // The revision number is taken to tell the byte order, or must be 0x0F.
    Scenario::new("revision-01", "Table 10-6", "A big-endian directory has the revision number of 106-05 and before.")
        .iscsi_only()
        .cartridge(|it| {
            it.format.revision = 0x01;
            it.add_ordinary_flights();
        }),
    // The reserved field is taken for a block size.
    Scenario::new(
        "revision-01-no-block-size",
        "Table 10-6",
        "A big-endian directory of revision 01 has 0xFF in the block size field, which was reserved then.",
    )
    .iscsi_only()
    .allowing_refusal()
    .cartridge(|it| {
        it.format.revision = 0x01;
        it.format.lacks_block_size = true;
        with_block_size(it, 2048);
    }),
    // A directory that is not understood is taken for an empty one.
    Scenario::new("revision-unknown", "Table 10-6", "The revision number is one that no edition has yet.")
        .iscsi_only()
        .allowing_refusal()
        .cartridge(|it| {
            it.format.revision = 0x17;
            it.add_ordinary_flights();
        }),
    // A full block is taken to have a successor, or its last entry is left out.
    Scenario::new("directory-exactly-full", "10.5.2.g", "Four entries fill the only directory block to its last byte.")
        .iscsi_only()
        .cartridge(|it| it.add_short_flights(4)),
    // Only block 1 is read.
    Scenario::new("directory-two-blocks", "10.5.2.a", "The fifth file's entry is in block 2.").iscsi_only().cartridge(
        |it| {
            it.next_directory_blocks = vec![2];
            it.next_block = 3;
            it.add_short_flights(5);
        },
    ),
    // The next block is taken to be the next address.
    Scenario::new("directory-scattered", "10.5.2.a", "Five directory blocks lie between the files.")
        .iscsi_only()
        .cartridge(|it| it.add_short_flights(18)),
    // A link to a lower address is taken for the end, or for a loop.
    Scenario::new(
        "directory-backwards",
        "10.5.2.a",
        "The chain leads to the volume's last block, and from there downwards.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.capacity = Some(32_768);
        it.next_directory_blocks = vec![32_767, 20_000, 2];
        it.next_block = 3;
        it.add_short_flights(14);
    }),
    // A link is kept in 16 or 24 bits, or its byte offset in 32.
    Scenario::new("directory-far", "Table 10-6", "The second directory block lies 20 GB into the volume.")
        .iscsi_only()
        .cartridge(|it| {
            it.next_directory_blocks = vec![40_000_003];
            it.add_short_flights(6);
        }),
    // A block with no entries is taken for damage.
    Scenario::new("directory-empty-last-block", "10.5.2.l", "The chain ends in a block that has no entries yet.")
        .iscsi_only()
        .cartridge(|it| {
            it.add_short_flights(4);
            it.add_directory_block();
        }),
    // A block with no files is taken for the end.
    Scenario::new(
        "directory-block-all-deleted",
        "10.5.2.j",
        "Every file of the first two directory blocks is deleted.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.add_short_flights(10);
        for file in &mut it.files[..8] {
            file.delete();
        }
    }),
    // Blocks are read for as long as they have the magic number.
    Scenario::new(
        "directory-stale-block",
        "10.5.2.h",
        "Block 2 is left from an earlier directory, and no link leads to it.",
    )
    .iscsi_only()
    .cartridge(|it| {
        let header = Header { shutdown: 0xFF, entry_count: 1, forward: 2, reverse: 1 };
        let block = it.format.emit_block(it.block_size, &header, &[stale_entry()]);
        it.add_file(Contents::Bytes(block)).is_required = false;
        it.directory[0].files.clear();
        it.add_ordinary_flights();
    }),
    // Entries are read until one looks unused, and the count is ignored.
    Scenario::new(
        "entries-past-count",
        "10.5.2.l",
        "An entry of an earlier use follows the three that the block counts.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.add_ordinary_flights();
        let stale = it.add_file(Contents::Bytes(Vec::new()));
        stale.entry = stale_entry();
        it.directory[0].entry_count = Some(3);
    }),
    Scenario::new("padding-of-zeros", "Table 10-6", "The unused bytes of a directory block are 0x00 and not 0xFF.")
        .iscsi_only()
        .cartridge(|it| {
            it.format.padding = 0x00;
            it.add_short_flights(6);
        }),
    // An empty name makes a bad path.
    Scenario::new("volume-name-empty", "10.11.4.1.a", "The volume has no name.").iscsi_only().cartridge(|it| {
        it.format.volume_name.clear();
        it.add_ordinary_flights();
    }),
    // The name is taken to end in 0x00.
    Scenario::new(
        "volume-name-full",
        "10.5.3.4.b",
        "The volume's name fills all 32 bytes, and has spaces and a period.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.format.volume_name = b"Ship 7 (left bay), sortie no. 12".into();
        it.add_ordinary_flights();
    }),
    // A table, a buffer, the chain or the open files have a limit.
    Scenario::new("many-files", "10.5.2.a", "The cartridge has 2,000 short flights.")
        .cartridge(|it| it.add_short_flights(2000)),
];
