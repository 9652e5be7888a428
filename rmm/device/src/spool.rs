//! TMATS text and configuration files, which may be too large for memory.

use std::io::{self, BufWriter, Read, Write};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use rmm_wire::STALL_TIMEOUT;

use crate::kept::{Appender, SensitiveFile};
use crate::{Error, StateFolder};

/// The largest setup record (10.6.1.c of the 2009 edition).
pub const MAX_TEXT: u64 = 128 << 20;
/// The most uploads at a time, which bounds the disk space that hosts can tie up.
const MAX_SPOOLS: usize = 8;

/// An upload that is being received into a scratch file.
pub struct Spool {
    spooled: Arc<SpoolFile>,
    length: u64,
}

/// An upload's file, and when it last grew. It is `None` once a stalled upload has been dropped for a new one.
type SpoolFile = Mutex<Option<(BufWriter<Appender>, Instant)>>;

/// The uploads that are under way, over all services.
pub struct Uploads {
    folder: Arc<StateFolder>,
    files: Mutex<Vec<Weak<SpoolFile>>>,
}

/// Whether an upload is still under way. Not every transport can hang up on a host that stalls, so such a host's upload
/// is dropped here.
fn is_under_way(spooled: &SpoolFile) -> bool {
    let Some(mut upload) = spooled.try_lock() else { return true };
    if upload.as_ref().is_some_and(|(_, last_append)| last_append.elapsed() > STALL_TIMEOUT) {
        *upload = None;
    }
    upload.is_some()
}

fn stalled_error() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the upload had stalled, and has given way to another")
}

impl Uploads {
    pub(crate) fn new(folder: Arc<StateFolder>) -> Self {
        Self { folder, files: Mutex::default() }
    }

    pub fn begin(&self) -> Result<Spool, Error> {
        let mut files = self.files.lock();
        files.retain(|spooled| spooled.upgrade().is_some_and(|spooled| is_under_way(&spooled)));
        if files.len() >= MAX_SPOOLS {
            return Err(Error::TooManyUploads);
        }
        let spooled = Arc::new(Mutex::new(Some((BufWriter::new(self.folder.scratch_file()?), Instant::now()))));
        files.push(Arc::downgrade(&spooled));
        Ok(Spool { spooled, length: 0 })
    }
}

impl StateFolder {
    /// Spools text that the module makes itself. It does not count as an upload.
    pub(crate) fn scratch_text(
        &self,
        write: impl FnOnce(&mut BufWriter<Appender>) -> io::Result<()>,
    ) -> io::Result<Text> {
        let mut file = BufWriter::new(self.scratch_file()?);
        write(&mut file)?;
        let Appender(file) = file.into_inner().map_err(io::IntoInnerError::into_error)?;
        let size = file.size()?;
        Ok(Text::new(file, 0..size))
    }
}

impl Spool {
    pub fn append(&mut self, data: &[u8]) -> Result<(), Error> {
        self.length += data.len() as u64;
        if self.length > MAX_TEXT {
            return Err(Error::TooLarge);
        }
        let mut upload = self.spooled.lock();
        let (file, last_append) = upload.as_mut().ok_or_else(stalled_error)?;
        *last_append = Instant::now();
        Ok(file.write_all(data)?)
    }

    pub fn finish(self) -> Result<Text, Error> {
        let (file, _) = self.spooled.lock().take().ok_or_else(stalled_error)?;
        let Appender(file) = file.into_inner().map_err(io::IntoInnerError::into_error)?;
        // This fails if a sanitize has destroyed the file since the upload began.
        file.size()?;
        Ok(Text::new(file, 0..self.length))
    }
}

/// Part of a file that no longer changes. Each clone reads on its own.
#[derive(Clone)]
pub struct Text {
    file: Arc<SensitiveFile>,
    unread: Range<u64>,
}

impl Text {
    pub(crate) fn new(file: Arc<SensitiveFile>, range: Range<u64>) -> Self {
        Self { file, unread: range }
    }

    /// The bytes that are left to read.
    pub fn size(&self) -> u64 {
        self.unread.end - self.unread.start
    }
}

impl Read for Text {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.size().min(buf.len() as u64) as usize;
        self.file.read_at(&mut buf[..count], self.unread.start)?;
        self.unread.start += count as u64;
        Ok(count)
    }
}

/// Supports only relative seeks, which are all that a walk over packet headers needs.
impl io::Seek for Text {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let io::SeekFrom::Current(by) = to else { return Err(io::ErrorKind::Unsupported.into()) };
        self.unread.start = self.unread.start.saturating_add_signed(by).min(self.unread.end);
        Ok(self.unread.start)
    }
}
