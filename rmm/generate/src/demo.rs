//! The flights of the demo volume. The manual prints their checksums, so their bytes must stay as they are.

use std::sync::Arc;

use jiff::civil::DateTime;
use rmm_packet::DataType;

use crate::content::messages::Messages;
use crate::content::{Content, time};
use crate::defect::Damage;
use crate::layout::{Layout, setup_packet};
use crate::rate::Rate;
use crate::stream::{MAX_DATA_LEN, Stream};
use crate::{Error, Flight};

const MESSAGES_PER_SECOND: u64 = 100;
const DATA_WORDS: usize = 8;

impl Flight {
    /// A recording with time on channel 1, and on channel 2 a MIL-STD-1553 bus whose data words are sine waves.
    pub fn demo(start: DateTime, seconds: u64) -> Result<Self, Error> {
        let content = Content::Messages(Messages::bus(DATA_WORDS).with_sine_waves());
        let bus = Stream::new(2, DataType::MIL_STD_1553, content, Rate::new(MESSAGES_PER_SECOND, 1));
        let streams = vec![time::internal_clock(1), bus.with_full_packets(MAX_DATA_LEN)];
        let layout = Layout::new(setup_packet(setup_text(start).as_bytes()), streams, seconds, Damage::default())?;
        Self::new(Arc::new(layout), 0, start)
    }
}

fn setup_text(start: DateTime) -> String {
    let created = start.strftime("%m-%d-%Y-%H-%M-%S");
    format!(
        r"G\PN:RMM DEMO;
G\106:07;
G\DSI\N:1;
G\DSI-1:DEMO;
G\DST-1:OTH;
G\COM:Generated data, not a real flight;
R-1\ID:DEMO;
R-1\RID:DEMO;
R-1\RI3:Y;
R-1\RI4:{created};
R-1\N:2;
R-1\DSI-1:TIME;
R-1\TK1-1:1;
R-1\CHE-1:T;
R-1\CDT-1:TIMEIN;
R-1\DSI-2:BUS;
R-1\TK1-2:2;
R-1\CHE-2:T;
R-1\CDT-2:1553IN;
"
    )
    .replace('\n', "\r\n")
}
