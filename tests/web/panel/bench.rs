//! The view Test bench.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::*;

fn add_fault(browser: &mut Browser, kind: &str, value: &str) {
    browser.choose("#fault-kind", kind);
    browser.fill("#fault-value", value);
    browser.press("Enter");
}

#[test]
#[ignore = "needs Chromium"]
fn every_fault_in_force_shows_and_can_be_cleared_alone() {
    let scratch = Scratch::with_volume();
    let server = Server::recorder(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/bench");
    browser.wait_for("#verdict", "Nothing has been judged yet.");
    browser.check_looks("bench-empty");

    add_fault(&mut browser, "module reply_delay", "250");
    browser.wait_for("#fault-error", "Give the unit too.");
    add_fault(&mut browser, "module reply_delay", "soon");
    browser.wait_for("#fault-error", "Expected seconds, or a time such as");
    assert!(!browser.text("#fault-error").contains("line 1"));
    add_fault(&mut browser, "module reply_delay", "250ms");
    browser.wait_for("#faults-in-force", "250 ms");
    assert_eq!(api.get("/api/faults")["reply_delay"], 0.25);
    browser.click("[data-clear=reply_delay]");

    // The field keeps the focus, while a host uses the fault up.
    add_fault(&mut browser, "module busy_state_count", "1");
    browser.wait_for("#faults-in-force", "1 to come");
    assert_has(&server.telnet().ask(".STATUS"), "S 09");
    browser.wait_for("#faults-in-force", "None is in force.");
    assert_eq!(
        browser.evaluate("[document.activeElement.id, document.activeElement.value]"),
        json!(["fault-value", ""])
    );

    add_fault(&mut browser, "block unreadable", "no such");
    browser.wait_for("#fault-error", "There is no such file.");
    add_fault(&mut browser, "block unreadable", "run 2.b");
    browser.wait_for("#faults-in-force", "No. 20 (hex 00000014), in run 2.b");
    browser.choose("#fault-aim", "block");
    add_fault(&mut browser, "block stuck-bit", "100");
    browser.wait_for("#faults-in-force", "No. 100");
    scratch.run("curl", ["-sS", "-o", "copy", &server.ftp_url("a")]).ok();
    assert_ne!(scratch.run("curl", ["-sS", "-o", "copy", &server.ftp_url("run 2.b")]).code, Some(0));
    server.ftp().expect(&[("DELE a", 550)]);
    let _host = server.iscsi();
    browser.wait_for("#hosts", "iqn.2024-01.example:host");
    browser.wait_for("#verdict", "Hosts have strayed from the standard");
    send_command(&mut browser, ".STOP");
    browser.wait_for("#replies", "E 02 The module cannot do that in its present state.");
    browser.check_looks("bench");
    browser.click("[data-clear=block-20]");
    wait_until("one is left", || api.get("/api/faults")["blocks"] == json!([{ "id": 100, "fault": "stuck-bit" }]));

    // Every other key of the API, set at once.
    let mut faults = api.faults(json!({ "clear": true }));
    let object = faults.as_object_mut().unwrap();
    object.retain(|key, _| !["seed", "blocks", "dialects", "stream", "drop_count"].contains(&key.as_str()));
    let keys: Vec<_> = object.keys().cloned().collect();
    for (key, value) in object {
        *value = if value.is_boolean() { json!(true) } else { json!(if key == "rate_limit" { 9000 } else { 7 }) };
    }
    faults["dialects"] = json!(["ftp-dos-list"]);
    faults["stream"] =
        json!({ "loss_percent": 5, "time_step": "-2s", "silent_channels": [2], "time_event": "midnight" });
    api.faults(faults);
    let others = ["ftp-dos-list", "loss_percent", "time_step", "silent_channels", "time_event"];
    for key in keys.iter().map(String::as_str).chain(others) {
        browser.click(&format!("[data-clear={key}]"));
        browser.wait_until_gone(&format!("data-clear=\"{key}\""));
    }
    browser.wait_until_gone("Simulated faults are in force");
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn errors_that_alternate_take_one_line_each_and_a_short_transcript_says_so() {
    let scratch = Scratch::new();
    scratch.write("a.ch10", noise(1, 300_000));
    let server = Server::start(&scratch, &["a.ch10"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/bench");
    let mut host = server.iscsi();
    let mut ftp = server.ftp();
    ftp.expect(&[("NOOP", 200), ("NOOP", 200)]);
    scratch.write("a.ch10", noise(2, 300_000));
    for block in 100..500 {
        assert_eq!(host.read(&read_10(block, 1), 512).check(), [3, 0x11, 0]);
        ftp.expect(&[("DELE a", 550)]);
    }
    browser.wait_for("#log", "CHECK CONDITION 03/11/00 (400 times)");
    browser.wait_for("#log", "DELE a → 550 (400 times)");
    let log = browser.text("#log");
    assert_eq!(log.matches("03/11/00").count(), 1, "{log}");
    assert_eq!(log.matches("NOOP").count(), 2, "what succeeded is no repeat: {log}");

    assert_eq!(browser.text("#transcript"), "Transcript");
    for _ in 0..2000 {
        ftp.expect(&[("NOOP", 200)]);
    }
    browser.wait_for("#events", "The download lacks the first ");
    let transcript = api.request("/api/transcript", &[]).text();
    let events: Vec<Value> = transcript.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let missing = events[1]["id"].as_u64().unwrap() - 1;
    assert_has(events[0]["text"].as_str().unwrap(), &format!("events 1 to {missing} are missing"));
    assert_eq!(api.request(&format!("/api/transcript?after={missing}"), &[]).text().lines().count(), 2000);
}

#[test]
#[ignore = "needs Chromium"]
fn a_manual_qualify_is_answered_on_the_page() {
    let scratch = Scratch::new();
    let mut command = scratch.command("timeout");
    command.args(["200", RMM, "qualify", "--manual", "--json", "--only", "ordinary", "--only", "bad-sector"]);
    command.args(FREE_PORTS).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut process = command.spawn().unwrap();
    let _terminal = process.stdin.take();
    let mut prompts = BufReader::new(process.stderr.take().unwrap()).lines().map(Result::unwrap);
    let port = prompts.next().unwrap().split("Telnet ").nth(1).unwrap().split(',').next().unwrap().to_owned();
    let link = prompts.find_map(|line| Some(line.split_once("front panel too: ")?.1.to_owned())).unwrap();
    let (base, token) = link.split_once("/?token=").unwrap();
    let api = Api { base: base.into(), token: token.into() };
    let download = |folder: &str| scratch.rmm(["download", &format!("127.0.0.1:{port}"), folder]);

    let mut browser = Browser::start(&scratch);
    browser.resize(1280, 800, false);
    browser.open(&link);
    browser.wait_for("#step", "Cartridge 1 of 2: ordinary");
    api.request("/api/files", &[]).fails(404, "no such route");
    browser.wait_for("#step", "No station has connected to this cartridge yet.");
    download("first").ok();
    browser.wait_for("#log", "telnet");
    browser.click("[data-answer=success]");
    browser.wait_for("#step", "Cartridge 2 of 2: bad-sector");
    api.post("/api/qualify", json!({ "question": 1, "answer": "skip" })).fails(409, "has had its answer");
    browser.wait_for("#results", "pass ordinary");
    browser.check_looks("qualify");
    assert_eq!(download("second").code, Some(1));
    browser.click("[data-answer=success]");
    browser.wait_for("#headline", "The station loses data, in 1 scenario.");
    let output = process.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["counts"], json!({ "lost": 1, "fail": 0, "pass": 1, "skipped": 0 }));
    browser.wait_for("#clock", "Not connected");
    browser.wait_for("#results", "lost bad-sector");
    browser.check_looks("qualify-ended");
}
