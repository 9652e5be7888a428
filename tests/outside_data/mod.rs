//! Files that we did not write, named by environment variables (see docs/internals/testing.md).
//!
//! pychapter10 is the judge of each recording's start time, counts per channel and warnings. Each is recovered whole,
//! also from over each of the others, and a flight that is generated like it has its channels and rates.

mod streams;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::*;
use crate::volumes::generate::generate_and_decode;

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set"))
}

pub fn recordings() -> Vec<PathBuf> {
    let mut files = files_in(Path::new(&variable("RMM_RECORDINGS")));
    files.retain(|path| path.extension().is_some_and(|extension| extension == "c10" || extension == "ch10"));
    assert!(!files.is_empty(), "RMM_RECORDINGS has no .c10 or .ch10 file");
    files
}

/// Puts every recording on `v.img`.
pub fn fill(scratch: &Scratch, block_size: &str) -> Sums {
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
#[ignore = "needs RMM_RECORDINGS and RMM_VOLUME_READER"]
fn recordings_come_back_whole_from_where_they_lie_with_an_images_times() {
    let scratch = Scratch::new();
    let expected = fill(&scratch, "512");
    let paths = recordings();
    let server = Server::start(&scratch, &paths.iter().map(|path| path.to_str().unwrap()).collect::<Vec<_>>());
    download_every_way(&scratch, &server, &expected);
    let listing = |server: Server| server.api().get("/api/files")["files"].take();
    let of_folder = listing(server);
    let of_image = listing(Server::start(&scratch, &["v.img"]));
    let closed = |file: &Value| file["closed"].as_str().unwrap().parse::<jiff::civil::DateTime>().unwrap();
    for (served, stored) in of_folder.as_array().unwrap().iter().zip(of_image.as_array().unwrap()) {
        assert_eq!(served["created"], stored["created"]);
        assert!(closed(served).duration_since(closed(stored)).abs().as_millis() <= 100, "{served} {stored}");
    }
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
        let _dhcp = lab.dhcp_server();
        let bay = lab.bay(stack, 1);
        let expected = fill(&lab.scratch, "512");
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
    assert_eq!(crate::protocols::sbp2_hosts::download_through_bus_resets(scratch), expected);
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
        let scratch = Scratch::new();
        let image = std::fs::read(folder.join(&name)).unwrap();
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
        scratch.rmm(["image", "check", "v.img", "--strict"]).ok();
        assert_eq!(
            scratch.extracted("v.img"),
            expected.into_iter().chain(sums(&[scratch.path("added")])).collect(),
            "{name}"
        );
    }
}

fn datagrams_in(scratch: &Scratch, capture: &Path) -> Vec<Vec<u8>> {
    // tshark reports a capture that ends in mid-frame as an error, after all the others.
    let payloads = scratch.run("tshark", ["-T", "fields", "-e", "udp.payload", "-r", capture.to_str().unwrap()]).stdout;
    payloads.split_whitespace().map(|line| hex::decode(line).unwrap()).collect()
}

fn decode(scratch: &Scratch, how: &str, datagrams: &[Vec<u8>]) -> Vec<u8> {
    scratch.write("datagrams", datagrams.iter().map(|datagram| hex::encode(datagram) + "\n").collect::<String>());
    scratch.run("python3", [&in_repository("tests/tools/streams.py"), how, "datagrams", "decoded"]).ok();
    scratch.read("decoded")
}

#[test]
#[ignore = "needs RMM_CAPTURES, tshark and pychapter10"]
fn captures_give_the_packets_that_they_hold_whole() {
    let scratch = Scratch::with_files("64MiB", &[]);
    let mut total = 0;
    let server = Server::recorder(&scratch, &["v.img"]);
    let captures = files_in(Path::new(&variable("RMM_CAPTURES")));
    for path in captures.iter().filter(|path| path.extension().is_some_and(|it| it == "pcap")) {
        let datagrams = datagrams_in(&scratch, path);
        assert!(!datagrams.is_empty(), "{path:?}");
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut telnet = server.telnet();
        telnet.expect(&[(&format!(".RECORD {name}"), "")]);
        send_datagrams(&server, &udp(), &datagrams);
        telnet.expect(&[(".STOP", "")]);
        assert_eq!(["LOST", "REPEATED", "LATE", "MALFORMED"].map(|it| telnet.count(it)), [0; 4], "{name}");

        let file = server.file(name);
        let expected = decode(&scratch, "capture", &datagrams);
        let preface = file.strip_suffix(&expected[..]).unwrap_or_else(|| panic!("{name} lacks packets"));
        assert!(whole_packets(preface).iter().all(|packet| packet[15] == 0x01), "only a setup record is in front");
        scratch.write("file", &file);
        let summary = scratch.run("python3", [&in_repository("tests/tools/summarize.py"), "file"]).ok().json();
        assert_eq!(summary["bytes"], file.len(), "{name}");
        println!("{name}: {} datagrams, {} packets", datagrams.len(), whole_packets(&expected).len());
        total += expected.len();
    }
    assert!(total > 0);
}

#[test]
#[ignore = "needs RMM_RECORDINGS"]
fn recordings_go_from_one_module_to_another_byte_for_byte() {
    let scratch = Scratch::new();
    let other = Scratch::with_files("1GiB", &[]);
    fill(&scratch, "512");
    let player = Server::recorder(&scratch, &["v.img"]);
    let recorder = Server::recorder(&other, &["v.img"]);
    for path in recordings() {
        let expected = whole_packets(&std::fs::read(&path).unwrap()).concat();
        for format in [Some(1), Some(2), Some(3), None] {
            let copy = dub(&player, &recorder, path.file_name().unwrap().to_str().unwrap(), format);
            assert!(copy == expected, "{path:?} in format {format:?}");
        }
    }
}

#[test]
#[ignore = "needs RMM_RECORDINGS and acranetwork"]
fn recordings_are_replayed_in_datagrams_that_acranetwork_decodes() {
    for path in recordings() {
        // Only as many packets are played as a socket's buffer is sure to hold.
        let mut room = 150_000usize;
        let mut packets = Vec::new();
        for packet in whole_packets(&std::fs::read(&path).unwrap()) {
            if let Some(left) = room.checked_sub(packet.len().max(1500)) {
                room = left;
                packets.push(packet);
            }
        }
        let scratch = Scratch::with_files("8MiB", &[("f", &packets.concat())]);
        let server = Server::recorder(&scratch, &["v.img"]);
        for format in 1..=3 {
            let socket = udp();
            let mut telnet = server.telnet();
            let port = socket.local_addr().unwrap().port();
            telnet.expect(&[(&format!(".PUBLISH_FILE START 127.0.0.1 {port} f FULL FORMAT {format}"), "")]);
            telnet.wait_for_state("01");
            let datagrams = waiting_datagrams(&socket);
            // AcraNetwork cannot decode the segments of Format 1.
            let supported = packets.iter().filter(|packet| format > 1 || packet.len() <= 1468).flatten();
            assert!(decode(&scratch, "acra", &datagrams).iter().eq(supported), "{path:?} in format {format}");
        }
    }
}

#[test]
#[ignore = "needs RMM_RECORDINGS and pychapter10"]
fn recordings_are_counted_by_channel_as_pychapter10_does() {
    let scratch = Scratch::new();
    for path in recordings().iter().map(|path| path.to_str().unwrap()) {
        let found = scratch.rmm(["inspect", path, "--json"]).json();
        let ours = found["channels"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| ["id", "packets", "bytes"].map(|key| it[key].clone()).to_vec());
        let theirs = scratch.run("python3", [&in_repository("tests/tools/count_channels.py"), path]).ok().json();
        assert_eq!(Value::from_iter(ours), theirs, "{path}");
    }
}

#[test]
#[ignore = "needs RMM_RECORDINGS and pychapter10"]
fn pychapter10_confirms_each_warning_on_real_recordings() {
    let scratch = Scratch::new();
    for path in recordings() {
        let path = path.to_str().unwrap();
        let mut ours = BTreeMap::<_, u64>::new();
        for it in scratch.rmm(["inspect", path, "--json"]).json()["warnings"].as_array().unwrap() {
            let key = (it["kind"].as_str().unwrap().to_owned(), it["channel"].as_u64());
            *ours.entry(key).or_default() += it["count"].as_u64().unwrap();
        }
        let theirs = scratch.run("python3", [&in_repository("tests/tools/confirm_warnings.py"), path]).ok().json();
        let theirs: Vec<(String, Option<u64>, u64)> = serde_json::from_value(theirs).unwrap();
        assert_eq!(ours, theirs.into_iter().map(|(kind, channel, count)| ((kind, channel), count)).collect(), "{path}");
    }
}

#[test]
#[ignore = "needs RMM_RECORDINGS"]
fn recordings_are_recovered_with_no_directory_and_told_from_each_other() {
    let scratch = Scratch::new();
    let files: Vec<_> = recordings().iter().map(|path| std::fs::read(path).unwrap()).collect();
    let recovered = |image: Vec<u8>| {
        scratch.write("v.img", image);
        _ = std::fs::remove_dir_all(scratch.path("out"));
        scratch.rmm(["image", "recover", "v.img", "out"]);
        scratch.contents("out")
    };
    fill(&scratch, "512");
    scratch.patch("v.img", 0, &[0; 1024]);
    assert!(recovered(scratch.read("v.img")).into_iter().eq(files.iter().map(|file| whole_packets(file).concat())));
    // Each recording is written over each other one and cut off, with a sector of zeros shortly before the cut.
    let mut pairs = Vec::new();
    for new in &files {
        for old in &files {
            if old != new {
                pairs.push((new, old));
            }
        }
    }
    for (n, (new, old)) in pairs.into_iter().enumerate() {
        let cut = (new.len() * (60 + n % 39) / 100) / 512 * 512;
        let hole = cut * 9 / 10 / 512 * 512;
        let mut end = 0;
        let mut image = [&new[..cut], old.get(cut..).unwrap_or_default()].concat();
        image[hole..hole + 512].fill(0);
        let found = recovered(image);
        let back = whole_packets(&found[0]);
        let own = whole_packets(new);
        let doubtful = |packet: &Vec<u8>| packet[14] & 3 == 0 && found[1..].contains(packet);
        for packet in &own {
            end += packet.len();
            let is_whole = end <= cut && (end <= hole || end - packet.len() >= hole + 512);
            assert!(
                !is_whole || back.contains(packet) || doubtful(packet),
                "pair {n}: the packet that ends at {end} is lost"
            );
        }
        assert!(
            back.iter().all(|packet| own.iter().any(|it| it[..24] == packet[..24])),
            "pair {n}: another's packet is in it"
        );
    }
}

#[test]
#[ignore = "needs RMM_RECORDINGS, pychapter10 and ffmpeg"]
fn flights_like_real_recordings_have_their_setups_channels_and_rates() {
    let scratch = Scratch::new();
    for path in recordings() {
        let path = path.to_str().unwrap();
        generate_and_decode(&scratch, &["--tmats", path, "--duration", "1s"]);
        generate_and_decode(&scratch, &["--like", path, "--duration", "2s"]);
        let [real_setup, setup] =
            [path, "flight.ch10"].map(|file| scratch.rmm(["inspect", file, "--tmats"]).ok().stdout);
        assert_eq!(real_setup, setup);
        let [real, like] = [path, "flight.ch10"].map(|file| scratch.rmm(["inspect", file, "--json"]).json());
        let time = |name: &str| real[name].as_str().unwrap().parse::<jiff::civil::DateTime>().unwrap();
        let seconds = time("end").duration_since(time("start")).as_secs_f64();
        let channels = |found: &Value| found["channels"].as_array().unwrap().clone();
        assert_eq!(channels(&real).len(), channels(&like).len(), "{path}");
        for (real, like) in channels(&real).iter().zip(channels(&like)) {
            assert_eq!([&real["id"], &real["type"]], [&like["id"], &like["type"]], "{path}");
            // A few packets, or a moment's, do not show a rate.
            if seconds > 1.0 && real["packets"].as_u64() > Some(20) && real["type"].as_u64() > Some(0x11) {
                let ratio = like["bytes"].as_f64().unwrap() / 2.0 / (real["bytes"].as_f64().unwrap() / seconds);
                assert!((0.8..1.25).contains(&ratio), "{path}: channel {} has {ratio} times the rate", real["id"]);
            }
        }
    }
}
