//! The recorder profile: what it puts into a recording, and leaves out.

use crate::support::*;

fn recorder(settings: &str) -> (Scratch, Server, Telnet) {
    let scratch = Scratch::with_files("8MiB", &[]);
    scratch.write("rmm.toml", settings);
    let server = Server::recorder(&scratch, &["v.img", "--config", "rmm.toml"]);
    let telnet = server.telnet();
    (scratch, server, telnet)
}

#[test]
fn a_recording_that_begins_in_mid_stream_has_a_time_packet_first() {
    let (scratch, server, _) = recorder("");
    let packets = small_flight(4);
    send_packets(&server, &packets[..16]);
    let file = record(&server, "joined", &packets[16..30]);
    assert!(file.starts_with(&[&packets[..1], &packets[12..13], &packets[16..30]].concat().concat()));
    assert_eq!((scratch.faults_in(&file), &types(&file)[16..]), (vec![], &[3, 3][..]));

    // The last time packet is now another stream's.
    let other = record(&server, "other", &packets[5..14]);
    assert!(other.starts_with(&[&packets[..1], &packets[12..13], &packets[5..12], &packets[13..14]].concat().concat()));
    assert_eq!(scratch.faults_in(&other), [""; 0]);
}

#[test]
fn data_without_a_time_packet_reach_the_disk_unasked_and_the_log_warns() {
    let (_scratch, server, mut telnet) = recorder("");
    let packets = flight(3, 1, 100);
    telnet.expect(&[(".RECORD", "")]);
    send_packets(&server, &packets);
    wait_until("they are synced", || telnet.bytes() == format!("RECEIVED {0}, RECORDED {0}", packets.concat().len()));
    telnet.expect(&[(".STOP", "")]);
    server.wait_for_log("recording 1 has no time packet");
}

#[test]
fn the_newest_setup_is_used_wherever_it_came_from() {
    let (_scratch, server, mut telnet) = recorder("");
    let data = &small_flight(1)[1..3];
    let first_text = |name| String::from_utf8(whole_packets(&record(&server, name, data))[0][28..].to_vec()).unwrap();
    let stream = |sequence, text: &str| packet(0, 0x01, sequence, format!("\x07\0\0\0{text:20}").as_bytes());
    send_packets(&server, &[stream(0, "G\\106:17;G\\PN:a;")]);
    telnet.expect(&[(".TMATS WRITE\r\nG\\PN:b;\r\nEND", "")]);
    assert_has(&first_text("b"), "G\\PN:b;");
    send_packets(&server, &[stream(0, "G\\106:17;G\\PN:c;"), stream(1, "G\\106:17;G\\PN:d;")]);
    assert_has(&first_text("d"), "G\\PN:d;");
    server.ftp().store("recorder_configuration_file_SETUP_RMM", &setup_packet("G\\PN:e;"));
    assert_has(&first_text("e"), "G\\PN:e;");
    send_packets(&server, &[stream(0, "G\\PN:f;")]);
    assert_has(&first_text("f"), "G\\PN:f;");

    telnet.expect(&[(".RECORD g", ""), (".TMATS WRITE\r\nG\\PN:g;\r\nEND", "")]);
    send_packets(&server, data);
    telnet.expect(&[(".STOP", "")]);
    assert!(server.file("g")[28..].starts_with(b"G\\PN:g;"));
}

#[test]
fn a_setup_in_xml_is_marked_so_in_a_recording_and_in_a_saved_file() {
    let (_scratch, server, mut telnet) = recorder("");
    telnet.expect(&[(".TMATS WRITE\r\n<?xml version=\"1.0\"?>\r\n<Tmats/>\r\nEND", ""), (".TMATS SAVE 2", "")]);
    for file in [record(&server, "a", &small_flight(1)[1..3]), server.file("recorder_configuration_file_SAVE_2")] {
        assert_eq!(file[24..33], *b"\x08\x02\0\0<?xml");
    }
}

#[test]
fn disabled_channels_are_left_out_only_if_a_setting_asks() {
    let mut packets = small_flight(1);
    packets[0] = setup_packet("R-1\\TK1-1:1;R-1\\CHE-1:F;R-1\\TK1-2:3;R-1\\CHE-2:F;");
    assert_eq!(record(&recorder("").1, "a", &packets), packets.concat());
    let (scratch, server, mut telnet) = recorder("stream.skip_disabled_channels = true");
    let file = record(&server, "a", &packets);
    let kept = packets.iter().filter(|it| it[2] != 3);
    assert!(file.iter().eq(kept.flatten()) && scratch.faults_in(&file).is_empty());
    assert_eq!(telnet.bytes(), format!("RECEIVED {}, RECORDED {}, LEFT_OUT 2140", file.len() + 2140, file.len()));
    telnet.expect(&[(".STATUS", "S 01 00 00")]);
}

#[test]
fn streaming_configuration_packets_pass_unchanged_and_are_named() {
    let (scratch, server, mut telnet, socket) = publishing(&[]);
    let mut packets = small_flight(1);
    packets.insert(4, summed_packet(0, 0x04, 1, 200, b"\x0C\0\0\0G\\106:17;   "));
    assert_eq!(record(&server, "a", &packets), packets.concat());
    for packet in &packets {
        assert_eq!(next_packet(&socket), *packet);
    }
    assert_has(&scratch.rmm(["inspect", "v.img", "a"]).ok().stdout, "Streaming configuration");

    telnet.expect(&[(".TMATS WRITE\r\nG\\106:17;\r\nEND", "")]);
    let joined = record(&server, "b", &packets[1..]);
    assert!(joined.ends_with(&packets[1..].concat()) && scratch.faults_in(&joined).is_empty());
}

#[test]
fn an_event_is_in_the_table_and_in_the_recording() {
    let (scratch, server, mut telnet) = recorder("");
    let packets = small_flight(1);
    telnet.expect(&[(".EVENT", ""), (".EVENT Before", ""), (".RECORD a", ""), (".EVENT at the Start", "")]);
    send_packets(&server, &packets[..5]);
    telnet.expect(&[
        (".event  gear   down ", ""),
        (".EVENT a*b", "E 01"),
        (&format!(".EVENT {}", "x".repeat(201)), "E 01"),
    ]);
    send_packets(&server, &packets[5..7]);
    telnet.expect(&[(".STOP", "")]);
    let table = telnet.ask(".EVENT");
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.splitn(4, ' ').collect()).collect();
    assert_eq!(
        rows.iter().map(|it| (it[0], it[1].len(), it[3])).collect::<Vec<_>>(),
        [("1", 16, "Before"), ("2", 16, "at the Start"), ("3", 16, "gear down")]
    );

    let file = server.file("a");
    assert_eq!(types(&file), [1, 0x11, 0, 0x21, 0x21, 0x21, 0, 0x21, 0x21, 3, 3]);
    let written = whole_packets(&file);
    assert!(written[6][28..].starts_with(b"EVENT gear down") && !holds(&file, b"Before"));
    assert_eq!(scratch.faults_in(&file), [""; 0]);
}

/// The packets of a generated flight of five seconds, whose setup record has `more` statements.
fn generated(scratch: &Scratch, more: &str) -> Vec<Vec<u8>> {
    let tracks = r"R-1\TK1-1:1;R-1\CDT-1:TIMEIN;R-1\TK1-2:2;R-1\CDT-2:UARTIN;R-1\TK1-3:3;R-1\CDT-3:429IN;";
    scratch.write("setup.tmats", format!("{tracks}{more}"));
    scratch.rmm(["generate", "sent.ch10", "--force", "--tmats", "setup.tmats", "--duration", "5s"]).ok();
    whole_packets(&scratch.read("sent.ch10"))
}

#[test]
fn only_an_event_that_the_setup_record_defines_gets_an_event_packet_and_then_an_index() {
    for (more, events) in [("", 0), (r"R-1\EV\N:2;R-1\EV\ID-2:Mark;", 2), (r"R-1\EV\E:F;R-1\EV\ID-2:Mark;", 0)] {
        let (scratch, server, mut telnet) = recorder("");
        let packets = generated(&scratch, more);
        telnet.expect(&[(".RECORD a", "")]);
        send_packets(&server, &packets[..50]);
        telnet.expect(&[(".EVENT Mark", ""), (".EVENT other", ""), (".EVENT Mark", "")]);
        send_packets(&server, &packets[50..]);
        telnet.expect(&[(".STOP", "")]);
        let file = server.file("a");
        let entries: Vec<_> =
            whole_packets(&file).iter().filter(|it| it[15] == 2).map(|it| it[36..40].to_vec()).collect();
        // Event 1 for the first and the second time, during a recording.
        assert_eq!(entries, [[1, 0, 0, 0x10], [1, 0x10, 0, 0x10]][..events]);
        assert!(holds(&file, b"EVENT other") && holds(&file, b"EVENT Mark"));
        assert_eq!((scratch.faults_in(&file), scratch.warnings_in(&file)), (vec![], vec![]), "{more}");
    }
}

#[test]
fn any_part_of_a_sound_stream_is_a_sound_recording() {
    let (scratch, server, _telnet) = recorder("");
    let packets = generated(&scratch, r"R-1\IDX\E:T;");
    for (name, part) in [("whole", 0..packets.len()), ("start", 0..90), ("middle", 31..100), ("end", 62..packets.len())]
    {
        send_packets(&server, &packets[..part.start]);
        let file = record(&server, name, &packets[part.clone()]);
        // A file that is byte for byte what was sent gets no index of ours.
        let expected = if name == "start" { vec!["index"] } else { vec![] };
        assert_eq!(scratch.warnings_in(&file), expected, "{name}");
        assert!(scratch.faults_in(&file).is_empty() && (part.start > 0 || file == packets[part].concat()), "{name}");
    }
}

#[test]
fn the_setup_record_may_be_overtaken() {
    let (scratch, server, mut telnet) = recorder("");
    let packets = generated(&scratch, "");
    let mut datagrams = format_1(&packets[..20], 0);
    datagrams.swap(0, 1);
    telnet.expect(&[(".RECORD a", "")]);
    let socket = udp();
    for datagram in datagrams {
        socket.send_to(&datagram, server.at("stream")).unwrap();
    }
    telnet.expect(&[(".STOP", "")]);
    assert!(server.file("a") == packets[..20].concat());
}
