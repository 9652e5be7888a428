//! Finds the channels that lose packets when a source's damage is left out.

use std::collections::BTreeSet;
use std::ops::Range;

use rmm_packet::Stamp;

/// A channel's last packet.
#[derive(Clone, Copy)]
struct LastPacket {
    sequence: u8,
    time: i64,
    /// The count of damaged places before it.
    damage_count: u64,
}

#[derive(Default)]
pub(crate) struct FilteredChannels {
    channels: BTreeSet<u16>,
    /// Indexed by channel ID.
    last_packets: Vec<Option<LastPacket>>,
    damage_count: u64,
}

impl FilteredChannels {
    pub fn channels(&self) -> &BTreeSet<u16> {
        &self.channels
    }

    pub fn add(&mut self, channel: u16) {
        self.channels.insert(channel);
    }

    pub fn note_damage(&mut self) {
        self.damage_count += 1;
    }

    /// Takes a kept channel's next packet. Damaged bytes do not say whose they were, so a channel is taken to have lost
    /// them if its sequence numbers skip across them, at a time that may be in the kept `range`.
    pub fn add_packet(&mut self, stamp: &Stamp, time: i64, range: &Range<i64>) {
        let index = usize::from(stamp.channel);
        if self.last_packets.len() <= index {
            self.last_packets.resize(index + 1, None);
        }
        let this = LastPacket { sequence: stamp.sequence, time, damage_count: self.damage_count };
        if let Some(last) = self.last_packets[index].replace(this)
            && last.damage_count != self.damage_count
            && stamp.sequence != last.sequence.wrapping_add(1)
            && last.time < range.end
            && time > range.start
        {
            self.add(stamp.channel);
        }
    }
}
