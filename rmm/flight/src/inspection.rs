//! Lists a recording's channels and faults.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::Range;

use jiff::civil::DateTime;
use rmm_packet::{
    Attributes, Cause, Checksum, DataType, Found, Header, HeaderError, Item, Stamp, TimePacket, Timeline, Walk,
    YearHint, has_sound_secondary_header, setup,
};
use serde::Serialize;

use crate::activity::{Activity, TimeAxis};
use crate::{Reading, SECOND};

const MAX_FAULTS: usize = 50_000;
/// The most data types that are counted for one channel. Only channel 0 should have more than one.
const MAX_TYPES: usize = 8;
/// Smaller steps are not reported, since time packets have only hundredths of a second and the counter drifts.
const MIN_TIME_STEP: i64 = SECOND / 20;

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The number of whole packets with a sound header.
    pub packets: u64,
    pub bytes: u64,
    pub start: Option<DateTime>,
    pub end: Option<DateTime>,
    /// Where the year is from, as [`rmm_packet::YearSource::name`] gives it.
    pub year_from: Option<&'static str>,
    pub setup: BTreeMap<&'static str, String>,
    /// Whether the setup record calls the recording original rather than modified (10.11). `None` if the record does
    /// not say.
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
    /// The data type of the channel's first packet.
    #[serde(rename = "type")]
    pub data_type: u8,
    pub type_name: String,
    pub name: Option<String>,
    pub packets: u64,
    pub bytes: u64,
    /// The number of packets of each data type. It is empty unless the channel has more than one type.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub types: Vec<TypeCount>,
    /// The number of the channel's packets in each slot of time.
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
    /// Where the fault is, in bytes from the start of the file.
    pub offset: u64,
    pub kind: FaultKind,
    pub channel: Option<u16>,
    pub text: String,
}

struct ChannelStatistics {
    last: Stamp,
    /// The channel's last time packet, and its counter.
    time: Option<(TimePacket, u64)>,
    bytes: u64,
    packets: u64,
    types: Vec<(DataType, u64)>,
    activity: Activity,
}

impl ChannelStatistics {
    /// Makes the statistics of a channel that begins with `first`, so that `first` does not count as a sequence gap.
    fn starting_at(first: Stamp) -> Self {
        let last = Stamp { sequence: first.sequence.wrapping_sub(1), ..first };
        Self { last, time: None, bytes: 0, packets: 0, types: Vec::new(), activity: Activity::default() }
    }

    fn count(&mut self, header: &Header) {
        self.packets += 1;
        self.bytes += u64::from(header.packet_length);
        let data_type = header.stamp.data_type;
        if let Some((_, count)) = self.types.iter_mut().find(|(known, _)| *known == data_type) {
            *count += 1;
        } else if self.types.len() < MAX_TYPES {
            self.types.push((data_type, 1));
        }
    }
}

#[derive(Default)]
struct Faults {
    /// The offset of the file on its medium.
    file_offset: u64,
    listed: Vec<Fault>,
    not_listed: u64,
}

impl Faults {
    fn add(&mut self, offset: u64, kind: FaultKind, channel: Option<u16>, text: impl std::fmt::Display) {
        if self.listed.len() < MAX_FAULTS {
            self.listed.push(Fault { offset: offset - self.file_offset, kind, channel, text: text.to_string() });
        } else {
            self.not_listed += 1;
        }
    }
}

#[derive(Default)]
struct Inspector {
    channels: BTreeMap<u16, ChannelStatistics>,
    axis: TimeAxis,
    timeline: Timeline,
    attributes: Option<Attributes>,
    faults: Faults,
    /// The gap that the walk is in.
    gap: Option<(Range<u64>, Cause)>,
    has_dynamic_packet: bool,
    has_data_packet: bool,
}

/// Reads all the `bytes` of a file, and describes its channels and faults.
pub fn inspect(reading: &mut Reading<'_>, bytes: Range<u64>, hint: YearHint) -> io::Result<Inspection> {
    let mut inspector =
        Inspector { faults: Faults { file_offset: bytes.start, ..Faults::default() }, ..Inspector::default() };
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
                if let Some(header) = &header {
                    inspector.timeline.add_setup(setup::text_in(header, part, offset));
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
        let text = format_args!("{} bytes of the medium cannot be read", hole.end - hole.start);
        inspector.faults.add(hole.start, FaultKind::Unreadable, None, text);
    }
    Ok(inspector.finish(bytes, hint))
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
        let mut add_fault =
            |kind, text: std::fmt::Arguments<'_>| self.faults.add(found.offset, kind, Some(stamp.channel), text);
        if found.checksum == Checksum::Wrong {
            add_fault(FaultKind::DataChecksum, format_args!("the data checksum is wrong"));
        }
        if stamp.data_type.is_time() && time.is_none() && found.checksum != Checksum::Wrong {
            add_fault(FaultKind::NoTime, format_args!("the time packet gives no time"));
        }
        if !has_sound_secondary_header(&found.header, found.bytes) {
            add_fault(FaultKind::HeaderChecksum, format_args!("the secondary header's checksum is wrong"));
        }
        let statistics = self.channels.entry(stamp.channel).or_insert_with(|| ChannelStatistics::starting_at(stamp));
        let last = std::mem::replace(&mut statistics.last, stamp);
        let seconds = |ticks: i64| ticks as f64 / SECOND as f64;
        if stamp.sequence != last.sequence.wrapping_add(1) {
            add_fault(
                FaultKind::SequenceGap,
                format_args!("sequence number {} follows {}", stamp.sequence, last.sequence),
            );
        }
        let ticks = stamp.ticks_since(last.counter);
        if ticks < 0 && !stamp.data_type.is_computer_generated() {
            add_fault(FaultKind::CounterStep, format_args!("the counter goes back by {} s", seconds(-ticks)));
        }
        if let Some(current) = time
            && let Some((previous, counter)) = statistics.time.replace((current, stamp.counter))
        {
            let ticks = stamp.ticks_since(counter);
            let step = current.ticks_since(&previous) - ticks;
            if step.abs() > MIN_TIME_STEP + ticks.abs() / 1000 {
                add_fault(
                    FaultKind::TimeStep,
                    format_args!("the time steps by {:+.2} s against the counter", seconds(step)),
                );
            }
        }
        statistics.count(&found.header);
        self.axis.add(&stamp, &mut statistics.activity);
    }

    /// Checks that the file begins with a setup record and then a time packet (10.5.1.a and b).
    fn check_order(&mut self, found: &Found<'_>) {
        let Stamp { channel, data_type, .. } = found.header.stamp;
        self.has_data_packet |= !data_type.is_computer_generated() && !data_type.is_time();
        if self.has_dynamic_packet || data_type == DataType::SETUP_RECORD {
            return;
        }
        self.has_dynamic_packet = true;
        self.attributes = self.timeline.end_setup();
        let mut add_fault = |text: &str| self.faults.add(found.offset, FaultKind::Order, Some(channel), text);
        if self.channels.is_empty() {
            add_fault("the first packet is no setup record (10.5.1.a)");
        }
        if !data_type.is_time() {
            add_fault("the first dynamic packet is no time packet (10.5.1.b)");
        }
    }

    fn finish(mut self, bytes: Range<u64>, hint: YearHint) -> Inspection {
        if !self.has_data_packet {
            self.faults.add(bytes.end, FaultKind::Order, None, "there is no data packet (10.5.1.c)");
        }
        self.faults.listed.sort_by_key(|fault| fault.offset);
        let mut attributes = self.attributes.or(self.timeline.end_setup()).unwrap_or_default();
        let span = self.timeline.span(hint);
        let describe = |(id, statistics): (u16, ChannelStatistics)| {
            let first = statistics.types.first().map_or(statistics.last.data_type, |it| it.0);
            let has_several_types = statistics.types.len() > 1;
            let count =
                |&(it, packets): &(DataType, u64)| TypeCount { data_type: it.0, type_name: it.to_string(), packets };
            Channel {
                id,
                data_type: first.0,
                type_name: if has_several_types && first.is_computer_generated() {
                    "Computer-generated".into()
                } else {
                    first.to_string()
                },
                name: attributes.channel_names.remove(&id),
                packets: statistics.packets,
                bytes: statistics.bytes,
                types: if has_several_types { statistics.types.iter().map(count).collect() } else { Vec::new() },
                activity: self.axis.counts(statistics.activity),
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
            modified: if attributes.is_original == Some(true) { None } else { attributes.modified },
            removed_channels: attributes.removed,
            slot_seconds: self.axis.slot_seconds(),
            channels,
            faults: self.faults.listed,
            faults_not_listed: self.faults.not_listed,
        }
    }
}

/// Writes the text of the setup record that a file's `bytes` begin with. Fails if that is missing or damaged.
pub fn write_setup(reading: &mut Reading<'_>, bytes: Range<u64>, out: &mut dyn Write) -> io::Result<()> {
    let mut walk = Walk::new(reading, bytes);
    let mut header = None;
    while let Some(item) = walk.next()? {
        match item {
            Item::Packet(found) if found.header.stamp.data_type == DataType::SETUP_RECORD => {
                header = Some(found.header);
                write_without_nuls(setup::text_in(&found.header, found.bytes, 0), out)?;
                if found.checksum == Checksum::Wrong {
                    return Err(io::Error::other("its setup record has a wrong checksum"));
                }
            }
            Item::Rest(offset, part) => {
                if let Some(header) = &header {
                    write_without_nuls(setup::text_in(header, part, offset), out)?;
                }
            }
            Item::Gap(_, cause) if header.is_some() => {
                return Err(io::Error::other(format!("its setup record may not be whole: {cause}")));
            }
            _ => break,
        }
    }
    if header.is_none() {
        return Err(io::Error::other("it does not begin with a setup record"));
    }
    Ok(())
}

/// Writes a setup record's `text`, less the NULs with which recorders pad it.
fn write_without_nuls(text: &[u8], out: &mut dyn Write) -> io::Result<()> {
    for part in text.split(|&byte| byte == 0) {
        out.write_all(part)?;
    }
    Ok(())
}
