//! The counts of one channel, and the checks that compare each of its packets with those before it.

use rmm_packet::{Checksum, DataType, Found, Stamp};

use super::activity::{Activity, TimeAxis};
use super::declarations::{Declaration, Declarations};
use super::edges::Edges;
use super::envelope::Structure;
use super::extent::Extent;
use super::findings::{Findings, Occurrence};
use super::messages::MessageChecks;
use super::place::Place;
use super::rhythm::Rhythm;
use super::time_channel::TimeChannel;
use super::{Channel, FaultKind, TypeCount, WarningKind};
use crate::SECOND;

/// The most data types that are counted for one channel. Only channel 0 should have more than one.
const MAX_TYPES: usize = 8;

pub(super) struct ChannelState {
    last: Stamp,
    bytes: u64,
    packets: u64,
    types: Vec<(DataType, u64)>,
    pub activity: Activity,
    declaration: Declaration,
    structure: Option<Structure>,
    pub edges: Edges,
    /// There once the channel has had a data packet.
    rhythm: Option<Box<Rhythm>>,
    /// There once the channel has had a time packet.
    time: Option<Box<TimeChannel>>,
    pub messages: MessageChecks,
}

impl ChannelState {
    /// Makes the state of a channel that begins with `first`, so that `first` does not count as a sequence gap.
    /// `enabled_at` is where a later setup record has enabled it, if one has.
    pub fn starting_at(first: Stamp, enabled_at: Option<Place>) -> Self {
        Self {
            last: Stamp { sequence: first.sequence.wrapping_sub(1), ..first },
            bytes: 0,
            packets: 0,
            types: Vec::new(),
            activity: Activity::default(),
            declaration: Declaration::default(),
            structure: None,
            edges: Edges::new(enabled_at),
            rhythm: None,
            time: None,
            messages: MessageChecks::default(),
        }
    }

    /// Counts and checks the channel's next packet.
    #[inline]
    pub fn add(
        &mut self,
        found: &Found<'_>,
        place: Place,
        declarations: &Declarations,
        extent: &mut Extent,
        findings: &mut Findings<'_>,
    ) {
        let stamp = found.header.stamp;
        let Stamp { channel, data_type, .. } = stamp;
        let last = std::mem::replace(&mut self.last, stamp);
        self.count(found);
        if stamp.sequence != last.sequence.wrapping_add(1) {
            let text = format_args!("sequence number {} follows {}", stamp.sequence, last.sequence);
            findings.fault(FaultKind::SequenceGap, channel, place, text);
        }
        // The recorder's own packets have no input and no rate, and several writers may add them.
        if data_type.is_computer_generated() {
            return;
        }
        let ticks = stamp.ticks_since(last.counter);
        if ticks < 0 {
            let text = format_args!("the counter goes back by {} s", -ticks as f64 / SECOND as f64);
            findings.fault(FaultKind::CounterStep, channel, place, text);
        }
        extent.add(channel, data_type, place, ticks < 0, findings);
        declarations.refresh(channel, &mut self.declaration);
        self.check_type(found, Occurrence::at(channel, place), findings);
        let interval = self.edges.add(place);
        if data_type.is_time() {
            let time = self.time.get_or_insert_with(|| TimeChannel::new(channel).into());
            time.add(found, place, interval, self.declaration.has_external_time, findings);
        } else {
            let rhythm = self.rhythm.get_or_insert_with(|| Rhythm::starting_at(place, data_type, found.body()).into());
            rhythm.add(place, interval);
        }
    }

    /// Whether a packet with this `stamp` would be the channel's next, by its sequence number.
    pub fn is_followed_by(&self, stamp: &Stamp) -> bool {
        stamp.sequence == self.last.sequence.wrapping_add(1)
    }

    #[inline]
    fn count(&mut self, found: &Found<'_>) {
        self.packets += 1;
        self.bytes += u64::from(found.header.packet_length);
        let data_type = found.header.stamp.data_type;
        if let Some((_, count)) = self.types.iter_mut().find(|(known, _)| *known == data_type) {
            *count += 1;
        } else if self.types.len() < MAX_TYPES {
            self.types.push((data_type, 1));
        }
    }

    #[inline]
    fn check_type(&mut self, found: &Found<'_>, here: Occurrence, findings: &mut Findings<'_>) {
        self.declaration.check(found.header.stamp.data_type, here, findings);
        if found.checksum == Checksum::Wrong {
            return;
        }
        let structure = Structure::of(found);
        if let Some(last) = self.structure.replace(structure)
            && last != structure
        {
            structure.compare(&last, self.declaration.has_type(), here, findings);
        }
    }

    /// Makes the checks that need the whole recording, and describes the channel.
    pub fn finish(
        self,
        declarations: &Declarations,
        extent: &Extent,
        axis: &TimeAxis,
        findings: &mut Findings<'_>,
    ) -> Channel {
        let id = self.last.channel;
        let edges = self.edges.finish(extent);
        findings.judge(self.messages.judged());
        if self.packets > 1 {
            findings.judge_faults([FaultKind::SequenceGap, FaultKind::CounterStep]);
            findings.judge([WarningKind::FormatChange, WarningKind::LatePacket]);
        }
        if let Some(time) = &self.time {
            time.finish(&edges, extent, findings);
        }
        let has_regular_data = self.rhythm.is_some_and(|rhythm| rhythm.finish(id, &edges, extent, findings));
        let first = self.types.first().map_or(self.last.data_type, |it| it.0);
        let has_several_types = self.types.len() > 1;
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
            name: declarations.names.get(&id).cloned(),
            packets: self.packets,
            bytes: self.bytes,
            types: if has_several_types { self.types.iter().map(count).collect() } else { Vec::new() },
            activity: axis.counts(self.activity),
            regular: has_regular_data || self.time.is_some(),
        }
    }
}
