//! Asking the person at the station, in a manual run. The questions go to stderr and to the front panel, and the
//! first answer from either counts.

use std::cell::Cell;
use std::io::{self, BufRead, Read};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::thread;
use std::time::Duration;

use rmm_qualify::manual::{Answer, Operator};
use rmm_qualify::{Endpoints, Scenario};

use super::panel::ManualPanel;
use crate::output;

const STOP_POLL: Duration = Duration::from_millis(100);
const MAX_LINE: u64 = 1000;
const QUESTION: &str = "Run the station. Did it report success? [y]es, [n]o, it [h]ung or crashed, Enter if you \
    cannot tell; or [r]epeat, [s]kip, [q]uit";

pub struct Prompt<'a> {
    /// The lines of standard input. A thread reads them, so that Ctrl-C is noticed meanwhile.
    lines: Receiver<String>,
    stop_request: &'a AtomicBool,
    panel: Option<&'a ManualPanel>,
    has_shown_address: Cell<bool>,
}

impl<'a> Prompt<'a> {
    pub fn new(stop_request: &'a AtomicBool, panel: Option<&'a ManualPanel>) -> io::Result<Self> {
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
        Ok(Self { lines, stop_request, panel, has_shown_address: Cell::new(false) })
    }

    /// Waits for an answer. The end of the input and Ctrl-C count as "quit".
    fn next_answer(&self) -> Answer {
        output::note(QUESTION);
        while !self.stop_request.load(SeqCst) {
            if let Some(answer) = self.panel.and_then(ManualPanel::take_answer) {
                output::note("Answered on the front panel.");
                return answer;
            }
            match self.lines.recv_timeout(STOP_POLL).map(|line| parse_answer(&line)) {
                Ok(Some(answer)) => return answer,
                Ok(None) => output::note(QUESTION),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        Answer::Quit
    }
}

fn parse_answer(line: &str) -> Option<Answer> {
    Some(match line.trim().to_ascii_lowercase().as_str() {
        "" => Answer::Done,
        "y" | "yes" => Answer::Success,
        "n" | "no" => Answer::Failure,
        "h" | "hung" => Answer::Breakdown,
        "r" | "repeat" => Answer::Repeat,
        "s" | "skip" => Answer::Skip,
        "q" | "quit" => Answer::Quit,
        _ => return None,
    })
}

fn describe_address(Endpoints { host, telnet, ftp, iscsi, slp, iqn }: &Endpoints) -> Vec<String> {
    let host = if host.is_unspecified() { "every address of this machine".into() } else { host.to_string() };
    vec![
        format!("The module is at {host}: Telnet {telnet}, FTP {ftp}, iSCSI {iscsi}, SLP {slp}."),
        format!("Its iSCSI name is {iqn}"),
    ]
}

impl Operator for Prompt<'_> {
    fn wait_for_station(&self, scenario: &Scenario, endpoints: &Endpoints) -> Answer {
        let address = describe_address(endpoints);
        if !self.has_shown_address.replace(true) {
            output::note(address.join("\n"));
            if let Some(link) = self.panel.and_then(ManualPanel::link) {
                output::note(format_args!("You can answer on the front panel too: {link}"));
            }
        }
        if let Some(panel) = self.panel {
            panel.ask(scenario, address);
        }
        output::note(format_args!("\nThe cartridge {} is in. {}", scenario.name, scenario.summary));
        let answer = self.next_answer();
        if let Some(panel) = self.panel {
            panel.run.end_question();
        }
        answer
    }
}
