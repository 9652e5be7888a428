//! The disk beneath the image and the state folder: when it is full, and when its power is cut.
//!
//! For a cut, the module is killed before and after every sync of a state folder that exists, on ext4. That disk is
//! then copied with and without a journal commit.

use std::fs;
use std::io::{BufRead, Write};

use crate::support::*;

const SMALL: [&str; 5] = ["-t", "tmpfs", "-o", "size=2m", "small"];

#[test]
#[ignore = "needs root"]
fn a_full_disk_under_a_sparse_image_is_named_and_costs_no_file() {
    let scratch = Scratch::with_volume();
    let packets = flight(40, 1, 100_000);
    let disk = Mount::new(&scratch, "disk", &SMALL);
    scratch.rmm(["image", "create", "disk/v.img", "--size", "64MiB", "a"]).ok();
    scratch.rmm(["image", "add", "disk/v.img", "run 2.b"]).fails(1, "No space left");
    scratch.rmm(["image", "check", "disk/v.img"]).ok();
    scratch.rmm(["image", "create", "disk/v.img", "--size", "64MiB", "--force", "a"]).fails(1, "No space left");
    fs::remove_file(scratch.path("disk/v.img")).unwrap();

    scratch.rmm(["image", "create", "disk/v.img", "--size", "64MiB", "a"]).ok();
    let server = Server::recorder(&scratch, &["disk/v.img", "--state", "state"]);
    let mut telnet = server.telnet();
    let mut sender = connect(server.at("stream"));
    telnet.expect(&[(".RECORD", "")]);
    sender.write_all(&packets[..5].concat()).unwrap();
    wait_until("they are listed", || telnet.ask(".FILES").contains(&format!(" {} ", packets[..5].concat().len())));
    disk.fill();
    sender.write_all(&packets[5..].concat()).unwrap();
    server.wait_for_log("has ended early: No space left");
    telnet.wait_for_state("01");
    assert_eq!(telnet.ask(".STATUS"), "S 01 01 01", "lost data, and a failure of the medium");
    assert_eq!(server.iscsi().write(&write_10(100_000, 8), &[1; 4096]).check()[0], 3, "a medium error");
    assert!(server.ftp().store("recorder_configuration_file_SAVE_1", &[1; 300_000]).starts_with('4'));
    assert!(server.file("1") == packets[..5].concat() && server.file("a") == scratch.read("a"));
    drop(server);
    scratch.rmm(["image", "check", "disk/v.img"]).ok();
}

#[test]
#[ignore = "needs root"]
fn a_sanitize_that_a_full_disk_stops_has_destroyed_what_the_image_held() {
    let scratch = Scratch::marked(300_000);
    let disk = Mount::new(&scratch, "disk", &SMALL);
    scratch.rmm(["image", "create", "disk/v.img", "--size", "64MiB", "v.img"]).ok();
    disk.fill();
    scratch.rmm(["sanitize", "disk/v.img", "--yes", "--state", "state"]).fails(1, "No space left");
    assert!(!has_marker(&scratch.read("disk/v.img")[..1 << 20]));
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_under_the_state_folder_refuses_changes_and_keeps_what_was_saved() {
    let scratch = Scratch::with_volume();
    let disk = Mount::new(&scratch, "disk", &SMALL);
    let start = || Server::recorder(&scratch, &["v.img", "--state", "disk/state"]);
    let server = start();
    let before = scratch.read("v.img");
    server.telnet().expect(&[(".CRITICAL 0 3", "0 00000003 RMM")]);
    disk.fill();
    for command in [".CRITICAL 0 1", ".TIME 1-", ".TMATS WRITE\r\nG\\106:17;\r\nEND", ".SANITIZE"] {
        server.telnet().expect(&[(command, "E 05")]);
    }
    server.wait_for_log("No space left");
    assert!(scratch.read("v.img") == before);
    drop(server);
    let server = start();
    server.telnet().expect(&[(".CRITICAL", "0 00000003 RMM"), (".RECORD", ""), (".STOP", "")]);
    assert!(server.file("a") == scratch.read("a"));
    disk.make_room();
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
}

#[test]
#[ignore = "needs root and mkfs.ext4"]
fn a_setting_is_on_the_disk_when_its_reply_comes() {
    let scratch = Scratch::with_volume();
    // With so long between commits, only what was synced reaches the file beneath.
    scratch.run("mkfs.ext4", ["-q", "disk.fs", "16M"]).ok();
    let _disk = Mount::new(&scratch, "disk", &["-o", "loop,commit=600,noauto_da_alloc", "disk.fs"]);
    let server = Server::start(&scratch, &["v.img", "--state", "disk/state"]);
    let identity = server.telnet().ask(".IDENTIFY");
    let steps = [
        ("1", ".STATUS", ".IDENTIFY", &*identity),
        ("2", ".CRITICAL 0 3", ".CRITICAL", "0 00000003 RMM"),
        ("3", ".TMATS WRITE\r\nG\\106:17;\r\nEND\r\n.TMATS SAVE 2", ".SETUP 2", "SETUP 2"),
        ("4", ".TMATS DELETE 2", ".SETUP 2", "E 05"),
    ];
    for (folder, change, question, answer) in steps {
        let mut telnet = server.telnet();
        telnet.ask(change);
        if change.contains("END") {
            telnet.reply();
        }
        let copy = format!("{folder}.fs");
        fs::copy(scratch.path("disk.fs"), scratch.path(&copy)).unwrap();
        let _after_the_cut = Mount::new(&scratch, folder, &["-o", "loop", &copy]);
        Server::start(&scratch, &["--state", &format!("{folder}/state")]).telnet().expect(&[(question, answer)]);
    }
}

/// Sends a command and returns its reply, or `None` if the module has died first.
fn try_to_ask(telnet: &mut Telnet, command: &str) -> Option<String> {
    let mut reply = Vec::new();
    telnet.0.get_mut().write_all(format!("{command}\r\n").as_bytes()).ok()?;
    telnet.0.read_until(b'*', &mut reply).ok()?;
    if !reply.ends_with(b"*") {
        return None;
    }
    String::from_utf8(reply).ok()
}

#[test]
#[ignore = "needs root, mkfs.ext4 and a C compiler"]
fn the_state_folder_opens_after_a_cut_at_every_sync() {
    const COMMANDS: [&str; 4] = [".CRITICAL 0 3", ".TMATS WRITE\r\nG\\106:17;\r\nEND", ".TMATS SAVE 2", ".SANITIZE"];
    let scratch = Scratch::with_files("256KiB", &[]);
    let stand_in = scratch.stand_in("disk");
    let volume = scratch.read("v.img");
    scratch.run("mkfs.ext4", ["-q", "disk.fs", "24M"]).ok();
    let _disk = Mount::new(&scratch, "disk", &["-o", "loop,commit=600,noauto_da_alloc", "disk.fs"]);
    // The first four edges belong to the syncs of the ready file.
    for edge in 5.. {
        scratch.patch("v.img", 0, &volume);
        let arguments = ["v.img", "--state", &format!("disk/{edge}")];
        let identity = Server::start(&scratch, &arguments).telnet().ask(".IDENTIFY");
        let variables = [("LD_PRELOAD", &*stand_in), ("KILL_AT_SYNC", &edge.to_string())];
        let server = Server::with_environment(&scratch, &arguments, &variables);
        let mut telnet = server.telnet();
        let answered = COMMANDS.iter().map_while(|command| try_to_ask(&mut telnet, command)).count();
        let mut status = try_to_ask(&mut telnet, ".STATUS");
        while status.as_ref().is_some_and(|status| status.contains('%')) {
            status = try_to_ask(&mut telnet, ".STATUS");
        }
        if let Some(status) = status {
            assert!(status.starts_with("S 12") && edge > 40, "{status} at {edge}");
            return;
        }
        server.wait();
        // Another file's sync commits the journal, so that names reach the disk ahead of their contents.
        for (cut, reorders) in [("dropped", false), ("reordered", true)] {
            if reorders {
                fs::File::create(scratch.path(&format!("disk/{edge}/other"))).unwrap().sync_all().unwrap();
            }
            let folder = format!("{cut}{edge}");
            let copy = format!("{cut}{edge}.fs");
            fs::copy(scratch.path("disk.fs"), scratch.path(&copy)).unwrap();
            let _after_the_cut = Mount::new(&scratch, &folder, &["-o", "loop", &copy]);
            fs::remove_file(scratch.path(&copy)).unwrap();
            let server = Server::start(&scratch, &["v.img", "--read-only", "--state", &format!("{folder}/{edge}")]);
            let found = server.telnet().ask(".IDENTIFY");
            let mask = server.telnet().ask(".CRITICAL");
            let status = server.telnet().ask(".STATUS");
            let setup = server.telnet().ask(".SETUP 2");
            let is_closed_or_done = !status.starts_with("S 01");
            assert!(found == identity && (answered < 1 || mask == "0 00000003 RMM"), "{folder}: {found}, {mask}");
            assert!(answered < 3 || setup == "SETUP 2" || is_closed_or_done, "{folder}: {setup}");
            assert!(answered < 4 || is_closed_or_done, "{folder}: {status}");
            let report = format!("{folder}/{edge}/reports/run-0001-pass.json");
            if status.starts_with("S 12") {
                scratch.rmm(["verify", "v.img", "--state", &format!("{folder}/{edge}"), "--report", &report]).ok();
            }
        }
        // Only so many state folders fit on the disk.
        fs::remove_dir_all(scratch.path(&format!("disk/{edge}"))).unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_destination_of_a_stream_is_named_and_only_what_arrived_is_counted() {
    let packets = timed_flight(1, 200);
    let scratch = Scratch::with_recording(&packets);
    let disk = Mount::new(&scratch, "disk", &SMALL);
    let fails_for_space = |ran: Ran, name: &str| {
        let ran = ran.fails(1, &format!("error: cannot write disk/{name}"));
        assert_has(&ran.stderr, "No space left");
        assert_eq!(ran.stderr.lines().filter(|line| !line.starts_with("accepted")).count(), 1, "{}", ran.stderr);
        ran
    };
    assert_eq!(fails_for_space(scratch.rmm(["cut", "a.ch10", "disk/b.ch10"]), "b.ch10").stdout, "");
    assert_eq!(fails_for_space(scratch.rmm(["play", "a.ch10", "disk/b.pcap"]), "b.pcap").stdout, "");
    assert_eq!(scratch.names("disk"), [""; 0]);

    scratch.rmm(["play", "a.ch10", "a.pcap"]).ok();
    for name in ["c.pcap", "c.ch10"] {
        let path = format!("disk/{name}");
        let ran = fails_for_space(scratch.rmm(["capture", "a.pcap", &path, "--json"]), name);
        let kept = scratch.read(&path);
        assert_eq!(ran.json()["bytes"], kept.len());
        assert!(name == "c.pcap" || packets.concat().starts_with(&kept));
        fs::remove_file(scratch.path(&path)).unwrap();
    }

    disk.fill();
    assert_eq!(fails_for_space(scratch.rmm(["capture", "a.pcap", "disk/d.ch10"]), "d.ch10").stdout, "");
    let subscribed = crate::protocols::irig168::subscribe_to_payloads(&scratch, &[&packets[0]], &["-o", "disk/e.ch10"]);
    fails_for_space(subscribed, "e.ch10");
    assert_eq!(scratch.names("disk"), ["filler"]);
}
