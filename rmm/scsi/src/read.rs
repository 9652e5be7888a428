//! READ. A transfer of any length goes out in pieces, by `sendfile` where that is safe.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rmm_device::{Borrower, Dialect, Disk, Error, Loan};
use rmm_media::{Lba, Pages, chunks};

use crate::nexus::MediaView;
use crate::operations::{Command, PlanResult};
use crate::{Failure, Plan, Sense, blocks};

/// The shortest read whose pages are lent. For shorter reads, one `send` for many gathered replies is faster than a
/// `sendfile` for each.
const MIN_LENT_BYTES: u64 = 64 << 10;
const MAX_LENT_BYTES: u64 = 1 << 20;
const MAX_COPIED_BYTES: u64 = 256 << 10;

/// One part of a READ's data.
pub enum Piece {
    Copied(Vec<u8>),
    /// File pages for `sendfile`. The transport keeps the loan until it knows that the host has the data.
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

/// A READ in progress, which yields its data in pieces.
pub struct Read {
    disk: Disk,
    /// The bytes that are left to send. They end where the host's buffer does.
    unsent: Range<u64>,
    wanted: u64,
    must_sync: bool,
    first: Lba,
    service: &'static str,
    view: Arc<Mutex<MediaView>>,
    /// Whether pages may be lent from the user's own files, which other programs can change.
    may_lend_foreign: bool,
    /// The first pages that were lent from a file which other programs can change. They identify the file to check.
    pages_to_confirm: Option<Pages>,
}

pub(crate) fn read(command: &Command<'_>) -> PlanResult {
    let disk = command.disk()?;
    let bytes = command.cdb.extent(&disk)?;
    let (first, count) = command.cdb.blocks();
    {
        // Many hosts silently retry after a unit attention. A host in the middle of a download would then join erased
        // blocks to the old ones, so its read keeps failing until it checks the unit or reads the directory again.
        let mut view = command.nexus.view.lock();
        if view.interrupted_at == Some(first) && !command.nexus.has_dialect(Dialect::ScsiSingleAttention) {
            return Err(Sense::MEDIUM_CHANGED.into());
        }
        let is_directory = first.0 + count <= 2;
        if first <= Lba(1) {
            view.interrupted_at = None;
        }
        view.next_block = (!is_directory).then_some(Lba(first.0 + count));
    }
    let mut wanted = bytes.end - bytes.start;
    if count > 1 && command.nexus.target.device.simulated().take_short_read() {
        wanted = count / 2 * disk.block_size().bytes();
    }
    let unsent = bytes.start..bytes.start + wanted.min(command.request.data_in);
    Ok(Plan::Read(Read {
        disk,
        unsent,
        wanted,
        must_sync: command.cdb.forces_unit_access(),
        first,
        service: command.nexus.host.service(),
        view: command.nexus.view.clone(),
        may_lend_foreign: false,
        pages_to_confirm: None,
    }))
}

/// If a read did not finish, the host will resume at its first block.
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
        self.unsent.is_empty()
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Notes that the host has read the data. The transport calls this when nothing can fail any more, just before the
    /// host can have GOOD.
    #[doc(hidden)]
    pub fn note_delivered(&self) {
        self.disk.note_delivered(self.service, self.disk.block_size().offset(self.first)..self.unsent.start);
    }

    /// Lets pages of the user's own files be lent too. The transport must then hold the status back until the
    /// host has the data.
    pub fn allow_foreign_pages(&mut self) {
        self.may_lend_foreign = true;
    }

    /// Whether [`Self::allow_foreign_pages`] could save copying in this read. Never waits.
    pub fn has_foreign_pages(&self) -> bool {
        self.disk.is_overlay() && self.unsent.end - self.unsent.start >= MIN_LENT_BYTES
    }

    /// Whether the status must wait until the host has the data, and then come from [`Self::confirm`].
    pub fn needs_confirming(&self) -> bool {
        self.pages_to_confirm.is_some()
    }

    /// Checks that the file whose pages were lent is unchanged. Never waits.
    pub fn confirm(&self) -> Result<(), Failure> {
        let Some(pages) = &self.pages_to_confirm else { return Ok(()) };
        self.disk.confirm(pages).map_err(|_| Sense::UNRECOVERED_READ_ERROR.with_information(self.first.0).into())
    }

    /// Returns the next piece if it needs no disk I/O. Pages are lent only to a `borrower`. Never waits.
    pub fn next_cached(&mut self, borrower: Option<&Arc<Borrower>>) -> Option<Piece> {
        if self.must_sync {
            return None;
        }
        let piece = match (borrower, self.next_lendable_pages()) {
            (Some(borrower), Some(pages)) if pages.are_cached() => self.lend(pages, borrower)?,
            (Some(_), Some(_)) => return None,
            _ => {
                let mut data = self.new_buffer();
                if !self.disk.read_cached(&mut data, self.unsent.start) {
                    return None;
                }
                Piece::Copied(data)
            }
        };
        self.unsent.start += piece.size();
        Some(piece)
    }

    /// Returns the next piece, reading from the disk if necessary.
    pub fn next(&mut self, borrower: Option<&Arc<Borrower>>) -> Result<Piece, Failure> {
        self.sync_if_required()?;
        let piece = match self.load_and_lend(borrower) {
            Some(piece) => piece,
            None => {
                let mut data = self.new_buffer();
                read_or_find_bad_block(&self.disk, Disk::read, &mut data, self.unsent.start)?;
                Piece::Copied(data)
            }
        };
        self.unsent.start += piece.size();
        Ok(piece)
    }

    /// Reads the next bytes into a transport's own buffer, which must be no longer than the rest of the read.
    pub fn next_into(&mut self, buffer: &mut [u8]) -> Result<(), Failure> {
        self.sync_if_required()?;
        read_or_find_bad_block(&self.disk, Disk::read, buffer, self.unsent.start)?;
        self.unsent.start += buffer.len() as u64;
        Ok(())
    }

    fn sync_if_required(&mut self) -> Result<(), Failure> {
        if self.must_sync {
            self.must_sync = false;
            blocks::sync(&self.disk)?;
        }
        Ok(())
    }

    fn next_range(&self, limit: u64) -> Range<u64> {
        self.unsent.start..self.unsent.end.min(self.unsent.start + limit)
    }

    fn next_lendable_pages(&self) -> Option<Pages> {
        if self.unsent.end - self.unsent.start < MIN_LENT_BYTES {
            return None;
        }
        let range = self.next_range(MAX_LENT_BYTES);
        let pages = if self.may_lend_foreign { self.disk.any_pages(range) } else { self.disk.pages(range) };
        // Only one file is confirmed, so the rest of a read that runs into the next file is copied.
        pages.filter(|pages| self.pages_to_confirm.as_ref().is_none_or(|earlier| earlier.share_source(pages)))
    }

    fn load_and_lend(&mut self, borrower: Option<&Arc<Borrower>>) -> Option<Piece> {
        let borrower = borrower?;
        let pages = self.next_lendable_pages()?;
        self.disk.load(&pages).ok()?;
        self.lend(pages, borrower)
    }

    fn lend(&mut self, pages: Pages, borrower: &Arc<Borrower>) -> Option<Piece> {
        let loan = self.disk.lend(self.next_range(MAX_LENT_BYTES), borrower)?;
        if pages.are_foreign() {
            self.pages_to_confirm.get_or_insert_with(|| pages.clone());
        }
        Some(Piece::Lent(pages, loan))
    }

    fn new_buffer(&self) -> Vec<u8> {
        vec![0; (self.next_range(MAX_COPIED_BYTES).end - self.unsent.start) as usize]
    }
}

/// Reads with `read`. If that fails, the sense names the first block that cannot be read.
pub(crate) fn read_or_find_bad_block(
    disk: &Disk,
    read: fn(&Disk, &mut [u8], u64) -> Result<(), Error>,
    buf: &mut [u8],
    offset: u64,
) -> Result<(), Sense> {
    if read(disk, buf, offset).is_ok() {
        return Ok(());
    }
    let size = disk.block_size();
    for part in chunks(0..buf.len() as u64, size.bytes()) {
        let at = offset + part.start;
        read(disk, &mut buf[part.start as usize..part.end as usize], at).map_err(|error| {
            Sense::UNRECOVERED_READ_ERROR.with_information(size.block_at(at).0).or_refusal_sense(&error)
        })?;
    }
    Ok(())
}
