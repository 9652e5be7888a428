//! What inspection says of generated flights: nothing of a sound one, and the time and channel of each planted defect.

#![cfg(test)]

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use jiff::SignedDuration;
use jiff::civil::DateTime;
use rmm_flight::{FaultKind, Inspection, Reading};
use rmm_generate::{Flight, Model};
use rmm_media::Memory;
use rmm_packet::{Packet, YearHint};

const TICKS_PER_MILLISECOND: u64 = 10_000;

fn bytes_of(flight: &Flight) -> Vec<u8> {
    let mut bytes = vec![0; flight.len() as usize];
    flight.read_at(&mut bytes, 0);
    bytes
}

fn inspect(flight: &Flight) -> Inspection {
    let hint = YearHint { given: None, not_after: Flight::DEFAULT_START.date() };
    rmm_flight::inspect(&mut Reading::new(&Memory::new(bytes_of(flight))), 0..flight.len(), hint).unwrap()
}

/// The attributes of track `n`, of a random type and at a random rate.
fn random_track(random: &mut Rng, n: u16) -> String {
    let mut track = format!(r"R-1\TK1-{n}:{n};R-1\CHE-{n}:T;R-1\CDT-{n}:");
    track += &match random.u8(..13) {
        0 => {
            let packing = ["PFS", "UN", "TM"][random.usize(..3)];
            let rate = random.u32(2_000..60_000);
            format!(
                r"PCMIN;R-1\PDP-{n}:{packing};R-1\CDLN-{n}:L{n};P-{n}\DLN:L{n};P-{n}\D2:{rate};P-{n}\MF1:{};",
                random.u8(8..)
            )
        }
        1 => format!(r"1553IN;R-1\BTF-{n}:2;"),
        2 => format!(r"ANAIN;R-1\ASR-{n}:{};", random.u32(1..3000)),
        3 => format!(r"DISIN;R-1\DMOD-{n}:SAMP;R-1\DSR-{n}:{};", random.u32(1..100)),
        4 => "DISIN;".into(),
        5 => "429IN;".into(),
        6 => format!(r"VIDIN;R-1\VTF-{n}:{};R-1\CBR-{n}:{};", random.u8(..3), random.u32(20_000..100_000)),
        7 => format!(r"IMGIN;R-1\ITF-{n}:{};", random.u8(..2)),
        8 => format!(r"UARTIN;R-1\UCR-{n}-1:{};", random.u32(300..40_000)),
        9 => format!(r"1394IN;R-1\IETF-{n}:{};", random.u8(..2)),
        10 => format!(r"ETHIN;R-1\ENTF-{n}:1;"),
        11 => format!(r"TIMEIN;R-1\TTF-{n}:{};", random.u8(1..3)),
        _ => ["MSGIN;", "PARIN;", "CANIN;"][random.usize(..3)].into(),
    };
    track
}

fn random_model(random: &mut Rng) -> Model {
    let tracks = random.u16(3..7);
    let index = [r"R-1\IDX\E:T;", r"R-1\EV\E:T;", ""][random.usize(..3)];
    let source = ["E", "I", "R"][random.usize(..3)];
    let mut text =
        format!(r"G\106:07;R-1\N:{tracks};{index}R-1\TK1-1:1;R-1\CDT-1:TIMEIN;R-1\TFMT-1:B;R-1\TSRC-1:{source};");
    text += r"R-1\TK1-2:2;R-1\CDT-2:UARTIN;";
    for n in 3..=tracks {
        text += &random_track(random, n);
    }
    Model::of_tmats(text.as_bytes()).unwrap()
}

#[test]
fn a_thousand_sound_flights_get_no_warning() {
    let built_in = Model::built_in().unwrap();
    for seed in 0..1000 {
        let mut random = Rng::with_seed(seed);
        // Some cross midnight and New Year.
        let start =
            jiff::civil::datetime(2023, 12, 31, 23, 59, 0, 0) + SignedDuration::from_millis(random.i64(0..90_000));
        let flight = match seed % 100 {
            0 => built_in.flight(seed, start, Duration::from_secs(random.u64(1..5)), &[]),
            1 => Flight::demo(start, random.u64(1..70)),
            2..6 => Flight::of_size(seed, start, 4 * random.u64(256..300_000)),
            6..10 => random_model(&mut random).flight(seed, start, Duration::from_secs(random.u64(55..130)), &[]),
            _ => random_model(&mut random).flight(seed, start, Duration::from_secs(random.u64(1..12)), &[]),
        };
        let found = inspect(&flight.unwrap());
        assert!(
            found.faults.is_empty() && found.warnings.is_empty(),
            "seed {seed}: {:?} {:?}",
            found.faults,
            found.warnings
        );
    }
}

/// A flight of 20 s from a random model, and the times of each data channel's packets, in milliseconds.
struct Trial {
    model: Model,
    times: BTreeMap<u16, Vec<f64>>,
    random: Rng,
}

impl Trial {
    const MILLISECONDS: u64 = 20_000;

    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let model = if seed == 0 { Model::built_in().unwrap() } else { random_model(&mut random) };
        let mut trial = Self { model, times: BTreeMap::new(), random };
        for packet in Packet::all(&bytes_of(&trial.flight(&[]).unwrap())) {
            let stamp = packet.header.stamp;
            if stamp.data_type.is_data() {
                trial.times.entry(stamp.channel).or_default().push(stamp.counter as f64 / TICKS_PER_MILLISECOND as f64);
            }
        }
        trial
    }

    fn flight(&self, defects: &[&str]) -> Option<Flight> {
        let defects: Vec<_> = defects.iter().map(|text| text.parse().unwrap()).collect();
        self.model.flight(1, Flight::DEFAULT_START, Duration::from_millis(Self::MILLISECONDS), &defects).ok()
    }

    /// Plants a defect of this `name` at a random time, on one channel or on all.
    fn plant(&mut self, name: &str) -> Option<Planted> {
        let length = [30, 300, 1000, 2500, 8000, Self::MILLISECONDS][self.random.usize(..6)];
        let at = [0, Self::MILLISECONDS - length, self.random.u64(..Self::MILLISECONDS)][self.random.usize(..3)];
        let channel = self.random.bool().then(|| *self.random.choice(self.times.keys()).unwrap());
        let defect = format!(
            "{name},at={at}ms,for={length}ms{}",
            channel.map(|id| format!(",channel={id}")).unwrap_or_default()
        );
        let found = inspect(&self.flight(&[&defect])?);
        let mut hit = BTreeMap::new();
        for (&id, times) in &self.times {
            let within: Vec<_> =
                times.iter().copied().filter(|time| (at as f64..(at + length) as f64).contains(time)).collect();
            if channel.is_none_or(|channel| channel == id) && !within.is_empty() {
                hit.insert(id, within);
            }
        }
        Some(Planted { defect, found, hit })
    }
}

struct Planted {
    defect: String,
    found: Inspection,
    /// The times of the packets that the defect has hit, by their channel.
    hit: BTreeMap<u16, Vec<f64>>,
}

fn milliseconds(time: Option<DateTime>) -> f64 {
    time.unwrap().duration_since(Flight::DEFAULT_START).as_millis_f64()
}

fn is_near(one: f64, other: f64) -> bool {
    (one - other).abs() < 0.001
}

#[test]
fn each_dropout_is_found_on_its_channel_unless_it_is_a_short_one_at_an_end() {
    let mut found_count = 0;
    for seed in 0..300 {
        let mut trial = Trial::new(seed);
        let Some(Planted { defect, found, hit }) = trial.plant("dropout") else { continue };
        for (&channel, lost) in &hit {
            let times = &trial.times[&channel];
            let before = times.iter().rfind(|&&time| time < lost[0]);
            let after = times.iter().find(|&&time| time > lost[lost.len() - 1]);
            let has_gap = found.faults.iter().any(|it| {
                it.kind == FaultKind::SequenceGap
                    && it.channel == Some(channel)
                    && is_near(milliseconds(it.time), *after.unwrap())
            });
            let has_span = found.warnings.iter().any(|it| {
                ["dropout", "absent-channel"].contains(&it.kind.name())
                    && it.channel == Some(channel)
                    && before.is_none_or(|&time| is_near(milliseconds(it.start), time))
                    && after.is_none_or(|&time| is_near(milliseconds(it.end), time))
            });
            let interval = times[1] - times[0];
            let lost_time = lost.len() as f64 * interval;
            let is_regular = found.channels.iter().any(|it| it.id == channel && it.regular);
            let is_long =
                is_regular && lost_time > (3.0 * interval + 300.0).max(if before.is_some() { 500.0 } else { 1000.0 });
            assert!(has_gap || before.is_none() || after.is_none() || lost.len() % 256 == 0, "seed {seed}, {defect}");
            assert!(
                has_span || !(is_long || lost.len() == times.len()),
                "seed {seed}, {defect}, {channel}: {:?}",
                found.warnings
            );
            found_count += usize::from(has_gap || has_span);
        }
        let channels = found.faults.iter().map(|it| it.channel).chain(found.warnings.iter().map(|it| it.channel));
        assert!(
            channels.flatten().all(|channel| hit.contains_key(&channel)),
            "seed {seed}, {defect}: {:?}",
            found.warnings
        );
    }
    assert!(found_count > 300, "{found_count}");
}

#[test]
fn each_bad_checksum_is_found_with_its_time_and_channel() {
    for seed in 0..60 {
        let Some(Planted { defect, found, hit }) = Trial::new(seed).plant("bad-checksums") else { continue };
        let mut told = BTreeMap::<u16, Vec<f64>>::new();
        for fault in &found.faults {
            assert_eq!(fault.kind, FaultKind::DataChecksum);
            told.entry(fault.channel.unwrap()).or_default().push(milliseconds(fault.time));
        }
        assert!(told.keys().eq(hit.keys()) && found.warnings.is_empty(), "seed {seed}, {defect}: {:?}", found.warnings);
        for (told, hit) in told.values().zip(hit.values()) {
            assert!(told.len() == hit.len() && told.iter().zip(hit).all(|(&one, &other)| is_near(one, other)));
        }
    }
}

#[test]
fn bad_headers_are_found_with_the_time_reached_and_the_channel_that_they_name() {
    for seed in 0..60 {
        let Some(Planted { defect, found, hit }) = Trial::new(seed).plant("bad-headers") else { continue };
        let faults: Vec<_> = found.faults.iter().filter(|it| it.kind == FaultKind::HeaderChecksum).collect();
        let first_hit = hit.values().map(|times| times[0]).fold(f64::MAX, f64::min);
        assert!((0.0..=1000.0).contains(&(first_hit + 0.001 - milliseconds(faults[0].time))), "seed {seed}, {defect}");
        assert!(faults.iter().all(|it| hit.contains_key(&it.header_channel.unwrap())), "seed {seed}, {defect}");
    }
}

#[test]
fn a_time_jump_of_any_size_and_a_torn_end_are_found() {
    for seed in 0..60 {
        let mut trial = Trial::new(seed);
        let at = trial.random.u64(1..=Trial::MILLISECONDS);
        // Only a time code from outside is exact enough for a step of one hundredth to mean anything.
        let by = if seed == 0 { 10 } else { [20, 50, 60, 1000, 86_400_000][trial.random.usize(..5)] };
        let defect = format!("time-jump,at={at}ms,by={}{by}ms", if trial.random.bool() { "-" } else { "" });
        let found = inspect(&trial.flight(&[&defect]).unwrap());
        let faults = found.faults.iter().map(|it| (it.channel, it.time, it.kind == FaultKind::TimeStep));
        let warnings = found.warnings.iter().map(|it| (it.channel, it.start, it.kind.name() == "time-slip"));
        let told: Vec<_> = faults.chain(warnings).collect();
        assert!(told.iter().all(|&(_, _, is_of_time)| is_of_time), "seed {seed}, {defect}");
        assert_eq!((told[0].0, milliseconds(told[0].1)), (Some(1), at.next_multiple_of(1000) as f64), "seed {seed}");

        let found = inspect(&trial.flight(&["torn-end"]).unwrap());
        let last_times = trial.times.iter().map(|(&channel, times)| (times[times.len() - 1], channel));
        let (time, channel) = last_times.max_by(|one, other| one.partial_cmp(other).unwrap()).unwrap();
        let [fault] = &found.faults[..] else { panic!("seed {seed}: {:?}", found.faults) };
        assert_eq!((fault.kind, fault.header_channel), (FaultKind::CutEnd, Some(channel)));
        assert!((0.0..101.0).contains(&(time + 0.001 - milliseconds(fault.time))), "seed {seed}");
        assert!(found.warnings.iter().all(|it| it.kind.name() == "index"), "seed {seed}: {:?}", found.warnings);
    }
}
