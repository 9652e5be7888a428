//! Intra-packet time stamps (10.6.1.3.b): their formats, and where each data type has them.

use crate::body::{BodyFormat, WORD_LEN};
use crate::{COUNTER_MASK, DataType, TICKS_PER_SECOND};

const SECOND: i64 = TICKS_PER_SECOND as i64;
const FLAG_ABSOLUTE_STAMPS: u8 = 0x40;
/// The length of the shortest item: a stamp and one word.
const MIN_ITEM: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StampFormat {
    Counter,
    /// Four words: a reserved one, microseconds, and the low and the high word of a count of 10 ms. This is figure 11-4
    /// of Chapter 11, as TelemetryWorks' irig106-time reads it.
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

    /// The format of the intra-packet stamps in a packet with these `flags`.
    pub fn of_messages(flags: u8) -> Self {
        if flags & FLAG_ABSOLUTE_STAMPS == 0 { Self::Counter } else { Self::of(flags) }
    }

    /// The ticks from the stamp that `first` begins with to the one that `second` begins with.
    pub fn ticks_between(self, first: &[u8], second: &[u8]) -> Option<i64> {
        let ticks = self.ticks(second)?.wrapping_sub(self.ticks(first)?);
        // The counter has 48 bits, and wraps.
        Some(if self == Self::Counter { ticks << 16 >> 16 } else { ticks })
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
            Self::Chapter4 => field(32, 32) * (SECOND / 100) + field(16, 16) * 10,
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
                raw & 0xFFFF | (rest / 10) << 16 | count << 32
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
    let body_format = match data_type {
        DataType::USER_DEFINED | DataType::SETUP_RECORD | DataType::STREAMING_CONFIGURATION => return Some(Vec::new()),
        DataType::TIME | DataType::NETWORK_TIME | DataType::ANALOG | DataType::PARALLEL => return Some(Vec::new()),
        DataType::PCM if !bit(30) => return Some(Vec::new()),
        DataType::VIDEO if !bit(30) => return Some(Vec::new()),
        DataType::VIDEO_MPEG_2 | DataType::VIDEO_H_264 if !bit(19) => return Some(Vec::new()),
        DataType::IMAGE if !bit(27) => return Some(Vec::new()),
        DataType::PCM | DataType::IMAGE if body.len() < WORD_LEN + MIN_ITEM => return Some(Vec::new()),
        DataType::PCM | DataType::IMAGE => BodyFormat::stamped_every(frame_length(body, format)?),
        // The packs of a program stream have no fixed length, but this is the usual one.
        DataType::VIDEO_MPEG_2 | DataType::VIDEO_H_264 if bit(12) => BodyFormat::stamped_every(8 + 2048),
        _ => BodyFormat::of(data_type, body)?,
    };
    let mut offsets = Vec::new();
    if body_format.has_stamps {
        body_format.each_message(body, |at, _| offsets.push(at))?;
    }
    Some(offsets)
}

/// Finds the length of the frames in a `body` of PCM or image segments, each with its stamp. Only the setup record
/// gives the length, so this picks the shortest that [fits](has_frames_of).
pub fn frame_length(body: &[u8], format: StampFormat) -> Option<usize> {
    let total = body.len().checked_sub(WORD_LEN)?;
    let divisors = || (1..=total.isqrt()).filter(move |&divisor| total.is_multiple_of(divisor));
    let mut lengths = divisors().chain(divisors().rev().map(|divisor| total / divisor));
    lengths.find(|&length| has_frames_of(length, body, format))
}

/// Whether `body` divides into frames of `length` bytes whose stamps increase, and stay within the longest time that a
/// packet may span.
pub fn has_frames_of(length: usize, body: &[u8], format: StampFormat) -> bool {
    let frames = body.get(WORD_LEN..).unwrap_or_default();
    if length < MIN_ITEM || !frames.len().is_multiple_of(length) {
        return false;
    }
    let mut last = 0;
    for frame in frames.chunks(length).skip(1) {
        let Some((first, ticks)) = format.ticks(frames).zip(format.ticks(frame)) else { return false };
        let since_first = ticks.wrapping_sub(first);
        if since_first <= last || since_first > 2 * SECOND {
            return false;
        }
        last = since_first;
    }
    true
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
        // 9,999 microseconds after a count of 0x1FFFF.
        let mut stamp = [0, 0, 0x0F, 0x27, 0xFF, 0xFF, 1, 0];
        StampFormat::Chapter4.shift(&mut stamp, 0, 30);
        assert_eq!(stamp, [0, 0, 2, 0, 0, 0, 2, 0]);
        StampFormat::Chapter4.shift(&mut stamp, 0, SECOND);
        assert_eq!(stamp, [0, 0, 2, 0, 100, 0, 2, 0]);
    }
}
