//! Goes through the messages of a packet, for their count, the time that they span and the errors that the recorder has
//! flagged in them. Their data are not decoded.

use rmm_packet::body::{BodyFormat, STAMP_LEN, WORD_LEN};
use rmm_packet::{DataType, Found, StampFormat, frame_length, has_frames_of};

use super::WarningKind::{self, DataError, MessageCount, Overflow, PacketSpan};
use super::findings::{Findings, Occurrence, Topic};
use super::place::in_seconds;
use crate::SECOND;

/// The 100 ms of 10.6.1.b, with a hundredth of that for a recorder's timing.
const MAX_SPAN: i64 = SECOND * 101 / 1000;
const PCM_HAS_FRAME_HEADERS: u32 = 1 << 30;
const ARINC_429_GAP: u32 = 0xF_FFFF;
/// The two bits of a PCM frame's minor or major status.
const IN_CHECK: u8 = 0b10;
const IN_LOCK: u8 = 0b11;

const MISFIT: Topic = Topic::new(MessageCount, "a packet's body ends within a message");
const MISCOUNT: Topic = Topic::new(MessageCount, "count");
const LONG_SPAN: Topic = Topic::new(PacketSpan, "");
const MINOR_UNLOCKED: Topic = flagged("a PCM frame is flagged as out of minor frame lock", "10.6.2.2.g of 2009");
const MAJOR_UNLOCKED: Topic = flagged("a PCM frame is flagged as out of major frame lock", "10.6.2.2.g of 2009");

const fn flagged(text: &'static str, clause: &'static str) -> Topic {
    Topic::new(DataError, text).by(clause)
}

/// Bits of the first four bytes of a message's data header, and what each means.
type ErrorBits = &'static [(u32, Topic)];

const MIL_STD_1553_ERRORS: ErrorBits = &[
    (1 << 12, flagged("a message is flagged with a message error", "10.6.4.2 of 2009")),
    (1 << 10, flagged("a message is flagged with a format error", "10.6.4.2 of 2009")),
    (1 << 9, flagged("a message is flagged with a response time-out", "10.6.4.2 of 2009")),
    (1 << 5, flagged("a message is flagged with a word count error", "10.6.4.2 of 2009")),
    (1 << 4, flagged("a message is flagged with a sync type error", "10.6.4.2 of 2009")),
    (1 << 3, flagged("a message is flagged with an invalid word", "10.6.4.2 of 2009")),
];
const WEAPONS_BUS_ERRORS: ErrorBits = &[
    (1 << 15, flagged("a transaction is flagged with an error", "10.6.4.3.c of 2009")),
    (1 << 13, flagged("a transaction is flagged with a time-out", "10.6.4.3.c of 2009")),
    (1 << 6, flagged("a transaction is flagged with a missing status word", "10.6.4.3.c of 2009")),
    (1 << 3, flagged("a transaction is flagged with a missing echo word", "10.6.4.3.c of 2009")),
];
const ARINC_429_ERRORS: ErrorBits = &[
    (1 << 23, flagged("a word is flagged with a format error", "10.6.8.1.b of 2009")),
    (1 << 22, flagged("a word is flagged with a parity error", "10.6.8.1.b of 2009")),
];
const MESSAGE_ERRORS: ErrorBits = &[
    (1 << 31, flagged("a message is flagged with a data error", "10.6.9.1.d of 2009")),
    (1 << 30, flagged("a message is flagged with a format error", "10.6.9.1.d of 2009")),
];
const UART_ERRORS: ErrorBits = &[(1 << 31, flagged("a block is flagged with a parity error", "10.6.12.1.b of 2009"))];
const IEEE_1394_ERRORS: ErrorBits =
    &[(1 << 17, Topic::new(Overflow, "the recorder flags that transfers were lost").by("10.6.13.2.b of 2009"))];
const ETHERNET_ERRORS: ErrorBits = &[(1 << 30, flagged("a frame is flagged with an error", "10.6.15.1.b of 2009"))];

fn error_bits(data_type: DataType) -> ErrorBits {
    match data_type {
        DataType::MIL_STD_1553 => MIL_STD_1553_ERRORS,
        DataType::WEAPONS_BUS => WEAPONS_BUS_ERRORS,
        DataType::ARINC_429 => ARINC_429_ERRORS,
        DataType::MESSAGE => MESSAGE_ERRORS,
        DataType::UART => UART_ERRORS,
        DataType::IEEE_1394_PHYSICAL => IEEE_1394_ERRORS,
        DataType::ETHERNET => ETHERNET_ERRORS,
        _ => &[],
    }
}

#[inline]
fn long_word_at(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |&word| u32::from_le_bytes(word))
}

/// What the checks of one channel's messages remember from packet to packet.
#[derive(Default)]
pub(super) struct MessageChecks {
    /// The length of a PCM frame in the last packet.
    frame_length: usize,
    /// A format without subframes never has major frame lock, so lacking it counts only once it has been there.
    has_had_major_lock: bool,
    has_counted: bool,
    has_error_bits: bool,
    has_spans: bool,
}

impl MessageChecks {
    /// Checks a packet whose data checksum is not wrong. Returns false if its messages do not fit it.
    #[inline]
    pub fn check(&mut self, found: &Found<'_>, here: Occurrence, findings: &mut Findings<'_>) -> bool {
        let data_type = found.header.stamp.data_type;
        let body = found.body();
        let stamps = StampFormat::of_messages(found.header.flags);
        if data_type == DataType::PCM {
            self.check_pcm(body, stamps, here, findings);
            return true;
        }
        let Some(format) = BodyFormat::of(data_type, body) else { return true };
        let status_at = if format.has_stamps { STAMP_LEN } else { 0 };
        let errors = error_bits(data_type);
        let mut all_status = 0;
        let mut last = format.first;
        let count = format.each_message(body, |at, message| {
            last = at;
            if !errors.is_empty() {
                all_status |= long_word_at(message, status_at);
            }
        });
        self.has_counted = true;
        let Some(count) = count else {
            findings.warn(MISFIT, here);
            return false;
        };
        if let Some(stated) = format.count
            && stated != count
        {
            findings.warn_with(MISCOUNT, here, format_args!("a packet counts {stated} messages, and has {count}"));
            return false;
        }
        self.has_error_bits |= !errors.is_empty();
        for &(bit, topic) in errors.iter().filter(|(bit, _)| all_status & bit != 0) {
            let mut flagged = 0;
            format.each_message(body, |_, message| flagged += u64::from(long_word_at(message, status_at) & bit != 0));
            findings.warn(topic, here.times(flagged));
        }
        if data_type == DataType::ARINC_429 {
            // Each word has the time since the one before it.
            let gaps =
                body[WORD_LEN..].as_chunks::<8>().0.iter().skip(1).map(|word| long_word_at(word, 0) & ARINC_429_GAP);
            self.check_span(Some(gaps.map(i64::from).sum()), here, findings);
        } else if format.has_stamps && data_type.is_data() {
            self.check_span(stamps.ticks_between(&body[format.first..], &body[last..]), here, findings);
        }
        true
    }

    fn check_span(&mut self, ticks: Option<i64>, here: Occurrence, findings: &mut Findings<'_>) {
        let Some(ticks) = ticks else { return };
        self.has_spans = true;
        if ticks > MAX_SPAN {
            findings.warn_with(LONG_SPAN, here, format_args!("a packet holds {} of data", in_seconds(ticks)));
        }
    }

    /// Checks the lock status of each frame. In throughput mode there are no frames.
    fn check_pcm(&mut self, body: &[u8], stamps: StampFormat, here: Occurrence, findings: &mut Findings<'_>) {
        if long_word_at(body, 0) & PCM_HAS_FRAME_HEADERS == 0 {
            return;
        }
        if !has_frames_of(self.frame_length, body, stamps) {
            let Some(length) = frame_length(body, stamps) else { return };
            self.frame_length = length;
        }
        let frames = &body[WORD_LEN..];
        let mut minor_unlocked = 0;
        let mut major_unlocked = 0;
        for frame in frames.chunks(self.frame_length) {
            let status = frame[STAMP_LEN + 1];
            let major = status >> 4 & 0b11;
            self.has_had_major_lock |= major == IN_LOCK;
            minor_unlocked += u64::from(status >> 6 != IN_LOCK);
            major_unlocked += u64::from(major == IN_CHECK || (major != IN_LOCK && self.has_had_major_lock));
        }
        self.has_error_bits = true;
        for (count, topic) in [(minor_unlocked, MINOR_UNLOCKED), (major_unlocked, MAJOR_UNLOCKED)] {
            if count > 0 {
                findings.warn(topic, here.times(count));
            }
        }
        let last_frame = &frames[frames.len().saturating_sub(self.frame_length)..];
        self.check_span(stamps.ticks_between(frames, last_frame), here, findings);
    }

    /// The checks that have had something to judge on this channel.
    pub fn judged(&self) -> impl Iterator<Item = WarningKind> {
        let kinds = [(self.has_counted, MessageCount), (self.has_error_bits, DataError), (self.has_spans, PacketSpan)];
        kinds.into_iter().filter(|(is_judged, _)| *is_judged).map(|(_, kind)| kind)
    }
}
