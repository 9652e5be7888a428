//! Asking and telling the machine's own programs.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

/// Gives what it prints. It has a process group of its own, so a terminal that goes away does not end it.
pub fn run(words: &[impl AsRef<str>]) -> anyhow::Result<String> {
    let words: Vec<_> = words.iter().map(AsRef::as_ref).collect();
    let (program, arguments) = words.split_first().context("there is no command")?;
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).process_group(0).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let [said, complaint] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it).trim().to_owned());
    ensure!(output.status.success(), "`{}` has failed: {complaint}", words.join(" "));
    Ok(said)
}

pub fn has_systemd() -> bool {
    Path::new("/run/systemd/system").exists()
}

/// Empty if it cannot be told.
pub fn property(unit: &str, name: &str) -> String {
    run(&["systemctl", "show", "--value", "--property", name, unit]).unwrap_or_default()
}

pub fn is_active(unit: &str) -> bool {
    property(unit, "ActiveState") == "active"
}

/// Why the service has last ended by itself, if its log says.
pub fn last_error() -> Option<String> {
    let log = run(&["journalctl", "--boot", "--identifier", "rmm", "--lines", "30", "--output", "cat"]).ok()?;
    log.lines().rev().find_map(|line| Some(line.strip_prefix("error: ")?.to_owned()))
}
