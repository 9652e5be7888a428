//! The recorder profile: replay.

use std::io::{Read, Write};
use std::net::UdpSocket;

use crate::support::*;

#[test]
fn a_file_goes_from_one_module_to_another_in_every_way() {
    let file = [flight(20, 1, 4), flight(3, 1, 1444), flight(2, 1, 60_000)].concat().concat();
    let scratch = Scratch::with_files("8MiB", &[("f", &file)]);
    let other = Scratch::with_files("8MiB", &[]);
    let player = Server::recorder(&scratch, &["v.img", "--read-only"]);
    let recorder = Server::recorder(&other, &["v.img"]);
    for format in [Some(1), Some(2), Some(3), None] {
        assert!(dub(&player, &recorder, "f", format) == file, "{format:?}");
    }
    player.telnet().expect(&[(".RECORD", "E 02")]);
}

#[test]
fn each_destination_gets_its_channels() {
    let packets = flight(6, 1, 100);
    let scratch = Scratch::with_files("8MiB", &[("first", b"x"), ("Last One", &packets.concat())]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let some = udp();
    let most = udp();
    let default = udp();
    let a = place(&some);
    let b = place(&most);
    let c = place(&default);
    telnet.expect(&[
        (&format!(".publish start {a} 1,2 format 1"), ""),
        (&format!(".PUBLISH START {a} 3"), ""),
        (&format!(".PUBLISH START {b} FORMAT 1 ALL"), ""),
        (&format!(".PUBLISH START {c} 0"), ""),
        (".PUBLISH STOP 2", ""),
        (".PUBLISH", &format!("{a} FORMAT 1 1 3\n{b} FORMAT 1 ALL BUT 2\n{c} FORMAT 3 0")),
        (".PUBLISH_TCP START 0 2", ""),
        (".PUBLISH_TCP START", "E 02"),
    ]);
    let mut reader = connect(telnet.ask(".PUBLISH_TCP").strip_prefix("PORT ").unwrap().parse::<u16>().unwrap());
    wait_until("the reader is listed", || telnet.ask(".PUBLISH_TCP").lines().count() == 2);
    telnet.expect(&[(".PLAY last one", "E 01"), (".PLAY 2", "E 01"), (".PLAY 2x", "")]);
    telnet.wait_for_state("01");
    for n in [1, 3, 4, 6] {
        assert_eq!(next_packet(&some), packets[n]);
    }
    for n in [0, 1, 3, 4, 6] {
        assert_eq!(next_packet(&most), packets[n]);
    }
    let mut datagram = [0; 2000];
    let length = default.recv(&mut datagram).unwrap();
    assert_eq!(datagram[..length], [&[3, 0, 8, 0, 0, 0, 0, 0], &packets[0][..]].concat());
    assert!(has_nothing(&some) && has_nothing(&most) && has_nothing(&default));
    telnet.expect(&[
        (".PUBLISH_TCP STOP", ""),
        (".PUBLISH_TCP STOP", "E 02"),
        (".PUBLISH STOP ALL", ""),
        (".PUBLISH", ""),
    ]);
    let mut stream = Vec::new();
    reader.read_to_end(&mut stream).unwrap();
    assert_eq!(stream, [&packets[2][..], &packets[5]].concat());
    for parameters in
        ["START", "START 1.2.3 4", "START 127.0.0.1 0", "START 127.0.0.1 9 65536", "START 127.0.0.1 9 FORMAT 4"]
    {
        telnet.expect(&[(&format!(".PUBLISH {parameters}"), "E 01")]);
    }
}

#[test]
fn a_replay_waits_for_its_counter_and_can_be_paused_and_stopped() {
    let packets = flight(3, 9000, 100);
    let scratch = Scratch::with_files("8MiB", &[("f", &packets.concat())]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let socket = udp();
    let start = |speed: &str| format!(".PUBLISH_FILE START {} f {speed} FORMAT 1 1 2 3", place(&socket));
    telnet.expect(&[
        (".PAUSE", "E 02"),
        (&start("0.001X"), ""),
        (".STATUS", "S 06 00 00"),
        (".PLAY", "E 02"),
        (".ERASE", "E 02"),
    ]);
    assert_eq!(next_packet(&socket), packets[1]);
    telnet.expect(&[
        (".RESUME", "E 02"),
        (".PAUSE", ""),
        (".PAUSE", "E 02"),
        (".RECORD", ""),
        (".STATUS", "S 07 00 00"),
    ]);
    telnet.expect(&[(".RESUME", ""), (".PUBLISH_FILE STOP", ""), (".STATUS", "S 05 00 00"), (".STOP", "")]);
    assert!(has_nothing(&socket));

    telnet.expect(&[(&format!("{}\r\n.PAUSE", start("9X")), "")]);
    assert_eq!(telnet.reply(), b"");
    telnet.expect(&[(".RESUME", "")]);
    for packet in &packets[1..4] {
        assert_eq!(next_packet(&socket), *packet);
    }
    telnet.wait_for_state("01");
}

#[test]
#[ignore = "needs root"]
fn an_appliance_records_a_multicast_group_and_replays_on_both_stacks_as_root() {
    Lab::on_both_stacks(|lab, stack| {
        let _dhcp = lab.dhcp_server();
        let bay = lab.bay(stack, 1);
        let packets = flight(9, 1, 400);
        lab.scratch.write("rmm.toml", "profile = 'Recorder'\n[stream]\ngroup = '239.1.2.3'\nformat = 1");
        let server = lab.serve(&bay, &["v.img", "--config", "rmm.toml"]);
        assert_eq!((server.port("telnet"), server.port("stream")), (10610, 10621));
        lab.scratch.rmm(["command", &server.at("telnet").ip().to_string(), ".STREAM"]).ok();
        let mut telnet = server.telnet();
        let own = telnet.0.get_ref().local_addr().unwrap().ip();
        let socket = UdpSocket::bind((own, 0)).unwrap();
        let datagrams = format_1(&packets, 0);
        socket.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        telnet.expect(&[(".RECORD", "")]);
        send_datagrams(&server, &socket, &datagrams[..5]);
        for datagram in &datagrams[5..] {
            socket.send_to(datagram, "239.1.2.3:10621").unwrap();
        }
        wait_until("the packets are in", || telnet.count("PACKETS") == 10);
        telnet.expect(&[
            (".STOP", ""),
            (&format!(".PUBLISH_FILE START {own} {} 1", socket.local_addr().unwrap().port()), ""),
        ]);
        for packet in &packets {
            assert_eq!(next_packet(&socket), *packet);
        }
    });
}

#[test]
#[ignore = "needs root"]
fn fragments_are_recorded_and_a_dead_destination_silences_no_other_on_both_stacks_as_root() {
    Lab::on_both_stacks(|lab, stack| {
        let _dhcp = lab.dhcp_server();
        let bay = lab.bay(stack, 1);
        let packets = flight(100, 200, 4000);
        let server = lab.serve(&bay, &["v.img", "--profile", "recorder"]);
        let mut telnet = server.telnet();
        let sender = UdpSocket::bind("10.9.3.1:0").unwrap();
        let whole = |(packet, n): (&Vec<u8>, u32)| [&(n << 8 | 1).to_le_bytes()[..], packet].concat();
        telnet.expect(&[(".RECORD", "")]);
        for datagram in packets.iter().zip(0..).map(whole) {
            send_datagrams(&server, &sender, [&datagram]);
        }
        telnet.expect(&[(".STOP", "")]);
        assert!(server.file("1") == packets.concat());

        // The module has never heard from this address, so it must ask for both.
        lab.shell("ip address add 10.9.3.5/8 dev br0");
        let receiver = UdpSocket::bind("10.9.3.5:9000").unwrap();
        receiver.set_read_timeout(Some(PATIENCE)).unwrap();
        telnet.expect(&[
            (".PUBLISH START 10.9.3.77 9000 ALL", ""),
            (".PUBLISH START 10.9.3.5 9000 ALL", ""),
            (".PLAY", ""),
        ]);
        receiver.recv(&mut [0; 2000]).unwrap();
        assert_eq!(&telnet.ask(".STATUS")[..4], "S 06", "it came while the other was still being tried");
    });
}

#[test]
fn a_reader_that_does_not_read_is_dropped_and_the_replay_ends() {
    let scratch = Scratch::with_files("32MiB", &[("f", &flight(60, 0, 400_000).concat())]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    telnet.expect(&[(".PUBLISH_TCP START 0", "")]);
    let _reader = connect(telnet.ask(".PUBLISH_TCP")[5..].parse::<u16>().unwrap());
    wait_until("the reader is listed", || telnet.ask(".PUBLISH_TCP").lines().count() == 2);
    telnet.expect(&[(".PLAY f FULL", "")]);
    server.wait_for_log("has stopped reading, and gets no more");
    telnet.wait_for_state("01");
    telnet.expect(&[(".HEALTH 0", "0 00000200 RMM Outgoing data lost")]);
}

#[test]
fn a_sanitize_ends_what_is_queued_for_a_reader_and_what_a_sender_has_begun() {
    let scratch = Scratch::with_files("32MiB", &[("f", &flight(60, 0, 400_000).concat())]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let packets = flight(2, 1, 4000);
    let mut sender = connect(server.at("stream"));
    telnet.expect(&[(".PUBLISH_TCP START 0", "")]);
    let mut reader = connect(telnet.ask(".PUBLISH_TCP")[5..].parse::<u16>().unwrap());
    reader.shutdown(std::net::Shutdown::Write).unwrap();
    wait_until("the reader is listed", || telnet.ask(".PUBLISH_TCP").lines().count() == 2);
    sender.write_all(&[&packets[0], &packets[1][..4000]].concat()).unwrap();
    telnet.expect(&[(".PLAY f FULL", "")]);
    reader.read_exact(&mut vec![0; 500_000]).unwrap();
    wait_until("the sender's part is in", || telnet.count("PACKETS") == 1);
    telnet.expect(&[(".STOP", "")]);
    assert_eq!(telnet.job(".SANITIZE"), "S 12 00 00");
    wait_until("the reader is dropped", || telnet.ask(".PUBLISH_TCP").lines().count() == 1);
    assert_eq!(reader.read_to_end(&mut Vec::new()).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);

    telnet.job(".INITIALIZE");
    telnet.expect(&[(".RECORD", "")]);
    sender.write_all(&[&packets[1][4000..], &packets[2]].concat()).unwrap();
    wait_until("the next packet is in", || telnet.count("PACKETS") == 2);
    telnet.expect(&[(".STOP", "")]);
    assert_eq!(server.file("1"), packets[2]);
}
