//! The log, on stderr.
//!
//! Every line of every crate passes through here. So this is the one place that counts repeated errors, and no service
//! needs a limit of its own.
//!
//! It counts every warning and error, and an `info!` that has `name: rmm_journal::HOST_ERROR`. A program that embeds
//! the library has its own subscriber, and gets every line.

mod queue;
mod repeats;

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use queue::Queue;
use repeats::Repeats;

/// How often pending repeat counts are checked to see whether they are due.
const COUNT_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Log(Arc<LogState>);

struct LogState {
    /// The queue to stderr, or `None` if lines are written directly.
    queue: Option<Queue>,
    has_colour: bool,
    /// The repeat counts. They are written with this lock held, so that the process cannot exit in the middle of one.
    repeat_state: Mutex<RepeatState>,
}

#[derive(Default)]
struct RepeatState {
    repeats: Repeats<Identifier>,
    /// Whether a thread is waiting to write the counts.
    has_thread: bool,
}

impl Log {
    pub fn start(level: LevelFilter, is_server: bool) -> Self {
        let queue = if is_server { Queue::start() } else { None };
        let has_colour = rmm_os::process::stderr_has_colour();
        let log = Self(Arc::new(LogState { queue, has_colour, repeat_state: Mutex::default() }));
        tracing_subscriber::fmt()
            .with_max_level(level)
            .with_writer(log.clone())
            .with_ansi(has_colour)
            .with_target(false)
            .log_internal_errors(false)
            // The time is added after lines have been compared.
            .without_time()
            .init();
        log
    }

    /// Writes the pending repeat counts, and waits briefly for the queue to empty.
    pub fn end(self) {
        let mut repeat_state = self.0.repeat_state.lock();
        for line in repeat_state.repeats.take_all_counts(Instant::now()) {
            self.write_line(&line);
        }
        drop(repeat_state);
        if let Some(queue) = &self.0.queue {
            queue.drain();
        }
    }

    fn write_line(&self, text: &str) {
        let mut time = String::new();
        // Writing to a string cannot fail.
        let _ = SystemTime.format_time(&mut Writer::new(&mut time));
        let line =
            if self.0.has_colour { format!("\x1b[2m{time}\x1b[0m {text}\n") } else { format!("{time} {text}\n") };
        match &self.0.queue {
            Some(queue) => queue.push(line),
            // There is nowhere left to report a failure to.
            None => _ = io::stderr().write_all(line.as_bytes()),
        }
    }

    /// Writes an error's line, or counts it if it repeats an earlier one.
    fn write_error(&self, call_site: Identifier, text: &str) {
        let mut repeat_state = self.0.repeat_state.lock();
        if repeat_state.repeats.record_line(call_site, text, Instant::now()) {
            self.write_line(text);
        } else if !repeat_state.has_thread {
            let log = self.clone();
            // If this fails, the next repeat tries again, and the end of the run writes what is left.
            let thread = std::thread::Builder::new().name("log counts".into()).spawn(move || log.write_counts());
            repeat_state.has_thread = thread.is_ok();
        }
    }

    /// Writes each count when it is due, and returns when none is left.
    fn write_counts(&self) {
        loop {
            std::thread::sleep(COUNT_CHECK_INTERVAL);
            let mut repeat_state = self.0.repeat_state.lock();
            for line in repeat_state.repeats.take_due_counts(Instant::now()) {
                self.write_line(&line);
            }
            if !repeat_state.repeats.has_counts() {
                repeat_state.has_thread = false;
                return;
            }
        }
    }
}

impl<'a> MakeWriter<'a> for Log {
    type Writer = LineWriter<'a>;

    fn make_writer(&'a self) -> LineWriter<'a> {
        LineWriter { log: self, error_site: None }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> LineWriter<'a> {
        let is_error = matches!(*event.level(), Level::ERROR | Level::WARN) || event.name() == rmm_journal::HOST_ERROR;
        LineWriter { log: self, error_site: is_error.then(|| event.callsite()) }
    }
}

/// The writer for one event's line, which arrives in a single write.
pub struct LineWriter<'a> {
    log: &'a Log,
    /// The event's call site, if the event is an error.
    error_site: Option<Identifier>,
}

impl Write for LineWriter<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(line.strip_suffix(b"\n").unwrap_or(line));
        match &self.error_site {
            Some(call_site) => self.log.write_error(call_site.clone(), &text),
            None => self.log.write_line(&text),
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
