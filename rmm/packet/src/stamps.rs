//! Intra-packet time stamps (10.6.1.3.b): their formats, and where each data type has them.

use crate::{COUNTER_MASK, DataType, TICKS_PER_SECOND};

const SECOND: i64 = TICKS_PER_SECOND as i64;
/// The offset of a body's first item, which follows the channel-specific word.
const FIRST_ITEM: usize = 4;
/// The length of the shortest item: a stamp and one word.
const MIN_ITEM: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StampFormat {
    Counter,
    /// Two zero bytes, the high and the low word of a count of 10 ms, and microseconds. Our copy of the standard
    /// lacks the figure, so this order is our reading.
    Chapter4,
    Ieee1588,
    /// The extended relative time counter of later editions, in nanoseconds.
    ExtendedCounter,
}

impl StampFormat {
    /// The format of a packet's absolute times, which bits 3 and 2 of its `flags` give.
    pub fn of(flags: u8) -> Self {
        match flags >> 2 & 3 {
            0 => Self::Chapter4,
            1 => Self::Ieee1588,
            2 => Self::ExtendedCounter,
            _ => Self::Counter,
        }
    }

    /// Selects the offset that applies to this format: `time_offset` for absolute times, else `counter_offset`.
    pub fn applicable_offset(self, counter_offset: i64, time_offset: i64) -> i64 {
        if matches!(self, Self::Chapter4 | Self::Ieee1588) { time_offset } else { counter_offset }
    }

    fn ticks(self, bytes: &[u8]) -> Option<i64> {
        let raw = u64::from_le_bytes(*bytes.first_chunk()?);
        let field = |shift: u32, bits: u32| (raw >> shift & ((1 << bits) - 1)).cast_signed();
        Some(match self {
            Self::Counter => raw.cast_signed(),
            Self::Chapter4 => (field(16, 16) << 16 | field(32, 16)) * (SECOND / 100) + field(48, 16) * 10,
            Self::Ieee1588 => field(32, 32) * SECOND + field(0, 32) / 100,
            Self::ExtendedCounter => (raw / 100).cast_signed(),
        })
    }

    /// Adds the applicable offset to the stamp at the start of `bytes`.
    pub fn shift(self, bytes: &mut [u8], counter_offset: i64, time_offset: i64) {
        let step = self.applicable_offset(counter_offset, time_offset);
        if step == 0 {
            return;
        }
        let Some(old) = self.ticks(bytes) else { return };
        let Some(bytes) = bytes.first_chunk_mut() else { return };
        let raw = u64::from_le_bytes(*bytes);
        let new = old.wrapping_add(step);
        let parts = |unit: i64| (new.div_euclid(unit).cast_unsigned(), new.rem_euclid(unit).cast_unsigned());
        let raw = match self {
            Self::Counter => raw & !COUNTER_MASK | new.cast_unsigned() & COUNTER_MASK,
            Self::Chapter4 => {
                let (count, rest) = parts(SECOND / 100);
                raw & 0xFFFF | count & 0xFFFF_0000 | (count & 0xFFFF) << 32 | (rest / 10) << 48
            }
            Self::Ieee1588 => {
                let (seconds, ticks) = parts(SECOND);
                (seconds << 32) | (ticks * 100 + u64::from(raw as u32 % 100))
            }
            Self::ExtendedCounter => raw.wrapping_add_signed(step.wrapping_mul(100)),
        };
        *bytes = raw.to_le_bytes();
    }
}

/// The offsets of the messages in a `body` whose messages begin with stamps. `None` as for `offsets`.
#[doc(hidden)]
pub fn message_offsets(data_type: DataType, body: &[u8]) -> Option<Vec<usize>> {
    offsets(data_type, body, StampFormat::Counter)
}

/// The offsets of the time stamps in a packet's `body`. `None` if the type is unknown or the body does not fit it.
pub(crate) fn offsets(data_type: DataType, body: &[u8], format: StampFormat) -> Option<Vec<usize>> {
    let channel_specific_word = u32::from_le_bytes(*body.first_chunk()?);
    let bit = |bit: u32| channel_specific_word >> bit & 1 == 1;
    let fixed_length = |step: usize| {
        let fits = (body.len() - FIRST_ITEM).is_multiple_of(step);
        if fits { Some((FIRST_ITEM..body.len()).step_by(step).collect()) } else { None }
    };
    match data_type.0 {
        // User-defined, setup, streaming configuration, time, analog, ARINC 429 and parallel data have none.
        0x00 | 0x01 | 0x04 | 0x11 | 0x12 | 0x21 | 0x38 | 0x60 => Some(Vec::new()),
        // PCM, video and images may have none.
        0x09 | 0x40 if !bit(30) => Some(Vec::new()),
        0x41 | 0x42 if !bit(19) => Some(Vec::new()),
        0x48 if !bit(27) => Some(Vec::new()),
        // Events with a data header, which real recorders do not always flag; those without; and discretes.
        0x02 if body.len() - FIRST_ITEM == 20 * (channel_specific_word & 0xFFF) as usize => fixed_length(20),
        0x02 | 0x29 => fixed_length(12),
        // Video in packets of a program stream, or of a transport stream.
        0x41 | 0x42 if bit(12) => fixed_length(8 + 2048),
        0x40..=0x42 => fixed_length(8 + 188),
        0x09 | 0x48 => evenly_spaced(body, format),
        // MIL-STD-1553.
        0x19 => length_prefixed(body, 14, 12, 0xFFFF),
        // UART without stamps, with them, and messages.
        0x50 if !bit(31) => Some(Vec::new()),
        0x50 | 0x30 => length_prefixed(body, 12, 8, 0xFFFF),
        // Ethernet frames, and ARINC 664.
        0x68 => length_prefixed(body, 12, 8, 0x3FFF),
        0x69 => length_prefixed(body, 28, 10, 0xFFFF),
        _ => None,
    }
}

/// Finds the offsets of variable-length items. Each has a header of `header` bytes, in which the word at `length_at`
/// counts the bytes that follow.
fn length_prefixed(body: &[u8], header: usize, length_at: usize, mask: u16) -> Option<Vec<usize>> {
    let mut offsets = Vec::new();
    let mut at = FIRST_ITEM;
    while at < body.len() {
        let length = u16::from_le_bytes(*body.get(at + length_at..)?.first_chunk()?) & mask;
        offsets.push(at);
        at += header + usize::from(length).next_multiple_of(2);
    }
    (at <= body.len() + 1).then_some(offsets)
}

/// Finds the offsets of fixed-length items. Only the setup record gives the length, so this picks the shortest length
/// for which the stamps increase and stay within the longest time that a packet may span.
fn evenly_spaced(body: &[u8], format: StampFormat) -> Option<Vec<usize>> {
    let length = body.len() - FIRST_ITEM;
    let Some(first) = body.get(FIRST_ITEM..).and_then(|rest| format.ticks(rest)) else { return Some(Vec::new()) };
    let offsets = |count: usize| (FIRST_ITEM..body.len()).step_by(length / count);
    let fits = |&count: &usize| {
        let mut last = 0;
        for at in offsets(count).skip(1) {
            let Some(ticks) = format.ticks(&body[at..]) else { return false };
            let since_first = ticks.wrapping_sub(first);
            if since_first <= last || since_first > 2 * SECOND {
                return false;
            }
            last = since_first;
        }
        true
    };
    let count = (1..=length / MIN_ITEM).rev().filter(|count| length.is_multiple_of(*count)).find(fits)?;
    Some(offsets(count).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_length_of_a_pcm_frame_is_found_from_its_stamps() {
        let frame = |at: u64| [&at.to_le_bytes()[..], &[0; 16]].concat();
        let body = |word: u8| [vec![0, 0, 0, word], frame(0), frame(500), frame(1000)].concat();
        assert_eq!(offsets(DataType(0x09), &body(0x40), StampFormat::Counter), Some(vec![4, 28, 52]));
        assert_eq!(offsets(DataType(0x09), &body(0x10), StampFormat::Counter), Some(vec![]));
        let video = [vec![0, 0, 0, 0x40], vec![0; 392]].concat();
        assert_eq!(
            offsets(DataType(0x40), &video, StampFormat::Counter),
            Some(vec![4, 200]),
            "its stamps may be equal"
        );
        assert_eq!(offsets(DataType(0x58), &body(0), StampFormat::Counter), None);
    }

    #[test]
    fn chapter_4_time_carries_into_its_high_word() {
        let mut stamp = [0, 0, 1, 0, 0xFF, 0xFF, 0x0F, 0x27];
        StampFormat::Chapter4.shift(&mut stamp, 0, 30);
        assert_eq!(stamp, [0, 0, 2, 0, 0, 0, 2, 0]);
    }
}
