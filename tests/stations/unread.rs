//! The note `erased-unread`: which reads count, and which erases are noted.

use std::io::Read;

use serde_json::json;

use crate::support::*;

const SETUP: &str = "recorder_configuration_file_SETUP_RMM";
/// The first block of the file "a", and the number of its blocks.
const A: (u32, u16) = (2048, 196);

/// Starts a module with the files "a" and "run 2.b".
fn start(options: &[&str]) -> (Server, Scratch) {
    let scratch = Scratch::with_volume();
    (Server::start(&scratch, &[&["v.img"], options].concat()), scratch)
}

fn unread_notes(server: &Server) -> Vec<String> {
    let verdict = server.api().get("/api/deviations");
    let notes = verdict["notes"].as_array().unwrap().iter().filter(|note| note["rule"] == "erased-unread");
    notes.map(|note| note["detail"].as_str().unwrap().to_owned()).collect()
}

fn notes_after_erase(server: &Server) -> Vec<String> {
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    unread_notes(server)
}

#[test]
#[ignore = "needs curl and Python"]
fn an_erase_of_unread_files_is_noted_everywhere_and_fails_nothing() {
    let (server, scratch) = start(&["--strict", "--junit", "run.xml", "--transcript", "run.jsonl"]);
    scratch.run("curl", ["-sS", "--disable-epsv", "-o", "copy", &server.ftp_url("a")]).ok();
    let detail = "erase with 1 of 2 files not read in full: run 2.b";
    assert_eq!(notes_after_erase(&server), [detail]);
    assert_eq!(server.api().broken_rules(), [""; 0]);
    assert_eq!(server.stop(rustix::process::Signal::TERM), Some(0));
    let junit = Junit::read(&scratch, "run.xml");
    assert_eq!(junit.with("failure"), [""; 0]);
    assert_has(&junit.0["erased-unread"], &format!("skipped: note: 127.0.0.1 over telnet: {detail} (once)"));
    assert_has(&String::from_utf8_lossy(&scratch.read("run.jsonl")), &format!("note, erased-unread, {detail}"));
}

#[test]
#[ignore = "needs curl"]
fn reads_add_up_over_sessions_wires_and_resumed_transfers() {
    let (server, _scratch) = start(&[]);
    let api = server.api();
    server.iscsi().read_blocks(A.0 + 100, 50);
    server.iscsi().read_blocks(A.0, 100);
    assert_eq!(api.request("/api/files/a", &["-r", "76800-"]).status, 206);
    let mut ftp = server.ftp();
    api.faults(json!({ "drop_after_bytes": 70_001 }));
    ftp.open("RETR run 2.b").read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(ftp.code(), 426);
    ftp.expect(&[("REST 70001", 350)]);
    ftp.fetch("RETR run 2.b");
    assert_eq!(notes_after_erase(&server), [""; 0]);
}

#[test]
#[ignore = "needs curl"]
fn a_file_is_unread_if_any_byte_of_it_has_not_reached_a_host_as_it_is_now() {
    type Mistake = fn(&Server);
    let mistakes: [(&str, Mistake); 7] = [
        ("the last block is left out", |server| drop(server.iscsi().read_blocks(A.0, A.1 - 1))),
        ("the host's buffer is short", |server| drop(server.iscsi().read(&read_10(A.0, A.1), 512))),
        ("it is resumed one byte late", |server| {
            let mut ftp = server.ftp();
            ftp.expect(&[("REST 1", 350)]);
            ftp.fetch("RETR a");
        }),
        ("all its bytes come, but no 226", |server| {
            let mut ftp = server.ftp();
            server.api().faults(json!({ "drop_after_bytes": 100_000 }));
            _ = ftp.open("RETR a").read_to_end(&mut Vec::new());
            assert_eq!(ftp.code(), 426);
        }),
        ("the link breaks in its last READ", |server| {
            let mut host = server.iscsi();
            host.read_blocks(A.0, A.1 - 1);
            server.api().faults(json!({ "drop_after_bytes": 500 }));
            host.begin(0xC1, &read_10(A.0 + 195, 1), 512, &[]);
            host.stream.read_to_end(&mut Vec::new()).unwrap_err();
        }),
        ("a sector is bad", |server| {
            server.api().faults(json!({ "blocks": [{ "id": 8, "fault": "unreadable" }] }));
            assert_eq!(server.iscsi().read(&read_10(A.0, A.1), 196 * 512).check(), [3, 0x11, 0]);
            server.api().faults(json!({ "clear": true }));
        }),
        ("it is overwritten afterwards", |server| {
            server.ftp().fetch("RETR a");
            server.iscsi().write_blocks(A.0 + 7, &[1; 512]);
        }),
    ];
    for (mistake, make) in mistakes {
        let (server, _scratch) = start(&[]);
        server.ftp().fetch("RETR run 2.b");
        make(&server);
        assert_eq!(notes_after_erase(&server), ["erase with 1 of 2 files not read in full: a"], "{mistake}");
    }
}

#[test]
#[ignore = "needs curl"]
fn reads_are_forgotten_when_a_cartridge_comes_in_and_outlast_a_dismount_and_a_failed_erase() {
    for is_pulled in [false, true] {
        let (server, _scratch) = start(&[]);
        let api = server.api();
        server.iscsi().read_blocks(A.0, 16_000);
        server.telnet().expect(&[(".DISMOUNT", ""), (".MOUNT", "")]);
        api.faults(json!({ "erase_fails": true }));
        assert_has(&server.telnet().job(".ERASE"), "S 00");
        api.faults(json!({ "pulled": is_pulled }));
        api.faults(json!({ "clear": true }));
        let expected = is_pulled.then_some("erase with 2 of 2 files not read in full: a, run 2.b");
        assert_eq!(notes_after_erase(&server), expected.as_slice());
    }
}

#[test]
#[ignore = "needs curl"]
fn empty_and_kept_files_are_left_out_and_only_a_few_are_named() {
    let names = ["empty", "1", "2", "3", "4"];
    let files = names.map(|name| (name, if name == "empty" { &b""[..] } else { b"data" }));
    let scratch = Scratch::with_files("16MiB", &files);
    let server = Server::start(&scratch, &["v.img"]);
    assert_has(&server.ftp().store(SETUP, &setup_packet("G\\106:17;")), "226");
    let erased = "erase with 4 of 4 files not read in full: 1, 2, 3, ...";
    assert_eq!(notes_after_erase(&server), [erased]);
    server.iscsi().run(&[0x04, 0, 0, 0, 0, 0]).good();
    assert_eq!(unread_notes(&server), [erased, &format!("erase with 1 of 1 file not read in full: {SETUP}")]);
}

#[test]
#[ignore = "needs curl"]
fn a_sanitize_leaves_the_counts_and_no_names() {
    let (server, scratch) = start(&["--transcript", "run.jsonl"]);
    let mut telnet = server.telnet();
    assert_eq!(telnet.job(".DECLASSIFY"), "S 12 00 00");
    // The file that a sanitize leaves is no loss.
    let sanitized = "sanitize with 2 of 2 files not read in full";
    assert_eq!(notes_after_erase(&server), [sanitized]);
    server.ftp().store("recorder_configuration_file_SAVE_1", &setup_packet("G\\106:17;"));
    assert_has(&notes_after_erase(&server)[1], "SAVE_1");
    assert_eq!(telnet.job(".SANITIZE"), "S 12 00 00");
    assert_eq!(unread_notes(&server), [sanitized, "erase with 1 of 1 file not read in full"]);
    let transcript = server.api().request("/api/transcript", &[]).text();
    assert!(transcript.contains(sanitized) && !transcript.contains("SAVE_1"), "{transcript}");
    assert!(!holds(&scratch.read("run.jsonl"), b"run 2.b"));
}

#[test]
#[ignore = "needs curl"]
fn the_operators_erase_is_not_judged() {
    let (server, _scratch) = start(&[]);
    assert_eq!(server.api().post("/api/command", json!({ "command": ".ERASE" })).json()["ok"], true);
    assert_eq!(server.telnet().settled(), "S 01 00 00");
    assert_eq!(unread_notes(&server), [""; 0]);
}
