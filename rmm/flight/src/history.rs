//! Tells a flight's continuation from the remains of another flight.
//!
//! A recorder writes each flight over the last, often with the same packets at the same places, and with a counter that
//! began at the same moment of its start-up. So no single sign is enough. Sequence numbers, the counter and checksums
//! show where the flight may have ended, and the next time packet decides whether it did.

use std::collections::BTreeMap;

use rmm_packet::{Checksum, DataType, Found, Header, Sequel, Stamp, TimePacket};

use crate::{Certainty, SECOND};

/// The most ticks expected between consecutive packets. A packet is recorded within 1.1 s of its counter (10.6.1.g),
/// and time packets come each second.
const NEAR_TICKS: i64 = 2 * SECOND;
/// The wider limit for packets that may come late, and for recordings that have no regular time packets.
const FAR_TICKS: i64 = 60 * SECOND;
/// The time may differ from the counter by this much, so that a leap second counts as no step.
const TIME_TOLERANCE: i64 = SECOND * 11 / 10;
/// The factor by which the bytes in a gap may have been recorded more slowly than the recording's average.
const MAX_SLOWDOWN: f64 = 4.0;
/// The fewest bytes in a second of a recording, which holds at least a time packet.
const MIN_BYTES_PER_SECOND: u64 = 32;
/// Two parts with a longer gap between them are joined only on the evidence of a time packet.
const MAX_UNTIMED_GAP: u64 = 16 << 20;

/// A packet without its data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PacketSummary {
    pub offset: u64,
    pub header: Header,
    pub checksum: Checksum,
    pub sequel: Sequel,
    pub time: Option<TimePacket>,
}

impl PacketSummary {
    pub fn of(found: &Found<'_>) -> Self {
        let Found { offset, header, checksum, sequel, .. } = *found;
        Self { offset, header, checksum, sequel, time: found.time() }
    }

    pub fn length(&self) -> u64 {
        self.header.packet_length.into()
    }

    pub fn end(&self) -> u64 {
        self.offset + self.length()
    }

    pub fn is_setup(&self) -> bool {
        self.header.stamp.data_type == DataType::SETUP_RECORD
    }

    /// Whether the packet is of a type that must be recorded soon after its counter says (10.6.1.g).
    fn is_recorded_promptly(&self) -> bool {
        !self.header.stamp.data_type.is_computer_generated()
    }
}

struct ChannelHistory {
    last: Stamp,
    shortest_packet: u64,
    /// The channel's last time packet, and its counter.
    time: Option<(TimePacket, u64)>,
}

impl ChannelHistory {
    /// The number of sequence numbers that were skipped between the channel's last packet and `stamp`.
    fn packets_missing_before(&self, stamp: &Stamp) -> u8 {
        stamp.sequence.wrapping_sub(self.last.sequence).wrapping_sub(1)
    }
}

/// How often a recording's sequence numbers or checksums were right. Some recorders always get them wrong, and then a
/// wrong value is no evidence.
#[derive(Default)]
struct ErrorStatistics {
    right: u64,
    wrong: u64,
}

impl ErrorStatistics {
    fn record(&mut self, is_right: bool) {
        if is_right {
            self.right += 1;
        } else {
            self.wrong += 1;
        }
    }

    fn is_reliable(&self) -> bool {
        self.wrong <= 1 + self.right / 4
    }
}

/// The ticks between a time packet and the one before it, by their counters and by the times that they give.
#[derive(Clone, Copy)]
pub(crate) struct TimeStep {
    pub by_counter: i64,
    pub by_time: i64,
}

impl TimeStep {
    pub fn size(self) -> i64 {
        self.by_time - self.by_counter
    }

    pub fn is_negligible(self) -> bool {
        self.size().abs() <= TIME_TOLERANCE + self.by_counter.abs() / 1000
    }
}

/// Evidence on whether a recording continues after a break, counted from each channel's first packet after the break.
#[derive(Default)]
struct ContinuityEvidence {
    /// The number of known channels whose counter advances as expected.
    advancing: u32,
    /// The number of known channels whose counter goes back.
    going_back: u32,
    /// The number of known channels whose counter advances too far.
    jumping: u32,
    /// The number of channels, known or not, whose counter is close enough to the recording's latest counter.
    near: u32,
    /// The number of channels whose counter is too far from the recording's latest counter.
    far: u32,
    /// The most ticks by which a channel is ahead of the recording's latest counter.
    ahead: i64,
    out_of_sequence: u32,
    /// The fewest bytes that the packets with the missing sequence numbers can have taken.
    missing_bytes: u64,
    has_other_type: bool,
}

/// Statistics of a recording's packets so far, used to judge whether further packets belong to the recording.
#[derive(Default)]
pub(crate) struct PacketHistory {
    channels: BTreeMap<u16, ChannelHistory>,
    /// The counter of the last packet that was not computer-generated.
    latest_counter: Option<u64>,
    /// The counter of the setup record, which many writers leave at 0.
    setup_counter: Option<u64>,
    /// The counter of the last time packet, once there have been two.
    last_time_counter: Option<u64>,
    sequences: ErrorStatistics,
    checksums: ErrorStatistics,
    is_torn: bool,
    bytes: u64,
    ticks: i64,
    longest_step: i64,
}

impl PacketHistory {
    pub fn add(&mut self, packet: &PacketSummary) {
        let stamp = packet.header.stamp;
        let sequences = &mut self.sequences;
        let known = self
            .channels
            .entry(stamp.channel)
            .and_modify(|it| sequences.record(it.packets_missing_before(&stamp) == 0));
        let channel = known.or_insert(ChannelHistory { last: stamp, shortest_packet: u64::MAX, time: None });
        channel.last = stamp;
        channel.shortest_packet = channel.shortest_packet.min(packet.length());
        if let Some(time) = packet.time
            && channel.time.replace((time, stamp.counter)).is_some()
        {
            self.last_time_counter = Some(stamp.counter);
        }
        self.is_torn = packet.checksum == Checksum::Wrong && self.checksums.is_reliable();
        if packet.checksum != Checksum::Absent {
            self.checksums.record(packet.checksum != Checksum::Wrong);
        }
        if packet.is_recorded_promptly() {
            let step = self.latest_counter.replace(stamp.counter).map_or(0, |latest| stamp.ticks_since(latest));
            if step.abs() <= FAR_TICKS {
                self.ticks += step;
                self.longest_step = self.longest_step.max(step);
            }
            self.bytes += packet.length();
        } else if packet.is_setup() && stamp.counter != 0 {
            self.setup_counter = Some(stamp.counter);
        }
    }

    /// Whether the last packet's checksum is wrong, where others are right.
    pub fn is_torn(&self) -> bool {
        self.is_torn
    }

    /// Whether `packet` has its channel's next sequence number. That is not known for a channel that has had no packet,
    /// or in a recording's first second, which may all be another flight's.
    pub fn is_in_sequence(&self, packet: &PacketSummary) -> Option<bool> {
        self.last_time_counter?;
        let channel = self.channels.get(&packet.header.stamp.channel)?;
        Some(channel.packets_missing_before(&packet.header.stamp) == 0)
    }

    pub fn time_step(&self, packet: &PacketSummary) -> Option<TimeStep> {
        let time = packet.time?;
        let stamp = packet.header.stamp;
        let (previous, counter) = self.channels.get(&stamp.channel)?.time?;
        Some(TimeStep { by_counter: stamp.ticks_since(counter), by_time: time.ticks_since(&previous) })
    }

    /// Whether `packet`, which directly follows the last packet, has the expected sequence number, type and counter.
    pub fn is_followed_by(&self, packet: &PacketSummary) -> bool {
        let stamp = packet.header.stamp;
        let is_near = |max_ticks_behind: i64| {
            let since_setup = || {
                self.setup_counter
                    .is_none_or(|setup_counter| (-NEAR_TICKS..=FAR_TICKS).contains(&stamp.ticks_since(setup_counter)))
            };
            self.latest_counter.map_or_else(since_setup, |latest| {
                (-max_ticks_behind..=NEAR_TICKS).contains(&stamp.ticks_since(latest))
            })
        };
        let fits = match self.channels.get(&stamp.channel) {
            Some(channel) if channel.packets_missing_before(&stamp) != 0 && self.sequences.is_reliable() => false,
            _ if packet.is_setup() => is_near(NEAR_TICKS),
            _ if !packet.is_recorded_promptly() => self.latest_counter.is_none() || is_near(FAR_TICKS),
            Some(ChannelHistory { last, .. }) => {
                let step = stamp.ticks_since(last.counter);
                last.data_type == stamp.data_type && step >= 0 && (step <= NEAR_TICKS || is_near(NEAR_TICKS))
            }
            None => is_near(NEAR_TICKS),
        };
        fits && !self.is_torn
    }

    /// Compares each channel's first packet in `packets` with this recording. `max_advance` is the most ticks by which
    /// the counter may have advanced.
    fn evidence(&self, packets: &[PacketSummary], max_advance: i64) -> ContinuityEvidence {
        let mut evidence = ContinuityEvidence { ahead: i64::MIN, ..ContinuityEvidence::default() };
        let mut first_packets = BTreeMap::new();
        for packet in packets {
            first_packets.entry(packet.header.stamp.channel).or_insert(packet);
        }
        let latest_counter = self.latest_counter.or(self.setup_counter);
        let has_promptly_recorded = packets.iter().any(PacketSummary::is_recorded_promptly);
        // Channels are interleaved, so a channel's first packet may be later than the first of all `packets`.
        let first_counter =
            packets.iter().find(|packet| packet.is_recorded_promptly()).map(|packet| packet.header.stamp.counter);
        for packet in first_packets.into_values() {
            let stamp = packet.header.stamp;
            let channel = self.channels.get(&packet.header.stamp.channel);
            if let Some(channel) = channel
                && self.sequences.is_reliable()
            {
                let missing = channel.packets_missing_before(&stamp);
                evidence.out_of_sequence += u32::from(missing != 0);
                if packet.is_recorded_promptly() {
                    evidence.missing_bytes += u64::from(missing) * channel.shortest_packet;
                }
            }
            let Some(latest_counter) = latest_counter else { continue };
            if has_promptly_recorded && !packet.is_recorded_promptly() {
                continue;
            }
            let ticks_after_first =
                first_counter.map_or(0, |first_counter| stamp.ticks_since(first_counter).clamp(0, NEAR_TICKS + SECOND));
            let ahead = stamp.ticks_since(latest_counter) - ticks_after_first;
            let allowed_ticks = if packet.is_recorded_promptly() {
                -NEAR_TICKS - ticks_after_first..=max_advance
            } else {
                -FAR_TICKS..=max_advance.max(NEAR_TICKS)
            };
            let is_near = allowed_ticks.contains(&ahead);
            if is_near {
                evidence.near += 1;
            } else {
                evidence.far += 1;
            }
            evidence.ahead = evidence.ahead.max(ahead);
            if let Some(channel) = channel
                && packet.is_recorded_promptly()
            {
                evidence.has_other_type |= channel.last.data_type != stamp.data_type;
                match stamp.ticks_since(channel.last.counter) {
                    ..0 => evidence.going_back += 1,
                    step if is_near || step <= max_advance => evidence.advancing += 1,
                    _ => evidence.jumping += 1,
                }
            }
        }
        evidence
    }

    /// Whether `packets`, which come `gap` bytes after the last one, are of this recording. They end with their
    /// first time packet, if they have one.
    pub fn judge(&self, packets: &[PacketSummary], gap: u64) -> Option<Certainty> {
        let step = packets.last().and_then(|packet| self.time_step(packet));
        if gap == 0 { self.judge_adjacent(packets, step) } else { self.judge_after_gap(packets, step, gap) }
    }

    /// Judges `packets` that follow the recording with no gap. They probably belong to it, unless two flights have
    /// their packets at the same places.
    fn judge_adjacent(&self, packets: &[PacketSummary], step: Option<TimeStep>) -> Option<Certainty> {
        let evidence = self.evidence(packets, NEAR_TICKS);
        if self.latest_counter.is_none() {
            // A setup record may have been made long before, or by another machine.
            let is_refuted = evidence.near == 0
                && evidence.far > 0
                && (self.is_torn || evidence.ahead < -NEAR_TICKS)
                && !packets[0].header.stamp.data_type.is_time();
            return (!is_refuted).then_some(Certainty::Likely);
        }
        let is_in_sequence = evidence.out_of_sequence == 0 && self.sequences.is_reliable();
        let known_channels = evidence.advancing + evidence.going_back + evidence.jumping;
        let is_forward = evidence.going_back <= (evidence.advancing + evidence.jumping) / 2;
        let has_regular_time = self
            .last_time_counter
            .zip(self.latest_counter)
            .is_some_and(|(last_time, latest)| latest.wrapping_sub(last_time).cast_signed() <= NEAR_TICKS);
        let is_likely = match step {
            Some(step) if step.is_negligible() => return is_forward.then_some(Certainty::Sure),
            // The clock has locked to its source and jumped forward. An older flight's time would jump back.
            Some(step) if step.size() > 0 && (0..=NEAR_TICKS).contains(&step.by_counter) => {
                is_forward && !self.is_torn && evidence.advancing > 0
            }
            // The counter was reset, and the time goes on.
            Some(step) => is_in_sequence && (0..=NEAR_TICKS).contains(&step.by_time),
            None if evidence.has_other_type || !is_forward => false,
            // The packets end before a time packet, and no channel's sequence numbers continue.
            None if has_regular_time && evidence.out_of_sequence >= known_channels.max(1) => false,
            None if evidence.advancing > evidence.jumping || (known_channels == 0 && evidence.near > 0) => true,
            None => !has_regular_time && evidence.out_of_sequence == 0 && (0..=FAR_TICKS).contains(&evidence.ahead),
        };
        is_likely.then_some(Certainty::Likely)
    }

    fn judge_after_gap(&self, packets: &[PacketSummary], step: Option<TimeStep>, gap: u64) -> Option<Certainty> {
        let gap_ticks = (MAX_SLOWDOWN * gap as f64 * self.ticks.max(0) as f64 / self.bytes.max(1) as f64) as i64;
        let max_advance = match (self.latest_counter, self.longest_step) {
            (None, _) => FAR_TICKS,
            (_, 0) => NEAR_TICKS,
            (_, step) => gap_ticks.saturating_add(2 * step),
        };
        let evidence = self.evidence(packets, max_advance);
        if evidence.has_other_type || evidence.going_back > evidence.advancing / 4 {
            return None;
        }
        let is_plausible = evidence.near > evidence.far && evidence.missing_bytes <= gap;
        match step {
            Some(step) if step.is_negligible() && is_plausible => Some(Certainty::Sure),
            // It may be a later flight whose setup record is destroyed, if the recorder was on in between.
            Some(step) if step.is_negligible() => {
                (evidence.ahead / SECOND <= (gap / MIN_BYTES_PER_SECOND + 2).cast_signed()).then_some(Certainty::Likely)
            }
            Some(_) => None,
            None => (is_plausible && gap <= MAX_UNTIMED_GAP).then_some(Certainty::Likely),
        }
    }
}
