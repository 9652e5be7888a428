//! Files that we did not write, named by environment variables (see docs/testing.md).

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::*;

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set"))
}

fn recordings() -> Vec<PathBuf> {
    let mut files = files_in(Path::new(&variable("RMM_RECORDINGS")));
    files.retain(|path| path.extension().is_some_and(|extension| extension == "c10" || extension == "ch10"));
    assert!(!files.is_empty(), "RMM_RECORDINGS has no .c10 or .ch10 file");
    files
}

/// Puts every recording on `v.img`.
fn fill(scratch: &Scratch, block_size: &str) -> Sums {
    let files = recordings();
    let size = files.iter().map(|file| file.metadata().unwrap().len() + 8192).sum::<u64>() + (1 << 20);
    let create = ["image", "create", "v.img", "--size", &size.to_string(), "--block-size", block_size, "--force"];
    scratch.rmm(create.iter().map(PathBuf::from).chain(files.clone())).ok();
    sums(&files)
}

fn download_every_way(scratch: &Scratch, server: &Server, expected: &Sums) {
    assert_eq!(&by_curl(scratch, server), expected);
    assert_eq!(&by_lftp(scratch, server), expected);
    let reader = format!("{} {}", variable("RMM_VOLUME_READER"), by_qemu(scratch, server));
    assert_eq!(&serde_json::from_value::<Sums>(scratch.run("sh", ["-c", &reader]).ok().json()).unwrap(), expected);
}

#[test]
#[ignore = "needs RMM_RECORDINGS and RMM_VOLUME_READER"]
fn recordings_come_back_whole_from_an_image() {
    let scratch = Scratch::new();
    let expected = fill(&scratch, "512");
    download_every_way(&scratch, &Server::start(&scratch, &["v.img"]), &expected);
}

#[test]
#[ignore = "needs root, RMM_RECORDINGS and RMM_VOLUME_READER"]
fn recordings_come_back_whole_from_a_loop_device_as_root() {
    for sector_size in ["512", "4096"] {
        let scratch = Scratch::new();
        let expected = fill(&scratch, sector_size);
        let disk = LoopDevice::attach(&scratch, "v.img", &["--sector-size", sector_size]);
        download_every_way(&scratch, &Server::start(&scratch, &[&disk.0]), &expected);
    }
}

#[test]
#[ignore = "needs root, RMM_RECORDINGS and RMM_VOLUME_READER"]
fn recordings_come_back_whole_on_both_stacks_and_through_packet_loss_as_root() {
    Lab::on_both_stacks(|lab, stack| {
        let (_dhcp, bay, expected) = (lab.dhcp_server(), lab.bay(stack, 1), fill(&lab.scratch, "512"));
        bay.namespace.shell(&lab.scratch, "ip link set eth0 gso_max_segs 1").ok();
        let server = lab.serve(&bay, &["v.img"]);
        download_every_way(&lab.scratch, &server, &expected);
        lab.lose_packets();
        download_every_way(&lab.scratch, &server, &expected);
        assert_eq!(
            lab.shell("nft list ruleset").matches("counter packets 0 ").count(),
            0,
            "packets were lost both ways"
        );
    });
}

#[test]
#[ignore = "needs RMM_RECORDINGS"]
fn recordings_are_whole_after_the_virtual_bus_and_its_resets() {
    let scratch = Scratch::new();
    let expected = fill(&scratch, "512");
    assert_eq!(crate::sbp2_hosts::download_through_bus_resets(scratch), expected);
}

#[test]
#[ignore = "needs RMM_RECORDINGS and pychapter10"]
fn recordings_get_the_time_that_pychapter10_finds() {
    let scratch = Scratch::new();
    fill(&scratch, "512");
    let listing = scratch.rmm(["image", "list", "v.img", "--json"]).ok().json();
    for (path, file) in recordings().iter().zip(listing["files"].as_array().unwrap()) {
        let summary = scratch.run("python3", [Path::new(&in_repository("tests/tools/summarize.py")), path]).ok().json();
        // Where the packets have no year pychapter10 takes the current one, so the day is compared.
        let day_and_time = |value: &Value| {
            let time: jiff::civil::DateTime = value.as_str().unwrap().parse().unwrap();
            (time.day_of_year(), time.time())
        };
        assert_eq!(day_and_time(&file["created"]), day_and_time(&summary["first_time"]), "{}", path.display());
    }
}

#[test]
#[ignore = "needs RMM_VOLUMES"]
fn volumes_of_other_writers_give_the_expected_files_and_verdicts() {
    let folder = PathBuf::from(variable("RMM_VOLUMES"));
    let cases: serde_json::Map<String, Value> =
        serde_json::from_slice(&std::fs::read(folder.join("expected.json")).unwrap()).unwrap();
    assert!(!cases.is_empty());
    for (name, case) in cases {
        let (scratch, image) = (Scratch::new(), std::fs::read(folder.join(&name)).unwrap());
        let expected: Sums = serde_json::from_value(case["files"].clone()).unwrap();
        scratch.write("v.img", &image);
        assert_eq!(
            scratch.rmm(["image", "check", "v.img"]).code,
            Some((case["check_passes"] == false).into()),
            "{name}"
        );
        assert_eq!(scratch.extracted("v.img"), expected, "{name}");
        assert_eq!(by_curl(&scratch, &Server::start(&scratch, &["v.img"])), expected, "{name}");
        assert!(scratch.read("v.img") == image, "{name} was altered");

        scratch.rmm(["image", "check", "v.img", "--repair"]).ok();
        scratch.write("added", "x");
        scratch.rmm(["image", "add", "v.img", "added"]).ok();
        scratch.rmm(["image", "check", "v.img"]).ok();
        assert_eq!(
            scratch.extracted("v.img"),
            expected.into_iter().chain(sums(&[scratch.path("added")])).collect(),
            "{name}"
        );
    }
}
