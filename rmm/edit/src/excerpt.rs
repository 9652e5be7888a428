//! Part of a recording, by time and channel, as a modified recording (10.11.2).

use std::collections::BTreeSet;

use jiff::civil::DateTime;
use memchr::memmem::Finder;
use rmm_packet::{Channels, Clock, DataType, Draft, Header, Moment, Packet, SYNC, Stamp, is_fill};

use crate::annotation::annotated;
use crate::filtered::FilteredChannels;
use crate::{MAX_SETUP, SetupRecord, Splicer};

/// The time margin for packets that are out of order, which 10.6.1.g allows by up to a second.
const ORDER_MARGIN: i64 = 2 * Clock::SECOND;
/// How many consecutive time packets must be past the range before it counts as ended, to rule out a glitch.
const TIME_PACKETS_TO_END: u32 = 3;
/// How far the counter of a nested packet may be from that of the packet around it, for both to be of one stream.
const MAX_NESTED_TIME_DIFFERENCE: i64 = 60 * Clock::SECOND;

/// The time range and channels to keep.
#[derive(Clone, Debug)]
pub struct Selection {
    /// A packet is kept if its header's time is at `from` or later, and before `to`.
    pub from: Option<Moment>,
    pub to: Option<Moment>,
    pub channels: Channels,
    /// Whether to keep vendor-defined packets on channel 0, though they may hold data about a removed channel.
    pub keeps_user_defined: bool,
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        self.from.is_none() && self.to.is_none() && self.channels == Channels::ALL
    }
}

/// Why an excerpt cannot be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it does not begin with a sound setup record, so it cannot be marked as modified")]
    NoSetup,
    #[error("it has a setup record of more than {} MiB", MAX_SETUP >> 20)]
    LargeSetup,
    #[error("channel 0 has the setup record, and cannot be removed")]
    ChannelZero,
    #[error("channel {0} gives the recording its time, and cannot be removed")]
    TimeChannel(u16),
    #[error("the range ends before it begins")]
    Backward,
    #[error("the end of the range is not within it on either day; give the day too")]
    WhichDay,
    #[error("it has no channel {0}")]
    NoSuchChannel(u16),
    #[error("it has no data in that range and those channels")]
    Nothing,
}

/// Which channels and times a finished excerpt contains, and which were removed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The channels that have packets in the excerpt, and those that had some and were removed.
    pub kept: BTreeSet<u16>,
    pub removed: BTreeSet<u16>,
    /// The times of the earliest and latest packets kept in the range, in ticks after the source's first time packet.
    pub times: Option<[i64; 2]>,
    /// The count of user-defined and streaming configuration packets that were removed with the channels.
    pub opaque_removed: u64,
}

/// Copies the selected packets of a recording, and marks the result as modified.
pub struct Excerpt {
    selection: Selection,
    /// The times that are kept, in ticks after the first time packet.
    range: std::ops::Range<i64>,
    now: DateTime,
    /// `None` if the source has no valid time, so that only channels are selected.
    clock: Option<Clock>,
    /// Whether the source has come to its first valid time.
    has_valid_time: bool,
    /// The time of the last packet that is not computer-generated.
    time: i64,
    /// The latest time of any time packet.
    latest_time: i64,
    /// How many consecutive time packets have been past the range.
    time_packets_past: u32,
    sync_finder: Finder<'static>,
    splicer: Splicer,
    setup: SetupRecord,
    /// Whether `setup` has yet to be written.
    is_setup_pending: bool,
    /// The last time packet, if it has not been written yet.
    pending_time: Option<Vec<u8>>,
    /// The stamp of the source's first time packet, which may be written ahead of its place in the source.
    first_time_stamp: Option<Stamp>,
    has_written: bool,
    has_data: bool,
    known_channels: BTreeSet<u16>,
    filtered: FilteredChannels,
    /// The channels that the setup record is to call filtered.
    marked_as_filtered: BTreeSet<u16>,
    summary: Summary,
}

impl Excerpt {
    /// Starts an excerpt. `first_time` is the source's first time packet, which `clock` starts with.
    pub fn new(
        mut selection: Selection,
        (first_time, clock): (Packet<'_>, Clock),
        splicer: Splicer,
        now: DateTime,
    ) -> Result<Self, Refusal> {
        match &mut selection.channels {
            Channels::Only(kept) => _ = kept.insert(clock.channel),
            Channels::AllBut(removed) if removed.contains(&clock.channel) && !removed.contains(&0) => {
                return Err(Refusal::TimeChannel(clock.channel));
            }
            Channels::AllBut(_) => {}
        }
        let from = selection.from.map_or(i64::MIN, |moment| moment.since(&clock.first));
        let to = selection.to.map_or(i64::MAX, |moment| moment.since(&clock.first));
        let whole = Self::of_channels(selection, splicer, now)?;
        let range = from..to;
        if range.is_empty() {
            return Err(Refusal::Backward);
        }
        Ok(Self {
            range,
            clock: Some(clock),
            pending_time: Some(first_time.bytes().to_vec()),
            first_time_stamp: Some(first_time.header.stamp),
            ..whole
        })
    }

    /// Starts an excerpt of a source that has no valid time. The times of `selection` are ignored.
    #[doc(hidden)]
    pub fn of_channels(mut selection: Selection, splicer: Splicer, now: DateTime) -> Result<Self, Refusal> {
        match &mut selection.channels {
            Channels::Only(kept) => _ = kept.insert(0),
            Channels::AllBut(removed) if removed.contains(&0) => return Err(Refusal::ChannelZero),
            Channels::AllBut(_) => {}
        }
        Ok(Self {
            selection,
            range: i64::MIN..i64::MAX,
            now,
            clock: None,
            has_valid_time: false,
            time: 0,
            latest_time: 0,
            time_packets_past: 0,
            sync_finder: Finder::new(&SYNC.to_le_bytes()).into_owned(),
            splicer,
            setup: SetupRecord::default(),
            is_setup_pending: false,
            pending_time: None,
            first_time_stamp: None,
            has_written: false,
            has_data: false,
            known_channels: BTreeSet::new(),
            filtered: FilteredChannels::default(),
            marked_as_filtered: BTreeSet::new(),
            summary: Summary::default(),
        })
    }

    fn time_of(&self, stamp: &Stamp) -> i64 {
        self.clock.map_or(0, |clock| clock.time_of(stamp))
    }

    /// Whether a packet with this `stamp` is in the range, and on a channel that is kept.
    fn is_selected(&self, stamp: &Stamp) -> bool {
        self.selection.channels.has(stamp.channel) && self.range.contains(&self.time_of(stamp))
    }

    /// Notes that the source's next packet is left out because of what it holds.
    #[doc(hidden)]
    pub fn leave_out(&mut self, stamp: &Stamp) {
        if self.is_selected(stamp) {
            self.filtered.add(stamp.channel);
        }
    }

    /// Notes that the source's next bytes are no packets.
    #[doc(hidden)]
    pub fn skip_damage(&mut self) {
        self.filtered.note_damage();
    }

    /// The kept channels that have so far lost packets of the range, although the source had them.
    #[doc(hidden)]
    pub fn filtered(&self) -> &BTreeSet<u16> {
        self.filtered.channels()
    }

    /// Has the setup record call these `channels` filtered (10.11.2.1.d). That record is written first, so only an
    /// earlier excerpt of the same source can tell which they are.
    #[doc(hidden)]
    pub fn mark_as_filtered(&mut self, channels: BTreeSet<u16>) {
        self.marked_as_filtered = channels;
    }

    /// The time reached in the source, in ticks after its first time packet.
    pub fn time(&self) -> i64 {
        self.time
    }

    /// Whether a packet lying between packets at the times `one` and `other` might have been in the range.
    pub fn is_near(&self, one: i64, other: i64) -> bool {
        one.min(other) < self.range.end.saturating_add(ORDER_MARGIN)
            && one.max(other) >= self.range.start.saturating_sub(ORDER_MARGIN)
    }

    /// Whether nothing more will be kept, unless the source's time steps back.
    pub fn is_past(&self) -> bool {
        self.time_packets_past >= TIME_PACKETS_TO_END
    }

    /// Whether `packet` would be kept, but contains a removed channel's packet of about the same time. That happens if
    /// `packet` was truncated, or if its channel recorded a network that carried this stream.
    pub fn carries_removed(&self, packet: Packet<'_>) -> bool {
        let stamp = packet.header.stamp;
        let channels = &self.selection.channels;
        let is_kept = self.is_selected(&stamp) && !packet.is_setup();
        let is_removed = |it: Header| {
            !channels.has(it.stamp.channel) && it.stamp.ticks_since(stamp.counter).abs() < MAX_NESTED_TIME_DIFFERENCE
        };
        let nested_header_at = |at: usize| Header::parse(packet.bytes()[at..].first_chunk()?).ok();
        is_kept
            && *channels != Channels::ALL
            && self.sync_finder.find_iter(packet.bytes()).skip(1).filter_map(nested_header_at).any(is_removed)
    }

    /// The channels that the excerpt keeps.
    pub fn channels(&self) -> &Channels {
        &self.selection.channels
    }

    /// Processes the source's next packet, and appends it to `out` if it is selected.
    pub fn take(&mut self, packet: Packet<'_>, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let stamp = packet.header.stamp;
        self.setup.take(packet);
        if packet.is_setup() {
            self.is_setup_pending = true;
            self.splicer.skip(stamp);
            return if self.setup.too_large().is_some() { Err(Refusal::LargeSetup) } else { Ok(()) };
        }
        if self.setup.packets().is_empty() {
            return Err(Refusal::NoSetup);
        }
        let sets_clock = self.clock.as_mut().is_some_and(|clock| clock.update(packet));
        let time = self.time_of(&stamp);
        if !stamp.data_type.is_computer_generated() {
            self.time = time;
            if self.selection.channels.has(stamp.channel) {
                self.filtered.add_packet(&stamp, time, &self.range);
            }
        }
        // Until the clock has locked, its own packets lead the data. A valid one from later would be out of order.
        self.has_valid_time |= sets_clock;
        let is_before_lock = !self.has_valid_time
            && !self.has_written
            && stamp.data_type.is_time()
            && self.clock.is_some_and(|clock| clock.channel == stamp.channel);
        if is_before_lock {
            self.first_time_stamp = None;
        }
        let may_lead = sets_clock || is_before_lock;
        if sets_clock {
            self.latest_time = self.latest_time.max(time);
            self.time_packets_past = if time >= self.range.end { self.time_packets_past.saturating_add(1) } else { 0 };
        }
        let is_written = self.first_time_stamp.take_if(|early| *early == stamp).is_some() && self.has_written;
        if is_written || !self.is_wanted(packet) || !self.range.contains(&time) {
            if may_lead && !is_written && time < self.range.end {
                self.pending_time = Some(packet.bytes().to_vec());
            }
            self.splicer.skip(stamp);
            return Ok(());
        }
        if may_lead {
            self.pending_time = None;
        }
        self.write_pending(out);
        self.has_data |= stamp.data_type.is_data();
        self.summary.kept.insert(stamp.channel);
        self.summary.times =
            Some(self.summary.times.map_or([time; 2], |[first, last]| [first.min(time), last.max(time)]));
        without_stale_filler(packet, |packet| _ = self.splicer.pass(packet, out));
        Ok(())
    }

    fn is_wanted(&mut self, packet: Packet<'_>) -> bool {
        let stamp = packet.header.stamp;
        let Selection { channels, keeps_user_defined, .. } = &self.selection;
        if !channels.has(stamp.channel) {
            self.summary.removed.insert(stamp.channel);
            return false;
        }
        self.known_channels.insert(stamp.channel);
        if stamp.data_type == DataType::INDEX {
            self.splicer.index_on(stamp.channel);
            return false;
        }
        // We cannot tell what the other computer-generated packets hold.
        let is_known = stamp.data_type == DataType::EVENTS || !stamp.data_type.is_computer_generated();
        let is_removed = stamp.channel == 0 && !is_known && *channels != Channels::ALL && !keeps_user_defined;
        self.summary.opaque_removed += u64::from(is_removed);
        !is_removed
    }

    /// Writes the pending setup record and time packet, which must precede the next packet.
    fn write_pending(&mut self, out: &mut Vec<u8>) {
        if std::mem::take(&mut self.is_setup_pending) {
            let attributes = self.setup.attributes();
            if attributes.needs_index() {
                self.splicer.want_index();
            }
            self.known_channels.extend(attributes.enabled.keys());
            self.summary.kept.insert(0);
            let text = annotated(&self.setup.text(), &self.selection.channels, &self.marked_as_filtered, self.now);
            self.splicer.insert(&self.setup.with_text(&text), out);
        }
        if let Some(time) = self.pending_time.take().as_deref().and_then(Packet::first) {
            self.summary.kept.insert(time.header.stamp.channel);
            without_stale_filler(time, |time| self.splicer.insert(time.bytes(), out));
        }
        self.has_written = true;
    }

    pub fn finish(mut self, out: &mut Vec<u8>) -> Result<Summary, Refusal> {
        let (Channels::Only(named) | Channels::AllBut(named)) = &self.selection.channels;
        self.known_channels.extend(self.setup.attributes().enabled.keys().chain(&self.summary.removed).chain(&[0]));
        if let Some(unknown) = named.difference(&self.known_channels).next() {
            return Err(Refusal::NoSuchChannel(*unknown));
        }
        // A typing error such as 1:00 for 13:00 would otherwise keep everything.
        let is_next_day = match (self.selection.to, self.clock) {
            (Some(Moment::At(None, time)), Some(clock)) => time < clock.first.time,
            _ => false,
        };
        if is_next_day && self.range.end.saturating_sub(self.latest_time) > Moment::LEEWAY {
            return Err(Refusal::WhichDay);
        }
        // An excerpt with only time packets is valid if the user selected no other channel.
        let is_only_time =
            self.clock.is_some() && matches!(&self.selection.channels, Channels::Only(kept) if kept.len() <= 2);
        if !(self.has_data || (self.has_written && is_only_time)) {
            return Err(Refusal::Nothing);
        }
        self.splicer.finish(out);
        Ok(self.summary)
    }
}

/// Calls `write` with `packet`, zeroing its filler unless that is plain fill. A recorder that does not clear its
/// buffers leaves other channels' data there.
fn without_stale_filler(packet: Packet<'_>, write: impl FnOnce(Packet<'_>)) {
    if is_fill(packet.filler()) {
        return write(packet);
    }
    let mut copy = Vec::new();
    let mut draft = Draft::of(packet, &mut copy);
    draft.clear_filler();
    write(draft.packet());
}
