use std::time::Duration;

use jiff::civil::{DateTime, datetime};
use rmm_flight::{FaultKind, Inspection, Reading};
use rmm_media::Memory;
use rmm_packet::{Packet, YearHint};
use sha2::{Digest, Sha256};

use crate::{Defect, Error, Flight, Model};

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
fn reads_in_turn_from_flights_with_one_layout_do_not_mix() {
    let first = flight(&Model::built_in().unwrap(), 1, &[]).unwrap();
    let flights = [first.again(8, START).unwrap(), first.again(7, Flight::DEFAULT_START).unwrap(), first];
    let wholes = flights.each_ref().map(bytes_of);
    for offset in (0..100_000).step_by(20) {
        for index in [0, 2, 1, 1, 2] {
            let mut part = [0; 20];
            flights[index].read_at(&mut part, offset as u64);
            assert_eq!(part, wholes[index][offset..][..20], "flight {index} at {offset}");
        }
    }
}

#[test]
fn packed_analog_samples_are_ramps_across_packets() {
    let model = tmats(
        r"R-1\CDT-2:ANAIN;R-1\ADP-2:YES;R-1\ASR-2:140;R-1\ACH\N-2:3;
          R-1\ADL-2-1:3;R-1\ADL-2-2:64;R-1\ADL-2-3:13;R-1\ASF-2-3:1;",
    );
    let bytes = bytes_of(&flight(&model.unwrap(), 2, &[]).unwrap());
    let mut previous = [None::<u64>; 3];
    let bodies = bodies(&bytes, 2);
    assert_eq!(bodies.len(), 20);
    for body in bodies {
        let mut bits = body[12..].iter().flat_map(|byte| (0..8).map(move |at| u64::from(byte >> at & 1)));
        for (subchannel, length) in [(0, 3), (1, 64), (0, 3), (1, 64), (2, 13)].repeat(7) {
            let sample = (0..length).map(|at| bits.next().unwrap() << at).sum::<u64>();
            if let Some(previous) = previous[subchannel].replace(sample) {
                assert_eq!(sample, previous.wrapping_add(1) & u64::MAX >> (64 - length));
            }
        }
        assert_eq!(bits.collect::<Vec<_>>(), [0; 11]);
    }
}

#[test]
fn a_p_group_that_the_words_do_not_follow_gives_a_warning() {
    let pcm = r"R-1\CDT-2:PCMIN;R-1\CDLN-2:A;P-1\DLN:A;P-1\D2:1000;P-1\MF5:1110;";
    for (more, count) in [(r"P-1\F2:M;P-1\F3:NO;", 0), (r"P-1\F2:L;", 1), (r"P-1\IDC5-1:L;P-1\F3:OD;", 2)] {
        assert_eq!(tmats(&format!("{pcm}{more}")).unwrap().warnings.len(), count, "{more}");
    }
}

#[test]
fn a_channel_without_a_known_type_is_left_out_with_a_warning() {
    let model = tmats(r"R-1\CDT-2:1553IN;R-1\TK1-3:3;R-1\CDT-3:FOOIN;R-1\TK1-4:9;").unwrap();
    assert_eq!(model.channels().len(), 2);
    assert!(model.warnings[0].contains("FOOIN") && model.warnings[1].contains(r"R-1\CDT-4"), "{:?}", model.warnings);
}

#[test]
fn the_demo_has_the_bytes_of_the_first_release() {
    let flight = Flight::demo(datetime(2024, 5, 14, 9, 30, 0, 0), 60).unwrap();
    let digest = hex::encode(Sha256::digest(read_in_every_way(&flight)));
    assert_eq!(digest, "83ecc09bacb0c2e0f1f3b703724c052c264a734c14db89d43dfd14b0c84a5606");
}

/// A setup record with time on channel 1, and `more` statements.
fn tmats(more: &str) -> Result<Model, Error> {
    Model::of_tmats(format!(r"R-1\TK1-1:1;R-1\CDT-1:TIMEIN;R-1\TK1-2:2;{more}").as_bytes())
}

fn flight(model: &Model, seconds: u64, defects: &[&str]) -> Result<Flight, Error> {
    let defects: Vec<Defect> = defects.iter().map(|text| text.parse().unwrap()).collect();
    model.flight(7, START, Duration::from_secs(seconds), &defects)
}

fn like(bytes: &[u8]) -> Result<Model, Error> {
    Model::like(&mut Reading::new(&in_memory(bytes)), 0..bytes.len() as u64)
}

fn bodies(bytes: &[u8], channel: u16) -> Vec<&[u8]> {
    Packet::all(bytes).filter(|packet| packet.header.stamp.channel == channel).map(|packet| packet.body()).collect()
}

#[test]
fn every_type_is_sound_reads_alike_from_any_offset_and_can_be_a_model() {
    let awkward = include_str!("../../../fuzz/seeds/plans/tmats").to_owned()
        + r"R-1\TK1-90:90;R-1\CDT-90:IMGIN;R-1\TK1-91:91;R-1\CDT-91:CANIN;R-1\TK1-92:92;R-1\CDT-92:TIMEIN;R-1\TTF-92:2;";
    for (model, seconds) in [(Model::built_in().unwrap(), 5), (Model::of_tmats(awkward.as_bytes()).unwrap(), 61)] {
        let bytes = read_in_every_way(&flight(&model, seconds, &[]).unwrap());
        let found = inspect(&bytes);
        assert!(found.faults.is_empty(), "{:?}", found.faults);
        let again = like(&bytes).unwrap().channels();
        assert_eq!(again.len(), found.channels.len() - 1);
        for (again, first) in again.iter().zip(model.channels()) {
            assert_eq!((again.id, again.data_type), (first.id, first.data_type));
            assert!(
                again.bytes_per_second.abs_diff(first.bytes_per_second) <= first.bytes_per_second / 20,
                "{again:?}"
            );
        }
    }
}

#[test]
fn the_data_are_splitmix64() {
    // From the manual's formula in Python, for seed 7, channel 2 and the times 0 and 1,000,000.
    let bytes = bytes_of(&flight(&tmats(r"R-1\CDT-2:DISIN;").unwrap(), 1, &[]).unwrap());
    assert_eq!(
        bodies(&bytes, 2)[..2].iter().map(hex::encode).collect::<Vec<_>>(),
        ["00000000000000000000000049dfa0c9", "0000000040420f000000000040b78f55"]
    );
}

#[test]
fn inspection_finds_each_defect_and_nothing_else() {
    let model = Model::built_in().unwrap();
    for (defects, kind, count) in [
        (&["dropout"][..], FaultKind::SequenceGap, 8),
        (&["dropout,at=1,for=1s,channel=3", "dropout,at=2s,for=0.5,channel=3"], FaultKind::SequenceGap, 1),
        (&["time-jump,at=500ms,by=-1h", "time-jump"], FaultKind::TimeStep, 2),
        (&["bad-checksums,channel=7,for=300ms"], FaultKind::DataChecksum, 3),
        (&["torn-end"], FaultKind::CutEnd, 1),
        (&["torn-end", "dropout,at=3s,for=1h"], FaultKind::CutEnd, 1),
    ] {
        let flight = flight(&model, 4, defects).unwrap();
        let found = inspect(&read_in_every_way(&flight));
        assert_eq!(found.faults.iter().map(|fault| fault.kind).collect::<Vec<_>>(), vec![kind; count], "{defects:?}");
        assert!(flight.end().duration_since(found.end.unwrap()).abs().as_millis() <= 100, "{defects:?}");
    }
    let found = inspect(&bytes_of(&flight(&model, 4, &["bad-headers,channel=3,for=50ms"]).unwrap()));
    let kinds: Vec<_> = found.faults.iter().map(|fault| fault.kind).collect();
    assert_eq!(kinds, [FaultKind::HeaderChecksum, FaultKind::SequenceGap]);
}

#[test]
fn a_defect_that_would_change_nothing_is_refused() {
    let model = Model::built_in().unwrap();
    for (defects, cause) in [
        (&["dropout,at=5s"][..], "after the end"),
        (&["dropout,channel=1"], "no such data channel"),
        (&["bad-checksums,at=10ms,for=1ms,channel=3"], "no data packet"),
        (&["bad-checksums", "dropout"], "no data packet"),
        (&["dropout", "dropout,channel=2"], "overlaps"),
        (&["torn-end", "dropout,at=0,for=4"], "no data packet"),
        (&["time-jump,at=0"], "after the first"),
        (&["time-jump,by=1ms"], "10 ms"),
        (&["time-jump,by=-20000000h"], "years 1 to 3999"),
    ] {
        let error = flight(&model, 4, defects).unwrap_err().to_string();
        assert!(error.contains(cause), "{defects:?}: {error}");
    }
    for text in ["", "drop", "torn-end,at=1s", "dropout,at", "dropout,at=-1s", "dropout,at=1,at=2", "dropout,channel=x"]
    {
        assert!(text.parse::<Defect>().is_err(), "{text}");
    }
}

#[test]
fn an_unusable_attribute_is_named() {
    let pcm = r"R-1\CDT-2:PCMIN;R-1\CDLN-2:A;P-3\DLN:A;";
    for (more, cause) in [
        (format!(r"{pcm}P-3\MF5:EB90;"), r"P-3\MF5 is "),
        (format!(r"{pcm}P-3\MF5:1110;P-3\MF4:16;"), r"P-3\MF4 is "),
        (format!(r"{pcm}P-3\F1:65;"), r"P-3\F1 is "),
        (format!(r"{pcm}P-3\D2:fast;"), r"P-3\D2 is "),
        (format!(r"{pcm}P-3\MF\N:4;P-3\IDC1-1:300;"), r"P-3\IDC1-1 is "),
        (format!(r"{pcm}P-3\F1:1;P-3\MF2:1000000;"), "does not fit a packet"),
        (r"R-1\CDT-2:ANAIN;R-1\ADL-2-1:0;".into(), r"R-1\ADL-2-1 is "),
        (r"R-1\CDT-2:1553IN;R-1\CHE-2:F;".into(), "no data channel"),
        (r"R-1\TK1-3:65536;".into(), r"R-1\TK1-3 is "),
    ] {
        let error = tmats(&more).unwrap_err().to_string();
        assert!(error.contains(cause), "{more}: {error}");
    }
}

#[test]
fn a_p_group_is_found_through_its_m_group_and_its_values_may_be_wrapped() {
    let model = tmats(
        "r-1\\cdt-2:pcmin;R-1\\DSI-2:Link;R-1\\PDP-2:UN;M-4\\ID:LINK;M-4\\BB\\DLN:Frames;P-2\\DLN:Frames;P-2\\D2:1.0E3;\
         P-2\\MF1:2;P-2\\MF5:11111010111100110\r\n  010000000000000001;",
    );
    let bytes = bytes_of(&flight(&model.unwrap(), 1, &[]).unwrap());
    // 35 bits are split into 11, 12 and 12 (10.6.2.2.c).
    assert_eq!(bodies(&bytes, 2)[0][12..20], [0x00, 0xF0, 0xD7, 0x07, 0x90, 0x09, 0x01, 0x00]);
}

#[test]
fn a_setup_record_without_time_gets_a_time_channel() {
    let model = Model::of_tmats(br"R-2\N:1;R-2\TK1-4:1;R-2\CDT-4:1553IN;").unwrap();
    let bytes = bytes_of(&flight(&model, 1, &[]).unwrap());
    let found = inspect(&bytes);
    assert!(found.faults.is_empty() && model.warnings.len() == 1);
    assert_eq!((found.channels[2].data_type, found.channels[2].name.as_deref()), (0x11, Some("TIME")));
    assert!(bytes[28..].starts_with(br"R-2\N:2;"));
}

#[test]
fn a_size_gives_the_longest_flight_that_fits() {
    let model = Model::built_in().unwrap();
    let size = flight(&model, 3600, &[]).unwrap().len();
    assert_eq!([size - 1, size].map(|size| model.duration_within(size).unwrap().as_secs()), [3599, 3600]);
    assert!(model.duration_within(1000).is_err() && model.duration_within(u64::MAX).is_err());
}
