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
    scratch.rmm(["inspect", "v.img"]).fails(1, "name one of its files");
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
