//! `rmm download`.

use std::fs;

use serde_json::json;

use crate::support::*;

/// The folder's files, once `sha256sum` has agreed with its list.
fn checked(scratch: &Scratch, folder: &str) -> Sums {
    let listed = Ran::of(scratch.command("sha256sum").current_dir(scratch.path(folder)).args([
        "--check",
        "--strict",
        "SHA256SUMS",
    ]));
    let mut sums = scratch.sums(folder);
    sums.remove("SHA256SUMS");
    assert_eq!(listed.ok().stdout.lines().count(), sums.len());
    sums
}

#[test]
#[ignore = "needs curl"]
fn every_way_gives_the_standards_names_and_the_right_sums_through_cuts() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let api = server.api();
    let names = [
        "file0001_14052024_09300000_09310000.ch10",
        "file0002_14052024_11050000_11080000.ch10",
        "file0003_15052024_08450000_08550000.ch10",
    ];
    let sum = |n: usize| sha256(&api.request(&format!("/api/files/{}", n + 1), &[]).body);
    let expected: Sums = (0..3).map(|n| (names[n].to_owned(), sum(n))).collect();
    for (from, folder) in [
        (server.host(), "host"),
        (format!("ftp://{}", server.at("ftp")), "ftp"),
        (format!("iscsi://{}", server.at("iscsi")), "iscsi"),
    ] {
        api.faults(json!({ "drop_after_bytes": 400_000, "drop_count": 4, "busy_percent": 20 }));
        let outcome = scratch.rmm(["download", &from, folder, "--json"]).ok().json();
        assert_eq!(outcome["reconnections"], 4, "{folder}");
        assert_eq!(api.get("/api/faults")["drop_count"], 0, "{folder}");
        assert_eq!(checked(&scratch, &format!("{folder}/demo")), expected, "{folder}");
    }
    assert_eq!(api.broken_rules(), [""; 0]);
}

#[test]
#[ignore = "needs curl"]
fn a_second_run_resumes_and_other_data_are_never_joined_or_replaced() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    for (from, folder) in [(server.ftp_url(""), "ftp"), (server.iscsi_url(0), "iscsi")] {
        let download = || scratch.rmm(["download", &from, folder, "--retries", "0", "--json"]);
        server.api().faults(json!({ "drop_after_bytes": 2_000_000 }));
        download().fails(1, "NOT complete");
        let inside = format!("{folder}/flight 042");
        let partial = files_in(&scratch.path(&inside)).pop().unwrap();
        let kept = fs::read(&partial).unwrap();
        let name = partial.file_name().unwrap().to_str().unwrap();
        assert!(name.starts_with("file0002_") && name.ends_with(".ch10.part") && kept.len() > 500_000, "{name}");

        scratch.patch(&format!("{inside}/{name}"), 100, b"a hole");
        download().fails(1, "holds other data");
        fs::write(&partial, &kept).unwrap();
        assert_eq!(download().ok().json()["files"][1]["resumed_from"], kept.len());
        let whole = checked(&scratch, &inside);
        assert!(whole.values().eq(scratch.extracted("v.img").values()));

        download().ok();
        assert_eq!(checked(&scratch, &inside), whole);
        let finished = partial.with_extension("");
        let list = format!("{inside}/SHA256SUMS");
        let listed = String::from_utf8(scratch.read(&list)).unwrap();
        scratch.write(&list, listed.replace(&sha256(&scratch.read("a")), &sha256(b"as it was")));
        download().fails(1, "no longer has its sum");
        assert_has(&String::from_utf8(scratch.read(&list)).unwrap(), &sha256(b"as it was"));
        fs::write(&finished, "mine").unwrap();
        download().fails(1, "holds other data");
        assert_eq!(fs::read(finished).unwrap(), b"mine");
    }
}

#[test]
#[ignore = "needs curl"]
fn an_unreadable_file_costs_no_other_and_an_erase_is_never_a_success() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    scratch.write("c", noise(3, 1000));
    server.ftp().store("recorder_configuration_file_SAVE_1", &scratch.read("c"));
    server.api().faults(json!({ "blocks": [{ "id": 9, "fault": "unreadable" }] }));
    for (from, folder) in [(server.ftp_url(""), "ftp"), (server.host(), "host")] {
        scratch
            .rmm(["download", &from, folder, "--keep-names", "--retries", "1"])
            .fails(1, "run 2.b was not downloaded");
        assert!(scratch.read(&format!("{folder}/recorder_configuration_file_SAVE_1")) == scratch.read("c"));
        assert!(!scratch.path(folder).join("run 2.b").exists());
    }
    server.api().faults(json!({ "clear": true, "rate_limit": "2 Mbit/s" }));
    std::thread::scope(|scope| {
        let download = scope.spawn(|| scratch.rmm(["download", &server.host(), "late", "--keep-names"]));
        wait_until("it is under way", || scratch.path("late/run 2.b.part").exists());
        server.telnet().job(".ERASE");
        download.join().unwrap().fails(1, "directory changed");
    });
    assert!(scratch.read("run 2.b").starts_with(&scratch.read("late/run 2.b.part")));
}

#[test]
fn a_host_that_wants_chap_is_downloaded_over_ftp_or_with_the_secret() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "[iscsi]\nchap_user = 'station'\nchap_secret = 'twelve chars'");
    let at = server.at("iscsi");
    scratch.rmm(["download", &format!("iscsi://{at}"), "x"]).fails(1, "USER:SECRET");
    for (from, folder) in [(server.host(), "host"), (format!("iscsi://station:twelve%20chars@{at}"), "chap")] {
        scratch.rmm(["download", &from, folder, "--keep-names"]).ok();
        assert_eq!(checked(&scratch, folder), scratch.extracted("v.img"));
    }
}

#[test]
fn libunftp_is_downloaded_from_and_resumed() {
    let scratch = Scratch::with_volume();
    let expected = scratch.extracted("v.img");
    fs::create_dir_all(scratch.path("extracted/a folder")).unwrap();
    scratch.write("extracted/a\\..\\b", "odd");
    let server = Libunftp::serve(scratch.path("extracted"));
    fs::create_dir(scratch.path("kept")).unwrap();
    scratch.write("kept/run 2.b.part", &scratch.read("run 2.b")[..1_000_000]);
    scratch.rmm(["download", &server.url, "kept", "--keep-names"]).ok();
    let mut kept = checked(&scratch, "kept");
    assert_eq!(kept.extract_if(.., |name, _| name.ends_with("_sys_time.ch10")).count(), 1);
    assert_eq!(kept, expected);
    scratch.rmm(["download", &server.url, "named"]).ok();
    let named = checked(&scratch, "named/ch10dir001");
    // A partial file that was named after an earlier time of day is found again, and resumed.
    let early = files_in(&scratch.path("named/ch10dir001")).pop().unwrap();
    fs::rename(&early, early.with_file_name("file0003_01012001_000000_sys_time.ch10.part")).unwrap();
    scratch.rmm(["download", &server.url, "named"]).ok();
    assert!(!early.exists() && early.with_file_name("file0003_01012001_000000_sys_time.ch10").exists());
    assert!(named.len() == 3 && expected.values().all(|sum| named.values().any(|found| found == sum)));
}

#[test]
#[ignore = "needs root and tgt"]
fn tgt_is_downloaded_from_whatever_the_volumes_block_size_as_root() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["image", "create", "big.img", "--size", "16MiB", "--block-size", "4096", "a", "run 2.b"]).ok();
    for image in ["v.img", "big.img"] {
        let tgt = Tgt::serve(&scratch, image);
        let folder = format!("from-{image}");
        scratch.rmm(["download", &tgt.url, &folder, "--keep-names"]).ok();
        assert_eq!(checked(&scratch, &folder), sums(&[scratch.path("a"), scratch.path("run 2.b")]));
    }
}

#[test]
#[ignore = "needs curl"]
fn a_cut_in_the_login_is_retried_and_a_file_that_comes_meanwhile_is_reported() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    for (from, bytes) in [(server.host(), 10), (server.host(), 100), (server.ftp_url(""), 100)] {
        server.api().faults(json!({ "drop_after_bytes": bytes }));
        assert!(!scratch.rmm(["download", &from, "out"]).ok().stderr.contains("using FTP"));
    }
    server.api().faults(json!({ "rate_limit": "400 kbit/s" }));
    std::thread::scope(|scope| {
        let download = scope.spawn(|| scratch.rmm(["download", &server.host(), "late", "--keep-names"]));
        wait_until("it is under way", || scratch.path("late/a.part").exists());
        server.ftp().store("recorder_configuration_file_SAVE_1", b"x");
        server.api().faults(json!({ "clear": true }));
        download.join().unwrap().fails(1, "more files have come meanwhile (1)");
    });
}

#[test]
fn a_damaged_or_missing_directory_is_no_success_over_ftp_either() {
    for (offset, bytes, cause) in [(512 + 64 + 56, [0x7F; 8], "fault"), (512, [0; 8], "no STANAG 4575 directory")] {
        let scratch = Scratch::with_volume();
        scratch.patch("v.img", offset, &bytes);
        let server = Server::start(&scratch, &["v.img"]);
        scratch.rmm(["download", &server.ftp_url(""), "ftp"]).fails(1, cause);
        assert_eq!(scratch.rmm(["download", &server.host(), "host"]).code, Some(1));
    }
}
