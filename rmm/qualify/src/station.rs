//! Running the station's command once.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;
use rmm_jobs::printable;
use rmm_os::child::{ProcessGroup, describe_crash};

use crate::Endpoints;
use crate::judge::Ending;

const POLL: Duration = Duration::from_millis(2);
const KEPT_OUTPUT_BYTES: usize = 2000;
const KEPT_OUTPUT_LINES: usize = 8;
/// How long to wait for the end of the output. A process that has left the station's group can keep the pipe open.
const OUTPUT_GRACE: Duration = Duration::from_millis(200);

/// The user's command, with placeholders such as `{host}`.
pub struct StationCommand {
    pub program: OsString,
    pub arguments: Vec<OsString>,
    /// How long the station may go on without reading anything new, if the cartridge is small.
    pub timeout: Duration,
}

pub(crate) struct StationRun {
    pub ending: Ending,
    /// The last lines of the station's standard output and standard error.
    pub output: Vec<String>,
}

impl StationCommand {
    /// The command as the user gave it, with its placeholders.
    pub(crate) fn words(&self) -> Vec<String> {
        let words = std::iter::once(&self.program).chain(&self.arguments);
        words.map(|word| word.to_string_lossy().into_owned()).collect()
    }

    /// Runs the station until it ends, or until `reason_to_stop` gives an ending. No process of its group outlasts
    /// this call.
    pub(crate) fn run(
        &self,
        endpoints: &Endpoints,
        out: &Path,
        mut reason_to_stop: impl FnMut() -> anyhow::Result<Option<Ending>>,
    ) -> anyhow::Result<StationRun> {
        let values = placeholder_values(endpoints, out);
        let (reader, writer) = io::pipe()?;
        let mut command = Command::new(fill_in(&self.program, &values));
        for argument in &self.arguments {
            command.arg(fill_in(argument, &values));
        }
        for (name, value) in &values {
            command.env(format!("RMM_{}", name.to_ascii_uppercase()), value);
        }
        command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
        let mut station =
            ProcessGroup::spawn(command).with_context(|| format!("cannot run {}", self.program.display()))?;
        let tail = Arc::<Mutex<VecDeque<u8>>>::default();
        let filled_tail = tail.clone();
        let reading = thread::Builder::new().name("station".into()).spawn(move || keep_tail(reader, &filled_tail))?;
        let ending = loop {
            if let Some(status) = station.end_if_leader_has_exited()? {
                break match describe_crash(status) {
                    Some(how) => Ending::Crash(format!("It crashed ({how}).")),
                    None if status.success() => Ending::Success,
                    None => Ending::Failure(format!("exit status {}", status.code().unwrap_or_default())),
                };
            }
            if let Some(ending) = reason_to_stop()? {
                break ending;
            }
            thread::sleep(POLL);
        };
        drop(station);
        let ended = Instant::now();
        while !reading.is_finished() && ended.elapsed() < OUTPUT_GRACE {
            thread::sleep(POLL);
        }
        let output = last_lines(tail.lock().make_contiguous());
        Ok(StationRun { ending, output })
    }
}

fn placeholder_values(endpoints: &Endpoints, out: &Path) -> Vec<(&'static str, OsString)> {
    vec![
        ("host", endpoints.host.to_string().into()),
        ("telnet", endpoints.telnet.to_string().into()),
        ("ftp", endpoints.ftp.to_string().into()),
        ("iscsi", endpoints.iscsi.to_string().into()),
        ("slp", endpoints.slp.to_string().into()),
        ("iqn", endpoints.iqn.clone().into()),
        ("out", out.into()),
    ]
}

/// Replaces each `{name}` in `word`. Other braces stay as they are, and so does a word that is not Unicode.
fn fill_in(word: &OsString, values: &[(&str, OsString)]) -> OsString {
    let Some(mut rest) = word.to_str() else { return word.clone() };
    let mut filled = OsString::new();
    while let Some((before, after)) = rest.split_once('{') {
        filled.push(before);
        rest = after;
        let placeholder = after.split_once('}').and_then(|(name, after_name)| {
            let (_, value) = values.iter().find(|(known, _)| *known == name)?;
            Some((value, after_name))
        });
        match placeholder {
            Some((value, after_name)) => {
                filled.push(value);
                rest = after_name;
            }
            None => filled.push("{"),
        }
    }
    filled.push(rest);
    filled
}

fn keep_tail(mut output: impl Read, tail: &Mutex<VecDeque<u8>>) {
    let mut buffer = [0; 8192];
    while let Ok(count @ 1..) = output.read(&mut buffer) {
        let mut tail = tail.lock();
        tail.extend(&buffer[..count]);
        let excess = tail.len().saturating_sub(KEPT_OUTPUT_BYTES);
        tail.drain(..excess);
    }
}

fn last_lines(output: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(output);
    let mut lines: Vec<_> = text.split(['\r', '\n']).filter(|line| !line.trim().is_empty()).map(printable).collect();
    lines.split_off(lines.len().saturating_sub(KEPT_OUTPUT_LINES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_names_are_filled_in_and_only_once() {
        let values = [("host", "{out}".into()), ("out", "/a b".into())];
        let filled = fill_in(&"{{host}}:{out}/${HOME} {print $1} {".into(), &values);
        assert_eq!(filled, "{{out}}:/a b/${HOME} {print $1} {");
    }
}
