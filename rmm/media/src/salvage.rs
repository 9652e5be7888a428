//! Reading around dead sectors.

use std::ops::Range;

use crate::{AlignedBuffer, Storage, is_chip_failure};

/// Stands in for what cannot be read, over and over.
pub const UNREADABLE: &[u8; 16] = b"** UNREADABLE **";

/// Fills `bytes` with [`UNREADABLE`].
pub fn mark_unreadable(bytes: &mut [u8]) {
    bytes.iter_mut().zip(UNREADABLE.iter().cycle()).for_each(|(byte, filler)| *byte = *filler);
}

/// The bytes of `span` as [`read_what_can_be`] gives them, and how many could not be read.
pub fn salvage(storage: &dyn Storage, span: Range<u64>) -> (Vec<u8>, usize) {
    let mut bytes = vec![0; (span.end - span.start) as usize];
    let unreadable = read_what_can_be(storage, &mut bytes, span.start);
    (bytes, unreadable)
}

/// Reads past the page cache, and sector by sector if that fails. Returns how many bytes of `buf` are
/// [`UNREADABLE`] for want of the real ones.
pub fn read_what_can_be(storage: &dyn Storage, buf: &mut [u8], offset: u64) -> usize {
    let is_hopeless = match storage.read_direct(buf, offset) {
        Ok(()) => return 0,
        Err(error) => is_chip_failure(&error),
    };
    let mut sector = AlignedBuffer::filled(0, storage.write_unit() as usize);
    let mut unreadable = 0;
    for (part, at) in buf.chunks_mut(sector.len()).zip((offset..).step_by(sector.len())) {
        let sector = &mut sector[..part.len()];
        if !is_hopeless && storage.read_direct(sector, at).is_ok() {
            part.copy_from_slice(sector);
        } else {
            mark_unreadable(part);
            unreadable += part.len();
        }
    }
    unreadable
}
