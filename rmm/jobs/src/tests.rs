//! Tests of the jobs on media that ignore discards, or silently lose writes.

use std::io;
use std::sync::Arc;

use jiff::civil::DateTime;
use rmm_media::{BlockFault, BlockId, BlockSize, FaultKind, FaultPlan, Faulty, Geometry, Memory, Storage};
use rmm_volume::{Volume, VolumeName};

use crate::add::{self, Dating, Incoming, Naming, Unchanging};
use crate::{Silent, edit, format};

const MIB: u64 = 1 << 20;
const BLOCK: BlockSize = BlockSize::MIN;

/// Memory that ignores a discard, as most cards do, and has only `real_size` bytes: later addresses begin again at 0.
struct FakeCard {
    memory: Memory,
    size: u64,
    real_size: u64,
}

impl FakeCard {
    fn new(size: u64, real_size: u64) -> Self {
        Self { memory: Memory::zeroed(real_size as usize), size, real_size }
    }

    /// The number of bytes from `offset` to the next place at which the addresses begin again.
    fn bytes_until_wrap(&self, offset: u64) -> usize {
        (self.real_size - offset % self.real_size) as usize
    }
}

impl Storage for FakeCard {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let (front, rest) = buf.split_at_mut(self.bytes_until_wrap(offset).min(buf.len()));
        self.memory.read_at(front, offset % self.real_size)?;
        self.memory.read_at(rest, 0)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let (front, rest) = data.split_at(self.bytes_until_wrap(offset).min(data.len()));
        self.memory.write_at(front, offset % self.real_size)?;
        self.memory.write_at(rest, 0)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A file whose bytes are all its `number`.
fn file(number: u8, size: u64) -> Incoming<'static> {
    let dating = Dating::ByPackets { modified: DateTime::constant(2024, 5, 14, 0, 0, 0, 0), year: None };
    Incoming { name: number.to_string().into(), size, dating, contents: Box::new(Unchanging(io::repeat(number))) }
}

fn formatted(card: FakeCard) -> FakeCard {
    format::format(&card, BLOCK, VolumeName::default(), &Silent).unwrap();
    card
}

fn byte_at(storage: &dyn Storage, offset: u64) -> u8 {
    let mut byte = [0];
    storage.read_at(&mut byte, offset).unwrap();
    byte[0]
}

#[test]
fn a_format_clears_signatures_at_both_ends_in_partitions_and_further_in_and_nothing_else() {
    let card = FakeCard::new(80 * MIB, 80 * MIB);
    // An MBR with one partition, of 16 MiB from 8 MiB on.
    card.write_at(b"\0\0\0\0\x83\0\0\0\0\x40\0\0\0\x80\0\0", 446).unwrap();
    card.write_at(b"\x55\xAA", 510).unwrap();
    let signatures: [(u64, &[u8]); 7] = [
        (0x438, b"\x53\xEF"),
        (8 * MIB + 0x438, b"\x53\xEF"),
        (24 * MIB - 8192, b"\xFC\x4E\x2B\xA9"),
        (4 * MIB, b"SKUL\xBA\xBE"),
        (64 * MIB + 64, b"_BHRfS_M"),
        (80 * MIB - 3087 * 512, b"Promise Technology, Inc."),
        (80 * MIB - 512, b"EFI PART"),
    ];
    for (offset, signature) in signatures {
        card.write_at(signature, offset).unwrap();
    }
    card.write_at(b"an old flight", 2 * MIB).unwrap();
    let card = formatted(card);
    for (offset, _) in signatures {
        assert_eq!(byte_at(&card, offset), 0, "at {offset}");
    }
    assert_eq!(byte_at(&card, 510), 0);
    assert_eq!(byte_at(&card, 2 * MIB), b'a');
}

#[test]
fn a_card_with_less_memory_than_it_claims_gets_no_file_listed() {
    let card = FakeCard::new(16 * MIB, 8 * MIB);
    rmm_volume::format(&card, BLOCK, VolumeName::default()).unwrap();
    // The first file is sound until the last lands on top of it.
    let mut files: Vec<_> = (1..=9).map(|number| file(number, MIB)).collect();
    let error = add::add(&card, BLOCK, &mut files, Naming::Exact, &Silent).err().unwrap();
    assert_eq!(
        error.to_string(),
        "cannot add 1, so nothing was added: the medium gives back other bytes than were written to it"
    );
}

#[test]
fn no_change_to_the_directory_succeeds_on_a_medium_that_drops_it() {
    let card = formatted(FakeCard::new(8 * MIB, 8 * MIB));
    add::add(&card, BLOCK, &mut [file(1, 1000)], Naming::Exact, &Silent).unwrap();
    let fault = BlockFault { id: BlockId(0), fault: FaultKind::KeepsData, clears_after: None };
    let faulty = Faulty::new(Arc::new(card), Geometry::default(), &FaultPlan { block: vec![fault] }).unwrap();
    let name = "1".parse().unwrap();
    let errors = [
        add::add(&faulty, BLOCK, &mut [file(2, 1000)], Naming::Exact, &Silent).err().unwrap().to_string(),
        format!("{:#}", edit::rename(&faulty, BLOCK, &name, &"other".parse().unwrap()).unwrap_err()),
        format!("{:#}", edit::remove(&faulty, BLOCK, &[name].into()).unwrap_err()),
        format::erase(&faulty, BLOCK, None, &Silent).unwrap_err().to_string(),
        format::format(&faulty, BLOCK, VolumeName::default(), &Silent).unwrap_err().to_string(),
    ];
    for error in errors {
        assert!(error.ends_with("the medium has not kept what was written to it"), "{error}");
    }
    assert_eq!(Volume::read(&faulty, BLOCK).unwrap().unwrap().catalog.files().len(), 1);
}
