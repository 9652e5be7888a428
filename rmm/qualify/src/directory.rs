//! The bytes of a directory with any values at all, lawful or not (tables 10-6 and 10-7).
//!
//! `rmm-volume` writes only sound directories, in our own manner. This writer also shares no code with its reader, so a
//! mistake in either shows when `rmm download` is qualified.

pub(crate) const HEADER_LEN: usize = 64;
pub(crate) const ENTRY_LEN: usize = 112;
/// The value of a number field that is filled with 0xFF.
pub(crate) const FILL: u64 = u64::MAX;
/// The value of a date or a time that is not available.
pub(crate) const NO_TIME: [u8; 8] = *b"--------";

/// The values that are the same in every block of a directory.
#[derive(Clone)]
pub(crate) struct Format {
    pub is_little_endian: bool,
    pub revision: u8,
    /// Whether the block size field is reserved, as it was before 2007.
    pub lacks_block_size: bool,
    pub volume_name: Vec<u8>,
    /// The value of each entry's reserved bytes.
    pub reserved: u8,
    /// The value of the bytes after a block's last entry.
    pub padding: u8,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub name: Vec<u8>,
    pub start: u64,
    pub blocks: u64,
    pub size: u64,
    pub date: [u8; 8],
    pub created: [u8; 8],
    pub time_type: u8,
    /// `None` stands for the time at which the file's flight ends.
    pub closed: Option<[u8; 8]>,
}

impl Entry {
    pub fn set_times(&mut self, date: &[u8; 8], created: &[u8; 8], closed: &[u8; 8]) {
        self.date = *date;
        self.created = *created;
        self.closed = Some(*closed);
    }
}

/// The fields in which the blocks of a directory differ.
pub(crate) struct Header {
    pub shutdown: u8,
    pub entry_count: u64,
    pub forward: u64,
    pub reverse: u64,
}

impl Format {
    pub fn emit_block(&self, block_size: u64, header: &Header, entries: &[Entry]) -> Vec<u8> {
        let mut bytes = b"FORTYtwo".to_vec();
        bytes.push(self.revision);
        bytes.push(header.shutdown);
        self.push_number(&mut bytes, header.entry_count, 2);
        self.push_number(&mut bytes, if self.lacks_block_size { FILL } else { block_size }, 4);
        push_name(&mut bytes, &self.volume_name, 32);
        self.push_number(&mut bytes, header.forward, 8);
        self.push_number(&mut bytes, header.reverse, 8);
        for entry in entries {
            push_name(&mut bytes, &entry.name, 56);
            self.push_number(&mut bytes, entry.start, 8);
            self.push_number(&mut bytes, entry.blocks, 8);
            self.push_number(&mut bytes, entry.size, 8);
            bytes.extend(entry.date);
            bytes.extend(entry.created);
            bytes.push(entry.time_type);
            bytes.extend([self.reserved; 7]);
            bytes.extend(entry.closed.unwrap_or(NO_TIME));
        }
        bytes.resize(block_size as usize, self.padding);
        bytes
    }

    fn push_number(&self, bytes: &mut Vec<u8>, value: u64, width: usize) {
        if self.is_little_endian {
            bytes.extend(&value.to_le_bytes()[..width]);
        } else {
            bytes.extend(&value.to_be_bytes()[8 - width..]);
        }
    }
}

fn push_name(bytes: &mut Vec<u8>, name: &[u8], width: usize) {
    let end = bytes.len() + width;
    bytes.extend(name);
    bytes.resize(end, 0);
}
