//! Time packets (10.6.3.2), one each second.

use jiff::civil::DateTime;
use rmm_packet::{DataType, set_time};

use super::Content;
use crate::rate::Rate;
use crate::stream::Stream;

pub(super) const BODY_LEN: usize = 12;
const HAS_YEAR: u32 = 1 << 9;
/// The low byte of the channel-specific word for a real-time clock inside the recorder.
pub(crate) const INTERNAL_CLOCK: u8 = 0x30;

#[derive(Clone, Copy, Debug)]
pub(crate) struct TimeFormat {
    data_type: DataType,
    word: u32,
}

/// A stream of either type of time packet. `format_and_source` is the low byte of the channel-specific word.
pub(crate) fn stream(channel: u16, data_type: DataType, format_and_source: u8) -> Stream {
    let date_format = if data_type == DataType::TIME { HAS_YEAR } else { 0 };
    let format = TimeFormat { data_type, word: date_format | u32::from(format_and_source) };
    Stream::new(channel, data_type, Content::Time(format), Rate::new(1, 1))
}

pub(crate) fn internal_clock(channel: u16) -> Stream {
    stream(channel, DataType::TIME, INTERNAL_CLOCK)
}

pub(crate) fn write(format: TimeFormat, at: DateTime, body: &mut [u8]) {
    body.fill(0);
    body[..4].copy_from_slice(&format.word.to_le_bytes());
    set_time(format.data_type, body, at, false);
}
