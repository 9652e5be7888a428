//! What a format checks first, and what it leaves behind.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::*;

#[test]
fn a_users_file_in_the_images_place_is_kept_even_with_force() {
    let scratch = Scratch::with_volume();
    let recording = timed_flight(100, 2).concat();
    scratch.write("whole", &recording);
    scratch.write("damaged.CH10", &recording[3..]);
    scratch.rmm(["image", "export", "v.img", "v.tf10"]).ok();
    scratch.write("renamed", scratch.read("v.tf10"));
    scratch.rmm(["image", "export", "v.img", "tape", "--tape"]).ok();
    scratch.rmm(["image", "export", "v.img", "v.df10"]).ok();
    for (file, cause) in [
        ("whole", "is a recording"),
        ("damaged.CH10", "is a recording"),
        ("v.tf10", "a transfer file"),
        ("renamed", "is a transfer file"),
        ("tape", "is a transfer file"),
        ("v.df10", "a directory file"),
    ] {
        let before = scratch.read(file);
        scratch.rmm(["image", "create", "--force", file, "a"]).fails(1, cause);
        assert!(scratch.read(file) == before, "{file}");
    }
    // A volume is no recording, whatever its name.
    fs::rename(scratch.path("v.img"), scratch.path("v.ch10")).unwrap();
    scratch.rmm(["image", "create", "--force", "v.ch10", "a"]).ok();
}

#[test]
fn a_replaced_image_keeps_its_mode_and_a_link_to_it_stays() {
    let scratch = Scratch::with_volume();
    fs::set_permissions(scratch.path("v.img"), fs::Permissions::from_mode(0o640)).unwrap();
    std::os::unix::fs::symlink("v.img", scratch.path("link")).unwrap();
    scratch.rmm(["image", "create", "--force", "link", "a"]).ok();
    assert_eq!(fs::metadata(scratch.path("v.img")).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(scratch.extracted("v.img"), sums(&[scratch.path("a")]));
    assert_eq!(scratch.names(""), ["a", "extracted", "link", "run 2.b", "v.img"]);
}

#[test]
#[ignore = "needs root"]
fn a_disk_is_not_touched_unless_the_files_are_there_and_fit_as_root() {
    let scratch = Scratch::with_volume();
    let before = scratch.read("v.img");
    let disk = LoopDevice::attach(&scratch, "v.img", &[]);
    // The first two blocks are the directory's.
    scratch.write("fits", vec![1; (16 << 20) - 1024]);
    scratch.write("one byte more", vec![1; (16 << 20) - 1023]);
    for (file, cause) in [("one byte more", "the files do not fit"), ("missing", "No such file")] {
        scratch.rmm(["image", "create", "--force", &disk.0, file]).fails(1, cause);
        assert!(scratch.read("v.img") == before, "{file}");
    }
    scratch.rmm(["image", "create", "--force", &disk.0, "fits"]).ok();
    assert_eq!(scratch.extracted(&disk.0), sums(&[scratch.path("fits")]));
}

#[test]
#[ignore = "needs root, curl, e2fsprogs, exfatprogs and sgdisk"]
fn no_way_of_formatting_leaves_a_signature_that_wipefs_knows_as_root() {
    let makers: [&[&str]; 4] =
        [&["mkfs.ext4", "-q", "-F", "-E", "nodiscard"], &["mkfs.exfat"], &["mkswap"], &["sgdisk", "--new=1:0:0"]];
    for maker in makers {
        for way in ["image create", "API", ".ERASE"] {
            let scratch = Scratch::new();
            scratch.write("disk", vec![0; 32 << 20]);
            let disk = LoopDevice::attach(&scratch, "disk", &[]);
            scratch.run(maker[0], [&maker[1..], &[&disk.0]].concat()).ok();
            let signatures = || scratch.run("wipefs", ["--noheadings", "--output", "TYPE", &disk.0]).ok().stdout;
            assert_ne!(signatures(), "");
            if way == "image create" {
                scratch.rmm(["image", "create", "--force", &disk.0]).ok();
            } else if way == "API" {
                let server = Server::start(&scratch, &[&disk.0]);
                let api = server.api();
                api.post("/api/format", json!({ "ticket": api.get("/api/status")["media"]["ticket"] })).json();
            } else {
                assert_eq!(Server::start(&scratch, &[&disk.0]).telnet().job(".ERASE"), "S 01 00 00");
            }
            assert_eq!(signatures(), "", "{way} after {}", maker[0]);
            scratch.rmm(["image", "check", &disk.0]).ok();
        }
    }
}

#[test]
#[ignore = "needs curl"]
fn an_erase_or_a_stored_setup_that_the_disk_drops_is_no_success() {
    let scratch = Scratch::with_volume();
    let before = scratch.extracted("v.img");
    let server = Server::start(&scratch, &["v.img"]);
    server.api().faults(json!({ "blocks": [{ "id": 0, "fault": "keeps-data" }] }));
    assert!(!server.ftp().store("recorder_configuration_file_SAVE_1", b"x").starts_with('2'));
    assert!(server.telnet().job(".ERASE").starts_with("S 00"));
    server.wait_for_log("has not kept what was written");
    assert_eq!(scratch.extracted("v.img"), before);
}
