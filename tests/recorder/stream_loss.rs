//! The recorder profile: no loss is silent.

use std::io::Write;

use serde_json::json;

use crate::support::*;

const LOST: (&str, &str) = (".HEALTH 0", "0 00000100 RMM Incoming data lost");

/// `offset` is that of table 10-4.
fn format_3(offset: u8, number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[3, 0, offset, 0, number, 0, 0, 0], bytes].concat()
}

#[test]
fn every_byte_is_accounted_for_and_a_loss_is_a_warning_until_the_next_recording() {
    let (_scratch, server, mut telnet, _) = publishing(&[]);
    let packets = small_flight(1);
    let socket = udp();
    let datagrams = format_1(&packets, 0);
    let start = packets[..2].concat().len();
    send_datagrams(&server, &socket, &datagrams[..2]);
    telnet.expect(&[(".RECORD", "")]);
    send_datagrams(&server, &socket, [2, 3, 3, 4].map(|n| &datagrams[n]));
    telnet.expect(&[(".STATUS", "S 05 00 00")]);
    send_datagrams(&server, &socket, [&datagrams[6], &b"seven b".to_vec()]);
    telnet.expect(&[
        (".STOP", ""),
        (".STATUS", "S 01 01 00"),
        LOST,
        (".CRITICAL 0 107", "0 00000107 RMM"),
        (".STATUS", "S 01 00 01"),
    ]);
    let counts = format!("RECEIVED {}, RECORDED 1712, IDLE {start}, REPEATED 428, DISCARDED 7", start + 5 * 428 + 7);
    assert_eq!(telnet.bytes(), counts);
    server.wait_for_log("incoming data are lost");
    server.wait_for_log("recording 1 is not whole; datagrams that never came: 1; bytes that came and are lost: 7");
    telnet.expect(&[(".RECORD", ""), (".STATUS", "S 05 00 00")]);
}

#[test]
fn each_way_of_losing_bytes_is_counted_and_warned_of() {
    let (_scratch, server, mut telnet, _) = publishing(&[]);
    let data = data_packet(2, 0, 976);
    let tcp = |bytes: &[u8]| connect(server.at("stream")).write_all(bytes).unwrap();
    let datagram = |bytes: Vec<u8>| send_datagrams(&server, &udp(), [&bytes]);
    let ways: [(&dyn Fn(), u64); 5] = [
        (&|| tcp(&[7; 100]), 100),
        (&|| tcp(&data[..500]), 500),
        (&|| datagram(format_3(0, 0, &data[100..])), 900),
        (&|| datagram([&[1, 0, 0, 0], &data[..], &[0; 8]].concat()), 8),
        (&|| datagram([&[0x11, 0, 0, 0, 2, 0, 0, 0, 200, 0, 0, 0], &data[200..]].concat()), 800),
    ];
    let mut total = 0;
    for (lose, bytes) in ways {
        lose();
        total += bytes;
        wait_until("it is counted", || telnet.bytes().ends_with(&format!("DISCARDED {total}")));
        telnet.expect(&[LOST]);
        assert_eq!(telnet.job(".BIT"), "S 01 00 00");
    }
    telnet.expect(&[(".RECORD", "")]);
    datagram(format_3(8, 0, &data[..600]));
    std::thread::sleep(std::time::Duration::from_millis(250));
    telnet.expect(&[(".STOP", ""), LOST]);
    assert_has(&telnet.bytes(), "WAITING 600");
    telnet.expect(&[(".RECORD", ""), (".STOP", ""), (".STATUS", "S 01 00 00")]);
}

#[test]
#[ignore = "needs curl"]
fn what_a_full_or_a_pulled_medium_does_not_take_is_unwritten() {
    let scratch = Scratch::with_files("1MiB", &[]);
    let packets = timed_flight(1, 30);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let api = server.api();
    let count = |name: &str| api.get("/api/recorder")["bytes"][name].as_u64().unwrap();
    telnet.expect(&[(".RECORD", "")]);
    send_packets(&server, &packets);
    telnet.wait_for_state("01");
    wait_until("the file is closed", || count("waiting") == 0);
    assert_eq!(count("recorded"), server.file("1").len() as u64);
    assert!(
        count("unwritten") > 0
            && count("recorded") + count("unwritten") + count("idle") == packets.concat().len() as u64
    );
    server.wait_for_log("the volume is full");
    telnet.expect(&[LOST]);

    let before = count("unwritten") + count("recorded");
    telnet.job(".ERASE");
    telnet.expect(&[(".RECORD", "")]);
    send_packets(&server, &packets[2..4]);
    api.faults(json!({ "pulled": true }));
    server.wait_for_log("has ended early");
    assert_eq!((count("unwritten") + count("recorded") - before, count("waiting")), (8000, 0));
    assert_has(&telnet.ask(".HEALTH 0"), LOST.1);
}

#[test]
#[ignore = "needs curl"]
fn a_sender_of_format_3_that_leaves_the_offset_zero_is_recorded_with_a_deviation() {
    let (_scratch, server, mut telnet, _) = publishing(&[]);
    let packets = small_flight(1);
    let datagrams = |offset| packets.iter().zip(0..).map(|(it, n)| format_3(offset, n, it)).collect::<Vec<_>>();
    for (name, offset, rules) in [("1", 8, &[][..]), ("2", 0, &["stream-offset"])] {
        telnet.expect(&[(".RECORD", "")]);
        send_datagrams(&server, &udp(), &datagrams(offset));
        telnet.expect(&[(".STOP", ""), (".STATUS", "S 01 00 00")]);
        assert!(server.file(name) == packets.concat() && server.api().broken_rules() == rules);
    }
}

#[test]
fn health_lists_the_channels_of_the_setup_and_of_the_stream() {
    let (_scratch, server, mut telnet, _) = publishing(&[]);
    let packets = small_flight(1);
    let text = "R-1\\TK1-1:4;R-1\\DSI-1:Bus *\x1bA;R-1\\TK1-2:5;R-1\\CHE-2:F;R-1\\DSI-2:Off;";
    telnet.expect(&[(".HEALTH", "0 00000000 RMM"), (".HEALTH 4", "E 01")]);
    send_packets(&server, &[setup_packet(text), packets[2].clone(), packets[6].clone()]);
    let listed = telnet.ask(".HEALTH").replace("2 00000300", "2 00000100");
    assert_eq!(listed, "0 00000000 RMM\n2 00000100 Analog F1\n4 00000200 Bus ??A\n5 -------- Off");
    telnet.expect(&[
        (".HEALTH 4 0", "4 00000200 Bus ??A No data"),
        (".HEALTH 5", ""),
        (".STATUS", "S 01 00 00"),
        (".CRITICAL 4", "4 00000100 Bus ??A Packets missing\n4 00000200 Bus ??A No data"),
        (".CRITICAL 4 200", "4 00000200 Bus ??A"),
        (".STATUS", "S 01 00 01"),
        (".CRITICAL 9 200", "E 01"),
        (".CRITICAL 5 200", "E 02"),
        (".CRITICAL 4 0", "4 00000000 Bus ??A"),
    ]);
    record(&server, "a", &packets[2..3]);
    assert!(!telnet.ask(".HEALTH 2").contains("missing"), "the gap was before .RECORD");
    telnet.expect(&[(".DECLASSIFY\r\n.HEALTH", "")]);
    assert!(!holds(&telnet.reply(), b"Bus"));
}

#[test]
fn datagrams_that_the_kernel_has_no_room_for_are_a_loss_even_at_the_end_of_a_stream() {
    let (_scratch, server, mut telnet, _) = publishing(&[]);
    let socket = udp();
    telnet.expect(&[(".PUBLISH STOP ALL", "")]);
    server.freeze();
    // More than the 64 MiB that the buffer can have.
    let mut datagram = [&[1, 0, 0, 0], &data_packet(2, 0, 60_000)[..]].concat();
    for number in 0..1400u16 {
        datagram[1..3].copy_from_slice(&number.to_le_bytes());
        socket.send_to(&datagram, server.at("stream")).unwrap();
    }
    server.signal(rustix::process::Signal::CONT);
    server.wait_for_log("overflows of the socket's buffer");
    wait_until("the rest is in", || telnet.count("DATAGRAMS") + telnet.count("OVERFLOWS") == 1400);
    telnet.expect(&[LOST]);
}
