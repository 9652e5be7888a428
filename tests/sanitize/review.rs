//! Reviewing and accepting failed blocks, and verifying, by name.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

const FAULTS: [&str; 3] = ["v.img", "--faults", "faults.toml"];

/// A medium whose run, signed by a station, waits for a review of block 3, which is blank, and of block 0x0B.
fn failed_medium() -> Scratch {
    let scratch = Scratch::marked(16 * BLOCK);
    scratch.patch("v.img", 3 * BLOCK as u64, &[0; BLOCK]);
    scratch.patch("v.img", 11 * BLOCK as u64, &[0; BLOCK]);
    scratch.patch("v.img", 11 * BLOCK as u64 + 512, b"hello\x1b");
    scratch.plan(&[(3, "keeps-data", ""), (11, "keeps-data", "")]);
    sanitize(&scratch).fails(1, "`rmm review`");
    scratch
}

fn sanitize(scratch: &Scratch) -> Ran {
    let more = ["--yes", "--station", "station", "--operator", "First", "--report", "r.json"];
    scratch.rmm([["sanitize"].as_slice(), &FAULTS, &more].concat())
}

fn review(scratch: &Scratch, more: &[&str]) -> Ran {
    scratch.rmm([["review"].as_slice(), &FAULTS, more].concat())
}

fn participants(report: &Value) -> Value {
    let listed = report["participants"].as_array().unwrap();
    listed.iter().map(|it| json!([it["action"], it["name"], it["host"], it["blocks"]])).collect()
}

fn wait_for_verification(api: &Api) -> Value {
    wait_until("it ends", || api.get("/api/verifications")["latest"]["state"] != "running");
    api.get("/api/verifications")
}

#[test]
fn blocks_are_shown_and_accepted_by_name_under_the_runs_own_key() {
    let scratch = failed_medium();
    let listed = review(&scratch, &["--json"]).fails(1, "failed_blocks").json();
    let counts = |block: &Value| json!([block["id"], block["blank_sectors"], block["other_sectors"]]);
    assert_eq!(counts(&listed["failed_blocks"][0]), json!([3, 256, 0]));
    assert_eq!(counts(&listed["failed_blocks"][1]), json!([11, 255, 1]));
    assert_has(&review(&scratch, &["--show", "B"]).ok().stdout, "00000200  68 65 6c 6c 6f 1b 00");
    review(&scratch, &["--show", "4"]).fails(1, "not in the failed-erase table");
    review(&scratch, &["--accept", "3"]).fails(2, "--operator");
    review(&scratch, &["--accept", "3,11", "--operator", "Nobody"]).fails(1, "block 00000011 is not");

    review(&scratch, &["--accept", "3", "--operator", "Second", "--report", "r.json"]).fails(1, "FAIL: 1 of 16");
    fs::rename(scratch.path("station"), scratch.path("moved")).unwrap();
    let last = ["--accept", "b", "--operator", "Third", "--report", "r.json"];
    review(&scratch, &last).fails(1, "cannot be read");
    assert_has(&review(&scratch, &[last.as_slice(), &["--station", "moved"]].concat()).ok().stdout, "accepted by hand");
    let report = scratch.json("r.json");
    let acceptances = [json!(["accepted", "Second", null, [3]]), json!(["accepted", "Third", null, [11]])];
    assert_eq!(participants(&report), json!([["began", "First", null, []], acceptances[0], acceptances[1]]));
    assert_eq!(report["chain"]["number"], 3);
    scratch.rmm(["verify", "v.img", "--report", "r.json", "--public-key", "moved/station-key.pem"]).ok();
    review(&scratch, &[]).fails(1, "nothing to review");

    // A later run keeps an acceptance of the same bytes, and says whose it is.
    sanitize(&scratch).ok();
    let later = participants(&scratch.json("r.json"));
    assert_eq!(later, json!([acceptances[0], acceptances[1], ["began", "First", null, []]]));
}

#[test]
#[ignore = "needs curl"]
fn the_api_accepts_the_bytes_that_were_read_and_a_bare_bbsecure_is_unnamed() {
    let scratch = failed_medium();
    scratch.write("rmm.toml", "sanitize.operator = 'Usual'");
    let server = Server::start(&scratch, &[FAULTS.as_slice(), &["--config", "rmm.toml"]].concat());
    let api = server.api();
    let accept = |id: u64, digest: &str| {
        let ticket = &api.get("/api/status")["media"]["ticket"];
        api.post(
            "/api/accept",
            json!({"ticket": ticket, "operator": "Second", "blocks": [{"id": id, "sha256": digest}]}),
        )
    };
    let bytes = api.request("/api/failed-blocks/11", &[]).body;
    assert!(bytes == scratch.read("v.img")[11 * BLOCK..][..BLOCK]);
    api.request("/api/failed-blocks/4", &[]).fails(404, "no such failed block");
    accept(3, &sha256(&bytes)).fails(409, "other bytes than were reviewed");
    accept(4, &sha256(&bytes)).fails(409, "not in the failed-erase table");
    assert_eq!(accept(11, &sha256(&bytes)).json(), json!({"run_goes_on": false}));
    assert_eq!(server.telnet().job(".BBSECURE 3"), "S 12 00 00");

    let path = "v.img.state/reports/run-0001-pass.json";
    let expected = json!([
        ["began", "First", null, []],
        ["accepted", "Second", "127.0.0.1", [11]],
        ["accepted", null, "127.0.0.1", [3]],
    ]);
    assert_eq!(participants(&scratch.json(path)), expected);
    assert_has(&api.request("/api/reports/run-0001-pass.html", &[]).text(), "Unnamed, from 127.0.0.1");
    scratch.rmm(["verify", "--report", path, "--public-key", "station/station-key.pem"]).ok();
}

#[test]
#[ignore = "needs curl"]
fn the_api_verifies_the_medium_and_the_configured_station_signs() {
    let scratch = Scratch::marked(8 * BLOCK);
    scratch.write("rmm.toml", "sanitize.station = 'station'");
    let server = Server::start(&scratch, &["v.img", "--config", "rmm.toml"]);
    let api = server.api();
    let verify = || {
        let ticket = &api.get("/api/status")["media"]["ticket"];
        api.post("/api/verify", json!({"ticket": ticket, "operator": "Checker"}))
    };
    verify().fails(409, "no passed sanitize");
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
    api.post("/api/verify", json!({"ticket": "stale"})).fails(409, "has changed since it was shown");

    assert_eq!(verify().status, 202);
    let list = wait_for_verification(&api);
    assert_eq!(list["latest"], json!({"state": "ended", "record": "verify-0001.json"}));
    let listed = &list["verifications"][0];
    assert_eq!(json!([listed["verdict"], listed["operator"], listed["warnings"]]), json!(["pass", "Checker", []]));
    scratch.write("check.json", api.request("/api/verifications/verify-0001.json", &[]).body);
    scratch.rmm(["verify", "--report", "check.json", "--public-key", "station/station-key.pem"]).ok();
    assert_eq!(scratch.json("check.json")["medium"]["bytes_read"], 8 * BLOCK);
    api.request("/api/verifications/..%2Fmodule.json", &[]).fails(404, "no such record");

    scratch.patch("v.img", 5 * BLOCK as u64, MARKER);
    assert_eq!(verify().status, 202);
    assert_eq!(wait_for_verification(&api)["verifications"][1]["verdict"], "fail");
    server.telnet().job(".INITIALIZE");
    assert_eq!(api.get("/api/verifications")["latest"], json!(null));
}

#[test]
#[ignore = "needs curl and a C compiler"]
fn a_verification_by_the_api_leaves_no_record_if_the_medium_is_erased_meanwhile() {
    let scratch = Scratch::marked(16 * BLOCK);
    scratch.rmm(["sanitize", "v.img", "--yes"]).ok();
    let preload = scratch.stand_in("disk");
    let server =
        Server::with_environment(&scratch, &["v.img"], &[("LD_PRELOAD", &preload), ("STALL_READS_WHILE", "stall")]);
    let api = server.api();
    let verify = || api.post("/api/verify", json!({"ticket": api.get("/api/status")["media"]["ticket"]}));
    scratch.write("stall", "");
    assert_eq!(verify().status, 202);
    wait_until("it reads", || scratch.path("stalled").exists());
    verify().fails(409, "under way");
    server.telnet().job(".INITIALIZE");
    fs::remove_file(scratch.path("stall")).unwrap();
    let list = wait_for_verification(&api);
    assert_has(list["latest"]["error"].as_str().unwrap(), "while it was read");
    assert_eq!(list["verifications"], json!([]));
}
