//! What earlier releases stored. Never change a fixture: add a folder for each new format version.

use std::fs;
use std::time::UNIX_EPOCH;

use serde_json::json;

use crate::support::*;

#[test]
fn format_1_opens_whole() {
    let scratch = Scratch::new();
    scratch.run("cp", ["-r", &in_repository("tests/fixtures/format-1/."), "."]).ok();
    scratch
        .rmm([
            "verify",
            "--report",
            "v.img.state/reports/run-0001-pass.json",
            "--public-key",
            "v.img.state/public-key.json",
        ])
        .ok();
    let server = Server::start(&scratch, &["--config", "rmm.toml"]);
    let mut telnet = server.telnet();
    assert!(telnet.ask(".IDENTIFY").starts_with("ACME, Cartridge, 9FCF6897F234, "));
    telnet.expect(&[
        (".CRITICAL", "0 0000000F RMM"),
        (".RMMIP", "RMMIP 10.1.2.3/16 10.1.0.1"),
        (".SETUP", "SETUP 3"),
        (".TMATS READ", "G\\106:17;"),
        (".MEDIA P", "PHYSICAL 4096 8 4096 512 0"),
        (".BBREAD 01", "E 01"),
    ]);
    assert!(telnet.ask(".DATE").as_str() >= "DATE 2100");
    // The file is found only through the bad-block table.
    assert_eq!(server.file("recorder_configuration_file_SAVE_3")[28..], *b"G\\106:17;\r\n\0");
    assert_eq!(server.file("flight"), "0123456789".repeat(1000).as_bytes());
    assert_eq!(telnet.job(".BIT"), "S 01 00 00");
}

/// This fixture has the label on the medium, and a `sanitize.json` of format 2.
#[test]
fn format_2_opens_whole() {
    let scratch = Scratch::new();
    scratch.run("cp", ["-r", &in_repository("tests/fixtures/format-2/."), "."]).ok();
    let report = "v.img.state/reports/run-0001-pass.json";
    scratch.rmm(["verify", "--report", report, "--public-key", "v.img.state/public-key.pem"]).ok();
    for state in ["v.img.state", "elsewhere"] {
        let server = Server::start(&scratch, &["v.img", "--state", state]);
        server.telnet().expect(&[(".MEDIA P", "PHYSICAL 4096 16 4096 512 0"), (".BBREAD 03", "E 01")]);
        assert_eq!(server.file("flight"), "0123456789".repeat(2000).as_bytes());
        assert_eq!(server.telnet().job(".BIT"), "S 01 00 00");
    }
}

/// Each release was killed in the second write of its first run.
#[test]
fn a_killed_run_of_each_format_goes_on_and_is_verified() {
    for fixture in ["format-1-killed", "format-2-killed"] {
        let scratch = Scratch::new();
        scratch.run("cp", ["-r", &in_repository(&format!("tests/fixtures/{fixture}/.")), "."]).ok();
        // The run knows its image by the birth time, which no copy keeps.
        let born = fs::metadata(scratch.path("v.img")).unwrap().created().unwrap().duration_since(UNIX_EPOCH).unwrap();
        let mut state = scratch.json("v.img.state/sanitize.json");
        state["record"]["run"]["medium"]["file_id"] =
            json!(format!("born {}.{:09}", born.as_secs(), born.subsec_nanos()));
        scratch.write("v.img.state/sanitize.json", state.to_string());

        let key = "v.img.state/public-key.json";
        let audit = ["audit", "v.img.state", "--public-key", key];
        scratch.rmm(audit).fails(1, "UNFINISHED");

        scratch.rmm(["sanitize", "v.img", "--yes", "--config", "rmm.toml", "--report", "r.json"]).ok();
        let report = scratch.json("r.json");
        assert_eq!(report["run"], 1, "{fixture}");
        assert_eq!(report["restarts"], 0, "{fixture}");
        assert_eq!(report["interruptions"][0]["step"], "second-write", "{fixture}");

        scratch.rmm(["verify", "v.img", "--report", "r.json", "--public-key", key]).ok();
        scratch.rmm(audit).ok();
    }
}
