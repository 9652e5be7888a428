//! One logical unit of one host: taking commands from its ring, and carrying out the core's plans.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rangemap::RangeSet;
use rmm_device::{Epoch, Media};
use rmm_media::chunks;
use rmm_scsi::{Failure, Lun, Plan, Read, Request, Sense, Session, Sessions, WRITE_CHUNK, Work};
use tokio::runtime::Handle;

use crate::ring::{Answer, Command, Entry, KernelSide, Ring};

/// The kernel fails a command that has had no answer for this long. Without this limit, killing our process could hang
/// a host for good.
pub(crate) const KERNEL_TIMEOUT: Duration = Duration::from_secs(60);
/// A command that waits for a job ends after this long, before the kernel fails it. Its sense gives the job's progress.
const MAX_JOB_WAIT: Duration = KERNEL_TIMEOUT.saturating_sub(Duration::from_secs(5));
/// A command that waits for no job is aborted at this age, so that nothing is written after the kernel has reported it
/// as failed.
const MAX_COMMAND_AGE: Duration = KERNEL_TIMEOUT.saturating_sub(Duration::from_secs(2));
/// How often an idle unit looks for a stop, a reset and an erase.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The longest that a unit spins for the next command. It needs a limit, since a command that has waited for a disk
/// may have taken long without using the CPU.
const MAX_SPIN: Duration = Duration::from_millis(1);
/// A read is done in pieces of this size. An abort takes effect between two of them.
const READ_PIECE_SIZE: u64 = 1 << 20;
/// How many bytes a command or a status counts for on a slowed link.
const FRAME_BYTES: u64 = 32;

const ABORTED: Failure = Failure::CheckCondition(Sense::aborted(0x00, 0x00));
const LINK_DROPPED: Failure = Failure::CheckCondition(Sense::LINK_DROPPED);

/// How the kernel's driver for a fabric treats an answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FabricDriver {
    /// The driver passes the answer on unchanged.
    Standard,
    /// sbp_target reports any status without sense data as GOOD, even the BUSY of a blocked ring. It also sends a
    /// host's whole buffer, with whatever the kernel's memory holds beyond our data.
    Sbp,
}

/// The reason that a command stops early.
enum StopReason {
    Failed(Failure),
    BrokenRing(io::Error),
}

impl From<Failure> for StopReason {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

fn ring_error(error: impl Into<io::Error>) -> StopReason {
    StopReason::BrokenRing(error.into())
}

struct Task {
    command: Command,
    request: Request,
    session: Arc<Session>,
}

impl Task {
    /// The ranges of the mapping that hold these `bytes` of the host's buffer.
    fn mapped_ranges(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<usize>> {
        let first = bytes.start as usize;
        let end = bytes.end as usize;
        let mut segment_offset = 0;
        let part = move |segment: &Range<usize>| {
            let at = |byte: usize| segment.start + byte.saturating_sub(segment_offset).min(segment.len());
            let part = at(first)..at(end);
            segment_offset += segment.len();
            part
        };
        self.command.segments.iter().map(part).filter(|part| !part.is_empty())
    }
}

/// How far a command has come.
enum Progress {
    /// The command has ended, with this many bytes for the host.
    Sent(u64),
    AwaitsJob(Box<dyn Work>),
}

/// Owns a ring, and every command that has come from it and has no answer yet.
pub(crate) struct Unit<K> {
    pub ring: Ring<K>,
    pub driver: FabricDriver,
    lun: Lun,
    sessions: Arc<Sessions>,
    runtime: Handle,
    stop: Arc<AtomicBool>,
    queue: VecDeque<(Command, Instant)>,
    waiting_for_jobs: VecDeque<(Task, Box<dyn Work>)>,
    /// The time at which each unanswered command is aborted, by its ID.
    deadlines: HashMap<u16, Instant>,
    /// The last time that the ring was empty. The kernel's clock for a command may have run since then.
    ring_read_at: Instant,
    step_began: Instant,
    /// The parts of the data area that may still hold bytes of the medium.
    ranges_to_wipe: RangeSet<usize>,
    /// The medium that those bytes came from.
    last_medium: Option<(Arc<Media>, Epoch)>,
}

impl<K: KernelSide> Unit<K> {
    pub fn new(ring: Ring<K>, lun: Lun, sessions: Arc<Sessions>, runtime: Handle, stop: Arc<AtomicBool>) -> Self {
        let now = Instant::now();
        Self {
            ring,
            driver: FabricDriver::Standard,
            lun,
            sessions,
            runtime,
            stop,
            queue: VecDeque::new(),
            waiting_for_jobs: VecDeque::new(),
            deadlines: HashMap::new(),
            ring_read_at: now,
            step_began: now,
            ranges_to_wipe: RangeSet::new(),
            last_medium: None,
        }
    }

    /// Serves commands until the unit is stopped. Sleeping and waking can take as long as a small read. So after a
    /// command this spins on the ring for the next one, but no longer than the command took, which at most doubles the
    /// thread's CPU time.
    pub fn serve(&mut self) -> io::Result<()> {
        let mut spin_until = Instant::now();
        while !self.stop.load(Relaxed) {
            let began = Instant::now();
            if self.serve_once(began)? {
                spin_until = Instant::now() + began.elapsed().min(MAX_SPIN);
            } else if began < spin_until {
                std::thread::yield_now();
            } else {
                self.sessions.end_if_outlived();
                self.ring.kernel.wait(POLL_INTERVAL)?;
            }
        }
        Ok(())
    }

    /// Runs the next command, or polls a command that waits for a job. Returns whether there was either.
    pub fn serve_once(&mut self, now: Instant) -> io::Result<bool> {
        self.step_began = now;
        self.take_entries()?;
        self.wipe_if_medium_changed()?;
        let (task, result) = if let Some((command, arrived)) = self.queue.pop_front() {
            let size = command.buffer_size();
            let request = Request { lun: self.lun, cdb: command.cdb, data_in: size, data_out: size, arrived };
            let task = Task { command, request, session: self.sessions.current() };
            let result = self.begin(&task);
            (task, result)
        } else if let Some((task, work)) = self.waiting_for_jobs.pop_front() {
            let result = match task.session.nexus.target().device().media.disk() {
                Err(refusal) if now.duration_since(task.request.arrived) >= MAX_JOB_WAIT => {
                    Err(StopReason::Failed(refusal.into()))
                }
                _ => self.step(&task, work),
            };
            (task, result)
        } else {
            return Ok(false);
        };
        let ended = match result {
            Ok(Progress::AwaitsJob(work)) => {
                self.waiting_for_jobs.push_back((task, work));
                return Ok(true);
            }
            Ok(Progress::Sent(sent)) => Ok(sent),
            Err(halt) => Err(halt),
        };
        let outcome = match self.send_status(&task, ended) {
            Ok(sent) => Ok(sent),
            Err(StopReason::Failed(failure)) if self.driver == FabricDriver::Sbp => Err(failure.as_sense().into()),
            Err(StopReason::Failed(failure)) => Err(failure),
            Err(StopReason::BrokenRing(error)) => return Err(error),
        };
        task.session.host.count_sent(outcome.unwrap_or(0));
        task.session.nexus.record(&task.request, outcome.err());
        let outcome = match outcome {
            Ok(sent) if self.driver == FabricDriver::Sbp => {
                for rest in task.mapped_ranges(sent..task.request.data_in) {
                    self.ring.kernel.wipe(rest)?;
                }
                Ok(task.request.data_in)
            }
            _ => outcome,
        };
        self.answer(&task.command, outcome)?;
        Ok(true)
    }

    fn take_entries(&mut self) -> io::Result<()> {
        let previous_read_at = std::mem::replace(&mut self.ring_read_at, Instant::now());
        while let Some(entry) = self.ring.next()? {
            match entry {
                Entry::Command(command) => {
                    self.deadlines.insert(command.id, previous_read_at + MAX_COMMAND_AGE);
                    self.queue.push_back((command, Instant::now()));
                }
                Entry::Abort { ids, is_reset } => {
                    for id in ids {
                        if let Some(deadline) = self.deadlines.get_mut(&id) {
                            *deadline = previous_read_at;
                        }
                    }
                    if is_reset {
                        let session = self.sessions.current();
                        session.nexus.target().reset_unit(self.lun);
                        session.host.did(format_args!("a reset of LUN {}", self.lun as u8), "done");
                    }
                }
            }
        }
        if self.ring.skip_non_commands()? {
            self.ring.kernel.deliver()?;
        }
        Ok(())
    }

    fn check_not_aborted(&mut self, task: &Task) -> Result<(), StopReason> {
        self.take_entries().map_err(ring_error)?;
        let is_aborted =
            self.deadlines.get(&task.command.id).is_some_and(|end| self.ring_read_at.max(self.step_began) >= *end)
                || self.stop.load(Relaxed);
        if is_aborted { Err(ABORTED.into()) } else { Ok(()) }
    }

    /// Waits for a link that a fault has slowed.
    fn wait_for_link<T>(&mut self, task: &Task, wait: impl Future<Output = T>) -> Result<Option<T>, StopReason> {
        let mut wait = std::pin::pin!(wait);
        self.check_not_aborted(task)?;
        while task.session.pace.is_active() {
            match self.runtime.block_on(async { tokio::time::timeout(POLL_INTERVAL, &mut wait).await }) {
                Ok(done) => return Ok(Some(done)),
                Err(_) => self.check_not_aborted(task)?,
            }
        }
        Ok(None)
    }

    fn shape_receive(&mut self, task: &Task, bytes: u64) -> Result<(), StopReason> {
        self.wait_for_link(task, task.session.pace.ready_to_receive())?;
        task.session.pace.received(bytes);
        Ok(())
    }

    fn shape_send(&mut self, task: &Task, bytes: u64) -> Result<(), StopReason> {
        if self.wait_for_link(task, task.session.pace.wait_to_send(bytes))? == Some(false) {
            self.sessions.end();
            return Err(LINK_DROPPED.into());
        }
        Ok(())
    }

    fn send_status(&mut self, task: &Task, ended: Result<u64, StopReason>) -> Result<u64, StopReason> {
        if !matches!(ended, Err(StopReason::BrokenRing(_) | StopReason::Failed(LINK_DROPPED))) {
            self.shape_send(task, FRAME_BYTES)?;
        }
        ended
    }

    fn begin(&mut self, task: &Task) -> Result<Progress, StopReason> {
        self.shape_receive(task, FRAME_BYTES)?;
        // The kernel cannot tell a host that its buffer was too small, so GOOD would hide that.
        match task.session.nexus.plan(&task.request) {
            Plan::Done(outcome) => self.reply(task, &outcome?),
            Plan::Read(read) if read.wanted() <= task.request.data_in => self.read(task, read),
            Plan::Work(work) if work.wanted() <= task.request.data_out => self.run_work(task, work),
            Plan::Read(_) | Plan::Work(_) => Err(StopReason::Failed(Sense::BUFFER_TOO_SMALL.into())),
        }
    }

    fn read(&mut self, task: &Task, mut read: Read) -> Result<Progress, StopReason> {
        for piece in chunks(0..read.wanted(), READ_PIECE_SIZE) {
            self.shape_send(task, piece.end - piece.start)?;
            for part in task.mapped_ranges(piece) {
                read.next_into(self.ring.data(part).map_err(ring_error)?)?;
            }
        }
        read.note_delivered();
        Ok(Progress::Sent(read.wanted()))
    }

    fn run_work(&mut self, task: &Task, mut work: Box<dyn Work>) -> Result<Progress, StopReason> {
        for chunk in chunks(0..work.wanted(), WRITE_CHUNK as u64) {
            let length = chunk.end - chunk.start;
            self.shape_receive(task, length)?;
            let mut data = Vec::with_capacity(length as usize);
            for part in task.mapped_ranges(chunk) {
                data.extend_from_slice(self.ring.data(part).map_err(ring_error)?);
            }
            task.session.host.count_received(length);
            work.take(&data)?;
        }
        self.step(task, work)
    }

    fn step(&mut self, task: &Task, mut work: Box<dyn Work>) -> Result<Progress, StopReason> {
        loop {
            self.check_not_aborted(task)?;
            match work.step() {
                Some(outcome) => return self.reply(task, &outcome?),
                None if work.is_waiting() => return Ok(Progress::AwaitsJob(work)),
                None => {}
            }
        }
    }

    fn reply(&mut self, task: &Task, mut data: &[u8]) -> Result<Progress, StopReason> {
        let sent = task.request.data_in.min(data.len() as u64);
        self.shape_send(task, sent)?;
        for part in task.mapped_ranges(0..sent) {
            let (front, rest) = data.split_at(part.len());
            data = rest;
            self.ring.data(part).map_err(ring_error)?.copy_from_slice(front);
        }
        Ok(Progress::Sent(sent))
    }

    /// Answers `command`, and wipes its buffer now or later. The kernel does not clear buffers, so an earlier command's
    /// bytes can pass for a host's data, if the host sends a SEND or a WRITE and by mistake asks for data. So the
    /// processor's buffers are wiped at once. The disk's are too large to wipe each time, and are wiped when the medium
    /// changes, unless the ring must never be blocked.
    fn answer(&mut self, command: &Command, outcome: Result<u64, Failure>) -> io::Result<()> {
        let Command { id, segments, .. } = command;
        let sent = outcome.unwrap_or(0) as u32;
        // A length of zero would stand for the whole buffer.
        if sent == 0
            && let Some(first) = segments.first()
        {
            self.ring.data(first.start..first.start + 1)?.fill(0);
        }
        let keeps_buffer = (self.lun == Lun::Processor || self.driver == FabricDriver::Sbp) && !segments.is_empty();
        self.ring.answer(&Answer { id: *id, failure: outcome.err(), sent: sent.max(1), keeps_buffer })?;
        self.deadlines.remove(id);
        self.ring.kernel.deliver()?;
        if !keeps_buffer {
            self.ranges_to_wipe.extend(segments.iter().cloned());
            return Ok(());
        }
        for segment in segments {
            self.ring.kernel.wipe(segment.clone())?;
        }
        self.ring.kernel.free(*id)
    }

    fn wipe_if_medium_changed(&mut self) -> io::Result<()> {
        let media = self.sessions.target().device().media.clone();
        let epoch = media.epoch();
        let before = self.last_medium.take();
        let is_same = before.is_some_and(|(old, old_epoch)| Arc::ptr_eq(&old, &media) && old_epoch == epoch);
        self.last_medium = Some((media, epoch));
        if is_same || self.ranges_to_wipe.is_empty() {
            return Ok(());
        }
        // No buffer may be in use meanwhile. Hosts try again after BUSY.
        self.ring.kernel.block(true)?;
        self.take_entries()?;
        while let Some((command, _)) = self.queue.pop_front() {
            self.answer(&command, Err(Failure::Busy))?;
        }
        for range in std::mem::take(&mut self.ranges_to_wipe) {
            self.ring.kernel.wipe(range)?;
        }
        self.ring.kernel.block(false)
    }
}
