//! Reading around dead sectors.

use crate::{AlignedBuffer, Storage, is_chip_failure};

/// Stands in for what cannot be read, over and over.
pub const UNREADABLE: &[u8; 16] = b"** UNREADABLE **";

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
            part.iter_mut().zip(UNREADABLE.iter().cycle()).for_each(|(byte, filler)| *byte = *filler);
            unreadable += part.len();
        }
    }
    unreadable
}
