//! Recordings with times and checksums, and cartridges as they come off an aircraft.

use std::fs;

use super::{Scratch, files_in, noise};

/// Where the first file of a new volume begins.
pub const FIRST_FILE: u64 = 1 << 20;

/// A packet with a data checksum of 32 bits. `at` is the counter in milliseconds, and `body` a multiple of four bytes.
pub fn summed_packet(channel: u16, data_type: u8, sequence: u8, at: u64, body: &[u8]) -> Vec<u8> {
    let length = body.len() as u32;
    let counter = (at * 10_000).to_le_bytes();
    let lengths = [28 + length, length].map(u32::to_le_bytes).concat();
    let head =
        [&[0x25, 0xEB][..], &channel.to_le_bytes(), &lengths, &[3, sequence, 3, data_type], &counter[..6]].concat();
    let head_sum = head.as_chunks().0.iter().fold(0u16, |sum, word| sum.wrapping_add(u16::from_le_bytes(*word)));
    let sum = body.as_chunks().0.iter().fold(0u32, |sum, long| sum.wrapping_add(u32::from_le_bytes(*long)));
    [&head, &head_sum.to_le_bytes()[..], body, &sum.to_le_bytes()].concat()
}

/// A time packet of Format 1, with a day of the year and no year.
pub fn time_packet(sequence: u8, at: u64, day: u64, second: u64) -> Vec<u8> {
    let bcd = |value: u64| u16::from_str_radix(&value.to_string(), 16).unwrap();
    let words = [1, 0, bcd(second % 60 * 100), bcd(second / 3600 * 100 + second / 60 % 60), bcd(day), 0];
    summed_packet(1, 0x11, sequence, at, &words.map(u16::to_le_bytes).concat())
}

/// A flight from 10:00 on a `day` of 2013, with ten packets a second of 4,000 bytes on channel 2.
pub fn timed_flight(day: u64, seconds: u64) -> Vec<Vec<u8>> {
    let start = day * 100_000;
    let text = b"\x07\0\0\0G\\PN:Trial;G\\106:17;G\\OD:01-02-2013;R-1\\TK1-1:2;R-1\\DSI-1:Bus A;  ";
    let mut packets = vec![summed_packet(0, 0x01, 0, start, &text[..text.len() / 4 * 4])];
    for n in 0..10 * seconds {
        if n % 10 == 0 {
            packets.push(time_packet((n / 10) as u8, start + 100 * n, day, 36_000 + n / 10));
        }
        packets.push(summed_packet(2, 0x19, n as u8, start + 100 * n, &noise(day << 20 | n, 3972)));
    }
    packets
}

impl Scratch {
    /// A folder with `v.img`, whose recorder lost its power in the second of the two flights that are returned.
    /// The directory lists only 64 KiB of that flight, and the end of an older flight follows it on the medium.
    pub fn with_pulled_cartridge() -> (Self, [Vec<u8>; 2]) {
        let older = timed_flight(20, 40).concat();
        let first = timed_flight(100, 3).concat();
        let last = timed_flight(101, 25).concat();
        let scratch = Self::with_files("8MiB", &[("1", &first), ("2", &last[..65_536])]);
        let start = FIRST_FILE + first.len().next_multiple_of(512) as u64;
        scratch.patch("v.img", start + 100, &older);
        scratch.patch("v.img", start, &[&last[..], &timed_flight(101, 26).concat()[last.len()..][..30]].concat());
        scratch.patch("v.img", 512 + 9, &[0]);
        (scratch, [first, last])
    }

    /// The contents of every file below a folder but `SHA256SUMS`, in the order of their names.
    pub fn contents(&self, folder: &str) -> Vec<Vec<u8>> {
        let mut contents = Vec::new();
        for path in files_in(&self.path(folder)) {
            if path.is_dir() {
                contents.extend(self.contents(path.to_str().unwrap()));
            } else if !path.ends_with("SHA256SUMS") {
                contents.push(fs::read(path).unwrap());
            }
        }
        contents
    }

    pub fn names(&self, folder: &str) -> Vec<String> {
        let paths = files_in(&self.path(folder));
        paths.iter().map(|path| path.file_name().unwrap().to_string_lossy().into_owned()).collect()
    }
}
