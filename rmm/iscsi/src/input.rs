//! Splits the incoming stream into PDUs. One read may contain many PDUs.

use std::io;

use rmm_net::Stream;
use rmm_wire::iscsi::{self as pdu, DEFAULT_SEGMENT, DIGEST_LEN, Digests, HEADER_LEN, Header, Pdu};

const INITIAL_SIZE: usize = 16 << 10;

/// An error after which the stream's framing cannot be trusted. The connection then ends.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FramingError {
    #[error("the header digest is wrong")]
    HeaderDigest,
    #[error("the data digest is wrong")]
    DataDigest(Header),
    #[error("DataSegmentLength is {}, and our MaxRecvDataSegmentLength is {limit}", .header.data_length())]
    TooLong { header: Header, limit: usize },
}

pub(crate) struct Input {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The length of the PDU at `start`, as far as it is known.
    needed: usize,
    pub digests: Digests,
    pub max_segment: usize,
}

impl Input {
    pub fn new() -> Self {
        Self {
            buffer: vec![0; INITIAL_SIZE],
            start: 0,
            end: 0,
            needed: HEADER_LEN,
            digests: Digests::default(),
            max_segment: DEFAULT_SEGMENT as usize,
        }
    }

    /// The next PDU, or `None` until all of it has arrived.
    pub fn next(&mut self) -> Result<Option<Pdu<'_>>, FramingError> {
        let bytes = &self.buffer[self.start..self.end];
        let Some(header) = bytes.first_chunk().copied().map(Header) else { return Ok(None) };
        let digest_length = |is_on: bool| if is_on { DIGEST_LEN } else { 0 };
        let header_end = HEADER_LEN + header.extra_length();
        let data_start = header_end + digest_length(self.digests.header);
        self.needed = data_start;
        if bytes.len() < data_start {
            return Ok(None);
        }
        if self.digests.header && bytes[header_end..data_start] != pdu::digest(&bytes[..header_end]) {
            return Err(FramingError::HeaderDigest);
        }
        let length = header.data_length();
        if length > self.max_segment {
            return Err(FramingError::TooLong { header, limit: self.max_segment });
        }
        let data_end = data_start + length.next_multiple_of(4);
        let end = data_end + digest_length(self.digests.data && length > 0);
        self.needed = end;
        if bytes.len() < end {
            return Ok(None);
        }
        if end > data_end && bytes[data_end..end] != pdu::digest(&bytes[data_start..data_end]) {
            return Err(FramingError::DataDigest(header));
        }
        self.start += end;
        self.needed = HEADER_LEN;
        Ok(Some(Pdu { header, data: &bytes[data_start..data_start + length] }))
    }

    /// Returns the buffer's free space, after making it large enough for the rest of the current PDU.
    fn free_space(&mut self) -> &mut [u8] {
        if self.start == self.end || self.start + self.needed > self.buffer.len() {
            self.buffer.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
        }
        if self.needed > self.buffer.len() {
            self.buffer.resize(self.needed + INITIAL_SIZE, 0);
        }
        &mut self.buffer[self.end..]
    }

    /// Reads more bytes, once [`Self::next`] has returned `None`. Returns `false` at the end of the stream. Loses
    /// nothing if it is cancelled.
    pub async fn fill(&mut self, stream: &Stream) -> io::Result<bool> {
        let count = stream.read(self.free_space()).await?;
        self.end += count;
        Ok(count > 0)
    }

    /// Like [`Self::fill`], but returns `None` instead of waiting.
    pub fn fill_now(&mut self, stream: &Stream) -> io::Result<Option<bool>> {
        let count = stream.read_now(self.free_space())?;
        self.end += count.unwrap_or(0);
        Ok(count.map(|count| count > 0))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BOTH_DIGESTS: Digests = Digests { header: true, data: true };

    fn data_segments(stream: &[u8], read_size: usize) -> Result<Vec<Vec<u8>>, FramingError> {
        let mut input = Input { digests: BOTH_DIGESTS, max_segment: 40_000, ..Input::new() };
        let mut rest = stream;
        let mut found = Vec::new();
        while !rest.is_empty() {
            let free_space = input.free_space();
            let count = free_space.len().min(read_size).min(rest.len());
            assert!(count > 0);
            free_space[..count].copy_from_slice(&rest[..count]);
            input.end += count;
            rest = &rest[count..];
            while let Some(pdu) = input.next()? {
                found.push(pdu.data.to_vec());
            }
        }
        Ok(found)
    }

    fn encode_pdus(data_segments: &[Vec<u8>]) -> Vec<u8> {
        let mut out = Vec::new();
        for data in data_segments {
            Header::new(0, 0, 0).emit(data, BOTH_DIGESTS, &mut out);
        }
        out
    }

    proptest! {
        #[test]
        fn pdus_survive_any_cut(lengths in prop::collection::vec(prop_oneof![0usize..9, 0usize..40_001], 1..8), read_size in 1usize..50_000) {
            let sent: Vec<_> = lengths.iter().map(|&length| vec![length as u8; length]).collect();
            prop_assert_eq!(data_segments(&encode_pdus(&sent), read_size), Ok(sent));
        }

        #[test]
        fn no_flipped_bit_passes_the_digests(bit in 0usize..(48 + 4 + 12 + 4) * 8) {
            let mut bytes = encode_pdus(&[vec![7; 10]]);
            bytes[bit / 8] ^= 1 << (bit % 8);
            prop_assert!(data_segments(&bytes, 100).unwrap_or_default().is_empty());
        }
    }
}
