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

    /// For a transport that can report nothing but sense data.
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

    /// Whether it only waits for a job now. Later commands go ahead of it, to be told of that job.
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
        Self::in_stages(wanted, |data| work(data).map(Then::Reply))
    }

    /// Like [`Self::with_parameters`], but `work` may leave the command waiting for a job.
    pub(crate) fn in_stages(
        wanted: u64,
        work: impl FnOnce(&[u8]) -> Result<Then, Failure> + Send + Sync + 'static,
    ) -> Self {
        Self::Work(Box::new(Staged { wanted, data: Vec::new(), work: Some(work), then: None }))
    }
}

pub(crate) enum Then {
    Reply(Vec<u8>),
    /// The function gets whether the job succeeded. An abort ends the waiting, and not the job.
    Await(Job, Box<dyn FnOnce(bool) -> Outcome + Send + Sync>),
}

struct Staged<F> {
    wanted: u64,
    data: Vec<u8>,
    work: Option<F>,
    then: Option<Then>,
}

impl<F: FnOnce(&[u8]) -> Result<Then, Failure> + Send + Sync> Work for Staged<F> {
    fn wanted(&self) -> u64 {
        self.wanted
    }

    fn take(&mut self, data: &[u8]) -> Result<(), Failure> {
        self.data.extend(data);
        Ok(())
    }

    fn is_waiting(&self) -> bool {
        self.then.is_some()
    }

    fn step(&mut self) -> Option<Outcome> {
        let then = match self.work.take() {
            Some(work) if self.data.len() as u64 == self.wanted => work(&self.data),
            _ => self.then.take().ok_or(Sense::PARAMETER_LIST_LENGTH.into()),
        };
        match then {
            Err(failure) => Some(Err(failure)),
            Ok(Then::Reply(data)) => Some(Ok(data)),
            Ok(Then::Await(job, finish)) if job.has_ended() => Some(finish(job.wait())),
            Ok(waiting) => {
                std::thread::sleep(JOB_POLL);
                self.then = Some(waiting);
                None
            }
        }
    }
}
