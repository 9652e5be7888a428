//! Distributes complete packets to the open file's queue, the live relay's queue and the stream's context.

use std::io;
use std::time::{Duration, Instant};

use rmm_device::{Setups, Text};
use rmm_edit::{Event, SetupRecord, StreamPreamble};
use rmm_packet::Packet;
use rmm_stream::Urgency;

use crate::monitor::ChannelMonitor;

/// The most bytes that wait for the disk: a second at 1 Gbit/s.
const MAX_FILE_QUEUE_BYTES: usize = 128 << 20;
/// The most bytes that wait for the network.
const MAX_LIVE_QUEUE_BYTES: usize = 32 << 20;
/// The longest gap between two packets of one setup record.
const MAX_SETUP_GAP: Duration = Duration::from_secs(2);

/// The stream's latest setup record and time packet, and when the setup record arrived.
#[derive(Clone, Default)]
pub(crate) struct StreamContext {
    pub preamble: StreamPreamble,
    setup_arrived: Option<Instant>,
}

impl StreamContext {
    /// The module's own TMATS text, if that is newer than the stream's setup record.
    pub fn newer_tmats_text(&self, setups: &Setups) -> Option<Text> {
        setups
            .text_and_age()
            .filter(|(text, since)| text.size() > 0 && Some(*since) > self.setup_arrived)
            .map(|it| it.0)
    }

    /// Returns [`Self::newer_tmats_text`] as a setup record. Fails if there is no newer text and the stream's record
    /// was too large to keep.
    pub fn newer_setup(&self, setups: &Setups) -> io::Result<Option<SetupRecord>> {
        match (self.newer_tmats_text(setups), self.preamble.setup.too_large()) {
            (Some(text), _) => SetupRecord::of_text(text.clone(), text.size()).map(Some),
            (None, Some(size)) => Err(rmm_stream::too_large(size)),
            (None, None) => Ok(None),
        }
    }
}

/// The packets and events waiting to be written to the open file.
#[derive(Default)]
pub(crate) struct FileQueue {
    pub packets: Vec<u8>,
    /// The events, each with its offset among the packets.
    pub events: Vec<(usize, Event)>,
}

/// Live packets waiting to be relayed.
pub(crate) struct LiveBatch {
    pub packets: Vec<u8>,
    /// The stream's context before the first packet. `None` if that packet is a setup record.
    pub context: Option<StreamContext>,
    pub first_arrived: Instant,
    pub urgency: Urgency,
}

/// Byte counts of complete packets, by outcome.
#[derive(Clone, Copy, Default)]
pub(crate) struct PacketBytes {
    /// The bytes that came while no file was open.
    pub idle: u64,
    pub recorded: u64,
    /// The bytes of disabled channels and replaced index packets, which are omitted on purpose.
    pub left_out: u64,
    /// The bytes that were meant for a file but did not reach it.
    pub unwritten: u64,
    /// The bytes dropped because the live queue was full.
    pub unsent: u64,
}

#[derive(Default)]
pub(crate) struct PacketQueues {
    /// The open file's queue, or `None` if no file is open.
    pub file: Option<FileQueue>,
    pub live: Option<LiveBatch>,
    pub context: StreamContext,
    /// The counter and arrival time of the last packet, other than computer-generated ones, since the file was opened.
    pub last_data_packet: Option<(u64, Instant)>,
    pub monitor: ChannelMonitor,
    pub packet_bytes: PacketBytes,
    /// The number of packets dropped because the file queue was full.
    pub overrun: u64,
}

impl PacketQueues {
    /// Queues `packet` for the open file and, if `urgency` is given, for the live relay.
    pub fn take(&mut self, packet: Packet<'_>, now: Instant, urgency: Option<Urgency>) {
        let bytes = packet.bytes();
        let length = packet.bytes().len() as u64;
        if let Some(urgency) = urgency {
            let new_batch = || LiveBatch {
                packets: Vec::new(),
                context: (!packet.is_setup()).then(|| self.context.clone()),
                first_arrived: now,
                urgency,
            };
            match &mut self.live.get_or_insert_with(new_batch).packets {
                waiting if waiting.len() + bytes.len() <= MAX_LIVE_QUEUE_BYTES => waiting.extend_from_slice(bytes),
                _ => self.packet_bytes.unsent += length,
            }
        }
        if self
            .context
            .setup_arrived
            .is_some_and(|arrived| packet.is_setup() && now.duration_since(arrived) > MAX_SETUP_GAP)
        {
            self.context.preamble.setup.end();
        }
        self.context.preamble.take(packet);
        if packet.is_setup() {
            self.context.setup_arrived = Some(now);
        }
        self.monitor.note_packet(packet.header.stamp, now);
        match &mut self.file {
            None => self.packet_bytes.idle += length,
            Some(queue) if queue.packets.len() + bytes.len() <= MAX_FILE_QUEUE_BYTES => {
                queue.packets.extend_from_slice(bytes)
            }
            Some(_) => {
                self.overrun += 1;
                self.packet_bytes.unwritten += length;
            }
        }
        if !packet.header.stamp.data_type.is_computer_generated() {
            self.last_data_packet = Some((packet.header.stamp.counter, now));
        }
    }

    pub fn queued(&self) -> usize {
        self.file.as_ref().map_or(0, |queue| queue.packets.len())
    }

    pub fn live_bytes(&self) -> usize {
        self.live.as_ref().map_or(0, |batch| batch.packets.len())
    }

    /// Discards the live queue and all stored information about the stream.
    pub fn purge(&mut self) {
        self.live = None;
        self.context = StreamContext::default();
        self.last_data_packet = None;
        self.monitor.purge();
    }
}
