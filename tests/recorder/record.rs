//! The recorder profile: recording.

use std::io::Write;

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const SAVE_3: &str = "recorder_configuration_file_SAVE_3";
const SETUP_RMM: &str = "recorder_configuration_file_SETUP_RMM";

#[test]
fn a_plain_module_has_none_of_this() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    server.telnet().expect(&[(".RECORD", "E 00"), (".PLAY", "E 00"), (".STOP", "E 00"), (".PUBLISH", "E 00")]);
    assert!(!server.telnet().ask(".HELP").contains(".RECORD"));
    assert_eq!((server.ready.get("stream"), server.ready.get("irig168")), (None, None));
    scratch.rmm(["serve", "--stream-port", "0"]).fails(1, "give --profile recorder");
}

#[test]
fn a_recording_is_listed_counted_up_and_keeps_other_writers_out() {
    let scratch = Scratch::with_files("8MiB", &[("7", b"old")]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let packets = flight(30, 1, 2500);
    assert_has(&telnet.ask(".HELP"), "\n.RECORD [name]\n");
    telnet.expect(&[
        (".STOP", "E 02"),
        (".RECORD 7", "E 01"),
        (".RECORD a/b", "E 01"),
        (".record", ""),
        (".STATUS", "S 05 00 00"),
    ]);
    for command in [".RECORD", ".ERASE", ".DECLASSIFY", ".BIT", ".DISMOUNT", ".INITIALIZE", ".STOP PLAY"] {
        telnet.expect(&[(command, "E 02")]);
    }
    assert_eq!(server.iscsi().write(&write_10(1, 1), &[0; 512]).check(), [2, 0x04, 0x07]);
    // The 24-bit number wraps on the way.
    send_datagrams(&server, &udp(), &format_1(&packets, 0xFF_FFF0));
    telnet.expect(&[(".RESET", "")]);
    assert!(is_closed(&mut telnet.0));
    let mut telnet = server.telnet();
    telnet.expect(&[(".STATUS", "S 05 00 00"), (".STOP RECORD", ""), (".STATUS", "S 01 00 00")]);
    assert_eq!((server.file("8"), server.file("7")), (packets.concat(), b"old".into()));
    // More entries than the first directory block holds.
    for name in ["Take Two", "b", "c", "d"] {
        assert_eq!(record(&server, name, &packets[..3]), packets[..3].concat());
    }
    drop(server);
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn trouble_on_the_way_is_counted_and_costs_only_the_packets_with_a_hole() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let mut packets = flight(4, 1, 2500);
    let mut datagrams = format_1(&packets, 0);
    datagrams.push(b"no format has this".into());
    telnet.expect(&[(".RECORD", "")]);
    let socket = udp();
    send_datagrams(&server, &socket, [0, 1, 2, 2, 3, 4, 6, 7, 8, 9, 13].map(|n| &datagrams[n]));
    wait_until("the gap is given up", || telnet.count("LOST") == 1);
    send_datagrams(&server, &socket, [10, 12].map(|n| &datagrams[n]));
    wait_until("the next gap is given up", || telnet.count("LOST") == 2);
    send_datagrams(&server, &socket, [&datagrams[11]]);
    let counts = "DATAGRAMS 14\nLOST 1\nREPEATED 1\nLATE 1\nMALFORMED 1\nPACKETS 3\nDROPPED 2\nOVERRUN 0";
    telnet.expect(&[(".STOP", ""), (".STREAM", counts)]);
    packets.remove(4);
    packets.remove(2);
    assert_eq!(server.file("1"), packets.concat());
}

#[test]
fn tcp_senders_are_never_mixed_within_a_packet_and_what_is_no_packet_is_passed_over() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let packets = flight(3, 1, 5000);
    telnet.expect(&[(".RECORD", "")]);
    let mut slow = connect(server.at("stream"));
    let mut other = connect(server.at("stream"));
    slow.write_all(&[&packets[0], &packets[1][..3000]].concat()).unwrap();
    wait_until("the first is in", || telnet.count("PACKETS") == 1);
    other.write_all(&[b"\x25\xEB stray bytes", &packets[2][..], &packets[3][..100]].concat()).unwrap();
    drop(other);
    wait_until("the second has gone", || telnet.count("DROPPED") == 2);
    slow.write_all(&packets[1][3000..]).unwrap();
    wait_until("the third is in", || telnet.count("PACKETS") == 3);
    telnet.expect(&[(".STOP", "")]);
    assert_eq!(server.file("1"), [0, 2, 1].map(|n| &packets[n][..]).concat());
}

#[test]
fn a_recording_with_no_setup_record_gets_the_last_one_seen_or_the_stored_text() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let packets = flight(2, 1, 100);
    assert_eq!(record(&server, "bare", &packets[1..]), packets[1..].concat());
    telnet.expect(&[(".TMATS WRITE\r\nG\\PN:ours;\r\nEND", "")]);
    let stored = [setup_packet("G\\PN:ours;\r\n"), packets[1..].concat()].concat();
    assert_eq!(record(&server, "stored", &packets[1..]), stored);
    send_datagrams(&server, &udp(), &format_1(&packets[..1], 0));
    assert_eq!(record(&server, "seen", &packets[1..]), packets.concat());

    assert_eq!(telnet.job(".SANITIZE"), "S 12 00 00");
    telnet.expect(&[(".RECORD", "E 04"), (".STATUS", "S 12 00 00")]);
    telnet.job(".INITIALIZE");
    assert_eq!(record(&server, "after", &packets[1..]), packets[1..].concat(), "a sanitize forgets both");
}

#[test]
fn a_full_volume_closes_the_file_after_a_whole_packet() {
    let scratch = Scratch::with_files("1MiB", &[]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let packets = flight(20, 1, 100_000);
    telnet.expect(&[(".RECORD", "")]);
    connect(server.at("stream")).write_all(&packets.concat()).unwrap();
    telnet.wait_for_state("01");
    assert_eq!(server.file("1"), packets[..11].concat());
    server.wait_for_log("the volume is full");
    drop(server);
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn after_a_kill_the_next_start_closes_the_file_and_a_signal_closes_it_at_once() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let packets = flight(10, 1, 30_000);
    for (name, signal, verdict) in [("1", Signal::KILL, 1), ("2", Signal::TERM, 0)] {
        let server = Server::recorder(&scratch, &["v.img"]);
        let mut telnet = server.telnet();
        let mut sender = connect(server.at("stream"));
        telnet.expect(&[(".RECORD", "")]);
        sender.write_all(&[&packets.concat(), &packets[1][..20_000]].concat()).unwrap();
        let size = format!(" {} ", packets.concat().len());
        wait_until("the packets are on disk, unasked", || telnet.ask(".FILES").lines().last().unwrap().contains(&size));
        server.stop(signal);
        assert_eq!(scratch.rmm(["image", "check", "v.img"]).code, Some(verdict));
        assert_eq!(Server::start(&scratch, &["v.img"]).file(name), packets.concat());
        scratch.rmm(["image", "check", "v.img"]).ok();
    }
    // A volume that came unclean is not ours to mend.
    scratch.patch("v.img", 512 + 9, &[0]);
    let before = scratch.read("v.img");
    let server = Server::recorder(&scratch, &["v.img"]);
    server.telnet().expect(&[(".RECORD", "E 05")]);
    server.wait_for_log("needs repair first");
    assert!(scratch.read("v.img") == before);
}

#[test]
#[ignore = "needs curl"]
fn a_cartridge_that_is_pulled_keeps_what_was_synced() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let api = server.api();
    let packets = flight(3, 1, 400);
    telnet.expect(&[(".RECORD", "")]);
    send_datagrams(&server, &udp(), &format_1(&packets, 0));
    wait_until("they are listed", || api.get("/api/files")["files"][0]["size"] == packets.concat().len());
    assert_eq!(api.get("/api/recorder")["recording"], json!({ "name": "1", "bytes": packets.concat().len() }));
    api.faults(json!({ "pulled": true }));
    telnet.wait_for_state("01");
    telnet.expect(&[(".RECORD", "E 03")]);
    api.faults(json!({ "pulled": false }));
    assert_eq!((record(&server, "2", &packets[..2]), server.file("1")), (packets[..2].concat(), packets.concat()));
}

#[test]
fn configuration_files_take_effect_in_a_recorder() {
    let scratch = Scratch::with_files("8MiB", &[(SAVE_3, &setup_packet("G\\PN:save;\r\n"))]);
    Server::start(&scratch, &["v.img"]).telnet().expect(&[(".SETUP", "SETUP NONE")]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let data = [data_packet(1, 0, 8)];
    telnet.expect(&[(".SETUP", "SETUP 3"), (".TMATS READ", "G\\PN:save;")]);
    telnet.expect(&[(".TMATS WRITE\r\nG\\PN:mine;\r\nEND", ""), (".TMATS SAVE 1", ""), (".SETUP 1", "SETUP 1")]);
    assert!(record(&server, "a", &data).starts_with(&setup_packet("G\\PN:mine;\r\n")), "a file acts once");

    server.ftp().store(SAVE_3, b"no packets");
    server.wait_for_log("SAVE_3 is not used");
    server.ftp().store(SETUP_RMM, &setup_packet("G\\PN:wins;\r\n"));
    telnet.expect(&[(".TMATS READ", "G\\PN:wins;"), (".SETUP 3", "SETUP 3")]);
    telnet.job(".ERASE");
    assert!(record(&server, "b", &data).starts_with(&setup_packet("G\\PN:wins;\r\n")));
}

#[test]
fn hosts_off_the_allow_list_neither_send_nor_get_streams() {
    let scratch = Scratch::with_files("8MiB", &[]);
    scratch.write("rmm.toml", "allow = ['127.0.0.1']");
    let server = Server::recorder(&scratch, &["v.img", "--config", "rmm.toml"]);
    let datagrams = format_1(&flight(1, 1, 8), 0);
    std::net::UdpSocket::bind("127.0.0.2:0").unwrap().send_to(&datagrams[0], server.at("stream")).unwrap();
    send_datagrams(&server, &udp(), &datagrams[1..]);
    assert_eq!(server.telnet().count("PACKETS"), 1);
    server.telnet().expect(&[(".PUBLISH START 127.0.0.2 9 ALL", "E 05"), (".PUBLISH_TCP START 127.0.0.2 9", "E 05")]);
}
