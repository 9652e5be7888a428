//! Reading a medium for a walk over its packets.

use std::io;
use std::ops::Range;

use rmm_media::{ReadAhead, Salvager, Storage};

const MAX_UNREADABLE_RANGES: usize = 10_000;

/// A reader of a medium that skips unreadable sectors, and keeps a list of them.
pub struct Reading<'a> {
    storage: &'a dyn Storage,
    salvager: Salvager<'a>,
    ahead: Option<ReadAhead>,
    /// A callback that gets the offset of each read, and may end the walk with an error.
    progress: Box<dyn FnMut(u64) -> io::Result<()> + 'a>,
    /// The first ten thousand ranges that could not be read.
    pub unreadable: Vec<Range<u64>>,
    pub unreadable_bytes: u64,
}

impl<'a> Reading<'a> {
    pub fn new(storage: &'a dyn Storage) -> Self {
        Self::with_progress(storage, |_| Ok(()))
    }

    pub fn with_progress(storage: &'a dyn Storage, progress: impl FnMut(u64) -> io::Result<()> + 'a) -> Self {
        let salvager = Salvager::new(storage);
        let progress = Box::new(progress);
        Self { storage, salvager, ahead: None, progress, unreadable: Vec::new(), unreadable_bytes: 0 }
    }

    pub(crate) fn medium(&self) -> &'a dyn Storage {
        self.storage
    }

    /// Turns on read-ahead in a second thread. That thread may outlast the walk by a few reads.
    pub fn ahead(self) -> Self {
        Self { ahead: Some(ReadAhead::default()), ..self }
    }
}

impl rmm_packet::WalkInput for &mut Reading<'_> {
    fn read(&mut self, buf: &mut [u8], offset: u64) -> io::Result<Vec<Range<u64>>> {
        (self.progress)(offset)?;
        if let Some(ahead) = &mut self.ahead {
            ahead.note(self.storage, offset..offset + buf.len() as u64);
        }
        let holes = self.salvager.read(buf, offset)?;
        for hole in &holes {
            self.unreadable_bytes += hole.end - hole.start;
            if let Some(last) = self.unreadable.last_mut()
                && last.end == hole.start
            {
                last.end = hole.end;
            } else if self.unreadable.len() < MAX_UNREADABLE_RANGES {
                self.unreadable.push(hole.clone());
            }
        }
        Ok(holes)
    }

    fn next_data(&mut self, offset: u64) -> u64 {
        self.storage.next_data(offset).unwrap_or(u64::MAX)
    }
}
