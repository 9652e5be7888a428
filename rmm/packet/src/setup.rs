//! Setup records: TMATS text in Computer-Generated Data Packets, Format 1 (10.6.7.2).

use std::io::{self, Read, Write};
use std::ops::Range;

use crate::header::MAX_SETUP_PACKET_LEN;
use crate::tmats::is_xml;
use crate::{DataType, HEADER_LEN, Header, Stamp};

/// The channel-specific word of an ASCII setup record of IRIG 106-07.
const SPECIFIC_WORD: [u8; 4] = [0x07, 0, 0, 0];
/// The channel-specific word of an XML setup record: IRIG 106-09, which introduced XML, with bit 9 set.
const XML_WORD: [u8; 4] = [0x08, 0x02, 0, 0];
const OVERHEAD: u64 = (HEADER_LEN + SPECIFIC_WORD.len()) as u64;
/// How many bytes are read to detect XML. This limits the white space before the first tag.
const XML_DETECTION_LEN: u64 = 4096;

/// Writes `length` bytes of `text` as a setup record, in as many packets as it takes (10.3.8.2).
pub fn emit(text: impl Read, length: u64, out: &mut impl Write) -> io::Result<()> {
    emit_within(MAX_SETUP_PACKET_LEN, text, length, out)
}

/// Like [`emit`], but in packets of at most `limit` bytes, which is a multiple of four.
pub fn emit_within(limit: u32, mut text: impl Read, length: u64, out: &mut impl Write) -> io::Result<()> {
    let per_packet = u64::from(limit) - OVERHEAD;
    let mut start = Vec::new();
    text.by_ref().take(length.min(XML_DETECTION_LEN)).read_to_end(&mut start)?;
    let word = if is_xml(&start) { XML_WORD } else { SPECIFIC_WORD };
    let mut text = start.as_slice().chain(text);
    for sequence in 0..length.div_ceil(per_packet) {
        let part = per_packet.min(length - sequence * per_packet);
        let padded = part.next_multiple_of(4);
        let header = Header {
            stamp: Stamp { channel: 0, data_type: DataType::SETUP_RECORD, sequence: sequence as u8, counter: 0 },
            packet_length: (OVERHEAD + padded) as u32,
            data_length: part as u32 + SPECIFIC_WORD.len() as u32,
            flags: 0,
        };
        out.write_all(&header.emit())?;
        out.write_all(&word)?;
        if io::copy(&mut text.by_ref().take(part), out)? != part {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        out.write_all(&[0; 3][..(padded - part) as usize])?;
    }
    Ok(())
}

/// Returns the setup text in `part`, which is the slice of a setup packet that starts at `offset`.
pub fn text_in<'a>(header: &Header, part: &'a [u8], offset: usize) -> &'a [u8] {
    let index = |at: u64| (at as usize).saturating_sub(offset).min(part.len());
    &part[index(text_range(header).start)..index(text_range(header).end)]
}

fn text_range(header: &Header) -> Range<u64> {
    let body = u64::from(header.body_offset());
    let length = u64::from(header.data_length);
    body + length.min(SPECIFIC_WORD.len() as u64)..body + length
}

/// Reads `length` bytes of setup `packets`, and writes their text to `out`.
pub fn extract(packets: impl Read, length: u64, out: &mut impl Write) -> io::Result<()> {
    let mut packets = packets.take(length);
    let mut bytes = [0; HEADER_LEN];
    while packets.limit() > 0 {
        packets.read_exact(&mut bytes)?;
        let header = Header::parse(&bytes).map_err(io::Error::other)?;
        if header.stamp.data_type != DataType::SETUP_RECORD {
            return Err(io::Error::other("it holds a packet that is no setup record"));
        }
        let text = text_range(&header);
        let mut copy = |count: u64, to: &mut dyn Write| {
            let copied = io::copy(&mut packets.by_ref().take(count), to)?;
            if copied == count { Ok(()) } else { Err(io::Error::other("it ends in the middle of a packet")) }
        };
        copy(text.start - HEADER_LEN as u64, &mut io::sink())?;
        copy(text.end - text.start, out)?;
        copy(u64::from(header.packet_length) - text.end, &mut io::sink())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_padded_to_a_whole_long_word() {
        let mut out = Vec::new();
        emit(&b"G\\106:07;"[..], 9, &mut out).unwrap();
        assert_eq!(out[..16], [0x25, 0xEB, 0, 0, 40, 0, 0, 0, 13, 0, 0, 0, 3, 0, 0, 1]);
        assert_eq!(out[24..], *b"\x07\0\0\0G\\106:07;\0\0\0");
    }

    #[test]
    fn each_packet_of_xml_has_bit_9() {
        let mut out = Vec::new();
        let text = b"\xEF\xBB\xBF\r\n<Tmats/>";
        emit_within(36, &text[..], 13, &mut out).unwrap();
        assert_eq!(out[24..36], *b"\x08\x02\0\0\xEF\xBB\xBF\r\n<Tm");
        assert_eq!(out[60..], *b"\x08\x02\0\0ats/>\0\0\0");
    }

    #[test]
    fn the_largest_text_takes_a_second_packet() {
        let mut out = Vec::new();
        emit(io::repeat(b'x'), 128 << 20, &mut out).unwrap();
        let second = Header::parse(out[128 << 20..].first_chunk().unwrap()).unwrap();
        assert_eq!((second.stamp.sequence, second.data_length), (1, 32));
    }
}
