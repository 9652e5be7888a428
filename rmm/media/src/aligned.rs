//! Buffers for direct I/O.

use std::ops::{Deref, DerefMut, Range};

use memmap2::MmapMut;

/// An alignment that satisfies every file system, and every disk with sectors up to this size.
pub(crate) const ALIGNMENT: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

/// A buffer that direct I/O takes without a copy.
///
/// A large buffer asks for huge pages. A disk takes a limited number of memory segments in one request, so scattered
/// small pages split a transfer into many requests, which can take several times as long.
pub struct AlignedBuffer {
    memory: Memory,
    used: Range<usize>,
}

enum Memory {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

fn aligned_range(memory: &[u8], alignment: usize, length: usize) -> Range<usize> {
    let start = memory.as_ptr().addr().wrapping_neg() % alignment;
    start..start + length
}

impl AlignedBuffer {
    pub fn filled(byte: u8, length: usize) -> Self {
        if length >= HUGE_PAGE
            && let Ok(mut map) = MmapMut::map_anon(length + HUGE_PAGE)
        {
            let used = aligned_range(&map, HUGE_PAGE, length);
            rmm_os::direct::prefer_huge_pages(&map, used.start, length);
            if byte != 0 {
                map[used.clone()].fill(byte);
            }
            return Self { memory: Memory::Mapped(map), used };
        }
        let bytes = vec![byte; length + ALIGNMENT];
        Self { used: aligned_range(&bytes, ALIGNMENT, length), memory: Memory::Heap(bytes) }
    }
}

impl Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap(bytes) => &bytes[self.used.clone()],
            Memory::Mapped(map) => &map[self.used.clone()],
        }
    }
}

impl DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap(bytes) => &mut bytes[self.used.clone()],
            Memory::Mapped(map) => &mut map[self.used.clone()],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_and_large_ones_are_aligned_and_filled() {
        for (byte, length) in [(7, 0), (7, 513), (0, HUGE_PAGE), (0xAA, HUGE_PAGE + 513)] {
            let buffer = AlignedBuffer::filled(byte, length);
            assert!(buffer.as_ptr().addr().is_multiple_of(ALIGNMENT) && *buffer == vec![byte; length], "{length}");
        }
    }
}
