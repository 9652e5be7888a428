//! `rmm probe`.

use std::io::{Read, Write};
use std::net::TcpListener;

use serde_json::Value;

use super::*;

pub(super) fn with_verdict<'a>(report: &'a Value, verdict: &str) -> Vec<&'a str> {
    let findings = report["findings"].as_array().unwrap().iter();
    findings.filter(|it| it["verdict"] == verdict).map(|it| it["requirement"].as_str().unwrap()).collect()
}

fn probe(scratch: &Scratch, server: &Server, options: &[&str]) -> Ran {
    scratch.rmm([&["probe", &server.host(), "--slp-port", &server.port("slp").to_string()], options].concat())
}

fn rules_of(report: &Value) -> Vec<&Value> {
    report["findings"].as_array().unwrap().iter().map(|it| &it["requirement"]).collect()
}

#[test]
fn the_probe_passes_our_module_and_changes_nothing() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let stored = || (scratch.read("v.img"), scratch.sums("v.img.state"));
    let before = stored();
    let host = server.host();
    let slp = server.port("slp").to_string();
    let report = scratch.rmm(["probe", &host, "--slp-port", &slp, "--json"]).ok().json();
    assert!(report["passed"].as_u64().unwrap() >= 40 && report["failed"] == 0 && stored() == before, "{report}");
    assert!(with_verdict(&report, "not-tested").contains(&"The time is set to within 1 ms"));
    let table = scratch.rmm(["probe", &host, "--slp-port", &slp, "--write"]).ok().stdout;
    assert!(table.lines().any(|line| line.starts_with("10.9.6.1 ") && line.contains(" pass ")), "{table}");
    assert!(scratch.json("v.img.state/module.json")["clock_offset_ns"].as_i64().unwrap().abs() < 30_000_000_000);
}

#[test]
fn the_probe_fails_libunftp_on_renaming_and_touches_none_of_its_files() {
    let scratch = Scratch::with_volume();
    let before = scratch.extracted("v.img");
    let server = Libunftp::serve(scratch.path("extracted"));
    let report = scratch.rmm(["probe", &server.url, "--json"]).fails(1, "RNTO got").json();
    assert!(with_verdict(&report, "fail").contains(&"RNFR and RNTO get 550"), "{report}");
    assert!(with_verdict(&report, "pass").contains(&"Passive mode works"), "{report}");
    assert_eq!(scratch.sums("extracted"), before);
    scratch.rmm(["probe", &server.url, "--write"]).fails(1, "MKD got 257");
    assert_eq!(scratch.sums("extracted"), before);
}

#[test]
#[ignore = "needs root and tgt"]
fn the_probe_fails_tgt_only_on_its_name_its_bursts_and_its_lun_as_root() {
    let scratch = Scratch::with_volume();
    let tgt = Tgt::serve(&scratch, "v.img");
    let report = scratch
        .rmm(["probe", &tgt.url, "--json"])
        .fails(1, "segments of up to 8192 bytes, bursts of up to 1048576")
        .json();
    assert_eq!(
        with_verdict(&report, "fail"),
        ["The target has one name, of the standard's form", "The default lengths are kept", "The disk is LUN 0 or 32"]
    );
}

/// Probes a device that has only Telnet. It answers E 00, but hangs up at the commands that `hangs_up_at` picks.
fn probe_bare_device(hangs_up_at: fn(&[u8]) -> bool) -> Ran {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().take(8).map(Result::unwrap) {
            std::thread::spawn(move || {
                let mut reply = &b"*"[..];
                let mut command = [0; 99];
                while stream.write_all(reply).is_ok()
                    && stream.read(&mut command).is_ok_and(|count| count > 3 && !hangs_up_at(&command[..count]))
                {
                    reply = b"E 00\r\n*";
                }
            });
        }
    });
    let silent = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let ports = ["--ftp-port", &silent, "--iscsi-port", &silent, "--slp-port", &silent];
    Scratch::new().rmm([&["probe", &format!("127.0.0.1:{port}"), "--json"][..], &ports].concat())
}

#[test]
fn a_command_without_a_reply_fails_alone_and_two_in_a_row_end_the_commands() {
    let detail = |report: &Value, command: &str| {
        let mut findings = report["findings"].as_array().unwrap().iter();
        findings.find(|it| it["requirement"].as_str().unwrap().contains(command)).unwrap()["detail"].clone()
    };
    let report = probe_bare_device(|command| command.starts_with(b".IRIG106")).fails(1, "E 00").json();
    assert_eq!(detail(&report, ".IRIG106"), "the module closed the connection");
    assert_eq!(detail(&report, ".BBLIST"), "E 00");
    let report = probe_bare_device(|command| command.starts_with(b".I")).fails(1, "stopped answering").json();
    assert_eq!(detail(&report, ".BBLIST"), "Telnet has stopped answering");
}

#[test]
fn the_probe_fails_a_device_that_only_prompts() {
    let report = probe_bare_device(|_| false).fails(1, "E 00").json();
    let mut passed = with_verdict(&report, "pass");
    passed.retain(|requirement| !requirement.contains("ICMP"));
    assert_eq!(passed, ["A Telnet server answers"]);
    assert_eq!(report["failed"], 13);
}

const DESTRUCTIVE: &[&str] = &["--destructive", "--yes"];
const OVER_ISCSI: &str = "The files can be fetched over iSCSI";
const OVER_FTP: &str = "The files can be fetched over FTP";
const EVERY_BYTE: &str = "Every byte of every file can be read";
const SANITIZE: &str = "A sanitize leaves no data";

/// The rules that a module with `faults` fails.
fn failed_rules(faults: Value, options: &[&str]) -> Vec<String> {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    server.api().faults(faults);
    let ran = probe(&scratch, &server, &[options, &["--json"]].concat());
    let failed: Vec<_> = with_verdict(&ran.json(), "fail").into_iter().map(str::to_owned).collect();
    assert_eq!(ran.code, Some(i32::from(!failed.is_empty())), "{}", ran.stdout);
    failed
}

#[test]
#[ignore = "needs curl"]
fn each_fault_that_a_host_can_tell_fails_its_rule() {
    let block = |id: u64, fault: &str| json!({ "blocks": [{ "id": id, "fault": fault }] });
    let cases: [(Value, &[&str], &[&str]); 14] = [
        (json!({ "low_battery": true }), &[], &["The module reports no failure"]),
        (json!({ "bit_fails": true }), &[], &["The self-test passes"]),
        (json!({ "clock_drift_ppm": 20_000 }), &[], &["The clock keeps within 10 ppm"]),
        (json!({ "rate_limit": "20 Mbit/s" }), &["--min-rate", "100 Mbit/s"], &["The data come as fast as you need"]),
        (json!({ "drop_after_bytes": 2_000_000 }), &[], &[OVER_ISCSI, EVERY_BYTE]),
        (json!({ "short_read_count": 1 }), &[], &["READ(10) gives the blocks"]),
        (block(11, "unreadable"), &[], &[OVER_ISCSI, OVER_FTP, EVERY_BYTE, "The self-test passes"]),
        (block(101, "stuck-bit"), DESTRUCTIVE, &[SANITIZE]),
        (block(101, "erase-fails"), DESTRUCTIVE, &[SANITIZE]),
        (block(101, "write-fails"), DESTRUCTIVE, &[SANITIZE]),
        (block(101, "keeps-data"), DESTRUCTIVE, &[SANITIZE]),
        (json!({ "erase_fails": true }), DESTRUCTIVE, &["An erase empties the directory"]),
        // The standard allows these.
        (
            json!({ "busy_count": 5, "busy_percent": 20, "busy_state_count": 3, "erase_duration": "1s" }),
            DESTRUCTIVE,
            &[],
        ),
        (json!({ "reply_delay": "5ms", "reply_jitter": "5ms", "reply_pieces": 20 }), &["--write"], &[]),
    ];
    std::thread::scope(|scope| {
        for (faults, options, expected) in &cases {
            scope.spawn(move || assert_eq!(failed_rules(faults.clone(), options), *expected, "{faults}"));
        }
    });
}

#[test]
fn a_damaged_directory_fails_and_so_do_fields_that_the_tables_forbid() {
    for (offset, bytes, rule) in [
        (512 + 64 + 56, &[0x7F; 8][..], "The directory has no fault"),
        (512, &[0; 8], "The directory has no fault"),
        (512 + 8, &[0x42], "The directory's fields keep to tables 10-6 and 10-7"),
    ] {
        let scratch = Scratch::with_volume();
        scratch.patch("v.img", offset, bytes);
        let server = Server::start(&scratch, &["v.img"]);
        let report = probe(&scratch, &server, &["--json"]).fails(1, rule).json();
        assert!(with_verdict(&report, "fail").contains(&rule), "{report}");
    }
}

#[test]
fn wires_that_give_different_bytes_fail() {
    let scratch = Scratch::with_volume();
    fs::copy(scratch.path("v.img"), scratch.path("other.img")).unwrap();
    scratch.patch("other.img", 2 << 20, b"other");
    let servers = ["v.img", "other.img"].map(|image| Server::start(&scratch, &[image]));
    let report =
        probe(&scratch, &servers[0], &["--iscsi-port", &servers[1].port("iscsi").to_string(), "--json"]).json();
    assert_eq!(with_verdict(&report, "fail"), ["Both wires give the same bytes"]);
}

#[test]
#[ignore = "needs curl"]
fn the_rules_are_the_same_whatever_is_left_out_and_no_cartridge_is_no_pass() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let whole = probe(&scratch, &server, &["--json"]).ok().json();
    assert!(whole["left_out"] == json!([]) && whole["throughput"][1]["bytes"] == 3_100_001, "{whole}");
    let over_ftp = scratch.rmm(["probe", &server.ftp_url(""), "--json"]).ok().json();
    assert!(over_ftp["left_out"] == json!(["only FTP was named"]) && rules_of(&over_ftp) == rules_of(&whole));
    server.api().faults(json!({ "pulled": true }));
    let empty = probe(&scratch, &server, &["--json"]).fails(1, "there is no media").json();
    assert!(empty["failed"] == 0 && rules_of(&empty) == rules_of(&whole), "{empty}");
    let table = probe(&scratch, &server, &[]).stdout;
    let last_line = table.lines().last().unwrap();
    assert!(last_line.contains("there is no media") && last_line.ends_with("so this is NO pass"), "{last_line}");
}

#[test]
fn a_clock_is_never_passed_without_evidence_nor_left_wrong() {
    // The first delay is that of a slow link, and the second that of a module which sets its time late.
    for (delayed, verdict) in [(".TIME", "not-tested"), (".TIME ", "fail")] {
        let scratch = Scratch::with_volume();
        let server = Server::start(&scratch, &["v.img"]);
        let relay = Relay::of_commands(server.at("telnet"), data_ports(&server), move |line| {
            if line.starts_with(delayed) {
                std::thread::sleep(std::time::Duration::from_millis(190));
            }
            None
        });
        let report = scratch.rmm(["probe", &relay.host(), "--slp-port", "1", "--write", "--json"]).json();
        assert!(with_verdict(&report, verdict).contains(&"The time is set to within 1 ms"), "{report}");
        let offset = scratch.json("v.img.state/module.json")["clock_offset_ns"].as_i64().unwrap_or(0);
        assert!(offset.abs() < 95_000_000, "{offset}");
    }
}

#[test]
fn the_destructive_checks_are_confirmed_and_leave_a_module_that_is_ready_and_a_report() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "identity.serial = 'S-17'");
    let script = "echo $1 | $0 probe $2 --slp-port $3 --destructive --report r.html --operator '<i>Ann' --json";
    let answer = |word| scratch.run("sh", ["-c", script, RMM, word, &server.host(), &server.port("slp").to_string()]);
    answer("yes").fails(1, "nothing was erased");
    assert_eq!(file_count(&server), 2);
    let report = answer("S-17").ok().json();
    for rule in ["A configuration file is stored, and reads back", "The configuration file outlasts an erase", SANITIZE]
    {
        assert!(with_verdict(&report, "pass").contains(&rule), "{report}");
    }
    assert!(file_count(&server) == 0 && !holds(&scratch.read("v.img"), &scratch.read("a")[..64]));
    let page = String::from_utf8(scratch.read("r.html")).unwrap();
    for part in ["has passed every rule", "&lt;i&gt;Ann", "S-17", "SoftRMM", "UTC, by rmm 0.", "Mbit/s"] {
        assert_has(&page, part);
    }
}

#[test]
#[ignore = "needs curl"]
fn a_rate_that_cannot_be_measured_is_no_pass_and_a_volumes_folder_takes_the_configuration_file() {
    let scratch = Scratch::with_files("4MiB", &[("short", b"data")]);
    let server = Server::start(&scratch, &["v.img"]);
    probe(&scratch, &server, &["--min-rate", "1 Mbit/s"]).fails(1, "The rate was not measured, so this is NO pass");
    server.api().faults(json!({ "dialects": ["ftp-volume-folder"] }));
    assert_eq!(probe(&scratch, &server, &["--destructive", "--yes", "--json"]).ok().json()["left_out"], json!([]));
}

#[test]
#[ignore = "needs root"]
fn a_recorder_is_probed_on_its_own_telnet_port_as_root() {
    Lab::run(|lab| {
        let mut command = lab.scratch.command(RMM);
        command.args(["serve", "--profile", "recorder"]);
        let _server = Server::spawn(&lab.scratch, command);
        lab.scratch.rmm(["probe", "127.0.0.1"]).ok();
    });
}
