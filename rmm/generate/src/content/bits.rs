//! Serial bit streams as Chapter 10 stores them: in little-endian 16-bit words, with the first bit in bit 15.

const EVEN_WORDS: u64 = 0x0000_FFFF_0000_FFFF;

/// A mask of from 1 to 64 `bits`.
#[inline]
pub(super) fn low_bits(bits: u32) -> u64 {
    u64::MAX >> (64 - bits)
}

/// Appends bits to a stream. It may overwrite the four words after the last complete one with zeros.
#[derive(Default)]
pub(super) struct BitWriter<'a> {
    /// The words that are not yet complete.
    rest: &'a mut [u8],
    /// The low `pending_bits` of this are the start of the next word.
    pending: u64,
    pending_bits: u32,
}

impl<'a> BitWriter<'a> {
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self { rest: bytes, pending: 0, pending_bits: 0 }
    }

    /// Appends the low `bits` of `value`, the highest first. There may be up to 64.
    #[inline]
    pub fn put(&mut self, value: u64, bits: u32) {
        if bits > 48 {
            self.put_short(value >> 32, bits - 32);
            self.put_short(value, 32);
        } else if bits > 0 {
            self.put_short(value, bits);
        }
    }

    /// Like [`Self::put`], for from 1 to 48 bits.
    #[inline]
    fn put_short(&mut self, value: u64, bits: u32) {
        self.pending = self.pending << bits | value & low_bits(bits);
        let total = self.pending_bits + bits;
        // Four words are stored however many are complete, which is faster than a loop. Their order is reversed here.
        let halves = (self.pending << (64 - total)).rotate_left(32);
        let stored = ((halves & EVEN_WORDS) << 16 | halves >> 16 & EVEN_WORDS).to_le_bytes();
        let rest = std::mem::take(&mut self.rest);
        match rest.first_chunk_mut() {
            Some(place) => *place = stored,
            None => rest.copy_from_slice(&stored[..rest.len()]),
        }
        self.rest = &mut rest[2 * (total / 16) as usize..];
        self.pending_bits = total % 16;
    }

    /// Appends the low `bits` of each of the `values`. This is faster than [`Self::put`] for each.
    #[inline(always)]
    pub fn put_all(&mut self, values: impl Iterator<Item = u64>, bits: u32) {
        // A local writer stays in registers.
        let mut writer = std::mem::take(self);
        for value in values {
            writer.put(value, bits);
        }
        *self = writer;
    }

    /// Appends fields, each of which is a value and its number of bits.
    pub fn put_fields(&mut self, fields: &[(u64, u32)]) {
        for &(value, bits) in fields {
            self.put(value, bits);
        }
    }

    pub fn put_bytes(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.put(byte.into(), 8);
        }
    }

    /// Appends zeros up to a multiple of `bits`, which is 8 or 16.
    pub fn align(&mut self, bits: u32) {
        self.put(0, self.pending_bits.next_multiple_of(bits) - self.pending_bits);
    }

    /// The next `count` words, for the caller to fill. The stream must be at the start of a word.
    pub fn take_words(&mut self, count: usize) -> &'a mut [u8] {
        let (taken, rest) = std::mem::take(&mut self.rest).split_at_mut(2 * count);
        self.rest = rest;
        taken
    }

    /// Fills the rest with ones. The stream must be at the start of a byte.
    pub fn finish_with_ones(mut self) {
        self.put(0xFF, self.pending_bits);
        self.rest.fill(0xFF);
    }
}
