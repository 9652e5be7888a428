//! What the recorder, `rmm play`, `rmm capture` and `rmm cut` make of real recordings, as pychapter10 reads it.

use std::path::Path;

use serde_json::{Value, json};

use super::{recordings, variable};
use crate::support::*;

fn channel(packet: &[u8]) -> u16 {
    u16::from_le_bytes([packet[2], packet[3]])
}

fn counter(packet: &[u8]) -> i64 {
    i64::from_le_bytes([&packet[16..22], &[0, 0]].concat().try_into().unwrap())
}

fn is_data(packet: &[u8]) -> bool {
    packet[15] >= 8 && packet[15] != 0x11
}

/// Says from a packet's channel and time whether a cut keeps it.
type IsKept<'a> = &'a dyn Fn(u16, i64) -> bool;

/// A file that `rmm` has made of a recording, and the data packets that it must have.
/// For a looped recording `data` is empty, and the file then needs no index.
struct OutputFile {
    name: String,
    data: Vec<Vec<u8>>,
}

/// Reads the files with pychapter10, and checks each against `source`.
fn check(scratch: &Scratch, source: &Path, made: &[OutputFile]) -> Vec<Value> {
    let tool = in_repository("tests/tools/read_recording.py");
    let original = std::fs::read(source).unwrap();
    let old_faults = scratch.faults_in(&original);
    let old_warnings = scratch.warnings_in(&original);
    let had_index = types(&original).contains(&3);
    let read = scratch.run("python3", [&tool].into_iter().chain(made.iter().map(|it| &it.name))).ok().json();
    for (OutputFile { name, data }, read) in made.iter().zip(read.as_array().unwrap()) {
        let file = scratch.read(name);
        let shown = format!("{name} of {source:?}");
        let faults = scratch.faults_in(&file);
        assert!(faults.iter().all(|it| old_faults.contains(it) && it != "cut-end"), "{shown}: {faults:?}");
        // A part of a flight may lack a channel, and a loop has a pause between its passes.
        let is_allowed = |kind: &String| kind == "absent-channel" || (kind != "index" && old_warnings.contains(kind));
        let warnings = scratch.warnings_in(&file);
        assert!(data.is_empty() || warnings.iter().all(is_allowed), "{shown}: {warnings:?}");
        assert_eq!(read["bytes"], file.len(), "{shown}");
        let row = |it: &Vec<u8>| {
            let body = &it[24..][..u32::from_le_bytes(it[8..12].try_into().unwrap()) as usize];
            json!([channel(it), sha256(body)])
        };
        let theirs = read["packets"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["type"].as_u64() >= Some(8) && it["type"] != 0x11);
        assert!(
            data.is_empty() || theirs.map(|it| json!([it["channel"], it["body"]])).eq(data.iter().map(row)),
            "{shown}"
        );
        let needs_index = (had_index && !data.is_empty()) || types(&file).contains(&3);
        assert!(read["index_is_right"] == true || !needs_index, "{shown}");
    }
    read.as_array().unwrap().clone()
}

#[test]
#[ignore = "needs RMM_RECORDINGS and pychapter10"]
fn cuts_of_real_recordings_have_the_expected_packets_and_a_right_index() {
    for path in recordings() {
        let scratch = Scratch::new();
        let packets = whole_packets(&std::fs::read(&path).unwrap());
        let data: Vec<_> = packets.iter().filter(|it| is_data(it)).cloned().collect();
        // Each data packet's time comes from the last time packet before it. In these files, those are a second apart.
        let mut clock_time = -10_000_000;
        let mut clock_counter = 0;
        let mut times = Vec::new();
        for packet in &packets {
            if packet[15] == 0x11 {
                clock_time += 10_000_000;
                clock_counter = counter(packet);
            } else if is_data(packet) {
                times.push(clock_time + counter(packet) - clock_counter);
            }
        }
        let middle = times[times.len() / 2].max(0);
        let first = channel(&data[0]);
        let from = format!("+{}.{:07}", middle / 10_000_000, middle % 10_000_000);
        let id = first.to_string();
        let choices: [(&[&str], IsKept<'_>); 4] = [
            (&["--without", &id], &|channel, _| channel != first),
            (&["--channels", &id], &|channel, _| channel == first),
            (&["--from", &from], &|_, time| time >= middle),
            (&["--to", &from], &|_, time| time < middle),
        ];
        let mut made = Vec::new();
        for (options, is_kept) in choices {
            let name = options[0][2..].to_owned();
            let kept: Vec<_> = data
                .iter()
                .zip(&times)
                .filter(|(it, time)| is_kept(channel(it), **time))
                .map(|it| it.0.clone())
                .collect();
            let ran = scratch.rmm([&["cut", path.to_str().unwrap(), &name], options].concat());
            if kept.is_empty() {
                ran.fails(1, "no data in that range");
                continue;
            }
            ran.ok();
            assert_eq!(scratch.rmm(["inspect", &name, "--json"]).json()["original"], false);
            made.push(OutputFile { name, data: kept });
        }
        check(&scratch, &path, &made);
    }
}

#[test]
#[ignore = "needs RMM_RECORDINGS and pychapter10"]
fn real_recordings_that_are_joined_marked_passed_on_and_replayed_from_within_are_sound() {
    for path in recordings() {
        let scratch = Scratch::with_files("64MiB", &[]);
        let other = Scratch::with_files("64MiB", &[]);
        let first = Server::recorder(&scratch, &["v.img"]);
        let second = Server::recorder(&other, &["v.img"]);
        let mut upstream = first.telnet();
        let mut downstream = second.telnet();
        let packets = whole_packets(&std::fs::read(&path).unwrap());
        let places: Vec<_> = (0..packets.len()).filter(|&n| is_data(&packets[n])).collect();
        let join = places[places.len() / 3];
        let mark = places[places.len() * 2 / 3];
        let made = |server: &Server, name: &str, from: usize| {
            scratch.write(name, server.file(name));
            OutputFile { name: name.into(), data: packets[from..].iter().filter(|it| is_data(it)).cloned().collect() }
        };
        upstream.expect(&[(&format!(".PUBLISH_TCP START 127.0.0.1 {}", second.port("stream")), "")]);
        send_packets(&first, &packets[..join]);
        wait_until("they are passed on", || downstream.count("PACKETS") == join as u64);
        upstream.expect(&[(".RECORD joined", "")]);
        downstream.expect(&[(".RECORD relayed", "")]);
        send_packets(&first, &packets[join..mark]);
        let setup = String::from_utf8_lossy(&packets[0]);
        let event = setup.split_once("\\EV\\ID-1:").and_then(|(_, rest)| rest.split(';').next());
        upstream.expect(&[(&format!(".EVENT {}", event.unwrap_or("mark")), "")]);
        send_packets(&first, &packets[mark..]);
        wait_until("they are passed on", || downstream.count("PACKETS") == packets.len() as u64);
        upstream.expect(&[(".STOP", ""), (".STATUS", "S 01 00 00")]);
        downstream.expect(&[(".STOP", ""), (".STATUS", "S 01 00 00")]);

        upstream.expect(&[(".PUBLISH_TCP STOP", "")]);
        record(&first, "whole", &packets);
        let blocks = packets[..mark].concat().len() / 512;
        let from = (0..=mark).rev().take_while(|&n| packets[..n].concat().len() >= blocks * 512).last().unwrap();
        downstream.expect(&[(".RECORD replayed", ""), (".EVENT dub", "")]);
        upstream.expect(&[
            (&format!(".PUBLISH_TCP START 127.0.0.1 {}", second.port("stream")), ""),
            (&format!(".PLAY whole {blocks} FULL"), ""),
        ]);
        let sent = (packets.len()
            + packets[from..].iter().filter(|it| it[15] != 3).count()
            + 1
            + usize::from(packets[from][15] != 0x11)) as u64;
        wait_until("the replay is in", || downstream.count("PACKETS") == sent);
        downstream.expect(&[(".STOP", "")]);
        let all = [made(&first, "joined", join), made(&second, "relayed", join), made(&second, "replayed", from)];
        let read = check(&scratch, &path, &all);
        let has_event = |it: &Value| it["type"] == 2 && it["stamps"] == json!([0]);
        assert_eq!(read[0]["packets"].as_array().unwrap().iter().any(has_event), event.is_some());
    }
}

#[test]
#[ignore = "needs RMM_RECORDINGS and pychapter10"]
fn real_recordings_in_a_loop_keep_each_message_at_its_place_in_its_packet() {
    for path in recordings() {
        let scratch = Scratch::new();
        let played = scratch.rmm(["play", path.to_str().unwrap(), "p.pcap", "--loop=2", "--now"]).ok();
        assert!(!played.stderr.contains("cannot be found"), "{path:?}: {}", played.stderr);
        scratch.rmm(["capture", "p.pcap", "looped"]).ok();
        let read = check(&scratch, &path, &[OutputFile { name: "looped".into(), data: Vec::new() }]);
        let rows: Vec<_> = read[0]["packets"].as_array().unwrap().iter().filter(|it| it["type"] != 3).collect();
        let (once, again) = rows.split_at(rows.len() / 2);
        let source = whole_packets(&std::fs::read(&path).unwrap());
        assert!(
            once.iter()
                .map(|it| it["counter"].as_i64().unwrap())
                .eq(source.iter().filter(|it| it[15] != 3).map(|it| counter(it)))
        );
        let period =
            |(old, new): (&&Value, &&Value)| new["counter"].as_i64().unwrap() - old["counter"].as_i64().unwrap();
        let first = period((&once[0], &again[0]));
        assert!(
            first > 0 && once.iter().zip(again).all(|it| period(it) == first && it.0["stamps"] == it.1["stamps"]),
            "{path:?}"
        );
        // pychapter10 finds no frames in PCM or video, so their first stamps are read here.
        let looped = whole_packets(&scratch.read("looped"));
        for packet in looped.iter().filter(|it| [0x09, 0x40].contains(&it[15]) && it[27] & 0x40 != 0) {
            assert!((counter(&packet[12..]) - counter(packet)).abs() < 1_000_000, "{path:?}");
        }
    }
}

#[test]
#[ignore = "needs RMM_CAPTURES, tshark and pychapter10"]
fn captures_are_read_as_tshark_and_the_figures_read_them() {
    let captures = files_in(Path::new(&variable("RMM_CAPTURES")));
    for path in captures.iter().filter(|path| path.extension().is_some_and(|it| it == "pcap")) {
        let scratch = Scratch::new();
        let ran = scratch.rmm(["capture", path.to_str().unwrap(), "a.ch10"]);
        let mut expected = whole_packets(&super::decode(&scratch, "capture", &super::datagrams_in(&scratch, path)));
        if expected.is_empty() {
            ran.fails(1, "no whole Chapter 10 packet");
            continue;
        }
        ran.ok();
        let mut found = whole_packets(&scratch.read("a.ch10"));
        // A time packet may have been moved forward, and the index is ours.
        for packets in [&mut expected, &mut found] {
            packets.retain(|it| it[15] >= 8);
            packets.sort_by_key(|it| it[15] != 0x11);
        }
        assert!(found == expected && !found.is_empty(), "{path:?}");
        let read = scratch.run("python3", [&in_repository("tests/tools/read_recording.py"), "a.ch10"]).ok().json();
        assert_eq!(read[0]["bytes"], scratch.read("a.ch10").len());
    }
}
