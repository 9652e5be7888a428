//! `rmm download`: each cartridge's own folder, several modules and copies, and what tells a true copy from a false one.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::*;

/// Serves `image`, and downloads it into `out`. Returns the name of the folder that it has got.
fn folder_for(scratch: &Scratch, image: &str, serving: &[&str], options: &[&str]) -> String {
    let server = Server::start(scratch, &[&[image], serving].concat());
    let log = scratch.rmm([&["download", &server.host(), "out", "--json"], options].concat()).ok().json();
    log["folder"].as_str().unwrap().strip_prefix("out/").unwrap().to_owned()
}

#[test]
fn each_cartridge_gets_a_folder_of_its_own_and_a_second_run_finds_it_again() {
    let plain_ftp = (&["--strict"][..], &["--wire", "ftp"][..]);
    for (volume, (serving, options), folders) in [
        (&[][..], (&[][..], &[][..]), ["ch10dir001", "ch10dir002", "ch10dir003"]),
        (&["--name", "JET 1"], (&[], &[]), ["jet 1", "jet 1~2", "jet 1~3"]),
        (&[], plain_ftp, ["ch10dir001", "ch10dir002", "ch10dir003"]),
    ] {
        let scratch = Scratch::new();
        let cartridges = [flights(1), flights(2), vec![timed_flight(200, 2).concat()]];
        let images = ["a.img", "lookalike.img", "other.img"];
        for (image, files) in images.iter().zip(&cartridges) {
            scratch.make_cartridge(image, volume, files);
        }
        for index in [0, 1, 2, 2, 1, 0] {
            assert_eq!(folder_for(&scratch, images[index], serving, options), folders[index]);
        }
        assert!(scratch.copies("out") == cartridges.concat());

        // Neither a flight more, nor a free number before its own, makes it another cartridge.
        fs::remove_dir_all(scratch.path("out").join(folders[0])).unwrap();
        scratch.write("later", timed_flight(201, 1).concat());
        scratch.rmm(["image", "add", "other.img", "later"]).ok();
        assert_eq!(folder_for(&scratch, "other.img", serving, options), folders[2]);
    }
}

#[test]
fn two_unnamed_volumes_are_not_merged_by_extract_either() {
    let scratch = Scratch::new();
    scratch.make_cartridge("a.img", &[], &flights(1));
    scratch.make_cartridge("b.img", &[], &[timed_flight(200, 2).concat()]);
    for image in ["a.img", "b.img", "a.img"] {
        scratch.rmm(["image", "extract", image, "out"]).ok();
    }
    assert_eq!(scratch.names("out"), ["ch10dir001", "ch10dir002"]);
    assert!(scratch.contents("out/ch10dir001") == flights(1));
}

#[test]
fn a_long_part_is_compared_from_its_first_byte() {
    let long = vec![1; 70 << 20];
    let scratch = Scratch::with_files("80MiB", &[("long", &long)]);
    let server = Server::start(&scratch, &["v.img"]);
    fs::create_dir(scratch.path("out")).unwrap();
    scratch.write("out/long.part", &long[..69 << 20]);
    scratch.patch("out/long.part", 100, b"another flight");
    scratch.rmm(["download", &server.host(), "out", "--keep-names"]).fails(1, "holds other data");
    assert_eq!(scratch.names("out"), ["long.part"]);
}

#[test]
#[ignore = "needs root"]
fn a_copy_is_compared_as_its_disk_gives_it_as_root() {
    let scratch = Scratch::new();
    let flight = timed_flight(100, 3).concat();
    scratch.make_cartridge("v.img", &[], std::slice::from_ref(&flight));
    scratch.write("stick.img", vec![0; 16 << 20]);
    scratch.run("mkfs.ext4", ["-q", "stick.img"]).ok();
    let stick = LoopDevice::attach(&scratch, "stick.img", &[]);
    let _mount = Mount::new(&scratch, "stick", &[&stick.0]);
    let spoil = {
        let image = scratch.path("stick.img");
        move || {
            let mut bytes = fs::read(&image).unwrap();
            let places: Vec<_> =
                (0..bytes.len()).step_by(1024).filter(|&at| bytes[at..][..64] == flight[40_960..][..64]).collect();
            for at in places {
                bytes[at] ^= 1;
                let file = fs::File::options().write(true).open(&image).unwrap();
                std::os::unix::fs::FileExt::write_all_at(&file, &bytes[at..=at], at as u64).unwrap();
            }
        }
    };
    let server = Server::start(&scratch, &["v.img"]);
    scratch.rmm(["download", &server.host(), "stick/earlier"]).ok();
    spoil();
    scratch.rmm(["download", &server.host(), "stick/earlier"]).fails(1, "holds other data");

    // The disk loses a bit between the writing and the reading back.
    let relay = Relay::of_commands(server.at("telnet"), data_ports(&server), move |command| {
        if command == ".TICKET" {
            spoil();
        }
        None
    });
    scratch
        .rmm(["download", &relay.host(), "out", "--also", "stick/now", "--erase", "--yes"])
        .fails(1, "the disk has not kept what was written to it");
    assert!(scratch.names("stick/now/ch10dir001")[0].ends_with(".ch10.suspect"));
    assert_eq!(file_count(&server), 1);
}

/// A relay that flips a bit the first `count` times that the middle of `flight` passes.
fn flipping(server: &Server, flight: &[u8], count: u32) -> Relay {
    let marker = flight[50_000..][..8].to_vec();
    let flips = AtomicU32::new(0);
    Relay::of_bytes(server.at("iscsi"), move |piece| {
        if let Some(at) = piece.windows(marker.len()).position(|bytes| bytes == marker)
            && flips.fetch_add(1, SeqCst) < count
        {
            piece[at] ^= 4;
        }
    })
}

#[test]
fn a_bit_that_flips_on_the_way_is_seen_by_its_checksum_or_by_a_second_read() {
    let without_checksums = flight(100, 10, 1000).concat();
    for (recording, options) in [(timed_flight(100, 3).concat(), &[][..]), (without_checksums, &["--verify"])] {
        let scratch = Scratch::new();
        scratch.make_cartridge("v.img", &[], std::slice::from_ref(&recording));
        let server = Server::start(&scratch, &["v.img"]);
        let relay = flipping(&server, &recording, 1);
        let address = format!("iscsi://{}", relay.address);
        let download = || scratch.rmm([&["download", &address, "out"], options].concat());
        download().fails(1, "two reads of it differ");
        assert!(matches!(&scratch.names("out/ch10dir001")[..], [name] if name.ends_with(".ch10.suspect")));
        let log = scratch.rmm([&["download", &address, "out", "--json"], options].concat()).ok().json();
        assert!(scratch.read(log["files"][0]["path"].as_str().unwrap()) == recording);
    }
}

#[test]
fn a_long_flight_has_the_findings_that_inspect_gives_it() {
    let mut packets = timed_flight(100, 150);
    packets[900][100] ^= 1;
    packets.drain(300..520);
    let recording = packets.concat();
    assert!(recording.len() > 4 << 20);
    let scratch = Scratch::with_files("16MiB", &[("1", &recording)]);
    let server = Server::start(&scratch, &["v.img"]);
    let ran = scratch.rmm(["download", &server.host(), "out", "--json"]).ok();
    assert_has(&ran.stderr, "1: fault data-checksum at 10:01:21, channel 2");
    assert_has(&ran.stderr, "1 is damaged, and is read a second time.");
    let file = &ran.json()["files"][0];
    let inspected = scratch.rmm(["inspect", "v.img", "1", "--json"]).json();
    assert!(file["warnings"].as_array().unwrap().iter().any(|warning| warning["kind"] == "dropout"));
    assert_eq!((&file["faults"], &file["warnings"]), (&inspected["faults"], &inspected["warnings"]));
    assert_eq!((&file["sha256"], &file["verified"]), (&json!(sha256(&recording)), &json!(true)));
}

#[test]
fn a_module_that_fails_does_not_stop_the_others() {
    let scratch = Scratch::new();
    scratch.make_cartridge("a.img", &[], &flights(1));
    scratch.make_cartridge("b.img", &[], &flights(2));
    let servers = ["a.img", "b.img"].map(|image| Server::start(&scratch, &[image]));
    let [port] = free_ports("127.0.0.1");
    let hosts = [servers[0].host(), format!("127.0.0.1:{port}"), servers[1].ftp_url("")];
    for naming in ["--verify", "--keep-names"] {
        let arguments = ["download", &hosts[0], &hosts[1], &hosts[2], "out", "--also", "spare", naming, "--json"];
        for _ in 0..2 {
            let result = scratch.rmm(arguments).fails(1, "2 of 3 modules done").json();
            let verdicts = result["modules"].as_array().unwrap().iter().map(|module| module["verdict"].as_str());
            assert!(result["ok"] == false && verdicts.eq([Some("pass"), None, Some("pass")]), "{result}");
            assert_has(result["modules"][1]["error"].as_str().unwrap(), "cannot reach Telnet");
        }
        for folder in ["out", "spare"] {
            assert_eq!(scratch.names(folder), ["ch10dir001", "ch10dir002", "logs"]);
            let copies = scratch.copies(folder);
            assert!(copies == [flights(1), flights(2)].concat() || copies == [flights(2), flights(1)].concat());
            fs::remove_dir_all(scratch.path(folder)).unwrap();
        }
    }
}

#[test]
fn the_modules_that_a_search_finds_are_downloaded() {
    let scratch = Scratch::new();
    let servers = [(); 2].map(|()| Server::start(&scratch, &[]));
    let agents = servers.each_ref().map(|server| server.at("slp").to_string());
    scratch.rmm(["download", "--discover", &agents[0], &agents[1], "out"]).ok();
    assert_eq!(scratch.copies("out").len(), 6);
    let [port] = free_ports("127.0.0.1");
    scratch.rmm(["download", "--discover", &format!("127.0.0.1:{port}"), "out"]).fails(1, "no RMM answered");
}

#[test]
fn a_slip_on_the_command_line_downloads_nothing() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let host = server.host();
    for (words, code, error) in [
        (host.clone(), 2, "give a <HOST> and a <FOLDER>"),
        (format!("{host} 127.0.0.1:1 --erase --yes"), 2, "looks like a module"),
        ("http://a out".into(), 2, "expected HOST[:PORT]"),
        (format!("{host} {host} out"), 1, "is named twice"),
        (format!("{host} out --also ./out/"), 1, "would be one copy"),
        (format!("{host} out --yes"), 2, "--erase"),
        (format!("{host} out --erase --yes --number 1"), 1, "does not go with --name"),
        (format!("{} out --erase --yes", server.ftp_url("folder")), 1, "without a folder"),
        (format!("{} out --wire iscsi", server.ftp_url("")), 1, "cannot be read over iSCSI"),
    ] {
        scratch.rmm(["download"].into_iter().chain(words.split(' '))).fails(code, error);
        assert!(!scratch.path("out").exists() && file_count(&server) == 3, "{words}");
    }
}
