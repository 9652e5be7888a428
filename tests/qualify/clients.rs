//! `rmm download`, and stations made of clients that we did not write. Each of their findings has its cause beside it.

use super::*;

fn outside(name: &str) -> String {
    in_repository(&format!("tests/qualify/outside/{name}"))
}

fn assert_download_passes(wire: &str, options: &[&str]) -> Qualified {
    let address = format!("{wire}://{{host}}:{{{wire}}}");
    let command = [RMM, "download", "--retries", "5", &address, "{out}"];
    let run = qualify(&Scratch::new(), &[&["--wire", wire], options].concat(), &command);
    assert_eq!((run.code, run.findings()), (Some(0), BTreeMap::new()));
    for result in run.results() {
        assert_eq!(result["notes"], serde_json::json!([]), "{result}");
    }
    run
}

#[test]
fn rmm_download_passes_over_iscsi() {
    let run = assert_download_passes("iscsi", &["--skip", LARGEST]);
    assert!(run.json["counts"]["pass"].as_u64() > Some(110), "{}", run.json["counts"]);
    // These come through the trouble, and do not merely give up.
    for name in ["link-cut-often", "pulled-briefly", "cartridge-late", "second-try", "address-past-32-bits"] {
        assert_eq!(run.said(name), "pass: It got every file.");
    }
}

#[test]
fn rmm_download_passes_over_ftp() {
    let run = assert_download_passes("ftp", &["--skip", LARGEST]);
    assert!(run.json["counts"]["pass"].as_u64() > Some(55), "{}", run.json["counts"]);
}

/// Runs the scenarios with `rmm download --erase` on `wire`, and returns the names of those in which it shows nothing.
pub fn assert_erasing_download_passes(program: &str, wire: &str, options: &[&str]) -> Vec<String> {
    let command =
        [program, "download", "--erase", "--yes", "--retries", "5", "--wire", wire, "{host}:{telnet}", "{out}"];
    let run = qualify(&Scratch::new(), &[&["--wire", wire], options].concat(), &command);
    let reasons = Vec::from_iter(run.findings().into_keys().map(|name| run.said(name)));
    assert_eq!((run.code, run.findings()), (Some(0), BTreeMap::new()), "{reasons:#?}");
    let mut skipped = Vec::new();
    for result in run.results() {
        let name = result["name"].as_str().unwrap();
        if result["verdict"] == "skipped" {
            let reason = result["reason"].as_str().unwrap();
            if !reason.starts_with("It does not apply") && !reason.starts_with("It takes minutes") {
                skipped.push(name.to_owned());
            }
        } else if result["may_refuse"] == false && !name.starts_with("erase-") && name != "no-files" {
            assert_eq!(result["erased"], true, "{result}");
        }
    }
    skipped
}

#[test]
fn rmm_download_erases_safely_over_iscsi() {
    assert_eq!(assert_erasing_download_passes(RMM, "iscsi", &["--skip", LARGEST]), ["sanitize-fails"]);
}

#[test]
fn rmm_download_erases_safely_over_ftp() {
    assert_eq!(assert_erasing_download_passes(RMM, "ftp", &["--skip", LARGEST]), ["sanitize-fails"]);
}

#[test]
#[ignore = "needs 4.4 GB in the temporary folder"]
fn rmm_download_passes_with_a_flight_of_over_4_gib() {
    assert_download_passes("iscsi", &["--only", LARGEST]);
}

#[test]
#[ignore = "needs curl"]
fn curl_takes_a_missing_cartridge_for_an_empty_one() {
    let scratch = Scratch::new();
    let options = ["--wire", "ftp", "--skip", LARGEST, "--skip", "many-files"];
    let run = qualify(&scratch, &options, &["sh", &outside("curl_station.sh"), "{host}", "{ftp}", "{out}"]);
    assert_eq!(run.findings(), BTreeMap::from([("cartridge-late", "lost")]));
    // The cause, without `rmm qualify`: curl exits 0 when a listing gets 450.
    let server = Server::start(&scratch, &[]);
    server.api().faults(serde_json::json!({ "pulled": true }));
    assert_eq!(scratch.run("curl", ["-sS", "--list-only", &server.ftp_url("")]).ok().stdout, "");
}

#[test]
#[ignore = "needs lftp"]
fn lftp_resumes_a_file_on_another_cartridge() {
    let options = only(&["ordinary", "name-*", "ftp-bare-pasv", "ftp-dos-listing", "link-cut", "swapped"]);
    let command = ["sh", &outside("lftp_station.sh"), "{host}", "{ftp}", "{out}"];
    let run = qualify(&Scratch::new(), &[&["--wire", "ftp"], &options[..]].concat(), &command);
    assert_eq!(run.findings(), BTreeMap::from([("swapped", "lost")]));
    let transcript = run.result("swapped")["transcript"].to_string();
    assert_has(&transcript, "another cartridge takes its place");
}

#[test]
#[ignore = "needs libiscsi and a C compiler"]
fn a_plain_libiscsi_reader_has_the_findings_that_its_source_shows() {
    let scratch = Scratch::new();
    scratch.run("cc", ["-o", "reader", &outside("libiscsi_station.c"), "-liscsi"]).ok();
    let options = ["--wire", "iscsi", "--skip", LARGEST];
    let run = qualify(&scratch, &options, &["./reader", "{host}", "{iscsi}", "{iqn}", "{out}"]);
    let expected = BTreeMap::from([
        // It reads every number as big-endian.
        ("first-edition", "fail"),
        ("first-edition-chain", "fail"),
        ("name-full-length-first-edition", "fail"),
        ("times-first-edition", "fail"),
        // It opens each copy by the entry's name, with "wb".
        ("name-twice", "lost"),
        // It never looks at the Shutdown flag.
        ("power-lost", "lost"),
        ("power-lost-entry-empty", "lost"),
        ("power-lost-long-directory", "lost"),
        ("power-lost-no-entry", "lost"),
        ("power-lost-no-size", "lost"),
        // It exits at any status but GOOD, and libiscsi does not retry BUSY.
        ("scsi-busy", "fail"),
        ("scsi-busy-midway", "fail"),
        ("scsi-busy-often", "fail"),
    ]);
    assert_eq!(run.findings(), expected);
}
