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
    fn is_prompt(&self) -> bool {
        !self.header.stamp.data_type.is_computer_generated()
    }
}

struct Channel {
    last: Stamp,
    shortest: u64,
    /// The channel's last time packet, and its counter.
    time: Option<(TimePacket, u64)>,
}

impl Channel {
    fn missing_before(&self, stamp: &Stamp) -> u8 {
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
    fn note(&mut self, is_right: bool) {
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
struct Votes {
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
    channels: BTreeMap<u16, Channel>,
    /// The counter of the last packet that was not computer-generated.
    latest_counter: Option<u64>,
    /// The counter of the setup record, which many writers leave at 0.
    setup: Option<u64>,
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
        let known = self.channels.entry(stamp.channel).and_modify(|it| sequences.note(it.missing_before(&stamp) == 0));
        let channel = known.or_insert(Channel { last: stamp, shortest: u64::MAX, time: None });
        channel.last = stamp;
        channel.shortest = channel.shortest.min(packet.length());
        if let Some(time) = packet.time
            && channel.time.replace((time, stamp.counter)).is_some()
        {
            self.last_time_counter = Some(stamp.counter);
        }
        self.is_torn = packet.checksum == Checksum::Wrong && self.checksums.is_reliable();
        if packet.checksum != Checksum::Absent {
            self.checksums.note(packet.checksum != Checksum::Wrong);
        }
        if packet.is_prompt() {
            let step = self.latest_counter.replace(stamp.counter).map_or(0, |latest| stamp.ticks_since(latest));
            if step.abs() <= FAR_TICKS {
                self.ticks += step;
                self.longest_step = self.longest_step.max(step);
            }
            self.bytes += packet.length();
        } else if packet.is_setup() && stamp.counter != 0 {
            self.setup = Some(stamp.counter);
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
        Some(channel.missing_before(&packet.header.stamp) == 0)
    }

    pub fn time_step(&self, packet: &PacketSummary) -> Option<TimeStep> {
        let time = packet.time?;
        let stamp = packet.header.stamp;
        let (previous, counter) = self.channels.get(&stamp.channel)?.time?;
        Some(TimeStep { by_counter: stamp.ticks_since(counter), by_time: time.ticks_since(&previous) })
    }

    /// Whether `packet`, which follows the last packet at once, gives no cause for doubt.
    pub fn is_followed_by(&self, packet: &PacketSummary) -> bool {
        let stamp = packet.header.stamp;
        let is_near = |reach: i64| {
            let since_setup =
                || self.setup.is_none_or(|setup| (-NEAR_TICKS..=FAR_TICKS).contains(&stamp.ticks_since(setup)));
            self.latest_counter
                .map_or_else(since_setup, |latest| (-reach..=NEAR_TICKS).contains(&stamp.ticks_since(latest)))
        };
        let fits = match self.channels.get(&stamp.channel) {
            Some(channel) if channel.missing_before(&stamp) != 0 && self.sequences.is_reliable() => false,
            _ if packet.is_setup() => is_near(NEAR_TICKS),
            _ if !packet.is_prompt() => self.latest_counter.is_none() || is_near(FAR_TICKS),
            Some(Channel { last, .. }) => {
                let step = stamp.ticks_since(last.counter);
                last.data_type == stamp.data_type && step >= 0 && (step <= NEAR_TICKS || is_near(NEAR_TICKS))
            }
            None => is_near(NEAR_TICKS),
        };
        fits && !self.is_torn
    }

    /// Compares each channel's first of `packets` with this recording. `reach` is how far the counter may have gone on.
    fn votes(&self, packets: &[PacketSummary], reach: i64) -> Votes {
        let mut votes = Votes { ahead: i64::MIN, ..Votes::default() };
        let mut firsts = BTreeMap::new();
        for packet in packets {
            firsts.entry(packet.header.stamp.channel).or_insert(packet);
        }
        let latest_counter = self.latest_counter.or(self.setup);
        let has_prompt = packets.iter().any(PacketSummary::is_prompt);
        // Channels take turns, so each may begin later by as much as the packets themselves have gone on.
        let first = packets.iter().find(|packet| packet.is_prompt()).map(|packet| packet.header.stamp.counter);
        for packet in firsts.into_values() {
            let stamp = packet.header.stamp;
            let channel = self.channels.get(&packet.header.stamp.channel);
            if let Some(channel) = channel
                && self.sequences.is_reliable()
            {
                let missing = channel.missing_before(&stamp);
                votes.out_of_sequence += u32::from(missing != 0);
                if packet.is_prompt() {
                    votes.missing_bytes += u64::from(missing) * channel.shortest;
                }
            }
            let Some(latest_counter) = latest_counter else { continue };
            if has_prompt && !packet.is_prompt() {
                continue;
            }
            let later = first.map_or(0, |first| stamp.ticks_since(first).clamp(0, NEAR_TICKS + SECOND));
            let ahead = stamp.ticks_since(latest_counter) - later;
            let within_reach =
                if packet.is_prompt() { -NEAR_TICKS - later..=reach } else { -FAR_TICKS..=reach.max(NEAR_TICKS) };
            let is_near = within_reach.contains(&ahead);
            if is_near {
                votes.near += 1;
            } else {
                votes.far += 1;
            }
            votes.ahead = votes.ahead.max(ahead);
            if let Some(channel) = channel
                && packet.is_prompt()
            {
                votes.has_other_type |= channel.last.data_type != stamp.data_type;
                match stamp.ticks_since(channel.last.counter) {
                    ..0 => votes.going_back += 1,
                    step if is_near || step <= reach => votes.advancing += 1,
                    _ => votes.jumping += 1,
                }
            }
        }
        votes
    }

    /// Whether `packets`, which come `gap` bytes after the last one, are of this recording. They end with their
    /// first time packet, if they have one.
    pub fn judge(&self, packets: &[PacketSummary], gap: u64) -> Option<Certainty> {
        let step = packets.last().and_then(|packet| self.time_step(packet));
        if gap == 0 { self.judge_next(packets, step) } else { self.judge_after_gap(packets, step, gap) }
    }

    /// Judges `packets` that follow the recording with no gap. They probably belong to it, unless two flights have
    /// their packets at the same places.
    fn judge_next(&self, packets: &[PacketSummary], step: Option<TimeStep>) -> Option<Certainty> {
        let votes = self.votes(packets, NEAR_TICKS);
        if self.latest_counter.is_none() {
            // A setup record may have been made long before, or by another machine.
            let is_refuted = votes.near == 0
                && votes.far > 0
                && (self.is_torn || votes.ahead < -NEAR_TICKS)
                && !packets[0].header.stamp.data_type.is_time();
            return (!is_refuted).then_some(Certainty::Likely);
        }
        let is_in_sequence = votes.out_of_sequence == 0 && self.sequences.is_reliable();
        let known = votes.advancing + votes.going_back + votes.jumping;
        let is_forward = votes.going_back <= (votes.advancing + votes.jumping) / 2;
        let has_regular_time = self
            .last_time_counter
            .zip(self.latest_counter)
            .is_some_and(|(last_time, latest)| latest.wrapping_sub(last_time).cast_signed() <= NEAR_TICKS);
        let is_likely = match step {
            Some(step) if step.is_negligible() => return is_forward.then_some(Certainty::Sure),
            // The clock has found its source, which no older flight's time looks like.
            Some(step) if step.size() > 0 && (0..=NEAR_TICKS).contains(&step.by_counter) => {
                is_forward && !self.is_torn && votes.advancing > 0
            }
            // The counter was reset, and the time goes on.
            Some(step) => is_in_sequence && (0..=NEAR_TICKS).contains(&step.by_time),
            None if votes.has_other_type || !is_forward => false,
            // The packets end before a time packet, and no channel's sequence numbers continue.
            None if has_regular_time && votes.out_of_sequence >= known.max(1) => false,
            None if votes.advancing > votes.jumping || (known == 0 && votes.near > 0) => true,
            None => !has_regular_time && votes.out_of_sequence == 0 && (0..=FAR_TICKS).contains(&votes.ahead),
        };
        is_likely.then_some(Certainty::Likely)
    }

    fn judge_after_gap(&self, packets: &[PacketSummary], step: Option<TimeStep>, gap: u64) -> Option<Certainty> {
        let gap_ticks = (MAX_SLOWDOWN * gap as f64 * self.ticks.max(0) as f64 / self.bytes.max(1) as f64) as i64;
        let reach = match (self.latest_counter, self.longest_step) {
            (None, _) => FAR_TICKS,
            (_, 0) => NEAR_TICKS,
            (_, step) => gap_ticks.saturating_add(2 * step),
        };
        let votes = self.votes(packets, reach);
        if votes.has_other_type || votes.going_back > votes.advancing / 4 {
            return None;
        }
        let is_in_reach = votes.near > votes.far && votes.missing_bytes <= gap;
        match step {
            Some(step) if step.is_negligible() && is_in_reach => Some(Certainty::Sure),
            // It may be a later flight whose setup record is destroyed, if the recorder was on in between.
            Some(step) if step.is_negligible() => {
                (votes.ahead / SECOND <= (gap / MIN_BYTES_PER_SECOND + 2).cast_signed()).then_some(Certainty::Likely)
            }
            Some(_) => None,
            None => (is_in_reach && gap <= MAX_UNTIMED_GAP).then_some(Certainty::Likely),
        }
    }
}
