//! Bad streams on demand, from a recorder and from `rmm play`.

use serde_json::{Value, json};

use crate::support::*;

#[test]
#[ignore = "needs curl"]
fn each_fault_shows_in_a_replay_and_a_seed_repeats_it() {
    let packets = small_flight(6);
    let (scratch, server, mut telnet, socket) = publishing(&[("a", &packets.concat())]);
    let mut play = |seed: u64, stream: Value| {
        server.api().faults(json!({ "clear": true, "seed": seed, "stream": stream }));
        telnet.expect(&[(".PLAY a FULL", "")]);
        telnet.wait_for_state("01");
        waiting_datagrams(&socket).iter().map(|datagram| datagram[4..].to_vec()).collect::<Vec<_>>()
    };
    let mixed = json!({ "loss_percent": 10, "repeat_percent": 10, "reorder_percent": 10, "bad_checksum_percent": 10 });
    let first = play(1, mixed.clone());
    let again = play(1, mixed.clone());
    let other = play(2, mixed);
    assert!(first == again && first != other && first != packets);

    assert_eq!(play(0, json!({ "loss_percent": 100 })).len(), 0);
    assert!(play(0, json!({ "repeat_percent": 100 })).iter().eq(packets.iter().flat_map(|it| [it, it])));
    assert!(play(0, json!({ "reorder_percent": 100 })).iter().eq(packets.chunks(2).flat_map(|pair| pair.iter().rev())));
    assert!(play(0, json!({ "silent_channels": [3] })).iter().eq(packets.iter().filter(|it| it[2] != 3)));
    let mut faults = |stream| scratch.faults_in(&play(0, stream).concat());
    assert_eq!(faults(json!({ "bad_checksum_percent": 100 })), ["data-checksum"; 67]);
    assert_eq!(faults(json!({ "bad_header_percent": 100 }))[0], "header-checksum");

    // The seconds, hours and minutes, and day of the third to the fifth time packet.
    let mut times = |stream| {
        let digits = |it: &Vec<u8>| format!("{:x}{:02x}-{:02x}:{:02x}:{:02x}", it[33], it[32], it[31], it[30], it[29]);
        play(0, stream).iter().filter(|it| it[15] == 0x11).skip(2).take(3).map(digits).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(times(json!({ "time_step": "-1 h" })), "100-09:00:02 100-09:00:03 100-09:00:04");
    assert_eq!(times(json!({ "time_event": "midnight" })), "100-23:59:59 101-00:00:00 101-00:00:01");
    assert_eq!(times(json!({ "time_event": "new-year" })), "365-23:59:59 001-00:00:00 001-00:00:01");
    assert_eq!(times(json!({ "time_event": "leap-second" })), "181-23:59:59 181-23:59:60 182-00:00:00");
    assert!(play(0, json!({})) == packets);
}

#[test]
#[ignore = "needs curl"]
fn live_data_get_the_faults_of_a_scenario_and_the_recording_does_not() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let packets = small_flight(1);
    let socket = udp();
    scratch.write("s.toml", "[[step]]\nat = 0\n[step.stream]\nsilent_channels = [2]");
    let server = Server::recorder(&scratch, &["v.img", "--scenario", "s.toml"]);
    server.telnet().expect(&[(&format!(".PUBLISH START {} FORMAT 1 ALL", place(&socket)), "")]);
    assert_eq!(record(&server, "a", &packets), packets.concat());
    for packet in packets.iter().filter(|it| it[2] != 2) {
        assert_eq!(next_packet(&socket), *packet);
    }
    assert_eq!(server.api().get("/api/faults")["stream"]["silent_channels"], json!([2]));
    server.api().post("/api/faults", json!({ "stream": { "loss_percent": -1 } })).fails(400, "from 0 to 100");
    drop(server);
    scratch
        .rmm(["serve", "v.img", "--scenario", "s.toml", "--telnet-port=0", "--ftp-port=0", "--iscsi-port=0"])
        .fails(1, "only a recorder has streams");
}

#[test]
fn play_switches_faults_at_their_times_and_capture_tells_of_them() {
    let scratch = Scratch::new();
    let packets = small_flight(6);
    scratch.write("a.ch10", packets.concat());
    let steps = "[[step]]\nat = 1.5\nstream.time_step = 10\n[[step]]\nat = '3s'\nstream.loss_percent = 100\n\
        [[step]]\nat = '3.25s'\nstream.loss_percent = 0";
    scratch.write("s.toml", steps);
    scratch.rmm(["play", "a.ch10", "bad.pcap", "--scenario", "s.toml"]).ok();
    let found =
        scratch.rmm(["capture", "bad.pcap", "b.ch10", "--json"]).fails(1, "datagrams that never came: 4").json();
    assert_eq!((&found["ok"], &found["stream"]["packets"]), (&json!(false), &json!(63)));
    assert_eq!(
        scratch.faults_in(&scratch.read("b.ch10")),
        ["time-step", "sequence-gap", "sequence-gap", "sequence-gap"]
    );
    scratch.write("s.toml", "[[step]]\nat = 0\npulled = true");
    scratch.rmm(["play", "a.ch10", "c.pcap", "--scenario", "s.toml"]).fails(1, "pulled is a fault of a module");
}
