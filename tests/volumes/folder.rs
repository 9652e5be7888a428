//! `rmm serve FOLDER`, and `rmm serve` of recordings: a volume laid over files that are never written.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// A scratch folder with the folder `flights`, which has these files.
fn with_folder(files: &[(&str, &[u8])]) -> Scratch {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("flights")).unwrap();
    for (name, bytes) in files {
        scratch.write(&format!("flights/{name}"), bytes);
    }
    scratch
}

fn recording() -> Vec<u8> {
    flight(300, 10, 4000).concat()
}

fn names(server: &Server) -> Vec<String> {
    server.ftp().text("NLST").lines().map(str::to_owned).collect()
}

/// Each file's first block and size, by `.FILES`.
fn places(server: &Server) -> Vec<(u32, usize)> {
    let place = |line: &str| {
        let words: Vec<_> = line.rsplit(' ').collect();
        (words[3].parse().unwrap(), words[2].parse().unwrap())
    };
    server.telnet().ask(".FILES").lines().map(place).collect()
}

fn serve_fails(scratch: &Scratch, media: &[&str], message: &str) {
    scratch.rmm([&["serve"], media, &FREE_PORTS].concat()).fails(1, message);
}

#[test]
fn every_service_gives_a_folders_files_and_the_volume_has_no_fault() {
    let files: [(&str, &[u8]); 6] = [
        ("2", &noise(1, 512)),
        ("10", &noise(2, 513)),
        ("empty", b""),
        ("flight.ch10", &recording()),
        ("notes.txt", b"a"),
        ("run 2.b", &noise(3, 3_000_001)),
    ];
    let scratch = with_folder(&files);
    let server = Server::start(&scratch, &["flights", "--sbp2", "bus"]);
    assert_eq!(names(&server), files.map(|(name, _)| name));
    for (name, bytes) in files {
        assert!(server.file(name) == bytes, "{name}");
    }
    let mut host = server.iscsi();
    for ((start, size), (name, bytes)) in places(&server).into_iter().zip(files) {
        let blocks = host.read_blocks(start, size.div_ceil(512).max(1) as u16);
        assert!(blocks[..size] == *bytes && blocks[size..].iter().all(|&byte| byte == 0), "{name}");
    }
    scratch.rmm(["download", "sbp2:bus", "copy", "--keep-names"]).ok();
    let mut copies = scratch.sums("copy");
    copies.retain(|name, _| files.iter().any(|file| file.0 == name));
    assert_eq!(copies, scratch.sums("flights"));
    let listing = server.api().get("/api/files");
    let status = server.api().get("/api/status");
    assert_eq!(
        [&listing["name"], &listing["faults"], &status["media"]["overlay"]],
        [&json!("flights"), &json!([]), &json!(true)]
    );
    assert_eq!(files_in(&scratch.path("flights")).len(), 6, "nothing is put among the files");
}

#[test]
fn nothing_that_a_host_does_reaches_the_files() {
    for media in ["flights", "flights/flight.c10"] {
        let scratch = with_folder(&[("flight.c10", &recording())]);
        let stamp = || fs::metadata(scratch.path("flights/flight.c10")).unwrap().modified().unwrap();
        let before = stamp();
        let server = Server::recorder(&scratch, &[media]);
        let mut telnet = server.telnet();
        let mut host = server.iscsi();
        let start = places(&server)[0].0;
        assert_eq!(names(&server), ["flight.c10"]);

        host.write_blocks(start + 3, &[7; 1024]);
        let mut patched = recording();
        patched[1536..2560].fill(7);
        assert!(server.file("flight.c10") == patched);
        assert_has(&server.ftp().store("recorder_configuration_file_SAVE_1", &setup_packet("G\\106:17;")), "226");

        assert_eq!(telnet.job(".ERASE"), "S 01 00 00");
        assert_eq!(names(&server), [""; 0]);
        let packets = flight(50, 10, 30_000);
        telnet.expect(&[(".RECORD new", "")]);
        connect(server.at("stream")).write_all(&packets.concat()).unwrap();
        wait_until("the packets are in", || telnet.count("PACKETS") == 51);
        telnet.expect(&[(".STOP", "")]);
        assert!(server.file("new") == packets.concat());

        let iqn = server.iqn().to_owned();
        assert_eq!(server.stop(Signal::TERM), Some(0));
        assert!(scratch.read("flights/flight.c10") == recording() && stamp() == before, "{media}");
        assert_eq!(files_in(&scratch.path("flights")).len(), 1);
        let again = Server::start(&scratch, &[media]);
        assert!(again.file("flight.c10") == recording());
        assert_eq!(again.iqn(), iqn, "hosts know the module after a restart");
    }
}

#[test]
fn a_sanitize_says_that_it_is_a_rehearsal_and_its_report_proves_nothing() {
    let scratch = with_folder(&[("flight.c10", &recording())]);
    scratch.write("rmm.toml", "sanitize.single_pass = true");
    for run in ["0001", "0002"] {
        let server = Server::start(&scratch, &["flights", "--state", "state", "--config", "rmm.toml"]);
        let mut telnet = server.telnet();
        telnet.expect(&[(".STATUS", "S 01 00 00")]);
        assert!(server.file("flight.c10") == recording());
        assert_eq!(telnet.job(".SANITIZE"), "S 12 00 00");
        assert_eq!(server.iscsi().read_blocks(2, 1)[..24], *b"Secure EraseSecure Erase");
        assert_has(&server.log(), "this sanitize is a rehearsal");
        assert_eq!(server.api().get("/api/status")["sanitize"]["rehearsal"], true);
        let report = format!("state/reports/run-{run}-pass.json");
        let fields = scratch.json(&report);
        assert!(fields["summary"].as_str().unwrap().starts_with("REHEARSAL"), "{fields}");
        assert_eq!([&fields["medium"]["simulated_faults"], &fields["nist_800_88"]], [&json!(true), &json!(null)]);
        let certificate = String::from_utf8(scratch.read(&report.replace("json", "html"))).unwrap();
        assert!(certificate.contains("REHEARSAL: nothing was destroyed") && !certificate.contains("PASS"));
        scratch.rmm(["verify", "--report", &report]).fails(1, "the report is of a rehearsal");
        assert!(telnet.job(".INITIALIZE").starts_with("S 14"));
    }
    assert!(scratch.read("flights/flight.c10") == recording());
}

#[test]
fn a_rehearsal_never_takes_the_place_of_a_real_sanitize() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["sanitize", "v.img", "--yes"]).ok();
    serve_fails(&scratch, &["a", "run 2.b", "--state", "v.img.state"], "has the sanitize of a real medium");
}

#[test]
fn a_file_that_changes_gives_a_read_error_and_the_others_stay() {
    fn open(scratch: &Scratch) -> File {
        File::options().write(true).open(scratch.path("flights/a")).unwrap()
    }
    let changes: [fn(&Scratch); 7] = [
        |scratch| open(scratch).write_all_at(b"x", 200_000).unwrap(),
        |scratch| open(scratch).write_all_at(b"x", 300_000).unwrap(),
        |scratch| open(scratch).set_len(1000).unwrap(),
        |scratch| scratch.write("flights/a", noise(9, 300_000)),
        |scratch| fs::remove_file(scratch.path("flights/a")).unwrap(),
        |scratch| {
            scratch.write("new", noise(9, 300_000));
            fs::rename(scratch.path("new"), scratch.path("flights/a")).unwrap();
        },
        // As `cp --preserve` and `rsync --inplace --times` do.
        |scratch| {
            let file = open(scratch);
            let before = fs::metadata(scratch.path("flights/a")).unwrap();
            file.write_all_at(b"x", 0).unwrap();
            file.set_modified(before.modified().unwrap()).unwrap();
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        for was_read in [false, true] {
            let scratch = with_folder(&[("a", &noise(1, 300_000)), ("b", &noise(2, 1000))]);
            let server = Server::start(&scratch, &["flights"]);
            assert!(!was_read || server.file("a") == noise(1, 300_000));
            change(&scratch);
            let mut host = server.iscsi();
            let mut ftp = server.ftp();
            for blocks in [512, 1] {
                let read = host.read(&read_10(2, blocks), usize::from(blocks) * 512);
                assert_eq!((read.check(), read.data.len()), ([3, 0x11, 0], 0), "change {number}");
            }
            let _data = ftp.open("RETR a");
            assert_has(&ftp.reply(), "451");
            assert_has(&server.log(), "flights/a");
            assert_eq!(server.file("b"), noise(2, 1000));
        }
    }
}

#[test]
fn what_is_on_its_way_to_a_slow_host_is_never_the_changed_bytes() {
    let old = noise(1, 24 << 20);
    let scratch = with_folder(&[("a", &old)]);
    let server = Server::start(&scratch, &["flights"]);
    let start = places(&server)[0].0;
    let mut host = server.iscsi();
    let mut ftp = server.ftp();
    let tag = host.begin(0xC1, &read_10(start, 256), 128 << 10, &[]);
    let mut data = ftp.open("RETR a");
    for stream in [&host.stream, &data] {
        assert_eq!(stream.peek(&mut [0]).unwrap(), 1);
    }
    File::options().write(true).open(scratch.path("flights/a")).unwrap().write_all(&noise(2, 24 << 20)).unwrap();
    assert!(host.finish(tag, &[]).good() == old[..128 << 10]);
    let mut got = Vec::new();
    assert!(data.read_to_end(&mut got).is_err() && old.starts_with(&got));
    assert_eq!(ftp.code(), 451);
}

/// A host that queues reads is lent the file's own pages, so its data do change. Its status then says so.
#[test]
fn a_host_that_queues_reads_gets_its_status_only_once_it_has_the_data() {
    let old = noise(1, 1 << 20);
    let scratch = with_folder(&[("a", &old)]);
    let server = Server::start(&scratch, &["flights"]);
    let start = places(&server)[0].0;
    let mut host = server.iscsi();
    let reads = [start, start + 512].map(|block| host.command(0xC1, &read_10(block, 512), 256 << 10));
    let tags = reads.each_ref().map(|read| read.word(16));
    host.stream.write_all(&reads.map(|read| host.encode(read)).concat()).unwrap();
    assert!(tags.map(|tag| host.finish(tag, &[]).good()).concat() == old[..512 << 10]);

    let opcodes = |status: &[Pdu]| status.iter().map(|pdu| pdu.header[0]).collect::<Vec<_>>();
    for (buffer, residual) in [(256 << 10, 0), (300 << 10, -(44 << 10)), (200 << 10, 56 << 10)] {
        let read = host.read(&read_10(start, 512), buffer);
        assert_eq!((opcodes(&read.pdus), read.residual), (vec![0x25, 0x21], residual));
        assert!(read.good() == old[..buffer.min(256 << 10)]);
    }
    // Its first part is lent, and its end is copied.
    let across_the_end = host.read(&read_10(start, 2100), 2100 * 512).good();
    assert!(across_the_end[..1 << 20] == old);
    let tag = host.begin(0xC1, &read_10(start, 512), 256 << 10, &[]);
    assert_eq!(host.stream.peek(&mut [0]).unwrap(), 1);
    File::options().write(true).open(scratch.path("flights/a")).unwrap().write_all(&noise(2, 1 << 20)).unwrap();
    assert_eq!(host.finish(tag, &[]).check(), [3, 0x11, 0]);
}

/// The host's commands acknowledge statuses, which then stand in for pings.
#[test]
fn a_host_with_a_full_queue_gets_good_only_for_the_first_bytes() {
    const SIZE: usize = 1 << 20;
    let old = noise(1, SIZE);
    for change_after in [10, 13, 30] {
        let scratch = with_folder(&[("a", &old)]);
        let server = Server::start(&scratch, &["flights"]);
        let mut host = server.iscsi();
        let read = read_10(places(&server)[0].0, 2048);
        let mut queued: HashMap<_, Vec<u8>> =
            (0..8).map(|_| (host.begin(0xC1, &read, SIZE, &[]), Vec::new())).collect();
        let mut good = 0;
        while !queued.is_empty() {
            let pdu = host.receive();
            match (pdu.header[0], pdu.word(16)) {
                (0x20, _) => host.answer_ping(&pdu),
                (0x25, tag) => queued.get_mut(&tag).unwrap().extend(&pdu.data),
                _ => {}
            }
            if pdu.header[0] == 0x21 || (pdu.header[0] == 0x25 && pdu.header[1] & 1 == 1) {
                let data = queued.remove(&pdu.word(16)).unwrap();
                if pdu.header[3] != 0 {
                    assert!(good >= change_after);
                    continue;
                }
                assert!(data == old, "read {good}");
                good += 1;
                if good == change_after {
                    let file = File::options().write(true).open(scratch.path("flights/a")).unwrap();
                    file.write_all_at(&noise(2, SIZE), 0).unwrap();
                }
                if good <= change_after {
                    queued.insert(host.begin(0xC1, &read, SIZE, &[]), Vec::new());
                }
            }
        }
        assert!(good < change_after + 8, "the last read came after the change");
    }
}

#[test]
fn forbidden_names_get_safe_ones_and_what_is_left_out_is_said() {
    let long = |end| format!("{}{end}.ch10", "flight of the first prototype ".repeat(3));
    let scratch = with_folder(&[
        ("a:b", b"1"),
        ("a_b", b"2"),
        ("Zürich [2]", b"3"),
        (&long(1), b"4"),
        (&long(2), b"5"),
        ("x\r\n226 y ", b"6"),
        (".hidden.ch10", &recording()),
        (".DS_Store", b"7"),
    ]);
    fs::write(scratch.path("flights").join(OsStr::from_bytes(b"y\xFF")), "8").unwrap();
    fs::create_dir(scratch.path("flights/older")).unwrap();
    scratch.write("flights/older/a_b", "9");
    symlink("a_b", scratch.path("flights/z")).unwrap();
    scratch.run("mkfifo", ["flights/pipe"]).ok();
    scratch.write("flights/transcript", "");
    let server = Server::start(&scratch, &["flights", "flights/older", "--transcript", "flights/transcript"]);
    let expected = [
        ("Z__rich _2_", "3"),
        ("a_b~2", "1"),
        ("a_b", "2"),
        ("flight of the first prototype f_e first prototype 1.ch10", "4"),
        ("flight of the first prototype f_e first prototype 2.ch10", "5"),
        ("x__226 y_", "6"),
        ("y_", "8"),
        ("z", "2"),
        ("a_b~3", "9"),
    ];
    assert_eq!(names(&server), [&["_hidden.ch10"][..], &expected.map(|(name, _)| name)].concat());
    for (name, text) in expected {
        assert_eq!(server.file(name), text.as_bytes());
    }
    assert_eq!(server.api().get("/api/files")["faults"], json!([]));
    for said in
        [".DS_Store\" is left out", "older\" is left out", "pipe\" is left out", "\"a:b\" is served as \"a_b~2\""]
    {
        assert_has(&server.log(), said);
    }
}

#[test]
fn a_transfer_file_is_served_as_its_files() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["image", "export", "v.img", "v.tf10"]).ok();
    let before = scratch.read("v.tf10");
    let server = Server::start(&scratch, &["v.tf10"]);
    assert_eq!(server.api().get("/api/files")["name"], "FLIGHT 042");
    assert!(server.file("a") == scratch.read("a") && server.file("run 2.b") == scratch.read("run 2.b"));
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    assert!(scratch.read("v.tf10") == before);
    scratch.write("renamed.bin", &before);
    let renamed = Server::start(&scratch, &["renamed.bin"]);
    assert_eq!(names(&renamed), ["a", "run 2.b"]);
    assert_eq!(renamed.telnet().job(".ERASE"), "S 01 00 00");
    assert!(scratch.read("renamed.bin") == before);
    scratch.write("cut.tf10", &before[..200_000]);
    serve_fails(&scratch, &["cut.tf10"], "it is damaged");
}

#[test]
fn a_recording_is_known_by_its_first_packet_or_its_name_and_anything_else_is_a_disk() {
    let scratch = Scratch::with_volume();
    scratch.write("no extension", recording());
    scratch.write("damaged.CH10", &recording()[5..]);
    scratch.write("volume.ch10", scratch.read("v.img"));
    for (media, files) in [
        ("no extension", &["no extension"][..]),
        ("damaged.CH10", &["damaged.CH10"]),
        ("volume.ch10", &["a", "run 2.b"]),
    ] {
        assert_eq!(names(&Server::start(&scratch, &[media])), files);
    }
    let blank = Server::start(&scratch, &["run 2.b"]);
    assert_has(&blank.log(), "holds data but no directory: it is served as a blank disk");
    scratch.rmm(["sanitize", "no extension"]).fails(1, "everything on the RECORDING");
    assert_eq!(blank.telnet().job(".ERASE"), "S 01 00 00");
    assert_eq!(scratch.read("run 2.b")[512..520], *b"FORTYtwo");
}

#[test]
fn what_cannot_be_served_whole_is_refused_by_name() {
    let scratch = Scratch::with_volume();
    serve_fails(&scratch, &["a", "missing"], "cannot serve missing: No such file");
    serve_fails(&scratch, &["a", "v.img"], "v.img is an image, and an image is served alone");
    serve_fails(&scratch, &["a", "/dev/null"], "it is not a regular file");
    serve_fails(&scratch, &["a", "usb:1234:5678"], "a USB disk is served alone");
    fs::create_dir(scratch.path("flights")).unwrap();
    assert_eq!(names(&Server::start(&scratch, &["flights"])), [""; 0]);
    serve_fails(&scratch, &["flights", "--state", "./flights"], "hosts would get its keys");
    symlink("gone", scratch.path("flights/link")).unwrap();
    serve_fails(&scratch, &["flights"], "cannot serve flights/link");
}

#[test]
fn a_configuration_names_several_files_and_a_bench_shares_one_folder() {
    let scratch = with_folder(&[("a", b"1"), ("b", b"2")]);
    scratch.write("flights/rmm.toml", "media = ['b', 'a']");
    assert_eq!(names(&Server::start(&scratch, &["--config", "flights/rmm.toml"])), ["b", "a"]);
    scratch.write("flights/day:1", "3");
    scratch.write("flights/rmm.toml", "media = ['day:1', 'a']");
    assert_eq!(names(&Server::start(&scratch, &["--config", "flights/rmm.toml"])), ["day_1", "a"]);
    scratch.write("flights/rmm.toml", "media = 'day:2'");
    serve_fails(&scratch, &["--config", "flights/rmm.toml"], " day:2 does not exist");
    scratch.write("day:2", [0; 4096]);
    serve_fails(&scratch, &["--config", "flights/rmm.toml"], "flights/day:2 does not exist");
    scratch.write("bench.toml", "[[module]]\ncount = 3\nmedia = 'flights'");
    scratch.rmm(["config", "check", "--kind", "bench", "bench.toml"]).ok();
    scratch.write("empty.toml", "media = []");
    scratch.rmm(["config", "check", "empty.toml"]).fails(1, "the list is empty");
}

#[test]
fn a_thousand_large_files_take_few_descriptors_and_no_room() {
    let scratch = with_folder(&[]);
    for number in 0..1000u64 {
        let file = File::create(scratch.path(&format!("flights/{number}"))).unwrap();
        file.write_all_at(&noise(number, 512), (100 << 20) - 512).unwrap();
    }
    let mut command = scratch.command("prlimit");
    command.args(["--nofile=256", RMM, "serve", "flights"]).args(FREE_PORTS);
    let server = Server::spawn(&scratch, command);
    let mut host = server.iscsi();
    let places = places(&server);
    assert_eq!(places.len(), 1000);
    assert!(places.iter().all(|(start, _)| start % 32 == 0), "large files start at a page");
    assert_eq!(server.api().get("/api/files")["faults"], json!([]));
    for (number, (start, size)) in (0..).zip(places) {
        assert_eq!(host.read_blocks(start + (size / 512) as u32 - 1, 1), noise(number, 512));
    }
    assert!(server.descriptors() < 70, "{}", server.descriptors());
}

#[test]
fn a_repeated_error_is_logged_once_with_its_count_and_the_transcript_has_every_one() {
    let scratch = with_folder(&[("a", &noise(1, 300_000)), ("b", &noise(2, 300_000))]);
    let server = Server::start(&scratch, &["flights", "--transcript", "transcript"]);
    let places = places(&server);
    let mut host = server.iscsi();
    scratch.write("flights/a", "new");
    scratch.write("flights/b", "new");
    for block in 0..500 {
        for (start, _) in &places {
            assert_eq!(host.read(&read_10(start + block, 1), 512).check(), [3, 0x11, 0]);
        }
    }
    let log_file = files_in(&scratch.path(""))
        .into_iter()
        .find(|path| path.file_name().unwrap().as_bytes().starts_with(b"log"))
        .unwrap();
    assert_eq!(server.stop(Signal::TERM), Some(0));
    let log = fs::read_to_string(log_file).unwrap();
    for file in ["flights/a\"", "flights/b\""] {
        let lines: Vec<_> = log.lines().filter(|line| line.contains(file)).collect();
        let count = |line: &&str| match line.split_once("(repeated ")?.1 {
            "once)" => Some(1),
            times => times.strip_suffix(" times)")?.parse::<u32>().ok(),
        };
        // A pause in the reads brings a count early, so there may be several.
        let counts: Vec<_> = lines.iter().filter_map(count).collect();
        assert_eq!(lines.len(), 1 + counts.len(), "{log}");
        // Each READ fails twice, since the module tries again to find the first bad block.
        assert!(counts.len() < 10 && counts.iter().sum::<u32>() == 999, "{log}");
    }
    let transcript = String::from_utf8(scratch.read("transcript")).unwrap();
    assert_eq!(transcript.matches("CHECK CONDITION 03/11/00").count(), 1000);
}

/// A scratch folder with the folder `flights`, whose files are named by their numbers and hold one block each.
fn with_numbered_files(count: u64) -> Scratch {
    let scratch = with_folder(&[]);
    for number in 0..count {
        scratch.write(&format!("flights/{number}"), noise(number, 512));
    }
    scratch
}

#[test]
fn the_modules_of_a_bench_share_one_budget_of_descriptors() {
    let scratch = with_numbered_files(70);
    let ports = "telnet.port = 0\nftp.port = 0\niscsi.port = 0\nslp.port = 0\nhttp.port = 0";
    scratch.write("bench.toml", format!("[[module]]\ncount = 20\nmedia = 'flights'\nbind = '127.0.1.1'\n{ports}"));
    let mut command = scratch.command("prlimit");
    command.args(["--nofile=1024", RMM, "bench", "bench.toml"]);
    let bench = Server::spawn(&scratch, command);
    let at_start = bench.descriptors();
    for (number, module) in bench.ready["modules"].as_array().unwrap().iter().enumerate() {
        let url = format!("iscsi://{}:{}", module["address"].as_str().unwrap(), module["iscsi"]);
        let copy = format!("copy{number}");
        scratch.rmm(["download", &url, &copy, "--keep-names"]).ok();
        assert!(scratch.sums(&copy).into_iter().filter(|(name, _)| name.len() <= 2).eq(scratch.sums("flights")));
    }
    wait_until("only a sixteenth of the limit stays open", || bench.descriptors() <= at_start + 64 + 1);
}

#[test]
fn a_lack_of_descriptors_is_never_taken_for_an_unreadable_file() {
    const LIMIT: usize = 100;
    let scratch = with_numbered_files(30);
    let mut command = scratch.command("prlimit");
    command.args([&format!("--nofile={LIMIT}"), RMM, "serve", "flights"]).args(FREE_PORTS);
    let server = Server::spawn(&scratch, command);
    let mut telnet = server.telnet();
    let health = telnet.ask(".HEALTH");
    let starts: Vec<u32> =
        telnet.ask(".FILES").lines().map(|line| line.rsplit(' ').nth(3).unwrap().parse().unwrap()).collect();
    let mut host = server.iscsi();
    let set_limit =
        |soft: usize| scratch.run("prlimit", [format!("--pid={}", server.pid()), format!("--nofile={soft}:")]).ok();

    // With this limit no descriptor can be had, whatever the module closes.
    set_limit(3);
    assert_eq!(host.read(&read_10(starts[15], 1), 512).check(), [2, 0x04, 0x07]);
    assert_has(&server.log(), "out of descriptors");
    set_limit(LIMIT);
    assert_eq!(host.read_blocks(starts[15], 1), noise(15, 512));

    // Connections take all the rest, so each file must take the place of the one before.
    let mut idle = Vec::new();
    while server.descriptors() < LIMIT {
        idle.push(server.telnet());
    }
    for (number, start) in (0..).zip(starts) {
        assert_eq!(host.read_blocks(start, 1), noise(number, 512));
    }
    assert_eq!(telnet.ask(".HEALTH"), health);
    assert!(!server.log().contains("media error"), "{}", server.log());
}
