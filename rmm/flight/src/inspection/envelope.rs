//! The rules for what stands around a packet's data: its header, its channel-specific word and its trailer (10.6.1 of
//! 2009).

use rmm_packet::body::WORD_LEN;
use rmm_packet::{DataType, Found, HEADER_LEN};

use super::WarningKind::{
    ChannelType, CounterSync, EmptyPacket, Filler, FormatChange, Overflow, PacketSize, ReservedBits,
};
use super::findings::{Findings, Occurrence, Topic};

const FLAG_SECONDARY_HEADER: u8 = 0x80;
const FLAG_ABSOLUTE_STAMPS: u8 = 0x40;
const FLAG_COUNTER_SYNC: u8 = 0x20;
const FLAG_OVERFLOW: u8 = 0x10;
/// Both bits of the time format. Later editions use the higher one alone.
const RESERVED_TIME_FORMAT: u8 = 0x0C;
const VERSION_AT: usize = 12;
const SECONDARY_RESERVED: std::ops::Range<usize> = HEADER_LEN + 8..HEADER_LEN + 10;

const OVERFLOW: Topic = Topic::new(Overflow, "the recorder flags an overflow, so it has lost data");
const COUNTER_SYNC: Topic = Topic::new(CounterSync, "the recorder flags that its counter is out of sync");
const EMPTY: Topic = Topic::new(EmptyPacket, "a packet has no data");
const NO_ROOM: Topic = Topic::new(PacketSize, "a packet's data length leaves no room for its checksum");
const STALE_FILLER: Topic = Topic::new(Filler, "a packet's filler is neither 0x00 nor 0xFF");
const VERSION_0: Topic =
    Topic::new(ReservedBits, "the data type version is 0, which is reserved").by("10.6.1.1.e of 2009");
const TIME_FORMAT: Topic = Topic::new(ReservedBits, "the flags give a reserved time format").by("10.6.1.1.g of 2009");
const NO_SECONDARY: Topic =
    Topic::new(ReservedBits, "the flags ask for absolute stamps without a secondary header").by("10.6.1.1.g of 2009");
const SECONDARY: Topic =
    Topic::new(ReservedBits, "the secondary header's reserved word is not 0").by("10.6.1.2.b of 2009");
const RESERVED_TYPE: Topic = Topic::new(ReservedBits, "type").by("10.6.1.1.h of 2009");
const RESERVED_IN_WORD: Topic = Topic::new(ReservedBits, "word");
const ON_CHANNEL_0: Topic = Topic::new(ChannelType, "channel 0").by("10.6.1.1.b of 2009");
const TWO_INPUTS: Topic = Topic::new(ChannelType, "two inputs").by("10.6.1.1.b of 2009");
const NEW_VERSION: Topic = Topic::new(FormatChange, "the data type version changes");
const NEW_FLAGS: Topic =
    Topic::new(FormatChange, "the packets change their checksum, secondary header or kind of stamp");
const NEW_MESSAGE_HEADERS: Topic = Topic::new(FormatChange, "the packets gain or lose their intra-packet headers");

/// The reserved bits of a type's channel-specific word. Those that we know a later edition to use are left out: bits 15
/// to 12 of time, and bits 27 to 25 of Ethernet.
fn reserved_bits(data_type: DataType) -> u32 {
    match data_type {
        DataType::USER_DEFINED => 0xFFFF_FFFF,
        DataType::SETUP_RECORD => 0xFFFF_FC00,
        DataType::EVENTS => 0x7FFF_F000,
        DataType::INDEX => 0x1FFF_0000,
        DataType::PCM => 0x80C0_0000,
        DataType::TIME => 0xFFFF_0C00,
        DataType::MIL_STD_1553 => 0x3F00_0000,
        DataType::ANALOG => 0xE000_0000,
        DataType::DISCRETE => 0xFFFF_FF04,
        DataType::MESSAGE => 0xFFFC_0000,
        DataType::ARINC_429 | DataType::IEEE_1394_PHYSICAL => 0xFFFF_0000,
        DataType::VIDEO | DataType::STILL_IMAGE => 0x007F_FFFF,
        DataType::VIDEO_MPEG_2 => 0xFFC0_0000,
        DataType::VIDEO_H_264 => 0xF800_0000,
        DataType::UART => 0x7FFF_FFFF,
        DataType::IEEE_1394 | DataType::ETHERNET => 0x01FF_0000,
        _ => 0,
    }
}

/// The bit of a type's channel-specific word that says whether there are intra-packet headers.
fn message_header_bit(data_type: DataType) -> u32 {
    match data_type {
        DataType::PCM | DataType::VIDEO => 1 << 30,
        DataType::VIDEO_MPEG_2 | DataType::VIDEO_H_264 => 1 << 19,
        DataType::IMAGE | DataType::STILL_IMAGE => 1 << 27,
        DataType::UART => 1 << 31,
        _ => 0,
    }
}

fn channel_specific_word(found: &Found<'_>) -> u32 {
    found.body().first_chunk().map_or(0, |&word| u32::from_le_bytes(word))
}

/// Checks the header's own fields, which its checksum vouches for.
#[inline]
pub(super) fn check_header(found: &Found<'_>, here: Occurrence, findings: &mut Findings<'_>) {
    let header = &found.header;
    let data_type = header.stamp.data_type;
    let mut warn_if = |is_so: bool, topic| {
        if is_so {
            findings.warn(topic, here);
        }
    };
    let has_secondary = header.flags & FLAG_SECONDARY_HEADER != 0;
    warn_if(header.flags & FLAG_OVERFLOW != 0, OVERFLOW);
    warn_if(header.flags & FLAG_COUNTER_SYNC != 0, COUNTER_SYNC);
    warn_if(header.flags & RESERVED_TIME_FORMAT == RESERVED_TIME_FORMAT, TIME_FORMAT);
    warn_if(header.flags & FLAG_ABSOLUTE_STAMPS != 0 && !has_secondary, NO_SECONDARY);
    warn_if(has_secondary && found.bytes[SECONDARY_RESERVED] != [0, 0], SECONDARY);
    warn_if(found.bytes[VERSION_AT] == 0, VERSION_0);
    warn_if(header.data_length as usize <= WORD_LEN, EMPTY);
    let needed = header.body_offset() + header.data_length + header.checksum_len() as u32;
    warn_if(needed > header.packet_length, NO_ROOM);
    // Format 0 of PCM, time, MIL-STD-1553, analog and discretes. Later editions define other reserved codes.
    if matches!(data_type.0, 0x08 | 0x10 | 0x18 | 0x20 | 0x28) {
        findings.warn_with(RESERVED_TYPE, here, format_args!("the data type {:#04x} is reserved", data_type.0));
    }
    if header.stamp.channel == 0 && !data_type.is_computer_generated() {
        let text = format_args!("it has packets of {data_type}, and is for computer-generated packets alone");
        findings.warn_with(ON_CHANNEL_0, here, text);
    }
}

/// Checks the channel-specific word and the filler of a packet whose data checksum is not wrong.
#[inline]
pub(super) fn check_word_and_filler(found: &Found<'_>, here: Occurrence, findings: &mut Findings<'_>) {
    let header = &found.header;
    let reserved = channel_specific_word(found) & reserved_bits(header.stamp.data_type);
    if reserved != 0 {
        let text = format_args!("the channel-specific word has the reserved bits {reserved:#010x}");
        findings.warn_with(RESERVED_IN_WORD, here, text);
    }
    let filler =
        (header.body_offset() + header.data_length) as usize..header.packet_length as usize - header.checksum_len();
    if found.bytes.get(filler).is_some_and(|filler| filler.iter().any(|byte| ![0x00, 0xFF].contains(byte))) {
        findings.warn(STALE_FILLER, here);
    }
}

/// What must stay the same in all of a channel's packets (10.6.1.h).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Structure {
    data_type: DataType,
    version: u8,
    flags: u8,
    has_message_headers: bool,
}

impl Structure {
    #[inline]
    pub fn of(found: &Found<'_>) -> Self {
        let data_type = found.header.stamp.data_type;
        Self {
            data_type,
            version: found.bytes[VERSION_AT],
            flags: found.header.flags & !(FLAG_OVERFLOW | FLAG_COUNTER_SYNC),
            has_message_headers: channel_specific_word(found) & message_header_bit(data_type) != 0,
        }
    }

    /// Warns of how this differs from the channel's `last` packet. If the setup record gives the channel's type, a
    /// change of type has its warning already.
    pub fn compare(&self, last: &Self, has_declared_type: bool, here: Occurrence, findings: &mut Findings<'_>) {
        if self.data_type != last.data_type {
            if !has_declared_type && self.data_type.0 / 8 != last.data_type.0 / 8 {
                let text = format_args!("its packets change from {} to {}", last.data_type, self.data_type);
                findings.warn_with(TWO_INPUTS, here, text);
            }
            return;
        }
        if self.version != last.version {
            findings.warn(NEW_VERSION, here);
        }
        if self.flags != last.flags {
            findings.warn(NEW_FLAGS, here);
        }
        if self.has_message_headers != last.has_message_headers {
            findings.warn(NEW_MESSAGE_HEADERS, here);
        }
    }
}
