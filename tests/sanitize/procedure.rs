//! `rmm sanitize` and `rmm verify`.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::*;

const SANITIZE: [&str; 5] = ["sanitize", "v.img", "--yes", "--report", "r.json"];

fn sanitize(scratch: &Scratch, more: &[&str]) -> Ran {
    scratch.rmm([&SANITIZE, more].concat())
}

#[test]
fn a_marker_is_gone_from_every_byte_and_the_report_counts_them() {
    let size = 7 * (1 << 20) + 1234;
    let scratch = Scratch::marked(size);
    assert_has(&sanitize(&scratch, &[]).ok().stdout, "PASS: All 57 physical blocks");
    assert!(!has_marker(&scratch.read("v.img")));
    let file = b"Secure Erase".repeat(size / 12);
    assert_eq!(scratch.extracted("v.img"), [("1".into(), sha256(&file[..size / 512 * 512 - 1024]))].into());
    scratch.rmm(["image", "check", "v.img"]).ok();

    let report = scratch.json("r.json");
    let passes: Vec<_> = report["passes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["step"], it["bytes_written"], it["bytes_verified"]]))
        .collect();
    let expected = json!([
        ["first-erase", size, 0],
        ["first-write", size, size],
        ["second-erase", size, 0],
        ["second-write", size, size],
        ["third-erase", size, 0],
        ["bad-blocks", 0, 0],
        ["completion", size, size],
    ]);
    assert_eq!(json!(passes), expected);
    assert_eq!(
        json!([report["added_steps"][0]["check"], report["added_steps"][0]["bytes_verified"]]),
        json!(["addresses", size])
    );
    assert_eq!(
        json!([report["verdict"], report["nist_800_88"], report["medium"]["hidden_area"]]),
        json!(["pass", null, "unknown"])
    );
    assert_eq!(scratch.read("r.html"), scratch.read("v.img.state/reports/run-0001-pass.html"));
    assert_eq!(files_in(&scratch.path("v.img.state/reports")).len(), 5);
}

#[test]
fn verify_says_where_a_bit_is_flipped() {
    let scratch = Scratch::marked(4 * BLOCK + 100);
    sanitize(&scratch, &[]).ok();
    assert_has(&scratch.rmm(["verify", "v.img", "--report", "r.json"]).ok().stdout, "PASS: every byte was read");
    let image = scratch.read("v.img");
    let places = [
        (0, "block 0"),
        (512, "the directory"),
        (1023, "the directory"),
        (3 * BLOCK, "the completion file"),
        (4 * BLOCK + 99, "the bytes after"),
    ];
    for (at, area) in places {
        scratch.patch("v.img", at as u64, &[image[at] ^ 0x10]);
        scratch.rmm(["verify", "v.img"]).fails(1, &format!("differs: 1 byte from offset {at}, in {area}"));
        scratch.patch("v.img", at as u64, &[image[at]]);
    }
}

#[test]
fn verify_rejects_an_edited_a_foreign_and_a_misplaced_report() {
    let scratch = Scratch::marked(4 * BLOCK);
    let other = Scratch::marked(5 * BLOCK);
    sanitize(&scratch, &[]).ok();
    sanitize(&other, &[]).ok();
    let key = scratch.json("r.json")["signature"]["public_key"].as_str().unwrap().to_owned();
    assert_has(&scratch.rmm(["verify", "--report", "r.json"]).ok().stdout, "Anyone can make a key");
    for given in [&*key, "v.img.state/public-key.json"] {
        assert_has(
            &scratch.rmm(["verify", "--report", "r.json", "--public-key", given]).ok().stdout,
            "That is the expected key",
        );
    }
    scratch.write(
        "edited.json",
        String::from_utf8(scratch.read("r.json")).unwrap().replacen("\"run\": 1", "\"run\": 2", 1),
    );
    scratch.rmm(["verify", "v.img", "--report", "edited.json"]).fails(1, "has been changed since it was signed");
    scratch.write("other.json", other.read("r.json"));
    scratch.rmm(["verify", "--report", "other.json", "--public-key", &key]).fails(1, &format!("not with {key}"));
    let misplaced = scratch.rmm(["verify", "v.img", "--report", "other.json"]).fails(1, "about another medium");
    assert_has(&misplaced.stdout, &format!("not with {key}"));
    scratch.write("copy.img", scratch.read("v.img"));
    assert_has(&scratch.rmm(["verify", "copy.img", "--report", "r.json"]).ok().stdout, "v.img. This is ANOTHER FILE");
    assert_eq!(scratch.rmm(["verify", "v.img", "--report", "r.json", "--json"]).json()["report"]["is_same_file"], true);

    let secret = scratch.json("v.img.state/signing-key.json")["ed25519"].as_str().unwrap().to_owned();
    scratch.write("renamed.json", &secret);
    for (file, cause) in [("v.img.state/signing-key.json", "is the secret key"), ("renamed.json", "renamed.json")] {
        let refused = scratch.rmm(["verify", "--report", "r.json", "--public-key", file]).fails(1, cause);
        assert!(!(refused.stdout + &refused.stderr).contains(&secret));
    }
    assert_has(
        &scratch.rmm(["sanitize", "copy.img", "--yes", "--report", "r.json"]).ok().stderr,
        "v.img, and will be replaced",
    );
}

#[test]
fn verify_judges_another_tools_work_and_says_when_it_sampled() {
    let scratch = Scratch::new();
    scratch.write("v.img", vec![0; 64 * BLOCK]);
    scratch.rmm(["verify", "v.img", "--expect", "zeros"]).ok();
    scratch.rmm(["verify", "v.img", "--expect", "0xFF"]).fails(1, "first 0x00 for 0xff");
    scratch.rmm(["verify", "v.img"]).fails(1, "FAIL");
    assert_has(&scratch.rmm(["verify", "v.img", "--expect", "00", "--sample", "10%"]).ok().stdout, "PASS, SAMPLED");
    let sampled = scratch.rmm(["verify", "v.img", "--expect", "00", "--sample", "25", "--json"]).ok().json();
    assert_eq!(sampled["verdict"], "pass-sampled");
    assert!((16..=18).contains(&(sampled["medium"]["bytes_read"].as_u64().unwrap() / BLOCK as u64)));

    let recording = Server::start(&scratch, &[]).ftp().fetch("RETR 1");
    scratch.patch("v.img", BLOCK as u64 - 10, &recording[..100]);
    let found = scratch
        .rmm(["verify", "v.img", "--expect", "zeros"])
        .fails(1, "survives: a Chapter 10 packet header at offset 131062");
    assert_has(&found.stdout, "survives: TMATS text at offset 131090");
    assert!(!scratch.path("v.img.state").exists() && !found.stdout.contains("DEMO"));
}

#[test]
fn without_yes_the_identity_must_be_typed_back() {
    let scratch = Scratch::marked(4 * BLOCK);
    let answer = |text: &str| scratch.run("sh", ["-c", &format!("printf '{text}' | {RMM} sanitize v.img")]);
    for wrong in ["", "\\n", "yes\\n"] {
        assert_has(&answer(wrong).fails(1, "nothing was erased").stderr, "(524288 bytes)");
    }
    assert_has(&answer("").stderr, "(v.img): \nerror: ");
    scratch.write("r.json", "notes");
    sanitize(&scratch, &[]).fails(1, "no report of ours");
    scratch.rmm(["sanitize", "v.img", "--yes", "--report", "missing/r.json"]).fails(1, "cannot write a report");
    scratch.plan(&[(4, "unreadable", "")]);
    scratch
        .rmm(["sanitize", "v.img", "--yes", "--faults", "faults.toml"])
        .fails(1, "no physical block 4: the medium has 4");
    scratch.plan(&[(1, "melted", "")]);
    scratch.rmm(["sanitize", "v.img", "--yes", "--faults", "faults.toml"]).fails(1, "expected stuck-bit");
    assert!(scratch.read("v.img") == MARKER.repeat(4 * BLOCK / 16));
    answer("v.img\\r\\n").ok();
}

#[test]
fn a_failure_leaves_a_report_and_keeps_the_medium_closed() {
    let scratch = Scratch::marked(16 * BLOCK);
    scratch.plan(&[(2, "keeps-data", ""), (9, "write-fails", "clears_after = 3")]);
    sanitize(&scratch, &["--faults", "faults.toml"]).fails(1, "failed: 00000002 (board 0, chip 0, block 2)");
    let report = scratch.json("r.json");
    let standings: Vec<_> = report["bad_block_table"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["id"], it["circumstance"], it["standing"]]))
        .collect();
    assert_eq!(json!(standings), json!([[2, "data-error", "failed"], [9, "write-failure", "secured"]]));
    assert_has(&String::from_utf8(scratch.read("r.html")).unwrap(), "FAIL: do not release");
    let image = scratch.read("v.img");
    assert!(!has_marker(&image[..2 * BLOCK]) && !has_marker(&image[3 * BLOCK..]), "one bad block does not end the run");
    scratch.rmm(["verify", "--report", "r.json"]).fails(1, "own verdict is \"fail\"");
    scratch.rmm(["verify", "v.img"]).fails(1, "NOT SECURED, NOT BLANK");
    for command in
        [&["list", "v.img"][..], &["check", "v.img", "--repair"], &["create", "v.img", "--size", "2MiB", "--force"]]
    {
        scratch.rmm([&["image"], command].concat()).fails(1, "is closed, since its sanitize has not passed");
    }

    // With the fault gone, a second run secures the block. It stays mapped out, and the map takes one more.
    sanitize(&scratch, &[]).ok();
    assert_has(
        &scratch.rmm(["verify", "v.img"]).ok().stdout,
        "mapped out: block 00000009 (board 0, chip 0, block 9), secured, blank",
    );
    assert_eq!(scratch.rmm(["image", "list", "v.img", "--json"]).ok().json()["blocks"], 13 * 256);
    assert_eq!(files_in(&scratch.path("v.img.state/reports")).len(), 10);

    // The report alone is enough to check a copy of the image.
    scratch.write("copy.img", scratch.read("v.img"));
    scratch.rmm(["verify", "copy.img", "--report", "r.json"]).ok();
    fs::remove_file(scratch.path("v.img.state/sanitize.json")).unwrap();
    scratch.rmm(["serve", "v.img"]).fails(1, "sanitize.json is damaged: it is missing");
}

#[test]
fn the_geometry_can_be_configured_until_a_block_is_bad() {
    let scratch = Scratch::new();
    scratch.rmm(["image", "create", "v.img", "--size", "1MiB", "--block-size", "64KiB"]).ok();
    scratch
        .write("rmm.toml", "[physical]\nblock_size = 8192\npage_size = 512\nblocks_per_chip = 4\nchips_per_board = 2");
    scratch.plan(&[(13, "erase-fails", "clears_after = 1")]);
    sanitize(&scratch, &["--config", "rmm.toml", "--faults", "faults.toml"]).ok();
    let block = &scratch.json("r.json")["bad_block_table"][0];
    assert_eq!(json!([block["board"], block["chip"], block["block"]]), json!([1, 1, 1]));
    scratch.rmm(["verify", "v.img"]).ok();
    Server::start(&scratch, &["v.img"])
        .telnet()
        .expect(&[(".MEDIA P", "PHYSICAL 8192 128 8192 512 0"), (".MEDIA", "MEDIA 65536 15 0")]);
    scratch.write("rmm.toml", "physical.block_size = 16384");
    sanitize(&scratch, &["--config", "rmm.toml"]).fails(1, "[physical] settings differ");
}

#[test]
#[ignore = "needs a C compiler"]
fn a_real_io_error_is_narrowed_to_its_sector() {
    let scratch = Scratch::marked(40 * BLOCK);
    let environment = [("LD_PRELOAD", scratch.stand_in("disk")), ("BAD_OFFSET", (30 * BLOCK + 5000).to_string())];
    Ran::of(scratch.command(RMM).args(SANITIZE).envs(environment)).fails(1, "FAIL: 1 of 40");
    let failed = &scratch.json("r.json")["failed_erase_table"][0];
    assert_eq!(
        json!([failed["id"], failed["circumstance"], failed["pages_with_ones"]]),
        json!([30, "erase-failure", 1])
    );
    let image = scratch.read("v.img");
    let medium = rmm_media::Medium::open(&scratch.path("v.img"), rmm_media::Access::Inspect).unwrap();
    let unit = rmm_media::Storage::write_unit(&medium) as usize;
    let bad_sector = (30 * BLOCK + 5000) / unit;
    for (sector, bytes) in image.chunks(unit).enumerate() {
        assert_eq!(has_marker(bytes), sector == bad_sector, "sector {sector}");
    }
}

#[test]
#[ignore = "needs a C compiler"]
fn the_command_says_when_it_goes_on_with_a_run_and_only_then() {
    let scratch = Scratch::marked(4 * BLOCK);
    scratch.kill_at_write("3", &SANITIZE);
    assert_has(&scratch.rmm(SANITIZE).ok().stderr, "Going on with run 1 of v.img, begun 20");
    assert!(!scratch.rmm(SANITIZE).ok().stderr.contains("Going on"));
}

#[test]
#[ignore = "needs a C compiler"]
fn an_unfinished_run_never_goes_on_by_itself_on_another_medium() {
    let scratch = Scratch::marked(4 * BLOCK);
    scratch.kill_at_write("3", &SANITIZE);
    assert_eq!(scratch.json("v.img.state/reports/run-0001-incomplete.json")["verdict"], "incomplete");
    scratch.write("new.img", noise(1, 4 * BLOCK));
    fs::rename(scratch.path("new.img"), scratch.path("v.img")).unwrap();
    let server = Server::start(&scratch, &["v.img"]);
    server.telnet().expect(&[(".STATUS", "S 00 00 00"), (".BBREAD 0", "E 02")]);
    assert_has(&server.log(), "is of another medium");
    assert!(scratch.read("v.img") == noise(1, 4 * BLOCK));
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
    assert_eq!(scratch.json("v.img.state/reports/run-0002-pass.json")["interruption_count"], 0);
}

#[test]
fn a_failed_run_cannot_be_concluded_on_another_medium() {
    let scratch = Scratch::marked(4 * BLOCK);
    scratch.plan(&[(2, "stuck-bit", "")]);
    assert_eq!(sanitize(&scratch, &["--faults", "faults.toml"]).code, Some(1));
    scratch.write("other.img", noise(1, 4 * BLOCK));
    let server = Server::start(&scratch, &["other.img", "--state", "v.img.state"]);
    server.telnet().expect(&[(".BBSECURE 2", "E 05"), (".STATUS", "S 11 00 01")]);
    assert!(scratch.read("other.img") == noise(1, 4 * BLOCK));
}

#[test]
#[ignore = "needs root"]
fn a_loop_device_is_sanitized_whole_as_root() {
    for sector_size in ["512", "4096"] {
        let scratch = Scratch::marked(40 * BLOCK + 4096);
        let disk = LoopDevice::attach(&scratch, "v.img", &["--sector-size", sector_size]);
        scratch.rmm(["sanitize", &disk.0, "--yes", "--drive-erase", "--report", "r.json"]).fails(1, "NOT PURGED");
        assert_eq!(scratch.json("r.json")["drive_erase"]["result"], "unavailable");
        assert!(!has_marker(&fs::read(&disk.0).unwrap()) && !has_marker(&scratch.read("v.img")));
        scratch.rmm(["verify", &disk.0, "--report", "r.json"]).ok();

        // While this handle is open, the loop device's cache keeps the good page. Only a read that
        // goes past the cache sees the change beneath it.
        let _open = fs::File::open(&disk.0).unwrap();
        let cached = fs::read(&disk.0).unwrap();
        scratch.patch("v.img", 40 * BLOCK as u64, &[cached[40 * BLOCK] ^ 1]);
        assert!(fs::read(&disk.0).unwrap() == cached);
        scratch.rmm(["verify", &disk.0]).fails(1, "differs: 1 byte from offset 5242880");
    }
}

#[test]
#[ignore = "needs root"]
fn a_mounted_disk_and_the_image_behind_it_are_refused_as_root() {
    let scratch = Scratch::marked(8 << 20);
    scratch.run("mkfs.ext4", ["-q", "-F", "v.img"]).ok();
    let disk = LoopDevice::attach(&scratch, "v.img", &[]);
    fs::create_dir(scratch.path("mnt")).unwrap();
    for medium in [&disk.0, "v.img"] {
        // The mount ends with its namespace.
        let script = format!("mount {} mnt && {RMM} sanitize {medium} --yes", disk.0);
        scratch
            .run("unshare", ["--mount", "sh", "-c", &script])
            .fails(1, &format!("is mounted at {}", scratch.path("mnt").display()));
    }
    scratch.write("fstab", format!("{} /boot ext4 noauto 0 0\n", disk.0));
    scratch.write("swaps", format!("Filename Type Size Used Priority\n{} partition 1 0 -2\n", disk.0));
    for (file, over, cause) in [("fstab", "/etc/fstab", "a system disk"), ("swaps", "/proc/swaps", "in use as swap")] {
        let script = format!("mount --bind {file} {over} && {RMM} sanitize {} --yes", disk.0);
        scratch.run("unshare", ["--mount", "sh", "-c", &script]).fails(1, cause);
    }
    scratch.run("e2fsck", ["-n", "-f", "v.img"]).ok();
}

#[test]
fn a_signal_stops_the_command_at_a_point_that_it_goes_on_from() {
    let scratch = Scratch::new();
    fs::File::create(scratch.path("v.img")).unwrap().set_len(192 << 20).unwrap();
    let mut child = scratch.command(RMM).args(SANITIZE).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("it runs", || scratch.path("v.img.state/reports").exists());
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(scratch.json("r.json")["interruptions"][0]["cause"], "it was stopped");
    assert_has(&scratch.rmm(SANITIZE).ok().stderr, "Going on with run 1");
}
