//! Writing a file's data to the medium, while its next bytes are being fetched.

use std::io;
use std::ops::Range;

use rmm_media::{AlignedBuffer, BlockSize, Storage, chunks, run_in_parallel};

use super::{CHUNK, Contents, TRANSFER};
use crate::Progress;

/// Fills `bytes` from `contents`, and the rest of the last block with zeros. Returns the CRC-32C of `bytes`.
pub(super) fn write_contents(
    medium: &dyn Storage,
    block_size: BlockSize,
    contents: &mut dyn Contents,
    bytes: Range<u64>,
    progress: &dyn Progress,
) -> io::Result<u32> {
    let buffer_size = TRANSFER.min(bytes.end - bytes.start) as usize;
    let mut filling = AlignedBuffer::filled(0, buffer_size);
    let mut filled = AlignedBuffer::filled(0, buffer_size);
    // The bytes of the medium that `filled` holds data for.
    let mut unwritten = bytes.start..bytes.start;
    let mut checksum = 0;
    for piece in chunks(bytes.clone(), TRANSFER) {
        let buffer = &mut filling[..(piece.end - piece.start) as usize];
        let fetch = || fill(buffer, contents, piece.start - bytes.start, checksum, progress);
        let (fetched, written) =
            run_in_parallel((unwritten.end - unwritten.start) as usize, fetch, || write(medium, &filled, &unwritten));
        written?;
        checksum = fetched?;
        std::mem::swap(&mut filling, &mut filled);
        unwritten = piece;
    }
    write(medium, &filled, &unwritten)?;
    // An empty file has a block too.
    let end = bytes.end.max(bytes.start + 1).next_multiple_of(block_size.bytes());
    if end > bytes.end {
        medium.write_at(&vec![0; (end - bytes.end) as usize], bytes.end)?;
    }
    Ok(checksum)
}

/// Fills `buffer` from `offset` of `contents` on. Returns `checksum`, continued over those bytes.
fn fill(
    buffer: &mut [u8],
    contents: &mut dyn Contents,
    mut offset: u64,
    mut checksum: u32,
    progress: &dyn Progress,
) -> io::Result<u32> {
    for chunk in buffer.chunks_mut(CHUNK as usize) {
        contents.read(chunk, offset)?;
        checksum = crc32c::crc32c_append(checksum, chunk);
        offset += chunk.len() as u64;
        progress.advance(chunk.len() as u64);
    }
    Ok(checksum)
}

/// Writes the start of `buffer` to `bytes`. A whole transfer goes past the page cache, so that the disk works at once.
/// A shorter one does not, since each small file would then wait for the disk.
fn write(medium: &dyn Storage, buffer: &[u8], bytes: &Range<u64>) -> io::Result<()> {
    match bytes.end - bytes.start {
        0 => Ok(()),
        TRANSFER => medium.write_direct(buffer, bytes.start),
        length => medium.write_at(&buffer[..length as usize], bytes.start),
    }
}
