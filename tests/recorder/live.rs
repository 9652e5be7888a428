//! The recorder profile: passing live data on.

use std::io::Read;

use crate::support::*;

fn reader(telnet: &mut Telnet) -> std::net::TcpStream {
    telnet.expect(&[(".PUBLISH_TCP START 0", "")]);
    let reader = connect(telnet.ask(".PUBLISH_TCP")[5..].parse::<u16>().unwrap());
    wait_until("the reader is listed", || telnet.ask(".PUBLISH_TCP").lines().count() == 2);
    reader
}

#[test]
fn live_data_are_passed_on_recording_or_not_and_a_newcomer_gets_the_setup_first() {
    let (_scratch, server, mut telnet, socket) = publishing(&[]);
    let packets = small_flight(1);
    let late = udp();
    send_datagrams(&server, &udp(), &format_1(&packets[..4], 0));
    for packet in &packets[..4] {
        assert_eq!(next_packet(&socket), *packet);
    }
    telnet.expect(&[(&format!(".PUBLISH START {} FORMAT 3 0 2", place(&late)), "")]);
    let mut reader = reader(&mut telnet);
    assert!(holds(&record(&server, "a", &packets[4..6]), &packets[4..6].concat()));
    for packet in &packets[4..6] {
        assert_eq!(next_packet(&socket), *packet);
    }

    let expected = [&packets[..1], &packets[4..6]].concat().concat();
    let mut got = Vec::new();
    (&mut reader).take(expected.len() as u64).read_to_end(&mut got).unwrap();
    assert_eq!(got, expected);
    got.clear();
    wait_until("Format 3 is sent before its datagram is full", || {
        got.extend(waiting_datagrams(&late).iter().flat_map(|datagram| &datagram[8..]));
        got == [&packets[0][..], &packets[4]].concat()
    });
}

#[test]
fn a_replay_takes_the_place_of_live_data_until_it_ends() {
    let old = flight(2, 9000, 100);
    let packets = small_flight(1);
    let (_scratch, server, mut telnet, socket) = publishing(&[("old", &old.concat())]);
    telnet.expect(&[(".PLAY old 0.01", "")]);
    for packet in &old[..2] {
        assert_eq!(next_packet(&socket), *packet);
    }
    send_packets(&server, &packets[..4]);
    telnet.expect(&[(".STOP", "")]);
    send_packets(&server, &packets[4..5]);
    for n in [0, 4] {
        assert_eq!(next_packet(&socket), packets[n]);
    }
}

#[test]
fn a_recorder_that_publishes_to_itself_dubs_a_file_once() {
    let packets = small_flight(1);
    let (_scratch, server, mut telnet, socket) = publishing(&[("a", &packets.concat())]);
    let own = format!(".PUBLISH START 127.0.0.1 {} ALL", server.port("stream"));
    telnet.expect(&[(&own, ""), (".RECORD b", ""), (".DUB a FULL", "")]);
    telnet.wait_for_state("05");
    wait_until("the replay is in", || telnet.count("PACKETS") == 12);
    waiting_datagrams(&socket);
    send_packets(&server, &[data_packet(7, 0, 8)]);
    while next_packet(&socket) != data_packet(7, 0, 8) {}
    telnet.expect(&[(".STOP", "")]);
    assert_eq!(server.file("b"), [packets.concat(), data_packet(7, 0, 8)].concat());
}

#[test]
fn a_reader_that_does_not_read_costs_the_recording_nothing_and_is_warned_of() {
    let scratch = Scratch::with_files("64MiB", &[]);
    let packets = vec![data_packet(2, 0, 400_000); 100];
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let _reader = reader(&mut telnet);
    assert!(record(&server, "a", &packets) == packets.concat());
    server.wait_for_log("reads too slowly, and misses packets");
    telnet.expect(&[(".HEALTH 0", "0 00000200 RMM Outgoing data lost")]);
    assert_has(&telnet.bytes(), "UNSENT ");
}

#[test]
fn one_who_gets_only_part_of_a_stream_gets_none_of_its_index() {
    let own = |data_type, sequence| summed_packet(0, data_type, sequence, 0, &[0; 4]);
    let packets = [small_flight(1)[..3].to_vec(), vec![own(3, 1), own(0, 2)]].concat();
    let (_scratch, server, mut telnet, whole) = publishing(&[("a", &packets.concat())]);
    let part = udp();
    let late = udp();
    let without_index = |socket, start: &[Vec<u8>]| {
        for packet in start {
            assert_eq!(next_packet(socket), *packet);
        }
        assert_eq!(next_packet(socket), own(0, 1));
    };
    telnet.expect(&[(&format!(".PUBLISH START {} FORMAT 1 0 1", place(&part)), "")]);
    send_packets(&server, &packets[..2]);
    for packet in &packets[..2] {
        assert_eq!(next_packet(&whole), *packet);
    }
    telnet.expect(&[(&format!(".PUBLISH START {} FORMAT 1 ALL", place(&late)), "")]);
    send_packets(&server, &packets[2..]);
    for packet in &packets[2..] {
        assert_eq!(next_packet(&whole), *packet);
    }
    without_index(&part, &packets[..2]);
    without_index(&late, &[packets[0].clone(), packets[2].clone()]);
    telnet.expect(&[(".ASSIGN 3 9", ""), (".PLAY a FULL", "")]);
    without_index(&whole, &packets[..3]);
}

#[test]
fn a_destination_over_tcp_that_goes_away_is_a_warning() {
    let (_scratch, server, mut telnet, _) = publishing(&[]);
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    telnet.expect(&[(&format!(".PUBLISH_TCP START 127.0.0.1 {}", listener.local_addr().unwrap().port()), "")]);
    send_packets(&server, &small_flight(1));
    listener.accept().unwrap().0.read_exact(&mut [0]).unwrap();
    server.wait_for_log("gets no more");
    telnet.expect(&[(".HEALTH 0", "0 00000200 RMM Outgoing data lost")]);
}
