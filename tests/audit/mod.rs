//! `rmm audit`, on a week's records and on altered copies of them.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

fn sanitize(scratch: &Scratch, medium: &str, tag: &str, more: &[&str]) -> Ran {
    let report = format!("week/{medium}.json");
    let usual = ["--yes", "--station", "station", "--operator", "First Name", "--asset-tag", tag, "--report", &report];
    scratch.rmm([["sanitize", medium].as_slice(), &usual, more].concat())
}

fn verify(scratch: &Scratch, medium: &str, checker: &str) -> Ran {
    scratch.rmm(["verify", medium, "--station", "station", "--operator", checker, "--report", "week"])
}

fn audit(scratch: &Scratch, folder: &str, more: &[&str]) -> Ran {
    scratch.rmm([["audit", folder, "--public-key", "station/station-key.pem"].as_slice(), more].concat())
}

/// The media `a`, `b` and `c`, each sanitized and then verified, with their records in `week`.
fn week() -> Scratch {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("week")).unwrap();
    for medium in ["a", "b", "c"] {
        scratch.write(medium, MARKER.repeat(BLOCK / 8));
        sanitize(&scratch, medium, &format!("TAG-{medium}"), &[]).ok();
        verify(&scratch, medium, "Second Name").ok();
    }
    scratch
}

fn standings(scratch: &Scratch) -> Value {
    let media = audit(scratch, "week", &["--json"]).json()["media"].clone();
    media.as_array().unwrap().iter().map(|it| it["standing"].clone()).collect()
}

#[test]
fn a_whole_week_passes_and_every_alteration_of_it_is_a_fault() {
    let scratch = week();
    scratch.write("week/notes.json", "{\"by\": \"somebody\"}");
    let ran = audit(&scratch, "week", &[]).ok();
    assert_has(&ran.stdout, "missing from the end");
    assert_has(&ran.stdout, scratch.json("station/chain.json")["sha256"].as_str().unwrap());
    assert!(ran.stdout.ends_with("PASS: no fault in the records of 3 media. Each has passed, and was verified.\n"));
    audit(&scratch, "station", &[]).ok();
    scratch
        .run("sh", ["-c", "cp -r week copy && cp week/a.json 'copy/a (copy).json' && cp week/a.pdf copy/z.pdf"])
        .ok();
    assert_has(&audit(&scratch, "copy", &[]).ok().stdout, "z.pdf belongs to no record");

    let alterations = [
        ("rm b.* verify-0002.*", "records 3 to 4 are missing"),
        ("rm a.* verify-0001.*", "records 1 to 2 are missing"),
        ("rm verify-0003.*", "nobody has verified"),
        ("rm c.json verify-0003.*", "c.json: the record is missing"),
        ("rm c.*", "the report that it has checked is not in the folder"),
        ("sed -i s/TAG-c/TAG-x/ c.json", "has been changed since it was signed"),
        ("truncate -s 99 c.json && rm verify-0003.*", "c.json: it is not a signed report"),
        ("cp a.pdf c.pdf && cp a.pdf.sig c.pdf.sig", "c.pdf: it is not its report's certificate"),
        ("sed -i s/First/Other/ b.html", "b.html: it is not its report's certificate"),
        ("rm b.pdf && mkfifo b.pdf", "b.pdf: the certificate is missing"),
        ("cp a.json.sig b.json.sig", "b.json.sig: it is not the signature"),
        ("rm *", "no report of a run"),
    ];
    for (alteration, fault) in alterations {
        scratch.run("sh", ["-c", &format!("rm -rf copy && cp -r week copy && cd copy && {alteration}")]).ok();
        audit(&scratch, "copy", &[]).fails(1, fault);
    }

    // A station that is restored from a backup uses its numbers again.
    scratch.run("sh", ["-c", "rm station/chain.json station/records/000006.*"]).ok();
    verify(&scratch, "c", "Third Name").ok();
    audit(&scratch, "week", &[]).fails(1, "both have the number 6");
}

#[test]
fn a_medium_stands_by_its_latest_run_and_by_a_second_persons_check_of_that() {
    let scratch = week();
    sanitize(&scratch, "a", "TAG-a", &[]).ok();
    scratch.rmm(["verify", "--report", "week/a.json", "--station", "station", "--record", "week"]).ok();
    scratch.patch("b", 5000, MARKER);
    verify(&scratch, "b", "Second Name").fails(1, "FAIL");
    scratch.patch("c", 0, MARKER);
    scratch.plan(&[(0, "keeps-data", "")]);
    sanitize(&scratch, "c", "TAG-c", &["--faults", "faults.toml"]).fails(1, "FAIL");
    assert_eq!(standings(&scratch), json!(["unverified", "verification-failed", "failed"]));

    // Neither a sample nor a clean copy makes up for the failure. The sample passes, as one that misses the place
    // would.
    scratch.patch("b", 0, &scratch.read("a"));
    scratch.rmm(["verify", "b", "--station", "station", "--report", "week", "--sample", "1"]).ok();
    scratch.write("copy", scratch.read("a"));
    scratch.rmm(["verify", "copy", "--station", "station", "--report", "week/b.json", "--record", "week"]).ok();
    assert_eq!(standings(&scratch)[1], "verification-failed");

    verify(&scratch, "a", "first  name").ok();
    assert_eq!(standings(&scratch)[0], "self-verified");
    verify(&scratch, "a", "Second Name").ok();
    assert_eq!(standings(&scratch)[0], "verified");
    sanitize(&scratch, "b", "tag-A", &[]).ok();
    audit(&scratch, "week", &[]).fails(1, "one asset tag is on 2 media");
}

#[test]
#[ignore = "needs a C compiler"]
fn a_killed_run_is_unfinished_and_a_second_station_needs_its_key() {
    let scratch = week();
    scratch.rmm(["verify", "a", "--station", "second", "--report", "week"]).ok();
    audit(&scratch, "week", &[]).fails(1, "which was not given");
    audit(&scratch, "week", &["--public-key", "second/station-key.pem"]).ok();
    scratch.kill_at_write("3", &["sanitize", "c", "--yes", "--station", "station", "--report", "week/c.json"]);
    assert_eq!(standings(&scratch), json!(["verified", "verified", "unfinished"]));
    audit(&scratch, "station", &[]).fails(1, "its latest run has not ended");
    verify(&scratch, "a", "Second Name").ok();
    scratch.run("sh", ["-c", "rm week/c.json* week/c.pdf* week/c.html"]).ok();
    audit(&scratch, "week", &["--public-key", "second/station-key.pem"]).fails(1, "and has no report here");
}

#[test]
fn no_record_falls_between_two_weeks() {
    let scratch = week();
    let sanitize = |medium: &str, more: &[&str]| {
        scratch.rmm([["sanitize", medium, "--yes", "--station", "station"].as_slice(), more].concat()).ok();
    };
    sanitize("a", &[]);
    sanitize("b", &["--report", "next/"]);
    audit(&scratch, "next", &[]).fails(1, "record 7 is missing");
    // A late record for the first week does not move the start of the second.
    verify(&scratch, "c", "Third Name").ok();
    sanitize("c", &["--report", "next"]);
    scratch.run("sh", ["-c", "rm next/b.*"]).ok();
    audit(&scratch, "next", &[]).fails(1, "records 7 to 9 are missing");
}

#[test]
fn the_next_weeks_folder_and_a_module_in_it_pass_and_say_what_is_not_known() {
    let scratch = week();
    fs::create_dir(scratch.path("next")).unwrap();
    let server = Server::start(&scratch, &["a"]);
    let usual = ["--station", "station", "--report", "next"];
    scratch.rmm([["sanitize", &server.host(), "--yes"].as_slice(), &usual].concat()).ok();
    scratch.rmm([["verify", &server.host()].as_slice(), &usual].concat()).ok();
    let ran = audit(&scratch, "next", &[]).ok();
    assert_has(&ran.stdout, "records before number 7 elsewhere");
    assert_has(&ran.stdout, "may be one person");
}

#[test]
fn a_report_of_format_1_is_unchained_which_is_no_fault() {
    let scratch = Scratch::new();
    scratch.run("cp", ["-r", &in_repository("tests/fixtures/format-1/."), "."]).ok();
    let found = scratch.rmm(["audit", "v.img.state", "--public-key", "v.img.state/public-key.json", "--json"]).json();
    assert_eq!(found["unchained"], json!(["reports/run-0001-fail.json", "reports/run-0001-pass.json"]));
    let fault =
        "/srv/flights/v.img: nobody has verified the medium against its latest report (reports/run-0001-pass.json)";
    assert_eq!(found["faults"], json!([fault]));
}

#[test]
#[ignore = "needs pdftotext"]
fn users_text_stays_text_and_no_output_replaces_a_file() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("week")).unwrap();
    scratch.write("a\x1b[2J", MARKER.repeat(BLOCK / 8));
    sanitize(&scratch, "a\x1b[2J", "=1+1,\"x\"", &[]).ok();
    let outputs = ["--csv", "register.csv", "--report", "register.pdf"];
    assert!(!audit(&scratch, "week", &outputs).fails(1, "UNVERIFIED").stdout.contains('\x1b'));
    let csv = String::from_utf8(scratch.read("register.csv")).unwrap();
    assert!(csv.lines().nth(1).unwrap().starts_with("\"'=1+1,\"\"x\"\"\",\"\","), "{csv}");
    assert_has(&scratch.run("pdftotext", ["register.pdf", "-"]).ok().stdout, "=1+1,\"x\"");
    audit(&scratch, "week", &outputs).fails(1, "register.csv exists");
}
