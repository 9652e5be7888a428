//! `rmm download --erase`: each condition under which a cartridge stays as it is.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use super::*;

fn served(files: &[Vec<u8>], options: &[&str]) -> (Scratch, Server) {
    let scratch = Scratch::new();
    scratch.make_cartridge("v.img", &[], files);
    let server = Server::start(&scratch, &[&["v.img"], options].concat());
    (scratch, server)
}

fn erase(scratch: &Scratch, host: &str, options: &[&str]) -> Ran {
    scratch.rmm([&["download", host, "out", "--erase", "--yes"], options].concat())
}

#[test]
fn every_address_that_has_commands_is_erased_and_keeps_its_setup_file() {
    for way in 0..4 {
        let (scratch, server) = served(&flights(1), if way == 3 { &["--strict=commands,iscsi"] } else { &[] });
        server.ftp().store("recorder_configuration_file_SETUP_RMM", &setup_packet("G\\106:17;"));
        let (host, options) = match way {
            1 => (server.host(), &["--wire", "ftp"][..]),
            2 => (server.iscsi_url(0), &[][..]),
            _ => (server.host(), &[][..]),
        };
        assert_has(&erase(&scratch, &host, options).ok().stderr, "The cartridge is erased.");
        assert!(scratch.copies("out")[..3] == flights(1));
        assert_eq!(server.ftp().text("NLST"), "recorder_configuration_file_SETUP_RMM\r\n");
        assert_has(&erase(&scratch, &host, options).ok().stderr, "The cartridge is empty already.");
    }
}

#[test]
fn the_operator_is_shown_the_cartridge_and_must_type_the_word() {
    let (scratch, server) = served(&flights(1), &[]);
    let answer =
        |word: &str| scratch.run("sh", ["-c", "echo $1 | $0 download $2 out --erase", RMM, word, &server.host()]);
    answer("y").fails(1, "3 files, 352.2 KiB\nTo go on, type the word (erase)");
    assert!(!scratch.path("out").exists() && file_count(&server) == 3);
    answer("erase").ok();
    assert_eq!(file_count(&server), 0);
}

#[test]
fn a_flight_that_comes_while_the_question_is_open_is_not_erased() {
    let (scratch, server) = served(&flights(1), &[]);
    let script = "(until [ -e answer ]; do sleep 0.01; done; echo erase) | $0 download $1 out --erase 2>asked";
    std::thread::scope(|scope| {
        let download = scope.spawn(|| scratch.run("sh", ["-c", script, RMM, &server.host()]));
        wait_until("it asks", || fs::read_to_string(scratch.path("asked")).is_ok_and(|text| text.contains("To go on")));
        server.ftp().store("recorder_configuration_file_SAVE_1", b"x");
        scratch.write("answer", "");
        assert_eq!(download.join().unwrap().code, Some(1));
    });
    assert_has(&fs::read_to_string(scratch.path("asked")).unwrap(), "not the one that you were asked about");
    assert_eq!(file_count(&server), 4);
}

#[test]
fn damage_needs_to_be_accepted_and_a_torn_last_packet_is_none() {
    let sound = timed_flight(100, 3).concat();
    let with = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    let lost_end = [&sound[..], &vec![0; 8192 + sound.len().next_multiple_of(512) - sound.len()]].concat();
    for (recording, is_damaged) in [
        (sound[..sound.len() - 100].to_vec(), false),
        (b"Notes of the crew".to_vec(), false),
        (with(50_000, b"flipped"), true),
        (with(40_960, &[0; 8192]), true),
        (lost_end, true),
        (vec![0; 100_000], true),
    ] {
        let (scratch, server) = served(std::slice::from_ref(&recording), &[]);
        let mut ran = erase(&scratch, &server.host(), &[]);
        if is_damaged {
            ran.fails(1, "there is damage in 1. It reads the same twice");
            assert_eq!(file_count(&server), 1);
            ran = erase(&scratch, &server.host(), &["--accept-damage"]);
        }
        ran.ok();
        assert!(file_count(&server) == 0 && scratch.copies("out") == [recording]);
    }
}

#[test]
#[ignore = "needs curl"]
fn bytes_that_cannot_be_read_are_not_accepted_as_damage() {
    let (scratch, server) = served(&flights(1), &[]);
    let unreadable = json!({ "blocks": [{ "id": FIRST_FILE / BLOCK as u64 + 1, "fault": "unreadable" }] });
    // The second time, the copy is whole from an earlier run, and only the second read fails.
    for _ in 0..2 {
        server.api().faults(unreadable.clone());
        erase(&scratch, &server.host(), &["--accept-damage"]).fails(1, "not erased by this download");
        server.api().faults(json!({ "clear": true }));
        scratch.rmm(["download", &server.host(), "out"]).ok();
    }
    assert_eq!(file_count(&server), 3);
}

#[test]
fn all_that_lies_past_a_stale_entry_is_saved_before_the_erase() {
    let (scratch, [first, last]) = Scratch::with_pulled_cartridge();
    let server = Server::start(&scratch, &["v.img"]);
    erase(&scratch, &server.host(), &["--wire", "ftp"]).fails(1, "a flight may go on past its entry");
    assert_eq!(file_count(&server), 2);
    fs::remove_dir_all(scratch.path("out")).unwrap();
    erase(&scratch, &server.host(), &[]).ok();
    let torn = &timed_flight(101, 26).concat()[last.len()..][..30];
    let copies = scratch.copies("out");
    assert!(matches!(&copies[..], [a, b, rest] if *a == first && *b == last && rest.starts_with(torn)));
    assert!(scratch.names("out/ch10dir001").pop().unwrap().ends_with(".ch10.rest"));
    assert_eq!(file_count(&server), 0);
}

/// A relay that runs `act` once, just before it passes on the first `command` after `.HELP`.
fn acting_before(server: &Server, command: &'static str, act: impl Fn() + Send + Sync + 'static) -> Relay {
    let is_armed = AtomicBool::new(false);
    let has_acted = AtomicBool::new(false);
    Relay::of_commands(server.at("telnet"), data_ports(server), move |line| {
        is_armed.fetch_or(line == ".HELP", SeqCst);
        if line.starts_with(command) && is_armed.load(SeqCst) && !has_acted.swap(true, SeqCst) {
            act();
        }
        None
    })
}

#[test]
#[ignore = "needs curl"]
fn a_lookalike_that_is_put_in_after_the_second_read_is_not_erased() {
    for (serving, wire, moment, reason) in [
        // Only its unit attention tells.
        (&["--strict=commands"][..], "iscsi", ".STATUS", "two reads of it differ"),
        (&[], "iscsi", ".ERASE", "taken out or written to since it was verified"),
        (&[], "ftp", ".ERASE", "taken out or written to since it was verified"),
    ] {
        let (scratch, server) = served(&flights(1), serving);
        scratch.make_cartridge("lookalike.img", &[], &flights(2));
        let api = server.api();
        let paths = ["v.img", "lookalike.img"].map(|name| scratch.path(name));
        let relay =
            acting_before(&server, moment, move || swap_cartridge(&api, &paths[0], &fs::read(&paths[1]).unwrap()));
        erase(&scratch, &relay.host(), &["--wire", wire]).fails(1, reason);
        assert!(scratch.extracted("v.img").values().eq(&flights(2).iter().map(|it| sha256(it)).collect::<Vec<_>>()));
    }
}

#[test]
fn a_file_that_comes_at_the_last_moment_is_not_erased() {
    for (serving, moment, reason) in [
        (&["--strict=commands"][..], ".STATUS", "has changed since it was read"),
        (&[], ".ERASE", "taken out or written to since it was verified"),
    ] {
        let (scratch, server) = served(&flights(1), serving);
        let ftp = server.at("ftp");
        let relay = acting_before(&server, moment, move || {
            _ = Ftp::logged_in(ftp).store("recorder_configuration_file_SAVE_1", b"x")
        });
        erase(&scratch, &relay.host(), &[]).fails(1, reason);
        assert_eq!(server.ftp().text("NLST").lines().count(), 4);
    }
}

#[test]
fn a_copy_that_goes_away_after_its_verification_keeps_the_cartridge() {
    let (scratch, server) = served(&flights(1), &[]);
    let spare = scratch.path("spare/ch10dir001");
    let relay = acting_before(&server, ".STATUS", move || fs::remove_dir_all(&spare).unwrap());
    erase(&scratch, &relay.host(), &["--also", "spare"]).fails(1, "changed or removed since it was verified");
    scratch.write("plain file", "");
    erase(&scratch, &server.host(), &["--also", "plain file"]).fails(1, "one folder has got no copy");
    assert!(file_count(&server) == 3 && scratch.copies("out") == flights(1));
}

#[test]
fn an_erase_never_goes_to_a_module_that_may_be_another_or_that_records() {
    let (scratch, server) = served(&flights(1), &[]);
    let [ftp, iscsi] = data_ports(&server);
    for (command, reply, reason) in [
        // As from the second of two modules behind one router, each of which knows only its inner ports.
        (".TCPPORTS", format!("923,{ftp},{iscsi}"), "may be another module's"),
        (".STATUS", "S 05 00 00".into(), "the module is recording"),
        (".STATUS", "S 06 00 00".into(), "the module is not idle"),
    ] {
        let relay =
            Relay::of_commands(server.at("telnet"), [ftp, iscsi], move |line| (line == command).then(|| reply.clone()));
        erase(&scratch, &relay.host(), &[]).fails(1, reason);
    }
    assert!(file_count(&server) == 3 && scratch.copies("out") == flights(1));
}

#[test]
fn an_erase_that_only_says_that_it_has_succeeded_is_a_failure_and_is_sent_once() {
    let (scratch, server) = served(&flights(1), &[]);
    let erases = std::sync::Arc::new(AtomicU32::new(0));
    let count = erases.clone();
    let relay = Relay::of_commands(server.at("telnet"), data_ports(&server), move |line| {
        line.starts_with(".ERASE").then(|| {
            count.fetch_add(1, SeqCst);
            String::new()
        })
    });
    let log =
        erase(&scratch, &relay.host(), &["--json"]).fails(1, "after the erase, the cartridge lists 3 files").json();
    assert_eq!((&log["erase"]["result"], erases.load(SeqCst)), (&json!("failed"), 1));
}

#[test]
#[ignore = "needs curl"]
fn a_ticket_is_good_until_the_cartridge_is_written_to_or_taken_out() {
    let (_scratch, server) = served(&flights(1), &[]);
    let mut telnet = server.telnet();
    let mut erase_after = |change: &dyn Fn()| {
        let ticket = telnet.ask(".TICKET").replace("TICKET ", "");
        change();
        telnet.ask(&format!(".ERASE_IF {ticket}"))
    };
    let pull = || _ = [true, false].map(|pulled| server.api().faults(json!({ "pulled": pulled })));
    assert_eq!(erase_after(&pull), "E 02");
    assert_eq!(erase_after(&|| _ = server.ftp().store("recorder_configuration_file_SAVE_1", b"x")), "E 02");
    assert_eq!(erase_after(&|| _ = server.ftp().fetch("RETR 1")), "");
    assert!(telnet.settled() == "S 01 00 00" && file_count(&server) == 0);
    server.api().faults(json!({ "pulled": true }));
    telnet.expect(&[(".TICKET", "E 03"), (".ERASE_IF", "E 01")]);
}

#[test]
#[ignore = "needs curl"]
fn a_command_that_is_waited_for_ends_as_its_job_does() {
    let (scratch, server) = served(&flights(1), &[]);
    let wait = |words: &[&str]| scratch.rmm([&["command", "--wait", &server.host()], words].concat());
    server.api().faults(json!({ "erase_fails": true, "erase_duration": "500ms" }));
    let failed = wait(&[".ERASE", ".FILES"]).fails(1, ".ERASE: it has ended in S 00");
    assert!(failed.stdout == "S 00 00 01\n" && failed.stderr.contains("The module says S 03"), "{}", failed.stdout);
    wait(&[".STATUS"]).fails(1, "has failed");
    wait(&[".IRIG106"]).ok();
    server.api().faults(json!({ "erase_fails": false }));
    let replies = wait(&[".ERASE", ".FILES", "--json"]).ok().json();
    assert_eq!((&replies[0]["status"], &replies[1]["reply"]), (&json!("S 01 00 00"), &json!("")));
    server.api().faults(json!({ "blocks": [{ "id": 9, "fault": "stuck-bit" }] }));
    assert_eq!(wait(&[".SANITIZE", "--json"]).fails(1, "could not be erased").json()[0]["ok"], false);
}

#[test]
fn ftp_that_cannot_show_a_stale_entry_does_not_erase_behind_a_torn_file() {
    let (scratch, _) = Scratch::with_pulled_cartridge();
    let server = Server::start(&scratch, &["v.img", "--strict"]);
    erase(&scratch, &server.host(), &["--wire", "ftp", "--accept-damage"])
        .fails(1, "download it over iSCSI: the flight in");
    let [no_iscsi] = free_ports("127.0.0.1");
    let relay = Relay::of_commands(server.at("telnet"), [server.port("ftp"), no_iscsi], |_| None);
    erase(&scratch, &relay.host(), &[]).fails(1, "FTP cannot show whether its flight goes on");
    assert_eq!(scratch.extracted("v.img").len(), 2);

    let sound = timed_flight(100, 3).concat();
    let (scratch, server) = served(&[sound[..sound.len() - 100].to_vec()], &["--strict"]);
    erase(&scratch, &server.host(), &["--wire", "ftp"]).ok();
}

#[test]
fn links_to_one_copy_are_not_two_copies_and_an_erased_cartridge_gets_no_new_folder() {
    let (scratch, server) = served(&flights(1), &[]);
    scratch.rmm(["download", &server.host(), "out"]).ok();
    scratch.run("cp", ["--archive", "--link", "out", "spare"]).ok();
    erase(&scratch, &server.host(), &["--also", "spare"]).fails(1, "are links to one file");
    for _ in 0..2 {
        erase(&scratch, &server.host(), &[]).ok();
    }
    assert_eq!(scratch.names("out"), ["ch10dir001", "logs"]);
}
