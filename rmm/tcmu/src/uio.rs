//! The memory that the kernel shares through a UIO device. This is the crate's only `unsafe` code.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};

pub(crate) struct Mapping(MmapRaw);

impl Mapping {
    pub fn new(device: &File, length: usize) -> io::Result<Self> {
        MmapOptions::new().len(length).map_raw(device).map(Self)
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Borrows bytes that the kernel has handed over: an entry between the tail and the head, or its buffer.
    pub fn bytes(&mut self, range: Range<usize>) -> Option<&mut [u8]> {
        if range.end > self.size() {
            return None;
        }
        let length = range.end.checked_sub(range.start)?;
        // SAFETY: the range is inside the mapping, which is borrowed for as long as the slice lives. The kernel lets
        // one process open the device, and leaves alone what it has handed over. Any byte is valid, whatever the kernel
        // does.
        Some(unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr().add(range.start), length) })
    }

    /// A word that both sides use at once: the head or the tail.
    fn word(&self, at: usize) -> Option<&AtomicU32> {
        let is_valid = at.is_multiple_of(4) && at.checked_add(4)? <= self.size();
        // SAFETY: the word is inside the mapping, and aligned since the mapping starts on a page. No slice is borrowed
        // meanwhile.
        is_valid.then(|| unsafe { AtomicU32::from_ptr(self.0.as_mut_ptr().add(at).cast()) })
    }

    pub fn load(&self, at: usize) -> Option<u32> {
        Some(self.word(at)?.load(Ordering::Acquire))
    }

    pub fn store(&self, at: usize, value: u32) -> Option<()> {
        self.word(at)?.store(value, Ordering::Release);
        Some(())
    }
}
