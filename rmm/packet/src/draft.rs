//! Edits a packet and updates its checksums.

use jiff::civil::DateTime;

use crate::checksum::{RunningChecksum, secondary_sums};
use crate::stamps::{self, StampFormat};
use crate::{COUNTER_MASK, HEADER_LEN, Header, Packet, Stamp, time};

/// An editable copy of a packet. Unedited fields keep their bytes, and a wrong data checksum stays wrong by the same
/// amount.
pub struct Draft<'a> {
    header: Header,
    bytes: &'a mut [u8],
}

impl<'a> Draft<'a> {
    /// Appends a copy of `packet` to `out`, where it can then be changed.
    pub fn of(packet: Packet<'_>, out: &'a mut Vec<u8>) -> Self {
        let start = out.len();
        out.extend_from_slice(packet.bytes());
        Self { header: packet.header, bytes: &mut out[start..] }
    }

    pub fn packet(&self) -> Packet<'_> {
        Packet { header: self.header, bytes: self.bytes }
    }

    pub fn into_packet(self) -> Packet<'a> {
        Packet { header: self.header, bytes: self.bytes }
    }

    pub fn set_sequence(&mut self, sequence: u8) {
        self.restamp(Stamp { sequence, ..self.header.stamp });
    }

    pub fn set_channel(&mut self, channel: u16) {
        self.restamp(Stamp { channel, ..self.header.stamp });
    }

    fn restamp(&mut self, stamp: Stamp) {
        let Some(bytes) = self.bytes.first_chunk_mut::<HEADER_LEN>() else { return };
        let version = bytes[12];
        self.header.stamp = stamp;
        *bytes = self.header.emit_with_version(version);
    }

    /// Lets `change` alter the body and the filler, and adjusts the data checksum to match.
    fn change_data(&mut self, change: impl FnOnce(&mut [u8], &mut [u8])) {
        let header = self.header;
        let width = self.header.checksum_len();
        let data = &mut self.bytes[header.body_offset() as usize..];
        let total = |data: &[u8]| {
            let mut sum = RunningChecksum::of(&header);
            sum.add(data);
            sum.total()
        };
        let Some(end) = data.len().checked_sub(width) else { return };
        let before = total(data);
        let (body, filler) = data[..end].split_at_mut(end.min(header.data_length as usize));
        change(body, filler);
        let mut stored = [0; 4];
        stored[..width].copy_from_slice(&data[end..]);
        let checksum = u32::from_le_bytes(stored).wrapping_add(total(data).wrapping_sub(before));
        data[end..].copy_from_slice(&checksum.to_le_bytes()[..width]);
    }

    pub fn clear_filler(&mut self) {
        self.change_data(|_, filler| filler.fill(0));
    }

    /// Sets a time packet's time to `at`. For a leap second, pass the second before it and set `is_leap_second`.
    pub fn set_time(&mut self, at: DateTime, is_leap_second: bool) {
        let data_type = self.header.stamp.data_type;
        self.change_data(|body, _| time::set_time(data_type, body, at, is_leap_second));
    }

    /// Adds `counter_offset` ticks to every counter value and `time_offset` ticks to every absolute time stamp. Use
    /// [`Self::set_time`] for a time packet's own time. Returns false if the intra-packet stamps could not be located.
    pub fn shift(&mut self, counter_offset: i64, time_offset: i64) -> bool {
        let Header { stamp, flags, .. } = self.header;
        self.restamp(Stamp { counter: stamp.counter.wrapping_add_signed(counter_offset) & COUNTER_MASK, ..stamp });
        let absolute_format = StampFormat::of(flags);
        let secondary = &mut self.bytes[HEADER_LEN..self.header.body_offset() as usize];
        if let Some((summed, sum)) = secondary.split_last_chunk_mut()
            && let Some(index) = secondary_sums(summed).iter().position(|it| it.to_le_bytes() == *sum)
        {
            absolute_format.shift(summed, counter_offset, time_offset);
            *sum = secondary_sums(summed)[index].to_le_bytes();
        }
        let format = StampFormat::of_messages(flags);
        if format.applicable_offset(counter_offset, time_offset) == 0 {
            return true;
        }
        let Some(offsets) = stamps::offsets(stamp.data_type, self.packet().body(), format) else { return false };
        self.change_data(|body, _| {
            for at in offsets {
                format.shift(body.get_mut(at..).unwrap_or_default(), counter_offset, time_offset);
            }
        });
        true
    }

    /// Corrupts the data checksum. Returns false if the packet has none.
    pub fn spoil_data_checksum(&mut self) -> bool {
        let has_checksum = self.header.checksum_len() > 0 && self.bytes.len() > self.header.body_offset() as usize;
        if has_checksum && let Some(last) = self.bytes.last_mut() {
            *last ^= 0x55;
        }
        has_checksum
    }

    pub fn spoil_header_checksum(&mut self) {
        self.bytes[HEADER_LEN - 1] ^= 0x55;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Checksum, DataType};

    fn packet(flags: u8, data_type: u8, data_length: u32, data: &[u8]) -> Vec<u8> {
        let stamp = Stamp { channel: 2, data_type: DataType(data_type), sequence: 9, counter: 100 };
        [&Header { stamp, packet_length: 24 + data.len() as u32, data_length, flags }.emit(), data].concat()
    }

    fn edited(bytes: &[u8], change: impl FnOnce(&mut Draft<'_>)) -> Vec<u8> {
        let mut out = Vec::new();
        change(&mut Draft::of(Packet::first(bytes).unwrap(), &mut out));
        out
    }

    #[test]
    fn a_data_checksum_of_any_width_stays_right_or_stays_wrong() {
        let cleared =
            |flags, data: [u8; 8]| edited(&packet(flags, 0x21, 2, &data), |it| it.clear_filler())[24..].to_vec();
        assert_eq!(cleared(0, [1, 2, 3, 4, 5, 6, 7, 8]), [1, 2, 0, 0, 0, 0, 0, 0]);
        assert_eq!(cleared(1, [0xFF, 2, 3, 4, 5, 6, 7, 26]), [0xFF, 2, 0, 0, 0, 0, 0, 1]);
        assert_eq!(cleared(2, [0xFF, 0xFF, 3, 4, 5, 6, 7, 10]), [0xFF, 0xFF, 0, 0, 0, 0, 0xFF, 0xFF]);
        assert_eq!(cleared(3, [1, 2, 3, 0x84, 1, 2, 3, 0x84]), [1, 2, 0, 0, 1, 2, 0, 0]);
        assert_eq!(cleared(3, [1, 2, 3, 0x84, 2, 2, 3, 0x84]), [1, 2, 0, 0, 2, 2, 0, 0]);
    }

    #[test]
    fn the_counter_moves_in_the_header_and_in_each_message() {
        let message = |at: u8, length: u8| {
            [&[at, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, length, 0][..], &vec![7; length.into()]].concat()
        };
        let mut bytes = Vec::new();
        let stamp = Stamp { channel: 2, data_type: DataType::MIL_STD_1553, sequence: 0, counter: 100 };
        stamp.emit_packet(&[vec![2, 0, 0, 0], message(100, 4), message(120, 2)].concat(), &mut bytes);
        let bytes = edited(&bytes, |it| assert!(it.shift(5, 1000)));
        let packet = Packet::first(&bytes).unwrap();
        assert_eq!((packet.header.stamp.counter, packet.checksum()), (105, Checksum::Right));
        assert_eq!(packet.body(), [vec![2, 0, 0, 0], message(105, 4), message(125, 2)].concat());
    }

    #[test]
    fn absolute_stamps_and_the_secondary_header_move_with_the_time() {
        // 1 s and 999,999,900 ns, in the secondary header and before a discrete's word.
        let before = [0x9C, 0xC9, 0x9A, 0x3B, 1, 0, 0, 0];
        let after = [100, 0, 0, 0, 2, 0, 0, 0];
        let data = |stamp: [u8; 8], sum: [u8; 2]| [&stamp[..], &[0, 0], &sum, &[0; 4], &stamp, &[9; 4]].concat();
        let bytes = edited(&packet(0xC4, 0x29, 16, &data(before, [0x3B, 2])), |it| assert!(it.shift(0, 2)));
        assert_eq!(bytes[24..], data(after, [102, 0]));
    }
}
