//! Faults while running, from the API and from scenarios.

use std::io::Read;

use serde_json::{Value, json};

use crate::support::*;

pub(super) fn start() -> (Server, Api, Scratch) {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    (server, api, scratch)
}

#[test]
#[ignore = "needs curl"]
fn a_pulled_cartridge_is_gone_from_every_service_and_comes_back_whole() {
    let (server, api, scratch) = start();
    let mut host = server.iscsi();
    let mut ftp = server.ftp();
    host.write_blocks(20_000, &[9; 512]);
    api.faults(json!({ "pulled": true }));
    assert_eq!(host.read(&read_10(1, 1), 512).check(), [2, 0x3A, 0]);
    ftp.expect(&[("SIZE a", 450)]);
    server.telnet().expect(&[(".FILES", "E 03"), (".MOUNT", "E 03"), (".SANITIZE", "E 03")]);
    assert_eq!(api.request("/api/faults", &["-X", "DELETE"]).json()["pulled"], false);
    assert_eq!(host.run(&[0; 6]).check(), [6, 0x28, 0]);
    assert!(host.read_blocks(20_000, 1) == [9; 512] && ftp.fetch("RETR a") == scratch.read("a"));
}

#[test]
#[ignore = "needs curl and a C compiler"]
fn a_sanitize_that_is_pulled_does_not_pass_until_it_is_back_and_owns_up_to_faults() {
    let scratch = Scratch::marked(4 << 20);
    scratch.write("stall", "");
    let server = Server::with_environment(
        &scratch,
        &["v.img"],
        &[("LD_PRELOAD", &scratch.stand_in("disk")), ("STALL_WHILE", "stall")],
    );
    let api = server.api();
    let mut telnet = server.telnet();
    telnet.ask(".SANITIZE");
    api.faults(json!({ "blocks": [{ "id": 9, "fault": "write-fails" }] }));
    api.faults(json!({ "blocks": [] }));
    std::thread::scope(|scope| {
        scope.spawn(|| api.faults(json!({ "pulled": true })));
        wait_until("it is out", || api.get("/api/status")["media"]["present"] == false);
        std::fs::remove_file(scratch.path("stall")).unwrap();
    });
    assert_eq!(telnet.settled(), "S 00 00 01");
    assert_eq!(api.get("/api/bad-blocks")["bad_block_table"], json!([]));
    api.faults(json!({ "pulled": false }));
    assert_eq!(telnet.settled(), "S 12 00 00");
    let report = scratch.json("v.img.state/reports/run-0001-pass.json");
    assert!(report["medium"]["simulated_faults"] == true && report["interruption_count"] == 1, "{report}");
    assert!(!has_marker(&scratch.read("v.img")));
}

#[test]
#[ignore = "needs curl"]
fn battery_self_test_clock_and_blocks_misbehave_until_cleared() {
    let (server, api, _scratch) = start();
    let mut telnet = server.telnet();
    let mut host = server.iscsi();
    let gain =
        || jiff::Timestamp::now().duration_until(api.get("/api/status")["time"].as_str().unwrap().parse().unwrap());
    api.faults(json!({ "low_battery": true, "bit_fails": true, "clock_drift_ppm": -100_000 }));
    assert_eq!(telnet.job(".BIT"), "S 00 01 01");
    assert_eq!(telnet.ask(".HEALTH"), "0 00000009 RMM");
    // Asking takes time, which can only make the clock look further ahead.
    wait_until("it falls behind", || gain().as_millis() < -50);
    api.faults(json!({ "blocks": [{ "id": 2, "fault": "unreadable" }] }));
    assert_eq!(host.read(&read_10(256, 512), 512 * 512).check(), [3, 0x11, 0]);
    api.faults(json!({ "clear": true }));
    host.read_blocks(256, 512);
    assert_eq!(telnet.job(".BIT"), "S 01 00 00");
}

#[test]
#[ignore = "needs curl"]
fn a_connection_is_dropped_after_exactly_its_bytes() {
    let (server, api, scratch) = start();
    let mut ftp = server.ftp();
    assert_eq!(api.faults(json!({ "drop_after_bytes": 70_001, "drop_count": 2 }))["drop_count"], 2);
    for _ in 0..2 {
        let mut bytes = Vec::new();
        let error = ftp.open("RETR run 2.b").read_to_end(&mut bytes).unwrap_err();
        assert_eq!((error.kind(), bytes.len(), ftp.code()), (std::io::ErrorKind::ConnectionReset, 70_001, 426));
    }
    assert!(ftp.fetch("RETR run 2.b") == scratch.read("run 2.b"));
    assert_eq!(api.get("/api/faults")["drop_after_bytes"], 0);
}

/// This checks only that they are no faster than was set, which holds under any load on the machine.
#[test]
#[ignore = "needs curl"]
fn replies_are_held_back_and_transfers_paced() {
    let (server, api, scratch) = start();
    let mut telnet = server.telnet();
    let mut ftp = server.ftp();
    let mut host = server.iscsi();
    let takes = |work: &mut dyn FnMut()| {
        let started = std::time::Instant::now();
        work();
        started.elapsed().as_millis()
    };
    api.faults(json!({ "reply_delay": 600 }));
    telnet.send(b".IRIG106\r\n");
    wait_until("it has run", || api.request("/api/transcript", &[]).text().contains(".IRIG106"));
    api.faults(json!({ "reply_delay": "200ms" }));
    assert_eq!(telnet.reply(), b"17\r\n");
    assert!(takes(&mut || telnet.expect(&[(".IRIG106", "17")])) >= 200 && takes(&mut || host.ping()) >= 200);
    assert_eq!(api.faults(json!({ "reply_delay": 0, "rate_limit": "100 Mbit/s" }))["rate_limit"], 100_000_000);
    assert!(takes(&mut || assert!(ftp.fetch("RETR run 2.b") == scratch.read("run 2.b"))) >= 225);
    assert!(takes(&mut || assert!(host.read_blocks(0, 6000) == scratch.read("v.img")[..3_072_000])) >= 225);
    assert!(takes(&mut || host.write_blocks(20_000, &[1; 3_072_000])) >= 200);
}

#[test]
#[ignore = "needs curl"]
fn a_seed_repeats_a_run() {
    let run = |seed: u64| {
        let (server, api, _scratch) = start();
        let mut host = server.iscsi();
        let change = json!({ "seed": seed, "busy_count": 3, "busy_percent": 50, "random_blocks": { "count": 5, "fault": "stuck-bit" } });
        let blocks = api.faults(change)["blocks"].take();
        let statuses: Vec<_> = (0..40).map(|_| host.run(&[0; 6]).status).collect();
        (blocks, statuses)
    };
    let (blocks, statuses) = run(1);
    assert!(statuses.starts_with(&[8; 3]) && statuses[3..].contains(&8) && statuses.contains(&0), "{statuses:?}");
    assert_eq!(blocks.as_array().unwrap().len(), 5);
    assert_eq!(run(1), (blocks.clone(), statuses.clone()));
    let (other_blocks, other_statuses) = run(2);
    assert!(other_blocks != blocks && other_statuses != statuses);
}

#[test]
#[ignore = "needs curl"]
fn a_bad_change_names_its_cause_and_changes_nothing() {
    let (_server, api, _scratch) = start();
    let before = api.get("/api/faults");
    let cases: [(Value, &str); 7] = [
        (json!({ "blocks": [{ "id": 128, "fault": "unreadable" }] }), "no physical block 128"),
        (json!({ "random_blocks": { "count": 129, "fault": "unreadable" } }), "more than the medium has"),
        (json!({ "rate_limit": "100 MB/s" }), "rate_limit: expected a rate"),
        (json!({ "busy_percent": 101 }), "from 0 to 100"),
        (json!({ "reply_delay": "1h" }), "at most 600 s"),
        (json!({ "at": 1 }), "scenario"),
        (json!({ "puled": true }), "unknown field `puled`"),
    ];
    for (mut change, cause) in cases {
        change["pulled"] = true.into();
        change["seed"] = 9.into();
        api.post("/api/faults", change).fails(400, cause);
    }
    let steps = json!([{ "at": 0, "pulled": true }, { "at": 5, "blocks": [{ "id": 128, "fault": "unreadable" }] }]);
    api.post("/api/scenario", json!({ "steps": steps })).fails(400, "step 2: there is no physical block 128");
    let some = json!({ "at": 0, "low_battery": true, "random_blocks": { "count": 100, "fault": "unreadable" } });
    api.post("/api/scenario", json!({ "steps": [some, some] })).fails(400, "more than the medium has");
    assert_eq!(api.get("/api/faults"), before);
}

#[test]
fn a_scenario_plays_its_steps_in_the_order_of_their_times() {
    let scratch = Scratch::with_volume();
    let text = "[[step]]\nat = '300ms'\nclear = true\nlow_battery = true\n[[step]]\nat = 0\npulled = true\n[[step]]\nat = 0.1\nbusy_count = 1\n";
    scratch.write("s.toml", text);
    let server = Server::start(&scratch, &["v.img", "--scenario", "s.toml"]);
    server.wait_for_log("low_battery");
    let log = server.log();
    let position = |text: &str| log.find(text).unwrap();
    assert!(position("pulled = true") < position("Serving"), "{log}");
    assert!(position("pulled = true") < position("busy_count"), "{log}");
    assert!(position("busy_count") < position("clear = true"), "{log}");
    server.telnet().expect(&[(".STATUS", "S 01 01 00"), (".MOUNT", "E 02")]);
    scratch.write("s.toml", "[[step]]\nat = 1\npuled = true");
    scratch.rmm(["config", "check", "--kind", "scenario", "s.toml"]).fails(1, "line 3");
    scratch.rmm(["config", "check", "--kind", "scenario", &in_repository("images/scenario.toml")]).ok();
}

#[test]
fn a_low_battery_is_critical_only_if_the_mask_says_so() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    server.api().faults(json!({ "low_battery": true }));
    server.telnet().expect(&[
        (".STATUS", "S 01 01 00"),
        (".CRITICAL 0 8", "0 00000008 RMM"),
        (".STATUS", "S 01 00 01"),
    ]);
}
