//! Asking the person at the terminal, in a manual run. The questions go to stderr.

use std::cell::Cell;
use std::io::{self, BufRead, Read};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::thread;
use std::time::Duration;

use rmm_qualify::manual::{Answer, Operator};
use rmm_qualify::{Endpoints, Scenario};

use crate::output;

const STOP_POLL: Duration = Duration::from_millis(100);
const MAX_LINE: u64 = 1000;
const QUESTION: &str = "Run the station. Did it report success? [y]es, [n]o, it [h]ung or crashed, Enter if you \
    cannot tell; or [r]epeat, [s]kip, [q]uit";

pub struct Prompt<'a> {
    /// The lines of standard input. A thread reads them, so that Ctrl-C is noticed meanwhile.
    lines: Receiver<String>,
    stop_request: &'a AtomicBool,
    has_shown_address: Cell<bool>,
}

impl<'a> Prompt<'a> {
    pub fn new(stop_request: &'a AtomicBool) -> io::Result<Self> {
        let (sender, lines) = sync_channel(0);
        thread::Builder::new().name("prompt".into()).spawn(move || {
            let mut line = Vec::new();
            while io::stdin().lock().take(MAX_LINE).read_until(b'\n', &mut line).is_ok_and(|count| count > 0) {
                if sender.send(String::from_utf8_lossy(&line).into_owned()).is_err() {
                    return;
                }
                line.clear();
            }
        })?;
        Ok(Self { lines, stop_request, has_shown_address: Cell::new(false) })
    }

    /// Returns `None` at the end of the input, or after Ctrl-C.
    fn next_line(&self) -> Option<String> {
        while !self.stop_request.load(SeqCst) {
            match self.lines.recv_timeout(STOP_POLL) {
                Ok(line) => return Some(line),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return None,
            }
        }
        None
    }
}

impl Operator for Prompt<'_> {
    fn wait_for_station(&self, scenario: &Scenario, endpoints: &Endpoints) -> Answer {
        if !self.has_shown_address.replace(true) {
            let Endpoints { host, telnet, ftp, iscsi, slp, iqn } = endpoints;
            let host = if host.is_unspecified() { "every address of this machine".into() } else { host.to_string() };
            output::note(format_args!(
                "The module is at {host}: Telnet {telnet}, FTP {ftp}, iSCSI {iscsi}, SLP {slp}."
            ));
            output::note(format_args!("Its iSCSI name is {iqn}"));
        }
        output::note(format_args!("\nThe cartridge {} is in. {}", scenario.name, scenario.summary));
        loop {
            output::note(QUESTION);
            let Some(line) = self.next_line() else { return Answer::Quit };
            return match line.trim().to_ascii_lowercase().as_str() {
                "" => Answer::Done,
                "y" | "yes" => Answer::Success,
                "n" | "no" => Answer::Failure,
                "h" | "hung" => Answer::Breakdown,
                "r" | "repeat" => Answer::Repeat,
                "s" | "skip" => Answer::Skip,
                "q" | "quit" => Answer::Quit,
                _ => continue,
            };
        }
    }
}
