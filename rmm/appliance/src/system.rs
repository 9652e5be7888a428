//! Runs system programs such as `systemctl` and `journalctl`.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

// These names come from the package, and must match `images/rmm.service`.
pub(crate) const READY_FILE: &str = "/run/rmm/ready.json";
pub(crate) const SERVICE: &str = "rmm.service";
pub(crate) const USER: &str = "rmm";

/// Runs a command, and returns its standard output. The command has its own process group, so a terminal hang-up does
/// not end it.
pub(crate) fn run(words: &[impl AsRef<str>]) -> anyhow::Result<String> {
    let words: Vec<_> = words.iter().map(AsRef::as_ref).collect();
    let (program, arguments) = words.split_first().context("there is no command")?;
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).process_group(0).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{}` has failed: {}", words.join(" "), stderr.trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

pub(crate) fn has_systemd() -> bool {
    Path::new("/run/systemd/system").exists()
}

/// Reads a property of a systemd unit. Returns an empty string if systemd does not report it.
pub(crate) fn property(unit: &str, name: &str) -> String {
    run(&["systemctl", "show", "--value", "--property", name, unit]).unwrap_or_default()
}

pub(crate) fn is_active(unit: &str) -> bool {
    property(unit, "ActiveState") == "active"
}

/// The last error that the service exited with, if its log has one.
pub(crate) fn last_error() -> Option<String> {
    let log = run(&["journalctl", "--boot", "--identifier", "rmm", "--lines", "30", "--output", "cat"]).ok()?;
    log.lines().rev().find_map(|line| Some(line.strip_prefix("error: ")?.to_owned()))
}
