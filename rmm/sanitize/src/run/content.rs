//! The data that a pass writes and expects to read back.

use rmm_media::Extent;

use super::link::Transfer;
use crate::addresses::AddressPattern;
use crate::completion::CompletionVolume;

#[derive(Clone, Copy)]
pub(super) enum Content<'a> {
    Erased,
    Pattern(u8),
    Addresses(AddressPattern),
    /// The completion volume, laid out over these extents. All other bytes are 0xFF.
    Completion(CompletionVolume, &'a [Extent]),
}

impl Content<'_> {
    pub fn is_same_everywhere(self) -> bool {
        matches!(self, Self::Erased | Self::Pattern(_))
    }

    /// The transfer that writes `data`, which are a part of this content.
    pub fn transfer(self, data: &[u8]) -> Transfer<'_> {
        if matches!(self, Self::Erased) { Transfer::Erase(data) } else { Transfer::Write(data) }
    }

    /// Fills `buf` with the data that belong at `offset` of the medium.
    pub fn fill(self, buf: &mut [u8], offset: u64) {
        match self {
            Self::Erased => buf.fill(0xFF),
            Self::Pattern(byte) => buf.fill(byte),
            Self::Addresses(addresses) => addresses.fill(buf, offset),
            Self::Completion(volume, extents) => {
                let end = offset + buf.len() as u64;
                let mut filled = 0;
                let later = &extents[extents.partition_point(|extent| extent.raw.end <= offset)..];
                for extent in later.iter().take_while(|extent| extent.raw.start < end) {
                    let start = extent.raw.start.max(offset);
                    let part = (start - offset) as usize..(extent.raw.end.min(end) - offset) as usize;
                    buf[filled..part.start].fill(0xFF);
                    filled = part.end;
                    volume.fill(&mut buf[part], extent.logical + start - extent.raw.start);
                }
                buf[filled..].fill(0xFF);
            }
        }
    }
}
