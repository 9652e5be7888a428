//! `rmm generate`, and cartridges of generated flights.

use std::io::Read;

use serde_json::{Value, json};

use crate::support::*;

const START: &str = "2024-12-31T23:59:58.25";
/// A setup record with one slow bus and an index.
const SMALL_SETUP: &str = "R-1\\IDX\\E:T;\nR-1\\TK1-1:1;\nR-1\\CDT-1:TIMEIN;\nR-1\\TK1-2:5;\nR-1\\CDT-2:429IN;\n";

/// Generates a flight with the seed 7, and gives the number of values that the outside check has found right on each
/// channel.
pub fn generate_and_decode(scratch: &Scratch, arguments: &[&str]) -> Value {
    scratch.rmm([&["generate", "flight.ch10", "--force", "--seed", "7", "--start", START], arguments].concat()).ok();
    // A setup record may enable channels that get no packets, and `generate` says so.
    scratch.rmm(["inspect", "flight.ch10", "--strict", "--waive", "absent-channel"]).ok();
    scratch.run("python3", [&in_repository("tests/tools/check_generated.py"), "flight.ch10", "7", START]).ok().json()
}

#[test]
#[ignore = "needs pychapter10 and ffmpeg"]
fn pychapter10_and_ffmpeg_decode_each_type_to_the_manuals_values() {
    let scratch = Scratch::new();
    let compared = generate_and_decode(&scratch, &["--duration", "9s"]);
    assert!((1..=8).all(|channel| compared[channel.to_string()].as_u64() >= Some(6)), "{compared}");
    assert_eq!(compared["9"], 9 * 25, "every picture");
    // Words of odd lengths, several subchannels, every packing, and the stand-ins.
    let compared =
        generate_and_decode(&scratch, &["--duration=3", "--tmats", &in_repository("fuzz/seeds/plans/tmats")]);
    assert!((1..=13).chain(24..=26).all(|channel| compared[channel.to_string()].as_u64() >= Some(3)), "{compared}");
}

#[test]
#[ignore = "needs pychapter10"]
fn the_index_leads_to_every_time_packet_at_any_duration() {
    let scratch = Scratch::new();
    scratch.write("setup.txt", SMALL_SETUP);
    for seconds in [1, 59, 60, 61, 300] {
        let compared = generate_and_decode(&scratch, &["--tmats", "setup.txt", "--duration", &seconds.to_string()]);
        assert_eq!(compared["1"], seconds + 1);
    }
}

#[test]
fn the_setup_record_is_the_files_text_however_that_was_saved() {
    let scratch = Scratch::new();
    let windows = SMALL_SETUP.replace('\n', "\r\n");
    let utf_16: Vec<u8> = format!("\u{FEFF}{windows}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (saved, expected) in [(SMALL_SETUP.as_bytes(), SMALL_SETUP), (&utf_16, &windows)] {
        scratch.write("setup.txt", saved);
        scratch.rmm(["generate", "a.ch10", "--tmats", "setup.txt", "--force"]).ok();
        assert_eq!(scratch.rmm(["inspect", "a.ch10", "--tmats"]).ok().stdout, expected);
    }
    let report = scratch.rmm(["generate", "b.ch10", "--tmats", "a.ch10", "--json"]).ok().json();
    assert!(scratch.read("a.ch10") == scratch.read("b.ch10"));
    assert_eq!(report["bytes"], scratch.read("b.ch10").len());
    assert_eq!([&report["end"], &report["channels"][1]["id"]], [&json!("2024-05-14T09:31:00"), &json!(5)]);
}

#[test]
fn inspect_reports_each_defect_as_the_manual_says() {
    let scratch = Scratch::new();
    for (defect, kind) in [
        ("dropout", "sequence-gap"),
        ("time-jump", "time-step"),
        ("bad-checksums", "data-checksum"),
        ("bad-headers", "header-checksum"),
        ("torn-end", "cut-end"),
    ] {
        scratch.rmm(["generate", "a.ch10", "--force", "--duration", "2s", "--defect", defect]).ok();
        assert_eq!(scratch.rmm(["inspect", "a.ch10", "--json"]).fails(1, kind).json()["faults"][0]["kind"], kind);
    }
}

#[test]
fn bad_input_is_refused_with_its_cause_and_leaves_no_file() {
    let scratch = Scratch::new();
    scratch.write("setup.txt", SMALL_SETUP);
    scratch.write("setup.xml", "<Tmats/>");
    scratch.write("empty", "");
    scratch.write("fast.txt", SMALL_SETUP.replace("429IN", "VIDIN;R-1\\CBR-2:1E9"));
    for (arguments, code, cause) in [
        (&["--like", "missing"][..], 1, "cannot read missing"),
        (&["--like", "."], 1, "not a regular file"),
        (&["--like", "setup.txt"], 1, "does not begin with a setup record"),
        (&["--like", "empty"], 1, "cannot generate from empty"),
        (&["--tmats", "empty"], 1, "enables no data channel"),
        (&["--tmats", "setup.xml"], 1, "this is XML"),
        (&["--tmats", "setup.txt", "--like", "empty"], 2, "cannot be used with"),
        (&["--duration", "0"], 1, "whole number of seconds"),
        (&["--duration", "1.5s"], 1, "whole number of seconds"),
        (&["--tmats", "fast.txt", "--duration", "2400h"], 1, "are free"),
        (&["--start", "noon"], 2, "such as 2024-05-14T09:30:00"),
        (&["--start", "3999-12-31T23:59:30"], 1, "years 1 to 3999"),
        (&["--defect", "smoke"], 2, "there are dropout"),
        (&["--defect", "dropout,channel=77"], 1, "no such data channel"),
    ] {
        scratch.rmm([&["generate", "a.ch10"], arguments].concat()).fails(code, cause);
        assert!(!scratch.path("a.ch10").exists(), "{arguments:?}");
    }
    scratch.rmm(["generate", "empty"]).fails(1, "--force");
    scratch.rmm(["generate", "setup.txt", "--tmats", "./setup.txt", "--force"]).fails(1, "the flight's model");
    scratch.rmm(["generate", ".", "--force"]).fails(1, "not a regular file");
    assert_eq!([scratch.read("empty"), scratch.read("setup.txt")], [&b""[..], SMALL_SETUP.as_bytes()]);
}

#[test]
fn a_plans_files_are_those_of_the_command_and_hosts_can_change_the_volume() {
    let scratch = Scratch::new();
    std::fs::create_dir(scratch.path("plans")).unwrap();
    scratch.write("plans/setup.txt", SMALL_SETUP);
    let plan = "[[flight]]\ncount = 2\nduration = 2\n\
        [[flight]]\nname = 'torn'\ntmats = 'setup.txt'\nduration = '1m'\nseed = 9\nstart = 2020-01-02T03:04:05\n\
        defects = ['torn-end']\n[[flight]]\nsize = '5kB'";
    scratch.write("plans/plan.toml", plan);
    scratch.rmm(["generate", "2", "--seed=2", "--duration=2", "--start=2024-05-14 09:40:02"]).ok();
    scratch
        .rmm([
            "generate",
            "torn",
            "--seed=9",
            "--tmats=plans/setup.txt",
            "--start=2020-01-02T03:04:05",
            "--defect=torn-end",
        ])
        .ok();
    let server = Server::start(&scratch, &["plans/plan.toml"]);
    let mut ftp = server.ftp();
    for name in ["2", "torn"] {
        assert!(ftp.fetch(&format!("RETR {name}")) == scratch.read(name), "{name}");
    }
    assert_eq!(ftp.fetch("RETR 4").len(), 5000);
    let listed = &server.api().get("/api/files")["files"][1];
    assert_eq!([&listed["created"], &listed["closed"]], ["2024-05-14T09:40:02", "2024-05-14T09:40:04"]);
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    let setup = "recorder_configuration_file_SAVE_0";
    assert_has(&server.ftp().store(setup, b"a host's own bytes"), "226");
    assert_eq!(server.ftp().fetch(&format!("RETR {setup}")), b"a host's own bytes");
    assert_eq!(server.api().get("/api/files")["files"].as_array().unwrap().len(), 1);
    assert_eq!(scratch.read("plans/plan.toml"), plan.as_bytes());
}

#[test]
fn the_example_plan_is_a_cartridge_of_two_terabytes_in_the_library_too() {
    let example = in_repository("images/flights.toml");
    let scratch = Scratch::new();
    assert_has(&scratch.rmm(["config", "check", "--kind", "plan", &example]).ok().stdout, "large    4294967300");
    let server = Server::start(&scratch, &[&example]);
    let listing = server.api().get("/api/files");
    let sizes = listing["files"].as_array().unwrap().iter().map(|file| file["size"].as_u64().unwrap());
    assert!(sizes.sum::<u64>() > 2_000_000_000_000);
    let module = rmm::Module::builder().media(&example).start().unwrap();
    let mut ftp = Ftp::logged_in(module.ftp());
    ftp.expect(&[("TYPE I", 200), ("REST 4294967260", 350)]);
    let mut last_packet = Vec::new();
    ftp.open("RETR large").read_to_end(&mut last_packet).unwrap();
    assert_eq!((last_packet.len(), &last_packet[..8]), (40, &[0x25, 0xEB, 1, 0, 40, 0, 0, 0][..]));
}

#[test]
fn a_bad_plan_is_refused_with_its_cause() {
    let scratch = Scratch::new();
    scratch.write("rmm.toml", "media = 'plan.toml'");
    for (plan, cause) in [
        ("", "needs a [[flight]] table"),
        ("media = 'v.img'", "unknown field `media`"),
        ("[[flight]]\nlength = 1", "unknown field `length`"),
        ("[[flight]]", "[[flight]] 1: give either a duration or a size"),
        ("[[flight]]\nsize = 4096\n[[flight]]\nsize = 4096\nduration = 1", "[[flight]] 2: give either"),
        ("[[flight]]\nsize = 4097", "a multiple of 4"),
        ("[[flight]]\nsize = 4096\ndefects = ['torn-end']", "one second of this flight takes"),
        ("[[flight]]\nsize = 4096\ncount = 0", "count must be 1 or more"),
        ("[[flight]]\nsize = 4096\ncount = 100001", "at most 100000 flights"),
        ("[[flight]]\nsize = 4096\nstart = 09:30:00", "expected a date and a time"),
        ("[[flight]]\nsize = 4096\nname = 'a/b'", "[[flight]] 1: name"),
        ("[[flight]]\nsize = 4096\nname = '2'\n[[flight]]\nsize = 4096", "both have the name"),
        ("[[flight]]\nduration = 1\nlike = 'a'\ntmats = 'b'", "cannot both be given"),
        ("[[flight]]\nduration = 1\nlike = 'missing'", "cannot read missing"),
        ("[[flight]]\nduration = 1\ndefects = ['smoke']", "is no defect"),
    ] {
        scratch.write("plan.toml", plan);
        scratch.rmm(["config", "check", "--kind", "plan", "plan.toml"]).fails(1, cause);
        scratch.rmm(["serve", "plan.toml"].iter().chain(&FREE_PORTS)).fails(1, cause);
        assert_has(&scratch.rmm(["config", "check", "rmm.toml"]).stderr, cause);
    }
    scratch.rmm(["doctor", "--config", "rmm.toml"]).fails(1, "is no defect");
    scratch.write("plan.toml", "[[flight]]\nduration = 1");
    assert_has(&scratch.rmm(["doctor", "--config", "rmm.toml"]).stdout, "plan.toml is a valid flight plan");
}
