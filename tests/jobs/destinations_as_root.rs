//! New files on a USB stick's file system, and on a disk that is full.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// exFAT at the folder `stick`. Through FUSE it has no nameless files, no hard links and no RENAME_NOREPLACE.
struct Stick<'a> {
    _mount: Mount<'a>,
    _disk: LoopDevice,
}

impl<'a> Stick<'a> {
    fn plug_in(scratch: &'a Scratch) -> Self {
        fs::File::create(scratch.path("stick.img")).unwrap().set_len(128 << 20).unwrap();
        let disk = LoopDevice::attach(scratch, "stick.img", &[]);
        scratch.run("mkfs.exfat", [&disk.0]).ok();
        Self { _mount: Mount::new(scratch, "stick", &["-t", "exfat-fuse", &disk.0]), _disk: disk }
    }
}

fn long_flight() -> Vec<u8> {
    timed_flight(100, 100).concat()
}

#[test]
#[ignore = "needs root, exfatprogs and exfat-fuse"]
fn every_command_makes_its_files_on_exfat() {
    let recording = timed_flight(100, 5).concat();
    let scratch = Scratch::with_files("4MiB", &[("a.ch10", &recording)]);
    let server = Server::start(&scratch, &["v.img"]);
    let _stick = Stick::plug_in(&scratch);
    for command in [
        "image extract v.img stick/extracted",
        "image recover v.img stick/recovered",
        &format!("download {} stick/downloaded", server.host()),
        "image export v.img stick/v.tf10",
        "image create stick/v.img --size 8MiB",
        "image create stick/v.img --size 8MiB --force stick/v.tf10",
        "cut a.ch10 stick/cut.ch10 --from +2",
        "play a.ch10 stick/played.pcap",
    ] {
        scratch.rmm(command.split(' ')).ok();
    }
    let made = ["cut.ch10", "downloaded", "extracted", "played.pcap", "recovered", "v.img", "v.tf10"];
    assert_eq!(scratch.names("stick"), made);
    for folder in ["stick/extracted", "stick/recovered", "stick/downloaded"] {
        assert!(scratch.contents(folder).contains(&recording), "{folder}");
    }
    assert_eq!(scratch.extracted("stick/v.img"), scratch.extracted("v.img"));
}

#[test]
#[ignore = "needs root, exfatprogs and exfat-fuse"]
fn names_that_differ_only_in_case_are_kept_apart_on_exfat_and_kept_as_they_are_elsewhere() {
    let files: [(&str, &[u8]); 4] = [("run", b"1"), ("RUN", b"22"), ("Run", b"1"), ("sha256sums", b"4")];
    let scratch = Scratch::with_files("4MiB", &files);
    let server = Server::start(&scratch, &["v.img"]);
    let _stick = Stick::plug_in(&scratch);
    for _ in 0..2 {
        scratch.rmm(["image", "extract", "v.img", "stick/extracted", "--keep-names"]).ok();
        scratch.rmm(["download", &server.host(), "stick/downloaded", "--keep-names"]).ok();
    }
    assert_eq!(scratch.names("stick/extracted"), ["RUN~2", "Run~3", "run", "sha256sums"]);
    assert_eq!(scratch.read("stick/extracted/RUN~2"), b"22");
    assert_eq!(scratch.names("stick/downloaded"), ["RUN~2", "Run~3", "SHA256SUMS", "run", "sha256sums~4"]);
    Ran::of(scratch.command("sha256sum").current_dir(scratch.path("stick/downloaded")).args(["-c", "SHA256SUMS"])).ok();
    assert_eq!(scratch.extracted("v.img").into_keys().collect::<Vec<_>>(), ["RUN", "Run", "run", "sha256sums"]);
}

#[test]
#[ignore = "needs root, exfatprogs, exfat-fuse and a C compiler"]
fn an_interrupted_command_leaves_no_hidden_file_on_exfat() {
    let scratch = Scratch::with_files("16MiB", &[("a.ch10", &long_flight())]);
    let _stick = Stick::plug_in(&scratch);
    scratch.write("hold", "");
    for (command, signal) in [
        ("image extract v.img stick --keep-names", Signal::TERM),
        ("image recover v.img stick", Signal::TERM),
        ("image export v.img stick/v.tf10", Signal::INT),
        ("image create stick/v.img --size 8MiB a.ch10", Signal::INT),
        ("cut a.ch10 stick/cut.ch10 --channels 1", Signal::HUP),
        ("play a.ch10 stick/played.pcap", Signal::INT),
    ] {
        // A test runner in the background ignores some of these signals, and its children would too.
        let mut held = scratch.command("env");
        held.args(["--default-signal", RMM]).args(command.split(' ')).stdout(Stdio::null());
        let mut child = held.env("LD_PRELOAD", scratch.stand_in("disk")).env("STALL_WHILE", "hold").spawn().unwrap();
        wait_until(command, || scratch.names("stick").iter().any(|name| name.starts_with(".rmm-part-")));
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(signal.as_raw()), "{command}");
        // FUSE keeps a removed file under a name of its own until the kernel has closed it.
        wait_until(command, || scratch.names("stick").is_empty());
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_destination_is_the_only_cause_that_is_named() {
    let scratch = Scratch::with_files("16MiB", &[("a.ch10", &long_flight()), ("b.ch10", &long_flight())]);
    let server = Server::start(&scratch, &["v.img"]);
    let _disk = Mount::new(&scratch, "small", &["-t", "tmpfs", "-o", "size=2m", "small"]);
    for (command, left) in [
        ("image extract v.img small --keep-names", &[][..]),
        ("image recover v.img small", &[]),
        ("image export v.img small/v.tf10", &[]),
        ("image create small/v.img a.ch10", &[]),
        ("cut a.ch10 small/cut.ch10 --channels 1,2", &[]),
        ("play a.ch10 small/played.pcap", &[]),
        (&format!("download {} small --keep-names", server.host()), &["a.ch10.part"]),
    ] {
        let ran = scratch.rmm(command.split(' ')).fails(1, "No space left on device");
        for blame in
            ["bad sectors", "no Chapter 10 packet", "from the directory", "cannot read", "damage", "trying again"]
        {
            assert!(!ran.stderr.contains(blame), "{command}: {}", ran.stderr);
        }
        assert_eq!(scratch.names("small"), left, "{command}");
    }
    // The download goes on from the bytes that arrived.
    scratch.run("mount", ["-o", "remount,size=16m", "small"]).ok();
    let arrived = scratch.read("small/a.ch10.part").len();
    let outcome = scratch.rmm(["download", &server.host(), "small", "--keep-names", "--json"]).ok().json();
    assert_eq!(outcome["files"][0]["resumed_from"], arrived);
    assert!(scratch.read("small/a.ch10") == long_flight());
}

#[test]
#[ignore = "needs root, exfatprogs and exfat-fuse"]
fn an_interrupted_extract_leaves_only_whole_files_on_exfat() {
    let names: Vec<_> = (0..300).map(|number| number.to_string()).collect();
    let files: Vec<_> = names.iter().map(|name| (name.as_str(), &b"data"[..])).collect();
    let scratch = Scratch::with_files("4MiB", &files);
    let _stick = Stick::plug_in(&scratch);
    // Each run is stopped at another moment of placing a file.
    for run in 0..30 {
        let folder = format!("stick/{run}");
        fs::create_dir(scratch.path(&folder)).unwrap();
        let mut extract = scratch.command(RMM);
        extract.args(["image", "extract", "v.img", &folder, "--keep-names"]).stdout(Stdio::null());
        let mut child = extract.spawn().unwrap();
        wait_until("it has begun", || scratch.path(&folder).join("1").exists());
        kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
        child.wait().unwrap();
        wait_until("no hidden file is left", || scratch.names(&folder).iter().all(|name| !name.starts_with('.')));
        assert!(scratch.contents(&folder).iter().all(|bytes| bytes == b"data"), "run {run}");
    }
}
