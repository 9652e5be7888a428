//! A module's state, and waiting for the end of its work.

use std::time::{Duration, Instant};

use anyhow::ensure;
use rmm_jobs::Progress;

use crate::{Commands, Patience};

const FIRST_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The states of a module that is at rest, records or plays.
const NO_FAILURE: &[u8] = &[Status::IDLE, 5, 6, 7, Status::SANITIZED, Status::INITIALIZED];

/// The reply to `.STATUS`.
#[derive(Clone, PartialEq, Eq)]
pub struct Status {
    pub state: u8,
    pub percent: Option<u8>,
    pub text: String,
}

impl Status {
    pub const FAILED: u8 = 0;
    pub const IDLE: u8 = 1;
    pub const SANITIZING: u8 = 4;
    pub const BAD_BLOCKS_FOUND: u8 = 11;
    pub const SANITIZED: u8 = 12;
    pub const INITIALIZED: u8 = 14;

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let state = text.strip_prefix("S ")?.split(' ').next()?.parse().ok()?;
        let percent = text.strip_suffix('%').and_then(|rest| rest.rsplit(' ').next()?.parse().ok());
        Some(Self { state, percent, text: text.to_owned() })
    }

    /// Whether the state is one of table 10-12 that ends by itself.
    pub fn is_at_work(&self) -> bool {
        matches!(self.state, 2 | 3 | Self::SANITIZING | 9 | 13)
    }

    pub fn is_recording(&self) -> bool {
        matches!(self.state, 5 | 7)
    }

    /// Whether the module is doing nothing, and its last job has not failed.
    pub fn is_at_rest(&self) -> bool {
        matches!(self.state, Self::IDLE | Self::SANITIZED | Self::INITIALIZED)
    }
}

/// How long to wait for a module's work.
#[derive(Clone, Copy)]
pub struct Waiting {
    /// How long the module may stay idle before it begins.
    pub for_start: Duration,
    /// How long it may give the very same reply to `.STATUS`.
    pub for_progress: Duration,
}

impl Waiting {
    /// The wait after a command that the module has taken. A module that shows no percentage gives one reply all along.
    pub const AFTER_COMMAND: Self = Self { for_start: Duration::from_secs(3), for_progress: Duration::from_secs(3600) };
    /// The wait for any work that is under way.
    pub const IF_AT_WORK: Self = Self { for_start: Duration::ZERO, ..Self::AFTER_COMMAND };
}

impl Commands {
    /// Asks for the module's state until its work has ended, and returns the last one. `on_change` gets each new reply
    /// before that.
    pub fn follow(
        &mut self,
        waiting: Waiting,
        patience: Patience<'_>,
        mut on_change: impl FnMut(&Status),
    ) -> anyhow::Result<Status> {
        let started = Instant::now();
        let mut last_change = started;
        let mut last_status = None;
        let mut interval = FIRST_POLL_INTERVAL;
        // Right after a command, a module may still show the state in which its last job ended.
        let time_to_start = |status: &Status| match status.state {
            Status::IDLE => waiting.for_start,
            _ => waiting.for_start.min(MAX_POLL_INTERVAL),
        };
        loop {
            let status = self.status(patience)?;
            if status.is_at_work() {
                if last_status.as_ref() != Some(&status) {
                    on_change(&status);
                    last_change = Instant::now();
                }
                let seconds = waiting.for_progress.as_secs();
                ensure!(
                    last_change.elapsed() < waiting.for_progress,
                    "the module has said {} for {seconds} seconds",
                    status.text
                );
                last_status = Some(status);
            } else if last_status.is_some() || started.elapsed() >= time_to_start(&status) {
                return Ok(status);
            }
            std::thread::sleep(interval);
            interval = MAX_POLL_INTERVAL.min(2 * interval);
        }
    }
}

/// A function for [`Commands::follow`] that tells `progress` of the first reply, and of each further tenth of the work.
pub fn note_each_tenth(progress: &dyn Progress) -> impl FnMut(&Status) {
    let mut last = None;
    move |status| {
        let step = Some((status.state, status.percent.map(|percent| percent / 10)));
        if step != last {
            progress.note(&format!("The module says {}", status.text));
        }
        last = step;
    }
}

/// How a long command has ended.
pub struct Ending {
    /// The last reply to `.STATUS`, unless the module has stopped answering.
    pub status: Option<Status>,
    /// Why the command does not count as a success.
    pub failure: Option<String>,
}

impl Ending {
    pub fn into_result(self) -> anyhow::Result<Status> {
        match (self.status, self.failure) {
            (Some(status), None) => Ok(status),
            (_, failure) => Err(anyhow::Error::msg(failure.unwrap_or_default())),
        }
    }
}

/// How to wait after the command `name`, and the states in which it may end. `None` if it begins no work.
fn expected_of(name: &str) -> Option<(Waiting, &'static [u8])> {
    const AT_REST: &[u8] = &[Status::IDLE, Status::SANITIZED, Status::INITIALIZED];
    match name.to_ascii_uppercase().as_str() {
        ".SANITIZE" | ".DECLASSIFY" => Some((Waiting::AFTER_COMMAND, &[Status::SANITIZED])),
        // Other failed blocks may still be waiting for their review.
        ".BBSECURE" => Some((Waiting::IF_AT_WORK, &[Status::SANITIZED, Status::BAD_BLOCKS_FOUND])),
        ".ERASE" | ".ERASE_IF" | ".BIT" | ".INITIALIZE" => Some((Waiting::AFTER_COMMAND, AT_REST)),
        ".STATUS" => Some((Waiting::IF_AT_WORK, NO_FAILURE)),
        _ => None,
    }
}

/// Whether there may be work to wait for after the command `name`. After `.STATUS`, that is any that is under way.
pub fn is_long_command(name: &str) -> bool {
    expected_of(name).is_some()
}

/// Waits for the work of the command `name`, which the module has just taken.
pub fn wait_for(commands: &mut Commands, name: &str, progress: &dyn Progress) -> Ending {
    let (waiting, good_states) = expected_of(name).unwrap_or((Waiting::IF_AT_WORK, NO_FAILURE));
    match commands.follow(waiting, Patience::lasting(crate::REPLY_TIMEOUT), note_each_tenth(progress)) {
        Ok(status) if good_states.contains(&status.state) => Ending { status: Some(status), failure: None },
        Ok(status) => Ending { failure: Some(describe_bad_end(&status)), status: Some(status) },
        Err(error) => Ending { status: None, failure: Some(format!("its end was not seen: {error:#}")) },
    }
}

fn describe_bad_end(status: &Status) -> String {
    let meaning = match status.state {
        Status::FAILED => "the module says that it has failed",
        Status::BAD_BLOCKS_FOUND => "some blocks could not be erased",
        _ => "that is not the state of a success",
    };
    format!("it has ended in {}: {meaning}", status.text)
}
