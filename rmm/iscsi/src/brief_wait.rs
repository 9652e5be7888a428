//! Waiting in place, for a moment, for a read that another thread is running.
//!
//! Where the system cannot say what is cached, every read goes to another thread. Most come back sooner than the
//! runtime could put the connection to sleep and wake it. So the connection's own thread waits for a moment first, and
//! the replies to queued reads can then share a `send`. A medium that is slower than that is seldom waited for.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

const LONGEST_WAIT: Duration = Duration::from_millis(1);
/// After a read that took longer than `LONGEST_WAIT`, this many are not waited for.
const READS_TO_SKIP: u32 = 8;

#[derive(Default)]
pub(crate) struct BriefWait {
    reads_to_skip: u32,
}

struct ThreadWaker(Thread);

impl Wake for ThreadWaker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl BriefWait {
    /// Blocks the thread until `read` is ready, for a moment at most. `read` must lose nothing if it is dropped.
    pub fn wait<T>(&mut self, read: impl Future<Output = T>) -> Option<T> {
        if self.reads_to_skip > 0 {
            self.reads_to_skip -= 1;
            return None;
        }
        let deadline = Instant::now() + LONGEST_WAIT;
        let result = block_until(deadline, read);
        // Windows ends a wait only at a tick of its timer, so a slow read may have a result too.
        if Instant::now() >= deadline {
            self.reads_to_skip = READS_TO_SKIP;
        }
        result
    }
}

fn block_until<T>(deadline: Instant, future: impl Future<Output = T>) -> Option<T> {
    // A task that has used up its turn would otherwise be told that nothing is ready.
    let mut future = pin!(tokio::task::unconstrained(future));
    let waker = Waker::from(Arc::new(ThreadWaker(thread::current())));
    loop {
        if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(result);
        }
        thread::park_timeout(deadline.checked_duration_since(Instant::now())?);
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[test]
    fn a_read_that_hangs_is_given_up_and_the_next_eight_are_not_waited_for() {
        let mut brief_wait = BriefWait::default();
        assert_eq!(brief_wait.wait(pending::<u8>()), None);
        for _ in 0..8 {
            assert_eq!(brief_wait.wait(ready(1)), None);
        }
        assert_eq!(brief_wait.wait(ready(2)), Some(2));
    }

    #[test]
    fn the_other_threads_result_ends_the_wait() {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let reader = thread::spawn(move || sender.send(7));
        assert_eq!(block_until(Instant::now() + Duration::from_secs(3600), receiver), Some(Ok(7)));
        reader.join().unwrap().unwrap();
    }
}
