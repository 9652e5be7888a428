use std::io;
use std::ops::Range;

use rmm_packet::{Channels, Clock, DataType, Packet, Stamp, WalkInput};

use crate::*;

const TICKS_PER_TENTH: u64 = 1_000_000;

fn packet(channel: u16, data_type: u8, sequence: u8, tenths: u64, body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Stamp { channel, data_type: DataType(data_type), sequence, counter: tenths * TICKS_PER_TENTH }
        .emit_packet(body, &mut bytes);
    bytes
}

fn setup(sequence: u8, text: &str) -> Vec<u8> {
    packet(0, 1, sequence, 0, format!("\x07\0\0\0{text}").as_bytes())
}

/// Builds a time packet for `second` seconds after 10:00:00 on day 100.
fn time(second: u64) -> Vec<u8> {
    let bcd = |n: u64| (n / 10 * 16 + n % 10) as u8;
    packet(1, 0x11, second as u8, second * 10, &[1, 0, 0, 0, 0, bcd(second % 60), bcd(second / 60), 0x10, 0, 1])
}

fn data(channel: u16, tenths: u64) -> Vec<u8> {
    packet(channel, 0x38, tenths as u8, tenths, &[channel as u8; 8])
}

/// Lists the packets of `file`, each as `type channel.sequence`.
fn outline(file: &[u8]) -> String {
    let describe = |it: Stamp| format!("{:x} {}.{}", it.data_type.0, it.channel, it.sequence);
    Packet::all(file).map(|it| describe(it.header.stamp)).collect::<Vec<_>>().join(", ")
}

fn compose(before: &[Vec<u8>], after: &[Vec<u8>]) -> Vec<u8> {
    let mut preamble = StreamPreamble::default();
    let mut out = Vec::new();
    for it in Packet::all(&before.concat()) {
        preamble.take(it);
    }
    let mut composer = Composer::new(preamble, true);
    for it in Packet::all(&after.concat()) {
        composer.take(it, &mut out);
    }
    composer.finish(&mut out);
    out
}

#[test]
fn a_whole_stream_is_recorded_byte_for_byte_and_one_with_a_gap_gets_our_index() {
    let stream = [setup(7, "R-1\\IDX\\E:T;"), time(0), data(2, 1), data(2, 2), packet(0, 3, 8, 5, &[0; 4])];
    assert_eq!(compose(&[setup(1, "G\\106:09;"), time(0)], &stream), stream.concat());
    let twice = compose(&[], &[stream.clone(), stream.clone()].concat());
    assert_eq!(index_entries(&twice), time_and_event_offsets(&twice));
    let lossy = [setup(0, ""), time(0), packet(0, 3, 2, 5, &[0; 4]), packet(0, 0, 3, 5, &[0; 4])];
    assert_eq!(outline(&compose(&[], &lossy)), "1 0.0, 11 1.0, 0 0.2, 3 0.3, 3 0.4");
}

#[test]
fn a_setup_record_just_after_the_time_packet_is_the_newest_and_a_late_time_packet_is_a_flaw() {
    let file = compose(&[setup(0, "old")], &[time(0), setup(5, "new"), data(2, 1)]);
    assert!(file[28..].starts_with(b"new"));
    let mut composer = Composer::new(StreamPreamble::default(), false);
    let mut out = Vec::new();
    for (packet, second) in Packet::all(&[setup(0, ""), data(2, 1), data(2, 2), time(3)].concat()).zip([0, 0, 2, 3]) {
        composer.take(packet, &mut out);
        composer.tick(std::time::Duration::from_secs(second), &mut out);
    }
    assert_eq!(composer.flaws(), ["has no time packet before its data, since none came in time"]);
}

#[test]
fn a_stream_that_is_joined_gets_its_own_time_packet_in_front_and_no_other_streams() {
    let before = [setup(0, "G\\106:09;"), packet(0, 0, 1, 0, &[0; 4]), time(30)];
    let after = [data(2, 305), time(31)];
    assert_eq!(outline(&compose(&before, &after)), "1 0.1, 11 1.30, 38 2.49, 11 1.31");
    assert_eq!(outline(&compose(&before, &after[..1])), "1 0.1, 11 1.30, 38 2.49");
    assert_eq!(outline(&compose(&before, &[data(2, 5), time(1), data(2, 6)])), "1 0.1, 11 1.1, 38 2.5, 38 2.6");
    assert_eq!(outline(&compose(&before, &[data(2, 5)])), "1 0.1, 38 2.5");
    assert_eq!(
        outline(&compose(&[], &[data(2, 5), time(1), setup(4, "x"), data(2, 6)])),
        "1 0.3, 11 1.1, 38 2.5, 1 0.4, 38 2.6"
    );
}

#[test]
fn a_setup_record_in_parts_is_whole_and_the_one_before_it_is_gone() {
    let before = [setup(0, "G\\106:09;G\\COM:old;"), setup(1, "G\\106:09;G\\COM:n")];
    let file = compose(&before, &[setup(2, "ew;"), time(0)]);
    assert_eq!(file, [before[1].clone(), setup(2, "ew;"), time(0)].concat());
}

/// Follows the index from the file's last packet (figures 10-57 to 10-62). Returns each entry's type and offset.
fn index_entries(file: &[u8]) -> Vec<(u8, u64)> {
    let u64_at = |bytes: &[u8], at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
    let index_packet_at = |offset: u64| {
        let body = Packet::first(&file[offset as usize..]).unwrap().body();
        assert_eq!((file[offset as usize + 15], u64_at(body, 4)), (3, offset));
        (body[3], body[12..].chunks((body.len() - 12) / usize::from(u16::from_le_bytes([body[0], body[1]]))))
    };
    let mut root = (file.len() - Packet::all(file).last().unwrap().bytes().len()) as u64;
    let mut found = Vec::new();
    loop {
        let (0x40, mut nodes) = index_packet_at(root) else { panic!("no root") };
        let previous = u64_at(nodes.next_back().unwrap(), 8);
        for node in nodes.rev() {
            let (0xC0, entries) = index_packet_at(u64_at(node, 8)) else { panic!("no node") };
            found.extend(entries.rev().map(|entry| (entry[10], u64_at(entry, 12))));
        }
        if std::mem::replace(&mut root, previous) == previous {
            found.reverse();
            return found;
        }
    }
}

fn time_and_event_offsets(file: &[u8]) -> Vec<(u8, u64)> {
    let type_and_offset = |it: Packet<'_>| (it.bytes()[15], (it.bytes().as_ptr().addr() - file.as_ptr().addr()) as u64);
    Packet::all(file).map(type_and_offset).filter(|it| [0x02, 0x11].contains(&it.0)).collect()
}

#[test]
fn an_event_and_a_disabled_channel_leave_numbers_and_index_right() {
    let text = "R-1\\TK1-1:3;R-1\\CHE-1:F;R-1\\EV\\N:2;R-1\\EV\\ID-2:Mark;";
    let mut composer = Composer::new(StreamPreamble::default(), true);
    let mut file = Vec::new();
    let stream = [setup(0, text), time(0), data(3, 1), packet(0, 3, 1, 1, &[0; 4]), packet(0, 4, 2, 1, &[0; 4])];
    for (packet, text) in Packet::all(&stream.concat()).zip(["Mark", "", "", "other", ""]) {
        composer.take(packet, &mut file);
        if !text.is_empty() {
            composer.mark(Event { text: text.into(), counter: Some(9) }, &mut file);
        }
    }
    composer.finish(&mut file);
    assert_eq!(outline(&file), "1 0.0, 11 1.0, 2 0.1, 0 0.2, 0 0.3, 4 0.4, 3 0.5, 3 0.6");
    let bodies: Vec<_> = Packet::all(&file).map(|it| it.body()).collect();
    assert_eq!(bodies[2], [1, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0x10]);
    assert_eq!((bodies[4], composer.left_out), (&b"\0\0\0\0EVENT other"[..], 36 + 32));
    assert_eq!(index_entries(&file), time_and_event_offsets(&file));
}

#[test]
fn a_long_index_is_a_chain_of_roots() {
    let mut splicer = Splicer::for_file();
    let mut file = Vec::new();
    let time_packet = time(0);
    splicer.want_index();
    splicer.alter();
    for _ in 0..1_001_500 {
        splicer.pass(Packet::first(&time_packet).unwrap(), &mut file);
    }
    splicer.finish(&mut file);
    assert!(index_entries(&file) == time_and_event_offsets(&file));
}

fn cut(file: &[u8], range: [&str; 2], channels: Channels) -> Result<Vec<u8>, Refusal> {
    let [from, to] = range.map(|it| it.parse().ok());
    let first = Packet::all(file).find_map(|it| Some((it, Clock::starting_with(it)?))).unwrap();
    let selection = Selection { from, to, channels, keeps_user_defined: false };
    let mut out = Vec::new();
    let mut excerpt = Excerpt::new(selection, first, Splicer::for_file(), jiff::civil::DateTime::ZERO)?;
    for packet in Packet::all(file) {
        excerpt.take(packet, &mut out)?;
    }
    excerpt.finish(&mut out)?;
    Ok(out)
}

#[test]
fn an_excerpt_has_the_setup_and_the_time_that_held_at_its_start() {
    let vendor_packet = |sequence| packet(0, 0, sequence, 16, &[0; 4]);
    let file = [setup(0, "G\\COM:a;"), time(0), data(2, 5), setup(1, "G\\COM:b;"), time(1), data(2, 15), data(3, 15)];
    let file = [&file[..], &[vendor_packet(2), time(2), data(2, 16), vendor_packet(3), data(2, 17), data(2, 25)]]
        .concat()
        .concat();
    let part = cut(&file, ["+1.5", "10:00:01.7"], Channels::ALL).unwrap();
    assert_eq!(outline(&part), "1 0.1, 11 1.1, 38 2.15, 38 3.15, 0 0.2, 38 2.16, 0 0.3");
    assert!(part[28..].starts_with(b"G\\COM:b;\r\nR-1\\RI3:N;"));
    let part = cut(&file, ["", ""], Channels::Only([3].into())).unwrap();
    assert_eq!(outline(&part), "1 0.0, 11 1.0, 1 0.1, 11 1.1, 38 3.15, 11 1.2");
    let refusal = |range, id| cut(&file, range, Channels::AllBut([id].into())).unwrap_err();
    assert_eq!(refusal(["+2", "+1"], 2), Refusal::Backward);
    assert_eq!(refusal(["+9", ""], 2), Refusal::Nothing);
    assert_eq!(refusal(["", ""], 9), Refusal::NoSuchChannel(9));
    assert_eq!(refusal(["", ""], 1), Refusal::TimeChannel(1));
}

#[test]
fn an_excerpt_of_data_that_stand_before_the_first_time_packet_has_that_packet_once() {
    let file = [setup(0, ""), data(2, 1), time(0), data(2, 2), time(1)].concat();
    assert_eq!(outline(&cut(&file, ["", ""], Channels::ALL).unwrap()), "1 0.0, 11 1.0, 38 2.1, 38 2.2, 11 1.1");
}

#[derive(Clone)]
struct CountingFile<'a> {
    bytes: &'a [u8],
    bytes_read: &'a std::cell::Cell<usize>,
}

impl WalkInput for CountingFile<'_> {
    fn read(&mut self, buf: &mut [u8], offset: u64) -> io::Result<Vec<Range<u64>>> {
        buf.copy_from_slice(&self.bytes[offset as usize..][..buf.len()]);
        self.bytes_read.set(self.bytes_read.get() + buf.len());
        Ok(Vec::new())
    }
}

#[test]
fn a_cue_is_found_by_halves_and_never_within_a_packet() {
    let nested = [vec![0; 4], data(9, 0).repeat(2000)].concat();
    let packets_of_second = |n| [time(n), packet(2, 0x68, 0, n * 10 + 2, &nested), data(3, n * 10 + 7)].concat();
    let start = setup(0, "G\\106:09;");
    let read = std::cell::Cell::new(0);
    let bytes = [vec![start.clone()], (0..1200).map(packets_of_second).collect()].concat().concat();
    let file = CountingFile { bytes: &bytes, bytes_read: &read };
    let size = bytes.len() as u64;
    let cue = Cue::at_time(&file, size, "10:15:00.5".parse().unwrap()).unwrap().unwrap();
    assert!(bytes[cue.offset as usize..].starts_with(&data(3, 9007)) && read.get() < bytes.len() / 8);
    assert_eq!((cue.setup.packets(), &cue.time), (&start[..], &time(900)));
    assert_eq!(Cue::at_offset(&file, size, cue.offset - 5000).unwrap().unwrap().offset, cue.offset);
    let offset_at = |text: &str| Cue::at_time(&file, size, text.parse().unwrap()).unwrap().map(|it| it.offset);
    assert_eq!(["9:59", "10:00", "10:20"].map(offset_at), [None, Some(0), None]);
}
