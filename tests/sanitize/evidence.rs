//! What a security officer is given: signatures, the PDF, the record of a verification, and batches.

use std::fs;

use serde_json::json;

use crate::support::*;

/// Checks `file` against `key` with the `openssl` command that the manual gives.
fn recipe(scratch: &Scratch, key: &str, file: &str) -> Ran {
    let manual = fs::read_to_string(in_repository("docs/reference/sanitize-reports.md")).unwrap();
    let line = manual.lines().find_map(|line| line.trim().strip_prefix("$ openssl ")).unwrap();
    scratch.run("openssl", line.replace("cartridge-7.json", file).replace("cartridge-7.pem", key).split(' '))
}

#[test]
#[ignore = "needs OpenSSL"]
fn openssl_checks_every_signed_file_by_the_manuals_recipe() {
    let scratch = Scratch::marked(4 * BLOCK);
    scratch.rmm(["sanitize", "v.img", "--yes", "--report", "r.json"]).ok();
    scratch.rmm(["verify", "v.img", "--report", "r.json", "--public-key", "r.pem", "--record", "checked.json"]).ok();
    let key = scratch.read("v.img.state/public-key.pem");
    assert_eq!(scratch.read("r.pem"), key);
    assert_eq!(scratch.read("checked.pem"), key);
    scratch.rmm(["verify", "--report", "r.json", "--station", "other"]).ok();
    for file in ["r.json", "r.pdf", "checked.json"] {
        assert_has(&recipe(&scratch, "r.pem", file).ok().stdout, "Signature Verified Successfully");
        recipe(&scratch, "other/station-key.pem", file).fails(1, "Failure");
        scratch.patch(file, 100, b"#");
        recipe(&scratch, "r.pem", file).fails(1, "Failure");
    }

    // The signature within the file is checked in the same way, once its own digits are zeros.
    let path = "v.img.state/reports/run-0001-pass.json";
    let value = scratch.json(path)["signature"]["value"].as_str().unwrap().to_owned();
    scratch.write("signed.sig", hex::decode(&value).unwrap());
    scratch.write("signed", String::from_utf8(scratch.read(path)).unwrap().replace(&value, &"0".repeat(128)));
    recipe(&scratch, "r.pem", "signed").ok();
}

#[test]
#[ignore = "needs poppler-utils"]
fn every_page_of_the_pdf_has_the_medium_the_verdict_and_its_number() {
    let notes = format!("Room 4 (east)\\\n{}\n飞 {}", "word ".repeat(500), "x".repeat(300));
    for (bad, headline, least_pages) in [(0, "PASS", 2), (120, "FAIL: do not release this medium", 5)] {
        let scratch = Scratch::marked(200 * 4096);
        scratch.write(
            "rmm.toml",
            "faults = 'faults.toml'\nphysical.block_size = 4096\nsanitize.organization = 'Ośrodek Prób'",
        );
        scratch.plan(&(20..20 + bad).map(|id| (id, "keeps-data", "")).collect::<Vec<_>>());
        let words = ["--config", "rmm.toml", "--operator", "Şule Яна", "--asset-tag", "A-17", "--notes", &notes];
        scratch.rmm([&["sanitize", "v.img", "--yes", "--report", "r.json"], &words[..]].concat());
        let report = scratch.json("r.json");
        assert_eq!(
            json!([report["operator"], report["organization"], report["asset_tag"], report["notes"]]),
            json!(["Şule Яна", "Ośrodek Prób", "A-17", notes])
        );
        let text = scratch.run("pdftotext", ["-layout", "r.pdf", "-"]).ok();
        let pages: Vec<_> = text.stdout.split_terminator('\x0C').collect();
        assert_eq!(text.stderr, "");
        assert!(pages.len() >= least_pages);
        for (page, number) in pages.iter().zip(1..) {
            assert_has(page, "No serial number: v.img");
            assert_has(page, headline);
            assert_has(page, &format!("page {number} of {}", pages.len()));
        }
        for words in ["Şule Яна", "Ośrodek Prób", "A-17", "Room 4 (east)\\", "<U+98DE>"] {
            assert_has(&text.stdout, words);
        }
        assert_eq!(
            (text.stdout.matches("word").count(), text.stdout.matches("Data error in run 1").count()),
            (500, 2 * bad as usize)
        );
    }
}

#[test]
fn a_report_replaces_no_file_that_is_not_ours() {
    let scratch = Scratch::marked(4 * BLOCK);
    let sanitize = || scratch.rmm(["sanitize", "v.img", "--yes", "--report", "r.json"]);
    sanitize().ok();
    // Its own earlier files are replaced.
    sanitize().ok();
    for name in ["r.pdf", "r.pem", "r.json.sig"] {
        let ours = scratch.read(name);
        scratch.write(name, "the scan with both signatures");
        sanitize().fails(1, &format!("{name} exists, and is no report of ours"));
        scratch.write(name, ours);
    }
    scratch.rmm(["verify", "v.img", "--record", "r.json"]).fails(1, "r.json exists");
    scratch.rmm(["sanitize", "v.img", "--yes", "--operator", "a\x1b[2Jb"]).fails(2, "control character");
}

#[test]
fn verify_leaves_a_signed_record_and_says_when_a_report_is_not_the_latest() {
    let scratch = Scratch::marked(8 * BLOCK);
    let verify = |more: &[&str]| scratch.rmm([&["verify", "--json"], more].concat());
    scratch.rmm(["sanitize", "v.img", "--yes", "--report", "first.json"]).ok();
    let outcome = verify(&["v.img", "--report", "first.json", "--operator", "B"]).ok().json();
    assert_eq!(
        json!([outcome["record"], outcome["report"]["is_latest"]]),
        json!(["v.img.state/verifications/verify-0001.json", true])
    );
    let record = scratch.json("v.img.state/verifications/verify-0001.json");
    let found =
        json!([record["verdict"], record["operator"], record["report"]["sha256"], record["medium"]["bytes_read"]]);
    assert_eq!(found, json!(["pass", "B", sha256(&scratch.read("first.json")), 8 * BLOCK]));
    assert_eq!(verify(&["--report", "first.json"]).ok().json()["report"]["is_latest"], json!(null));

    scratch.rmm(["sanitize", "v.img", "--yes", "--report", "second.json"]).ok();
    verify(&["v.img", "--report", "first.json"]).fails(1, "not the medium's latest");
    verify(&["--report", "first.json", "--state", "v.img.state"]).fails(1, "not the medium's latest");
    assert_eq!(scratch.json("v.img.state/verifications/verify-0002.json")["verdict"], "fail");

    // A later run at another station shows in the label, where there is one.
    scratch.plan(&[(3, "write-fails", "clears_after = 1")]);
    scratch.rmm(["sanitize", "v.img", "--yes", "--state", "elsewhere", "--faults", "faults.toml"]).ok();
    verify(&["v.img", "--report", "second.json"]).fails(1, "the label of another run");
}

#[test]
fn several_media_go_side_by_side_under_one_key_and_only_once_all_are_confirmed() {
    let scratch = Scratch::marked(8 * BLOCK);
    fs::create_dir(scratch.path("b")).unwrap();
    scratch.write("b/v.img", scratch.read("v.img"));
    scratch.write("w.img", scratch.read("v.img"));
    let all = ["sanitize", "v.img", "b/v.img", "w.img", "--report", "out"];
    let batch = |more: &[&str]| scratch.rmm([&all, more].concat());
    scratch
        .run("sh", ["-c", &format!("printf 'v.img\\nv.img\\nno\\n' | {RMM} {}", all.join(" "))])
        .fails(1, "nothing was erased");
    batch(&["missing.img", "--yes"]).fails(1, "missing.img does not exist");
    batch(&["./w.img", "--yes"]).fails(1, "is named twice");
    batch(&["--yes", "--asset-tag", "1"]).fails(1, "one --asset-tag for each medium");
    let forecast = batch(&["--dry-run", "--json"]).ok().json();
    assert_eq!(json!([forecast["media"][2]["sweeps"], forecast["media"][2]["seconds"].is_u64()]), json!([11, true]));
    for name in ["v.img", "b/v.img", "w.img"] {
        assert!(scratch.read(name) == MARKER.repeat(BLOCK / 2), "{name}");
    }

    let ran = batch(&["--yes", "--asset-tag", "1", "--asset-tag", "2", "--asset-tag", "3"]).ok();
    assert_has(&ran.stdout, "3 of 3 media are done as asked");
    let summary = scratch.json("out/summary-0001.json");
    for (n, medium, name) in [(0, "v.img", "v.img"), (1, "b/v.img", "v.img-2"), (2, "w.img", "w.img")] {
        let path = format!("out/{name}.json");
        let report = scratch.json(&path);
        assert_eq!(report["signature"]["public_key"], summary["signature"]["public_key"]);
        assert_eq!(report["asset_tag"], (n + 1).to_string());
        assert_eq!(summary["media"][n]["report_sha256"], sha256(&scratch.read(&path)));
        assert_has(&scratch.rmm(["verify", medium, "--report", &path]).ok().stdout, "That is the expected key");
        scratch.rmm(["verify", "--report", &path, "--public-key", "home/rmm/station/station-key.pem"]).ok();
    }
}

#[test]
#[ignore = "needs a C compiler"]
fn a_medium_that_fails_stops_no_other_and_makes_the_batch_exit_1() {
    let scratch = Scratch::marked(8 * BLOCK);
    scratch.write("small.img", &scratch.read("v.img")[..4 * BLOCK]);
    let environment = [("LD_PRELOAD", scratch.stand_in("disk")), ("BAD_OFFSET", (5 * BLOCK).to_string())];
    let arguments = ["sanitize", "v.img", "small.img", "--yes", "--json", "--state", "station"];
    let ran = Ran::of(scratch.command(RMM).args(arguments).envs(environment));
    let summary = ran.json();
    assert_eq!(
        json!([ran.code, summary["ok"], summary["media"][0]["verdict"], summary["media"][1]["verdict"]]),
        json!([1, false, "fail", "pass"])
    );
    scratch.rmm(["verify", "small.img", "--state", "station/small.img.state"]).ok();
}

#[test]
#[ignore = "needs a C compiler and pdftotext"]
fn a_report_says_when_the_stations_clock_was_not_to_be_trusted() {
    let sanitize = |scratch: &Scratch, environment: &[(&str, &str)]| {
        let mut command = scratch.command(RMM);
        command.args(["sanitize", "v.img", "--yes", "--report", "r.json"]).envs(environment.iter().copied());
        Ran::of(command.env("LD_PRELOAD", format!("{} {}", scratch.stand_in("clock"), scratch.stand_in("disk"))))
    };
    let was_unset = |scratch: &Scratch| scratch.json("r.json")["clock_was_unset"] == true;
    let has_jumped = |scratch: &Scratch| scratch.json("r.json")["clock_jumped"] == true;
    let has_hardware_clock = Scratch::new().run("sh", ["-c", "grep -qx 1 /sys/class/rtc/*/hctosys"]).code == Some(0);

    let scratch = Scratch::marked(8 * BLOCK);
    let said = sanitize(&scratch, &[]).ok().stdout;
    assert_eq!(was_unset(&scratch), !has_hardware_clock);
    assert_eq!(said.contains("nor a time server"), !has_hardware_clock);
    assert!(!has_jumped(&scratch));
    scratch.write("synchronized", "");
    assert!(!sanitize(&scratch, &[]).ok().stdout.contains("clock"));
    assert!(!was_unset(&scratch) && !has_jumped(&scratch));

    // The power is cut, after which the board starts from an earlier time.
    assert_eq!(sanitize(&scratch, &[("KILL_AT_WRITE", "12")]).code, None);
    scratch.write("lagging", [0; 3600]);
    assert_has(&sanitize(&scratch, &[]).ok().stdout, "clock jumped");

    // A time server first answers in the middle of the run.
    let scratch = Scratch::marked(16 * BLOCK);
    scratch.write("synchronized", "");
    scratch.write("stall", "");
    scratch.write("lagging", [0; 3600]);
    std::thread::scope(|scope| {
        let run = scope.spawn(|| sanitize(&scratch, &[("STALL_READS_WHILE", "stall")]).ok());
        wait_until("it reads back", || scratch.path("stalled").exists());
        fs::remove_file(scratch.path("lagging")).unwrap();
        fs::remove_file(scratch.path("stall")).unwrap();
        run.join().unwrap();
    });
    assert!(!was_unset(&scratch) && has_jumped(&scratch));
    assert_has(&scratch.run("pdftotext", ["r.pdf", "-"]).ok().stdout, "clock jumped during the run");
}
