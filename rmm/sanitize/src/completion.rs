//! Step j of Appendix 10-B: the volume that a sanitize leaves. The volume is the same on every run, with no name and no
//! times, so that every bit of it can be checked afterwards.
//!
//! | Logical block | Holds |
//! |---|---|
//! | 0 | 0xFF |
//! | 1 | The directory, with the one file `1` |
//! | 2 to the last | "Secure Erase", over and over |
//! | Bytes after the last whole block | 0xFF |

use std::ops::Range;

use rmm_media::{BlockSize, Lba, Storage};
use rmm_volume::{Name, TimeType, Times};

const TEXT: &[u8; 12] = b"Secure Erase";
/// The text is copied in pieces of this many bytes.
const COPY_SIZE: usize = 1024 * TEXT.len();
const DIRECTORY: Lba = Lba(1);
const FILE_START: Lba = Lba(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CompletionVolume {
    pub block_size: BlockSize,
    /// How many bytes of the medium hosts see.
    pub size: u64,
    /// Whether the directory is included. It is left out until the file has been read back.
    pub has_directory: bool,
}

impl CompletionVolume {
    /// The byte range of the completion file. The range is empty if the medium has no room for the file.
    pub fn file(self) -> Range<u64> {
        self.block_size.offset(FILE_START)..self.block_size.offset(self.block_size.block_at(self.size))
    }

    fn directory(self) -> Vec<u8> {
        rmm_volume::lone_file_directory(
            self.size,
            self.block_size,
            &Name::numbered(1),
            Times::unknown(TimeType::System),
        )
    }

    /// Whether `sector` could be a part of the file's text, or the start of the directory. A block that has gone bad
    /// since they were written shifts the text, and changes the sizes in the directory.
    pub fn may_hold(self, sector: &[u8]) -> bool {
        const SIZE_FIELDS: Range<usize> = 128..144;
        let byte_matches =
            |(at, (expected, found)): (usize, (&u8, &u8))| expected == found || SIZE_FIELDS.contains(&at);
        is_completion_text(sector) || self.directory().iter().zip(sector).enumerate().all(byte_matches)
    }

    /// Fills `buf` with the volume's bytes from `offset` on.
    pub fn fill(self, buf: &mut [u8], offset: u64) {
        let end = offset + buf.len() as u64;
        let clipped = |range: Range<u64>| {
            let from = range.start.clamp(offset, end);
            let to = range.end.clamp(offset, end);
            ((from - offset) as usize..(to.max(from) - offset) as usize, offset.saturating_sub(range.start))
        };
        buf.fill(0xFF);
        let (part, skipped) = clipped(self.file());
        let text = TEXT.repeat(part.len().min(COPY_SIZE) / TEXT.len() + 2);
        let text = &text[(skipped % TEXT.len() as u64) as usize..];
        for piece in buf[part].chunks_mut(COPY_SIZE) {
            piece.copy_from_slice(&text[..piece.len()]);
        }
        let (part, skipped) = clipped(self.block_size.span(DIRECTORY, 1));
        if self.has_directory && !part.is_empty() {
            buf[part.clone()].copy_from_slice(&self.directory()[skipped as usize..][..part.len()]);
        }
    }
}

/// Whether `bytes` are a piece of the completion file, from anywhere in it.
pub(crate) fn is_completion_text(bytes: &[u8]) -> bool {
    let (start, rest) = bytes.split_at(TEXT.len().min(bytes.len()));
    let starts_at =
        |phase| start.iter().zip(TEXT.iter().cycle().skip(phase)).all(|(found, expected)| found == expected);
    (0..TEXT.len()).any(starts_at) && *rest == bytes[..rest.len()]
}

/// Whether `storage` has the directory that a sanitize leaves, and the start of its file.
pub fn is_completion_volume(storage: &dyn Storage, block_size: BlockSize) -> bool {
    let volume = CompletionVolume { block_size, size: storage.size(), has_directory: true };
    let expected = [&volume.directory()[..], TEXT].concat();
    let mut found = vec![0; expected.len()];
    storage.read_at(&mut found, block_size.offset(DIRECTORY)).is_ok() && found == expected
}
