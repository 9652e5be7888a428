//! Recording index packets (10.6.7.4).

use rmm_packet::{DataType, Stamp};

const IS_NODE: u32 = 1 << 31;
/// The flag for a file size field. The standard asks for it in a file that has been cut.
const HAS_FILE_SIZE: u32 = 1 << 30;
/// The most entries in one index packet.
const MAX_ENTRIES: usize = 1000;
/// The most packets that wait for an entry while the source's own index is in use: three days of time packets.
const MAX_PENDING: usize = 1 << 18;

/// Builds index packets. It holds the stamp and file offset of each packet and node that has no index entry yet.
#[derive(Default)]
pub(crate) struct Index {
    packets: Vec<(Stamp, u64)>,
    nodes: Vec<(Stamp, u64)>,
    last_root: Option<(Stamp, u64)>,
}

impl Index {
    /// Queues an index entry if the packet is a time or event packet. Only those types are indexed.
    pub fn queue_entry(&mut self, stamp: Stamp, offset: u64) {
        if (stamp.data_type.is_time() || stamp.data_type == DataType::EVENTS) && self.packets.len() < MAX_PENDING {
            self.packets.push((stamp, offset));
        }
    }

    /// Returns the counter and body of the index packet to write at `offset`, if one is due. At the end of a file all
    /// pending entries are due, and the last packet is a root.
    pub fn next_packet(&mut self, offset: u64, is_end: bool) -> Option<(u64, Vec<u8>)> {
        let is_due = |pending: &[(Stamp, u64)]| pending.len() >= if is_end { 1 } else { MAX_ENTRIES };
        let is_node = is_due(&self.packets) && self.nodes.len() < MAX_ENTRIES;
        if !is_node && !is_due(&self.nodes) {
            return None;
        }
        let pending = if is_node { &mut self.packets } else { &mut self.nodes };
        let mut entries: Vec<_> = pending.drain(..pending.len().min(MAX_ENTRIES)).collect();
        let this_packet = (entries.first()?.0, offset);
        if is_node {
            self.nodes.push(this_packet);
        } else {
            entries.push(self.last_root.replace(this_packet).unwrap_or(this_packet));
        }
        let word = if is_node { IS_NODE } else { 0 } | HAS_FILE_SIZE | entries.len() as u32;
        let mut body = [&word.to_le_bytes()[..], &offset.to_le_bytes()].concat();
        for (stamp, offset) in entries {
            body.extend(stamp.counter.to_le_bytes());
            if is_node {
                body.extend((u32::from(stamp.data_type.0) << 16 | u32::from(stamp.channel)).to_le_bytes());
            }
            body.extend(offset.to_le_bytes());
        }
        Some((this_packet.0.counter, body))
    }
}
