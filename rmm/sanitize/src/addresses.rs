//! Test data that encode the address they were written to.
//!
//! The 64-bit word at byte 8n is a key plus n times an odd number. Such data are quick to generate, no drive can
//! compress or deduplicate them, and n can be recovered from any word.

use sha2::{Digest, Sha256};

use crate::Run;

const STRIDE: u64 = 0x9E37_79B9_7F4A_7C15;
/// The multiplicative inverse of [`STRIDE`], modulo 2 to the 64.
const STRIDE_INVERSE: u64 = 0xF1DE_83E1_9937_733D;
const _: () = assert!(STRIDE.wrapping_mul(STRIDE_INVERSE) == 1);

/// A generator of address-encoding data for one run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct AddressPattern {
    key: u64,
    size: u64,
}

impl AddressPattern {
    /// The data that the address test writes. They differ from run to run.
    pub fn of(run: &Run) -> Self {
        Self::for_purpose(run, "addresses")
    }

    /// The markers that a drive's own erase must remove.
    pub fn markers_of(run: &Run) -> Self {
        Self::for_purpose(run, "markers")
    }

    fn for_purpose(run: &Run, purpose: &str) -> Self {
        let digest = Sha256::new().chain_update(purpose).chain_update(run.id()).finalize();
        Self { key: digest.iter().take(8).fold(0, |key, &byte| key << 8 | u64::from(byte)), size: run.medium.size }
    }

    /// Fills `buf` with the data that belong at `offset`, which is a multiple of 8.
    pub fn fill(self, buf: &mut [u8], offset: u64) {
        let mut word = self.key.wrapping_add((offset / 8).wrapping_mul(STRIDE));
        let (words, rest) = buf.as_chunks_mut();
        for bytes in words {
            *bytes = word.to_le_bytes();
            word = word.wrapping_add(STRIDE);
        }
        rest.copy_from_slice(&word.to_le_bytes()[..rest.len()]);
    }

    /// Returns the offset that `word` was written to, or `None` if this generator cannot have produced the word.
    fn origin_of(self, word: &[u8; 8]) -> Option<u64> {
        let index = u64::from_le_bytes(*word).wrapping_sub(self.key).wrapping_mul(STRIDE_INVERSE);
        index.checked_mul(8).filter(|&at| at < self.size)
    }

    /// Whether `bytes` begin with two consecutive words from this generator.
    pub fn is_at_start_of(self, bytes: &[u8]) -> bool {
        let [first, second, ..] = bytes.as_chunks().0 else { return false };
        self.origin_of(first).is_some_and(|at| self.origin_of(second) == Some(at + 8))
    }

    /// Finds the first word in `found`, which was read at `offset`, that belongs to another address. Returns the word's
    /// offset and that address. One word in some millions matches by chance, so a sector must hold two different
    /// misplaced words.
    pub fn find_misplaced(self, found: &[u8], offset: u64) -> Option<(u64, u64)> {
        for (sector, start) in found.chunks(512).zip((offset..).step_by(512)) {
            let words = sector.as_chunks().0.iter().zip((start..).step_by(8));
            let origins = words.filter_map(|(word, at)| Some((at, self.origin_of(word)?)));
            let mut misplaced = origins.filter(|(at, origin)| at != origin);
            if let Some((at, origin)) = misplaced.next()
                && misplaced.any(|(_, other)| other != origin)
            {
                return Some((at, origin));
            }
        }
        None
    }
}
