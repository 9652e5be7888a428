//! The sending half of a connection: sequence numbers, gathering small PDUs into one `send`, and
//! pages on loan.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rmm_device::{Borrower, Device, Dialect, Loan};
use rmm_journal::Host;
use rmm_media::Pages;
use rmm_net::Stream;
use rmm_scsi::Read;
use rmm_wire::iscsi::{self as pdu, FINAL, Field, Header, NO_TAG, opcode, precedes};
use tokio::time::Instant;

use crate::keys::Parameters;
use crate::login::Session;

/// How many commands a session may have queued.
pub(crate) const WINDOW: u32 = 64;
/// Gathered PDUs are sent once they are this long, even if more are ready.
const FLUSH_THRESHOLD: usize = 64 << 10;
/// The most unacknowledged loans. At this limit, the host gets copies instead of lent pages.
const MAX_LOANS: usize = 128;
/// The smallest data segment for which pages are lent. With smaller ones, a `sendfile` for each costs more than the
/// copy.
const MIN_LENT_SEGMENT: u32 = 32 << 10;
/// The longest data segment and the longest sequence of Data-In in the dialect `iscsi-small-segments`.
const SMALL_SEGMENT: u32 = 512;
const SMALL_BURST: u32 = 4096;
/// In the dialect `iscsi-pings`, one READ in this many gets a ping.
const READS_PER_PING: u64 = 4;
/// In the dialect `iscsi-closing-window`, the window closes after this many commands, and for this long.
const COMMANDS_PER_CLOSING: u64 = 4;
const CLOSED_TIME: Duration = Duration::from_millis(50);

/// The most commands that the window has room for. MaxCmdSN never goes back, so a window that is to close on a host
/// with one command at a time must have room for only one.
pub(crate) fn window_size(device: &Device) -> u32 {
    if device.simulated().has_dialect(Dialect::IscsiClosingWindow) { 1 } else { WINDOW }
}

pub(crate) struct Output<'a> {
    stream: &'a Stream,
    device: &'a Device,
    pub parameters: Parameters,
    buffer: Vec<u8>,
    stat_sn: u32,
    exp_cmd_sn: u32,
    max_cmd_sn: u32,
    borrower: Arc<Borrower>,
    /// The open loans, oldest first. A loan ends when the host acknowledges the next status or ping after it.
    loans: VecDeque<HeldLoan>,
    /// How many loans have ended.
    loans_ended: u64,
    next_ping: u32,
    has_answered_ping: bool,
    /// How many READs have begun in the dialect `iscsi-pings`.
    reads_begun: u64,
    /// How many commands have filled the window in the dialect `iscsi-closing-window`.
    windows_filled: u64,
    /// When the window opens again, if that dialect has closed it.
    closed_until: Option<Instant>,
    /// Whether the host is about to read a last response, and therefore everything that was sent before it.
    pub is_closing_cleanly: bool,
}

/// Resets the connection if loans are open, since unsent pages would outlive their loans. A reset of the module ends a
/// connection at any `await`, so this must be done on drop.
impl Drop for Output<'_> {
    fn drop(&mut self) {
        self.stream.reset_on_drop(!self.loans.is_empty() && !self.is_closing_cleanly);
    }
}

/// An open loan of pages, with the numbers of the first status and the first ping that follow it.
struct HeldLoan {
    _loan: Loan,
    stat_sn: u32,
    ping: u32,
}

fn note_delivered(read: Option<&Read>) {
    if let Some(read) = read {
        read.note_delivered();
    }
}

impl<'a> Output<'a> {
    pub fn new(stream: &'a Stream, device: &'a Device, session: &Session, borrower: Arc<Borrower>) -> Self {
        Self {
            stream,
            device,
            parameters: session.parameters,
            buffer: Vec::new(),
            stat_sn: session.stat_sn,
            exp_cmd_sn: session.cmd_sn,
            max_cmd_sn: session.max_cmd_sn,
            borrower,
            loans: VecDeque::new(),
            loans_ended: 0,
            next_ping: 0,
            has_answered_ping: false,
            reads_begun: 0,
            windows_filled: 0,
            closed_until: None,
            is_closing_cleanly: false,
        }
    }

    pub fn host(&self) -> &Host {
        self.stream.host()
    }

    pub fn has_dialect(&self, dialect: Dialect) -> bool {
        self.device.simulated().has_dialect(dialect)
    }

    /// The longest data segment of a Data-In, and the longest sequence of them.
    pub fn data_in_limits(&self) -> (u32, u32) {
        let Parameters { host_max_segment, max_burst, .. } = self.parameters;
        if self.has_dialect(Dialect::IscsiSmallSegments) {
            (host_max_segment.min(SMALL_SEGMENT), max_burst.min(SMALL_BURST))
        } else {
            (host_max_segment, max_burst)
        }
    }

    pub fn is_in_window(&self, cmd_sn: u32) -> bool {
        cmd_sn.wrapping_sub(self.exp_cmd_sn) < self.max_cmd_sn.wrapping_add(1).wrapping_sub(self.exp_cmd_sn)
    }

    /// Consumes a request's CmdSN. Returns `false` if the request must be ignored (4.2.2.1). On one connection a number
    /// that was skipped can never come, so we do not wait for it.
    pub fn accept_cmd_sn(&mut self, request: &Header) -> bool {
        let cmd_sn = request.get(Field::CMD_SN);
        let takes_number = !request.is_immediate() && self.is_in_window(cmd_sn);
        if takes_number {
            self.exp_cmd_sn = cmd_sn.wrapping_add(1);
            if cmd_sn == self.max_cmd_sn && self.has_dialect(Dialect::IscsiClosingWindow) {
                self.windows_filled += 1;
                if self.windows_filled.is_multiple_of(COMMANDS_PER_CLOSING) {
                    self.closed_until = Some(Instant::now() + CLOSED_TIME);
                }
            }
        }
        takes_number || request.is_immediate()
    }

    /// Opens the window as far as `queued` commands leave room. MaxCmdSN never goes back.
    pub fn open_window(&mut self, queued: usize) {
        if self.closed_until.is_some() {
            return;
        }
        let room = WINDOW.saturating_sub(queued as u32).min(window_size(self.device));
        let max = self.exp_cmd_sn.wrapping_add(room).wrapping_sub(1);
        if precedes(self.max_cmd_sn, max) {
            self.max_cmd_sn = max;
        }
    }

    /// Waits until a window that the dialect `iscsi-closing-window` has closed is due to open, or else for ever.
    pub async fn wait_to_reopen_window(&self) {
        match self.closed_until {
            Some(time) => tokio::time::sleep_until(time).await,
            None => std::future::pending().await,
        }
    }

    /// Opens the closed window, and tells the host with a NOP-In that asks for no answer (11.19).
    pub fn reopen_window(&mut self, queued: usize) {
        self.closed_until = None;
        self.open_window(queued);
        self.push(Header::new(opcode::NOP_IN, FINAL, NO_TAG).with(Field::TRANSFER_TAG, NO_TAG), false, &[]);
    }

    fn add_sequence_numbers(&mut self, header: Header, has_status: bool) -> Header {
        // A Data-In without status has no StatSN; a ping and an R2T show the next one.
        let stat_sn = if has_status || header.opcode() != opcode::DATA_IN { self.stat_sn } else { 0 };
        self.stat_sn = self.stat_sn.wrapping_add(has_status.into());
        header
            .with(Field::STAT_SN, stat_sn)
            .with(Field::EXP_CMD_SN, self.exp_cmd_sn)
            .with(Field::MAX_CMD_SN, self.max_cmd_sn)
    }

    pub fn push(&mut self, header: Header, has_status: bool, data: &[u8]) {
        self.add_sequence_numbers(header, has_status).emit(data, self.parameters.digests, &mut self.buffer);
    }

    pub fn respond(&mut self, header: Header, data: &[u8]) {
        self.push(header, true, data);
    }

    /// Like [`Self::push`], but a long data segment is sent directly, without a copy into the buffer. If the PDU ends
    /// a READ with GOOD, that is the `ended_read`.
    pub async fn send(
        &mut self,
        header: Header,
        has_status: bool,
        data: &[u8],
        ended_read: Option<&Read>,
    ) -> io::Result<()> {
        if data.len() < FLUSH_THRESHOLD || self.parameters.digests.data || !self.stream.can_hold_back() {
            self.push(header, has_status, data);
            return self.end_read(ended_read).await;
        }
        self.send_header(header, has_status, data.len()).await?;
        self.stream.send_announced(data, || note_delivered(ended_read)).await
    }

    /// Notes that a READ is delivered, whose GOOD is the last of the buffered PDUs. If a fault or the media's watcher
    /// may cut the link, the PDUs are sent now, and the READ counts only if they get through.
    pub async fn end_read(&mut self, read: Option<&Read>) -> io::Result<()> {
        let Some(read) = read else { return Ok(()) };
        if self.stream.is_shaped() || self.device.media.has_watcher() {
            self.stream.send_announced(&self.buffer, || read.note_delivered()).await?;
            self.buffer.clear();
        } else {
            read.note_delivered();
        }
        Ok(())
    }

    /// Sends the buffered PDUs and a header, whose data segment the caller must send next. The segment's padding is
    /// buffered for the next send.
    async fn send_header(&mut self, header: Header, has_status: bool, length: usize) -> io::Result<()> {
        self.add_sequence_numbers(header, has_status).emit_alone(length, self.parameters.digests, &mut self.buffer);
        self.stream.send_prefix(&self.buffer).await?;
        self.buffer.clear();
        self.buffer.extend_from_slice(pdu::padding(length));
        Ok(())
    }

    /// Sends the buffered PDUs, and then a PDU whose data segment is `part` of `pages`.
    pub async fn send_pages(
        &mut self,
        header: Header,
        has_status: bool,
        pages: &Pages,
        part: Range<u64>,
        ended_read: Option<&Read>,
    ) -> io::Result<()> {
        let base = pages.range().start;
        self.send_header(header, has_status, (part.end - part.start) as usize).await?;
        let range = base + part.start..base + part.end;
        self.stream.send_file_announced(pages.file(), range, || note_delivered(ended_read)).await
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.stream.send(&self.buffer).await?;
        self.buffer.clear();
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.buffer.len() >= FLUSH_THRESHOLD
    }

    /// The borrower, if this connection can send lent pages now. A data digest needs the bytes themselves, and
    /// the media's watcher may change the medium while a read is on its way.
    pub fn borrower(&self) -> Option<&Arc<Borrower>> {
        let (max_segment, max_burst) = self.data_in_limits();
        let can_borrow = !self.parameters.digests.data
            && !self.device.media.has_watcher()
            && self.stream.lending_depth().is_some()
            && max_segment.min(max_burst) >= MIN_LENT_SEGMENT
            && self.loans.len() < MAX_LOANS;
        can_borrow.then_some(&self.borrower)
    }

    /// Keeps `loan` until the host has read its pages. Call this just before they are sent.
    pub fn hold(&mut self, loan: Loan) {
        self.loans.push_back(HeldLoan { _loan: loan, stat_sn: self.stat_sn, ping: self.next_ping });
    }

    /// Ends the loans that `request` acknowledges, by its ExpStatSN or as the answer to a ping.
    pub fn acknowledge(&mut self, request: &Header) {
        let exp_stat_sn = request.get(Field::EXP_STAT_SN);
        let is_valid_stat_sn = !precedes(self.stat_sn, exp_stat_sn);
        let tag = request.get(Field::TRANSFER_TAG);
        let answers_ping = request.opcode() == opcode::NOP_OUT && tag < self.next_ping;
        let is_acknowledged = |loan: &HeldLoan| {
            (is_valid_stat_sn && precedes(loan.stat_sn, exp_stat_sn)) || (answers_ping && loan.ping <= tag)
        };
        while self.loans.front().is_some_and(is_acknowledged) {
            self.loans.pop_front();
            self.loans_ended += 1;
        }
        self.has_answered_ping |= answers_ping;
    }

    /// The number of loans made so far. Once [`Self::loans_ended`] reaches this number, the host has read all their
    /// pages.
    pub fn loans_made(&self) -> u64 {
        self.loans_ended + self.loans.len() as u64
    }

    pub fn loans_ended(&self) -> u64 {
        self.loans_ended
    }

    /// Sends a ping to find out whether the host answers them, unless one has been sent already.
    pub fn ping_once(&mut self) {
        if self.next_ping == 0 {
            self.ping();
        }
    }

    /// Sends a ping before the data of a READ, if the dialect `iscsi-pings` has one due. Nothing waits for its answer.
    pub fn begin_read(&mut self) {
        if self.has_dialect(Dialect::IscsiPings) {
            if self.reads_begun.is_multiple_of(READS_PER_PING) && self.next_ping < NO_TAG - MAX_LOANS as u32 {
                self.ping();
            }
            self.reads_begun += 1;
        }
    }

    /// Whether [`Self::recall_loans`] can be relied on: the host answers pings, and there are numbers left for them.
    pub fn can_recall(&self) -> bool {
        self.has_answered_ping && self.next_ping < NO_TAG - MAX_LOANS as u32
    }

    /// Whether a status or a ping has been sent since the oldest loan, so that the host can acknowledge the loan.
    pub fn can_oldest_loan_be_acknowledged(&self) -> bool {
        self.loans.front().is_some_and(|loan| loan.stat_sn != self.stat_sn || loan.ping != self.next_ping)
    }

    /// Sends a ping, whose answer ends all open loans, unless one has been sent since the newest loan.
    pub fn recall_loans(&mut self) {
        if self.loans.back().is_some_and(|loan| loan.ping == self.next_ping) && self.next_ping < NO_TAG {
            self.ping();
        }
    }

    fn ping(&mut self) {
        // A ping that asks for an answer names a unit that exists.
        let lun = if self.has_dialect(Dialect::ScsiLun32) { 32 } else { 0 };
        let header = Header::new(opcode::NOP_IN, FINAL, NO_TAG).with_lun([0, lun, 0, 0, 0, 0, 0, 0]);
        self.push(header.with(Field::TRANSFER_TAG, self.next_ping), false, &[]);
        self.next_ping += 1;
    }
}
