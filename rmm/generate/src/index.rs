//! Recording index packets (10.6.7.4): a node after each second's time packets, a root each minute, and a root at the
//! end.

use rmm_packet::{DataType, TICKS_PER_SECOND};

use crate::content::{BodyWriter, Content};
use crate::layout::{Layout, PacketId};
use crate::rate::Rate;
use crate::stream::Stream;

const NODES_PER_ROOT: u64 = 60;
const IS_NODE: u32 = 1 << 31;

#[derive(Clone, Copy, Debug)]
pub(crate) enum IndexPacket {
    /// A node lists one packet of each time stream. Those are the flight's first `time_streams` streams.
    Node { time_streams: usize },
    /// A root lists `nodes` packets of the stream with the index `node_stream`. The stream after that one has the roots
    /// that come each minute.
    Root { node_stream: usize, nodes: u64 },
}

impl IndexPacket {
    pub fn body_len(self) -> usize {
        match self {
            Self::Node { time_streams } => 4 + 20 * time_streams,
            Self::Root { nodes, .. } => 4 + 16 * (nodes as usize + 1),
        }
    }
}

/// Adds the index of a flight of `seconds` to its other `streams`, which begin with those of time packets.
pub(crate) fn add_streams(streams: &mut Vec<Stream>, channel: u16, seconds: u64) {
    let time_streams = streams.iter().take_while(|stream| stream.data_type.is_time()).count();
    let node_stream = streams.len();
    let mut add = |packet, period, first: u64| {
        let stream = Stream::new(channel, DataType::INDEX, Content::Index(packet), Rate::new(1, period));
        streams.push(stream.delayed(first * TICKS_PER_SECOND));
    };
    add(IndexPacket::Node { time_streams }, 1, 0);
    add(IndexPacket::Root { node_stream, nodes: NODES_PER_ROOT }, NODES_PER_ROOT, NODES_PER_ROOT);
    add(IndexPacket::Root { node_stream, nodes: seconds % NODES_PER_ROOT + 1 }, 1, seconds);
}

pub(crate) fn write(kind: IndexPacket, layout: &Layout, packet: PacketId, body: &mut [u8]) {
    let mut body = BodyWriter(body);
    match kind {
        IndexPacket::Node { time_streams } => {
            body.put(&(IS_NODE | time_streams as u32).to_le_bytes());
            for (index, stream) in layout.streams[..time_streams].iter().enumerate() {
                let listed = layout.packet(index, packet.number);
                body.put(&listed.time.to_le_bytes());
                body.put(&(u32::from(stream.data_type.0) << 16 | u32::from(stream.channel)).to_le_bytes());
                body.put(&layout.offset_of(listed).to_le_bytes());
            }
        }
        IndexPacket::Root { node_stream, nodes } => {
            let root_stream = node_stream + 1;
            let minutes = packet.time / TICKS_PER_SECOND / NODES_PER_ROOT;
            let earlier_roots = if packet.stream == root_stream { packet.number } else { minutes };
            let first_node = earlier_roots * NODES_PER_ROOT;
            // The last entry is for the root before, or for this one if it is the first.
            let previous = earlier_roots.checked_sub(1).map_or(packet, |number| layout.packet(root_stream, number));
            body.put(&(nodes as u32 + 1).to_le_bytes());
            let listed_nodes = (first_node..first_node + nodes).map(|number| layout.packet(node_stream, number));
            for listed in listed_nodes.chain([previous]) {
                body.put(&listed.time.to_le_bytes());
                body.put(&layout.offset_of(listed).to_le_bytes());
            }
        }
    }
}
