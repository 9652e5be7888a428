//! Flights written over older ones and cut off, and what recovery and repair make of them.
//!
//! The last flight is cut at any byte, and the directory is damaged, 600 times for each property. Half of the recorders
//! put their packets at the same places on each flight, and a third start their counter alike. A repair must let
//! nothing be added over the last flight. `RMM_CASES` and `RMM_SEED` run other cases.
#![cfg(test)]

mod made;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Range;

use fastrand::Rng;
use rmm_flight::{Certainty, Depth, Kind, NoteKind, Output, Reading, Recording, recover};
use rmm_media::{BlockSize, Memory, Storage};
use rmm_volume::{Editor, Name, TimeType, Times, Volume, VolumeName, find_block_size, format, mend};

use made::{Recorder, SECOND, packet, time_body};

const BLOCK_SIZE: BlockSize = BlockSize::MIN;

#[derive(Default)]
struct MemoryOutput {
    open: BTreeMap<u32, Vec<u8>>,
    closed: Vec<(Recording, Vec<u8>)>,
}

impl Output for MemoryOutput {
    fn append(&mut self, id: u32, bytes: &[u8]) -> io::Result<()> {
        io::Write::write_all(self.open.entry(id).or_default(), bytes)
    }

    fn shift(&mut self, from: u32, size: u64, to: Option<u32>) -> io::Result<()> {
        let tail = self.open.get_mut(&from).unwrap().split_off(size as usize);
        if let Some(to) = to {
            self.append(to, &tail)?;
        }
        Ok(())
    }

    fn close(&mut self, recording: Recording) -> io::Result<()> {
        let bytes = self.open.remove(&recording.id).unwrap();
        assert_eq!(bytes.len() as u64, recording.size);
        self.closed.push((recording, bytes));
        Ok(())
    }
}

fn volume(medium: &Memory) -> Option<Volume> {
    Volume::read(medium, find_block_size(medium, BLOCK_SIZE)?).unwrap()
}

/// The recordings that are found on `medium`, in the order of their places.
fn recovered(medium: &Memory) -> Vec<(Recording, Vec<u8>)> {
    let known = volume(medium).map(|it| it.trusted_file_ranges()).unwrap_or_default();
    let mut files = MemoryOutput::default();
    recover(&mut Reading::new(medium), 0..medium.size(), &known, &mut files).unwrap();
    files.closed.sort_by_key(|(recording, _)| recording.bytes.start);
    files.closed
}

fn add(medium: &Memory, name: u64, bytes: &[u8]) -> Range<u64> {
    let mut editor = Editor::open(medium, BLOCK_SIZE).unwrap();
    let place = editor.add(&Name::numbered(name), bytes.len() as u64, Times::unknown(TimeType::System)).unwrap();
    editor.write(place.clone(), bytes).unwrap();
    editor.commit().unwrap();
    place
}

fn packets_of(mut bytes: &[u8]) -> Vec<&[u8]> {
    let next = || bytes.split_off(..u32::from_le_bytes(*bytes.get(4..)?.first_chunk()?) as usize);
    std::iter::from_fn(next).collect()
}

/// A cartridge that was pulled in the middle of its last flight.
struct Cartridge {
    medium: Memory,
    recorder: Recorder,
    /// The flights since the last erase that were closed.
    closed: Vec<Vec<u8>>,
    /// The last flight's byte offset on the medium.
    start: u64,
    /// The last flight's packets that were written completely.
    whole: Vec<Vec<u8>>,
    /// The size that the last flight's entry has.
    listed: u64,
    /// All the packets that the last flight would have had, had it gone on.
    planned: Vec<Vec<u8>>,
}

impl Cartridge {
    fn new(random: &mut Rng) -> Self {
        loop {
            if let Some(cartridge) = Self::try_new(random) {
                return cartridge;
            }
        }
    }

    /// Makes a random cartridge, or gives `None` in two cases that cannot be told from a flight that continues. One is
    /// a cut in the last second of an older flight whose counter is the same to within a second, so that no time packet
    /// follows. The other, which no disk makes, is a cut right behind a header and in mid-sector. That leaves an older
    /// packet's data whole, with their checksum.
    fn try_new(random: &mut Rng) -> Option<Self> {
        let medium = Memory::zeroed(2 << 20);
        let recorder = Recorder::new(random);
        // The counter runs on from flight to flight, or starts anywhere, or starts with the recorder, which then
        // begins to record at the same moment each time.
        let counter_mode = random.u8(..3);
        let mut time = random.u64(..300 * 86_400);
        let mut counter = random.u64(1..1 << 48);
        let mut record_flight = |random: &mut Rng, seconds: u64| {
            let pause = random.u64(700..200_000);
            time += pause;
            let anywhere = random.u64(..1 << 48);
            let after_start_up = 30 * SECOND + random.u64(..SECOND);
            counter = match counter_mode {
                0 => counter + pause * SECOND,
                1 => anywhere,
                _ => after_start_up,
            };
            recorder.record_flight(random, counter, time, seconds)
        };
        let lengths: Vec<_> = (0..3).map(|_| random.u64(2..6)).collect();
        for _ in 0..random.usize(..3) {
            format(&medium, BLOCK_SIZE, VolumeName::default()).unwrap();
            for (name, &seconds) in (1..).zip(&lengths) {
                add(&medium, name, &record_flight(random, seconds).concat());
            }
        }
        format(&medium, BLOCK_SIZE, VolumeName::default()).unwrap();
        let lengths = if random.bool() { lengths } else { vec![random.u64(2..5); 2] };
        let closed: Vec<_> =
            lengths.iter().take(random.usize(..3)).map(|&seconds| record_flight(random, seconds).concat()).collect();
        for (name, flight) in (1..).zip(&closed) {
            add(&medium, name, flight);
        }

        let planned = record_flight(random, 4);
        let bytes = planned.concat();
        let before = medium.to_vec();
        let boundary = planned[..random.usize(2..planned.len())].concat().len();
        // Before its first time packet is whole, a flight cannot be identified.
        let cut = [random.usize(planned[..2].concat().len()..bytes.len()), boundary, boundary + random.usize(..24)]
            [random.usize(..5).saturating_sub(2)];
        let listed = [0, random.usize(..=cut), random.usize(..=cut) / 512 * 512][random.usize(..3)];
        let start = add(&medium, 9, &bytes[..listed]).start;
        medium.write_at(&[&bytes[..cut], &before[start as usize + cut..]].concat(), start).unwrap();
        medium.write_at(&[0x00], 512 + 9).unwrap();
        let mut whole = Vec::new();
        let mut end = 0;
        for packet in &planned {
            end += packet.len();
            if end <= cut {
                whole.push(packet.clone());
            }
        }
        let older_bytes = &before[start as usize + cut..];
        let mut types = older_bytes
            .windows(16)
            .filter(|it| it.starts_with(&[0x25, 0xEB]) && it[3] == 0 && it[12] == 3)
            .map(|it| it[15]);
        let is_indistinguishable =
            counter_mode == 2 && types.next() == Some(0x09) && types.find(|&it| it != 0x09) != Some(0x11);
        let last = start as usize + whole.concat().len();
        let is_behind_header =
            (22..26).contains(&(start as usize + cut - last)) && before[last..].starts_with(&[0x25, 0xEB]);
        if is_indistinguishable || (is_behind_header && !(last + 24).is_multiple_of(512)) {
            return None;
        }
        Some(Self { medium, recorder, closed, start, whole, listed: listed as u64, planned })
    }

    /// Whether `found` is the flight as far as it was written. The partly written packet may follow the whole packets,
    /// if the older bytes beneath happen to complete it or no checksum could tell.
    fn is_of_last_flight(&self, found: &[u8], is_flagged: bool) -> bool {
        let whole = self.whole.concat();
        let planned = self.planned.concat();
        let torn = found.strip_prefix(&whole[..]).filter(|rest| packets_of(rest).len() == 1);
        planned.starts_with(found)
            || torn.is_some_and(|it| is_flagged && (self.recorder.checksum < 2 || it.ends_with(&[0, 0])))
    }
}

fn seeds() -> Range<u64> {
    let number = |name, default| std::env::var(name).map_or(default, |it: String| it.parse().unwrap());
    let first = number("RMM_SEED", 0);
    first..first + number("RMM_CASES", 600)
}

fn damage_directory(medium: &Memory, random: &mut Rng) {
    match random.u8(..4) {
        0 => medium.write_at(&[0; 1024], 0).unwrap(),
        1 => {
            for _ in 0..random.usize(1..9) {
                medium.write_at(&[random.u8(..)], random.u64(512..1024)).unwrap();
            }
        }
        // The entry count leaves out the last entry.
        2 => medium.write_at(&[medium.to_vec()[512 + 11] - 1], 512 + 11).unwrap(),
        _ => {}
    }
}

#[test]
fn every_whole_packet_of_the_last_flight_comes_back_and_none_of_an_older_one_with_it() {
    let mut in_one_piece = 0;
    let mut over_older = 0;
    for seed in seeds() {
        let random = &mut Rng::with_seed(seed);
        let cartridge = Cartridge::new(random);
        damage_directory(&cartridge.medium, random);
        let found = recovered(&cartridge.medium);
        let details: Vec<_> = found.iter().map(|(it, _)| (it.kind, it.certainty, &it.bytes, &it.notes)).collect();
        let details = format!(
            "seed {seed}: {:?}, whole to {}: {details:?}",
            cartridge.recorder,
            cartridge.start + cartridge.whole.concat().len() as u64
        );
        for flight in &cartridge.closed {
            assert!(found.iter().any(|(_, bytes)| bytes == flight), "a closed flight differs; {details}");
        }
        let (flight, bytes) = found.iter().find(|(it, _)| it.bytes.start == cartridge.start).expect(&details);
        let is_flagged = flight.notes.last().is_some_and(|note| note.kind == NoteKind::Unchecked);
        assert!(
            flight.kind == Kind::Flight && cartridge.is_of_last_flight(bytes, is_flagged),
            "older bytes are in it; {details}"
        );
        let doubtful =
            found.iter().filter(|(it, _)| it.kind == Kind::Doubtful).flat_map(|(_, bytes)| packets_of(bytes));
        let recovered_packets: HashSet<_> = packets_of(bytes).into_iter().chain(doubtful).collect();
        assert!(
            cartridge.whole.iter().all(|packet| recovered_packets.contains(&packet[..])),
            "a packet is lost; {details}"
        );
        in_one_piece += u64::from(bytes.len() >= cartridge.whole.concat().len());
        over_older += u64::from(found.iter().any(|(it, _)| it.kind == Kind::Older));
    }
    let cases = seeds().count() as u64;
    println!("of {cases} flights, {over_older} lay over older ones, and {in_one_piece} came back in one piece");
    assert!(cases < 100 || (in_one_piece > cases * 8 / 10 && over_older > cases / 3), "{in_one_piece}, {over_older}");
}

#[test]
fn a_repair_extends_the_entry_and_nothing_is_added_over_the_flight() {
    for seed in seeds() {
        let random = &mut Rng::with_seed(seed);
        let cartridge = Cartridge::new(random);
        let has_entry = random.u8(..4) > 0;
        let medium = &cartridge.medium;
        let whole = cartridge.whole.concat();
        if !has_entry {
            medium.write_at(&[cartridge.closed.len() as u8], 512 + 11).unwrap();
        }
        let unlisted = volume(medium).unwrap().unlisted(medium, Depth::Glance).unwrap();
        let is_entry_short = !has_entry || cartridge.listed < whole.len() as u64;
        assert!(!is_entry_short || !unlisted.is_empty(), "seed {seed}: it goes on unnoticed");
        mend(medium, BLOCK_SIZE).unwrap();
        let mended = volume(medium).unwrap();
        let file = mended.catalog.files().iter().find(|file| file.bytes.start == cartridge.start).unwrap().clone();
        let bytes = &medium.to_vec()[file.bytes.start as usize..file.bytes.end as usize];
        assert!(cartridge.is_of_last_flight(bytes, true), "seed {seed}: {unlisted:?}");
        assert_eq!(mended.catalog.faults, [], "seed {seed}");
        for name in 10..14 {
            add(medium, name, &vec![7; random.usize(..2000)]);
        }
        assert!(medium.to_vec()[cartridge.start as usize..].starts_with(&whole), "seed {seed}: it is overwritten");
    }
}

#[test]
fn damage_within_a_flight_costs_only_the_packets_that_it_touches() {
    for seed in seeds() {
        let random = &mut Rng::with_seed(seed);
        let recorder = Recorder::new(random);
        let mut record_flight = |time: u64| {
            let counter = if seed % 2 == 0 { time * SECOND + 77 } else { 77 };
            recorder.record_flight(random, counter, time, 6)
        };
        let old = record_flight(10_000).concat();
        let new = record_flight(90_000);
        let mut bytes = new.concat();
        let head = new[..4].concat().len();
        let start = random.usize(head..bytes.len() * 2 / 3).next_multiple_of(512);
        let hole = start..start + 512 * random.usize(1..4);
        match random.u8(..2) {
            0 => bytes[hole.clone()].fill(0),
            _ => random.fill(&mut bytes[hole.clone()]),
        }
        let medium = Memory::new([&bytes, &[0; 512][..], &old[1000..]].concat());
        let found = recovered(&medium);
        let mut end = 0;
        let recovered_packets: HashSet<_> = packets_of(&found[0].1).into_iter().collect();
        for packet in &new {
            let is_touched = end < hole.end && hole.start < end + packet.len();
            assert!(
                is_touched || recovered_packets.contains(&packet[..]),
                "seed {seed}: {recorder:?}, {hole:?}, {end}: {:?}",
                found[0].0
            );
            end += packet.len();
        }
        assert!(
            found[0].0.bytes.end <= bytes.len() as u64 && (recorder.checksum < 2 || !found[0].0.is_unbroken()),
            "seed {seed}"
        );
    }
}

#[test]
fn a_recording_with_its_recorders_own_oddities_stays_one() {
    let at = |second: u64| 1000 * SECOND + second * SECOND;
    let time = |second: u64, shown: u64| packet(1, 0x11, second as u8, at(second), 3, &time_body(shown));
    let data = |channel, sequence, counter| packet(channel, 0x09, sequence, counter, 3, &[5; 40]);
    let mut wrong_checksum = data(2, 10, at(3));
    wrong_checksum[30] ^= 1;
    let packets = [
        packet(0, 0x01, 0, at(0), 3, b"\x07\0\0\0G\\106:17;;;;"),
        time(0, 5),
        data(2, 0, at(0)),
        // A channel whose counter is off.
        data(3, 0, 7),
        data(2, 1, at(0) + 1),
        time(1, 6),
        data(3, 1, 8),
        // Lost packets.
        data(2, 9, at(1)),
        // The clock finds its source.
        time(2, 9_000_000),
        time(3, 9_000_001),
        wrong_checksum,
        data(2, 11, at(3) + 1),
        time(4, 9_000_002),
        // A change of the setup.
        packet(0, 0x01, 1, at(4), 3, b"\x07\0\0\0G\\106:17;;;;"),
        // A pause.
        data(2, 12, at(500)),
        packet(1, 0x11, 5, at(500), 3, &time_body(9_000_498)),
        data(2, 13, at(500) + 1),
    ];
    let found = recovered(&Memory::new([packets.concat(), vec![0xFF; 600]].concat()));
    assert!(found.len() == 1 && found[0].1 == packets.concat(), "{found:?}");
    assert_eq!((found[0].0.certainty, found[0].0.damaged), (Certainty::Likely, 1));
}

#[test]
fn a_repair_lists_the_flights_of_a_lost_block_and_not_a_removed_one() {
    let medium = Memory::zeroed(4 << 20);
    let random = &mut Rng::with_seed(1);
    let recorder = Recorder::new(random);
    let flights: Vec<_> = (1..=7).map(|n| recorder.record_flight(random, 99, n * 5000, 2).concat()).collect();
    format(&medium, BLOCK_SIZE, VolumeName::default()).unwrap();
    for (name, flight) in (1..).zip(&flights) {
        add(&medium, name, flight);
    }
    let mut editor = Editor::open(&medium, BLOCK_SIZE).unwrap();
    editor.delete(&Name::numbered(2));
    editor.commit().unwrap();
    let second_block = u64::from_be_bytes(medium.to_vec()[560..568].try_into().unwrap());
    medium.write_at(&[0; 512], second_block * 512).unwrap();
    assert_eq!(mend(&medium, BLOCK_SIZE).unwrap().adopted.len(), 3);
    let image = medium.to_vec();
    let catalog = volume(&medium).unwrap().catalog;
    let listed = catalog.files().iter().map(|file| &image[file.bytes.start as usize..file.bytes.end as usize]);
    assert!(listed.eq([0, 2, 3, 4, 5, 6].map(|n| &flights[n][..])) && catalog.faults.is_empty());
}
