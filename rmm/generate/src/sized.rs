//! Flights of an exact size.

use std::sync::Arc;

use jiff::civil::DateTime;
use rmm_packet::{DataType, TICKS_PER_SECOND};

use crate::content::messages::Messages;
use crate::content::{Content, time};
use crate::defect::Damage;
use crate::layout::{Layout, setup_packet};
use crate::rate::Rate;
use crate::stream::{MAX_DATA_LEN, Stream};
use crate::{Error, Flight};

/// The rate of a flight that is neither very short nor very long.
const BYTES_PER_SECOND: u64 = 250_000;
const MAX_SECONDS: u64 = 4 * 3600;
const MIN_MESSAGE_LEN: u64 = 16;

impl Flight {
    /// A sound recording of exactly `bytes`, which is a multiple of 4. It has time on channel 1, messages on channel 2,
    /// and on channel 3 one message that makes up the size. Its setup record begins with the seed.
    pub fn of_size(seed: u64, start: DateTime, bytes: u64) -> Result<Self, Error> {
        if !bytes.is_multiple_of(4) || !(Self::MIN_SIZE..=Self::MAX_SIZE).contains(&bytes) {
            return Err(Error::Size(bytes));
        }
        let seconds = (bytes / BYTES_PER_SECOND).clamp(1, MAX_SECONDS);
        let setup = setup_packet(setup_text(seed).as_bytes());
        let time = time::internal_clock(1);
        let messages = |channel, length: u64, count| {
            let content = Content::Messages(Messages::generic(length as usize, &[0]));
            Stream::new(channel, DataType::MESSAGE, content, Rate::new(count, seconds))
        };
        let overhead = messages(2, MIN_MESSAGE_LEN, 1).packet_len() - MIN_MESSAGE_LEN;
        let room = bytes - setup.len() as u64 - (seconds + 1) * time.packet_len();
        let bulk_room = room - overhead - MIN_MESSAGE_LEN;
        let length = (bulk_room / (10 * seconds) / 4 * 4).clamp(MIN_MESSAGE_LEN, MAX_DATA_LEN as u64 / 2);
        let count = bulk_room / (overhead + length);
        let last = messages(3, room - count * (overhead + length) - overhead, 1);
        let streams = vec![time, messages(2, length, count), last.delayed(seconds * TICKS_PER_SECOND - 1)];
        Self::new(Arc::new(Layout::new(setup, streams, seconds, Damage::default())?), seed, start)
    }
}

fn setup_text(seed: u64) -> String {
    let mut text = format!(
        r"G\TN:{seed};
G\PN:RMM GENERATED;
G\106:07;
G\DSI\N:1;
G\DSI-1:RMM;
G\DST-1:OTH;
R-1\ID:RMM;
R-1\RID:RMM;
R-1\RI3:Y;
R-1\N:3;
"
    );
    for (number, name, kind) in [(1, "TIME", "TIMEIN"), (2, "DATA", "MSGIN"), (3, "END", "MSGIN")] {
        text += &format!(
            r"R-1\DSI-{number}:{name};
R-1\TK1-{number}:{number};
R-1\CHE-{number}:T;
R-1\CDT-{number}:{kind};
"
        );
    }
    text.replace('\n', "\r\n")
}
