//! The expected contents of an erased medium.

use std::borrow::Cow;

use super::Expectation;

pub(super) struct ExpectedContents {
    /// The bytes before the repeating part.
    head: Vec<u8>,
    /// The pattern, repeated for long enough that a block can start anywhere in it.
    repeated: Vec<u8>,
    period: u64,
    /// Where the repeating part ends, and 0xFF follows.
    end: u64,
}

impl ExpectedContents {
    /// Prepares the expected contents of a medium of which hosts see `size` bytes. No more than `longest` bytes may be
    /// requested at once.
    pub fn new(expectation: &Expectation, size: u64, longest: usize) -> Self {
        let (head, pattern, end) = match expectation {
            Expectation::Pattern(pattern) => (Vec::new(), &pattern[..], u64::MAX),
            Expectation::Completion(block_size) => {
                let block = block_size.bytes();
                let blocks = size / block_size.bytes();
                (first_two_blocks(block, blocks.saturating_sub(2)), &b"Secure Erase"[..], blocks * block)
            }
        };
        let pattern = if pattern.is_empty() { &[0] } else { pattern };
        Self { head, repeated: pattern.repeat(longest / pattern.len() + 2), period: pattern.len() as u64, end }
    }

    pub fn at(&self, offset: u64, length: usize) -> Cow<'_, [u8]> {
        let start = self.head.len() as u64;
        let phase = |offset: u64| ((offset - start) % self.period) as usize;
        if start <= offset && offset + length as u64 <= self.end {
            return Cow::Borrowed(&self.repeated[phase(offset)..][..length]);
        }
        let byte = |offset: u64| {
            if offset < start {
                self.head[offset as usize]
            } else if offset < self.end {
                self.repeated[phase(offset)]
            } else {
                0xFF
            }
        };
        (offset..).take(length).map(byte).collect()
    }

    pub fn area(&self, offset: u64) -> &'static str {
        let head = self.head.len() as u64;
        if head == 0 {
            "the pattern"
        } else if offset < head / 2 {
            "block 0"
        } else if offset < head {
            "the directory"
        } else if offset < self.end {
            "the completion file"
        } else {
            "the bytes after the last block"
        }
    }
}

/// The reserved block, and a directory by tables 10-6 and 10-7.
fn first_two_blocks(block: u64, file_blocks: u64) -> Vec<u8> {
    let fields: [&[u8]; 14] = [
        &vec![0xFF; block as usize],
        b"FORTYtwo\x0F\xFF\x00\x01",
        &(block as u32).to_be_bytes(),
        &[0; 32],
        &1u64.to_be_bytes(),
        &1u64.to_be_bytes(),
        b"1",
        &[0; 55],
        &2u64.to_be_bytes(),
        &file_blocks.to_be_bytes(),
        &(file_blocks * block).to_be_bytes(),
        b"----------------\x01",
        &[0xFF; 7],
        b"--------",
    ];
    let mut bytes = fields.concat();
    bytes.resize(2 * block as usize, 0xFF);
    bytes
}
