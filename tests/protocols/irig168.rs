//! IRIG 168 on a real port. The loss cases are in the crate, on a simulated clock.

use std::io::Read;
use std::net::{SocketAddr, UdpSocket};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::firewire::unhex;
use crate::support::*;

const CONFIG: &str = "[irig168]\nport = 0\nusers = { range = 'secret' }\n\
    [[irig168.track]]\nmission = 'orbit'\nfile = 'track.csv'\norigin = [1.5, 0, -2]";
const TRACK: &str =
    "time,x,y,z,vx,quality\r\n2024-05-14 09:30:00,1,2,3,4,200\r\n2024-05-14 09:30:00.25,0.1,0,0,0,7\r\n";

fn serve(file: &[u8]) -> (Scratch, Server) {
    let scratch = Scratch::with_files("8MiB", &[("f", file)]);
    scratch.write("track.csv", TRACK);
    let server = Server::configured(&scratch, CONFIG);
    (scratch, server)
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut pdu = vec![0; 65_536];
    let length = socket.recv(&mut pdu).unwrap();
    assert_eq!(usize::from(u16::from_be_bytes([pdu[1], pdu[2]])), length);
    pdu[..length].to_vec()
}

/// Sends a Subscribe of literal bytes from a new socket, and returns the answer.
pub fn subscribe(to: SocketAddr, [data_type, format]: [u8; 2], elements: &str) -> (UdpSocket, Vec<u8>) {
    let socket = udp();
    let size = 20 + elements.len() as u8;
    socket.connect(to).unwrap();
    socket.send(b"\x09\xFF\xFFcorrupted, so it is ignored").unwrap();
    let fields = [9, 0, size, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, data_type, 0, format, 3, 0, 0, 0];
    socket.send(&[&fields, elements.as_bytes()].concat()).unwrap();
    let answer = receive(&socket);
    (socket, answer)
}

pub fn asking(mission: &str) -> String {
    format!("UserID=range; Authentication=\"secret\"; MissionID='{mission}';")
}

#[test]
fn each_reject_has_its_reason() {
    let (_scratch, server) = serve(b"x");
    let cases = [
        ([1, 1], "UserID=nobody;".into(), 1),
        ([1, 1], asking("any").replace("secret", "secre"), 2),
        ([4, 1], asking("none"), 3),
        ([2, 1], asking("f"), 4),
        ([4, 1], asking("orbit"), 4),
        ([5, 1], asking("f"), 4),
        ([2, 5], asking("orbit"), 5),
        ([1, 2], asking("any"), 5),
    ];
    for (kind @ [data_type, format], elements, reason) in cases {
        let (_, reject) = subscribe(server.at("irig168"), kind, &elements);
        assert_eq!((reject[0], &reject[12..18]), (6, &[0, reason, 0, data_type, 0, format][..]), "{elements}");
        let elements = String::from_utf8(reject[26..].into()).unwrap();
        assert!(elements.starts_with("UserID = \"") && !elements.contains("secre"), "{elements}");
    }
    let full: Vec<_> = (0..65).map(|_| subscribe(server.at("irig168"), [1, 1], &asking("any"))).collect();
    assert_eq!((full[63].1[0], full[64].1[0], &full[64].1[12..14]), (1, 6, &[0, 0][..]));
}

#[test]
fn a_client_of_literal_bytes_gets_each_type_and_ends_each_way() {
    let packets = [flight(1, 1, 100), flight(1, 1, 100_000)].concat();
    let (_scratch, server) = serve(&packets.concat());
    let at = server.at("irig168");
    let (fox, _) = subscribe(at, [1, 1], &asking("any"));
    let (track, accept) = subscribe(at, [2, 1], &asking("orbit"));
    let (file, _) = subscribe(at, [4, 1], &asking("f"));
    let (left, _) = subscribe(at, [1, 1], &asking(""));
    assert_eq!((accept[0], accept[5], &accept[22..30]), (1, 2, &[0x07, 0xE8, 0x10, 0xE9, 0x78, 0, 0, 0][..]));
    assert_has(
        str::from_utf8(&accept[30..]).unwrap(),
        "RTOrigin = (1.5, 0.0, -2.0);\r\nRTOrientation = (0.0, 0.0, 0.0);",
    );

    let first = receive(&fox);
    assert_eq!(
        (first[0], first[3], &first[12..]),
        (5, 1, &b"The quick brown fox jumped over the lazy dog's back."[..])
    );
    assert!(u32::from_be_bytes(first[8..12].try_into().unwrap()) >= 5000, "T2 has passed");
    fox.send(&[&[3, 0, 62, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 1][..], &[0; 48]].concat()).unwrap();
    let statistics = std::iter::repeat_with(|| receive(&fox)).find(|pdu| pdu[0] != 5).unwrap();
    assert_eq!((statistics[0], statistics.len(), &statistics[12..16]), (7, 60, &[0, 0, 0, 2][..]));

    assert_eq!(receive(&track)[12..], unhex("00000000 3F800000 40000000 40400000 40800000 00000000 00000000 01C80000"));
    assert_eq!(receive(&track)[12..16], [0, 0, 0, 250]);
    let terminate = receive(&track);
    assert_eq!((terminate[0], terminate.len(), &terminate[12..14]), (8, 62, &[0, 3][..]));

    let payloads: Vec<_> = (0..5).map(|_| receive(&file)[12..].to_vec()).collect();
    assert!(payloads[..3] == packets[..3] && payloads.concat() == packets.concat());

    server.stop(Signal::TERM);
    let terminate = std::iter::repeat_with(|| receive(&left)).find(|pdu| pdu[0] != 5).unwrap();
    assert_eq!((terminate[0], &terminate[12..14]), (8, &[0, 2][..]));
}

#[test]
fn rmm_subscribe_writes_each_type() {
    let file = flight(3, 1, 70_000).concat();
    let (scratch, server) = serve(&file);
    let at = server.at("irig168").to_string();
    let run =
        |rest: &[&str]| scratch.rmm([&["subscribe", &at, "--user", "range", "--password", "secret"], rest].concat());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let outcome = run(&["f", "--output", "copy", "--json"]).ok().json();
            assert_eq!(
                (&outcome["lost"], &outcome["client"]["received"]["total"]),
                (&0.into(), &outcome["server"]["sent"]["total"])
            );
            assert!(scratch.read("copy") == file);
        });
        scope.spawn(|| {
            let csv = run(&["orbit", "--type", "tspi", "--format", "2"]).ok().stdout;
            assert!(
                csv.starts_with("# time 0 is 2024-05-14T09:30:00Z\n") && csv.ends_with("\n0.250,0.1,0,0,0,0,0,1,7\n"),
                "{csv}"
            );
            scratch.write("again.csv", csv);
            scratch.rmm(["config", "check", "--kind", "track", "again.csv"]).ok();
        });
        assert_eq!(run(&["any", "--type", "test-pattern", "--count", "3"]).ok().stdout.matches("lazy dog").count(), 3);
        run(&["none", "--output", "new"]).fails(1, "rejected: the mission is not available");
        run(&["f", "--output", "f"]).fails(1, "f exists");
        assert!(!scratch.path("new").exists());
    });
}

#[test]
fn a_mission_that_the_server_cannot_send_whole_or_that_is_empty_is_an_error() {
    let packets = flight(4, 1, 100);
    let whole = packets.concat();
    let mut damaged = whole.clone();
    damaged[packets[..2].concat().len() + 22] ^= 0xFF;
    let scratch =
        Scratch::with_files("8MiB", &[("damaged", &damaged), ("cut", &whole[..whole.len() - 8]), ("empty", b"")]);
    let server = Server::configured(&scratch, "[irig168]\nport = 0");
    let at = server.at("irig168").to_string();
    let run = |rest: &[&str]| scratch.rmm([&["subscribe", &at], rest].concat());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            run(&["damaged", "-o", "a.ch10"]).fails(1, "may be damaged");
            assert_eq!(scratch.read("a.ch10"), [&packets[..2], &packets[3..]].concat().concat());
        });
        // The client leaves before the mission's end, so only the sequence numbers can tell it.
        scope.spawn(|| run(&["damaged", "-o", "b.ch10", "--count", "3"]).fails(1, "3 PDUs of data, 1 lost"));
        scope.spawn(|| run(&["cut", "-o", "c.ch10"]).fails(1, "may be damaged"));
        scope.spawn(|| {
            run(&["empty", "-o", "d.ch10"]).fails(1, "the mission has no data");
            assert!(!scratch.path("d.ch10").exists());
        });
    });
    server.wait_for_log(&format!("\"damaged\" was not sent whole: {} bytes", packets[2].len()));
}

/// Runs `rmm subscribe` against a server that sends these `payloads` at once, and says that the mission is complete.
pub fn subscribe_to_payloads(scratch: &Scratch, payloads: &[&[u8]], options: &[&str]) -> Ran {
    let socket = udp();
    let at = socket.local_addr().unwrap().to_string();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (_, client) = socket.recv_from(&mut [0; 200]).unwrap();
            let send = |kind: u8, sequence: u8, body: &[u8]| {
                let [high, low] = (12 + body.len() as u16).to_be_bytes();
                socket.send_to(&[&[kind, high, low, sequence, 1, 1, 0, 0, 0, 0, 0, 0], body].concat(), client).unwrap();
            };
            send(1, 0, &[0; 10]);
            for (payload, sequence) in payloads.iter().zip(1..) {
                send(5, sequence, payload);
            }
            send(8, payloads.len() as u8 + 1, &[&[0, 3][..], &[0; 48]].concat());
        });
        scratch.rmm([&["subscribe", &at, "any"], options].concat())
    })
}

#[test]
fn bytes_that_the_client_drops_are_an_error_and_a_misleading_name_is_a_warning() {
    let scratch = Scratch::new();
    let packet = data_packet(2, 0, 100);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let ran = subscribe_to_payloads(&scratch, &[&packet, &[7; 40], &packet], &["-o", "a.ch10", "--json"]);
            assert_eq!((ran.code, &ran.json()["ok"], &ran.json()["lost_bytes"]), (Some(1), &false.into(), &40.into()));
            assert_eq!(scratch.read("a.ch10"), packet.repeat(2));
        });
        scope.spawn(|| {
            subscribe_to_payloads(&scratch, &[&packet, &packet[..60]], &["-o", "b.ch10"])
                .fails(1, "60 bytes came that are no whole packets");
        });
        scope.spawn(|| {
            let ran = subscribe_to_payloads(&scratch, &[&packet], &["-o", "c.csv"]).ok();
            assert_has(&ran.stderr, "warning: c.csv gets Chapter 10 packets");
        });
        scope.spawn(|| {
            let ran = subscribe_to_payloads(&scratch, &[&[0; 32]], &["-o", "d.ch10", "--type", "tspi"]).ok();
            assert_has(&ran.stderr, "warning: d.ch10 gets CSV text");
        });
    });
}

#[test]
fn being_stopped_before_any_server_has_answered_is_an_error() {
    let scratch = Scratch::new();
    let silent = udp();
    let at = silent.local_addr().unwrap().to_string();
    let mut command = scratch.command(env!("CARGO_BIN_EXE_rmm"));
    command.args(["subscribe", &at, "any", "-o", "a.ch10"]).stderr(Stdio::piped());
    let mut child = Background(command.spawn().unwrap());
    receive(&silent);
    kill_process(Pid::from_child(&child.0), Signal::INT).unwrap();
    let mut said = String::new();
    child.0.stderr.take().unwrap().read_to_string(&mut said).unwrap();
    assert_eq!(said, format!("error: stopped before {at} had answered\n"));
    assert_eq!(child.0.wait().unwrap().code(), Some(1));
    assert!(!scratch.path("a.ch10").exists());
}
