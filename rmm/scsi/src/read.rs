//! READ. A transfer of any length goes out in pieces, by `sendfile` where that is safe.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rmm_device::{Borrower, Disk, Error, Loan};
use rmm_media::{Lba, Pages, chunks};

use crate::nexus::View;
use crate::operations::{Command, Planned};
use crate::{Failure, Plan, Sense, blocks};

/// Below this, one `send` for many gathered replies beats a `sendfile` for each.
const MIN_LENT: u64 = 64 << 10;
const MAX_LENT: u64 = 1 << 20;
const MAX_COPIED: u64 = 256 << 10;

pub enum Piece {
    Copied(Vec<u8>),
    /// The transport keeps the loan until it knows that the host has the data.
    Lent(Pages, Loan),
}

impl Piece {
    pub fn size(&self) -> u64 {
        match self {
            Self::Copied(data) => data.len() as u64,
            Self::Lent(pages, _) => pages.range().end - pages.range().start,
        }
    }
}

pub struct Read {
    disk: Disk,
    /// What is left to send, of what fits the host's buffer.
    rest: Range<u64>,
    wanted: u64,
    must_sync: bool,
    first: Lba,
    view: Arc<Mutex<View>>,
    may_lend_foreign: bool,
    /// Some of the pages that were lent from a file which others can change.
    unconfirmed: Option<Pages>,
}

pub(crate) fn read(command: &Command<'_>) -> Planned {
    let disk = command.disk()?;
    let bytes = command.cdb.extent(&disk)?;
    let (first, count) = command.cdb.blocks();
    {
        // Many hosts retry after a unit attention without a word. One that was in the middle of a
        // download would then join erased blocks to the old ones, so that read keeps failing
        // until the host looks at the unit or its directory again.
        let mut view = command.nexus.view.lock();
        if view.overtaken == Some(first) {
            return Err(Sense::MEDIUM_CHANGED.into());
        }
        let is_directory = first.0 + count <= 2;
        view.overtaken.take_if(|_| first <= Lba(1));
        view.next_block = (!is_directory).then_some(Lba(first.0 + count));
    }
    let wanted = bytes.end - bytes.start;
    let rest = bytes.start..bytes.start + wanted.min(command.request.data_in);
    Ok(Plan::Read(Read {
        disk,
        rest,
        wanted,
        must_sync: command.cdb.forces_unit_access(),
        first,
        view: command.nexus.view.clone(),
        may_lend_foreign: false,
        unconfirmed: None,
    }))
}

/// A host goes on from the start of a read that did not finish.
impl Drop for Read {
    fn drop(&mut self) {
        if !self.is_finished() && self.first > Lba(1) {
            self.view.lock().next_block = Some(self.first);
        }
    }
}

impl Read {
    /// The bytes that the CDB asks for.
    pub fn wanted(&self) -> u64 {
        self.wanted
    }

    pub fn is_finished(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// For a transport that can hold the status back until the host has the data: it is then also lent
    /// pages of the user's own files.
    pub fn allow_foreign_pages(&mut self) {
        self.may_lend_foreign = true;
    }

    /// Whether there is something to gain by [`Self::allow_foreign_pages`]. Never waits.
    pub fn has_foreign_pages(&self) -> bool {
        self.disk.is_overlay() && self.rest.end - self.rest.start >= MIN_LENT
    }

    /// Whether the status must wait until the host has the data, and then come from [`Self::confirm`].
    pub fn needs_confirming(&self) -> bool {
        self.unconfirmed.is_some()
    }

    /// Never waits.
    pub fn confirm(&self) -> Result<(), Failure> {
        let confirmed = self.unconfirmed.as_ref().map_or(Ok(()), |pages| self.disk.confirm(pages));
        confirmed.map_err(|_| Sense::UNRECOVERED_READ_ERROR.at(self.first.0).into())
    }

    /// The next piece, if it needs no disk. Pages are lent only to a `borrower`. Never waits.
    pub fn next_cached(&mut self, borrower: Option<&Arc<Borrower>>) -> Option<Piece> {
        if self.must_sync {
            return None;
        }
        let piece = match (borrower, self.pages()) {
            (Some(borrower), Some(pages)) if pages.are_cached() => self.lend(pages, borrower)?,
            (Some(_), Some(_)) => return None,
            _ => {
                let mut data = self.buffer();
                self.disk.read_cached(&mut data, self.rest.start).then_some(Piece::Copied(data))?
            }
        };
        self.rest.start += piece.size();
        Some(piece)
    }

    /// The next piece, from the disk if need be.
    pub fn next(&mut self, borrower: Option<&Arc<Borrower>>) -> Result<Piece, Failure> {
        self.sync_first()?;
        let lent = borrower.zip(self.pages()).and_then(|(borrower, pages)| {
            self.disk.load(&pages).ok()?;
            self.lend(pages, borrower)
        });
        let piece = match lent {
            Some(piece) => piece,
            None => {
                let mut data = self.buffer();
                read_or_locate(&self.disk, Disk::read, &mut data, self.rest.start)?;
                Piece::Copied(data)
            }
        };
        self.rest.start += piece.size();
        Ok(piece)
    }

    /// The next bytes, for a transport that has a buffer of its own. That must be no longer than what is left.
    pub fn next_into(&mut self, buffer: &mut [u8]) -> Result<(), Failure> {
        self.sync_first()?;
        read_or_locate(&self.disk, Disk::read, buffer, self.rest.start)?;
        self.rest.start += buffer.len() as u64;
        Ok(())
    }

    fn sync_first(&mut self) -> Result<(), Failure> {
        if std::mem::take(&mut self.must_sync) { blocks::sync(&self.disk).map(drop) } else { Ok(()) }
    }

    fn front(&self, limit: u64) -> Range<u64> {
        self.rest.start..self.rest.end.min(self.rest.start + limit)
    }

    fn pages(&self) -> Option<Pages> {
        let range = self.front(MAX_LENT);
        let is_long = self.rest.end - self.rest.start >= MIN_LENT;
        let pages =
            is_long.then(|| if self.may_lend_foreign { self.disk.any_pages(range) } else { self.disk.pages(range) })?;
        // One file is confirmed, so the rest of a read that runs into the next is copied.
        pages.filter(|pages| self.unconfirmed.as_ref().is_none_or(|earlier| earlier.share_source(pages)))
    }

    fn lend(&mut self, pages: Pages, borrower: &Arc<Borrower>) -> Option<Piece> {
        let loan = self.disk.lend(self.front(MAX_LENT), borrower)?;
        if pages.are_foreign() {
            self.unconfirmed.get_or_insert_with(|| pages.clone());
        }
        Some(Piece::Lent(pages, loan))
    }

    fn buffer(&self) -> Vec<u8> {
        vec![0; (self.front(MAX_COPIED).end - self.rest.start) as usize]
    }
}

/// Reads with `read`. If that fails, the sense names the first block that does.
pub(crate) fn read_or_locate(
    disk: &Disk,
    read: fn(&Disk, &mut [u8], u64) -> Result<(), Error>,
    buf: &mut [u8],
    offset: u64,
) -> Result<(), Sense> {
    if read(disk, buf, offset).is_ok() {
        return Ok(());
    }
    let size = disk.block_size();
    chunks(0..buf.len() as u64, size.bytes()).try_for_each(|part| {
        let at = offset + part.start;
        read(disk, &mut buf[part.start as usize..part.end as usize], at)
            .map_err(|error| Sense::UNRECOVERED_READ_ERROR.at(size.block_at(at).0).unless_refused(&error))
    })
}
