//! `rmm cut`.

use serde_json::json;

use crate::support::*;

fn cut(scratch: &Scratch, options: &str) -> Ran {
    let _ = std::fs::remove_file(scratch.path("b.ch10"));
    scratch.rmm(["cut", "a.ch10", "b.ch10"].into_iter().chain(options.split_whitespace()))
}

#[test]
fn a_cut_is_annotated_and_has_just_the_chosen_packets() {
    let packets = small_flight(4);
    let scratch = Scratch::with_recording(&packets);
    let expected: Vec<_> = [&packets[12..13], &packets[18..29]].concat().into_iter().filter(|it| it[2] != 3).collect();
    for range in ["--from +1.5 --to +2.5 --without 3", "--from 10:00:01.5 --to 100-10:00:02.5 --channels 2"] {
        assert_has(
            &cut(&scratch, range).ok().stdout,
            "01.600 to 100-10:00:02.400\nChannels kept: 0, 1, 2\nChannels removed: 3.",
        );
        let file = scratch.read("b.ch10");
        assert!(whole_packets(&file)[1..=expected.len()] == expected && types(&file)[expected.len() + 1..] == [3, 3]);
    }
    let text = scratch.rmm(["inspect", "b.ch10", "--tmats"]).ok().stdout;
    assert_has(&text, "R-1\\RI3:N;\r\nR-1\\RI6:");
    assert_has(
        &text,
        "R-1\\CHE-1:T;R-1\\TK1-2:3;R-1\\CHE-2:F;\r\nR-1\\COM:original recording change-removed channel-3;",
    );
    let source = scratch.rmm(["inspect", "a.ch10", "--json"]).ok().json();
    let part = scratch.rmm(["inspect", "b.ch10", "--json"]).ok().json();
    assert_eq!(
        [&source["original"], &part["original"], &part["removed_channels"]],
        [&json!(true), &json!(false), &json!([3])]
    );
    let date = jiff::civil::DateTime::strptime("%m-%d-%Y-%H-%M-%S", part["modified"].as_str().unwrap()).unwrap();
    assert!(date.year() >= 2024 && scratch.read("a.ch10") == packets.concat());

    scratch.rmm(["image", "create", "v.img", "b.ch10"]).ok();
    scratch.rmm(["cut", "v.img", "c.ch10", "--name", "1", "--channels", "1"]).ok();
    assert_has(&scratch.rmm(["inspect", "c.ch10"]).stdout, ". Channels removed: 2, 3.");
}

#[test]
fn no_byte_of_a_removed_channel_is_left_wherever_it_hides() {
    const SECRET: &[u8; 8] = b"SECRET!!";
    let mut packets = small_flight(1);
    let secrets = SECRET.repeat(4);
    let mut stale_filler = summed_packet(
        2,
        0x21,
        5,
        950,
        &secrets[..].iter().enumerate().map(|(n, it)| if n < 8 { 1 } else { *it }).collect::<Vec<_>>(),
    );
    // Its data are the first eight bytes of its body.
    stale_filler[8] = 8;
    stale_filler[22] -= 24;
    packets.extend([summed_packet(3, 0x21, 5, 950, &secrets), stale_filler.clone()]);
    packets.push(summed_packet(0, 0x00, 1, 950, &secrets));
    packets.push(summed_packet(0, 0x04, 2, 950, &secrets));
    let scratch = Scratch::with_recording(&packets);
    assert_eq!(scratch.faults_in(&packets.concat()), [""; 0]);
    assert_eq!(cut(&scratch, "--without 3 --json").ok().json()["removed_user_defined"], 2);
    assert!(!holds(&scratch.read("b.ch10"), SECRET) && scratch.faults_in(&scratch.read("b.ch10")).is_empty());
    cut(&scratch, "--without 3 --keep-user-defined").ok();
    assert_eq!(types(&scratch.read("b.ch10"))[7..], [0x21, 0, 4, 3, 3]);

    // A kept channel's packet, whose end was overwritten by one of the removed channel's or by its remains.
    for (victim, tail) in
        [(summed_packet(2, 0x21, 6, 960, &[0; 64]), &packets[12]), (data_packet(2, 960, 64), &secrets.repeat(3))]
    {
        scratch.write("a.ch10", [&packets.concat(), &victim[..40], tail, &packets[1]].concat());
        cut(&scratch, "--without 3").fails(1, "damaged bytes of a.ch10 are left out");
        assert!(!holds(&scratch.read("b.ch10"), SECRET));
    }
}

#[test]
fn a_packet_that_carries_a_removed_channels_is_left_out() {
    let mut packets = small_flight(1);
    packets.push(packet(2, 0x21, 1000, &[&[0; 8], &packets[3][..]].concat()));
    let scratch = Scratch::with_recording(&packets);
    cut(&scratch, "--without 3").fails(1, "since a removed channel's packet is in them: 1");
    assert!(!holds(&scratch.read("b.ch10"), &packets[3][24..]));
    cut(&scratch, "--without 3 --to +1").ok();
}

#[test]
fn damage_that_begins_long_before_the_range_and_reaches_into_it_is_an_error() {
    let mut packets = small_flight(12);
    for packet in &mut packets[12..90] {
        packet.fill(7);
    }
    let scratch = Scratch::with_recording(&packets);
    cut(&scratch, "--from +7").fails(1, "damaged bytes of a.ch10 are left out");
    cut(&scratch, "--from +11").ok();
}

#[test]
fn a_slip_makes_no_file_and_replaces_none() {
    let packets = small_flight(2);
    let scratch = Scratch::with_recording(&packets);
    for (options, code, error) in [
        ("--without 33", 1, "it has no channel 33"),
        ("--channels 2,4", 1, "it has no channel 4"),
        ("--without 1", 1, "channel 1 gives the recording its time"),
        ("--without 0", 1, "channel 0 has the setup record"),
        ("--without 2-3", 1, "no data in that range"),
        ("--from 11:00", 1, "no data in that range"),
        ("--to 1:00", 1, "give the day too"),
        ("--from +2 --to +1", 1, "ends before it begins"),
        ("--from noon", 2, "expected a time such as"),
        ("--channels 3-2", 2, "expected channel numbers"),
    ] {
        cut(&scratch, options).fails(code, error);
        assert_eq!(scratch.names("."), ["a.ch10"], "{options}");
    }
    scratch.rmm(["cut", "a.ch10", "a.ch10", "--to", "+1"]).fails(1, "a.ch10 exists");
    assert_eq!(scratch.read("a.ch10"), packets.concat());
    for (file, error) in
        [(packets[1..].concat(), "a sound setup record"), (flight(2, 1, 8).concat(), "no packet of it gives a time")]
    {
        scratch.write("a.ch10", file);
        cut(&scratch, "--to +1").fails(1, error);
    }
}

#[test]
fn damage_counts_only_near_the_range_and_a_cut_end_is_a_warning() {
    let mut packets = small_flight(9);
    packets[5][100] ^= 1;
    packets.last_mut().unwrap().truncate(50);
    let scratch = Scratch::with_recording(&packets);
    assert_has(&cut(&scratch, "--from +5").ok().stderr, "warning: a.ch10 ends 50 bytes into a packet");
    cut(&scratch, "--without 3").ok();
    cut(&scratch, "--to +1").fails(
        1,
        &format!("428 damaged bytes of a.ch10 are left out, the first at byte {}", packets[..5].concat().len()),
    );
    assert_eq!(scratch.faults_in(&scratch.read("b.ch10")), ["sequence-gap"]);
}

#[test]
fn the_channels_that_lose_damaged_packets_are_called_filtered() {
    let filtered = |options: &str, spoil: fn(&mut [Vec<u8>])| {
        let mut packets = small_flight(9);
        spoil(&mut packets);
        let scratch = Scratch::with_recording(&packets);
        cut(&scratch, options);
        assert_eq!(scratch.names("."), ["a.ch10", "b.ch10"]);
        let found = scratch.rmm(["inspect", "b.ch10", "--json"]).json();
        assert!(found["warnings"].as_array().unwrap().iter().all(|it| it["kind"] != "index"));
        (found["filtered_channels"].clone(), scratch.rmm(["inspect", "b.ch10", "--tmats"]).ok().stdout)
    };
    let (channels, text) = filtered("--to +3", |packets| packets[5][100] ^= 1);
    assert_eq!(channels, json!([3]));
    assert_has(&text, "R-1\\CHE-2:T;\r\nR-1\\COM:original recording change-filtered channel-3;");
    assert_eq!(filtered("--from +1", |packets| packets[5][100] ^= 1).0, json!([]));
    assert_eq!(filtered("--without 3", |packets| packets[5][100] ^= 1).0, json!([]));
    assert_eq!(filtered("--to +3", |packets| packets[6].fill(7)).0, json!([2]));
    assert_eq!(filtered("--from +1", |packets| packets[6].fill(7)).0, json!([]));
}

#[test]
fn a_setup_record_with_a_wrong_checksum_and_a_file_without_time_are_taken_with_a_warning() {
    let mut packets = small_flight(2);
    *packets[0].last_mut().unwrap() ^= 1;
    let scratch = Scratch::with_recording(&packets);
    assert_has(&cut(&scratch, "--without 3").ok().stderr, "warning: the setup record of a.ch10 has a wrong checksum");
    assert_eq!(scratch.faults_in(&scratch.read("b.ch10")), [""; 0]);
    packets[0][40] = 1;
    scratch.write("a.ch10", packets.concat());
    cut(&scratch, "--without 3").fails(1, "a sound setup record");

    scratch.write("a.ch10", small_flight(2).into_iter().filter(|it| it[15] != 0x11).collect::<Vec<_>>().concat());
    assert_has(&cut(&scratch, "--channels 2").ok().stderr, "warning: no packet of a.ch10 gives a time");
    assert!(whole_packets(&scratch.read("b.ch10")).iter().map(|it| it[2]).eq([&[0][..], &[2; 10]].concat()));
}

#[test]
fn a_date_is_of_the_recordings_year_or_near_its_start() {
    let dated = |setup: &str| [vec![setup_packet(setup)], small_flight(4)[1..].to_vec()].concat();
    for (setup, options, kept) in [
        (r"R-1\RI4:04-10-2013;", "--from 2013-04-10T10:00:02", Ok("100-10:00:02.000 to 100-10:00:03.900")),
        (r"R-1\RI4:04-10-2013;", "--from 2013-01-01T00:00 --to 2013-12-31T00:00", Ok("100-10:00:00.000 to")),
        (r"R-1\RI4:04-10-2013;", "--from 2013-12-01T00:00", Err("no data in that range")),
        (
            r"R-1\RI4:04-10-2013;",
            "--from 2014-04-10T10:00:02",
            Err("it begins on 2013-04-10 (day 100), and 2014-04-10 is"),
        ),
        (r"R-1\RI4:04-10-2013;", "--from 2012-04-10T10:00:02", Err("is far from that")),
        (r"R-1\RI4:04-10-2013;", "--to 2031-04-10T10:00:02", Err("is far from that")),
        (r"G\106:17;", "--from 2011-04-10T10:00:02", Ok("100-10:00:02.000 to")),
        (r"G\106:17;", "--from 2011-01-01T00:00", Err("day 100 of a year that it does not state")),
    ] {
        let scratch = Scratch::with_recording(&dated(setup));
        match kept {
            Ok(times) => assert_has(&cut(&scratch, options).ok().stdout, times),
            Err(error) => {
                cut(&scratch, options).fails(1, error);
                scratch.rmm(["play", "a.ch10", "a.pcap"].into_iter().chain(options.split(' '))).fails(1, error);
            }
        }
    }
}

#[test]
fn any_cut_of_a_sound_flight_is_sound() {
    let scratch = Scratch::new();
    scratch.rmm(["generate", "a.ch10", "--duration", "8s"]).ok();
    for options in ["", "--from +0.95", "--from +3 --to +3.5", "--to +5.01 --without 2,9", "--from +2.5 --channels 7"] {
        cut(&scratch, options).ok();
        scratch.rmm(["inspect", "b.ch10", "--strict"]).ok();
    }
}

#[test]
fn a_cut_from_before_the_clock_has_locked_keeps_its_time_packets_in_order() {
    let mut packets = small_flight(5);
    for (second, packet) in packets.iter_mut().filter(|it| it[15] == 0x11).enumerate() {
        let longs = if second < 3 { [0x20, 9, 0] } else { [0x21, 1_684_054_800 + second as u32, 0] };
        *packet =
            summed_packet(1, 0x12, second as u8, 1000 * second as u64, longs.map(u32::to_le_bytes).as_flattened());
    }
    let scratch = Scratch::with_recording(&packets);
    for options in ["--without 3", "--from 09:00:01.5"] {
        cut(&scratch, options).ok();
        assert_eq!(scratch.faults_in(&scratch.read("b.ch10")), [""; 0], "{options}");
    }
    scratch.rmm(["image", "create", "v.img", "a.ch10"]).ok();
    assert_has(&scratch.rmm(["image", "list", "v.img"]).ok().stdout, "2023-05-14 09:00:00  09:00:04");
}
