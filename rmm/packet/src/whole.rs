//! A complete packet in memory.

use crate::checksum::RunningChecksum;
use crate::{Checksum, DataType, Header, TimePacket};

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub header: Header,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Parses the packet at the start of `bytes`. Returns `None` if its header is invalid or it is incomplete.
    pub fn first(bytes: &'a [u8]) -> Option<Self> {
        let header = Header::parse(bytes.first_chunk()?).ok()?;
        Some(Self { header, bytes: bytes.get(..header.packet_length as usize)? })
    }

    /// Iterates over the packets in `bytes`, stopping at the first invalid or incomplete one.
    pub fn all(bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut rest = bytes;
        std::iter::from_fn(move || {
            let packet = Self::first(rest)?;
            rest = &rest[packet.bytes.len()..];
            Some(packet)
        })
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The bytes from the channel-specific word up to the filler.
    pub fn body(&self) -> &'a [u8] {
        &self.bytes[self.header.body_offset() as usize..][..self.header.data_length as usize]
    }

    /// The bytes between the body and the data checksum.
    pub fn filler(&self) -> &'a [u8] {
        let start = (self.header.body_offset() + self.header.data_length) as usize;
        self.bytes.get(start..self.bytes.len() - self.header.checksum_len()).unwrap_or_default()
    }

    pub fn checksum(&self) -> Checksum {
        let mut sum = RunningChecksum::of(&self.header);
        sum.add(&self.bytes[self.header.body_offset() as usize..]);
        sum.verdict()
    }

    /// The packet's time, if it is a time packet and its checksum is not wrong.
    pub fn time(&self) -> Option<TimePacket> {
        if !self.header.stamp.data_type.is_time() {
            return None;
        }
        let time = TimePacket::of(&self.header, self.bytes)?;
        if self.checksum() == Checksum::Wrong { None } else { Some(time) }
    }

    pub fn is_setup(&self) -> bool {
        self.header.stamp.data_type == DataType::SETUP_RECORD
    }
}
