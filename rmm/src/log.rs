//! The log, on stderr.
//!
//! A pipe that nobody reads, or a terminal after Ctrl-S, must not stop a module. So a server's lines
//! go through a queue, and those that find it full are counted and left out.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use tracing::Level;
use tracing_subscriber::fmt::writer::BoxMakeWriter;

const BACKLOG: usize = 1024;
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Counts {
    waiting: AtomicU64,
    lost: AtomicU64,
}

#[derive(Clone)]
struct Queue {
    lines: SyncSender<Vec<u8>>,
    counts: Arc<Counts>,
}

impl Queue {
    /// `None` where stderr is a file, which waits for no reader and should have every line even after a kill.
    fn start() -> Option<Self> {
        // A descriptor of its own, so that the writer never holds the lock on stderr.
        let mut out = rmm_os::process::duplicate_stderr().ok()?;
        out.metadata().ok().filter(|found| !found.is_file())?;
        let (lines, queued) = mpsc::sync_channel::<Vec<u8>>(BACKLOG);
        let counts = Arc::<Counts>::default();
        let theirs = counts.clone();
        let write = move || {
            for mut line in queued {
                if theirs.waiting.load(Relaxed) == 1
                    && let lost @ 1.. = theirs.lost.swap(0, Relaxed)
                {
                    line.extend(format!("{lost} lines of the log are left out, since it was not read\n").bytes());
                }
                // There is nowhere left to report a failure to.
                let _ = out.write_all(&line);
                theirs.waiting.fetch_sub(1, Relaxed);
            }
        };
        std::thread::Builder::new().name("log".into()).spawn(write).ok().map(|_| Self { lines, counts })
    }
}

/// Each write is one whole line.
impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.counts.waiting.fetch_add(1, Relaxed);
        if self.lines.try_send(line.into()).is_err() {
            self.counts.lost.fetch_add(1, Relaxed);
            self.counts.waiting.fetch_sub(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Log(Option<Queue>);

impl Log {
    pub fn start(level: Level, is_server: bool) -> Self {
        let queue = is_server.then(Queue::start).flatten();
        let writer = match queue.clone() {
            Some(queue) => BoxMakeWriter::new(move || queue.clone()),
            None => BoxMakeWriter::new(io::stderr),
        };
        tracing_subscriber::fmt()
            .with_max_level(level)
            .with_writer(writer)
            .with_ansi(io::stderr().is_terminal())
            .with_target(false)
            .log_internal_errors(false)
            .init();
        Self(queue)
    }

    /// Gives the last lines a moment to get out.
    pub fn end(self) {
        let start = Instant::now();
        while self.0.as_ref().is_some_and(|it| it.counts.waiting.load(Relaxed) > 0)
            && start.elapsed() < PATIENCE_AT_EXIT
        {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
