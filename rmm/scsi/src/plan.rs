//! Plans, which tell a transport how to carry out a command, and the outcomes of commands.

use std::time::Duration;

use rmm_device::{Job, Refusal};

use crate::{Read, Sense};

/// The size of the pieces in which data-out goes to [`Work::take`]. The last piece may be shorter. It is a multiple of
/// every block size, so an abort never leaves half a block written.
pub const WRITE_CHUNK: usize = 1 << 20;

/// The interval at which a waiting command polls its job. An abort may be delayed this long.
const JOB_POLL_INTERVAL: Duration = Duration::from_millis(10);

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

    /// The closest equivalent as sense data, for a transport that can report no other status.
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

/// What a transport must do to carry out a command.
pub enum Plan {
    Done(Outcome),
    /// Send these blocks, then GOOD.
    Read(Read),
    /// Run this work on a thread that may block on disk I/O.
    Work(Box<dyn Work>),
}

/// The part of a command that takes data-out or may block on disk I/O.
pub trait Work: Send + Sync {
    /// The bytes of data-out that the CDB asks for. The transport delivers fewer if the host's buffer is shorter.
    fn wanted(&self) -> u64 {
        0
    }

    /// Processes the next piece of data-out.
    fn take(&mut self, _data: &[u8]) -> Result<(), Failure> {
        Ok(())
    }

    /// Does the next step of the work. Call it after the last data-out, until it returns an outcome. An abort takes
    /// effect between two steps.
    fn step(&mut self) -> Option<Outcome>;

    /// Whether the command is now only waiting for a job. Later commands may then overtake it, and so see the job's
    /// state.
    fn is_waiting(&self) -> bool {
        false
    }
}

impl Plan {
    pub(crate) const GOOD: Self = Self::Done(Ok(Vec::new()));

    pub(crate) fn data(data: Vec<u8>) -> Self {
        Self::Done(Ok(data))
    }

    /// A plan that runs `work` on a thread that may block.
    pub(crate) fn deferred(work: impl FnOnce() -> Outcome + Send + Sync + 'static) -> Self {
        Self::with_parameters(0, |_| work())
    }

    /// A plan that collects a parameter list of `wanted` bytes, and then passes it to `work`.
    pub(crate) fn with_parameters(wanted: u64, work: impl FnOnce(&[u8]) -> Outcome + Send + Sync + 'static) -> Self {
        Self::with_completion(wanted, |data| work(data).map(Completion::Reply))
    }

    /// Like [`Self::with_parameters`], but `work` may leave the command waiting for a job.
    pub(crate) fn with_completion(
        wanted: u64,
        work: impl FnOnce(&[u8]) -> Result<Completion, Failure> + Send + Sync + 'static,
    ) -> Self {
        Self::Work(Box::new(ParameterWork { wanted, data: Vec::new(), work: Some(work), completion: None }))
    }
}

/// How a command ends once its parameters have been handled.
pub(crate) enum Completion {
    Reply(Vec<u8>),
    /// Waits for the job, then calls the function with whether it succeeded. An abort ends the wait, but the job
    /// continues.
    Await(Job, Box<dyn FnOnce(bool) -> Outcome + Send + Sync>),
}

struct ParameterWork<F> {
    wanted: u64,
    data: Vec<u8>,
    work: Option<F>,
    completion: Option<Completion>,
}

impl<F: FnOnce(&[u8]) -> Result<Completion, Failure> + Send + Sync> Work for ParameterWork<F> {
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
                std::thread::sleep(JOB_POLL_INTERVAL);
                self.completion = Some(waiting);
                None
            }
        }
    }
}
