//! Media that change hands, or that something else uses or changes during a run.

use std::fs;
use std::io::{Read, Seek, SeekFrom, Write};

use serde_json::json;

use crate::support::*;

const SANITIZE: [&str; 5] = ["sanitize", "v.img", "--yes", "--report", "r.json"];
const WITH_FAULTS: [&str; 3] = ["v.img", "--faults", "faults.toml"];

fn sanitize_with_faults(scratch: &Scratch) -> Ran {
    scratch.rmm([&SANITIZE, &WITH_FAULTS[1..]].concat())
}

#[test]
fn a_cartridge_with_bad_blocks_reads_right_anywhere_and_its_map_fits_no_other() {
    let scratch = Scratch::marked(32 * BLOCK);
    scratch.plan(&[(3, "write-fails", "clears_after = 2")]);
    assert_has(&sanitize_with_faults(&scratch).ok().stdout, "other software cannot read this medium raw");
    Server::start(&scratch, &["v.img"]).telnet().job(".INITIALIZE");
    scratch.write("a", noise(1, 10 * BLOCK));
    scratch.rmm(["image", "add", "v.img", "a"]).ok();
    scratch.write("moved.img", scratch.read("v.img"));
    assert_eq!(scratch.extracted("moved.img")["a"], sha256(&scratch.read("a")));
    let server = Server::start(&scratch, &["moved.img"]);
    assert!(server.file("a") == scratch.read("a") && server.log().contains("1 bad block mapped out"));
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
    let report = scratch.json("moved.img.state/reports/run-0002-pass.json");
    assert_eq!(json!([report["bad_block_table"][0]["id"], report["label_blocks"]]), json!([3, [0]]));

    // A partition table, as Windows writes one, takes two of the label's three copies.
    scratch.write("initialized.img", scratch.read("v.img"));
    scratch.patch("initialized.img", 0, &[0; 34 * 512]);
    assert_eq!(scratch.extracted("initialized.img")["a"], sha256(&scratch.read("a")));

    scratch.rmm(["image", "create", "other.img", "--size", "4MiB", "a"]).ok();
    assert!(Server::start(&scratch, &["other.img", "--state", "v.img.state"]).file("a") == scratch.read("a"));
}

#[test]
fn a_map_of_format_1_is_refused_for_another_medium() {
    let scratch = Scratch::new();
    scratch.run("cp", ["-r", &in_repository("tests/fixtures/format-1/."), "."]).ok();
    scratch.write("a", noise(1, 20_000));
    scratch.rmm(["image", "create", "other.img", "--size", "32KiB", "a"]).ok();
    scratch
        .rmm(["image", "extract", "other.img", "out", "--state", "v.img.state"])
        .fails(1, "another size, serial number or contents");
    // Its next sanitize puts the map on the medium.
    scratch.rmm(["sanitize", "v.img", "--yes"]).ok();
    scratch.write("moved.img", scratch.read("v.img"));
    assert_has(&scratch.rmm(["verify", "moved.img"]).ok().stdout, "mapped out: block 00000001");
}

#[test]
fn an_unfinished_sanitize_closes_the_cartridge_at_any_station_and_goes_on_at_none_unasked() {
    let scratch = Scratch::marked(8 * BLOCK);
    scratch.plan(&[(3, "keeps-data", "")]);
    sanitize_with_faults(&scratch).fails(1, "FAIL");
    scratch.write("moved.img", scratch.read("v.img"));
    scratch.rmm(["image", "check", "moved.img", "--repair"]).fails(1, "is closed, since its sanitize has not passed");
    scratch.rmm(["verify", "moved.img"]).fails(1, "label says that its latest sanitize has not passed");
    let server = Server::start(&scratch, &["moved.img"]);
    server.telnet().expect(&[
        (".STATUS", "S 00 00 00"),
        (".BBREAD 3", "E 02"),
        (".BBSECURE 3", "E 02"),
        (".ERASE", "E 02"),
    ]);
    assert_eq!(server.iscsi().read(&read_10(768, 1), 512).check(), [3, 0x31, 3]);
    assert!(scratch.read("moved.img") == scratch.read("v.img"));
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
}

#[test]
fn a_module_looks_at_its_cartridge_again_whenever_that_comes_back() {
    let scratch = Scratch::with_volume();
    let elsewhere = Scratch::marked(16 << 20);
    elsewhere.plan(&[(3, "keeps-data", "")]);
    sanitize_with_faults(&elsewhere).fails(1, "FAIL");
    let server = Server::start(&scratch, &["v.img"]);
    let swap = || {
        server.api().faults(json!({"pulled": true}));
        scratch.patch("v.img", 0, &elsewhere.read("v.img"));
        server.api().faults(json!({"pulled": false}));
    };
    swap();
    wait_until("it is closed", || server.telnet().ask(".FILES") == "E 02");
    elsewhere.rmm(SANITIZE).ok();
    swap();
    wait_until("it is open, and mapped", || server.telnet().ask(".MEDIA") == format!("MEDIA 512 {} 0", 126 * 256));
    assert_eq!(server.telnet().ask(".STATUS"), "S 01 00 00");
}

#[test]
fn an_acceptance_is_of_the_bytes_that_were_shown() {
    let scratch = Scratch::marked(8 * BLOCK);
    scratch.patch("v.img", 3 * BLOCK as u64, &[0; BLOCK]);
    scratch.plan(&[(3, "keeps-data", "")]);
    sanitize_with_faults(&scratch).fails(1, "FAIL");
    let server = Server::start(&scratch, &WITH_FAULTS);
    let mut telnet = server.telnet();
    assert!(telnet.ask(".BBREAD 3").starts_with("00 00"));
    scratch.patch("v.img", 3 * BLOCK as u64, MARKER);
    assert_eq!(telnet.job(".BBSECURE 3"), "S 11 00 01");
    assert!(telnet.ask(".BBREAD 3").starts_with("2A 43"));
    assert_eq!(telnet.job(".BBSECURE 3"), "S 12 00 00");
    let report = "v.img.state/reports/run-0001-pass.json";
    assert_eq!(
        scratch.json(report)["accepted_contents"][0]["sha256"],
        sha256(&scratch.read("v.img")[3 * BLOCK..][..BLOCK])
    );
    scratch.rmm(["verify", "v.img", "--report", report]).ok();
    scratch.rmm(["verify", "v.img", "--state", "."]).fails(1, "only the medium's own label says");
    scratch.patch("v.img", 3 * BLOCK as u64 + 99, MARKER);
    scratch.rmm(["verify", "v.img", "--report", report]).fails(1, "does not hold what the operator accepted");
}

#[test]
#[ignore = "needs a C compiler"]
fn a_cut_off_run_does_not_go_on_by_itself_over_a_new_flight_in_the_same_image() {
    let flight = Scratch::with_volume().read("v.img");
    for write in ["1", "2", "3", "9"] {
        for (offset, data) in [(0, &flight[..4 << 20]), (1024, b"no volume")] {
            let scratch = Scratch::marked(16 << 20);
            scratch.kill_at_write(write, &SANITIZE);
            scratch.patch("v.img", offset, data);
            let before = scratch.read("v.img");
            Server::start(&scratch, &["v.img"]).telnet().expect(&[(".STATUS", "S 00 00 00")]);
            assert!(scratch.read("v.img") == before, "killed at write {write}");
        }
    }
}

#[test]
#[ignore = "needs a C compiler"]
fn an_image_that_is_resized_replaced_or_written_during_the_run_does_not_pass() {
    type Change = fn(&Scratch);
    fn resize(scratch: &Scratch, size: usize) {
        fs::File::options().write(true).open(scratch.path("v.img")).unwrap().set_len(size as u64).unwrap();
    }
    let cases: [(Change, &str); 4] = [
        (|it| resize(it, 17 * BLOCK), "its size has changed"),
        (|it| resize(it, 15 * BLOCK), "the medium cannot be used"),
        (|it| it.patch("v.img", 8192, MARKER), "another program has written to it"),
        (|it| drop(it.run("sh", ["-c", "cp v.img new && mv new v.img"])), "its name now leads to another file"),
    ];
    for (change, cause) in cases {
        let scratch = Scratch::marked(16 * BLOCK);
        scratch.write("stall", "");
        let environment = [("LD_PRELOAD", scratch.stand_in("disk")), ("STALL_READS_WHILE", "stall".into())];
        std::thread::scope(|scope| {
            let run = scope.spawn(|| Ran::of(scratch.command(RMM).args(SANITIZE).envs(environment)));
            wait_until("it reads back", || scratch.path("stalled").exists());
            // Some kernels stamp files only every few milliseconds.
            std::thread::sleep(std::time::Duration::from_millis(20));
            change(&scratch);
            fs::remove_file(scratch.path("stall")).unwrap();
            run.join().unwrap().fails(1, cause);
        });
        assert_eq!(
            json!([scratch.json("r.json")["verdict"], scratch.json("r.json")["bad_block_table"]]),
            json!(["incomplete", []])
        );
        if scratch.read("v.img").len() < 16 * BLOCK {
            for _ in 0..2 {
                scratch.rmm(SANITIZE).fails(1, "beyond its present end");
            }
            resize(&scratch, 16 * BLOCK);
        }
        scratch.rmm(SANITIZE).ok();
        assert!(!has_marker(&scratch.read("v.img")));
    }
}

#[test]
fn names_and_old_setups_do_not_outlive_it() {
    let scratch = Scratch::with_volume();
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let open = |slot| fs::File::open(scratch.path(&format!("v.img.state/setup-0{slot}.tmats"))).unwrap();
    telnet.expect(&[
        (".TMATS WRITE\r\nG\\PN:SECRET;\r\nEND", ""),
        (".TMATS SAVE 1", ""),
        (".TMATS SAVE 2", ""),
        (".SETUP 1", "SETUP 1"),
    ]);
    let setup_in_use = open(1);
    let other_setup = open(2);
    fs::hard_link(scratch.path("v.img.state/setup-01.tmats"), scratch.path("link")).unwrap();
    telnet.expect(&[(".TMATS SAVE 1", ""), (".TMATS DELETE 2", ""), (".TMATS READ", "G\\PN:SECRET;")]);
    let holds_secret = |mut file: &fs::File| {
        let mut text = String::new();
        file.rewind().unwrap();
        file.read_to_string(&mut text).unwrap();
        text.contains("SECRET")
    };
    assert!(holds_secret(&setup_in_use), "the one in use waits");
    assert!(!holds_secret(&other_setup));
    telnet.expect(&[(".RECORD SECRETFLIGHT", ""), (".STOP", "")]);
    telnet.ask(".FILES");
    server.file("run 2.b");
    server.ftp().ask("DELE run 2.b");
    let shown = || {
        let mut text = String::new();
        for route in ["transcript", "deviations", "deviations.xml", "status", "sessions", "recorder", "media", "faults"]
        {
            text += &server.api().request(&format!("/api/{route}"), &[]).text();
        }
        text
    };
    assert!(shown().contains("run 2.b") && shown().contains("SECRET"));
    assert_eq!(telnet.job(".SANITIZE"), "S 12 00 00");
    let shown = shown();
    assert!(!shown.contains("run 2") && !shown.contains("SECRET") && shown.contains("RETR (removed)"), "{shown}");
    assert!(!holds_secret(&setup_in_use) && !holds_secret(&other_setup));
    assert_eq!(scratch.run("grep", ["-rlaE", "SECRET|run 2\\.b", "v.img.state", "v.img"]).stdout, "");
}

#[test]
#[ignore = "needs root"]
fn an_image_that_a_loop_device_has_is_refused_as_root() {
    let scratch = Scratch::marked(8 * BLOCK);
    fs::hard_link(scratch.path("v.img"), scratch.path("other name")).unwrap();
    let disk = LoopDevice::attach(&scratch, "other name", &[]);
    fs::remove_file(scratch.path("other name")).unwrap();
    let refusal = format!("in use by {}", disk.0);
    scratch.rmm(SANITIZE).fails(1, &refusal);
    Server::start(&scratch, &["v.img"]).telnet().expect(&[(".SANITIZE", "E 05"), (".STATUS", "S 01 00 00")]);
    scratch.rmm(["sanitize", &LoopDevice::attach(&scratch, "v.img", &[]).0, "--yes"]).fails(1, &refusal);
    assert!(scratch.read("v.img") == MARKER.repeat(BLOCK / 2));
}

#[test]
#[ignore = "needs root"]
fn the_tail_that_a_loop_device_does_not_reach_goes_too_as_root() {
    for (sector_size, tail) in [("512", 300), ("4096", 512), ("4096", 3000)] {
        let scratch = Scratch::marked(8 * BLOCK + tail);
        let disk = LoopDevice::attach(&scratch, "v.img", &["--sector-size", sector_size]);
        scratch.rmm(["sanitize", &disk.0, "--yes", "--report", "r.json"]).ok();
        assert!(!has_marker(&scratch.read("v.img")) && scratch.json("r.json")["usable_size"] == 8 * BLOCK + tail);
        for name in [&disk.0, "v.img"] {
            scratch.rmm(["verify", name, "--report", "r.json"]).ok();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn the_kernel_keeps_no_page_of_a_partition_and_writes_none_back_as_root() {
    let scratch = Scratch::marked(32 * BLOCK);
    let disk = LoopDevice::attach(&scratch, "v.img", &["--partscan"]);
    scratch.run("addpart", [&disk.0, "1", "2048", "4096"]).ok();
    let name = format!("{}p1", disk.0);
    wait_until("it has a name", || fs::exists(&name).unwrap());
    let mut partition = fs::File::options().read(true).write(true).open(name).unwrap();
    let mut bytes = Vec::new();
    partition.read_to_end(&mut bytes).unwrap();
    partition.seek(SeekFrom::Start(8192)).unwrap();
    partition.write_all(MARKER).unwrap();
    scratch.rmm(["sanitize", &disk.0, "--yes"]).ok();
    bytes.clear();
    partition.sync_all().unwrap();
    partition.rewind().unwrap();
    partition.read_to_end(&mut bytes).unwrap();
    assert!(bytes.len() == 2 << 20 && !has_marker(&bytes) && !has_marker(&scratch.read("v.img")));
}
