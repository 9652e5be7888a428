//! State 09, slow and failing erases, and replies in pieces.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::json;

use super::faults::start;
use crate::support::*;

#[test]
#[ignore = "needs curl"]
fn a_scenario_sets_them_the_api_shows_them_and_clear_ends_them() {
    let scratch = Scratch::with_volume();
    let keys = ["busy_state_count", "erase_duration", "erase_fails", "reply_pieces", "dialects"];
    let step =
        "busy_state_count = 2\nerase_duration = '3s'\nerase_fails = true\nreply_pieces = 5\ndialects = ['iscsi-pings']";
    scratch.write("s.toml", format!("[[step]]\nat = 0\n{step}"));
    let server = Server::start(&scratch, &["v.img", "--scenario", "s.toml"]);
    let api = server.api();
    let shown_after = |change| {
        let faults = api.faults(change);
        json!(keys.map(|key| faults[key].clone()))
    };
    assert_eq!(shown_after(json!({ "low_battery": true })), json!([2, 3.0, true, 5, ["iscsi-pings"]]));
    assert_eq!(shown_after(json!({ "dialects": ["ftp-dos-list"] })), json!([2, 3.0, true, 5, ["ftp-dos-list"]]));
    api.post("/api/faults", json!({ "erase_fails": false, "erase_duration": "25h" })).fails(400, "at most 24 h");
    assert_eq!(api.get("/api/faults")["erase_fails"], true);
    assert_eq!(shown_after(json!({ "clear": true, "reply_pieces": 1 })), json!([0, 0.0, false, 1, []]));
}

#[test]
fn state_09_is_shown_to_hosts_and_not_to_the_operator() {
    let module = rmm::Module::start().unwrap();
    let mut change = rmm::BehaviorChange::default();
    change.busy_state_count = Some(2);
    module.set_behavior_faults(change).unwrap();
    assert_eq!(module.command(".STATUS").unwrap(), "S 01 00 00");
    let mut telnet = Telnet::connect(module.telnet());
    telnet.expect(&[(".STATUS", "S 09 00 00")]);
    assert_eq!(module.behavior_faults().busy_state_count, 1);
    let mut host = Initiator::ready(module.iscsi(), &module.iqn(), &[]);
    host.lun = 1;
    assert_has(&host.ask(".STATUS"), "S 09 00 00");
    telnet.expect(&[(".STATUS", "S 01 00 00")]);
}

#[test]
#[ignore = "needs curl"]
fn a_slow_job_lasts_its_time_and_its_percentage_never_falls() {
    let (server, api, _scratch) = start();
    let mut telnet = server.telnet();
    api.faults(json!({ "erase_duration": "500ms" }));
    for (command, running, end) in [(".ERASE", "S 03 00 00 ", "S 01 00 00"), (".SANITIZE", "S 04 00 00 ", "S 12 00 00")]
    {
        let started = std::time::Instant::now();
        telnet.expect(&[(command, "")]);
        let mut percentages = Vec::new();
        wait_until("the job ends", || {
            let status = telnet.ask(".STATUS");
            percentages.extend(status.strip_prefix(running).map(str::to_owned));
            status == end
        });
        assert!(started.elapsed().as_millis() >= 500 && percentages.is_sorted(), "{percentages:?}");
    }
    api.faults(json!({ "erase_duration": "5min" }));
    telnet.expect(&[(".ERASE", "")]);
    wait_until("the percentage rises", || telnet.ask(".STATUS") != "S 03 00 00 00%");
    assert_has(&telnet.ask(".STATUS"), "S 03 00 00 0");
}

#[test]
#[ignore = "needs curl"]
fn neither_a_pull_nor_a_stop_waits_for_a_slow_erase() {
    let (server, api, scratch) = start();
    let mut telnet = server.telnet();
    api.faults(json!({ "erase_duration": "1h" }));
    telnet.expect(&[(".ERASE", "")]);
    api.faults(json!({ "pulled": true }));
    assert_has(&telnet.settled(), "S 00");
    api.faults(json!({ "pulled": false }));
    assert!(server.ftp().fetch("RETR a") == scratch.read("a"));
    telnet.expect(&[(".SANITIZE", "")]);
    assert_eq!(server.stop(Signal::TERM), Some(0));
    assert_eq!(Server::start(&scratch, &["v.img"]).telnet().settled(), "S 12 00 00");
}

#[test]
#[ignore = "needs curl"]
fn a_failing_erase_shows_state_03_and_changes_nothing() {
    let (server, api, scratch) = start();
    let before = scratch.read("v.img");
    let mut telnet = server.telnet();
    api.faults(json!({ "erase_fails": true, "erase_duration": "1h" }));
    telnet.expect(&[(".ERASE", ""), (".STATUS", "S 03 00 00 00%"), (".FILES", "E 02")]);
    api.faults(json!({ "erase_duration": 0 }));
    assert_eq!(telnet.settled(), "S 00 00 01");
    assert_eq!(server.iscsi().run(&[0x04, 0, 0, 0, 0, 0]).check(), [3, 0x31, 1]);
    assert!(scratch.read("v.img") == before && server.ftp().fetch("RETR a") == scratch.read("a"));
    api.faults(json!({ "clear": true }));
    assert_eq!(telnet.job(".ERASE"), "S 01 00 00");
}

/// Sends `request` until one `recv` gets `piece` bytes of its reply, which has `length`. A busy machine may wake us
/// only after several pieces.
fn expect_piece(stream: &mut TcpStream, mut request: impl FnMut() -> Vec<u8>, piece: usize, length: usize) {
    wait_until("a piece comes alone", || {
        stream.write_all(&request()).unwrap();
        let mut reply = vec![0; length];
        let count = stream.read(&mut reply).unwrap();
        stream.read_exact(&mut reply[count..]).unwrap();
        count == piece
    });
}

#[test]
#[ignore = "needs curl"]
fn one_recv_gets_only_a_piece_of_a_reply() {
    let (server, api, _scratch) = start();
    api.faults(json!({ "reply_pieces": 3 }));
    expect_piece(server.telnet().0.get_mut(), || b".STATUS\r\n".into(), 3, 13);
    expect_piece(server.ftp().0.get_mut(), || b"NOOP\r\n".into(), 3, 9);
    let mut host = server.iscsi();
    let mut stream = host.stream.try_clone().unwrap();
    let read = || {
        let command = host.command(0xC1, &read_10(1, 1), 512);
        host.encode(command)
    };
    expect_piece(&mut stream, read, 3, 48 + 512);
}
