//! Packets and flights, built without the code under test.

use std::collections::BTreeMap;

use rmm_flight::{Circumstances, Inspection, Reading, Waiver};
use rmm_media::Memory;
use rmm_packet::YearHint;

pub const SETUP: &str =
    r"G\106:09;R-1\RI4:05-14-2023;R-1\TK1-1:1;R-1\CDT-1:TIMEIN;R-1\TK1-2:2;R-1\DSI-2:Radio;R-1\CHE-2:T;";
pub const UART: u8 = 0x50;

#[derive(Clone)]
pub struct Made {
    pub channel: u16,
    pub data_type: u8,
    /// The counter, in milliseconds.
    pub at: u64,
    pub version: u8,
    pub flags: u8,
    /// What stands between the header and the body.
    pub secondary: Vec<u8>,
    pub body: Vec<u8>,
    pub filler: Vec<u8>,
}

impl Made {
    pub fn new(channel: u16, data_type: u8, at: u64, word: u32, data: &[u8]) -> Self {
        let body = [&word.to_le_bytes(), data].concat();
        let filler = vec![0; body.len().next_multiple_of(4) - body.len()];
        Self { channel, data_type, at, version: 3, flags: 0, secondary: Vec::new(), body, filler }
    }

    pub fn setup(text: &str) -> Self {
        Self::new(0, 0x01, 0, 8, text.as_bytes())
    }

    /// IRIG-B from `source`, at `at` milliseconds after 09:00 on day 134.
    pub fn time(at: u64, source: u32) -> Self {
        let bcd = |value: u64| u16::from_str_radix(&value.to_string(), 16).unwrap().to_le_bytes();
        let minutes = 9 * 60 + at / 60_000;
        let words = [bcd(at % 60_000 / 10), bcd(minutes / 60 * 100 + minutes % 60), bcd(134)];
        Self::new(1, 0x11, at, source, words.as_flattened())
    }

    pub fn uart(at: u64) -> Self {
        Self::new(2, UART, at, 0, &[4, 0, 0, 0, b'd', b'a', b't', b'a'])
    }

    pub fn len(&self) -> u64 {
        self.emit(0).len() as u64
    }

    fn emit(&self, sequence: u8) -> Vec<u8> {
        let mut rest = [&self.body[..], &self.filler].concat();
        if self.flags & 3 == 3 {
            let sum = rest.as_chunks().0.iter().fold(0u32, |sum, long| sum.wrapping_add(u32::from_le_bytes(*long)));
            rest.extend(sum.to_le_bytes());
        }
        let lengths = [24 + self.secondary.len() + rest.len(), self.body.len()].map(|it| (it as u32).to_le_bytes());
        let fields = [self.version, sequence, self.flags, self.data_type];
        let counter = (self.at * 10_000).to_le_bytes();
        let head =
            [&[0x25, 0xEB], &self.channel.to_le_bytes(), lengths.as_flattened(), &fields, &counter[..6]].concat();
        let sum = head.as_chunks().0.iter().fold(0u16, |sum, word| sum.wrapping_add(u16::from_le_bytes(*word)));
        [&head[..], &sum.to_le_bytes(), &self.secondary, &rest].concat()
    }
}

/// The setup record, then a time packet for each of the `seconds` among the `data`, in the order of their times.
pub fn flight_of(setup: &str, seconds: u64, data: impl IntoIterator<Item = Made>) -> Vec<Made> {
    let mut packets = vec![Made::setup(setup)];
    packets.extend((0..=seconds).map(|second| Made::time(1000 * second, 1)));
    packets.extend(data);
    packets.sort_by_key(|packet| packet.at);
    packets
}

/// Ten seconds with channel 2 at 10 Hz.
pub fn flight(setup: &str) -> Vec<Made> {
    flight_of(setup, 10, (0..100).map(|tenth| Made::uart(100 * tenth)))
}

pub fn inspect_waiving(packets: &[Made], waivers: &[Waiver]) -> Inspection {
    let mut counts = BTreeMap::<u16, u8>::new();
    let mut bytes = Vec::new();
    for packet in packets {
        let count = counts.entry(packet.channel).or_default();
        bytes.extend(packet.emit(*count));
        *count = count.wrapping_add(1);
    }
    let hint = YearHint { given: None, not_after: jiff::civil::date(2024, 1, 1) };
    let size = bytes.len() as u64;
    let circumstances = Circumstances { year: hint, entry_times: None, waivers };
    rmm_flight::inspect_in(&mut Reading::new(&Memory::new(bytes)), 0..size, circumstances).unwrap()
}

pub fn inspect(packets: &[Made]) -> Inspection {
    inspect_waiving(packets, &[])
}

/// Each warning as its kind, its channel, its seconds after 09:00 and its count. There must be no fault.
pub fn warnings(packets: &[Made]) -> Vec<String> {
    let found = inspect(packets);
    assert!(found.faults.is_empty(), "{:?}", found.faults);
    let start = jiff::civil::datetime(2023, 5, 14, 9, 0, 0, 0);
    let mut lines = Vec::new();
    for it in found.warnings {
        let [from, to] = [it.start, it.end].map(|time| time.unwrap().duration_since(start).as_secs_f64());
        lines.push(format!(
            "{} {} {from}-{to} x{}",
            it.kind,
            it.channel.map_or("-".into(), |id| id.to_string()),
            it.count
        ));
    }
    lines
}

pub const NONE: [&str; 0] = [];
