use jiff::civil::{DateTime, datetime};
use rmm_flight::{Inspection, Reading};
use rmm_media::Memory;
use rmm_packet::YearHint;
use sha2::{Digest, Sha256};

use crate::Flight;

const START: DateTime = datetime(2024, 12, 31, 23, 59, 58, 0);

fn bytes_of(flight: &Flight) -> Vec<u8> {
    let mut bytes = vec![0xA5; flight.len() as usize];
    flight.read_at(&mut bytes, 0);
    bytes
}

fn in_memory(bytes: &[u8]) -> Memory {
    Memory::new(bytes.to_vec())
}

fn inspect(bytes: &[u8]) -> Inspection {
    let hint = YearHint { given: None, not_after: START.date() };
    rmm_flight::inspect(&mut Reading::new(&in_memory(bytes)), 0..bytes.len() as u64, hint).unwrap()
}

/// Checks that reads of any length at any offset agree with one read of the whole, and gives that.
fn read_in_every_way(flight: &Flight) -> Vec<u8> {
    let whole = bytes_of(flight);
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..300 {
        let offset = random.usize(..whole.len());
        let mut part = vec![0x5A; random.usize(..[40, 5000, 200_000][round % 3])];
        flight.read_at(&mut part, offset as u64);
        let (inside, past_end) = part.split_at(part.len().min(whole.len() - offset));
        assert!(*inside == whole[offset..][..inside.len()], "{} bytes at {offset}", part.len());
        assert!(past_end.iter().all(|&byte| byte == 0));
    }
    whole
}

#[test]
fn a_flight_of_any_size_is_sound_and_exact() {
    for size in (Flight::MIN_SIZE..3000).step_by(4).chain([65_536, 499_996, 500_000, 7_000_004]) {
        let flight = Flight::of_size(u64::MAX, START, size).unwrap();
        let found = inspect(&bytes_of(&flight));
        assert!(found.faults.is_empty(), "{size}: {:?}", found.faults);
        assert_eq!(found.channels.iter().map(|channel| channel.bytes).sum::<u64>(), size);
        assert_eq!((found.start, found.end), (Some(flight.start()), Some(flight.end())));
    }
    for size in [0, Flight::MIN_SIZE - 4, 2002, Flight::MAX_SIZE + 4] {
        assert!(Flight::of_size(0, START, size).is_err());
    }
}

#[test]
fn the_largest_flights_end_with_their_last_time_packet() {
    for size in [(4 << 30) + 4, Flight::MAX_SIZE] {
        let flight = Flight::of_size(1, START, size).unwrap();
        let mut last = [0; 40];
        flight.read_at(&mut last, size - 40);
        assert_eq!((flight.len(), &last[..8]), (size, &[0x25, 0xEB, 1, 0, 40, 0, 0, 0][..]));
        // 03:59:58 on 1 January 2025.
        assert_eq!(last[28..36], [0x00, 0x58, 0x59, 0x03, 0x01, 0x01, 0x25, 0x20]);
    }
}

#[test]
fn another_seed_changes_the_start_and_every_sector() {
    for size in [1024, 4096, 3_000_000] {
        let [one, other] = [10, 11].map(|seed| read_in_every_way(&Flight::of_size(seed, START, size).unwrap()));
        assert_ne!(one[..200], other[..200]);
        assert!(one.chunks_exact(512).zip(other.chunks_exact(512)).all(|(one, other)| one != other));
    }
}

#[test]
fn the_demo_has_the_bytes_of_the_first_release() {
    let flight = Flight::demo(datetime(2024, 5, 14, 9, 30, 0, 0), 60).unwrap();
    let digest = hex::encode(Sha256::digest(read_in_every_way(&flight)));
    assert_eq!(digest, "83ecc09bacb0c2e0f1f3b703724c052c264a734c14db89d43dfd14b0c84a5606");
}
