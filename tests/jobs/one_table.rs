//! One table of steps, run through the command line and through the API. Both must leave the same bytes on the medium,
//! copy out the same bytes, and refuse the same things for the same cause.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;

use crate::support::*;

const SIZE: usize = 16 << 20;
/// When every source file was last changed.
const MODIFIED: (&str, u64) = ("2021-06-01T00:00:00Z", 1_622_505_600);

#[derive(Clone, Copy, Debug)]
enum Step {
    Format(&'static str),
    /// Adds the file under just its own name.
    Add(&'static str),
    /// Adds the file, under a safe name if need be.
    AddSafely(&'static str),
    CopyOut(&'static str),
}

#[derive(Clone, Copy, Debug)]
enum Expected {
    /// It succeeds with no warning.
    Done,
    Warning(&'static str),
    /// It gives the bytes of this source file.
    CopyOf(&'static str),
    /// It is refused for this cause, and the medium is as it was.
    Refused(&'static str),
}

/// What the medium holds at first.
#[derive(Clone, Copy, Debug)]
enum Start {
    Zeros,
    /// Neither a volume nor anything else that is known.
    Noise,
    /// A volume with the file `flight.ch10`.
    Volume,
    /// The same, left open by another recorder.
    OpenVolume,
}

use Expected::*;
use Step::*;

const TABLE: &[(Start, &[(Step, Expected)])] = &[
    (
        Start::Noise,
        &[
            (Add("flight.ch10"), Refused("no STANAG 4575 directory")),
            (Format("a/b"), Refused("prohibited character /")),
            (Format("CART 7"), Done),
            (Add("flight.ch10"), Warning("the year of flight.ch10")),
            (CopyOut("flight.ch10"), CopyOf("flight.ch10")),
        ],
    ),
    (
        Start::Zeros,
        &[
            (Format(""), Done),
            (Add("notes"), Warning("notes is not a whole Chapter 10 recording")),
            (Add("empty"), Warning("it is empty")),
            (Add("notes"), Refused("already has a file named \"notes\"")),
            (AddSafely("notes"), Refused("already has a file named \"notes\"")),
            (Add("too large"), Refused("the volume is full")),
            (CopyOut("notes"), CopyOf("notes")),
            (CopyOut("empty"), CopyOf("empty")),
        ],
    ),
    (
        Start::Volume,
        &[
            (Add("полет.c10"), Refused("section 10.5.3.4 does not allow its name")),
            (AddSafely("полет.c10"), Warning("is stored as \"__________.c10\"")),
            (AddSafely("заход.c10"), Warning("is stored as \"__________.c10~2\"")),
            (CopyOut("__________.c10"), CopyOf("полет.c10")),
            (CopyOut("__________.c10~2"), CopyOf("заход.c10")),
            (Format("NEXT"), Done),
            (Add("notes"), Warning("not a whole")),
        ],
    ),
    (
        Start::OpenVolume,
        &[
            (Add("notes"), Refused("needs repair first")),
            (Format("NEXT"), Done),
            (Add("notes"), Warning("not a whole")),
        ],
    ),
];

/// The warnings or the copied bytes of a step that succeeded, or why it was refused.
type Outcome = Result<Vec<u8>, String>;

fn by_command_line(scratch: &Scratch, medium: &str, step: Step) -> Outcome {
    let ran = match step {
        Format(name) => scratch.rmm(["image", "create", "--force", medium, "--name", name]),
        Add(file) => scratch.rmm(["image", "add", medium, file]),
        AddSafely(file) => scratch.rmm(["image", "add", medium, "--safe-names", file]),
        CopyOut(name) => scratch.rmm(["image", "extract", medium, "extracted", "--keep-names", "--name", name]),
    };
    match step {
        _ if ran.code != Some(0) => Err(ran.stderr),
        CopyOut(name) => Ok(scratch.read(&format!("extracted/{name}"))),
        _ => Ok(ran.stderr.into_bytes()),
    }
}

fn by_api(scratch: &Scratch, server: &Server, step: Step) -> Outcome {
    let api = server.api();
    let route =
        |name: &str| format!("/api/files/{}", name.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>());
    let upload = |file: &str, safe_names: bool| {
        let path = format!("{}?modified={}&safe_names={safe_names}", route(file), MODIFIED.0);
        api.request(&path, &["-X", "PUT", "--data-binary", &format!("@{}", scratch.path(file).display())])
    };
    let response = match step {
        Format(name) => {
            api.post("/api/format", json!({ "ticket": api.get("/api/status")["media"]["ticket"], "name": name }))
        }
        Add(file) => upload(file, false),
        AddSafely(file) => upload(file, true),
        CopyOut(name) => api.request(&route(name), &[]),
    };
    if response.status != 200 {
        let reply: serde_json::Value = serde_json::from_slice(&response.body).unwrap();
        return Err(reply["error"].as_str().unwrap().into());
    }
    if let CopyOut(name) = step {
        for (from, folder) in [(server.iscsi_url(0), "iscsi"), (server.ftp_url(""), "ftp")] {
            scratch.rmm(["download", &from, folder, "--keep-names", "--name", name]).ok();
            assert!(scratch.read(&format!("{folder}/{name}")) == response.body, "{name} over {folder}");
        }
        return Ok(response.body);
    }
    let reply = response.json();
    let warnings = reply["warnings"].as_array().into_iter().flatten();
    Ok(warnings.flat_map(|warning| warning.as_str().unwrap().bytes()).collect())
}

/// A folder with the source files, and with `cli.img` and `api.img` alike.
fn prepare(start: Start) -> Scratch {
    let scratch = Scratch::new();
    let sources = [
        ("flight.ch10", undated_flight()),
        ("notes", noise(1, 2_500_001)),
        ("empty", Vec::new()),
        ("too large", vec![7; SIZE - 4096]),
        ("полет.c10", timed_flight(100, 2).concat()),
        ("заход.c10", timed_flight(101, 2).concat()),
    ];
    for (name, bytes) in sources {
        scratch.write(name, bytes);
        File::open(scratch.path(name)).unwrap().set_modified(UNIX_EPOCH + Duration::from_secs(MODIFIED.1)).unwrap();
    }
    match start {
        Start::Zeros => scratch.write("cli.img", vec![0; SIZE]),
        Start::Noise => scratch.write("cli.img", noise(2, SIZE)),
        Start::Volume | Start::OpenVolume => {
            scratch.rmm(["image", "create", "cli.img", "--size", &SIZE.to_string(), "flight.ch10"]).ok();
        }
    }
    if matches!(start, Start::OpenVolume) {
        scratch.patch("cli.img", 512 + 9, &[0]);
    }
    fs::copy(scratch.path("cli.img"), scratch.path("api.img")).unwrap();
    scratch
}

/// A flight whose setup record has no date, so that its year is a guess.
fn undated_flight() -> Vec<u8> {
    let setup = summed_packet(0, 0x01, 0, 0, b"\x08\0\0\0G\\106:09;\r\n ");
    [setup, time_packet(0, 0, 100, 0), time_packet(1, 1000, 100, 1)].concat()
}

#[track_caller]
fn check(scratch: &Scratch, step: Step, outcome: Outcome, expected: Expected) {
    match (outcome, expected) {
        (Ok(warnings), Done) => assert_eq!(String::from_utf8_lossy(&warnings), "", "{step:?}"),
        (Ok(warnings), Warning(text)) => assert_has(&String::from_utf8_lossy(&warnings), text),
        (Ok(bytes), CopyOf(source)) => assert!(bytes == scratch.read(source), "{step:?}"),
        (Err(cause), Refused(text)) => assert_has(&cause, text),
        (outcome, expected) => panic!("{step:?} should be {expected:?}, and its error is {:?}", outcome.err()),
    }
}

/// The two media are `cli.img` and `api.img`, or devices on top of those.
fn run_steps(scratch: &Scratch, cli_medium: &str, api_medium: &str, steps: &[(Step, Expected)]) {
    let server = Server::start(scratch, &[api_medium]);
    for &(step, expected) in steps {
        let before = scratch.read("cli.img");
        check(scratch, step, by_command_line(scratch, cli_medium, step), expected);
        check(scratch, step, by_api(scratch, &server, step), expected);
        let after = scratch.read("cli.img");
        assert!(after == scratch.read("api.img"), "the media differ after {step:?}");
        let changes_nothing = matches!(expected, Refused(_) | CopyOf(_));
        assert_eq!(after == before, changes_nothing, "{step:?}");
    }
}

#[test]
#[ignore = "needs curl"]
fn the_command_line_and_the_api_agree_on_images() {
    for &(start, steps) in TABLE {
        run_steps(&prepare(start), "cli.img", "api.img", steps);
    }
}

#[test]
#[ignore = "needs root and curl"]
fn the_command_line_and_the_api_agree_on_disks_as_root() {
    for &(start, steps) in TABLE {
        let scratch = prepare(start);
        let cli = LoopDevice::attach(&scratch, "cli.img", &[]);
        let api = LoopDevice::attach(&scratch, "api.img", &[]);
        run_steps(&scratch, &cli.0, &api.0, steps);
    }
}

#[test]
#[ignore = "needs root and curl"]
fn neither_formats_a_recording_or_a_medium_that_something_else_has_as_root() {
    let scratch = prepare(Start::Volume);
    let others = [LoopDevice::attach(&scratch, "cli.img", &[]), LoopDevice::attach(&scratch, "api.img", &[])];
    run_steps(&scratch, "cli.img", "api.img", &[(Format(""), Refused("is in use by /dev/loop"))]);
    drop(others);

    let scratch = prepare(Start::Zeros);
    scratch.patch("cli.img", 0, &scratch.read("flight.ch10"));
    scratch.patch("api.img", 0, &scratch.read("flight.ch10"));
    let cli = LoopDevice::attach(&scratch, "cli.img", &[]);
    let api = LoopDevice::attach(&scratch, "api.img", &[]);
    run_steps(&scratch, &cli.0, &api.0, &[(Format(""), Refused("is a recording"))]);
}

#[test]
#[ignore = "needs root and curl"]
fn neither_formats_a_medium_that_fstab_lists_as_root() {
    let scratch = prepare(Start::Volume);
    let before = scratch.read("cli.img");
    scratch.write("fstab", format!("{} /srv/data ext4 loop,noauto 0 0\n", scratch.path("cli.img").display()));
    // Only the program under test sees this fstab, in a mount namespace of its own.
    let with_fstab = || {
        let mut command = scratch.command("unshare");
        command.args(["--mount", "sh", "-c", "mount --bind fstab /etc/fstab && exec \"$@\"", "sh", RMM]);
        command
    };
    let cause = "is listed in /etc/fstab, as /srv/data";
    Ran::of(with_fstab().args(["image", "create", "--force", "cli.img"])).fails(1, cause);
    let mut serve = with_fstab();
    serve.args(["serve", "cli.img"]).args(FREE_PORTS);
    let server = Server::spawn(&scratch, serve);
    assert_has(&by_api(&scratch, &server, Format("")).unwrap_err(), cause);
    server.telnet().expect(&[(".STATUS", "S 01 00 00")]);
    assert!(scratch.read("cli.img") == before);
}
