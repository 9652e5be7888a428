//! A station's records: their chain, their copies, and batches that are run again.

use std::fs;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::*;

const BATCH: [&str; 8] = ["sanitize", "v.img", "w.img", "--yes", "--station", "station", "--report", "week"];

fn two_media() -> Scratch {
    let scratch = Scratch::new();
    // The two files are made at once, and so usually have the same birth time.
    for contents in [Vec::new(), MARKER.repeat(4 * BLOCK / MARKER.len())] {
        scratch.write("v.img", &contents);
        scratch.write("w.img", &contents);
    }
    scratch
}

/// The name and the contents of each record in `folder`.
fn records(scratch: &Scratch, folder: &str) -> Vec<(String, Value)> {
    let mut paths = files_in(&scratch.path(folder));
    paths.retain(|path| path.extension().is_some_and(|it| it == "json"));
    let names = paths.iter().map(|path| format!("{folder}/{}", path.file_name().unwrap().display()));
    names.map(|name| (name.clone(), scratch.json(&name))).collect()
}

fn skipped(summary: &Value) -> Value {
    json!([summary["media"][0]["skipped"], summary["media"][1]["skipped"]])
}

#[test]
fn runs_summaries_and_verifications_form_one_chain_and_each_can_be_checked() {
    let scratch = two_media();
    scratch.rmm(BATCH).ok();
    let checked = scratch.rmm(["verify", "v.img", "w.img", "--report", "week", "--station", "station"]).ok();
    assert_has(&checked.stdout, "2 of 2 media have passed");

    let mut records = records(&scratch, "week");
    records.sort_by_key(|(_, record)| record["chain"]["number"].as_u64());
    let kinds: Vec<_> = records.iter().map(|(_, record)| record["kind"].as_str().unwrap_or("run")).collect();
    assert_eq!(kinds, ["run", "run", "summary", "verification", "verification"]);
    let mut previous = None;
    for ((name, record), number) in records.iter().zip(1..) {
        let link = &record["chain"];
        assert_eq!(json!([link["number"], link["previous"], link["filed_since"]]), json!([number, previous, 1]));
        assert_eq!(scratch.read(name), scratch.read(&format!("station/records/{number:06}.json")));
        previous = Some(sha256(&scratch.read(name)));

        let verify = |file: &str, key: &str| scratch.rmm(["verify", "--report", file, "--public-key", key]);
        assert_has(&verify(name, "station/station-key.pem").ok().stdout, "That is the expected key");
        scratch.write("edited.json", String::from_utf8(scratch.read(name)).unwrap().replacen("pass", "Pass", 1));
        verify("edited.json", "station/station-key.pem").fails(1, "has been changed since it was signed");
    }
    assert_eq!(scratch.json("station/chain.json")["sha256"], json!(previous));
    for suffix in ["pdf", "html"] {
        let digest = sha256(&scratch.read(&format!("week/v.img.{suffix}")));
        assert_eq!(scratch.json("week/v.img.json")["documents"][suffix], digest);
    }

    scratch.write("week/v.img.pdf", scratch.read("week/w.img.pdf"));
    assert_has(&scratch.rmm(["verify", "--report", "week/v.img.json"]).ok().stdout, "IS NOT THIS REPORT'S CERTIFICATE");
    scratch.rmm(["verify", "v.img", "--report", "week/summary-0001.json"]).fails(1, "is a summary record");
    scratch.rmm(["verify", "--report", "week/v.img.json", "--station", "other"]).ok();
    let other_key = ["--public-key", "other/station-key.pem"];
    scratch.rmm([["verify", "--report", "week/verify-0001.json"].as_slice(), &other_key].concat()).fails(1, "not with");
}

#[test]
fn the_chain_goes_on_after_a_lost_head_and_says_where_a_folder_begins() {
    let scratch = Scratch::marked(4 * BLOCK);
    let check = |record: &str| {
        scratch.rmm(["verify", "v.img", "--expect", "00", "--station", "station", "--record", record]).fails(1, "FAIL");
        scratch.json(record)["chain"].clone()
    };
    fs::create_dir(scratch.path("next")).unwrap();
    check("1.json");
    fs::remove_file(scratch.path("station/chain.json")).unwrap();
    assert_eq!(check("2.json")["previous"], sha256(&scratch.read("1.json")));
    assert_eq!(check("next/3.json")["filed_since"], 3);
    // A record that is taken from the station leaves a gap, and its number is not used again.
    fs::remove_file(scratch.path("station/records/000003.json")).unwrap();
    let link = check("next/4.json");
    assert_eq!(json!([link["number"], link["filed_since"]]), json!([4, 3]));
    scratch.rmm(["verify", "--report", "1.json"]).fails(1, "own verdict is \"fail\"");
}

#[test]
fn an_earlier_report_is_kept_whole_beside_the_one_that_takes_its_name() {
    let scratch = two_media();
    let suffixes = ["json", "json.sig", "pdf", "pdf.sig", "html", "pem"];
    let files = |stem: &str| suffixes.map(|suffix| scratch.read(&format!("{stem}.{suffix}")));
    let mut earlier = Vec::new();
    for medium in ["v.img", "w.img", "v.img"] {
        scratch.rmm(["sanitize", medium, "--yes", "--report", "r.json"]).ok();
        earlier.push(files("r"));
    }
    assert!(files("r.earlier-1") == earlier[0] && files("r.earlier-2") == earlier[1]);
    assert_eq!(scratch.json("r.json")["run"], 2);
    assert!(!scratch.path("r.earlier-3.json").exists());
}

#[test]
#[ignore = "needs a C compiler and pdftotext"]
fn a_killed_run_is_on_record_and_its_report_names_all_who_took_part() {
    let scratch = Scratch::marked(8 * BLOCK);
    let sanitize = ["sanitize", "v.img", "--yes", "--report", "r.json", "--operator"];
    let first = ["First", "--station", "station", "--source", "Aircraft 7", "--classification", "Restricted"];
    scratch.kill_at_write("12", &[sanitize.as_slice(), &first].concat());
    let opening = scratch.json("r.json");
    assert_eq!(
        json!([opening["verdict"], opening["provisional"], opening["chain"]]),
        json!(["incomplete", true, null])
    );
    let id = opening["run_id"].as_str().unwrap();
    assert_eq!(scratch.json(&format!("station/records/open-{id}.json")), opening);

    let second = ["Second", "--backup", "Vault 2", "--destination", "Reuse"];
    scratch.rmm([sanitize.as_slice(), &second].concat()).ok();
    let report = scratch.json("r.json");
    let people = report["participants"].as_array().unwrap().iter().map(|it| json!([it["action"], it["name"]]));
    assert_eq!(Value::from_iter(people), json!([["began", "First"], ["resumed", "Second"]]));
    assert_eq!(report["signature"]["public_key"], opening["signature"]["public_key"]);
    assert_eq!(records(&scratch, "station/records").len(), 1);
    assert!(!scratch.path("r.earlier-1.json").exists());

    let text = scratch.run("pdftotext", ["-layout", "r.pdf", "-"]).ok().stdout;
    for page in text.split_terminator('\x0C') {
        assert_has(page, id);
    }
    for (field, words) in
        [("source", "Aircraft 7"), ("classification", "Restricted"), ("backup", "Vault 2"), ("destination", "Reuse")]
    {
        assert_eq!(report[field], words);
        assert_has(&text, words);
    }
    assert_has(&text, "First");
}

#[test]
#[ignore = "needs a C compiler"]
fn the_same_command_goes_on_after_a_kill_while_the_report_is_copied() {
    let scratch = Scratch::marked(2 * BLOCK);
    let preload = scratch.stand_in("disk");
    let sanitize = ["sanitize", "v.img", "--yes", "--report", "r.json"];
    let mut kills_in_the_copy = 0;
    // Each file takes two syncs, and each sync has two edges.
    for edge in (1..).step_by(4) {
        scratch.run("sh", ["-c", "rm -rf r.* v.img.state"]).ok();
        let mut command = scratch.command(RMM);
        Ran::of(command.args(sanitize).env("LD_PRELOAD", &preload).env("KILL_AT_SYNC", edge.to_string()));
        if scratch.path("r.pdf").exists() {
            break;
        }
        if scratch.path("r.json").exists() || scratch.path("r.pem").exists() {
            kills_in_the_copy += 1;
            scratch.rmm(sanitize).ok();
        }
    }
    assert!(kills_in_the_copy >= 4, "{kills_in_the_copy}");
}

#[test]
fn a_batch_that_is_run_again_skips_only_what_has_passed_and_is_unchanged() {
    let scratch = two_media();
    let batch = |more: &[&str]| scratch.rmm([BATCH.as_slice(), &["--json"], more].concat()).ok().json();
    assert_eq!(skipped(&batch(&[])), json!([false, false]));
    let report = scratch.read("week/v.img.json");

    // Another recorder writes to the medium, and leaves the directory alone. The other one's copy is lost.
    scratch.patch("w.img", 3 * BLOCK as u64, MARKER);
    fs::remove_file(scratch.path("week/v.img.pdf")).unwrap();
    assert_eq!(skipped(&batch(&[])), json!([true, false]));
    assert!(!has_marker(&scratch.read("w.img")));
    assert!(scratch.read("week/v.img.json") == report && scratch.path("week/v.img.pdf").exists());

    assert_eq!(skipped(&batch(&["--again"])), json!([false, false]));
    assert_eq!(skipped(&batch(&["--asset-tag", "1", "--asset-tag", "2"])), json!([false, false]));
}

#[test]
#[ignore = "needs a C compiler"]
fn a_report_reaches_the_folder_while_another_medium_is_still_at_work() {
    let scratch = Scratch::marked(16 * BLOCK);
    scratch.write("w.img", &scratch.read("v.img")[..4 * BLOCK]);
    // Only the larger medium has reads that are long enough to stall.
    scratch.write("stall", "");
    let environment = [("LD_PRELOAD", scratch.stand_in("disk")), ("STALL_READS_WHILE", "stall".into())];
    let has_verdict =
        |name: &str, verdict: &str| scratch.path(name).exists() && scratch.json(name)["verdict"] == verdict;
    let mut batch =
        scratch.command(RMM).args(BATCH).envs(environment).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the smaller has passed", || has_verdict("week/w.img.json", "pass"));
    wait_until("the larger is on record", || has_verdict("week/v.img.json", "incomplete"));
    fs::remove_file(scratch.path("stall")).unwrap();
    assert!(batch.wait().unwrap().success() && has_verdict("week/v.img.json", "pass"));
}

#[test]
fn among_several_media_one_fault_fails_the_verification_and_stops_no_other() {
    let scratch = two_media();
    scratch.rmm(BATCH).ok();
    scratch.patch("v.img", 2 * BLOCK as u64, MARKER);
    scratch.write("copy.img", scratch.read("w.img"));
    let ran = scratch.rmm(["verify", "v.img", "copy.img", "w.img", "--report", "week", "--json"]);
    let media = &ran.json()["media"];
    assert_eq!(json!([ran.code, ran.json()["ok"]]), json!([1, false]));
    assert_eq!(json!([media[0]["verdict"], media[1]["verdict"], media[2]["verdict"]]), json!(["fail", null, "pass"]));
    assert_has(media[1]["error"].as_str().unwrap(), "has no report of this medium");
    scratch.rmm(["verify", "v.img", "w.img", "--report", "week/v.img.json"]).fails(1, "names the folder");
    scratch.rmm(["verify", "v.img", "./v.img"]).fails(1, "is named twice");
}

#[test]
fn the_record_warns_when_only_the_size_ties_the_report_to_the_image() {
    let scratch = two_media();
    scratch.rmm(BATCH).ok();
    let warnings = |medium: &str| {
        let elsewhere = ["--report", "week/v.img.json", "--state", "none", "--station", "second", "--json"];
        let outcome = scratch.rmm([["verify", medium].as_slice(), &elsewhere].concat()).ok().json();
        scratch.json(outcome["record"].as_str().unwrap())["warnings"].to_string()
    };
    assert_eq!(warnings("v.img"), "[]");
    assert_has(&warnings("w.img"), "may be about another medium");
}
