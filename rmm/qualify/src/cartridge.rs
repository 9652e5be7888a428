//! The description of a scenario's cartridge.
//!
//! Files are added as a recorder would add them. A scenario may then change any field of the directory. The data stay
//! where they were put, so the description knows what the cartridge holds, whatever its directory says.

use std::ops::Range;

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};

use crate::directory::{ENTRY_LEN, Entry, Format, HEADER_LEN};

/// The sizes of the flights on an ordinary cartridge. None fills its last block.
const ORDINARY_SIZES: [u64; 3] = [150_004, 700_100, 300_008];
const MIN_CAPACITY: u64 = 16 << 20;
const EARLIEST_FLIGHT: DateTime = civil::datetime(2021, 1, 1, 6, 0, 0, 0);

#[derive(Clone)]
pub(crate) enum Contents {
    /// The first `length` bytes of a generated flight of `size` bytes.
    Flight {
        seed: u64,
        start: DateTime,
        size: u64,
        length: u64,
    },
    Bytes(Vec<u8>),
}

impl Contents {
    pub fn len(&self) -> u64 {
        match self {
            Self::Flight { length, .. } => *length,
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }
}

#[derive(Clone)]
pub(crate) struct File {
    pub entry: Entry,
    /// Where the data are on the medium.
    pub offset: u64,
    pub contents: Contents,
    /// Whether a station must save the file. A deleted file need not be saved, for example.
    pub is_required: bool,
    /// How many bytes a copy may have after the data, since the directory does not tell where the data end.
    pub allowed_excess: u64,
}

impl File {
    /// Marks the entry as deleted (10.5.2.j). Its other fields and the data stay as they are.
    pub fn delete(&mut self) {
        self.entry.blocks = 0;
        self.is_required = false;
    }

    /// Cuts the flight off after `new_length` bytes, and leaves the entry as it is.
    pub fn truncate(&mut self, new_length: u64) {
        if let Contents::Flight { length, .. } = &mut self.contents {
            *length = new_length;
        }
    }
}

/// A block of the directory. A field that is `None` gets its lawful value.
#[derive(Clone, Default)]
pub(crate) struct DirectoryBlock {
    pub address: u64,
    /// The indices of the files whose entries the block has.
    pub files: Vec<usize>,
    pub entry_count: Option<u64>,
    pub forward: Option<u64>,
    /// Whether the block reads as zeros, as after a write that was lost.
    pub is_blank: bool,
}

/// Bytes that cannot be read.
#[derive(Clone)]
pub(crate) struct BadSectors {
    pub bytes: Range<u64>,
    /// How many more reads fail. `None` means that all do.
    pub failures_left: Option<u32>,
}

#[derive(Clone)]
pub(crate) struct Cartridge {
    seed: u64,
    /// Set this before the first file is added.
    pub block_size: u64,
    pub format: Format,
    pub is_shut_down: bool,
    /// The most entries that are put in a block, if that is fewer than fit.
    pub entries_per_block: Option<usize>,
    pub directory: Vec<DirectoryBlock>,
    /// The addresses for the next directory blocks, in order. When there are none left, a block follows the last file.
    pub next_directory_blocks: Vec<u64>,
    pub files: Vec<File>,
    /// The block at which the next file begins.
    pub next_block: u64,
    /// The medium's size in blocks. By default the medium has some free space after all that it holds.
    pub capacity: Option<u64>,
    pub bad_sectors: Vec<BadSectors>,
}

impl Cartridge {
    /// A cartridge with an empty directory. Its flights and their dates follow from `seed_text`.
    pub fn new(volume_name: &str, seed_text: &str) -> Self {
        Self {
            seed: crc32c::crc32c(seed_text.as_bytes()).into(),
            block_size: 512,
            format: Format {
                is_little_endian: false,
                revision: 0x0F,
                lacks_block_size: false,
                volume_name: volume_name.into(),
                reserved: 0xFF,
                padding: 0xFF,
            },
            is_shut_down: true,
            entries_per_block: None,
            directory: vec![DirectoryBlock { address: 1, ..DirectoryBlock::default() }],
            next_directory_blocks: Vec::new(),
            files: Vec::new(),
            next_block: 2,
            capacity: None,
            bad_sectors: Vec::new(),
        }
    }

    pub fn add_ordinary_flights(&mut self) {
        for size in ORDINARY_SIZES {
            self.add_flight(size);
        }
    }

    /// Adds `count` flights of a few kilobytes, whose sizes differ.
    pub fn add_short_flights(&mut self, count: usize) {
        for _ in 0..count {
            self.add_flight(3000 + 52 * (self.files.len() as u64 % 97));
        }
    }

    /// Adds a short flight for each of `names`.
    pub fn add_flights_named(&mut self, names: &[&str]) {
        for name in names {
            self.add_flight(20_000 + 52 * self.files.len() as u64).entry.name = name.as_bytes().into();
        }
    }

    /// Adds a sound recording of `size` bytes, which must be a multiple of 4.
    pub fn add_flight(&mut self, size: u64) -> &mut File {
        let seed = self.seed << 16 | self.files.len() as u64;
        self.add_file(Contents::Flight { seed, start: self.next_start_time(), size, length: size })
    }

    pub fn add_file(&mut self, contents: Contents) -> &mut File {
        let index = self.files.len();
        self.directory_block_with_room().files.push(index);
        let start_time = self.next_start_time();
        let entry = Entry {
            name: (index + 1).to_string().into(),
            start: self.next_block,
            blocks: contents.len().div_ceil(self.block_size).max(1),
            size: contents.len(),
            date: date_field(start_time),
            created: time_field(start_time),
            time_type: 0x00,
            closed: None,
        };
        let offset = self.next_block * self.block_size;
        self.next_block += entry.blocks;
        self.files.push(File { entry, offset, contents, is_required: true, allowed_excess: 0 });
        &mut self.files[index]
    }

    fn next_start_time(&self) -> DateTime {
        let days = SignedDuration::from_hours(24 * (self.seed % 1000) as i64);
        let seconds = SignedDuration::from_secs((self.seed % 3600) as i64 + 1207 * self.files.len() as i64);
        EARLIEST_FLIGHT.saturating_add(days + seconds)
    }

    fn directory_block_with_room(&mut self) -> &mut DirectoryBlock {
        let room = self.entries_per_block.unwrap_or((self.block_size as usize - HEADER_LEN) / ENTRY_LEN);
        if self.directory.last().is_none_or(|block| block.files.len() >= room) {
            self.add_directory_block();
        }
        let last = self.directory.len() - 1;
        &mut self.directory[last]
    }

    pub fn add_directory_block(&mut self) {
        let address = if self.next_directory_blocks.is_empty() {
            self.next_block += 1;
            self.next_block - 1
        } else {
            self.next_directory_blocks.remove(0)
        };
        self.directory.push(DirectoryBlock { address, ..DirectoryBlock::default() });
    }

    /// Switches to the little-endian directory of the first edition.
    pub fn use_first_edition(&mut self) {
        self.format.is_little_endian = true;
        self.format.revision = 0x01;
        self.format.lacks_block_size = true;
        self.format.reserved = 0x00;
    }

    pub fn make_unreadable(&mut self, blocks: Range<u64>) -> &mut BadSectors {
        let index = self.bad_sectors.len();
        let bytes = blocks.start * self.block_size..blocks.end * self.block_size;
        self.bad_sectors.push(BadSectors { bytes, failures_left: None });
        &mut self.bad_sectors[index]
    }

    /// The medium's size in bytes.
    pub fn size(&self) -> u64 {
        if let Some(blocks) = self.capacity {
            return blocks * self.block_size;
        }
        let mut end = 0;
        for block in &self.directory {
            end = end.max((block.address + 1) * self.block_size);
        }
        for file in &self.files {
            end = end.max(file.offset + file.contents.len());
        }
        (end + MIN_CAPACITY / 4).next_multiple_of(MIN_CAPACITY)
    }
}

/// The DDMMYYYY of table 10-7.
pub(crate) fn date_field(time: DateTime) -> [u8; 8] {
    field(&time.strftime("%d%m%Y").to_string())
}

/// The HHMMSSss of table 10-7.
pub(crate) fn time_field(time: DateTime) -> [u8; 8] {
    field(&format!("{}{:02}", time.strftime("%H%M%S"), time.millisecond() / 10))
}

fn field(text: &str) -> [u8; 8] {
    text.as_bytes().try_into().unwrap_or(crate::directory::NO_TIME)
}
