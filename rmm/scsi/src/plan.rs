//! What the core asks of a transport.

use std::time::Duration;

use rmm_device::{Job, Refusal};

use crate::{Read, Sense};

/// Data-out goes to [`Work::take`] in pieces of this size, and a shorter last one. It is a
/// multiple of every block size, so an abort never leaves half a block written.
pub const WRITE_CHUNK: usize = 1 << 20;

/// How long an abort may have to wait while a command waits for a job.
const JOB_POLL: Duration = Duration::from_millis(10);

/// A status other than GOOD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    CheckCondition(Sense),
    Busy,
    ReservationConflict,
}

impl Failure {
    pub fn status(self) -> u8 {
        match self {
            Self::CheckCondition(_) => 0x02,
            Self::Busy => 0x08,
            Self::ReservationConflict => 0x18,
        }
    }

    /// The nearest sense data, for a transport that can report nothing else.
    pub fn as_sense(self) -> Sense {
        if let Self::CheckCondition(sense) = self { sense } else { Refusal::Busy.into() }
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::CheckCondition(sense)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Sense::from(refusal).into()
    }
}

/// GOOD with the command's data-in, or another status.
pub type Outcome = Result<Vec<u8>, Failure>;

pub enum Plan {
    Done(Outcome),
    /// Send these blocks, then GOOD.
    Read(Read),
    /// Run this where it may wait for a disk.
    Work(Box<dyn Work>),
}

pub trait Work: Send + Sync {
    /// The data-out that the CDB asks for. The transport delivers what the host has of it.
    fn wanted(&self) -> u64 {
        0
    }

    fn take(&mut self, _data: &[u8]) -> Result<(), Failure> {
        Ok(())
    }

    /// Called after the last data, until it gives an outcome. An abort falls between two steps.
    fn step(&mut self) -> Option<Outcome>;

    /// Whether the command is now only waiting for a job. Later commands may pass it, and so learn of that job.
    fn is_waiting(&self) -> bool {
        false
    }
}

impl Plan {
    pub(crate) const GOOD: Self = Self::Done(Ok(Vec::new()));

    pub(crate) fn data(data: Vec<u8>) -> Self {
        Self::Done(Ok(data))
    }

    pub(crate) fn later(work: impl FnOnce() -> Outcome + Send + Sync + 'static) -> Self {
        Self::with_parameters(0, |_| work())
    }

    /// Gathers a short data-out of `wanted` bytes for `work`.
    pub(crate) fn with_parameters(wanted: u64, work: impl FnOnce(&[u8]) -> Outcome + Send + Sync + 'static) -> Self {
        Self::in_stages(wanted, |data| work(data).map(Completion::Reply))
    }

    /// Like [`Self::with_parameters`], but `work` may leave the command waiting for a job.
    pub(crate) fn in_stages(
        wanted: u64,
        work: impl FnOnce(&[u8]) -> Result<Completion, Failure> + Send + Sync + 'static,
    ) -> Self {
        Self::Work(Box::new(Staged { wanted, data: Vec::new(), work: Some(work), completion: None }))
    }
}

/// How a command ends once its parameters have been handled.
pub(crate) enum Completion {
    Reply(Vec<u8>),
    /// Waits for the job, then calls the function with whether it succeeded.
    /// An abort ends the waiting, and not the job.
    Await(Job, Box<dyn FnOnce(bool) -> Outcome + Send + Sync>),
}

struct Staged<F> {
    wanted: u64,
    data: Vec<u8>,
    work: Option<F>,
    completion: Option<Completion>,
}

impl<F: FnOnce(&[u8]) -> Result<Completion, Failure> + Send + Sync> Work for Staged<F> {
    fn wanted(&self) -> u64 {
        self.wanted
    }

    fn take(&mut self, data: &[u8]) -> Result<(), Failure> {
        self.data.extend(data);
        Ok(())
    }

    fn is_waiting(&self) -> bool {
        self.completion.is_some()
    }

    fn step(&mut self) -> Option<Outcome> {
        let completion = match self.work.take() {
            Some(work) if self.data.len() as u64 == self.wanted => work(&self.data),
            _ => self.completion.take().ok_or(Sense::PARAMETER_LIST_LENGTH.into()),
        };
        match completion {
            Err(failure) => Some(Err(failure)),
            Ok(Completion::Reply(data)) => Some(Ok(data)),
            Ok(Completion::Await(job, finish)) if job.has_ended() => Some(finish(job.wait())),
            Ok(waiting) => {
                std::thread::sleep(JOB_POLL);
                self.completion = Some(waiting);
                None
            }
        }
    }
}
