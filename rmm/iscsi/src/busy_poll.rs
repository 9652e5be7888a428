//! Busy polling, for a host that sends its next command at once.
//!
//! With one command in flight, putting the thread to sleep and waking it take longer than a small read itself. So a
//! connection polls for a moment first, but only while the host has been answering within that time. A host across a
//! network never answers that fast, and costs no polling.

use std::io;
use std::time::{Duration, Instant};

use rmm_net::Stream;

use crate::input::Input;

const POLL_TIME: Duration = Duration::from_micros(60);
/// The largest reply after which we poll. For larger replies, a wake-up is a small part of the total time.
const SMALL_REPLY: u64 = 128 << 10;

#[derive(Default)]
pub(crate) struct BusyPoll {
    /// When the session became idle after a small reply.
    idle_since: Option<Instant>,
    host_answers_quickly: bool,
}

impl BusyPoll {
    /// Notes that `sent` bytes have gone out, and that no command is left.
    pub fn note_idle(&mut self, sent: u64, now: Instant) {
        self.idle_since = (sent <= SMALL_REPLY).then_some(now);
    }

    /// Notes that the host has sent something.
    fn note_input(&mut self, now: Instant) {
        self.host_answers_quickly = self.is_within_poll_time(now);
        self.idle_since = None;
    }

    /// [`Input::fill`], after polling if that is worthwhile. Loses nothing if it is cancelled.
    pub async fn read(&mut self, input: &mut Input, stream: &Stream) -> io::Result<bool> {
        if self.should_poll(Instant::now()) {
            // Other tasks go first, while the host is still busy with the reply.
            tokio::task::yield_now().await;
        }
        let is_open = loop {
            if !self.should_poll(Instant::now()) {
                break input.fill(stream).await?;
            }
            match input.fill_now(stream)? {
                Some(is_open) => break is_open,
                None => std::thread::yield_now(),
            }
        };
        self.note_input(Instant::now());
        Ok(is_open)
    }

    fn should_poll(&self, now: Instant) -> bool {
        self.host_answers_quickly && self.is_within_poll_time(now)
    }

    fn is_within_poll_time(&self, now: Instant) -> bool {
        self.idle_since.is_some_and(|since| now - since < POLL_TIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_prompt_host_with_small_reads_is_polled_for_and_only_briefly() {
        let start = Instant::now();
        let mut busy_poll = BusyPoll::default();
        let at = |micros| start + Duration::from_micros(micros);
        busy_poll.note_idle(65_536, at(0));
        assert!(!busy_poll.should_poll(at(1)));
        busy_poll.note_input(at(30));
        busy_poll.note_idle(65_536, at(100));
        assert!(busy_poll.should_poll(at(159)) && !busy_poll.should_poll(at(160)));
        busy_poll.note_idle(1 << 20, at(200));
        assert!(!busy_poll.should_poll(at(201)));
        busy_poll.note_idle(65_536, at(300));
        busy_poll.note_input(at(900));
        busy_poll.note_idle(65_536, at(1000));
        assert!(!busy_poll.should_poll(at(1001)));
    }
}
