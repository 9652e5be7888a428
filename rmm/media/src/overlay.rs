//! A medium that serves the user's files in place, and stores all writes separately.

use std::io;
use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;
use rangemap::RangeMap;
use rmm_os::direct::read_without_waiting;
use rmm_os::file::FileAt;

use crate::description::OVERLAY_ID;
use crate::open_files::{OPEN_FILES, OpenFiles};
use crate::storage::checked_range;
use crate::{Access, Backing, Description, Medium, Pages, SourceFile, Storage};

/// How many pieces writes may add, since a write into the middle of a piece splits the piece. This many take about 16
/// MiB.
const MAX_SPLITS: usize = 200_000;
/// Every pattern of a sanitize repeats after this many bytes, and so does its completion text.
const PATTERN_LEN: usize = 12;
/// The shortest write that is kept as a pattern. A shorter one goes to the scratch file, whatever it holds.
const MIN_PATTERN_WRITE: usize = 64 << 10;

/// Bytes that are computed when they are read, without a disk.
#[doc(hidden)]
pub trait ComputedBytes: std::fmt::Debug + Send + Sync + RefUnwindSafe {
    fn read_at(&self, buffer: &mut [u8], offset: u64);
}

/// Two of these are equal only if they are the same object.
#[derive(Clone, Debug)]
struct ComputedSource(Arc<dyn ComputedBytes>);

impl PartialEq for ComputedSource {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for ComputedSource {}

/// Where a range's bytes come from, if not from the scratch file.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    /// The file's offset is the medium's plus `shift`, which wraps.
    File { source: Arc<SourceFile>, shift: u64 },
    /// The source's byte 0 lies at the medium's offset `start`.
    Computed { start: u64, source: ComputedSource },
    /// A repeated pattern: byte n of the medium is byte n mod [`PATTERN_LEN`] of the pattern. So a sanitize takes no
    /// space.
    Repeated([u8; PATTERN_LEN]),
}

/// A medium made of pieces of the user's files. A read takes each byte from the piece that covers it, or else from a
/// sparse scratch file without a name. A write goes to the scratch file, and cuts its range out of the pieces. The
/// user's files are opened for reading only.
pub struct Overlay {
    scratch: Medium,
    pieces: RwLock<RangeMap<u64, Piece>>,
    max_pieces: usize,
    open_files: &'static OpenFiles,
    description: Description,
}

impl Overlay {
    /// A medium of `size` zero bytes, with its scratch file in `folder`. A report calls it by `name`.
    pub fn new(size: u64, folder: &Path, name: &str) -> io::Result<Self> {
        let scratch = rmm_os::placing::create_scratch(folder, crate::TEMPORARY_PREFIX)?;
        rmm_os::file::grow_sparsely(&scratch, size)?;
        let file_id = Some(format!("{OVERLAY_ID}{:016x}", fastrand::u64(..)));
        Ok(Self {
            scratch: Medium::from_file(scratch, Access::Inspect)?,
            pieces: RwLock::default(),
            max_pieces: MAX_SPLITS,
            open_files: &OPEN_FILES,
            description: Description { path: name.into(), file_id, size, simulated_faults: true, ..Default::default() },
        })
    }

    /// Maps the range `at` of the medium to the bytes of `source` from `offset` on.
    pub fn lay(&mut self, at: Range<u64>, source: Arc<SourceFile>, offset: u64) {
        if !at.is_empty() {
            let shift = offset.wrapping_sub(at.start);
            self.pieces.get_mut().insert(at, Piece::File { source, shift });
            self.max_pieces += 1;
        }
    }

    /// Maps the range `at` of the medium to the first bytes of `source`.
    #[doc(hidden)]
    pub fn lay_computed(&mut self, at: Range<u64>, source: Arc<dyn ComputedBytes>) {
        if !at.is_empty() {
            let start = at.start;
            self.pieces.get_mut().insert(at, Piece::Computed { start, source: ComputedSource(source) });
            self.max_pieces += 1;
        }
    }

    /// The first part of `range` that has a single source, and its piece. `None` stands for the scratch file.
    fn first_part(&self, range: Range<u64>) -> (Range<u64>, Option<Piece>) {
        match self.pieces.read().overlapping(&range).next() {
            Some((at, piece)) if at.start <= range.start => (range.start..range.end.min(at.end), Some(piece.clone())),
            next => (range.start..next.map_or(range.end, |(at, _)| at.start), None),
        }
    }

    /// Fills `buf`. Without `may_wait`, it fails where it would have to wait for a disk.
    fn read(&self, mut buf: &mut [u8], offset: u64, may_wait: bool) -> io::Result<()> {
        let mut rest = checked_range(self, offset, buf.len())?;
        let would_block_unless =
            |is_done: bool| if is_done { Ok(()) } else { Err(io::Error::from(io::ErrorKind::WouldBlock)) };
        while !rest.is_empty() {
            let (at, piece) = self.first_part(rest.clone());
            let (part, later) = buf.split_at_mut((at.end - at.start) as usize);
            buf = later;
            rest.start = at.end;
            match piece {
                None if may_wait => self.scratch.read_at(part, at.start)?,
                None => would_block_unless(self.scratch.read_cached(part, at.start))?,
                Some(Piece::Repeated(pattern)) => fill_with_pattern(pattern, part, at.start),
                Some(Piece::Computed { start, source }) => source.0.read_at(part, at.start - start),
                Some(Piece::File { source, shift }) if may_wait => {
                    let file = source.get_or_open(self.open_files)?;
                    let read = file.read_exact_at(part, at.start.wrapping_add(shift));
                    // A change of the file explains a failed read, so it is reported first.
                    source.check(&file)?;
                    read.map_err(|cause| source.with_file_name(cause))?;
                }
                Some(Piece::File { source, shift }) => {
                    let file = source.file_if_open().ok_or(io::ErrorKind::WouldBlock)?;
                    let offset = at.start.wrapping_add(shift);
                    let is_done = if source.in_memory {
                        file.read_exact_at(part, offset).is_ok()
                    } else {
                        read_without_waiting(&file, part, offset)
                    };
                    would_block_unless(is_done)?;
                    source.check(&file)?;
                }
            }
        }
        Ok(())
    }

    /// Maps `range` to `piece`, or to the scratch file for `None`.
    fn remap(&self, range: Range<u64>, piece: Option<Piece>) -> io::Result<()> {
        let mut pieces = self.pieces.write();
        let is_split = |(at, _): (&Range<u64>, _)| at.start < range.start && range.end < at.end;
        let adds_piece = piece.is_some() || pieces.get_key_value(&range.start).is_some_and(is_split);
        if adds_piece && pieces.len() >= self.max_pieces {
            let why = "the overlay takes no more scattered writes; serve an image for those";
            return Err(io::Error::new(io::ErrorKind::StorageFull, why));
        }
        match piece {
            _ if range.is_empty() => {}
            Some(piece) => pieces.insert(range, piece),
            None => pieces.remove(range),
        }
        Ok(())
    }
}

fn fill_with_pattern(mut pattern: [u8; PATTERN_LEN], buf: &mut [u8], offset: u64) {
    pattern.rotate_left((offset % PATTERN_LEN as u64) as usize);
    let mut filled = PATTERN_LEN.min(buf.len());
    buf[..filled].copy_from_slice(&pattern[..filled]);
    while filled < buf.len() {
        let count = filled.min(buf.len() - filled);
        buf.copy_within(..count, filled);
        filled += count;
    }
}

/// The piece that stands for `data` at `offset`, if `data` repeats one pattern.
fn as_repeated(data: &[u8], offset: u64) -> Option<Piece> {
    if data.len() < MIN_PATTERN_WRITE {
        return None;
    }
    let mut pattern = *data.first_chunk()?;
    pattern.rotate_right((offset % PATTERN_LEN as u64) as usize);
    (data[PATTERN_LEN..] == data[..data.len() - PATTERN_LEN]).then_some(Piece::Repeated(pattern))
}

impl Storage for Overlay {
    fn size(&self) -> u64 {
        self.scratch.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(buf, offset, true)
    }

    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        self.read(buf, offset, false).is_ok()
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = checked_range(self, offset, data.len())?;
        if let Some(piece) = as_repeated(data, offset)
            && self.remap(range.clone(), Some(piece)).is_ok()
        {
            return Ok(());
        }
        self.scratch.write_at(data, offset)?;
        self.remap(range, None)
    }

    /// Syncs the scratch file. It does not outlast the process, but a lost write must be reported.
    fn sync(&self) -> io::Result<()> {
        self.scratch.sync()
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.scratch.discard(range.clone())?;
        self.remap(range, None)
    }

    /// The pages of `range`. Gives `None` for a range that comes from several places, or from a file that is not open
    /// or has changed.
    fn pages(&self, range: Range<u64>) -> Option<Pages> {
        match self.first_part(range.clone()) {
            (at, None) if at == range => self.scratch.pages(range),
            (at, Some(Piece::File { source, shift })) if at == range => {
                let file = source.file_if_open()?;
                let range = at.start.wrapping_add(shift)..at.end.wrapping_add(shift);
                source.check(&file).ok()?;
                Some(Pages { file, range, in_memory: source.in_memory, source: Some(source) })
            }
            _ => None,
        }
    }
}

impl Backing for Overlay {
    fn describe(&self) -> io::Result<Description> {
        Ok(self.description.clone())
    }

    fn is_overlay(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: usize = 1 << 20;
    static SIXTEEN_FILES: OpenFiles = OpenFiles::new(|| 16);

    /// Builds an overlay of forty files, so that some have to be reopened. Also returns the medium's expected contents.
    fn overlay(folder: &Path) -> (Overlay, Vec<u8>) {
        let mut overlay = Overlay::new(SIZE as u64, folder, "").unwrap();
        let mut expected = vec![0; SIZE];
        overlay.open_files = &SIXTEEN_FILES;
        let mut random = fastrand::Rng::with_seed(1);
        let paths: Vec<_> = (0..40).map(|n| folder.join(n.to_string())).collect();
        for (n, path) in paths.iter().enumerate() {
            let part = &mut expected[n * 25_000..][..20_001];
            random.fill(part);
            std::fs::write(path, [b"skipped", &*part].concat()).unwrap();
        }
        for (n, path) in (0..).zip(&paths) {
            overlay.lay(n * 25_000..n * 25_000 + 20_001, Arc::new(SourceFile::open(path).unwrap().0), 7);
        }
        (overlay, expected)
    }

    #[test]
    fn it_reads_as_a_plain_disk_would_and_leaves_the_files_alone() {
        let folder = tempfile::tempdir().unwrap();
        let (overlay, mut expected) = overlay(folder.path());
        let files = || (0..40).map(|n| std::fs::read(folder.path().join(n.to_string())).unwrap()).collect::<Vec<_>>();
        let before = files();
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..600 {
            let start = random.usize(..SIZE);
            let limit = if random.u8(..8) == 0 { 200_000 } else { 3000 };
            let part = &mut expected[start..SIZE.min(start + random.usize(..limit))];
            let mut found = vec![9; part.len()];
            overlay.read_at(&mut found, start as u64).unwrap();
            assert!(found == part);
            found.fill(9);
            assert!(!overlay.read_cached(&mut found, start as u64) || found == part);
            match random.u8(..3) {
                0 => random.fill(part),
                1 => {
                    for (byte, text) in part.iter_mut().zip(b"Secure Erase".iter().cycle()) {
                        *byte = *text;
                    }
                }
                _ => continue,
            }
            overlay.write_at(part, start as u64).unwrap();
        }
        let mut all = vec![9; SIZE];
        overlay.read_at(&mut all, 0).unwrap();
        assert!(all == expected && files() == before);
    }

    #[test]
    fn scattered_writes_end_in_an_error_and_change_nothing_then() {
        let folder = tempfile::tempdir().unwrap();
        let (mut overlay, expected) = overlay(folder.path());
        overlay.max_pieces = 42;
        let invert = |at: usize| overlay.write_at(&[!expected[at]], at as u64);
        invert(100).unwrap();
        invert(200).unwrap();
        assert_eq!(invert(300).unwrap_err().kind(), io::ErrorKind::StorageFull);
        let mut found = [0];
        overlay.read_at(&mut found, 300).unwrap();
        assert_eq!(found, [expected[300]]);
        overlay.write_at(&[1; SIZE], 0).unwrap();
        overlay.write_at(&[2], 300).unwrap();
    }
}
