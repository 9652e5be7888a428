//! Where whole packets go: to the open file, to those who get them live, and into what is known of the stream.

use std::io;
use std::time::{Duration, Instant};

use rmm_device::{Setups, Text};
use rmm_edit::{Background, Event, SetupRecord};
use rmm_packet::Packet;
use rmm_stream::Urgency;

use crate::monitor::Monitor;

/// The most bytes that wait for the disk: a second at 1 Gbit/s.
const MAX_QUEUED: usize = 128 << 20;
/// The most bytes that wait for the network.
const MAX_LIVE: usize = 32 << 20;
/// The packets of one setup record follow each other sooner than this.
const SETUP_PAUSE: Duration = Duration::from_secs(2);

/// What the stream has told so far.
#[derive(Clone, Default)]
pub(crate) struct StreamContext {
    pub background: Background,
    setup_came: Option<Instant>,
}

impl StreamContext {
    /// The module's own TMATS text, if that is newer than the stream's setup record.
    pub fn newer_text(&self, setups: &Setups) -> Option<Text> {
        setups.text_and_age().filter(|(text, since)| text.size() > 0 && Some(*since) > self.setup_came).map(|it| it.0)
    }

    /// [`Self::newer_text`] as a setup record. It is an error if there is none, and the stream's was too large to keep.
    pub fn newer_setup(&self, setups: &Setups) -> io::Result<Option<SetupRecord>> {
        match (self.newer_text(setups), self.background.setup.too_large()) {
            (Some(text), _) => SetupRecord::of_text(text.clone(), text.size()).map(Some),
            (None, Some(size)) => Err(rmm_stream::too_large(size)),
            (None, None) => Ok(None),
        }
    }
}

/// What waits for the open file.
#[derive(Default)]
pub(crate) struct FileQueue {
    pub packets: Vec<u8>,
    /// The events, each with its offset among the packets.
    pub events: Vec<(usize, Event)>,
}

/// What waits to be passed on.
pub(crate) struct Batch {
    pub packets: Vec<u8>,
    /// What the stream had told before the first of the packets, unless that is a setup record.
    pub context: Option<StreamContext>,
    pub since: Instant,
    pub urgency: Urgency,
}

/// What has become of whole packets, in bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct PacketBytes {
    pub idle: u64,
    pub recorded: u64,
    pub left_out: u64,
    pub unwritten: u64,
    /// The bytes for which there was no room among those that wait to be passed on.
    pub unsent: u64,
}

#[derive(Default)]
pub(crate) struct PacketQueues {
    /// What waits for the open file, while there is one.
    pub file: Option<FileQueue>,
    pub live: Option<Batch>,
    pub context: StreamContext,
    /// The counter of the last packet for the open file, and when that came.
    pub latest: Option<(u64, Instant)>,
    pub monitor: Monitor,
    pub packet_bytes: PacketBytes,
    /// The count of packets for which the queue of the file had no room.
    pub overrun: u64,
}

impl PacketQueues {
    /// Queues `packet` for the open file, and to be passed on if it has an `urgency`.
    pub fn take(&mut self, packet: Packet<'_>, now: Instant, urgency: Option<Urgency>) {
        let bytes = packet.bytes();
        let length = packet.bytes().len() as u64;
        if let Some(urgency) = urgency {
            let begin = || Batch {
                packets: Vec::new(),
                context: (!packet.is_setup()).then(|| self.context.clone()),
                since: now,
                urgency,
            };
            match &mut self.live.get_or_insert_with(begin).packets {
                waiting if waiting.len() + bytes.len() <= MAX_LIVE => waiting.extend_from_slice(bytes),
                _ => self.packet_bytes.unsent += length,
            }
        }
        if self.context.setup_came.is_some_and(|came| packet.is_setup() && now.duration_since(came) > SETUP_PAUSE) {
            self.context.background.setup.end();
        }
        self.context.background.take(packet);
        if packet.is_setup() {
            self.context.setup_came = Some(now);
        }
        self.monitor.take(packet.header.stamp, now);
        match &mut self.file {
            None => self.packet_bytes.idle += length,
            Some(queue) if queue.packets.len() + bytes.len() <= MAX_QUEUED => queue.packets.extend_from_slice(bytes),
            Some(_) => {
                self.overrun += 1;
                self.packet_bytes.unwritten += length;
            }
        }
        if !packet.header.stamp.data_type.is_computer_generated() {
            self.latest = Some((packet.header.stamp.counter, now));
        }
    }

    pub fn queued(&self) -> usize {
        self.file.as_ref().map_or(0, |queue| queue.packets.len())
    }

    pub fn live_bytes(&self) -> usize {
        self.live.as_ref().map_or(0, |batch| batch.packets.len())
    }

    /// Lets go of all that tells of the stream.
    pub fn purge(&mut self) {
        self.live = None;
        self.context = StreamContext::default();
        self.latest = None;
        self.monitor.purge();
    }
}
