//! The rules for one packet, and what the recorder has flagged in it.

use rmm_flight::Waiver;

use crate::made::*;

/// The usual flight, whose packets of channel 2 at these tenths of a second are changed.
fn changed_at(tenths: &[u64], change: impl Fn(&mut Made)) -> Vec<Made> {
    let mut packets = flight(SETUP);
    for packet in packets.iter_mut().filter(|it| it.channel == 2 && tenths.contains(&(it.at / 100))) {
        change(packet);
    }
    packets
}

/// The kinds and counts of the warnings for one packet on channel 2.
fn of_packet(data_type: u8, word: u32, data: &[u8]) -> Vec<(&'static str, u64)> {
    let found = inspect(&flight_of(SETUP, 1, [Made::new(2, data_type, 500, word, data)]));
    found.warnings.iter().map(|it| (it.kind.name(), it.count)).collect()
}

/// A message with a stamp of `at` milliseconds.
fn stamped(at: u64, rest: &[u8]) -> Vec<u8> {
    [&(at * 10_000).to_le_bytes(), rest].concat()
}

fn bus_message(at: u64, status: u16) -> Vec<u8> {
    stamped(at, [status, 0, 4, 0x0C21, 0x0800].map(u16::to_le_bytes).as_flattened())
}

#[test]
fn repeats_that_are_close_together_are_one_warning() {
    let packets = changed_at(&[10, 11, 25, 70], |it| it.flags = 0x10);
    assert_eq!(warnings(&packets), ["overflow 2 1-2.5 x3", "overflow 2 7-7 x1"]);
    assert_eq!(inspect(&packets).warnings[0].channel_name.as_deref(), Some("Radio"));
    let often = flight_of(SETUP, 500, (0..100).map(|n| Made { flags: 0x20, ..Made::uart(5000 * n) }));
    assert_eq!(warnings(&often).last().unwrap(), "counter-sync 2 45-495 x91");
}

#[test]
fn each_rule_of_the_header_and_the_trailer() {
    let all: Vec<_> = (0..100).collect();
    let kinds = |tenths: &[u64], change: fn(&mut Made)| {
        inspect(&changed_at(tenths, change)).warnings.iter().map(|it| it.kind.name()).collect::<Vec<_>>()
    };
    assert_eq!(kinds(&[50], |it| it.body.truncate(4)), ["empty-packet"]);
    assert_eq!(kinds(&[50], |it| it.body.clear()), ["empty-packet"]);
    assert_eq!(kinds(&[50], |it| it.body[1] = 1), ["reserved-bits"]);
    assert_eq!(kinds(&[50], |it| it.filler = vec![0, 7, 0, 0]), ["filler"]);
    assert_eq!(kinds(&[50], |it| it.filler = vec![0xFF; 8]), NONE);
    assert_eq!(kinds(&[50], |it| it.version = 4), ["format-change"]);
    assert_eq!(kinds(&[50], |it| it.flags = 3), ["format-change"]);
    assert_eq!(
        kinds(&[50], |it| it.body = [vec![0, 0, 0, 0x80], stamped(0, &it.body[4..])].concat()),
        ["format-change"]
    );
    assert_eq!(kinds(&[50], |it| it.data_type = 0x60), ["channel-type"]);
    assert_eq!(kinds(&[50], |it| it.channel = 0), ["channel-type"]);
    assert_eq!(kinds(&all, |it| it.version = 0), ["reserved-bits"]);
    assert_eq!(kinds(&all, |it| it.flags = 0x0C), ["reserved-bits"]);
    assert_eq!(kinds(&all, |it| it.flags = 0x40), ["reserved-bits"]);
    assert_eq!(kinds(&all, |it| it.data_type = 0x08), ["reserved-bits"]);
    assert_eq!(kinds(&all, |it| it.flags = 0x01), ["packet-size"]);
    let with_secondary = |reserved| {
        let change = |it: &mut Made| {
            it.flags = 0xC4;
            it.secondary = vec![0, 0, 0, 0, 0, 0, 0, 0, reserved, 0, reserved, 0];
        };
        warnings(&changed_at(&all, change))
    };
    assert_eq!(with_secondary(0), NONE);
    assert_eq!(with_secondary(1), ["reserved-bits 2 0-9.9 x100"]);
}

#[test]
fn a_packet_may_be_a_second_late_and_no_more() {
    let late_by = |milliseconds: u64| {
        let mut packets = flight(SETUP);
        packets.retain(|it| it.channel != 2);
        packets.insert(7, Made::uart(5000 - milliseconds));
        warnings(&packets)
    };
    assert_eq!(late_by(1100), NONE);
    assert_eq!(late_by(1200), ["late-packet 2 3.8-3.8 x1"]);
}

#[test]
fn a_count_must_fit_the_body() {
    let id_word = |length: u8| {
        stamped(500, &[&[length, 0, 0, 0][..], &vec![7; usize::from(length).next_multiple_of(4)]].concat())
    };
    let counted = [
        (0x19, bus_message(500, 0)),
        (0x1A, stamped(500, &[&[0, 0, 24, 0][..], &[0; 24]].concat())),
        (0x30, id_word(3)),
        (0x38, vec![0; 8]),
        (0x41, vec![0x47; 188]),
        (0x59, id_word(5)),
        (0x68, id_word(64)),
    ];
    for (data_type, message) in counted {
        let two = message.repeat(2);
        assert_eq!(of_packet(data_type, 2, &two), [], "{data_type:#x}");
        assert_eq!(of_packet(data_type, 3, &two), [("message-count", 1)], "{data_type:#x}");
        assert_eq!(of_packet(data_type, 2, &two[..two.len() - 4]), [("message-count", 1)], "{data_type:#x}");
    }
    for (data_type, message) in [(0x29, vec![0; 12]), (0x40, vec![0x47; 188]), (UART, vec![4, 0, 0, 0, 1, 2, 3, 4])] {
        assert_eq!(of_packet(data_type, 0, &message), [], "{data_type:#x}");
        assert_eq!(of_packet(data_type, 0, &message[..message.len() - 2]), [("message-count", 1)], "{data_type:#x}");
    }
    assert_eq!(of_packet(0x30, 0x0003_0009, &id_word(4)), [], "the ninth part of a long message");
}

#[test]
fn a_packet_holds_a_tenth_of_a_second_at_most() {
    let spanning = |last| of_packet(0x19, 2, &[bus_message(500, 0), bus_message(last, 0)].concat());
    assert_eq!(spanning(600), []);
    assert_eq!(spanning(610), [("packet-span", 1)]);
    let words = [0u64, 600_000, 600_000].map(u64::to_le_bytes);
    assert_eq!(of_packet(0x38, 3, words.as_flattened()), [("packet-span", 1)]);
}

#[test]
fn each_error_bit_is_counted() {
    let bus = [0x1200, 0x2800, 0x1438].map(|status| bus_message(500, status)).concat();
    let found = inspect(&flight_of(SETUP, 1, [Made::new(2, 0x19, 500, 3, &bus)]));
    let mut counts: Vec<_> =
        found.warnings.iter().map(|it| (it.text.rsplit("with ").next().unwrap(), it.count)).collect();
    counts.sort_unstable();
    let expected = [
        ("a format error", 1),
        ("a message error", 2),
        ("a response time-out", 1),
        ("a sync type error", 1),
        ("a word count error", 1),
        ("an invalid word", 1),
    ];
    assert_eq!(counts, expected);
    let words = [0x00C0_0000u64, 0xFF20_0000, 0x0040_0000].map(u64::to_le_bytes);
    assert_eq!(of_packet(0x38, 3, words.as_flattened()), [("data-error", 1), ("data-error", 2)]);
    assert_eq!(of_packet(UART, 0, &[2, 0, 0, 0x80, 1, 2]), [("data-error", 1)]);
    assert_eq!(of_packet(0x68, 1, &stamped(500, &[2, 0, 0, 0x40, 1, 2])), [("data-error", 1)]);
}

#[test]
fn pcm_frames_out_of_lock_are_counted() {
    let of_frames = |statuses: &[u8]| {
        let frame = |(n, &status): (usize, &u8)| stamped(500 + n as u64, &[&[0, status][..], &[0xEB; 30]].concat());
        of_packet(0x09, 0x4F08_0000, &statuses.iter().enumerate().flat_map(frame).collect::<Vec<_>>())
    };
    assert_eq!(of_frames(&[0xF0; 6]), []);
    assert_eq!(of_frames(&[0xC0; 6]), [], "a format without subframes");
    assert_eq!(of_frames(&[0xF0, 0xB0, 0xB0, 0xF0, 0xC0, 0xF0]), [("data-error", 2), ("data-error", 1)]);
    assert_eq!(of_packet(0x09, 0x0010_0000, &[0; 64]), [], "throughput mode has no frames");
}

#[test]
fn a_waiver_covers_its_kind_on_its_channels() {
    let packets = changed_at(&[10], |it| it.flags = 0x30);
    let waiver =
        |channel| Waiver { check: "overflow".parse().unwrap(), channels: Some([channel].into()), reason: None };
    let counts = |channel| {
        let found = inspect_waiving(&packets, &[waiver(channel)]);
        (found.warning_count(), found.waived.len())
    };
    assert_eq!([counts(2), counts(3)], [(1, 1), (2, 0)]);
}

#[test]
fn warnings_beyond_the_limit_are_counted() {
    let packets = flight_of(SETUP, 1, (2..12_002).map(|channel| Made { channel, ..Made::uart(500) }));
    let found = inspect(&packets);
    assert_eq!((found.warnings.len(), found.warning_count()), (10_000, 11_999));
}
