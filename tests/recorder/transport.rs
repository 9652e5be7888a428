//! The recorder profile: the commands of table 10-9, and the forms that 106-17 makes mandatory.

use std::net::UdpSocket;

use crate::support::*;

/// Plays at full speed, and gives what went out.
fn played(telnet: &mut Telnet, socket: &UdpSocket, command: &str) -> Vec<Vec<u8>> {
    telnet.expect(&[(&format!("{command} FULL"), "")]);
    telnet.wait_for_state("01");
    waiting_datagrams(socket).iter().map(|datagram| datagram[4..].to_vec()).collect()
}

fn start_block(telnet: &mut Telnet, number: usize) -> u64 {
    telnet.ask(".FILES").lines().nth(number - 1).unwrap().split(' ').nth(2).unwrap().parse().unwrap()
}

#[test]
fn the_mandatory_forms_take_stream_and_drive_0() {
    let (_scratch, server, mut telnet, _socket) = publishing(&[]);
    telnet.expect(&[
        (".IRIG 106", "17"),
        (".irig-106", "17"),
        (".IRIG 107", "E 01"),
        (".HEALTH 0 0", ""),
        (".HEALTH 0 1", "E 01"),
    ]);
    for (record, stop) in
        [("a 0 0", "RECORD 0 0"), ("b 0", "record 0"), ("Take 2", "0 0"), ("Take 3 0 0", ""), ("0", "")]
    {
        telnet.expect(&[
            (&format!(".RECORD {record}"), ""),
            (".STOP RECORD 1", "E 01"),
            (&format!(".STOP {stop}"), ""),
        ]);
    }
    assert_eq!(server.ftp().fetch("NLST"), b"a\r\nb\r\nTake 2\r\nTake 3\r\n0\r\n");
    assert_eq!([telnet.ask(".FILES 0"), telnet.ask(".FILES 1")], [telnet.ask(".FILES"), "E 01".into()]);

    telnet.expect(&[(".TMATS WRITE\r\nG\\106:09;\r\nEND", ""), (".TMATS SAVE 3", ""), (".TMATS SAVE 15", "")]);
    let checksum = telnet.ask(".TMATS CHECKSUM");
    telnet.expect(&[
        (".TMATS WRITE\r\nG\\106:17;\r\nEND", ""),
        (".TMATS CHECKSUM 3", &checksum),
        (".TMATS VERSION 3", "09"),
        (".TMATS READ 15", "G\\106:09;"),
        (".TMATS SAVE ALL", "E 01"),
        (".TMATS DELETE ALL", ""),
        (".TMATS READ 3", "E 05"),
        (".TMATS GET 15", "E 05"),
        (".TMATS READ", "G\\106:17;"),
    ]);
    assert_eq!(telnet.ask(".FILES").lines().count(), 5);
}

#[test]
fn every_command_of_table_10_9_is_in_the_help_and_in_the_manual() {
    let table = "ASSIGN BIT CRITICAL DATE DECLASSIFY DISMOUNT DUB ERASE EVENT FILES FIND HEALTH HELP IRIG LOOP MEDIA MOUNT \
        PAUSE PLAY PUBLISH RECORD REPLAY RESET RESUME SETUP SHUTTLE STATUS STOP TIME TMATS";
    let (_scratch, _server, mut telnet, _socket) = publishing(&[]);
    let help = telnet.ask(".HELP");
    let page = std::fs::read_to_string(in_repository("docs/reference/conformance.md")).unwrap();
    for name in table.split_whitespace().map(|name| format!(".{name}")) {
        assert!(help.lines().any(|line| line.split(' ').next() == Some(&name)), "{name}");
        assert_eq!(telnet.ask(&format!("{name} * * *")), "E 01", "{name}");
        assert_has(page.split_once("## A recorder's commands").unwrap().1, &format!("`{name}"));
    }
}

#[test]
fn the_commands_of_every_module_work_in_a_recorder_and_an_erase_takes_its_notes() {
    let (_scratch, _server, mut telnet, _socket) = publishing(&[("a", &small_flight(1).concat())]);
    telnet.expect(&[(".EVENT one", ""), (".DISMOUNT", ""), (".PLAY", "E 03"), (".FIND", "E 03"), (".MOUNT", "")]);
    assert!(telnet.ask(".EVENT").ends_with(" one") && telnet.ask(".MEDIA").starts_with("MEDIA 512 "));
    assert_eq!(telnet.job(".ERASE"), "S 01 00 00");
    telnet.expect(&[
        (".EVENT", ""),
        (".FIND", "F 0 0"),
        (".PLAY", "E 01"),
        (".SHUTTLE", "E 01"),
        (".EVENT secret", ""),
    ]);
    assert_eq!(telnet.job(".DECLASSIFY"), "S 12 00 00");
    telnet.expect(&[(".EVENT", "")]);
}

#[test]
fn play_and_dub_begin_at_a_location_with_the_setup_and_the_time_in_front() {
    let packets = small_flight(4);
    let (scratch, _server, mut telnet, socket) =
        publishing(&[("a", &packets.concat()), ("7", &small_flight(1).concat())]);
    let from = |first: usize, time: usize| [&packets[..1], &packets[time..=time], &packets[first..]].concat();
    let blocks = packets[..30].concat().len() as u64 / 512;
    let block = start_block(&mut telnet, 1) + blocks;
    for command in [".PLAY", ".DUB"] {
        assert!(played(&mut telnet, &socket, &format!("{command} a")) == packets);
        assert!(played(&mut telnet, &socket, &format!("{command} 100-10:00:02.45")) == from(29, 23));
        assert!(played(&mut telnet, &socket, &format!("{command} {block}")) == from(30, 23));
    }
    assert!(played(&mut telnet, &socket, &format!(".PLAY a {blocks}")) == from(30, 23));
    assert!(played(&mut telnet, &socket, ".PLAY 10:00:03") == [&packets[..1], &packets[34..]].concat());
    assert_eq!(played(&mut telnet, &socket, ".PLAY 7").len(), 12, "a name goes before a block");
    assert_eq!(scratch.faults_in(&from(29, 23).concat()), [""; 0]);
    for nowhere in ["10:00:05", "099-10:00:01", "1", "999999", "EOD", "a 9999 FULL"] {
        telnet.expect(&[(&format!(".PLAY {nowhere}"), "E 01")]);
    }
}

#[test]
fn find_moves_the_play_point_and_shows_both_points() {
    let packets = small_flight(3);
    let (_scratch, _server, mut telnet, socket) =
        publishing(&[("a", &packets.concat()), ("b", &packets[..5].concat())]);
    let a = start_block(&mut telnet, 1);
    let b = start_block(&mut telnet, 2);
    let end = b + packets[..5].concat().len().div_ceil(512) as u64;
    let within = a + packets[..23].concat().len() as u64 / 512;
    telnet.expect(&[(".FIND", &format!("F {end} {b}"))]);
    let block = format!("{} BLOCKS", a + 3);
    for (location, point) in
        [("BOD", a), ("EOF", b), ("EOD", end), ("BOF", b), (&block, a + 3), ("a", a), ("+2 TIME", within)]
    {
        telnet.expect(&[(&format!(".FIND {location}"), ""), (".FIND", &format!("F {end} {point}"))]);
    }
    telnet.expect(&[(".FIND 11:00 TIME", "E 01"), (".FIND c", "E 01"), (".FIND a BLOCKS", "E 01")]);
    for _ in 0..2 {
        assert!(played(&mut telnet, &socket, ".PLAY") == [&packets[..1], &packets[23..]].concat());
    }
    telnet.expect(&[(".PLAY a 0.001", ""), (".FIND BOD", "E 02")]);
    let waiting = format!("F {end} {}", a + packets[..3].concat().len() as u64 / 512);
    wait_until("the replay waits for its second data packet", || telnet.ask(".FIND") == waiting);
}

#[test]
fn shuttle_and_replay_repeat_up_to_an_endpoint_even_in_the_next_file() {
    let first = &small_flight(1)[..4];
    let second = small_flight(2);
    let (_scratch, _server, mut telnet, socket) = publishing(&[("a", &first.concat()), ("b", &second.concat())]);
    let both = [first, &second[..3]].concat();
    for (command, round) in
        [(".SHUTTLE", first), (".REPLAY EOF", first), (".SHUTTLE b 1", &[first, &second[..3]].concat())]
    {
        telnet.expect(&[(".FIND a", ""), (command, "")]);
        for packet in round.iter().cycle().take(3 * round.len()) {
            assert_eq!(next_packet(&socket), *packet, "{command}");
        }
        telnet.expect(&[
            (".STATUS", "S 06 00 00"),
            (".PAUSE", ""),
            (".RESUME", ""),
            (".STOP PLAY", ""),
            (".STATUS", "S 01 00 00"),
        ]);
        assert!(waiting_datagrams(&socket).iter().all(|it| both.contains(&it[4..].to_vec())));
    }
    telnet.expect(&[(".FIND b", ""), (".SHUTTLE a", "E 01"), (".REPLAY BOF", "E 01")]);
}

#[test]
fn loop_plays_what_has_reached_the_medium() {
    let (_scratch, server, mut telnet, socket) = publishing(&[]);
    let packets = small_flight(1);
    telnet.expect(&[(".LOOP", ""), (".STATUS", "S 07 00 00"), (".LOOP", "E 02"), (".RECORD", "E 02")]);
    send_packets(&server, &packets[..4]);
    for packet in &packets[..4] {
        assert_eq!(next_packet(&socket), *packet);
    }
    assert_eq!(server.file("1"), packets[..4].concat());
    send_packets(&server, &packets[4..6]);
    telnet.expect(&[(".STOP RECORD", "")]);
    telnet.wait_for_state("01");
    assert!(waiting_datagrams(&socket).iter().map(|it| &it[4..]).eq(packets[4..6].iter().map(Vec::as_slice)));
    telnet.expect(&[(".RECORD", ""), (".LOOP", "E 02"), (".STATUS", "S 05 00 00")]);
}

#[test]
fn assign_sends_a_source_on_another_channel() {
    let packets = &small_flight(1)[..4];
    let (_scratch, _server, mut telnet, socket) = publishing(&[("a", &packets.concat())]);
    telnet.expect(&[
        (".ASSIGN", ""),
        (".ASSIGN 3 2", ""),
        (".ASSIGN 9 3", ""),
        (".ASSIGN", "3 2\n9 3"),
        (".ASSIGN 2", "2 2"),
    ]);
    let on = |channel, n: u64| summed_packet(channel, 0x21, 0, 100 * n, &noise(n + 1, 400));
    assert!(played(&mut telnet, &socket, ".PLAY")[2..] == [on(2, 0), on(3, 0), on(9, 1)]);
    telnet.expect(&[(".ASSIGN 3 3", ""), (".ASSIGN 9 9", ""), (".ASSIGN 0 2", "E 01"), (".ASSIGN 1 65536", "E 01")]);
    assert!(played(&mut telnet, &socket, ".PLAY") == packets);
}

#[test]
fn a_setup_record_too_large_to_replay_is_an_error() {
    let large = packet(0, 0x01, 0, &vec![b' '; 17 << 20]);
    let rest = small_flight(1).concat();
    let scratch = Scratch::with_files(
        "40MiB",
        &[("first", &[&large[..], &rest].concat()), ("later", &[&rest[..], &large].concat())],
    );
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    telnet.expect(&[(".PLAY first", "E 05"), (".PLAY 10:00:00.5 FULL", "")]);
    server.wait_for_log("first cannot be played: it has a setup record of 17825816 bytes");
    server.wait_for_log("playing later has ended early: it has a setup record");
    telnet.expect(&[(".HEALTH 0", "0 00000200 RMM Outgoing data lost")]);
    scratch.rmm(["play", "first", "out.pcap"]).fails(1, "a setup record of more than 16 MiB");
    assert!(!scratch.path("out.pcap").exists());
}
