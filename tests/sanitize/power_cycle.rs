//! `--power-cycle`, from the command line.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::time::Duration;

use serde_json::json;

use crate::support::*;

const SANITIZE: &str = "sanitize v.img --yes --report r.json --power-cycle";

fn with_input(scratch: &Scratch, input: &str, arguments: &str) -> Ran {
    scratch.write("input", input);
    Ran::of(scratch.command(RMM).args(arguments.split(' ')).stdin(fs::File::open(scratch.path("input")).unwrap()))
}

/// Runs the command, does `action` when it asks for the cycle, and confirms that. Returns the exit code.
fn with_cycle(scratch: &Scratch, arguments: &str, action: impl FnOnce()) -> Option<i32> {
    let mut command = scratch.command(RMM);
    command.args(arguments.split(' ')).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("Cut the power")));
    action();
    writeln!(child.stdin.take().unwrap(), "done").unwrap();
    lines.count();
    child.wait().unwrap().code()
}

#[test]
fn nothing_but_a_confirmed_cycle_lets_the_run_pass() {
    let scratch = Scratch::marked(8 * BLOCK);
    with_input(&scratch, "\n\n", SANITIZE).fails(1, "was not confirmed");
    assert_eq!(scratch.json("r.json")["verdict"], "incomplete");
    let server = Server::start(&scratch, &["v.img"]);
    server.wait_for_log("waits for a power cycle");
    server.telnet().expect(&[(".STATUS", "S 00 00 00")]);
    drop(server);

    assert_has(&with_input(&scratch, "done\n", SANITIZE).ok().stdout, "only the operator's word");
    let report = scratch.json("r.json");
    assert_eq!(json!([report["run"], report["power_cycle"]]), json!([1, {"known_by": "operators-word"}]));
    assert_has(&report["limits"].to_string(), "keeps its data without power");
    with_input(&scratch, "", "verify v.img --power-cycle").fails(1, "was not confirmed");
}

#[test]
fn a_medium_that_goes_away_and_comes_back_is_recorded_so() {
    let scratch = Scratch::marked(8 * BLOCK);
    scratch.write("w.img", scratch.read("v.img"));
    let unplug = || {
        fs::rename(scratch.path("v.img"), scratch.path("away")).unwrap();
        std::thread::sleep(Duration::from_secs(1));
        fs::rename(scratch.path("away"), scratch.path("v.img")).unwrap();
    };
    assert_eq!(with_cycle(&scratch, "sanitize v.img w.img --yes --report out --power-cycle", unplug), Some(0));
    let known_by = |name: &str| scratch.json(name)["power_cycle"]["known_by"].clone();
    assert_eq!([known_by("out/v.img.json"), known_by("out/w.img.json")], ["reconnection", "operators-word"]);
    assert_eq!(with_cycle(&scratch, "verify v.img --record c.json --power-cycle", unplug), Some(0));
    assert_eq!(known_by("c.json"), "reconnection");
}

#[test]
fn a_sector_that_shows_its_old_data_after_the_cycle_fails_whatever_it_shows_later() {
    let scratch = Scratch::marked(8 * BLOCK);
    let show_the_cells = || scratch.patch("v.img", 3 * BLOCK as u64 + 512, &MARKER.repeat(512 / MARKER.len()));
    assert_eq!(with_cycle(&scratch, SANITIZE, show_the_cells), Some(1));
    let report = scratch.json("r.json");
    assert_eq!(json!([report["verdict"], report["kept_old_data"]]), json!(["fail", [3]]));
}

#[test]
fn another_medium_that_comes_back_is_not_written() {
    let scratch = Scratch::marked(8 * BLOCK);
    let other = scratch.read("v.img");
    let swap = || {
        scratch.write("other.img", &other);
        fs::rename(scratch.path("other.img"), scratch.path("v.img")).unwrap();
    };
    assert_eq!(with_cycle(&scratch, SANITIZE, swap), Some(1));
    assert!(scratch.read("v.img") == other && scratch.json("r.json")["verdict"] == "incomplete");
}
