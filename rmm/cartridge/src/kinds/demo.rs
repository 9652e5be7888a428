//! The demo volume: three short, generated flights, the same on every run.

use std::path::Path;

use anyhow::Context;
use jiff::SignedDuration;
use jiff::civil::{self, DateTime};
use rmm_media::{Access, BlockSize, Medium};
use rmm_packet::{DataType, Stamp, TICKS_PER_SECOND, TimePacket, setup};
use rmm_volume::{Editor, Name, TimeType, Times};

use crate::attached::temporary_folder;
use crate::{AttachedMedia, MediaRequest, OpenedMedium};

const SIZE: u64 = 64 << 20;
/// When each flight starts, and how many seconds it lasts.
const FLIGHTS: [(DateTime, u64); 3] = [
    (civil::datetime(2024, 5, 14, 9, 30, 0, 0), 60),
    (civil::datetime(2024, 5, 14, 11, 5, 0, 0), 180),
    (civil::datetime(2024, 5, 15, 8, 45, 0, 0), 600),
];
const PACKETS_PER_SECOND: u64 = 10;
const MESSAGES_PER_PACKET: u64 = 10;
const DATA_WORDS: u16 = 8;

pub(super) fn open(request: &MediaRequest) -> anyhow::Result<AttachedMedia> {
    let scratch = temporary_folder()?;
    let image = scratch.path().join("demo.img");
    create(&image).context("cannot make the demo volume")?;
    let opened = OpenedMedium::open(&image, request.access(), request.state.as_deref())?;
    let mut attached = AttachedMedia::of_medium(&opened, request)?;
    attached.scratch = Some(scratch);
    Ok(attached)
}

fn create(path: &Path) -> anyhow::Result<()> {
    rmm_media::create_visible(path)?.set_len(SIZE)?;
    let medium = Medium::open(path, Access::ReadWrite)?;
    rmm_volume::format(&medium, BlockSize::MIN, "DEMO".parse()?)?;
    let mut editor = Editor::open(&medium, BlockSize::MIN)?;
    for (number, (start, seconds)) in (1..).zip(FLIGHTS) {
        let recording = generate_recording(start, seconds)?;
        let times = Times::new(TimeType::TimePacket, start, add_seconds(start, seconds).time());
        let bytes = editor.add(&Name::numbered(number), recording.len() as u64, times)?;
        editor.write(bytes, &recording[..])?;
    }
    Ok(editor.commit()?)
}

fn add_seconds(start: DateTime, seconds: u64) -> DateTime {
    start.saturating_add(SignedDuration::from_secs(seconds as i64))
}

/// Generates a recording: a setup record, then a time packet each second on channel 1 and a MIL-STD-1553 bus on channel
/// 2.
fn generate_recording(start: DateTime, seconds: u64) -> anyhow::Result<Vec<u8>> {
    let text = tmats(start);
    let mut out = Vec::new();
    setup::emit(text.as_bytes(), text.len() as u64, &mut out)?;
    for packet_index in 0..=seconds * PACKETS_PER_SECOND {
        let second = packet_index / PACKETS_PER_SECOND;
        let counter = packet_index * TICKS_PER_SECOND / PACKETS_PER_SECOND;
        if packet_index % PACKETS_PER_SECOND == 0 {
            let stamp = Stamp { channel: 1, data_type: DataType::TIME, sequence: second as u8, counter };
            stamp.emit_packet(&TimePacket::emit(add_seconds(start, second)), &mut out);
        }
        if second < seconds {
            let stamp = Stamp { channel: 2, data_type: DataType::MIL_STD_1553, sequence: packet_index as u8, counter };
            stamp.emit_packet(&bus_messages(counter), &mut out);
        }
    }
    Ok(out)
}

/// A packet body in which remote terminal 1 reports sine waves (10.6.4.2 of the 2009 edition).
fn bus_messages(counter: u64) -> Vec<u8> {
    const TERMINAL: u16 = 1 << 11;
    const TRANSMIT_SUBADDRESS_1: u16 = 1 << 10 | 1 << 5;
    const GAP_TENTHS_OF_MICROSECONDS: u16 = 60;
    let mut body = (MESSAGES_PER_PACKET as u32).to_le_bytes().to_vec();
    for message in 0..MESSAGES_PER_PACKET {
        let message_counter = counter + message * TICKS_PER_SECOND / PACKETS_PER_SECOND / MESSAGES_PER_PACKET;
        let phase = message_counter as f64 / TICKS_PER_SECOND as f64;
        // The time stamp, the block status word, the gap times and the length.
        body.extend(message_counter.to_le_bytes());
        body.extend(0u16.to_le_bytes());
        body.extend(GAP_TENTHS_OF_MICROSECONDS.to_le_bytes());
        body.extend((2 * (2 + DATA_WORDS)).to_le_bytes());
        // The command word, the status word and the data.
        body.extend((TERMINAL | TRANSMIT_SUBADDRESS_1 | DATA_WORDS).to_le_bytes());
        body.extend(TERMINAL.to_le_bytes());
        for word in 1..=DATA_WORDS {
            let sample = ((phase / f64::from(word)).sin() * 30_000.0) as i16;
            body.extend(sample.to_le_bytes());
        }
    }
    body
}

fn tmats(start: DateTime) -> String {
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
