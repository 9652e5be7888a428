//! What the packets' bodies hold, for each data type.

pub(crate) mod analog;
pub(crate) mod arinc429;
mod bits;
pub(crate) mod messages;
pub(crate) mod pcm;
pub(crate) mod time;
pub(crate) mod video;

use crate::data::ChannelData;
use crate::index::IndexPacket;
use crate::rate::{ItemTimes, Rate};

/// The length of the channel-specific word that begins every body.
pub(crate) const WORD_LEN: usize = 4;

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Time(time::TimeFormat),
    Index(IndexPacket),
    Messages(messages::Messages),
    Pcm(pcm::Pcm),
    Analog(analog::Analog),
    Arinc429(arinc429::Arinc429),
    Video(video::Video),
}

impl Content {
    /// The bits that one item adds to a body.
    pub fn item_bits(&self) -> u64 {
        let bytes = match self {
            Self::Time(_) => time::BODY_LEN - WORD_LEN,
            Self::Index(packet) => packet.body_len() - WORD_LEN,
            Self::Messages(messages) => messages.item_len(),
            Self::Arinc429(_) => arinc429::ITEM_LEN,
            Self::Video(_) => video::TRANSPORT_PACKET_LEN,
            Self::Pcm(pcm) => return pcm.item_bits(),
            Self::Analog(analog) => return analog.item_bits(),
        };
        8 * bytes as u64
    }

    /// The data length of a packet that has this number of `items`.
    pub fn body_len(&self, items: u64) -> usize {
        let words_len = if let Self::Analog(analog) = self { analog.words_len() } else { WORD_LEN };
        words_len + 2 * (items * self.item_bits()).div_ceil(16) as usize
    }
}

/// The items of one packet.
#[derive(Clone, Copy)]
pub(crate) struct Items {
    pub data: ChannelData,
    pub rate: Rate,
    /// The time of the stream's first item.
    pub delay: u64,
    /// The number of the packet's first item in its stream.
    pub first: u64,
    pub count: u64,
    /// The time of the flight's last time packet.
    pub duration: u64,
}

impl Items {
    pub fn times(&self) -> ItemTimes {
        self.rate.times_from(self.first).later_by(self.delay)
    }
}

/// The part of a body that is still to be written.
pub(crate) struct BodyWriter<'a>(pub &'a mut [u8]);

impl<'a> BodyWriter<'a> {
    /// The next `length` bytes, for the caller to fill.
    #[inline]
    pub fn take(&mut self, length: usize) -> &'a mut [u8] {
        let (part, rest) = std::mem::take(&mut self.0).split_at_mut(length);
        self.0 = rest;
        part
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        self.take(bytes.len()).copy_from_slice(bytes);
    }
}
