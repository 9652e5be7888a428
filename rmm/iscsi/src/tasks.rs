//! A session's SCSI commands, from their arrival to their status.
//!
//! Each logical unit has a queue, whose commands run one at a time in order. So overlapping reads
//! and writes need no care here, and a dot command never waits behind the disk.
//!
//! A read of the user's own files has one more step. Its pages can change until the host has taken them
//! from the socket, so it leaves its queue without a status, which follows once the host has acknowledged
//! a later status or a ping.

use std::collections::VecDeque;
use std::io;
use std::time::Instant;

use rmm_device::Dialect;
use rmm_journal::Rule;
use rmm_media::chunks;
use rmm_os::direct::CAN_READ_WITHOUT_WAITING;
use rmm_scsi::{Failure, Lun, Nexus, Outcome, Piece, Plan, Read, Request, Work};
use rmm_wire::iscsi::{FINAL, Field, HAS_STATUS, Header, NO_TAG, Pdu, READS, WRITES, opcode};
use tokio::task::{JoinError, JoinSet};

use crate::brief_wait::BriefWait;
use crate::data_out::DataOut;
use crate::output::Output;

const UNDERFLOW: u8 = 0x02;
const OVERFLOW: u8 = 0x04;
/// After sending this many bytes, a connection checks its input and lets other tasks run.
const BYTES_PER_TURN: u64 = 1 << 20;
/// The shortest read that is worth a ping when no other command is queued. Copying a shorter read is faster than
/// waiting for the ping's answer.
const MIN_READ_FOR_PING: u64 = 256 << 10;

enum Stage {
    Queued,
    Reading(Read),
    /// A piece has been read, and is ready to be sent.
    Sending(Read, Piece),
    Receiving(Box<dyn Work>),
    Stepping(Box<dyn Work>),
    /// Another thread is running the command, and will return its next stage.
    OnThread,
    Finished(Outcome),
}

struct Task {
    header: Header,
    request: Request,
    stage: Stage,
    data_out: DataOut,
    /// The bytes of data-out that the CDB asks for.
    wanted_out: u64,
    sent: u32,
    data_sn: u32,
}

#[derive(Default)]
struct UnitQueue {
    tasks: VecDeque<Task>,
    /// Whether the command that another thread is running was aborted. The queue waits for it all the same.
    has_aborted_work: bool,
}

/// A read whose data have been sent, and whose status waits until `loans_to_await` loans have ended.
struct UnconfirmedRead {
    task: Task,
    read: Read,
    loans_to_await: u64,
}

pub(crate) struct Tasks {
    pub nexus: Nexus,
    queues: [UnitQueue; 2],
    unconfirmed: VecDeque<UnconfirmedRead>,
    threads: JoinSet<(usize, Stage)>,
    brief_wait: BriefWait,
}

#[derive(Default)]
pub(crate) struct AdvanceResult {
    /// The bytes of data-in that were sent.
    pub sent: u64,
    /// Whether more work is ready to be done without waiting.
    pub has_more_work: bool,
}

/// The end of a command that has data-in and succeeds.
#[derive(Clone, Copy)]
struct GoodStatus<'a> {
    /// The total number of bytes that the command produced.
    length: u64,
    /// The command, if it is a READ.
    read: Option<&'a Read>,
}

/// The result of one step of a task.
enum Progress {
    Blocked,
    /// Sent this many bytes.
    Made(u64),
}

impl Tasks {
    pub fn new(nexus: Nexus) -> Self {
        Self {
            nexus,
            queues: Default::default(),
            unconfirmed: VecDeque::new(),
            threads: JoinSet::new(),
            brief_wait: BriefWait::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.queues.iter().map(|queue| queue.tasks.len()).sum::<usize>() + self.unconfirmed.len()
    }

    fn find(&mut self, tag: u32) -> Option<&mut Task> {
        self.queues.iter_mut().flat_map(|queue| &mut queue.tasks).find(|task| task.header.task_tag() == tag)
    }

    pub fn has(&mut self, tag: u32) -> bool {
        self.find(tag).is_some() || self.unconfirmed.iter().any(|it| it.task.header.task_tag() == tag)
    }

    pub fn add(&mut self, command: &Pdu<'_>, output: &Output<'_>, arrived: Instant) {
        let header = command.header;
        let length = |flag| if header.has(flag) { header.get(Field::EXPECTED_LENGTH) } else { 0 };
        let request = Request {
            lun: self.nexus.decode_lun(header.lun()),
            cdb: header.bytes(32),
            // With both flags the length is that of the data-out; we have no bidirectional command.
            data_in: if header.has(WRITES) { 0 } else { length(READS).into() },
            data_out: length(WRITES).into(),
            arrived,
        };
        let data_out = DataOut::new(command, length(WRITES), &output.parameters);
        let task = Task { header, request, stage: Stage::Queued, data_out, wanted_out: 0, sent: 0, data_sn: 0 };
        self.queues[usize::from(request.lun != Lun::Disk)].tasks.push_back(task);
    }

    /// Passes a Data-Out PDU to its command. Data that still arrive for an aborted command are dropped.
    pub fn receive(&mut self, data_out: &Pdu<'_>) {
        if let Some(task) = self.find(data_out.header.task_tag()) {
            task.data_out.receive(data_out);
        }
    }

    /// Drops, with no status, the commands for which `is_aborted` holds. Returns whether there were any.
    pub fn abort(&mut self, is_aborted: impl Fn(Lun, u32) -> bool) -> bool {
        let before = self.count();
        for queue in &mut self.queues {
            queue.tasks.retain(|task| {
                let is_dropped = is_aborted(task.request.lun, task.header.task_tag());
                queue.has_aborted_work |= is_dropped && matches!(task.stage, Stage::OnThread);
                !is_dropped
            });
        }
        self.unconfirmed.retain(|it| !is_aborted(it.task.request.lun, it.task.header.task_tag()));
        self.count() < before
    }

    /// Whether an aborted command may still touch the medium.
    pub fn has_aborted_work(&self) -> bool {
        self.queues.iter().any(|queue| queue.has_aborted_work)
    }

    /// Waits until another thread hands a command back, or for ever if no thread is running one. Loses nothing if it is
    /// cancelled.
    pub async fn wait_for_thread(&mut self) -> io::Result<()> {
        let Some(result) = self.threads.join_next().await else { return std::future::pending().await };
        self.take_back(result)
    }

    /// Gives a command the stage that another thread has returned for it.
    fn take_back(&mut self, result: Result<(usize, Stage), JoinError>) -> io::Result<()> {
        let (index, stage) = result.map_err(io::Error::other)?;
        let queue = &mut self.queues[index];
        if queue.has_aborted_work {
            queue.has_aborted_work = false;
        } else if let Some(task) = queue.tasks.front_mut() {
            let is_waiting = matches!(&stage, Stage::Stepping(work) if work.is_waiting());
            task.stage = stage;
            if is_waiting {
                queue.tasks.rotate_left(1);
            }
        }
        Ok(())
    }

    /// Ends the session, once none of its commands can touch the medium any more.
    pub async fn close(mut self) {
        while self.threads.join_next().await.is_some() {}
    }

    /// Runs each queue's commands until they block or have sent about `BYTES_PER_TURN` bytes.
    pub async fn advance(&mut self, output: &mut Output<'_>) -> io::Result<AdvanceResult> {
        let mut result = AdvanceResult::default();
        self.finish_confirmed_reads(output);
        for queue in 0..self.queues.len() {
            let mut sent = 0;
            while sent < BYTES_PER_TURN
                && let Progress::Made(bytes) = self.step(queue, output).await?
            {
                sent += bytes;
            }
            result.sent += sent;
            result.has_more_work |= sent >= BYTES_PER_TURN && !self.queues[queue].tasks.is_empty();
        }
        // A read's loans may have ended while the rest of it was copied.
        self.finish_confirmed_reads(output);
        // A busy host's next command acknowledges a status, which ends the loans as a ping would, at no cost.
        let can_wait = result.has_more_work && output.can_oldest_loan_be_acknowledged();
        if !self.unconfirmed.is_empty() && !can_wait {
            output.recall_loans();
        }
        Ok(result)
    }

    /// Ends the reads whose data the host is known to have.
    fn finish_confirmed_reads(&mut self, output: &mut Output<'_>) {
        while let Some(UnconfirmedRead { task, read, .. }) =
            self.unconfirmed.pop_front_if(|it| it.loans_to_await <= output.loans_ended())
        {
            let result = match read.confirm() {
                Ok(()) => Ok(read.wanted()),
                Err(failure) => Err(failure),
            };
            if result.is_ok() {
                read.note_delivered();
            }
            output.open_window(self.count());
            task.respond(result, output);
            self.nexus.record(&task.request, result.err());
        }
    }

    async fn step(&mut self, index: usize, output: &mut Output<'_>) -> io::Result<Progress> {
        let other_tasks = self.count().saturating_sub(1);
        let queue = &mut self.queues[index];
        // Pages are not lent while a write is queued, since the write would have to wait for them.
        let may_lend = queue.tasks.iter().all(|task| task.request.data_out == 0);
        if queue.has_aborted_work {
            return Ok(Progress::Blocked);
        }
        let Some(task) = queue.tasks.front_mut() else {
            return Ok(Progress::Blocked);
        };
        let mut run_on_thread = |work: Box<dyn FnOnce() -> Stage + Send>| {
            let span = tracing::Span::current();
            self.threads.spawn_blocking(move || (index, span.in_scope(work)));
        };
        let mut sent = 0;
        let mut is_finished = false;
        let mut failure = None;
        match (std::mem::replace(&mut task.stage, Stage::OnThread), task.data_out.fault) {
            (Stage::OnThread, _) => {
                task.solicit(output);
                // While one write is at the medium, the data of the next can be on their way.
                if task.wanted_out > 0
                    && let Some(next) = queue.tasks.get_mut(1)
                {
                    next.solicit_up_to(next.request.data_out as u32, output);
                }
                return Ok(Progress::Blocked);
            }
            (Stage::Queued | Stage::Receiving(_), Some(fault)) => {
                output.host().deviates(Rule::ISCSI_PROTOCOL, task.data_out.fault_reason);
                task.stage = Stage::Finished(Err(fault.into()));
            }
            (Stage::Queued, None) => {
                task.begin(self.nexus.plan(&task.request));
                if matches!(task.stage, Stage::Reading(_)) {
                    output.begin_read();
                }
                if let Stage::Reading(read) = &mut task.stage
                    && read.has_foreign_pages()
                    && output.borrower().is_some()
                {
                    // The simplest initiators send one command at a time, and may not expect a ping.
                    if other_tasks > 0 {
                        output.ping_once();
                    }
                    if output.can_recall() && (other_tasks > 0 || read.wanted() >= MIN_READ_FOR_PING) {
                        read.allow_foreign_pages();
                    }
                }
            }
            (Stage::Reading(mut read), _) if !read.is_finished() => {
                let borrower = if may_lend { output.borrower() } else { None };
                match read.next_cached(borrower) {
                    Some(piece) => task.stage = Stage::Sending(read, piece),
                    None => {
                        let borrower = borrower.cloned();
                        run_on_thread(Box::new(move || match read.next(borrower.as_ref()) {
                            Ok(piece) => Stage::Sending(read, piece),
                            Err(failure) => Stage::Finished(Err(failure)),
                        }));
                        if !CAN_READ_WITHOUT_WAITING
                            && let Some(Some(result)) = self.brief_wait.wait(self.threads.join_next())
                        {
                            self.take_back(result)?;
                        }
                        return Ok(Progress::Made(0));
                    }
                }
            }
            (Stage::Sending(read, piece), _) => {
                sent = piece.size();
                is_finished = read.is_finished() && !read.needs_confirming();
                if is_finished {
                    output.open_window(other_tasks);
                }
                let ending = is_finished.then_some(GoodStatus { length: read.wanted(), read: Some(&read) });
                read.disk().watch_send(task.send(piece, ending, output).await)?;
                task.stage = Stage::Reading(read);
            }
            (Stage::Receiving(work), None) => match task.data_out.take(task.expected_out()) {
                Some((data, is_last)) => run_on_thread(Box::new(move || pass_data_out(work, &data, is_last))),
                None => {
                    task.stage = Stage::Receiving(work);
                    task.solicit(output);
                    return Ok(Progress::Blocked);
                }
            },
            (Stage::Stepping(work), _) => run_on_thread(Box::new(move || step_work(work))),
            (stage @ (Stage::Reading(_) | Stage::Finished(_)), _) if task.data_out.is_sequence_open() => {
                task.stage = stage;
                return Ok(Progress::Blocked);
            }
            (Stage::Reading(read), _) if read.needs_confirming() => {
                let loans_to_await = output.loans_made();
                if let Some(task) = queue.tasks.pop_front() {
                    self.unconfirmed.push_back(UnconfirmedRead { task, read, loans_to_await });
                }
                return Ok(Progress::Made(0));
            }
            // A read with nothing to send.
            (Stage::Reading(read), _) => {
                output.open_window(other_tasks);
                task.respond(Ok(read.wanted()), output);
                is_finished = true;
            }
            (Stage::Finished(outcome), _) => {
                output.open_window(other_tasks);
                failure = outcome.as_ref().err().copied();
                task.finish(outcome, output).await?;
                sent = task.sent.into();
                is_finished = true;
            }
        }
        if is_finished {
            self.nexus.record(&task.request, failure);
            queue.tasks.pop_front();
        }
        Ok(Progress::Made(sent))
    }
}

/// Hands a chunk of data-out to `work`, and returns the command's next stage.
fn pass_data_out(mut work: Box<dyn Work>, data: &[u8], is_last: bool) -> Stage {
    if !data.is_empty()
        && let Err(failure) = work.take(data)
    {
        return Stage::Finished(Err(failure));
    }
    if is_last { step_work(work) } else { Stage::Receiving(work) }
}

fn step_work(mut work: Box<dyn Work>) -> Stage {
    work.step().map_or(Stage::Stepping(work), Stage::Finished)
}

impl Task {
    fn begin(&mut self, plan: Plan) {
        self.stage = match plan {
            Plan::Done(outcome) => Stage::Finished(outcome),
            Plan::Read(read) => Stage::Reading(read),
            Plan::Work(work) => {
                self.wanted_out = work.wanted();
                Stage::Receiving(work)
            }
        };
    }

    fn expected_out(&self) -> u32 {
        self.wanted_out.min(self.request.data_out) as u32
    }

    fn solicit(&mut self, output: &mut Output<'_>) {
        self.solicit_up_to(self.expected_out(), output);
    }

    fn solicit_up_to(&mut self, total: u32, output: &mut Output<'_>) {
        if let Some(request) = self.data_out.solicit(&self.header, total, output.parameters.max_burst) {
            output.push(request, false, &[]);
        }
    }

    /// The flag and the count that tell the host how `wanted` bytes compare with its buffer.
    fn residual(&self, wanted: u64, buffer: u64) -> (u8, u32) {
        let expected = u64::from(self.header.get(Field::EXPECTED_LENGTH));
        match wanted.checked_sub(buffer) {
            Some(excess @ 1..) => (OVERFLOW, excess.try_into().unwrap_or(u32::MAX)),
            _ if wanted < expected => (UNDERFLOW, (expected - wanted) as u32),
            _ => (0, 0),
        }
    }

    /// Sends `piece` as Data-In. A command's final piece has an `ending`, and its last PDU then carries GOOD status.
    async fn send(&mut self, piece: Piece, ending: Option<GoodStatus<'_>>, output: &mut Output<'_>) -> io::Result<()> {
        let size = piece.size();
        let (max_segment, max_burst) = output.data_in_limits();
        let has_separate_status = output.has_dialect(Dialect::IscsiSeparateStatus);
        let (copied, pages) = match piece {
            Piece::Copied(data) => (data, None),
            Piece::Lent(pages, loan) => {
                output.hold(loan);
                (Vec::new(), Some(pages))
            }
        };
        // Each piece ends with FINAL, so no Data-In sequence is left open if reading the next piece fails.
        for burst in chunks(0..size, max_burst.into()) {
            for part in chunks(burst.clone(), max_segment.into()) {
                let mut flags = if part.end == burst.end { FINAL } else { 0 };
                let mut residual = 0;
                let mut ended_read = None;
                if let Some(GoodStatus { length, read }) = ending
                    && part.end == size
                    && !has_separate_status
                {
                    let (flag, count) = self.residual(length, self.request.data_in);
                    ended_read = read;
                    flags |= HAS_STATUS | flag;
                    residual = count;
                }
                let has_status = flags & HAS_STATUS != 0;
                let header = Header::new(opcode::DATA_IN, flags, self.header.task_tag())
                    .with(Field::TRANSFER_TAG, NO_TAG)
                    .with(Field::DATA_SN, self.data_sn)
                    .with(Field::OFFSET, self.sent)
                    .with(Field::RESIDUAL, residual);
                self.data_sn += 1;
                self.sent += (part.end - part.start) as u32;
                match &pages {
                    Some(pages) => output.send_pages(header, has_status, pages, part, ended_read).await?,
                    None => {
                        output
                            .send(header, has_status, &copied[part.start as usize..part.end as usize], ended_read)
                            .await?
                    }
                }
                if output.is_full() {
                    output.flush().await?;
                }
            }
        }
        if has_separate_status && let Some(GoodStatus { length, read }) = ending {
            self.respond(Ok(length), output);
            output.end_read(read).await?;
        }
        Ok(())
    }

    async fn finish(&mut self, outcome: Outcome, output: &mut Output<'_>) -> io::Result<()> {
        match outcome {
            Ok(mut data) if !data.is_empty() && self.request.data_in > 0 => {
                let wanted = data.len() as u64;
                data.truncate(self.request.data_in as usize);
                return self.send(Piece::Copied(data), Some(GoodStatus { length: wanted, read: None }), output).await;
            }
            outcome => self.respond(outcome.map(|data| data.len() as u64), output),
        }
        Ok(())
    }

    /// Sends a SCSI Response. `Ok` holds the number of data-in bytes that the command produced, sent or not.
    fn respond(&self, result: Result<u64, Failure>, output: &mut Output<'_>) {
        let (flag, residual) = match result {
            Ok(0) => self.residual(self.wanted_out, self.request.data_out),
            Ok(wanted) => self.residual(wanted, self.sent.into()),
            Err(_) => self.residual(self.sent.into(), self.request.data_in),
        };
        let header = Header::new(opcode::RESPONSE, FINAL | flag, self.header.task_tag())
            .with_bytes(3, &[result.err().map_or(0, Failure::status)])
            .with(Field::DATA_SN, self.data_sn + self.data_out.r2t_count())
            .with(Field::RESIDUAL, residual);
        match result {
            Err(Failure::CheckCondition(sense)) => {
                let sense = sense.in_dialects(|dialect| output.has_dialect(dialect));
                output.respond(header, &[&(sense.len() as u16).to_be_bytes()[..], &sense].concat());
            }
            _ => output.respond(header, &[]),
        }
    }
}
