//! Describes a recording, and finds what is wrong with it, in one pass.
//!
//! A fault is damage to the file's framing. A warning is something missing or against the rules in packets that are
//! whole. This module walks the packets and finds the damage between them; each of its parts has one group of checks.

mod activity;
mod channel;
mod checks;
mod declarations;
mod edges;
mod entry;
mod envelope;
mod extent;
mod findings;
mod index;
mod messages;
mod place;
mod report;
mod rhythm;
mod time_channel;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use rmm_media::Storage;
use rmm_packet::{
    Cause, Checksum, Clock, DataType, Found, HEADER_LEN, Header, HeaderError, Item, Packet, SYNC, Stamp, Timeline,
    Walk, YearHint, has_sound_secondary_header, setup,
};

use crate::{Reading, SECOND};
use activity::TimeAxis;
use channel::ChannelState;
pub use checks::{Check, FaultKind, Waiver, WarningKind};
use declarations::Declarations;
pub use entry::EntryTimes;
use extent::Extent;
use findings::{Findings, Occurrence, new_fault};
use index::IndexCheck;
use place::{Origin, Place};
pub use report::{Channel, Fault, Inspection, TypeCount, Waived, Warning};

/// The checks that any file and any packet give something to judge.
const FAULTS_OF_ANY_FILE: [FaultKind; 6] = [
    FaultKind::HeaderChecksum,
    FaultKind::LostSync,
    FaultKind::CutPacket,
    FaultKind::CutEnd,
    FaultKind::Unreadable,
    FaultKind::Order,
];
const WARNINGS_OF_ANY_PACKET: [WarningKind; 6] = [
    WarningKind::Overflow,
    WarningKind::CounterSync,
    WarningKind::EmptyPacket,
    WarningKind::PacketSize,
    WarningKind::ReservedBits,
    WarningKind::Filler,
];

/// A packet whose counter is this far behind the latest is not late. The counter has been reset.
const MIN_RESET: i64 = 10 * SECOND;

/// What is known of a recording from outside it.
#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    pub year: YearHint,
    pub entry_times: Option<EntryTimes>,
    /// The findings that are to be set apart.
    pub waivers: &'a [Waiver],
}

struct Inspector<'a> {
    medium: &'a dyn Storage,
    /// The file's place on the medium.
    bytes: Range<u64>,
    channels: BTreeMap<u16, ChannelState>,
    axis: TimeAxis,
    timeline: Timeline,
    /// The recording's clock, and the place of the packet that started it.
    clock: Option<(Clock, Place)>,
    /// Whether the counter has been reset since the clock's last time packet.
    is_clock_stale: bool,
    extent: Extent,
    declarations: Declarations,
    /// Where a later setup record has enabled each channel that has had no packet yet.
    enabled_at: BTreeMap<u16, Place>,
    index: IndexCheck<'a>,
    findings: Findings<'a>,
    /// The gap that the walk is in.
    gap: Option<(Range<u64>, Cause)>,
    packets_without_checksum: u64,
    has_dynamic_packet: bool,
    has_data_packet: bool,
}

/// Reads all the `bytes` of a file, and describes its channels, its faults and its warnings.
pub fn inspect(reading: &mut Reading<'_>, bytes: Range<u64>, hint: YearHint) -> io::Result<Inspection> {
    inspect_in(reading, bytes, Circumstances { year: hint, entry_times: None, waivers: &[] })
}

/// Like [`inspect`], but with all the `circumstances`.
pub fn inspect_in(
    reading: &mut Reading<'_>,
    bytes: Range<u64>,
    circumstances: Circumstances<'_>,
) -> io::Result<Inspection> {
    let mut inspector = Inspector::new(reading.medium(), bytes.clone(), circumstances.waivers);
    let mut walk = Walk::new(&mut *reading, bytes);
    let mut header = None;
    while let Some(item) = walk.next()? {
        match item {
            Item::Packet(found) => {
                header = Some(found.header);
                inspector.end_gap(false);
                inspector.add(&found);
            }
            Item::Rest(offset, part) => {
                if let Some(header) = &header {
                    inspector.declarations.add_text(setup::text_in(header, part, offset));
                }
            }
            Item::Gap(part, cause) => match &mut inspector.gap {
                Some((gap, _)) => gap.end = part.end,
                None => inspector.gap = Some((part, cause)),
            },
        }
    }
    inspector.end_gap(true);
    for hole in &reading.unreadable {
        let fault = new_fault(FaultKind::Unreadable, hole.start.saturating_sub(inspector.bytes.start));
        let text = format_args!("{} bytes of the medium cannot be read", hole.end - hole.start);
        inspector.findings.add_fault(fault, None, text);
    }
    Ok(inspector.finish(circumstances))
}

impl<'a> Inspector<'a> {
    fn new(medium: &'a dyn Storage, bytes: Range<u64>, waivers: &'a [Waiver]) -> Self {
        Self {
            medium,
            index: IndexCheck::new(medium, bytes.clone()),
            bytes,
            channels: BTreeMap::new(),
            axis: TimeAxis::default(),
            timeline: Timeline::default(),
            clock: None,
            is_clock_stale: false,
            extent: Extent::default(),
            declarations: Declarations::default(),
            enabled_at: BTreeMap::new(),
            findings: Findings::waiving(waivers),
            gap: None,
            packets_without_checksum: 0,
            has_dynamic_packet: false,
            has_data_packet: false,
        }
    }

    #[inline]
    fn end_gap(&mut self, is_last: bool) {
        let Some((bytes, cause)) = self.gap.take() else { return };
        let length = bytes.end - bytes.start;
        let skipped_to = if is_last { "to the end" } else { "to the next packet" };
        let kind = match cause {
            Cause::Cut if is_last => FaultKind::CutEnd,
            Cause::Cut => FaultKind::CutPacket,
            Cause::NoPacket(HeaderError::Checksum { .. }) => FaultKind::HeaderChecksum,
            Cause::NoPacket(_) | Cause::Unreadable => FaultKind::LostSync,
        };
        let begins_like_a_packet = !matches!(cause, Cause::Unreadable | Cause::NoPacket(HeaderError::Sync(_)));
        let header_channel = if begins_like_a_packet { self.channel_in_header(&bytes) } else { None };
        let fault = Fault { header_channel, ..new_fault(kind, bytes.start - self.bytes.start) };
        let place = self.extent.latest();
        if kind == FaultKind::CutEnd {
            self.findings.add_fault(fault, place, format_args!("the file ends {length} bytes into a packet"));
        } else {
            self.findings.add_fault(fault, place, format_args!("{cause}; {length} bytes are skipped, {skipped_to}"));
        }
    }

    /// The channel that the header at the start of a `gap` names.
    fn channel_in_header(&self, gap: &Range<u64>) -> Option<u16> {
        let mut start = [0; 4];
        if gap.end - gap.start < start.len() as u64 {
            return None;
        }
        self.medium.read_at(&mut start, gap.start).ok()?;
        start.starts_with(&SYNC.to_le_bytes()).then_some(u16::from_le_bytes([start[2], start[3]]))
    }

    /// The place of a packet. A computer-generated one takes the time that the recording has reached.
    #[inline]
    fn place_of(&mut self, found: &Found<'_>) -> Place {
        let offset = found.offset - self.bytes.start;
        let stamp = &found.header.stamp;
        match self.extent.latest() {
            Some(latest) if stamp.data_type.is_computer_generated() => latest.at_byte(offset),
            None if stamp.data_type.is_computer_generated() => Place::before_time(offset),
            latest => {
                let place = Place::of(offset, stamp, self.clock.as_ref().map(|(clock, _)| clock));
                let Some(latest) = latest else { return place };
                self.is_clock_stale |= latest.ticks_since(&place) >= MIN_RESET;
                if self.is_clock_stale { Place::after_reset(offset, stamp, &latest) } else { place }
            }
        }
    }

    fn add(&mut self, found: &Found<'_>) {
        let stamp = found.header.stamp;
        let place = self.place_of(found);
        let here = Occurrence::at(stamp.channel, place);
        if stamp.data_type == DataType::SETUP_RECORD {
            self.declarations.add_setup_packet(found, place, &mut self.findings);
        } else {
            self.declarations.end_record(&mut self.findings);
            self.apply_switches(place);
            self.check_order(stamp, place);
            self.timeline.add(&stamp, found.time());
        }
        if stamp.data_type.is_time() {
            self.update_clock(found, place);
        }
        self.check_checksums(found, place);
        let findings = &mut self.findings;
        let channel = self
            .channels
            .entry(stamp.channel)
            .or_insert_with(|| ChannelState::starting_at(stamp, self.enabled_at.remove(&stamp.channel)));
        channel.add(found, place, &self.declarations, &mut self.extent, findings);
        self.axis.add(&stamp, &mut channel.activity);
        envelope::check_header(found, here, findings);
        // What a damaged body seems to say is no finding of its own.
        let mut is_sound = found.checksum != Checksum::Wrong;
        if is_sound {
            envelope::check_word_and_filler(found, here, findings);
            is_sound = channel.messages.check(found, here, findings);
        }
        if is_sound && stamp.data_type == DataType::EVENTS {
            self.declarations.check_events(found.body(), here, findings);
        }
        self.index.add(found, place, is_sound, findings);
    }

    /// Tells the channels that a new setup record has enabled or disabled. Its exact time is not known, so a channel
    /// is due only up to the packet before it, and from the `next` packet on.
    #[inline]
    fn apply_switches(&mut self, next: Place) {
        for switch in self.declarations.switches.drain(..) {
            if let Some(channel) = self.channels.get_mut(&switch.channel) {
                channel.edges.switch(switch.is_enabled, if switch.is_enabled { next } else { switch.place });
            } else if switch.is_enabled {
                self.enabled_at.insert(switch.channel, next);
            }
        }
    }

    fn update_clock(&mut self, found: &Found<'_>, place: Place) {
        let Some(packet) = Packet::first(found.bytes) else { return };
        match &mut self.clock {
            Some((clock, _)) => self.is_clock_stale &= !clock.update(packet),
            None => self.clock = Clock::starting_with(packet).map(|clock| (clock, place)),
        }
    }

    #[inline]
    fn check_checksums(&mut self, found: &Found<'_>, place: Place) {
        let channel = found.header.stamp.channel;
        self.packets_without_checksum += u64::from(found.checksum == Checksum::Absent);
        if found.checksum == Checksum::Wrong {
            self.findings.fault(FaultKind::DataChecksum, channel, place, "the data checksum is wrong");
        }
        if !has_sound_secondary_header(&found.header, found.bytes) {
            self.findings.fault(FaultKind::HeaderChecksum, channel, place, "the secondary header's checksum is wrong");
        }
    }

    /// Checks that the file begins with a setup record and then a time packet (10.5.1.a and b).
    #[inline]
    fn check_order(&mut self, Stamp { channel, data_type, .. }: Stamp, place: Place) {
        self.has_data_packet |= data_type.is_data();
        if std::mem::replace(&mut self.has_dynamic_packet, true) {
            return;
        }
        if let Some(attributes) = &self.declarations.first {
            self.timeline.end_setup_with(attributes);
        } else {
            self.findings.fault(FaultKind::Order, channel, place, "the first packet is no setup record (10.5.1.a)");
        }
        if !data_type.is_time() {
            let text = "the first dynamic packet is no time packet (10.5.1.b)";
            self.findings.fault(FaultKind::Order, channel, place, text);
        }
    }

    /// Whether the medium has, right after the file, the next packet of one of its channels.
    fn goes_on_after_its_end(&self) -> bool {
        let mut bytes = [0; HEADER_LEN];
        let has_room = self.medium.size().saturating_sub(self.bytes.end) >= HEADER_LEN as u64;
        if !has_room || self.medium.read_at(&mut bytes, self.bytes.end).is_err() {
            return false;
        }
        let Ok(Header { stamp, .. }) = Header::parse(&bytes) else { return false };
        let is_near = |latest: Place| Place::of(0, &stamp, None).ticks_since(&latest).abs() < MIN_RESET;
        !stamp.data_type.is_computer_generated()
            && self.extent.latest().is_some_and(is_near)
            && self.channels.get(&stamp.channel).is_some_and(|channel| channel.is_followed_by(&stamp))
    }

    fn finish(mut self, Circumstances { year: hint, entry_times, .. }: Circumstances<'_>) -> Inspection {
        let goes_on = self.goes_on_after_its_end();
        let size = self.bytes.end - self.bytes.start;
        let findings = &mut self.findings;
        let start = self.extent.first().unwrap_or_default();
        let end = self.extent.latest().unwrap_or_default().at_byte(size);
        // A later record that no packet follows has not been in force.
        if !self.has_dynamic_packet {
            self.declarations.end_record(findings);
        }
        if !self.has_data_packet {
            findings.add_fault(new_fault(FaultKind::Order, size), None, "there is no data packet (10.5.1.c)");
        }
        self.declarations.check_absent(|id| self.channels.contains_key(&id), start, end, findings);
        self.index.finish(self.declarations.needs_index, end, findings);
        let finish = |channel: ChannelState| channel.finish(&self.declarations, &self.extent, &self.axis, findings);
        let channels: Vec<_> = self.channels.into_values().map(finish).collect();
        let packets = channels.iter().map(|channel| channel.packets).sum();
        findings.judge_faults(FAULTS_OF_ANY_FILE);
        if packets > 0 {
            findings.judge(WARNINGS_OF_ANY_PACKET);
        }
        if packets > self.packets_without_checksum {
            findings.judge_faults([FaultKind::DataChecksum]);
        }
        let span = self.timeline.span(hint);
        if let Some((times, span)) = entry_times.zip(span) {
            times.check(span.end.duration_since(span.start), end, findings);
        }
        if goes_on {
            entry::warn_that_it_goes_on(end, findings);
        }
        let attributes = self.declarations.first.unwrap_or_default();
        let mut inspection = Inspection {
            packets,
            bytes: size,
            start: span.map(|span| span.start),
            end: span.map(|span| span.end),
            year_from: span.map(|span| span.year.name()),
            setup: attributes.main,
            original: attributes.is_original,
            modified: if attributes.is_original == Some(true) { None } else { attributes.modified },
            removed_channels: attributes.removed,
            filtered_channels: attributes.filtered,
            slot_seconds: self.axis.slot_seconds(),
            channels,
            packets_without_checksum: self.packets_without_checksum,
            ..Inspection::default()
        };
        let first_date = self.timeline.first_date(hint);
        let origin = match (self.clock, first_date, span) {
            (Some((_, place)), Some((date, _)), Some(span)) => Some(Origin { place, date, start: span.start }),
            _ => None,
        };
        self.findings.report(&mut inspection, origin, &self.declarations.names);
        inspection
    }
}
