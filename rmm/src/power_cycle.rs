//! Asks the user to cycle the power of media.

use std::io::{self, BufRead, Read};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{bail, ensure};

use crate::output;

const CONFIRMATION: &str = "done";
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Asks for a power cycle of the media at `paths`, and waits for the confirmation, or until `stop` is set.
pub fn ask(paths: &[&Path], stop: &AtomicBool) -> anyhow::Result<()> {
    let names: Vec<_> = paths.iter().map(|path| path.display().to_string().escape_debug().to_string()).collect();
    output::note(format_args!(
        "Cut the power of {} for ten seconds, and switch it on again. Then type \"{CONFIRMATION}\".",
        names.join(", ")
    ));
    loop {
        // A key that was pressed hours ago must not count, so a bare line break is not enough.
        let line = read_line(stop)?;
        if line.trim_ascii().eq_ignore_ascii_case(CONFIRMATION.as_bytes()) {
            return Ok(());
        }
        ensure!(!line.is_empty(), "the power cycle was not confirmed; the same command goes on from here");
    }
}

/// Reads a line of standard input. It is empty at the end of the input.
pub fn read_line(stop: &AtomicBool) -> anyhow::Result<Vec<u8>> {
    let (sender, receiver) = mpsc::channel();
    // Nothing ends a read of standard input, so after Ctrl-C its thread is left behind.
    std::thread::Builder::new().spawn(move || {
        let mut line = Vec::new();
        sender.send(io::stdin().lock().take(4096).read_until(b'\n', &mut line).map(|_| line))
    })?;
    while !stop.load(Ordering::Relaxed) {
        match receiver.recv_timeout(POLL_INTERVAL) {
            Ok(line) => return Ok(line?),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    bail!("it was stopped")
}
