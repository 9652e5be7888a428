//! Hosts that write a partition table over the directory.

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const BLOCKS: u32 = 4096;
const SAVED: &str = "v.img.state/directory.saved";

/// A volume of 2 MiB with no room for margins. Its first file begins at block 2, as on other recorders' volumes.
fn full_volume() -> Scratch {
    let scratch = Scratch::with_files("2MiB", &[("a", &noise(1, 100_000)), ("b", &noise(2, 1_990_000))]);
    assert_eq!(scratch.rmm(["image", "list", "v.img", "--json"]).json()["files"][0]["start_block"], 2);
    scratch
}

/// Writes the GPT that sgdisk makes, block by block, and gives the blocks that were refused.
fn initialize(scratch: &Scratch, server: &Server, is_backwards: bool) -> Vec<u32> {
    scratch.write("gpt", vec![0; 512 * BLOCKS as usize]);
    scratch.run("sgdisk", ["--clear", "gpt"]).ok();
    let table = scratch.read("gpt");
    let mut host = server.iscsi();
    let mut blocks: Vec<_> = (0..34).chain(BLOCKS - 33..BLOCKS).collect();
    if is_backwards {
        blocks.reverse();
    }
    blocks.retain(|&block| host.write(&write_10(block, 1), &table[block as usize * 512..][..512]).status != 0);
    blocks
}

#[test]
#[ignore = "needs sgdisk and curl"]
fn what_windows_overwrites_is_kept_told_of_and_put_back() {
    for is_backwards in [false, true] {
        let scratch = full_volume();
        let before = scratch.read("v.img");
        let server = Server::start(&scratch, &["v.img"]);
        assert_eq!(initialize(&scratch, &server, is_backwards), [0; 0]);
        assert_eq!(server.api().broken_rules(), ["directory-overwritten"]);
        server.wait_for_log("a host has overwritten the directory");
        server.stop(Signal::KILL);

        // It goes on after a restart, as when the user formats the disk next.
        let server = Server::start(&scratch, &["v.img"]);
        assert_has(server.api().get("/api/status")["media"]["warning"].as_str().unwrap(), "--repair");
        server.iscsi().write_blocks(20, &noise(3, 512 * 100));
        server.stop(Signal::TERM);
        scratch.rmm(["image", "extract", "v.img", "out"]).fails(1, "puts the module's copy back");
        assert_has(&scratch.rmm(["image", "check", "v.img", "--repair"]).ok().stdout, "put back the directory");
        assert!(scratch.read("v.img") == before && !scratch.path(SAVED).exists());
    }
}

#[test]
#[ignore = "needs sgdisk and curl"]
fn the_appliances_setting_refuses_it_and_lets_a_recorder_work() {
    let scratch = full_volume();
    let before = scratch.extracted("v.img");
    let server = Server::start(&scratch, &["v.img", "--config", &in_repository("images/rmm.toml")]);
    assert!(initialize(&scratch, &server, true).ends_with(&Vec::from_iter((1..34).rev())));
    assert_eq!(server.iscsi().write(&write_10(1, 1), &[0; 512]).check(), [0x07, 0x27, 0x00]);
    assert_eq!(scratch.extracted("v.img"), before);
    assert_eq!(server.api().broken_rules(), ["directory-overwritten"]);

    let mut host = server.iscsi();
    let directory = host.read_blocks(1, 1);
    host.write_blocks(1, &directory);
    host.write_blocks(2, &[7; 512]);
    server.telnet().job(".ERASE");
    assert_eq!(initialize(&scratch, &server, false), [0; 0]);
}

#[test]
#[ignore = "needs sgdisk and curl"]
fn the_copy_is_overwritten_by_an_erase_a_sanitize_and_a_new_directory() {
    type Ending = fn(&Server, &[u8]);
    let endings: [Ending; 3] = [
        |server, _| _ = server.telnet().job(".ERASE"),
        |server, _| _ = server.telnet().job(".SANITIZE"),
        |server, directory| server.iscsi().write_blocks(1, &[&directory[..11], &[0], &directory[12..]].concat()),
    ];
    for end in endings {
        let scratch = full_volume();
        let before = scratch.read("v.img");
        let server = Server::start(&scratch, &["v.img"]);
        initialize(&scratch, &server, false);
        std::fs::hard_link(scratch.path(SAVED), scratch.path("link")).unwrap();
        end(&server, &before[512..1024]);
        assert!(!scratch.path(SAVED).exists() && scratch.read("link").iter().all(|&byte| byte == 0));
        assert_eq!(server.api().get("/api/status")["media"]["warning"], json!(null));
    }
}

#[test]
fn the_copy_is_bounded_and_a_repair_says_when_it_was_not_enough() {
    let scratch = Scratch::with_files("32MiB", &[("a", &noise(1, 28 << 20))]);
    let server = Server::start(&scratch, &["v.img"]);
    let mut host = server.iscsi();
    for n in 0..24 {
        host.write_blocks(n * 2048, &vec![7; 1 << 20]);
    }
    server.stop(Signal::TERM);
    assert!(scratch.read(SAVED).len() < 17 << 20);
    scratch.rmm(["image", "check", "v.img", "--repair"]).fails(1, "overwrote more than was saved");
    assert_eq!(scratch.extracted("v.img").len(), 1);
}

#[test]
fn a_host_that_puts_the_same_directory_back_has_not_mended_the_files() {
    let scratch = full_volume();
    let before = scratch.read("v.img");
    let server = Server::start(&scratch, &["v.img"]);
    server.iscsi().write_blocks(0, &[7; 34 * 512]);
    server.iscsi().write_blocks(1, &before[512..1024]);
    server.stop(Signal::TERM);
    scratch.rmm(["image", "extract", "v.img", "out"]).fails(1, "puts the module's copy back");
    scratch.rmm(["image", "check", "v.img", "--repair"]).ok();
    assert!(scratch.read("v.img") == before);
}

#[test]
fn the_copy_is_never_put_on_another_volume() {
    let scratch = full_volume();
    let server = Server::start(&scratch, &["v.img"]);
    server.iscsi().write_blocks(1, &[0; 512]);
    server.stop(Signal::TERM);
    // Another station records on it, and there too its directory is destroyed.
    scratch.patch("v.img", 1024, &noise(9, 2_000_000));
    let before = scratch.read("v.img");
    scratch.rmm(["image", "check", "v.img", "--repair"]).fails(1, "not this volume's");
    assert!(scratch.read("v.img") == before);
}

#[test]
#[ignore = "needs curl"]
fn a_write_over_the_directory_fails_if_that_cannot_be_saved() {
    let scratch = full_volume();
    let before = scratch.read("v.img");
    let server = Server::start(&scratch, &["v.img"]);
    std::fs::create_dir(scratch.path(SAVED)).unwrap();
    assert_eq!(server.iscsi().write(&write_10(0, 2), &[0; 1024]).check()[0], 0x03);
    assert!(scratch.read("v.img") == before);
}

#[test]
fn new_volumes_and_recordings_keep_clear_of_both_ends_where_there_is_room() {
    let scratch = Scratch::with_files("4MiB", &[("a", &noise(1, 2 << 20))]);
    let starts = || {
        scratch.rmm(["image", "list", "v.img", "--json"]).json()["files"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["start_block"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    scratch.write("b", "no room but at an end");
    scratch.rmm(["image", "add", "v.img", "b"]).ok();
    assert_eq!(starts(), [2048, 2]);
    scratch.rmm(["image", "create", "v.img", "--force", "--size", "32MiB"]).ok();
    Server::recorder(&scratch, &["v.img"]).telnet().expect(&[(".RECORD", ""), (".STOP", "")]);
    assert_eq!(starts(), [2048]);
}
