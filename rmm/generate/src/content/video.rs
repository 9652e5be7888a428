//! Video (10.6.10): an MPEG-2 transport stream at a constant bit rate (ISO 13818-1 and 13818-2).
//!
//! Each picture is nine grey stripes, coded without reference to any other. It takes five transport packets, of which
//! the first two are the program's tables. Null packets with known data fill the time until the next picture.

use rmm_packet::{DataType, TICKS_PER_SECOND};

use super::bits::BitWriter;
use super::{BodyWriter, Items};
use crate::rate::Rate;

pub(crate) const TRANSPORT_PACKET_LEN: usize = 188;
const TRANSPORT_PACKET_BITS: u64 = 8 * TRANSPORT_PACKET_LEN as u64;
const PICTURES_PER_SECOND: u64 = 25;
const PACKETS_PER_PICTURE: usize = 5;
/// The least rate that leaves room for the pictures.
const MIN_BIT_RATE: u64 = 200_000;
/// The payload of a picture's three video packets, the first of which has a clock reference too.
const PES_LEN: usize = 3 * 184 - 8;
const MACROBLOCKS_PER_ROW: u64 = 11;
const ROWS: u64 = 9;
const PMT_PID: u64 = 0x1000;
const VIDEO_PID: u64 = 0x100;
const NULL_PID: u64 = 0x1FFF;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);
/// Program 1 has its map at `PMT_PID`.
const PAT: &[u8] = &[0x00, 0xB0, 13, 0, 1, 0xC1, 0, 0, 0, 1, 0xF0, 0x00];
/// Program 1 has its clock and one MPEG-2 video stream at `VIDEO_PID`.
const PMT: &[u8] = &[0x02, 0xB0, 18, 0, 1, 0xC1, 0, 0, 0xE1, 0x00, 0xF0, 0, 0x02, 0xE1, 0x00, 0xF0, 0];
/// The codes and their lengths for a luminance DC difference of each size (table B.12).
const DC_SIZE_CODES: [(u64, u32); 9] = [
    (0b100, 3),
    (0b00, 2),
    (0b01, 2),
    (0b101, 3),
    (0b110, 3),
    (0b1110, 4),
    (0b11110, 5),
    (0b111110, 6),
    (0b1111110, 7),
];
const END_OF_BLOCK: (u64, u32) = (0b10, 2);
/// Blocks that repeat the DC value of the one before, and have no other coefficient.
const SAME_LUMINANCE: (u64, u32) = (0b10010, 5);
const SAME_CHROMINANCE: (u64, u32) = (0b0010, 4);

/// An item is a transport packet.
#[derive(Clone, Debug)]
pub(crate) struct Video {
    data_type: DataType,
    bit_rate: u64,
}

impl Video {
    pub fn new(data_type: DataType, bit_rate: u64) -> Self {
        Self { data_type, bit_rate: bit_rate.max(MIN_BIT_RATE) }
    }

    pub fn rate(&self) -> Rate {
        Rate::new(self.bit_rate, TRANSPORT_PACKET_BITS)
    }

    pub fn write(&self, items: Items, body: &mut [u8]) {
        let mut body = BodyWriter(body);
        let count = items.count as u32;
        let word = match self.data_type {
            DataType::VIDEO => 0,
            // Main profile at main level.
            DataType::VIDEO_MPEG_2 => 2 << 15 | count,
            _ => count,
        };
        body.put(&word.to_le_bytes());
        let packets = body.0.as_chunks_mut::<TRANSPORT_PACKET_LEN>().0;
        let mut null_header = [0; 4];
        put_header(&mut BitWriter::new(&mut null_header), NULL_PID, false, false, 0);
        let mut times = items.times();
        for packet in packets.iter_mut() {
            packet[..4].copy_from_slice(&null_header);
            items.data.at(times.take()).fill(&mut packet[4..]);
        }
        // Format 2 must hold H.264, so it gets no pictures.
        if self.data_type == DataType::VIDEO_H_264 {
            return;
        }
        let picture_ticks = TICKS_PER_SECOND / PICTURES_PER_SECOND;
        let pictures = items.rate.time_of(items.first) / picture_ticks..items.duration / picture_ticks;
        for picture in pictures {
            let first = items.rate.count_before(picture * picture_ticks);
            if first >= items.first + items.count {
                break;
            }
            for (number, packet) in (first..).zip(&picture_packets(items, picture, first)) {
                if let Some(place) = number.checked_sub(items.first).and_then(|at| packets.get_mut(at as usize)) {
                    *place = *packet;
                }
            }
        }
    }
}

fn put_header(out: &mut BitWriter<'_>, pid: u64, is_start: bool, has_adaptation: bool, continuity: u64) {
    out.put_fields(&[(0x47, 8), (0, 1), (is_start.into(), 1), (0, 1), (pid, 13)]);
    out.put_fields(&[(0, 2), (has_adaptation.into(), 1), (1, 1), (continuity, 4)]);
}

/// The transport packets of a `picture`. The `first` has this number in the stream.
fn picture_packets(items: Items, picture: u64, first: u64) -> [[u8; TRANSPORT_PACKET_LEN]; PACKETS_PER_PICTURE] {
    let mut packets = [[0; TRANSPORT_PACKET_LEN]; PACKETS_PER_PICTURE];
    let [pat, pmt, video @ ..] = &mut packets;
    for (packet, pid, table) in [(pat, 0, PAT), (pmt, PMT_PID, PMT)] {
        let mut out = BitWriter::new(packet);
        put_header(&mut out, pid, true, false, picture);
        // The table begins at once.
        out.put(0, 8);
        out.put_bytes(table);
        out.put(CRC.checksum(table).into(), 32);
        out.finish_with_ones();
    }
    // Zeros may stand before any start code, so they fill the rest.
    let mut pes = [0; PES_LEN];
    put_pes(&mut BitWriter::new(&mut pes), items, picture);
    let mut rest = &pes[..];
    for (index, packet) in (0..).zip(video) {
        let mut out = BitWriter::new(packet);
        put_header(&mut out, VIDEO_PID, index == 0, index == 0, 3 * picture + index);
        if index == 0 {
            // The adaptation field has the flags for random access and for a clock reference, which runs at 27 MHz.
            let clock = items.rate.time_of(first + 2) * 27 / 10;
            out.put_fields(&[(7, 8), (0x50, 8), (clock / 300, 33), (0x3F, 6), (clock % 300, 9)]);
        }
        let payload = out.take_words(if index == 0 { 88 } else { 92 });
        let (part, later) = rest.split_at(payload.len());
        payload.copy_from_slice(part);
        rest = later;
    }
    packets
}

fn put_pes(out: &mut BitWriter<'_>, items: Items, picture: u64) {
    // The PES header. The picture is shown two periods after it is sent, by a clock of 90 kHz.
    let shown = (picture + 2) * (90_000 / PICTURES_PER_SECOND);
    out.put_fields(&[(0x1E0, 32), (PES_LEN as u64 - 6, 16), (0x84, 8), (0x80, 8), (5, 8)]);
    out.put_fields(&[(2, 4), (shown >> 30, 3), (1, 1), (shown >> 15, 15), (1, 1), (shown, 15), (1, 1)]);
    // The sequence header: the size, square samples, 25 pictures a second, and main level's rate and buffer.
    out.put_fields(&[(0x1B3, 32), (16 * MACROBLOCKS_PER_ROW, 12), (16 * ROWS, 12), (1, 4), (3, 4)]);
    out.put_fields(&[(37_500, 18), (1, 1), (112, 10), (0, 3)]);
    // The sequence extension: main profile at main level, progressive, 4:2:0, and no B pictures.
    out.put_fields(&[(0x1B5, 32), (1, 4), (0x48, 8), (1, 1), (1, 2), (0, 16), (1, 1), (0, 8), (1, 1), (0, 7)]);
    // The header of an I picture, and its extension for a progressive frame with 8-bit DC values.
    out.put_fields(&[(0x100, 32), (picture, 10), (1, 3), (0xFFFF, 16), (0, 3)]);
    out.put_fields(&[(0x1B5, 32), (8, 4), (0xFFFF, 16), (0, 2), (3, 2), (0b01_0000_0110, 10), (0, 6)]);
    for row in 0..ROWS {
        put_slice(out, row, 16 + (items.data.at(0).word(row) % 220 + picture) % 220);
    }
    out.align(16);
}

/// Writes a `row` of macroblocks that all have one `luminance`.
fn put_slice(out: &mut BitWriter<'_>, row: u64, luminance: u64) {
    // The macroblock follows the one before at once, and is intra-coded.
    const NEXT_INTRA: (u64, u32) = (0b11, 2);
    const OTHER_BLOCKS: [(u64, u32); 5] =
        [SAME_LUMINANCE, SAME_LUMINANCE, SAME_LUMINANCE, SAME_CHROMINANCE, SAME_CHROMINANCE];
    // The start code, the quantizer's scale, and no extra information. The DC value is predicted to be 128.
    out.put_fields(&[(0x101 + row, 32), (1, 5), (0, 1)]);
    let size = u64::BITS - luminance.abs_diff(128).leading_zeros();
    let difference = if luminance >= 128 { luminance - 128 } else { luminance + (1 << size) - 129 };
    out.put_fields(&[NEXT_INTRA, DC_SIZE_CODES[size as usize], (difference, size), END_OF_BLOCK]);
    out.put_fields(&OTHER_BLOCKS);
    let fields = [NEXT_INTRA, SAME_LUMINANCE].into_iter().chain(OTHER_BLOCKS);
    let (same_macroblock, bits) =
        fields.fold((0, 0), |(all, total), (value, bits)| (all << bits | value, total + bits));
    for _ in 1..MACROBLOCKS_PER_ROW {
        out.put(same_macroblock, bits);
    }
    out.align(8);
}
