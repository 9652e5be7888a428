//! The data checksum (10.6.1.4), and that of the secondary header (10.6.1.2).

use crate::{HEADER_LEN, Header};

/// The result of verifying a packet's data checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Absent,
    /// The checksum matches, but proves little: it has only 8 bits, or it is 0, which unwritten sectors also give.
    Weak,
    Right,
    Wrong,
}

/// A running checksum over a packet's body, which may be added in parts.
pub(crate) struct RunningChecksum {
    width: usize,
    total: u32,
    /// The last four bytes so far, which end with the checksum itself.
    last: Option<[u8; 4]>,
}

impl RunningChecksum {
    pub fn of(header: &Header) -> Self {
        Self { width: header.checksum_len(), total: 0, last: None }
    }

    /// The sum of the parts added so far. Only as many low bytes as the checksum has are meaningful.
    pub fn total(&self) -> u32 {
        self.total
    }

    /// Adds the next `part` of the body, whose length must be a multiple of four.
    pub fn add(&mut self, part: &[u8]) {
        let sum = match self.width {
            0 => return,
            1 => part.iter().copied().fold(0, u8::wrapping_add).into(),
            2 => part.as_chunks().0.iter().copied().map(u16::from_le_bytes).fold(0, u16::wrapping_add).into(),
            _ => part.as_chunks().0.iter().copied().map(u32::from_le_bytes).fold(0, u32::wrapping_add),
        };
        self.total = self.total.wrapping_add(sum);
        self.last = part.last_chunk().copied().or(self.last);
    }

    pub fn verdict(&self) -> Checksum {
        if self.width == 0 {
            return Checksum::Absent;
        }
        let unused_bits = 32 - 8 * self.width;
        // The total has the checksum in it too.
        let stored = self.last.map(|last| u32::from_le_bytes(last) >> unused_bits);
        let is_right = stored.is_some_and(|stored| stored.wrapping_mul(2) << unused_bits == self.total << unused_bits);
        if !is_right {
            Checksum::Wrong
        } else if self.width == 1 || stored == Some(0) {
            Checksum::Weak
        } else {
            Checksum::Right
        }
    }
}

/// Whether a packet that begins with `bytes` has no secondary header, or one whose checksum is right. The
/// standard sums its bytes, and some writers its words.
pub fn has_sound_secondary_header(header: &Header, bytes: &[u8]) -> bool {
    let secondary = bytes.get(HEADER_LEN..header.body_offset() as usize).and_then(<[u8]>::split_last_chunk);
    secondary.is_none_or(|(summed, &stored)| secondary_sums(summed).contains(&u16::from_le_bytes(stored)))
}

/// The two checksums that a secondary header may have: the sum of its bytes, and the sum of its words.
pub(crate) fn secondary_sums(summed: &[u8]) -> [u16; 2] {
    let of_words = summed.as_chunks().0.iter().copied().map(u16::from_le_bytes).fold(0, u16::wrapping_add);
    [summed.iter().map(|&byte| u16::from(byte)).sum(), of_words]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DataType, Stamp};

    fn header(flags: u8) -> Header {
        let stamp = Stamp { channel: 1, data_type: DataType::TIME, sequence: 0, counter: 0 };
        Header { stamp, packet_length: 36, data_length: 0, flags }
    }

    #[test]
    fn each_width_sums_its_own_words() {
        let verdict = |flags, body: [u8; 8]| {
            let mut sum = RunningChecksum::of(&header(flags));
            for part in body.chunks(4) {
                sum.add(part);
            }
            sum.verdict()
        };
        assert_eq!(verdict(0, [9; 8]), Checksum::Absent);
        assert_eq!(verdict(1, [0xFF, 2, 3, 4, 5, 6, 7, 26]), Checksum::Weak);
        assert_eq!(verdict(2, [0xFF, 0xFF, 3, 4, 5, 6, 7, 10]), Checksum::Right);
        assert_eq!(verdict(3, [1, 2, 3, 0x84, 1, 2, 3, 0x84]), Checksum::Right);
        for flags in 1..=3 {
            assert_eq!(verdict(flags, [1, 2, 3, 0x84, 1, 2, 3, 4]), Checksum::Wrong);
        }
    }

    #[test]
    fn a_secondary_header_may_be_summed_either_way() {
        let is_sound = |sum: [u8; 2]| {
            has_sound_secondary_header(&header(0x80), &[&[0; 24][..], &[1, 2, 3, 4, 0, 0, 0, 0, 0, 0], &sum].concat())
        };
        assert!(is_sound([10, 0]));
        assert!(is_sound([4, 6]));
        assert!(!is_sound([4, 7]));
    }
}
