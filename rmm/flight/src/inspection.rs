//! What a recording holds, and what is wrong with it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::Range;

use jiff::civil::DateTime;
use rmm_packet::{
    Attributes, Cause, Checksum, DataType, Found, HeaderError, Item, Stamp, TimePacket, Timeline, Walk, YearHint,
    has_sound_secondary_header, setup,
};
use serde::Serialize;

use crate::activity::{Activity, Axis};
use crate::{Reading, SECOND};

const MAX_FAULTS: usize = 50_000;
/// Only channel 0 should have more than one.
const MAX_TYPES: usize = 8;
/// Time packets have hundredths of a second, and the counter's crystal drifts.
const MIN_TIME_STEP: i64 = SECOND / 20;

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// Whole ones with a sound header.
    pub packets: u64,
    pub bytes: u64,
    pub start: Option<DateTime>,
    pub end: Option<DateTime>,
    /// See [`rmm_packet::YearSource::name`].
    pub year_from: Option<&'static str>,
    pub setup: BTreeMap<&'static str, String>,
    /// Whether the setup record calls it an original recording or a modified one (10.11), if it says.
    pub original: Option<bool>,
    /// The date of the modification, as the setup record has it.
    pub modified: Option<String>,
    pub removed_channels: BTreeSet<u16>,
    /// The length of each slot of a channel's activity.
    pub slot_seconds: f64,
    pub channels: Vec<Channel>,
    pub faults: Vec<Fault>,
    pub faults_not_listed: u64,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Channel {
    pub id: u16,
    /// Of its first packet.
    #[serde(rename = "type")]
    pub data_type: u8,
    pub type_name: String,
    pub name: Option<String>,
    pub packets: u64,
    pub bytes: u64,
    /// Empty unless it has more than one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub types: Vec<TypeCount>,
    /// Its packets in each slot of time.
    pub activity: Vec<u32>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct TypeCount {
    #[serde(rename = "type")]
    pub data_type: u8,
    pub type_name: String,
    pub packets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FaultKind {
    HeaderChecksum,
    DataChecksum,
    SequenceGap,
    LostSync,
    CutPacket,
    CutEnd,
    Unreadable,
    NoTime,
    TimeStep,
    CounterStep,
    Order,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// From the start of the file.
    pub offset: u64,
    pub kind: FaultKind,
    pub channel: Option<u16>,
    pub text: String,
}

struct Tally {
    last: Stamp,
    time: Option<(TimePacket, u64)>,
    bytes: u64,
    packets: u64,
    types: Vec<(DataType, u64)>,
    activity: Activity,
}

#[derive(Default)]
struct Faults {
    /// Of the file on its medium.
    base: u64,
    listed: Vec<Fault>,
    more: u64,
}

impl Faults {
    fn add(&mut self, offset: u64, kind: FaultKind, channel: Option<u16>, text: impl std::fmt::Display) {
        match self.listed.len() {
            ..MAX_FAULTS => {
                self.listed.push(Fault { offset: offset - self.base, kind, channel, text: text.to_string() })
            }
            _ => self.more += 1,
        }
    }
}

#[derive(Default)]
struct Inspector {
    channels: BTreeMap<u16, Tally>,
    axis: Axis,
    timeline: Timeline,
    attributes: Option<Attributes>,
    faults: Faults,
    /// The gap that the walk is in.
    gap: Option<(Range<u64>, Cause)>,
    has_dynamic: bool,
    has_data: bool,
}

/// Reads all the `bytes` of a file.
pub fn inspect(reading: &mut Reading<'_>, bytes: Range<u64>, hint: YearHint) -> io::Result<Inspection> {
    let mut inspector = Inspector { faults: Faults { base: bytes.start, ..Faults::default() }, ..Inspector::default() };
    let mut walk = Walk::new(&mut *reading, bytes.clone());
    let mut header = None;
    while let Some(item) = walk.next()? {
        match item {
            Item::Packet(found) => {
                header = Some(found.header);
                inspector.end_gap(false);
                inspector.add(&found);
            }
            Item::Rest(offset, part) => {
                header.iter().for_each(|it| inspector.timeline.add_setup(setup::text_in(it, part, offset)))
            }
            Item::Gap(part, cause) => inspector.gap.get_or_insert((part.clone(), cause)).0.end = part.end,
        }
    }
    inspector.end_gap(true);
    for hole in &reading.unreadable {
        let text = format_args!("{} bytes of the medium cannot be read", hole.end - hole.start);
        inspector.faults.add(hole.start, FaultKind::Unreadable, None, text);
    }
    Ok(inspector.conclude(bytes, hint))
}

impl Inspector {
    fn end_gap(&mut self, is_last: bool) {
        let Some((bytes, cause)) = self.gap.take() else { return };
        let length = bytes.end - bytes.start;
        let place = if is_last { "to the end" } else { "to the next packet" };
        let kind = match cause {
            Cause::Cut if is_last => {
                let text = format_args!("the file ends {length} bytes into a packet");
                return self.faults.add(bytes.start, FaultKind::CutEnd, None, text);
            }
            Cause::Cut => FaultKind::CutPacket,
            Cause::NoPacket(HeaderError::Checksum { .. }) => FaultKind::HeaderChecksum,
            Cause::NoPacket(_) | Cause::Unreadable => FaultKind::LostSync,
        };
        self.faults.add(bytes.start, kind, None, format_args!("{cause}; {length} bytes are skipped, {place}"));
    }

    fn add(&mut self, found: &Found<'_>) {
        let stamp = found.header.stamp;
        let time = found.time();
        self.check_order(found);
        if stamp.data_type == DataType::SETUP_RECORD {
            self.timeline.add_setup(setup::text_in(&found.header, found.bytes, 0));
        }
        self.timeline.add(&stamp, time);
        let mut fault =
            |kind, text: std::fmt::Arguments<'_>| self.faults.add(found.offset, kind, Some(stamp.channel), text);
        if found.checksum == Checksum::Wrong {
            fault(FaultKind::DataChecksum, format_args!("the data checksum is wrong"));
        }
        if stamp.data_type.is_time() && time.is_none() && found.checksum != Checksum::Wrong {
            fault(FaultKind::NoTime, format_args!("the time packet gives no time"));
        }
        if !has_sound_secondary_header(&found.header, found.bytes) {
            fault(FaultKind::HeaderChecksum, format_args!("the secondary header's checksum is wrong"));
        }
        let tally = self.channels.entry(stamp.channel).or_insert_with(|| {
            let last = Stamp { sequence: stamp.sequence.wrapping_sub(1), ..stamp };
            let (time, bytes, packets, types, activity) = Default::default();
            Tally { last, time, bytes, packets, types, activity }
        });
        let last = std::mem::replace(&mut tally.last, stamp);
        let seconds = |ticks: i64| ticks as f64 / SECOND as f64;
        if stamp.sequence != last.sequence.wrapping_add(1) {
            fault(FaultKind::SequenceGap, format_args!("sequence number {} follows {}", stamp.sequence, last.sequence));
        }
        if let (ticks @ ..0, false) = (stamp.ticks_since(last.counter), stamp.data_type.is_computer_generated()) {
            fault(FaultKind::CounterStep, format_args!("the counter goes back by {} s", seconds(-ticks)));
        }
        if let Some((now, (then, counter))) =
            time.and_then(|now| Some((now, tally.time.replace((now, stamp.counter))?)))
        {
            let ticks = stamp.ticks_since(counter);
            let step = now.ticks_since(&then) - ticks;
            if step.abs() > MIN_TIME_STEP + ticks.abs() / 1000 {
                fault(
                    FaultKind::TimeStep,
                    format_args!("the time steps by {:+.2} s against the counter", seconds(step)),
                );
            }
        }
        tally.packets = tally.packets + 1;
        tally.bytes = tally.bytes + u64::from(found.header.packet_length);
        match tally.types.iter_mut().find(|(known, _)| *known == stamp.data_type) {
            Some((_, count)) => *count += 1,
            None => tally.types.extend((tally.types.len() < MAX_TYPES).then_some((stamp.data_type, 1))),
        }
        self.axis.add(&stamp, &mut tally.activity);
    }

    /// 10.5.1.a and b.
    fn check_order(&mut self, found: &Found<'_>) {
        let Stamp { channel, data_type, .. } = found.header.stamp;
        self.has_data |= !data_type.is_computer_generated() && !data_type.is_time();
        if self.has_dynamic || data_type == DataType::SETUP_RECORD {
            return;
        }
        (self.has_dynamic, self.attributes) = (true, self.timeline.end_setup());
        let mut fault = |text: &str| self.faults.add(found.offset, FaultKind::Order, Some(channel), text);
        if self.channels.is_empty() {
            fault("the first packet is no setup record (10.5.1.a)");
        }
        if !data_type.is_time() {
            fault("the first dynamic packet is no time packet (10.5.1.b)");
        }
    }

    fn conclude(mut self, bytes: Range<u64>, hint: YearHint) -> Inspection {
        if !self.has_data {
            self.faults.add(bytes.end, FaultKind::Order, None, "there is no data packet (10.5.1.c)");
        }
        self.faults.listed.sort_by_key(|fault| fault.offset);
        let mut attributes = self.attributes.or(self.timeline.end_setup()).unwrap_or_default();
        let span = self.timeline.span(hint);
        let describe = |(id, tally): (u16, Tally)| {
            let first = tally.types.first().map_or(tally.last.data_type, |it| it.0);
            let has_more = tally.types.len() > 1;
            let count =
                |&(it, packets): &(DataType, u64)| TypeCount { data_type: it.0, type_name: it.to_string(), packets };
            Channel {
                id,
                data_type: first.0,
                type_name: if has_more && first.is_computer_generated() {
                    "Computer-generated".into()
                } else {
                    first.to_string()
                },
                name: attributes.channel_names.remove(&id),
                packets: tally.packets,
                bytes: tally.bytes,
                types: tally.types.iter().filter(|_| has_more).map(count).collect(),
                activity: self.axis.counts(tally.activity),
            }
        };
        let channels: Vec<_> = self.channels.into_iter().map(describe).collect();
        Inspection {
            packets: channels.iter().map(|channel| channel.packets).sum(),
            bytes: bytes.end - bytes.start,
            start: span.map(|span| span.start),
            end: span.map(|span| span.end),
            year_from: span.map(|span| span.year.name()),
            setup: attributes.main,
            original: attributes.is_original,
            modified: attributes.modified.filter(|_| attributes.is_original != Some(true)),
            removed_channels: attributes.removed,
            slot_seconds: self.axis.slot_seconds(),
            channels,
            faults: self.faults.listed,
            faults_not_listed: self.faults.more,
        }
    }
}

/// Writes the text of the setup record that a file's `bytes` begin with. Fails if that is missing or damaged.
pub fn write_setup(reading: &mut Reading<'_>, bytes: Range<u64>, out: &mut dyn Write) -> io::Result<()> {
    let mut walk = Walk::new(reading, bytes);
    let mut header = None;
    // Writers pad the text with NULs.
    let mut write = |text: &[u8]| text.split(|&byte| byte == 0).try_for_each(|part| out.write_all(part));
    while let Some(item) = walk.next()? {
        match item {
            Item::Packet(found) if found.header.stamp.data_type == DataType::SETUP_RECORD => {
                write(setup::text_in(header.insert(found.header), found.bytes, 0))?;
                if found.checksum == Checksum::Wrong {
                    return Err(io::Error::other("its setup record has a wrong checksum"));
                }
            }
            Item::Rest(offset, part) => header.iter().try_for_each(|it| write(setup::text_in(it, part, offset)))?,
            Item::Gap(_, cause) if header.is_some() => {
                return Err(io::Error::other(format!("its setup record may not be whole: {cause}")));
            }
            _ => break,
        }
    }
    header.map(drop).ok_or_else(|| io::Error::other("it does not begin with a setup record"))
}
