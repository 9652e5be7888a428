use std::net::SocketAddr;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use rmm_packet::{DataType, Packet, Stamp};

use crate::*;

const FORMATS: [Format; 3] = [Format::One, Format::Two, Format::Three];

fn packet(number: usize, length: usize, counter: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    let body = (0..length).map(|n| (n * 7 + number) as u8).collect::<Vec<_>>();
    let stamp = Stamp { channel: number as u16 % 3, data_type: DataType(0x09), sequence: number as u8, counter };
    stamp.emit_packet(&body, &mut bytes);
    bytes
}

fn packets(lengths: &[usize]) -> Vec<Vec<u8>> {
    lengths.iter().enumerate().map(|(number, &length)| packet(number, length, 0)).collect()
}

fn pack(format: Format, first: u32, packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut packer = Packer::starting_at(format, first);
    let mut datagrams = Vec::new();
    let mut send = |datagram: &[u8]| datagrams.push(datagram.to_vec());
    for bytes in packets {
        packer.push(Packet::first(bytes).unwrap(), &mut send);
    }
    packer.flush(&mut send);
    datagrams
}

/// Receives datagrams, each given with its sender's port and its time in milliseconds. Returns packets and counts.
fn receive_from<'a>(datagrams: impl IntoIterator<Item = (&'a Vec<u8>, u16, u64)>) -> (Vec<Vec<u8>>, Counts) {
    let (packets, inflow, _) = feed_inflow(datagrams);
    (packets, inflow.counts)
}

/// Feeds datagrams to an inflow. Returns the packets, the inflow, and the number of senders that gave no offsets.
fn feed_inflow<'a>(datagrams: impl IntoIterator<Item = (&'a Vec<u8>, u16, u64)>) -> (Vec<Vec<u8>>, Inflow, usize) {
    let mut inflow = Inflow::default();
    let mut packets = vec![];
    let mut without_offsets = 0;
    let start = Instant::now();
    let take = &mut |packet: Packet<'_>| packets.push(packet.bytes().to_vec());
    for (datagram, port, at) in datagrams {
        let now = start + Duration::from_millis(at);
        inflow.tick(now, take);
        without_offsets += usize::from(
            inflow.take_datagram(datagram, SocketAddr::from(([127, 0, 0, 1], port)), now, take) == Some(false),
        );
    }
    inflow.tick(start + Duration::from_secs(3600), take);
    (packets, inflow, without_offsets)
}

fn receive<'a>(datagrams: impl IntoIterator<Item = &'a Vec<u8>>) -> (Vec<Vec<u8>>, Counts) {
    receive_from(datagrams.into_iter().map(|datagram| (datagram, 1, 0)))
}

#[test]
fn headers_are_as_the_figures_show() {
    let small = packets(&[4]);
    let large = [packet(5, 2000, 0)];
    assert_eq!(pack(Format::One, 0x030201, &small)[0][..6], [0x01, 1, 2, 3, 0x25, 0xEB]);
    assert_eq!(pack(Format::One, 0, &large)[1][..12], [0x11, 1, 0, 0, 2, 0, 5, 0, 0xF8, 3, 0, 0]);
    assert_eq!(pack(Format::Two, 0x010203, &small)[0][..12], [1, 2, 3, 0x02, 0, 0, 0, 8, 0, 0, 0, 0]);
    assert_eq!(pack(Format::Two, 9, &large)[1][..12], [0, 0, 9, 0x12, 0, 0, 1, 0xFB, 0, 0xFE, 0, 2]);
    let format_3 = pack(Format::Three, 0x04030201, &[large[0].clone(), small[0].clone()]);
    assert_eq!(format_3[0][..8], [0x03, 0, 8, 0, 1, 2, 3, 4]);
    assert_eq!(format_3[1][..8], [0x03, 0, 0x3C, 2, 2, 2, 3, 4]);
}

#[test]
fn a_datagram_that_is_lost_repeated_or_late_is_counted_as_that() {
    let sent = packets(&[100, 6000, 100, 3000]);
    for format in FORMATS {
        let datagrams = pack(format, 0, &sent);
        let run = |order: &[(usize, u64)]| {
            let rest = (4..datagrams.len()).map(|n| (n, 0));
            let (start, end) = order.iter().partition::<Vec<_>, _>(|(_, at)| *at == 0);
            let all = start.into_iter().chain(rest).chain(end);
            let (packets, it) = receive_from(all.map(|(n, at): (usize, u64)| (&datagrams[n], 1, at)));
            (packets, [it.lost, it.repeated, it.late, it.dropped])
        };
        let without_second = vec![sent[0].clone(), sent[2].clone(), sent[3].clone()];
        assert_eq!(run(&[(0, 0), (1, 0), (3, 0)]), (without_second.clone(), [1, 0, 0, 1]), "{format:?}");
        assert_eq!(run(&[(0, 0), (1, 0), (1, 0), (2, 0), (3, 0), (0, 0)]), (sent.clone(), [0, 2, 0, 0]), "{format:?}");
        assert_eq!(run(&[(0, 0), (1, 0), (3, 0), (2, 40)]), (sent.clone(), [0, 0, 1, 0]), "{format:?}");
        assert_eq!(run(&[(0, 0), (1, 0), (3, 0), (2, 60)]), (without_second, [0, 0, 1, 1]), "{format:?}");
    }
}

#[test]
fn a_number_used_again_for_other_bytes_is_no_repeat() {
    let sent = packets(&[8, 8, 8, 8]);
    let datagrams =
        [7, 7, 8, 0].into_iter().zip(&sent).flat_map(|(n, it)| pack(Format::One, n, std::slice::from_ref(it)));
    let datagrams: Vec<_> = datagrams.collect();
    let (received, counts) = receive_from(datagrams.iter().zip([0, 0, 0, 100]).map(|(datagram, at)| (datagram, 1, at)));
    assert_eq!((received, counts.repeated, counts.lost), (sent, 0, 0));
}

#[test]
fn the_first_datagram_may_be_overtaken() {
    for lengths in [[1300; 5], [4000, 1300, 1300, 1300, 1300]] {
        let sent = packets(&lengths);
        for (format, first, place) in
            FORMATS.into_iter().flat_map(|it| [(it, 0, 1), (it, 0, 3), (it, 500, 1), (it, 500, 2)])
        {
            let mut datagrams = pack(format, first, &sent);
            datagrams[..=place].rotate_left(1);
            let (received, counts) = receive(&datagrams);
            assert!(received == sent, "{format:?} from {first}, with the first datagram in place {place}");
            assert_eq!((counts.lost, counts.late), (0, 1));
        }
    }
}

#[test]
fn one_old_datagram_is_late_and_two_in_a_row_are_a_sender_that_has_started_again() {
    let sent = packets(&[8; 400]);
    let datagrams = pack(Format::One, 0, &sent);
    let run = |order: &[usize]| {
        let (received, it) = receive(order.iter().map(|&n| &datagrams[n]));
        (received.len(), [it.lost, it.late])
    };
    assert_eq!(run(&(0..390).chain([10]).chain(390..400).collect::<Vec<_>>()), (400, [0, 1]));
    assert_eq!(run(&(0..400).chain(0..5).collect::<Vec<_>>()), (405, [0, 0]));
    assert_eq!(run(&[1, 0, 2, 3]), (4, [0, 1]));
}

#[test]
fn the_first_datagrams_may_be_out_of_order_too() {
    let large = packets(&[5000, 8]);
    let small = packets(&[8; 5]);
    for format in FORMATS {
        let datagrams = pack(format, 7, &large);
        let (received, counts) = receive([2, 1, 1, 0].into_iter().chain(3..datagrams.len()).map(|n| &datagrams[n]));
        assert_eq!((received, counts.lost, counts.repeated), (large.clone(), 0, 1), "{format:?}");
    }
    let datagrams = pack(Format::One, 0, &small);
    let (received, counts) = receive([2, 0, 1, 3, 4].map(|n| &datagrams[n]));
    assert_eq!((received.len(), counts.lost, counts.late), (5, 0, 2));
}

#[test]
fn sources_are_kept_apart_by_port_and_by_source_id() {
    let sent = packets(&[5000]);
    let without_id = pack(Format::Three, 0, &sent);
    // A 16-bit source leaves 16 bits for a number, which wraps here.
    let with_id = |id: u8| {
        let mut datagrams = pack(Format::Three, 0xFFFE, &sent);
        for it in &mut datagrams {
            it[0] = 0x43;
            it[6] = id;
            it[7] = 0;
        }
        datagrams
    };
    let first = with_id(1);
    let second = with_id(2);
    let mixed = (0..without_id.len())
        .flat_map(|n| [(&first[n], 1, 0), (&second[n], 1, 0), (&without_id[n], 2, 0), (&without_id[n], 3, 0)]);
    let (received, counts) = receive_from(mixed);
    assert_eq!((received, counts.lost, counts.repeated), (vec![sent[0].clone(); 4], 0, 0));
}

#[test]
fn format_2_may_have_several_pieces_in_a_datagram_and_format_3_may_not_know_its_starts() {
    let sent = packets(&[2000, 8, 8, 2000]);
    let format_2 = pack(Format::Two, 0, &sent);
    assert_eq!(receive(&[format_2[0].clone(), format_2[1..5].concat(), format_2[5].clone()]).0, sent);
    let mut format_3 = pack(Format::Three, 0, &sent);
    for it in &mut format_3 {
        it[2..4].copy_from_slice(&[1, 0]);
    }
    assert_eq!(receive(&format_3).0, sent);
    assert_eq!(receive(&format_3[1..]).0, sent[1..]);
}

#[test]
fn a_sender_that_leaves_the_offset_zero_is_taken_and_told_of_once() {
    let sent = packets(&[8, 3000, 8, 3000, 8]);
    let run = |all: &[Vec<u8>]| feed_inflow(all.iter().map(|it| (it, 1, 0)));
    let mut format_3 = pack(Format::Three, 0, &sent);
    assert_eq!(run(&format_3).2, 0);
    for it in &mut format_3 {
        it[2..4].fill(0);
    }
    assert!(matches!(run(&format_3), (received, _, 1) if received == sent));
    format_3.remove(1);
    let (received, inflow, _) = run(&format_3);
    assert_eq!((received, inflow.balance().discarded()), ([&sent[..1], &sent[2..]].concat(), 3028 - 1464));
}

#[test]
fn bytes_that_no_count_of_packets_shows_are_in_the_balance() {
    let format_3 = pack(Format::Three, 0, &packets(&[5000, 8]));
    let (received, inflow, _) = feed_inflow([1, 2, 2, 1, 3].map(|n| (&format_3[n], 1, 0)));
    assert_eq!((received.len(), inflow.counts.dropped, inflow.counts.lost), (1, 0, 0));
    assert_eq!(inflow.balance(), Balance { received: 3600 + 2928, whole: 36, repeated: 2928, waiting: 0 });
    assert_eq!(inflow.balance().discarded(), 5028 - 1464);
}

#[test]
fn no_segment_is_short() {
    for length in (1440..1520).chain(2880..2960).chain([524_260]) {
        let datagrams = pack(Format::One, 0, &packets(&[length]));
        assert!(datagrams.iter().all(|it| (12 + 730..=1472).contains(&it.len())), "{length}");
    }
}

#[test]
fn a_setup_packet_that_no_stream_takes_is_an_error() {
    let mut file = Vec::new();
    rmm_packet::setup::emit(std::io::repeat(b'x'), 17 << 20, &mut file).unwrap();
    file.extend(packet(0, 8, 0));
    assert!(Playback::new(&file[..]).peek().unwrap_err().to_string().contains("17825820 bytes"));
}

#[test]
fn a_first_datagram_of_format_2_that_reads_as_format_1_too_is_told_by_its_size() {
    let sent = packets(&[1436]);
    assert_eq!(receive(&pack(Format::Two, 0x11_0000, &sent)).0, sent);
}

#[test]
fn packets_are_due_by_their_counter_across_its_wrap_a_break_and_two_sources() {
    const SECOND: u64 = 10_000_000;
    let counters = [
        (1 << 48) - SECOND,
        SECOND,
        0,
        2 * SECOND,
        5000 * SECOND,
        5001 * SECOND,
        3 * SECOND,
        4 * SECOND,
        5002 * SECOND,
    ];
    let mut file: Vec<u8> = counters.iter().flat_map(|&counter| packet(0, 8, counter)).collect();
    file.splice(36..36, *b"no packet");
    file.extend(&packet(0, 8, 0)[..30]);
    let mut playback = Playback::new(&file[..]);
    let mut seconds = Vec::new();
    while let Some((_, due)) = playback.peek().unwrap() {
        seconds.push(due.as_secs());
        playback.advance();
    }
    assert_eq!(seconds, [0, 2, 2, 3, 3, 4, 4, 5, 5]);
    assert_eq!(playback.passed_over(), 39);
}

proptest! {
    #[test]
    fn every_format_gives_back_what_was_sent(
        lengths in prop::collection::vec(prop_oneof![0..64usize, 1400..1500usize, 0..9000usize], 1..12),
        // Near a wrap, and where Format 2's first byte looks like that of the others.
        first in prop_oneof![Just(u32::MAX - 3), Just(0x01_0000), Just(0x11_0000), Just(0x03_0000), any::<u32>()],
    ) {
        let sent = packets(&lengths);
        for format in FORMATS {
            let datagrams = pack(format, first, &sent);
            prop_assert!(datagrams.iter().all(|datagram| datagram.len() <= 1472));
            let (received, counts) = receive(&datagrams);
            prop_assert_eq!(&received, &sent);
            prop_assert_eq!(counts, Counts { datagrams: datagrams.len() as u64, packets: sent.len() as u64, ..Counts::default() });
        }
    }

    #[test]
    fn however_datagrams_are_lost_or_mixed_only_whole_packets_come_out(
        lengths in prop::collection::vec(prop_oneof![Just(2900usize), 0..5000usize], 1..12),
        picks in prop::collection::vec(any::<prop::sample::Index>(), 0..60),
    ) {
        let sent = packets(&lengths);
        for format in FORMATS {
            let datagrams = pack(format, 0, &sent);
            let (received, _) = receive(picks.iter().map(|pick| pick.get(&datagrams)));
            prop_assert!(received.iter().all(|packet| sent.contains(packet)));
        }
    }
}
