//! Telling a flight's continuation from what another flight has left.
//!
//! A recorder writes each flight over the last, often with the same packets at the same places, and with a
//! counter that began at the same moment of its start-up. So no one sign is enough. Sequence numbers, the
//! counter and checksums show where something may have happened, and the next time packet says what.

use std::collections::BTreeMap;

use rmm_packet::{Checksum, DataType, Found, Header, Sequel, Stamp, TimePacket};

use crate::{Certainty, SECOND};

/// A packet is recorded within 1.1 s of its counter (10.6.1.g), and time packets come each second.
const NEAR: i64 = 2 * SECOND;
/// For packets that may come late, and for recordings that have no regular time packets.
const FAR: i64 = 60 * SECOND;
/// A leap second is no step.
const TIME_TOLERANCE: i64 = SECOND * 11 / 10;
/// How much longer than usual the bytes of a gap may have taken.
const SLOWEST: f64 = 4.0;
/// A second of a recording holds at least a time packet.
const LEAST_PER_SECOND: u64 = 32;
/// Beyond this, only a time packet joins two parts.
const MAX_UNTIMED_GAP: u64 = 16 << 20;

/// A packet without its data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen {
    pub offset: u64,
    pub header: Header,
    pub checksum: Checksum,
    pub sequel: Sequel,
    pub time: Option<TimePacket>,
}

impl Seen {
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

    fn is_prompt(&self) -> bool {
        !self.header.stamp.data_type.is_computer_generated()
    }
}

struct Channel {
    last: Stamp,
    shortest: u64,
    /// Its last time, and the counter then.
    time: Option<(TimePacket, u64)>,
}

impl Channel {
    fn missing_before(&self, stamp: &Stamp) -> u8 {
        stamp.sequence.wrapping_sub(self.last.sequence).wrapping_sub(1)
    }
}

/// Some recorders get sequence numbers or checksums wrong all along, and then those are no sign.
#[derive(Default)]
struct Habit {
    right: u64,
    wrong: u64,
}

impl Habit {
    fn note(&mut self, is_right: bool) {
        *(if is_right { &mut self.right } else { &mut self.wrong }) += 1;
    }

    fn is_kept(&self) -> bool {
        self.wrong <= 1 + self.right / 4
    }
}

/// A time packet against the one before it, in ticks.
#[derive(Clone, Copy)]
pub(crate) struct TimeStep {
    pub by_counter: i64,
    pub by_time: i64,
}

impl TimeStep {
    pub fn size(self) -> i64 {
        self.by_time - self.by_counter
    }

    pub fn is_none(self) -> bool {
        self.size().abs() <= TIME_TOLERANCE + self.by_counter.abs() / 1000
    }
}

/// What the first packet of each channel after a break says.
#[derive(Default)]
struct Votes {
    /// By their counters, of the channels that are known.
    go_on: u32,
    go_back: u32,
    leap: u32,
    /// Of all channels, by their counters: those in reach of the recording's latest, and the others.
    near: u32,
    far: u32,
    /// The most that one is ahead of that.
    ahead: i64,
    out_of_sequence: u32,
    /// The least that the packets take which the sequence numbers lack.
    missing_bytes: u64,
    has_other_type: bool,
}

/// What a recording's packets so far say of its next ones.
#[derive(Default)]
pub(crate) struct Trail {
    channels: BTreeMap<u16, Channel>,
    /// The counter of the last packet that was not computer-generated.
    latest: Option<u64>,
    /// That of the setup record, which many writers leave at 0.
    setup: Option<u64>,
    /// That of the last time packet, once there have been two.
    pulse: Option<u64>,
    sequences: Habit,
    checksums: Habit,
    is_torn: bool,
    bytes: u64,
    ticks: i64,
    longest_step: i64,
}

impl Trail {
    pub fn add(&mut self, seen: &Seen) {
        let stamp = seen.header.stamp;
        let sequences = &mut self.sequences;
        let known = self.channels.entry(stamp.channel).and_modify(|it| sequences.note(it.missing_before(&stamp) == 0));
        let channel = known.or_insert(Channel { last: stamp, shortest: u64::MAX, time: None });
        (channel.last, channel.shortest) = (stamp, channel.shortest.min(seen.length()));
        if seen.time.is_some_and(|time| channel.time.replace((time, stamp.counter)).is_some()) {
            self.pulse = Some(stamp.counter);
        }
        self.is_torn = seen.checksum == Checksum::Wrong && self.checksums.is_kept();
        if seen.checksum != Checksum::Absent {
            self.checksums.note(seen.checksum != Checksum::Wrong);
        }
        if seen.is_prompt() {
            let step = self.latest.replace(stamp.counter).map_or(0, |latest| stamp.ticks_since(latest));
            if step.abs() <= FAR {
                (self.ticks, self.longest_step) = (self.ticks + step, self.longest_step.max(step));
            }
            self.bytes += seen.length();
        } else if seen.is_setup() && stamp.counter != 0 {
            self.setup = Some(stamp.counter);
        }
    }

    /// Whether the last packet's checksum is wrong, where others are right.
    pub fn is_torn(&self) -> bool {
        self.is_torn
    }

    /// `None` for a channel that has had no packet, and in a recording's first second, which may all be another's.
    pub fn is_in_sequence(&self, seen: &Seen) -> Option<bool> {
        let channel = self.channels.get(&seen.header.stamp.channel).filter(|_| self.pulse.is_some())?;
        Some(channel.missing_before(&seen.header.stamp) == 0)
    }

    pub fn time_step(&self, seen: &Seen) -> Option<TimeStep> {
        let now = seen.time?;
        let stamp = seen.header.stamp;
        let (then, counter) = self.channels.get(&stamp.channel)?.time?;
        Some(TimeStep { by_counter: stamp.ticks_since(counter), by_time: now.ticks_since(&then) })
    }

    /// Whether `seen`, which follows the last packet at once, gives no cause for doubt.
    pub fn is_followed_by(&self, seen: &Seen) -> bool {
        let stamp = seen.header.stamp;
        let is_near = |reach: i64| {
            let since_setup = || self.setup.is_none_or(|setup| (-NEAR..=FAR).contains(&stamp.ticks_since(setup)));
            self.latest.map_or_else(since_setup, |latest| (-reach..=NEAR).contains(&stamp.ticks_since(latest)))
        };
        let fits = match self.channels.get(&stamp.channel) {
            Some(channel) if channel.missing_before(&stamp) != 0 && self.sequences.is_kept() => false,
            _ if seen.is_setup() => is_near(NEAR),
            _ if !seen.is_prompt() => self.latest.is_none() || is_near(FAR),
            Some(Channel { last, .. }) => {
                let step = stamp.ticks_since(last.counter);
                last.data_type == stamp.data_type && step >= 0 && (step <= NEAR || is_near(NEAR))
            }
            None => is_near(NEAR),
        };
        fits && !self.is_torn
    }

    /// `reach` is how far the counter may have gone on.
    fn votes(&self, packets: &[Seen], reach: i64) -> Votes {
        let mut votes = Votes { ahead: i64::MIN, ..Votes::default() };
        let mut firsts = BTreeMap::new();
        packets.iter().for_each(|seen| _ = firsts.entry(seen.header.stamp.channel).or_insert(seen));
        let latest = self.latest.or(self.setup);
        let has_prompt = packets.iter().any(Seen::is_prompt);
        // Channels take turns, so each may begin later by as much as the packets themselves have gone on.
        let first = packets.iter().find(|seen| seen.is_prompt()).map(|seen| seen.header.stamp.counter);
        for seen in firsts.into_values() {
            let stamp = seen.header.stamp;
            let channel = self.channels.get(&seen.header.stamp.channel);
            if let Some(channel) = channel.filter(|_| self.sequences.is_kept()) {
                votes.out_of_sequence += u32::from(channel.missing_before(&stamp) != 0);
                votes.missing_bytes +=
                    u64::from(channel.missing_before(&stamp)) * channel.shortest * u64::from(seen.is_prompt());
            }
            let Some(latest) = latest.filter(|_| seen.is_prompt() || !has_prompt) else { continue };
            let later = first.map_or(0, |first| stamp.ticks_since(first).clamp(0, NEAR + SECOND));
            let ahead = stamp.ticks_since(latest) - later;
            let is_near =
                if seen.is_prompt() { -NEAR - later..=reach } else { -FAR..=reach.max(NEAR) }.contains(&ahead);
            *(if is_near { &mut votes.near } else { &mut votes.far }) += 1;
            votes.ahead = votes.ahead.max(ahead);
            if let Some(channel) = channel.filter(|_| seen.is_prompt()) {
                votes.has_other_type |= channel.last.data_type != stamp.data_type;
                *match stamp.ticks_since(channel.last.counter) {
                    ..0 => &mut votes.go_back,
                    step if is_near || step <= reach => &mut votes.go_on,
                    _ => &mut votes.leap,
                } += 1;
            }
        }
        votes
    }

    /// Whether `packets`, which come `gap` bytes after the last one, are of this recording. They end with their
    /// first time packet, if they have one.
    pub fn judge(&self, packets: &[Seen], gap: u64) -> Option<Certainty> {
        let step = packets.last().and_then(|seen| self.time_step(seen));
        if gap == 0 { self.judge_next(packets, step) } else { self.judge_after_gap(packets, step, gap) }
    }

    /// Packets right behind the recording probably belong to it, unless two flights have their packets at the same places.
    fn judge_next(&self, packets: &[Seen], step: Option<TimeStep>) -> Option<Certainty> {
        let votes = self.votes(packets, NEAR);
        if self.latest.is_none() {
            // A setup record may have been made long before, or by another machine.
            let is_refuted = votes.near == 0
                && votes.far > 0
                && (self.is_torn || votes.ahead < -NEAR)
                && !packets[0].header.stamp.data_type.is_time();
            return (!is_refuted).then_some(Certainty::Likely);
        }
        let is_in_sequence = votes.out_of_sequence == 0 && self.sequences.is_kept();
        let known = votes.go_on + votes.go_back + votes.leap;
        let is_forward = votes.go_back <= (votes.go_on + votes.leap) / 2;
        let has_pulse =
            self.pulse.zip(self.latest).is_some_and(|(pulse, latest)| latest.wrapping_sub(pulse).cast_signed() <= NEAR);
        let is_likely = match step {
            Some(step) if step.is_none() => return is_forward.then_some(Certainty::Sure),
            // The clock has found its source, which no older flight's time looks like.
            Some(step) if step.size() > 0 && (0..=NEAR).contains(&step.by_counter) => {
                is_forward && !self.is_torn && votes.go_on > 0
            }
            // The counter was reset, and the time goes on.
            Some(step) => is_in_sequence && (0..=NEAR).contains(&step.by_time),
            None if votes.has_other_type || !is_forward => false,
            // They end before their time packet, and not one channel goes on as it should.
            None if has_pulse && votes.out_of_sequence >= known.max(1) => false,
            None if votes.go_on > votes.leap || (known == 0 && votes.near > 0) => true,
            None => !has_pulse && votes.out_of_sequence == 0 && (0..=FAR).contains(&votes.ahead),
        };
        is_likely.then_some(Certainty::Likely)
    }

    fn judge_after_gap(&self, packets: &[Seen], step: Option<TimeStep>, gap: u64) -> Option<Certainty> {
        let usual = (SLOWEST * gap as f64 * self.ticks.max(0) as f64 / self.bytes.max(1) as f64) as i64;
        let reach = match (self.latest, self.longest_step) {
            (None, _) => FAR,
            (_, 0) => NEAR,
            (_, step) => usual.saturating_add(2 * step),
        };
        let votes = self.votes(packets, reach);
        if votes.has_other_type || votes.go_back > votes.go_on / 4 {
            return None;
        }
        let is_in_reach = votes.near > votes.far && votes.missing_bytes <= gap;
        match step {
            Some(step) if step.is_none() && is_in_reach => Some(Certainty::Sure),
            // It may be a later flight whose setup record is destroyed, if the recorder was on in between.
            Some(step) if step.is_none() => {
                (votes.ahead / SECOND <= (gap / LEAST_PER_SECOND + 2).cast_signed()).then_some(Certainty::Likely)
            }
            Some(_) => None,
            None => (is_in_reach && gap <= MAX_UNTIMED_GAP).then_some(Certainty::Likely),
        }
    }
}
