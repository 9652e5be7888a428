//! Cartridges that were pulled in mid-flight, and `rmm image recover`.

use serde_json::json;

use crate::support::*;

const GOES_ON: &str = "the flight in file \"2\" goes on for";

#[test]
fn no_command_reports_success_while_a_flight_goes_on_past_its_entry() {
    let (scratch, flights) = Scratch::with_pulled_cartridge();
    let before = scratch.read("v.img");
    for command in ["list", "check"] {
        scratch.rmm(["image", command, "v.img"]).fails(1, GOES_ON);
        assert_has(&scratch.rmm(["image", command, "v.img", "--json"]).json()["faults"][1].to_string(), "goes on for");
    }
    scratch.rmm(["image", "extract", "v.img", "out"]).fails(1, GOES_ON);
    assert!(scratch.contents("out") == flights);
    scratch.rmm(["image", "export", "v.img", "v.df10"]).fails(1, GOES_ON);
    scratch.rmm(["image", "export", "v.img", "v.tf10"]).fails(1, GOES_ON);
    scratch.rmm(["image", "extract", "v.tf10", "unpacked"]).ok();
    assert!(scratch.contents("unpacked") == flights && scratch.read("v.img") == before);
    scratch.rmm(["image", "add", "v.img", "1"]).fails(1, "needs repair first");
}

#[test]
#[ignore = "needs curl"]
fn neither_a_download_nor_the_api_reports_success_while_a_flight_goes_on() {
    let (scratch, flights) = Scratch::with_pulled_cartridge();
    let server = Server::start(&scratch, &["v.img"]);
    server.wait_for_log(GOES_ON);
    scratch.rmm(["download", &server.iscsi_url(0), "iscsi"]).fails(1, GOES_ON);
    assert!(scratch.contents("iscsi") == flights);
    scratch.rmm(["download", &server.ftp_url(""), "ftp"]).fails(1, "a flight may go on past its entry");
    for from in [server.ftp_url(""), server.iscsi_url(0)] {
        scratch.rmm(["download", &from, "both", "--keep-names"]).fails(1, "NOT complete");
    }
    assert!(scratch.contents("both") == flights);
    assert_has(server.api().get("/api/files")["faults"][0].as_str().unwrap(), GOES_ON);
}

#[test]
fn a_repair_extends_the_entry_or_makes_one_and_nothing_is_added_over_the_flight() {
    for (entries, done) in [(2, "extended file \"2\" from 65536 to"), (1, "bytes as \"recovered-1\"")] {
        let (scratch, flights) = Scratch::with_pulled_cartridge();
        scratch.patch("v.img", 512 + 11, &[entries]);
        assert_has(&scratch.rmm(["image", "check", "v.img", "--repair"]).ok().stdout, done);
        scratch.write("more", noise(5, 2_000_000));
        scratch.rmm(["image", "add", "v.img", "more"]).ok();
        assert_eq!(
            scratch.rmm(["image", "list", "v.img", "--json"]).ok().json()["files"][1]["closed"],
            "2013-04-11T10:00:24.9"
        );
        scratch.rmm(["image", "extract", "v.img", "out"]).ok();
        assert!(scratch.contents("out")[..2] == flights);
    }
}

#[test]
fn a_flight_is_kept_whatever_its_entry_has_come_to() {
    const ENTRY: u64 = 512 + 64 + 112;
    type Change = fn(&Scratch);
    let changes: [(&str, Change); 3] = [
        // Another tool's repair has set the flag.
        ("goes on for", |it| it.patch("v.img", 512 + 9, &[0xFF])),
        ("has no entry", |it| it.patch("v.img", ENTRY + 64, &[0; 16])),
        ("ends after", |it| it.patch("v.img", ENTRY + 64, &[4000u64.to_be_bytes(), [0xFF; 8]].concat())),
    ];
    for (warning, change) in changes {
        let (scratch, flights) = Scratch::with_pulled_cartridge();
        change(&scratch);
        scratch.rmm(["image", "extract", "v.img", "out"]).fails(1, warning);
        scratch.rmm(["image", "add", "v.img", "1"]).fails(1, "needs repair first");
        scratch.rmm(["image", "check", "v.img", "--repair"]).ok();
        scratch.rmm(["image", "extract", "v.img", "again"]).ok();
        assert!(scratch.contents("out") == flights && scratch.contents("again") == flights, "{warning}");
    }
}

#[test]
fn a_repair_finds_a_flight_with_no_entry_however_far_it_lies_and_whatever_its_clock_says() {
    let flights = [100, 1].map(|day| timed_flight(day, 2).concat());
    let scratch = Scratch::with_files("1GiB", &[("1", &flights[0])]);
    scratch.patch("v.img", 900 << 20, &flights[1]);
    scratch.patch("v.img", 512 + 9, &[0]);
    assert_has(&scratch.rmm(["image", "check", "v.img", "--repair"]).ok().stdout, "recovered-1");
    assert!(scratch.extracted("v.img").into_values().eq(flights.map(|it| sha256(&it))));
}

#[test]
fn recover_fails_where_a_listed_flight_has_lost_its_start_or_its_end() {
    let flights = [100, 90].map(|day| timed_flight(day, 3));
    let second = FIRST_FILE + flights[0].concat().len().next_multiple_of(512) as u64;
    let lost_end = flights[1][..20].concat().len();
    for (at, length, problem) in [
        (0, 512, "lost their start"),
        (lost_end, flights[1].concat().len() - lost_end, "before its directory entry does"),
    ] {
        let scratch = Scratch::with_files("8MiB", &[("1", &flights[0].concat()), ("2", &flights[1].concat())]);
        scratch.patch("v.img", second + at as u64, &vec![0; length]);
        scratch.rmm(["image", "recover", "v.img", "out"]).fails(1, problem);
    }
}

#[test]
fn an_entry_that_is_right_and_a_file_that_was_removed_raise_no_alarm() {
    let flights = [20, 100].map(|day| timed_flight(day, 3).concat());
    let scratch = Scratch::with_files("8MiB", &[("1", &flights[0]), ("2", &flights[1])]);
    scratch.rmm(["image", "remove", "v.img", "2"]).ok();
    scratch.patch("v.img", 512 + 9, &[0]);
    scratch.rmm(["image", "extract", "v.img", "out"]).ok();
    scratch.rmm(["image", "check", "v.img", "--repair"]).ok();
    assert!(scratch.contents("out") == flights[..1] && scratch.extracted("v.img").len() == 1);
}

#[test]
fn recover_needs_no_directory_writes_nothing_and_can_be_run_again() {
    let (scratch, flights) = Scratch::with_pulled_cartridge();
    scratch.patch("v.img", 0, &[0; 1024]);
    let before = scratch.read("v.img");
    scratch.rmm(["image", "list", "v.img"]).fails(1, "`rmm image recover` finds recordings");
    assert_has(&scratch.rmm(["image", "recover", "v.img", "out", "--dry-run"]).ok().stdout, "Found 3 recordings");
    assert!(!scratch.path("out").exists());
    for _ in 0..2 {
        let report = scratch.rmm(["image", "recover", "v.img", "out", "--json"]).ok().json();
        let found = report["recordings"].as_array().unwrap().iter().map(|it| json!([it["kind"], it["certainty"]]));
        assert_eq!(
            json!(found.collect::<Vec<_>>()),
            json!([["flight", "sure"], ["flight", "sure"], ["older", "sure"]])
        );
        let names = scratch.names("out");
        assert_eq!(
            names[..2],
            ["file0001_10042013_10000000_10000290.ch10", "file0002_11042013_10000000_10002490.ch10"]
        );
        assert!(names.len() == 3 && names[2].ends_with("_older.ch10") && scratch.contents("out")[..2] == flights);
    }
    assert!(scratch.read("v.img") == before);
}

#[test]
#[ignore = "needs curl"]
fn recover_steps_over_unreadable_sectors_of_a_module_and_reports_the_gap() {
    let packets = timed_flight(100, 20);
    let scratch = Scratch::with_files("8MiB", &[("1", &packets.concat())]);
    scratch.patch("v.img", 512, &[0; 512]);
    let server = Server::start(&scratch, &["v.img"]);
    server.api().faults(json!({ "blocks": [{ "id": 10, "fault": "unreadable" }] }));
    let report = scratch
        .rmm(["image", "recover", &server.iscsi_url(0), "out", "--json"])
        .fails(1, "cannot be read: 131072")
        .json();
    assert_eq!(report["unreadable"], json!([{ "start": 10 * BLOCK, "end": 11 * BLOCK }]));
    let gap = &report["recordings"][0]["notes"][0];
    assert_eq!(gap["kind"], "gap");
    assert_eq!(gap["certainty"], "sure");
    let mut end = FIRST_FILE as usize;
    let mut expected = Vec::new();
    for packet in &packets {
        let start = end;
        end += packet.len();
        if end <= 10 * BLOCK || start >= 11 * BLOCK {
            expected.extend_from_slice(packet);
        }
    }
    assert!(scratch.contents("out") == [expected] && scratch.names("out")[0].ends_with("_damaged.ch10"));
}

#[test]
#[ignore = "needs curl"]
fn a_module_that_goes_away_is_no_success_and_what_came_is_marked() {
    let flight = timed_flight(100, 100).concat();
    let scratch = Scratch::with_files("8MiB", &[("1", &flight)]);
    let server = Server::start(&scratch, &["v.img"]);
    server.api().faults(json!({ "drop_after_bytes": 3_500_000 }));
    scratch.rmm(["image", "recover", &server.iscsi_url(0), "out"]).fails(1, "the search has ended early");
    assert!(scratch.names("out")[0].ends_with("_incomplete.ch10") && flight.starts_with(&scratch.contents("out")[0]));
}

#[test]
fn recover_gives_out_nothing_of_a_medium_that_a_sanitize_has_closed() {
    let scratch = Scratch::with_files("2MiB", &[("1", &timed_flight(100, 20).concat())]);
    scratch.plan(&[(3, "keeps-data", "")]);
    scratch.rmm(["sanitize", "v.img", "--yes", "--faults", "faults.toml"]).fails(1, "FAIL");
    scratch.rmm(["image", "recover", "v.img", "out"]).fails(1, "is closed");
    scratch.rmm(["image", "recover", "v.img", "out", "--state", "elsewhere"]).fails(1, "is closed");
    let server = Server::start(&scratch, &["v.img"]);
    scratch.rmm(["image", "recover", &server.iscsi_url(0), "out"]).fails(1, "closed until a sanitize has passed");
    assert!(!scratch.path("out").exists());
}

#[test]
fn an_empty_medium_is_no_success() {
    let scratch = Scratch::new();
    scratch.rmm(["image", "create", "v.img", "--size", "1TiB"]).ok();
    scratch.rmm(["image", "recover", "v.img", "out"]).fails(1, "no Chapter 10 packet was found");
}
