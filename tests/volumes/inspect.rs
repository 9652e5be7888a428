//! `rmm inspect`, and the times that recordings get.

use serde_json::{Value, json};

use crate::support::*;

fn inspected(scratch: &Scratch, bytes: &[u8]) -> Value {
    scratch.write("f.ch10", bytes);
    scratch.rmm(["inspect", "f.ch10", "--json"]).json()
}

#[test]
fn a_sound_recording_shows_its_setup_channels_and_times() {
    let flight = timed_flight(100, 3).concat();
    let scratch = Scratch::new();
    let found = inspected(&scratch, &flight);
    assert_eq!(found["packets"], 34);
    assert_eq!(found["bytes"], flight.len());
    assert_eq!(found["start"], "2013-04-10T10:00:00");
    assert_eq!(found["end"], "2013-04-10T10:00:02.9");
    assert_eq!(found["year_from"], "origination-date");
    assert_eq!(found["faults"], json!([]));
    let bus = &found["channels"][2];
    assert_eq!(bus["id"], 2);
    assert_eq!(bus["type"], 0x19);
    assert_eq!(bus["type_name"], "MIL-STD-1553 F1");
    assert_eq!(bus["name"], "Bus A");
    assert_eq!(bus["packets"], 30);
    assert_eq!(bus["bytes"], 120_000);
    assert_eq!(bus["activity"].as_array().unwrap().iter().map(|it| it.as_u64().unwrap()).sum::<u64>(), 30);
    assert_has(&scratch.rmm(["inspect", "f.ch10"]).ok().stdout, "  program       Trial\n");
    assert_has(&scratch.rmm(["inspect", "f.ch10", "--tmats"]).ok().stdout, "G\\PN:Trial;G\\106:17;");

    scratch.rmm(["image", "create", "v.img", "f.ch10"]).ok();
    for name in ["f.ch10", "1"] {
        assert_eq!(scratch.rmm(["inspect", "v.img", name, "--json"]).ok().json(), found);
    }
    scratch.rmm(["image", "list", "f.ch10"]).fails(1, "begins like a recording, which `rmm inspect` reads");
    scratch.rmm(["inspect", "v.img", "--tmats"]).fails(1, "name one file");
    scratch.rmm(["inspect", "v.img", "2"]).fails(1, "has no file \"2\"");
}

#[test]
fn every_fault_is_named_with_its_offset() {
    let mut packets = timed_flight(100, 4);
    let scratch = Scratch::new();
    packets.swap(1, 2);
    packets[4][100] ^= 1;
    packets[6][5] ^= 1;
    packets[9] = vec![7; 33];
    packets[23] = time_packet(2, 10_002_000, 100, 36_009);
    packets.truncate(30);
    packets[29].truncate(1000);
    let at = |n: usize| packets[..n].concat().len();
    let expected = json!([
        [at(1), "order"],
        [at(4), "data-checksum"],
        [at(6), "header-checksum"],
        [at(7), "sequence-gap"],
        [at(9), "lost-sync"],
        [at(10), "sequence-gap"],
        [at(23), "time-step"],
        [at(29), "cut-end"],
    ]);
    let found = inspected(&scratch, &packets.concat());
    assert_eq!(
        json!(
            found["faults"].as_array().unwrap().iter().map(|it| json!([it["offset"], it["kind"]])).collect::<Vec<_>>()
        ),
        expected
    );
    scratch
        .rmm(["inspect", "f.ch10"])
        .fails(1, &format!("fault at byte {}, channel 1: the time steps by +7.00 s", at(23)));
    scratch.write("text", "no recording");
    scratch.rmm(["inspect", "text"]).fails(1, "there is no data packet");
    scratch.rmm(["inspect", "text", "--tmats"]).fails(1, "does not begin with a setup record");
}

#[test]
fn an_image_a_served_file_the_recorder_and_inspect_give_the_same_times() {
    let network = |longs: [u32; 3]| packet(1, 0x12, 1000, &longs.map(u32::to_le_bytes).concat());
    let plain = setup_packet("G\\106:17;");
    let tick = |day| time_packet(0, 0, day, 36_000);
    let mut ticks: Vec<_> = (0..50).map(|n| time_packet(n as u8, 1000 * n, 100, 36_000 + n)).collect();
    ticks[5] = vec![0; 40];
    let cases = [
        (vec![plain.clone(), network([0x01, 3_831_537_600, 1 << 31])], "2021-06-01T12:00:00.5", "12:00:00.5"),
        (vec![plain, network([0x11, 1_622_548_800, 250_000_000])], "2021-06-01T12:00:00.25", "12:00:00.25"),
        ([vec![setup_packet("G\\OD:04-02-2013;")], ticks].concat(), "2013-04-10T10:00:00", "10:00:49"),
        (vec![setup_packet("R-1\\RI4:12-31-2018-23-50-00;"), tick(1)], "2019-01-01T10:00:00", "10:00:00"),
        (
            vec![setup_packet("G\\COM:a;R-1\\"), setup_packet("RI4:04-10-2013-09-00-00;"), tick(100)],
            "2013-04-10T10:00:00",
            "10:00:00",
        ),
        (
            vec![setup_packet("<Tmats><OriginationDate>2015-02-01</OriginationDate></Tmats>"), tick(100)],
            "2015-04-10T10:00:00",
            "10:00:00",
        ),
    ];
    for (packets, created, closed) in cases {
        let scratch = Scratch::with_files("4MiB", &[("f.ch10", &packets.concat())]);
        let recorder = Server::recorder(&scratch, &["v.img"]);
        let found = inspected(&scratch, &packets.concat());
        recorder.telnet().expect(&[(".RECORD", "")]);
        let sound: Vec<_> = packets.iter().filter(|packet| packet[0] == 0x25).cloned().collect();
        send_datagrams(&recorder, &udp(), &format_1(&sound, 0));
        recorder.telnet().expect(&[(".STOP", "")]);
        let served = Server::start(&scratch, &["f.ch10"]);
        let files = |volume: &str| scratch.rmm(["image", "list", volume, "--json"]).ok().json()["files"].take();
        let stored = files("v.img");
        let overlaid = files(&served.iscsi_url(0));
        let expected = json!([created, format!("{}{closed}", &created[..11])]);
        assert_eq!(json!([found["start"], found["end"]]), expected);
        for file in [&stored[0], &stored[1], &overlaid[0]] {
            assert_eq!(json!([file["created"], file["closed"]]), expected, "{file}");
        }
    }
}

#[test]
fn a_guessed_year_is_shown_as_one_and_a_flag_settles_it() {
    let scratch = Scratch::new();
    let guess = "is a guess; --year settles it";
    assert_eq!(
        inspected(&scratch, &[setup_packet("G\\106:17;"), time_packet(0, 0, 100, 0)].concat())["year_from"],
        "guess"
    );
    assert_has(&scratch.rmm(["inspect", "f.ch10"]).stdout, guess);
    assert_has(&scratch.rmm(["image", "create", "v.img", "f.ch10"]).ok().stderr, guess);
    assert_has(&scratch.rmm(["image", "recover", "v.img", "--dry-run"]).ok().stdout, guess);
    Server::start(&scratch, &["f.ch10"]).wait_for_log(guess);

    assert!(
        !scratch.rmm(["image", "create", "v.img", "f.ch10", "--force", "--year", "2016"]).ok().stderr.contains(guess)
    );
    let server = Server::start(&scratch, &["f.ch10", "--year", "2016"]);
    for volume in ["v.img", &server.iscsi_url(0)] {
        assert_has(&scratch.rmm(["image", "list", volume]).ok().stdout, "2016-04-09 00:00:00");
    }
    assert_eq!(scratch.rmm(["inspect", "f.ch10", "--json", "--year", "2016"]).json()["start"], "2016-04-09T00:00:00");
    scratch.rmm(["inspect", "f.ch10", "--year", "16"]).fails(2, "four digits");
}

/// A folder with `sound.ch10`, `doubtful.ch10`, whose channel 3 ends early, and `damaged.ch10`.
fn three_flights() -> Scratch {
    let scratch = Scratch::new();
    scratch.write(
        "setup",
        r"R-1\TK1-1:1;R-1\CDT-1:TIMEIN;R-1\TK1-2:2;R-1\CDT-2:429IN;R-1\TK1-3:3;R-1\CDT-3:UARTIN;R-1\DSI-3:GPS;",
    );
    let generate =
        |name, more: &[&str]| scratch.rmm([&["generate", name, "--tmats=setup", "--duration=10s"], more].concat()).ok();
    generate("sound.ch10", &[]);
    generate("doubtful.ch10", &["--defect", "dropout,at=6s,for=4s,channel=3"]);
    generate("damaged.ch10", &["--defect", "bad-checksums,at=2s,for=100ms,channel=3"]);
    scratch
}

#[test]
fn a_warning_has_its_times_and_its_clause_and_fails_only_a_strict_run() {
    let scratch = three_flights();
    let sound = scratch.rmm(["inspect", "sound.ch10", "--strict"]).ok().stdout;
    assert!(sound.starts_with("Sound: no fault and no warning.\n") && sound.ends_with("\n0 warnings, 0 faults.\n"));
    let text = scratch.rmm(["inspect", "doubtful.ch10"]).ok().stdout;
    assert!(text.starts_with("Doubtful: 1 warning (dropout).\n") && text.ends_with("\n1 warning, 0 faults.\n"));
    assert_has(&text, "warning from 09:30:05.90 to 09:30:10.00, channel 3 (GPS): it has no packet in the last 4.1 s;");
    let found = scratch.rmm(["inspect", "doubtful.ch10", "--strict", "--json"]).fails(1, "doubtful").json();
    let warning = &found["warnings"][0];
    assert_eq!(
        json!([found["ok"], warning["kind"], warning["channel"], warning["clause"], warning["start"], warning["end"]]),
        json!([false, "dropout", 3, "10.6.1.b", "2024-05-14T09:30:05.9", "2024-05-14T09:30:10"])
    );
    let fault = "channel 3: the data checksum is wrong (at 09:30:02.00, GPS) [data-checksum, 10.6.1.4 of 2009]";
    scratch.rmm(["inspect", "damaged.ch10"]).fails(1, fault);
}

#[test]
fn a_waiver_sets_its_findings_apart_in_each_form_of_the_report() {
    let scratch = three_flights();
    let strict = |file, waiver| scratch.rmm(["inspect", file, "--strict", "--junit", "r.xml", "--waive", waiver]);
    for waiver in ["dropout:2", "overflow"] {
        strict("doubtful.ch10", waiver).fails(1, "1 warning");
        assert_eq!(Junit::read(&scratch, "r.xml").with("failure"), ["dropout"]);
    }
    let text = strict("doubtful.ch10", "dropout:2-3=the <GPS> was off").ok().stdout;
    assert!(text.starts_with("Sound: no fault and no warning, apart from what is waived.\n"));
    assert_has(&text, "waived from 09:30:05.90");
    let junit = Junit::read(&scratch, "r.xml");
    assert!(junit.0["dropout"].starts_with("skipped: waived: the <GPS> was off; system-out: waived from"));
    assert!(junit.0["index"].starts_with("skipped: the recording has nothing") && junit.0["time-rate"] == "pass");
    strict("damaged.ch10", "data-checksum").ok();
    for (waiver, error) in
        [("drop", "no kind of fault or warning"), ("dropout:x", "channel numbers"), ("dropout=", "reason")]
    {
        strict("sound.ch10", waiver).fails(2, error);
    }
    strict("missing.ch10", "dropout").fails(1, "cannot read missing.ch10");
    assert!(!scratch.path("r.xml").exists(), "an earlier run's report is gone");
    scratch.rmm(["inspect", "sound.ch10", "--junit", "damaged.ch10"]).fails(1, "something other than text");
}

/// Each file's name and verdict, then the verdict of the whole and the count of its own faults.
fn verdicts(scratch: &Scratch, words: &[&str]) -> String {
    let ran = scratch.rmm([&["inspect", "--json"], words].concat());
    let found = ran.json();
    assert_eq!(ran.code, Some((found["ok"] == false).into()));
    let line = |it: &Value| format!("{} {}, ", it["name"].as_str().unwrap(), it["verdict"].as_str().unwrap());
    let files: String = found["files"].as_array().unwrap().iter().map(line).collect();
    format!("{files}{} {}", found["verdict"].as_str().unwrap(), found["faults"].as_array().unwrap().len())
}

#[test]
fn several_files_and_folders_get_a_line_each_and_one_verdict() {
    let scratch = three_flights();
    let text = scratch.rmm(["inspect", "sound.ch10", "doubtful.ch10"]).ok().stdout;
    assert!(
        text.starts_with("Doubtful: 2 recordings (1 doubtful, 1 sound).\n") && text.ends_with("1 warning, 0 faults.\n")
    );
    scratch.rmm(["inspect", "sound.ch10", "doubtful.ch10", "--strict"]).fails(1, "doubtful  1 warning (dropout)");
    assert_eq!(verdicts(&scratch, &["sound.ch10", "gone"]), "sound.ch10 sound, gone damaged, damaged 0");

    std::fs::create_dir_all(scratch.path("out/day")).unwrap();
    scratch.write("out/SHA256SUMS", "sums\n");
    scratch.rmm(["inspect", "out", "--junit", "r.xml"]).fails(1, "out has no recording");
    assert_has(&String::from_utf8(scratch.read("r.xml")).unwrap(), "failures=\"1\"");
    scratch.write("out/day/1", scratch.read("sound.ch10"));
    scratch.write("out/photo.jpg", [0xFF, 0xD8, 0]);
    assert_has(
        &scratch.rmm(["inspect", "out"]).ok().stdout,
        "Not taken for recordings: 2 files (out/SHA256SUMS, out/photo.jpg)",
    );
    // A recording whose start is lost is not passed over.
    for (name, bytes) in [("out/2", &[0; 512][..]), ("out/2", &[]), ("out/2.ch10", b"text")] {
        scratch.write(name, bytes);
        assert_eq!(verdicts(&scratch, &["out"]), format!("{name} damaged, out/day/1 sound, damaged 0"));
        std::fs::remove_file(scratch.path(name)).unwrap();
    }
}

#[test]
fn a_whole_volume_or_module_is_judged_with_its_directory() {
    let scratch = three_flights();
    scratch.rmm(["image", "create", "empty.img", "--size", "4MiB"]).ok();
    scratch.rmm(["inspect", "empty.img"]).fails(1, "empty.img has no recording");
    scratch.write("recorder_configuration_file_SAVE_1", setup_packet("G\\106:17;"));
    scratch.rmm(["image", "create", "v.img", "sound.ch10", "doubtful.ch10", "recorder_configuration_file_SAVE_1"]).ok();
    assert_eq!(verdicts(&scratch, &["v.img"]), "v.img: sound.ch10 sound, v.img: doubtful.ch10 doubtful, doubtful 0");
    assert_eq!(
        verdicts(&scratch, &["v.img", "1", "./damaged.ch10"]),
        "v.img: sound.ch10 sound, ./damaged.ch10 damaged, damaged 0"
    );
    scratch.rmm(["inspect", "v.img", "damaged.ch10"]).fails(1, "v.img has no file \"damaged.ch10\"");
    scratch.rmm(["inspect", "v.img", "1", "9"]).fails(1, "v.img has no file \"9\"");

    let server = Server::start(&scratch, &[]);
    assert_has(
        &scratch.rmm(["inspect", &server.iscsi_url(0), "--strict"]).ok().stdout,
        "Sound: 3 recordings (3 sound).",
    );

    // The first entry's size ends after a whole packet, half-way through the flight.
    let half: usize = whole_packets(&scratch.read("sound.ch10"))[..100].iter().map(Vec::len).sum();
    scratch.patch("v.img", 512 + 64 + 72, &(half as u64).to_be_bytes());
    let text = scratch.rmm(["inspect", "v.img", "1", "--strict"]).fails(1, "2 warnings (entry)").stdout;
    assert!(text.contains("longer than its packets do") && text.contains("its entry is too short"), "{text}");

    let (pulled, [_, last]) = Scratch::with_pulled_cartridge();
    scratch.patch("v.img", 512 + 9, &[0]);
    let one_file = ["inspect", "v.img", "2", "--waive=dropout"];
    assert_has(&scratch.rmm(one_file).ok().stdout, "Its volume has faults");
    scratch.rmm([&one_file[..], &["--strict"]].concat()).fails(1, "Doubtful");
    let found = pulled.rmm(["inspect", "v.img", "--json"]).fails(1, "not properly dismounted").json();
    assert!(found["files"][1]["bytes"].as_u64() >= Some(last.len() as u64), "the flight is read past its entry");
}
