//! Flights of a made-up recorder, built by the standard's figures and not by the code under test.

use std::cell::Cell;

use fastrand::Rng;

pub const SECOND: u64 = 10_000_000;

/// A simulated recorder, with the properties that stay the same from flight to flight.
#[derive(Clone, Debug)]
pub struct Recorder {
    /// For each data channel, the ticks between its packets and their least and greatest length.
    channels: Vec<(u64, usize, usize)>,
    /// The two bits of the packet flags that give the checksum's width.
    pub checksum: u8,
    setup_length: usize,
    /// The amount by which the first sequence number grows from one flight to the next.
    sequence_step: u8,
    flights: Cell<u8>,
}

impl Recorder {
    /// Makes a random recorder. Half of all have packets of fixed lengths, so that each flight's packets lie just where
    /// the last flight's did.
    pub fn new(random: &mut Rng) -> Self {
        let is_regular = random.bool();
        let channel = |random: &mut Rng| {
            let min_length = 4 * random.usize(4..150);
            (SECOND / random.u64(10..25), min_length, min_length + if is_regular { 0 } else { 400 })
        };
        Self {
            channels: (0..random.usize(1..5)).map(|_| channel(random)).collect(),
            checksum: [0, 0, 1, 2, 3, 3][random.usize(..6)],
            setup_length: 4 * random.usize(10..400),
            sequence_step: [0, random.u8(..) | 1][random.usize(..2)],
            flights: Cell::new(0),
        }
    }

    /// The packets of a flight that begins at `counter`, and at `time` in seconds of the year.
    pub fn record_flight(&self, random: &mut Rng, counter: u64, time: u64, seconds: u64) -> Vec<Vec<u8>> {
        let mut events: Vec<_> = (0..seconds).map(|second| (second * SECOND, 1)).collect();
        for (channel, &(period, ..)) in (2..).zip(&self.channels) {
            events.extend((1..seconds * SECOND).step_by(period as usize).map(|at| (at, channel)));
        }
        events.sort_unstable();
        let mut sequences = [self.flights.replace(self.flights.get() + 1).wrapping_mul(self.sequence_step); 8];
        let mut packet = |channel: u16, data_type, at: u64, body: &[u8]| {
            let sequence = &mut sequences[usize::from(channel)];
            *sequence = sequence.wrapping_add(1);
            packet(channel, data_type, *sequence, counter + at, self.checksum, body)
        };
        let text = format!("\x07\0\0\0G\\COM:{time:<0$};", self.setup_length - 11);
        let mut packets = vec![packet(0, 0x01, 0, text.as_bytes())];
        for (at, channel) in events {
            packets.push(match self.channels.get(usize::from(channel).wrapping_sub(2)) {
                Some(&(_, min_length, max_length)) => {
                    let body: Vec<_> =
                        (0..random.usize(min_length..=max_length) / 4 * 4).map(|_| random.u8(..)).collect();
                    // A packet is recorded when it is full, a while after its counter.
                    packet(channel, 0x09, at.saturating_sub(SECOND / 100 * u64::from(channel)), &body)
                }
                None => packet(1, 0x11, at, &time_body(time + at / SECOND)),
            });
        }
        packets
    }
}

pub fn time_body(second: u64) -> Vec<u8> {
    let bcd = |value: u64| u16::from_str_radix(&value.to_string(), 16).unwrap();
    let words =
        [1, 0, bcd(second % 60 * 100), bcd(second / 3600 % 24 * 100 + second / 60 % 60), bcd(second / 86_400 + 1), 0];
    words.map(u16::to_le_bytes).concat()
}

/// A whole packet around `body`, whose length must be a multiple of four.
pub fn packet(channel: u16, data_type: u8, sequence: u8, counter: u64, checksum: u8, body: &[u8]) -> Vec<u8> {
    let sum = |bytes: &[u8], width: usize| {
        let words =
            bytes.chunks(width).map(|word| word.iter().rev().fold(0u64, |value, &byte| value << 8 | u64::from(byte)));
        words.sum::<u64>().to_le_bytes()[..width].to_vec()
    };
    let width = [0, 1, 2, 4][usize::from(checksum)];
    let trailer = if width == 0 { Vec::new() } else { [vec![0; 4 - width], sum(body, width)].concat() };
    let packet_length = (24 + body.len() + trailer.len()) as u32;
    let data_length = body.len() as u32;
    let header = [
        &[0x25, 0xEB][..],
        &channel.to_le_bytes(),
        &packet_length.to_le_bytes(),
        &data_length.to_le_bytes(),
        &[3, sequence, checksum, data_type],
        &counter.to_le_bytes()[..6],
    ]
    .concat();
    [&header, &sum(&header, 2), body, &trailer].concat()
}
