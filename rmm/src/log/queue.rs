//! The queue of log lines from a server's threads to stderr.
//!
//! A pipe that nobody reads, or a terminal after Ctrl-S, must not stop a module. So a server's lines
//! go through a queue, and those that find it full are counted and left out.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

const MAX_QUEUED_LINES: usize = 1024;
const MAX_WAIT_AT_EXIT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Counts {
    waiting: AtomicU64,
    lost: AtomicU64,
}

pub struct Queue {
    lines: SyncSender<String>,
    counts: Arc<Counts>,
}

impl Queue {
    /// Starts the writer thread. Returns `None` if that fails, or if stderr is a file, which never blocks and should
    /// have every line even after a kill.
    pub fn start() -> Option<Self> {
        let mut out = rmm_os::process::stderr_unless_file()?;
        let (lines, queued) = mpsc::sync_channel::<String>(MAX_QUEUED_LINES);
        let queue = Self { lines, counts: Arc::default() };
        let counts = queue.counts.clone();
        let write = move || {
            for mut line in queued {
                if counts.waiting.load(Relaxed) == 1
                    && let lost @ 1.. = counts.lost.swap(0, Relaxed)
                {
                    line += &format!("{lost} lines of the log are left out, since it was not read\n");
                }
                // There is nowhere left to report a failure to.
                let _ = out.write_all(line.as_bytes());
                counts.waiting.fetch_sub(1, Relaxed);
            }
        };
        std::thread::Builder::new().name("log".into()).spawn(write).ok()?;
        Some(queue)
    }

    /// Adds one whole line. Never waits.
    pub fn push(&self, line: String) {
        self.counts.waiting.fetch_add(1, Relaxed);
        if self.lines.try_send(line).is_err() {
            self.counts.lost.fetch_add(1, Relaxed);
            self.counts.waiting.fetch_sub(1, Relaxed);
        }
    }

    /// Waits until the queued lines are written, or until `MAX_WAIT_AT_EXIT` has passed.
    pub fn drain(&self) {
        let start = Instant::now();
        while self.counts.waiting.load(Relaxed) > 0 && start.elapsed() < MAX_WAIT_AT_EXIT {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
