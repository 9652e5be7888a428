//! Operation request blocks, and the page tables that they point to.

use std::ops::Range;

use rmm_wire::sbp2::bus::OFFSET_MASK;
use rmm_wire::sbp2::frame::number;
use rmm_wire::sbp2::orb::{LENGTH, MAX_PAGE_TABLE, offset_in};

const S800: u32 = 3;

/// The offset in a `next_ORB` field, or `None` for the null pointer.
pub(crate) fn next_orb(pointer: &[u8]) -> Option<u64> {
    (number(pointer) >> 63 == 0).then(|| offset_in(pointer))
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Orb(pub [u8; LENGTH]);

/// The direction and location of a command's data, as its ORB gives them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BufferLayout {
    pub is_to_host: bool,
    /// The address of the buffer, or of its page table.
    pub offset: u64,
    /// The buffer's length in bytes, or the number of entries in its page table.
    pub size: usize,
    pub has_page_table: bool,
    /// The page size, if the ORB gives one. No transaction crosses a page boundary.
    pub page: Option<u64>,
    pub payload: usize,
}

impl Orb {
    /// `width` bits of the fifth quadlet, from bit `low` up.
    fn field(&self, low: u32, width: u32) -> u32 {
        number(&self.0[16..20]) as u32 >> low & ((1 << width) - 1)
    }

    pub fn notifies(&self) -> bool {
        self.field(31, 1) == 1
    }

    /// The request format: 0 is SBP-2's own, and 3 is a dummy.
    pub fn format(&self) -> u32 {
        self.field(29, 2)
    }

    pub fn is_exclusive(&self) -> bool {
        self.field(28, 1) == 1
    }

    pub fn reconnect_seconds(&self) -> u32 {
        1 << self.field(20, 4)
    }

    pub fn function(&self) -> u8 {
        self.field(16, 4) as u8
    }

    /// The LUN of a login or a query, and the login ID of the other functions.
    pub fn lun_or_login_id(&self) -> u16 {
        self.field(0, 16) as u16
    }

    /// The ORB that ABORT TASK names.
    pub fn task(&self) -> u64 {
        offset_in(&self.0[..8])
    }

    /// The offset and the length of the buffer for a management ORB's response.
    pub fn response(&self) -> (u64, usize) {
        (offset_in(&self.0[8..16]), number(&self.0[22..24]) as usize)
    }

    pub fn status_fifo(&self) -> u64 {
        offset_in(&self.0[24..])
    }

    /// Checks and returns the data's layout. `host` is the ID of the node that sent the ORB.
    pub fn layout(&self, host: u16) -> Result<BufferLayout, &'static str> {
        let speed = self.field(24, 3);
        let payload = 4 << self.field(20, 4);
        let size = self.field(0, 16) as usize;
        let node = number(&self.0[8..10]) as u16;
        let offset = number(&self.0[10..16]);
        let has_page_table = self.field(19, 1) == 1;
        let page = match self.field(16, 3) {
            0 => None,
            exponent => Some(256 << exponent),
        };
        let layout = BufferLayout { is_to_host: self.field(27, 1) == 1, offset, size, has_page_table, page, payload };
        // With no data, the other fields do not matter.
        if size == 0 {
            return Ok(layout);
        }
        if speed > S800 {
            return Err("spd is past S800");
        }
        if payload > 512 << speed {
            return Err("max_payload is more than spd allows");
        }
        // A third party's memory may be another login's. Some hosts leave the field zero.
        if node != host && node != 0 {
            return Err("data_descriptor names another node");
        }
        if has_page_table && size > MAX_PAGE_TABLE {
            return Err("the page table has more than 4096 entries");
        }
        let length = if has_page_table { 8 * size } else { size };
        if offset + length as u64 > OFFSET_MASK + 1 {
            return Err("data_descriptor passes the end of memory");
        }
        Ok(layout)
    }
}

impl BufferLayout {
    /// Checks and returns the segments of a page table. The table is normalized if there is a page size, and
    /// unrestricted otherwise.
    pub fn segments(&self, table: &[u8]) -> Result<Vec<Range<u64>>, &'static str> {
        let entries = table.as_chunks::<8>().0;
        let segment = |(index, entry): (usize, &[u8; 8])| {
            let length = number(&entry[..2]);
            let start = number(&entry[2..]);
            let is_normal = |page: u64| {
                let from = start % page;
                let to = start % page + length;
                to <= page && (from == 0 || index == 0) && (to == page || index + 1 == entries.len())
            };
            if length == 0 || start + length > OFFSET_MASK + 1 {
                return Err("a segment is empty, or passes the end of memory");
            }
            if self.page.is_some_and(|page| !is_normal(page)) {
                return Err("a segment of a normalized page table does not keep to its page");
            }
            Ok(start..start + length)
        };
        entries.iter().enumerate().map(segment).collect()
    }

    /// Removes the next transaction's range, of at most `limit` bytes, from the front of `segment`.
    pub fn split_off(&self, segment: &mut Range<u64>, limit: usize) -> Range<u64> {
        let page_end = self.page.map_or(u64::MAX, |page| (segment.start + 1).next_multiple_of(page));
        let end = (segment.start + limit.min(self.payload) as u64).min(segment.end).min(page_end);
        let part = segment.start..end;
        segment.start = end;
        part
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_orb_is_refused_or_splits_within_its_payload_and_pages(mut bytes: [u8; LENGTH], table: [u8; 16]) {
            bytes[8..10].fill(0);
            bytes[18] &= 0x0F;
            if let Ok(layout) = Orb(bytes).layout(0xFFC1) && layout.size > 0 {
                let mut segments = layout.segments(&table).unwrap_or_default();
                segments.push(layout.offset..layout.offset + 9000);
                for mut segment in segments {
                    while !segment.is_empty() {
                        let part = layout.split_off(&mut segment, 5000);
                        prop_assert!((1..=layout.payload.min(4096) as u64).contains(&(part.end - part.start)));
                        prop_assert!(layout.page.is_none_or(|page| part.start / page == (part.end - 1) / page));
                    }
                }
            }
        }
    }
}
