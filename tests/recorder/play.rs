//! `rmm play` and `rmm capture`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// Runs `rmm capture` while `send` is given its address. Returns its exit code, and what it said after listening.
fn capture(scratch: &Scratch, arguments: &[&str], send: impl FnOnce(&str, Pid)) -> (Option<i32>, String) {
    let mut command = scratch.command(env!("CARGO_BIN_EXE_rmm"));
    command.args(["capture", "udp://127.0.0.1:0"]).args(arguments).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = Background(command.spawn().unwrap());
    let mut said = BufReader::new(child.0.stderr.take().unwrap());
    let mut line = String::new();
    said.read_line(&mut line).unwrap();
    send(line.trim().strip_prefix("listening at ").unwrap(), Pid::from_child(&child.0));
    line.clear();
    said.read_to_string(&mut line).unwrap();
    (child.0.wait().unwrap().code(), line)
}

/// What `rmm play` sends with these options, by way of a pcap file.
fn played(scratch: &Scratch, options: &str) -> Vec<u8> {
    let _ = std::fs::remove_file(scratch.path("p.pcap"));
    let _ = std::fs::remove_file(scratch.path("p.ch10"));
    scratch.rmm(["play", "a.ch10", "p.pcap"].into_iter().chain(options.split_whitespace())).ok();
    scratch.rmm(["capture", "p.pcap", "p.ch10"]).ok();
    scratch.read("p.ch10")
}

#[test]
fn what_is_played_is_captured_byte_for_byte_in_every_format() {
    let packets = timed_flight(1, 2);
    let scratch = Scratch::with_recording(&packets);
    for format in ["1", "2", "3"] {
        let play = |to: &str, _| drop(scratch.rmm(["play", "a.ch10", to, "--speed", "full", "--format", format]).ok());
        assert_eq!(capture(&scratch, &[format, "--count", "23"], play), (Some(0), String::new()));
        assert!(scratch.read(format) == packets.concat());
    }
    let play = |to: &str, _| drop(scratch.rmm(["play", "a.ch10", to, "--speed", "50"]).ok());
    assert_eq!(capture(&scratch, &["live.pcap", "--count", "23"], play).0, Some(0));
    scratch.rmm(["play", "live.pcap", "again.pcap", "--format", "3"]).ok();
    scratch.rmm(["capture", "again.pcap", "b.ch10"]).ok();
    assert!(scratch.read("b.ch10") == packets.concat());
}

#[test]
fn a_capture_whose_first_two_datagrams_are_swapped_is_whole() {
    for comment_len in [1, 4000] {
        let setup = setup_packet(&format!("G\\COM:{};", "x".repeat(comment_len)));
        let scratch = Scratch::with_recording(&[vec![setup], small_flight(2)[1..].to_vec()].concat());
        for format in ["1", "2", "3"] {
            let [pcap, copy] = ["pcap", "ch10"].map(|ending| format!("{format}.{ending}"));
            scratch.rmm(["play", "a.ch10", &pcap, "--format", format]).ok();
            let mut file = scratch.read(&pcap);
            let frame_len = |at: usize| 16 + u32::from_le_bytes(file[at + 8..][..4].try_into().unwrap()) as usize;
            let first_len = frame_len(24);
            let end = 24 + first_len + frame_len(24 + first_len);
            file[24..end].rotate_left(first_len);
            scratch.write(&pcap, file);
            scratch.rmm(["capture", &pcap, &copy]).ok();
            assert!(scratch.read(&copy) == scratch.read("a.ch10"), "format {format}, {comment_len}");
        }
    }
}

#[test]
fn a_capture_that_is_joined_late_and_interrupted_is_a_sound_file_and_a_loss_is_an_error() {
    let packets = timed_flight(1, 2);
    let scratch = Scratch::with_recording(&packets);
    let datagrams = format_1(&packets, 0);
    let socket = udp();
    let run = |name: &str, missing: usize| {
        capture(&scratch, &[name, "--tmats", "a.ch10"], |to, pid| {
            for n in (30..60).filter(|&n| n != missing) {
                socket.send_to(&datagrams[n + 1], &to[6..]).unwrap();
            }
            wait_until("it is written unasked", || scratch.read(name).ends_with(&packets[16]));
            kill_process(pid, Signal::INT).unwrap();
        })
    };
    let (code, said) = run("b.ch10", 0);
    assert_eq!((code, scratch.faults_in(&scratch.read("b.ch10"))), (Some(0), vec![]), "{said}");
    assert_has(&said, "warning: the stream begins with 3000 bytes that are no whole packet");
    let (code, said) = run("c.ch10", 50);
    assert!(
        code == Some(1) && said.contains("datagrams that never came: 1; bytes that came and are lost: 3000"),
        "{said}"
    );
    assert_eq!(capture(&scratch, &["d.ch10", "--duration", "0.05"], |_, _| {}).0, Some(1));
    assert!(!scratch.path("d.ch10").exists());
    scratch.rmm(["capture", "udp://127.0.0.1:0", "a.ch10"]).fails(1, "a.ch10 exists");
}

#[test]
fn tcp_goes_both_ways_and_a_reader_that_leaves_is_an_error() {
    let bytes = timed_flight(1, 1).concat();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let scratch = Scratch::with_recording(std::slice::from_ref(&bytes));
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let accept = || listener.accept().unwrap().0;
            let mut got = Vec::new();
            accept().read_to_end(&mut got).unwrap();
            accept().write_all(&got).unwrap();
            accept().read_exact(&mut [0; 10]).unwrap();
        });
        scratch.rmm(["play", "a.ch10", &url, "--speed", "full"]).ok();
        scratch.rmm(["capture", &url, "b.ch10"]).ok();
        scratch.rmm(["play", "a.ch10", &url, "--speed", "full"]).fails(1, &url[6..]);
    });
    assert!(scratch.read("b.ch10") == bytes);
}

#[test]
fn a_tcp_peer_that_does_not_read_ends_the_play_with_an_error() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&listener).set_recv_buffer_size(4096).unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let scratch = Scratch::with_recording(&flight(4, 1, 10_000));
    std::thread::scope(|scope| {
        // An endless stream fills the sender's own buffer.
        scope.spawn(|| scratch.rmm(["play", "a.ch10", &url, "--speed", "full", "--loop"]).fails(1, "stopped reading"));
        // A short one fits in there, and is found out only at its end.
        scratch.rmm(["play", "a.ch10", &url, "--speed", "full"]).fails(1, "has not taken all of it");
    });
}

#[test]
fn an_output_that_is_named_as_another_format_gets_a_warning() {
    let scratch = Scratch::with_recording(&small_flight(1));
    scratch.rmm(["play", "a.ch10", "a.pcap"]).ok();
    for name in ["b.csv", "b.PCAP", "b.tf10", "b.df10", "b.img", "b.ch10.gz"] {
        assert_has(&scratch.rmm(["cut", "a.ch10", name]).ok().stderr, &format!("warning: {name} gets Chapter 10"));
    }
    assert_has(&scratch.rmm(["capture", "a.pcap", "c.csv"]).ok().stderr, "warning: c.csv gets Chapter 10 packets");
    scratch.rmm(["play", "a.ch10", "d.csv"]).fails(1, "nor a name that ends in .pcap");
    for name in ["e", "e.CH10", "e.c10", "e.bin", "flight.2"] {
        assert_eq!(scratch.rmm(["cut", "a.ch10", name]).ok().stderr, "", "{name}");
    }
}

#[test]
fn a_loop_is_one_unbroken_stream_and_now_moves_its_start() {
    let scratch = Scratch::with_recording(&small_flight(3));
    for (options, count, end) in
        [("--loop=3", 90, "T10:00:08.9"), ("--loop=4 --from +1.5 --to +2.5 --channels 2", 20, "T10:00:08.4")]
    {
        let file = played(&scratch, options);
        assert_eq!((scratch.faults_in(&file), types(&file).iter().filter(|&&it| it == 0x21).count()), (vec![], count));
        assert!(
            scratch.rmm(["inspect", "p.ch10", "--json"]).json()["end"].as_str().unwrap().ends_with(end),
            "{options}"
        );
    }
    let before = jiff::Timestamp::now().as_second();
    let time = whole_packets(&played(&scratch, "--now")).remove(1);
    let shown = format!("{:x}{:02x}-{:02x}:{:02x}:{:02x}", time[33], time[32], time[31], time[30], time[29]);
    let mut meanwhile =
        (before..=jiff::Timestamp::now().as_second()).map(|it| jiff::Timestamp::from_second(it).unwrap());
    assert!(meanwhile.any(|it| it.strftime("%j-%T").to_string() == shown), "{shown}");
}

#[test]
fn a_slip_is_named() {
    let scratch = Scratch::with_recording(&small_flight(1));
    scratch.write("empty.ch10", "");
    for (line, code, error) in [
        ("play a.ch10 127.0.0.1:9", 2, "write udp://127.0.0.1:9"),
        ("play a.ch10 udp://127.0.0.1", 2, "expected HOST:PORT"),
        ("play a.ch10 udp://:9", 1, "needs a host and a port"),
        ("play a.ch10 b.ch10", 1, "nor a name that ends in .pcap"),
        ("play a.ch10 b.pcap --loop", 1, "would fill the disk"),
        ("play a.ch10 b.pcap --speed 0", 2, "from 0.001 to 1000"),
        ("play a.ch10 b.pcap --from +5", 1, "no data in that range"),
        ("play empty.ch10 b.pcap --loop=2", 1, "has no Chapter 10 packet"),
        ("capture a.ch10 b.ch10", 1, "is no pcap or pcapng file"),
    ] {
        scratch.rmm(line.split(' ')).fails(code, error);
        assert_eq!(scratch.names("."), ["a.ch10", "empty.ch10"], "{line}");
    }
}

/// The times in the file are those at which datagrams would leave, so nothing here depends on the machine's speed.
#[test]
#[ignore = "needs tshark"]
fn tshark_finds_even_segments_that_are_spread_out_and_its_own_files_are_read() {
    let packets = [
        small_flight(1)[..2].to_vec(),
        vec![data_packet(2, 0, 1440 + 8), data_packet(2, 1, 500_000), data_packet(2, 2000, 8)],
    ]
    .concat();
    let scratch = Scratch::with_recording(&packets);
    scratch.rmm(["play", "a.ch10", "p.pcap", "--speed", "2"]).ok();
    let fields =
        ["-e", "frame.time_relative", "-e", "udp.length", "-e", "udp.checksum.status", "-o", "udp.check_checksum:TRUE"];
    let listed = scratch.run("tshark", [&["-r", "p.pcap", "-T", "fields"][..], &fields].concat()).ok().stdout;
    let rows: Vec<Vec<f64>> =
        listed.lines().map(|line| line.split('\t').map(|it| it.parse().unwrap()).collect()).collect();
    assert!(rows.len() == 348 && rows.iter().all(|row| row[2] == 1.0) && (rows[347][0] - 1.0).abs() < 1e-5);
    assert!(rows[2..347].iter().all(|row| (750.0..=1480.0).contains(&row[1])));
    assert!(rows.windows(90).all(|run| run[89][0] - run[0][0] > 0.01), "more than a receiver's buffer in 10 ms");

    scratch.run("editcap", ["-F", "pcapng", "p.pcap", "p.pcapng"]).ok();
    assert_has(&scratch.rmm(["capture", "p.pcapng", "b.ch10"]).ok().stderr, "gaps in its sequence numbers: 1");
    assert!(scratch.read("b.ch10").starts_with(&packets.concat()));
    scratch.run("editcap", ["-s", "200", "p.pcap", "short.pcap"]).ok();
    scratch.rmm(["capture", "short.pcap", "c.ch10"]).fails(1, "345 frames of short.pcap were not captured whole");
}
