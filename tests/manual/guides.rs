//! Follows each guide as its reader would: as a user without the low ports, in an empty folder and a network of its own.
//!
//! docs/internals/testing.md says how a guide marks its commands.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::read;
use crate::support::*;

/// A reader's terminals.
struct Reader<'a> {
    scratch: &'a Scratch,
    /// The path of `rmm`.
    program: &'a str,
    /// Whether that is `rmm.exe` under Wine.
    is_windows: bool,
    /// The commands that run until Ctrl-C, the latest last.
    running: Vec<Background>,
    last_status: i32,
    commands: usize,
}

/// Hides what differs from run to run: the log, serial numbers, tokens and keys, and with `varies` every number.
fn normalized(text: &str, varies: bool) -> Vec<String> {
    let word = |word: &str| {
        let letters = word.trim_end_matches(|it: char| !it.is_ascii_alphanumeric());
        let is_key = letters.len() >= 12 && letters.len() != 64 && letters.chars().all(|it| it.is_ascii_hexdigit());
        let is_number = varies && letters.contains(|it: char| it.is_ascii_digit());
        if is_key || is_number { word.replacen(letters, "#", 1) } else { word.to_owned() }
    };
    let line = |line: &str| line.trim_end().split_inclusive(|it: char| !it.is_ascii_alphanumeric()).map(word).collect();
    text.trim_end().lines().filter(|line| !line.contains("Z  INFO ")).map(line).collect()
}

/// The commands whose blocks do not apply to `rmm.exe`: it cannot start a Linux program, nor be stopped by one.
const STARTS_LINUX_PROGRAMS: [&str; 2] = ["rmm qualify ", "pytest "];

/// Hides the backslashes of paths, the commands that a starting module suggests, and the warning that
/// `udp_ports_are_shared.c` explains.
fn without_windows_differences(lines: Vec<String>) -> Vec<String> {
    let is_suggestion =
        |line: &String| ["  telnet ", "  curl", "  iscsi-ls ", "  rmm "].iter().any(|it| line.starts_with(it));
    let is_kept = |line: &String| !is_suggestion(line) && !line.contains("so SLP is on a free port");
    lines.into_iter().filter(is_kept).map(|line| line.replace('\\', "/")).collect()
}

/// Whether a command has printed what the guide shows.
/// In `shown`, `...` stands for any text, or on a line of its own for any lines.
fn agrees(shown: &[String], printed: &[String]) -> bool {
    let is_alike = |shown: &str, printed: &str| match shown.split_once("...") {
        Some((front, back)) => printed.strip_prefix(front).is_some_and(|rest| rest.ends_with(back)),
        None => shown == printed,
    };
    match (shown, printed) {
        ([], _) => printed.is_empty(),
        ([any, rest @ ..], _) if any == "..." => (0..=printed.len()).any(|skip| agrees(rest, &printed[skip..])),
        ([first, rest @ ..], [line, later @ ..]) => is_alike(first, line) && agrees(rest, later),
        (_, []) => false,
    }
}

impl Reader<'_> {
    fn shell(&self, script: &str) -> Command {
        let mut command = self.scratch.command("setpriv");
        command.args(["--bounding-set=-net_bind_service", "bash", "-c", script]);
        command
            .env("PATH", format!("{}:{}", self.program.strip_suffix("/rmm").unwrap(), std::env::var("PATH").unwrap()));
        command.env("PYTHONPATH", in_repository("python")).env("PYTEST_PLUGINS", "rmm_ch10.pytest_plugin");
        command.env("PYTHONDONTWRITEBYTECODE", "1").env("TMPDIR", self.scratch.path(""));
        command
    }

    /// Runs a line in a shell, and returns its output. Variables last from one command to the next, and so does `$?`.
    fn run(&mut self, line: &str) -> String {
        let status = self.last_status;
        let script = format!(
            "exec 2>&1; touch .shell; . ./.shell; trap 'export -p >.shell' EXIT; set -a; (exit {status}); {line}"
        );
        let ran = Ran::of(&mut self.shell(&script));
        self.last_status = ran.code.unwrap();
        ran.stdout
    }

    /// Starts a command that keeps running, and returns the path of the file that gets its output.
    fn start(&mut self, line: &str) -> PathBuf {
        let log = self.scratch.path(&format!(".terminal-{}", self.commands));
        let mut command = self.shell(&format!("exec {line} 2>&1"));
        self.running.push(Background(command.stdout(File::create(&log).unwrap()).spawn().unwrap()));
        log
    }

    fn press_ctrl_c(&mut self) {
        let mut latest = self.running.pop().expect("nothing runs");
        kill_process(Pid::from_child(&latest.0), Signal::INT).unwrap();
        let status = latest.0.wait().unwrap();
        assert_eq!(status.code(), Some(0), "after Ctrl-C, {} commands in: {status}", self.commands);
    }

    fn type_in(&mut self, block: &str, marks: &[&str]) {
        let stays = marks.contains(&"stays");
        let repeats = marks.contains(&"repeats");
        let varies = marks.contains(&"varies");
        let block = format!("\n{block}");
        let steps = Vec::from_iter(block.split("\n$ ").skip(1).map(|step| step.split_once('\n').unwrap_or((step, ""))));
        for (n, &(line, shown)) in steps.iter().enumerate() {
            if self.is_windows && STARTS_LINUX_PROGRAMS.iter().any(|start| line.starts_with(start)) {
                return;
            }
            self.commands += 1;
            let log = if stays { Some(self.start(line)) } else { None };
            let began = Instant::now();
            loop {
                let printed = match &log {
                    Some(log) => fs::read_to_string(log).unwrap(),
                    None => self.run(line),
                };
                let mut lines = [normalized(shown, varies), normalized(&printed, varies)];
                if self.is_windows {
                    lines = lines.map(without_windows_differences);
                }
                if agrees(&lines[0], &lines[1]) {
                    break;
                }
                assert!(
                    (stays || repeats) && began.elapsed() < PATIENCE,
                    "$ {line}\n{printed}\nThe guide has:\n{shown}"
                );
                std::thread::sleep(Duration::from_millis(100));
            }
            let shows_status = steps.get(n + 1).is_some_and(|next| next.0 == "echo $?");
            assert!(
                stays || shows_status || self.last_status == 0,
                "$ {line}\nhas failed, and the guide does not say so"
            );
        }
    }

    fn follow(&mut self, guide: &str) {
        let page = read(&format!("docs/guides/{guide}.md"));
        let before = self.commands;
        for (n, part) in page.split("\n```").enumerate() {
            let is_fenced = n % 2 == 1;
            if !is_fenced {
                for _ in part.matches("<!-- Ctrl-C -->") {
                    self.press_ctrl_c();
                }
                continue;
            }
            let (heading, body) = part.split_once('\n').unwrap_or((part, ""));
            match &Vec::from_iter(heading.split(' '))[..] {
                ["console", marks @ ..] => self.type_in(body, marks),
                [_, name] => self.scratch.write(name, format!("{body}\n")),
                _ => {}
            }
        }
        assert!(self.commands > before && self.running.is_empty(), "{guide}");
    }
}

/// Follows a guide after the first steps, which make the image with which every other guide begins.
fn follow(guide: &str) {
    Lab::run(|_| follow_with(guide, RMM, false));
}

/// The test's network must be that of the Wine server.
pub fn follow_under_wine(guide: &str, program: &str) {
    follow_with(guide, program, true);
}

fn follow_with(guide: &str, program: &str, is_windows: bool) {
    let scratch = Scratch::new();
    let mut reader = Reader { scratch: &scratch, program, is_windows, running: vec![], last_status: 0, commands: 0 };
    reader.follow("first-steps");
    reader.follow(guide);
}

#[test]
fn a_guide_that_shows_something_else_is_noticed() {
    let is_same = |shown, printed| agrees(&normalized(shown, false), &normalized(printed, false));
    assert!(is_same("a\n...\nserial 3F0A19C2B7D4, in ... s", "a\nb\nc\nserial 0123456789AB, in 4 s\n"));
    for (shown, printed) in [("S 12", "S 11"), ("a", "a\nb"), ("a\nb", "a"), ("...\nPASS", "PASS\nFAIL"), ("", "error")]
    {
        assert!(!is_same(shown, printed), "{shown:?} for {printed:?}");
    }
}

#[test]
#[ignore = "needs root, curl, jq, libiscsi and pytest"]
fn testing_a_ground_station_as_root() {
    follow("ground-station");
}

#[test]
#[ignore = "needs root, curl and libiscsi"]
fn the_appliances_settings_as_root() {
    follow("appliance");
}

#[test]
#[ignore = "needs root, curl, libiscsi and OpenSSL"]
fn sanitizing_as_root() {
    follow("sanitize");
}

#[test]
#[ignore = "needs root"]
fn after_the_flight_as_root() {
    follow("after-the-flight");
}

#[test]
#[ignore = "needs root"]
fn a_weeks_intake_as_root() {
    follow("intake");
}

#[test]
#[ignore = "needs root, curl and libiscsi"]
fn recovering_a_flight_as_root() {
    follow("recover");
}

#[test]
#[ignore = "needs root, curl and libiscsi"]
fn recording_and_replaying_as_root() {
    follow("record");
}
