//! Turns a stream, joined at any point, into a file that begins as 10.5.1 asks: a setup record, then a time packet.

use std::time::Duration;

use rmm_packet::{Attributes, Clock, DataType, Packet, Stamp};

use crate::{SetupRecord, Splicer, StreamPreamble};

/// How long the first packets wait for a time packet, which should come every second.
const MAX_WAIT_FOR_TIME: Duration = Duration::from_millis(1500);
const MAX_HELD_BYTES: usize = 32 << 20;
/// A time packet older than this, relative to the data, is assumed to belong to another stream.
const MAX_TIME_AGE: i64 = 10 * Clock::SECOND;
/// The flag in an event entry which says that the event occurred during the recording.
const DURING_RECORDING: u32 = 1 << 28;
const MAX_EVENT_KINDS: usize = 1 << 12;

/// An event that the operator marks in a recording.
pub struct Event {
    pub text: String,
    /// The stream's counter when the event was marked, if known.
    pub counter: Option<u64>,
}

/// The file's first packets, held until the setup record and time packet that must precede them are known.
#[derive(Default)]
struct PendingStart {
    preamble: StreamPreamble,
    held: Vec<u8>,
    held_since: Option<Duration>,
    holds_time: bool,
    holds_setup: bool,
    /// Whether the stream's next number on channel 0 is unknown, since the setup record is not the stream's.
    awaits_channel_0: bool,
    events: Vec<Event>,
}

/// Builds a valid recording from a stream's packets.
pub struct Composer {
    pending_start: Option<PendingStart>,
    splicer: Splicer,
    skips_disabled: bool,
    /// The last setup record that was written. `attributes` is parsed from it.
    setup: SetupRecord,
    attributes: Attributes,
    /// How often each kind of event has occurred.
    event_counts: Vec<u16>,
    latest_counter: u64,
    /// Whether the file starts without a setup record.
    lacks_setup: bool,
    lacks_time: bool,
    /// Bytes of the stream that were not written: disabled channels, and index packets replaced by a new index.
    pub left_out: u64,
}

impl Composer {
    /// Creates a composer. `preamble` holds the stream's setup record and time packet from before the file starts.
    pub fn new(preamble: StreamPreamble, skips_disabled: bool) -> Self {
        Self {
            pending_start: Some(PendingStart { preamble, ..PendingStart::default() }),
            splicer: Splicer::for_file(),
            skips_disabled,
            setup: SetupRecord::default(),
            attributes: Attributes::default(),
            event_counts: vec![0; MAX_EVENT_KINDS],
            latest_counter: 0,
            lacks_setup: true,
            lacks_time: true,
            left_out: 0,
        }
    }

    /// Uses `setup` instead of the stream's earlier setup record. Call this before the first packet.
    pub fn prefer_setup(&mut self, setup: SetupRecord) {
        if let Some(pending_start) = &mut self.pending_start {
            pending_start.awaits_channel_0 = !setup.packets().is_empty();
            pending_start.preamble.setup = setup;
        }
    }

    /// The bytes of the stream that are held back until a setup record or a time packet comes.
    pub fn held(&self) -> usize {
        self.pending_start.as_ref().map_or(0, |pending_start| pending_start.held.len())
    }

    /// Notes that some of the stream is missing, so that the offsets in its index packets are wrong.
    pub fn note_loss(&mut self) {
        self.splicer.alter();
    }

    /// Processes the stream's next packet, and appends the packets that are ready to `out`.
    pub fn take(&mut self, packet: Packet<'_>, out: &mut Vec<u8>) {
        let Some(pending_start) = &mut self.pending_start else { return self.write(packet, out) };
        if packet.is_setup() && pending_start.held.is_empty() {
            let earlier = std::mem::take(&mut pending_start.preamble.setup);
            if earlier.is_continued_by(packet) {
                for part in Packet::all(earlier.packets()) {
                    self.write(part, out);
                }
            }
            return self.write(packet, out);
        }
        pending_start.held.extend_from_slice(packet.bytes());
        pending_start.holds_time |= packet.header.stamp.data_type.is_time();
        pending_start.holds_setup |= packet.is_setup();
        pending_start.awaits_channel_0 &= packet.header.stamp.channel != 0;
        let can_make_setup = pending_start.holds_setup || !pending_start.preamble.setup.packets().is_empty();
        // A sender may put its time packet before its setup record.
        let can_place_setup = !pending_start.awaits_channel_0 && !packet.header.stamp.data_type.is_time();
        let has_setup = !self.lacks_setup || (can_make_setup && can_place_setup);
        if (pending_start.holds_time && has_setup && !packet.is_setup()) || pending_start.held.len() > MAX_HELD_BYTES {
            self.write_start(out);
        }
    }

    /// Writes the held packets if they have waited too long. Call this a few times a second; `now` may be on any clock.
    pub fn tick(&mut self, now: Duration, out: &mut Vec<u8>) {
        if let Some(pending_start) = &mut self.pending_start
            && !pending_start.held.is_empty()
        {
            let held_since = *pending_start.held_since.get_or_insert(now);
            if now.saturating_sub(held_since) > MAX_WAIT_FOR_TIME {
                self.write_start(out);
            }
        }
    }

    /// Stops waiting for a setup record or a time packet, and writes the start of the file.
    fn write_start(&mut self, out: &mut Vec<u8>) {
        let Some(PendingStart { preamble, held, events, .. }) = self.pending_start.take() else { return };
        let packets = || Packet::all(&held);
        if self.lacks_setup {
            let is_newer = packets().find(|it| !it.header.stamp.data_type.is_time()).is_some_and(|it| it.is_setup());
            let setup =
                if is_newer || preamble.setup.packets().is_empty() { first_setup(&held) } else { preamble.setup };
            let next = packets().map(|it| it.header.stamp).find(|it| it.channel == 0).map(|it| it.sequence);
            self.splicer.begin_with(setup.packets(), next.or(preamble.next_on_channel_0), out);
            // The file does not begin where the stream did.
            self.splicer.alter();
            self.lacks_setup = setup.packets().is_empty();
            self.set_attributes(setup.attributes());
        }
        let next_time = packets().enumerate().find(|(_, it)| it.header.stamp.data_type.is_time());
        let earlier_time = preamble.time.as_deref().and_then(Packet::first).filter(|time| belongs_before(*time, &held));
        self.lacks_time = next_time.is_none() && earlier_time.is_none();
        let moved_time = next_time.filter(|(index, _)| *index > 0 && earlier_time.is_none());
        if let Some(time) = earlier_time.or(moved_time.map(|(_, time)| time)) {
            self.splicer.alter();
            self.write(time, out);
        }
        let rest =
            packets().enumerate().filter(|(index, _)| moved_time.is_none_or(|(moved_index, _)| moved_index != *index));
        for (_, packet) in rest {
            self.write(packet, out);
        }
        for event in events {
            self.mark(event, out);
        }
    }

    fn set_attributes(&mut self, attributes: Attributes) {
        if attributes.needs_index() {
            self.splicer.want_index();
        }
        self.attributes = attributes;
    }

    fn write(&mut self, packet: Packet<'_>, out: &mut Vec<u8>) {
        let stamp = packet.header.stamp;
        if self.setup.take(packet) {
            self.set_attributes(self.setup.attributes());
        }
        self.lacks_setup &= !packet.is_setup() || self.pending_start.is_none();
        if !packet.is_setup() {
            self.latest_counter = stamp.counter;
        }
        let is_needed = stamp.channel == 0 || stamp.data_type.is_time();
        let is_disabled =
            self.skips_disabled && !is_needed && self.attributes.enabled.get(&stamp.channel) == Some(&false);
        if is_disabled {
            self.splicer.skip(stamp);
        }
        if is_disabled || !self.splicer.pass(packet, out) {
            self.left_out += packet.bytes().len() as u64;
        }
    }

    /// Writes a user-defined packet with the event's text. If the setup record defines an event of that name, an event
    /// packet comes before it, and the file gets an index. No other event may have such a packet (10.6.7.3).
    pub fn mark(&mut self, event: Event, out: &mut Vec<u8>) {
        if let Some(pending_start) = &mut self.pending_start {
            return pending_start.events.push(event);
        }
        let counter = event.counter.unwrap_or(self.latest_counter);
        let stamp = |data_type| Stamp { channel: 0, data_type, sequence: 0, counter };
        let mut packets = Vec::new();
        // A command's text has single spaces, and a name may have more.
        let is_named = |name: &String| !name.is_empty() && name.split_whitespace().eq(event.text.split_whitespace());
        if self.attributes.has_events != Some(false)
            && let Some(number) = self.attributes.events.iter().position(is_named)
        {
            let count = self.event_counts[number];
            self.event_counts[number] = count.wrapping_add(1);
            let entry = DURING_RECORDING | u32::from(count) << 12 | number as u32;
            let body = [&1u32.to_le_bytes()[..], &counter.to_le_bytes(), &entry.to_le_bytes()].concat();
            stamp(DataType::EVENTS).emit_packet(&body, &mut packets);
            self.splicer.want_index();
        }
        stamp(DataType::USER_DEFINED).emit_packet(format!("\0\0\0\0EVENT {}", event.text).as_bytes(), &mut packets);
        self.splicer.insert(&packets, out);
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) {
        self.write_start(out);
        self.splicer.finish(out);
    }

    /// The finished file's defects, each worded to follow the file's name in a sentence.
    pub fn flaws(&self) -> Vec<String> {
        let gaps = self.splicer.gaps();
        let mut flaws = Vec::new();
        if self.lacks_setup {
            flaws.push("has no setup record at its start, since none was at hand".into());
        }
        if self.lacks_time {
            flaws.push("has no time packet before its data, since none came in time".into());
        }
        if gaps > 0 {
            flaws.push(format!("lacks packets; gaps in its sequence numbers: {gaps}"));
        }
        flaws
    }
}

fn first_setup(packets: &[u8]) -> SetupRecord {
    let mut setup = SetupRecord::default();
    for packet in Packet::all(packets) {
        if setup.take(packet) {
            break;
        }
    }
    setup
}

/// Whether the earlier `time` packet belongs in front of the `held` packets: it is from the same stream, and is the
/// last on its channel before them.
fn belongs_before(time: Packet<'_>, held: &[u8]) -> bool {
    let earlier = time.header.stamp;
    let stamps = || Packet::all(held).map(|it| it.header.stamp);
    let is_near = |it: Stamp| (-Clock::SECOND..=MAX_TIME_AGE).contains(&it.ticks_since(earlier.counter));
    let first_data = stamps().find(|it| !it.data_type.is_computer_generated()).or_else(|| stamps().next());
    let next = stamps().find(|it| it.channel == earlier.channel);
    stamps().next().is_some_and(|first| !first.data_type.is_time())
        && first_data.is_some_and(is_near)
        && next.is_none_or(|it| it.sequence == earlier.sequence.wrapping_add(1))
}
