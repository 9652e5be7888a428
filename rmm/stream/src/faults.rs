//! Injects faults into a stream, for testing receivers.

use std::collections::BTreeSet;

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};
use rmm_packet::{Draft, Packet, ticks_in};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Retimer;

/// The time of day that a time event jumps to, so that a receiver sees three seconds before the rollover.
const BEFORE_MIDNIGHT: civil::Time = civil::time(23, 59, 57, 0);

/// A clock rollover that can be simulated in a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum TimeEvent {
    #[default]
    None,
    Midnight,
    #[serde(alias = "new_year")]
    NewYear,
    #[serde(alias = "leap_second")]
    LeapSecond,
}

/// The faults that are in force.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize)]
#[non_exhaustive]
pub struct StreamFaults {
    /// The loss, repeat and reorder percentages apply to datagrams, or over TCP to packets.
    pub loss_percent: f64,
    pub repeat_percent: f64,
    pub reorder_percent: f64,
    /// The bad checksum and bad header percentages apply to packets.
    pub bad_checksum_percent: f64,
    pub bad_header_percent: f64,
    pub silent_channels: BTreeSet<u16>,
    /// The sum of the time steps requested so far, in seconds.
    pub time_step: f64,
    pub time_event: TimeEvent,
    /// How many times a time event was requested. Each increase triggers `time_event` again.
    #[serde(skip)]
    pub time_events: u64,
    /// The last seed, and how many times a seed was set. Any change restarts the random choices.
    #[serde(skip)]
    pub seed: (u64, u64),
}

/// Random choices that start afresh with each new seed.
#[derive(Default)]
struct RandomChoices {
    /// The generator, with the seed that it was made from.
    seeded: Option<((u64, u64), fastrand::Rng)>,
}

impl RandomChoices {
    /// Draws a boolean for each probability in `percents`. `salt` gives two users of one seed different sequences.
    fn choose<const N: usize>(&mut self, faults: &StreamFaults, salt: u64, percents: [f64; N]) -> [bool; N] {
        if self.seeded.as_ref().is_some_and(|(seed, _)| *seed != faults.seed) {
            self.seeded = None;
        }
        let (_, random) =
            self.seeded.get_or_insert_with(|| (faults.seed, fastrand::Rng::with_seed(faults.seed.0 ^ salt)));
        percents.map(|percent| percent > 0.0 && random.f64() * 100.0 < percent)
    }
}

/// Applies packet-level faults to one stream: silent channels, time changes and bad checksums.
#[derive(Default)]
pub struct PacketFaultInjector {
    choices: RandomChoices,
    retimer: Retimer,
    /// The time step, in ticks, that has been put into the retimer so far.
    applied_step: i64,
    applied_time_events: u64,
    edited_packet: Vec<u8>,
}

impl PacketFaultInjector {
    /// Returns the packet with the faults applied, or `None` if its channel is silenced.
    pub fn take<'a>(&'a mut self, packet: Packet<'a>, faults: &StreamFaults) -> Option<Packet<'a>> {
        if faults.silent_channels.contains(&packet.header.stamp.channel) {
            return None;
        }
        self.update_retimer(packet, faults);
        let [bad_data, bad_header] =
            self.choices.choose(faults, 0, [faults.bad_checksum_percent, faults.bad_header_percent]);
        if !bad_data && !bad_header && self.retimer.changes_nothing() {
            return Some(packet);
        }
        self.edited_packet.clear();
        let mut draft = Draft::of(packet, &mut self.edited_packet);
        if !self.retimer.changes_nothing() {
            self.retimer.apply(&mut draft);
        }
        if (bad_data && !draft.spoil_data_checksum()) || bad_header {
            draft.spoil_header_checksum();
        }
        Some(draft.into_packet())
    }

    /// Applies new time steps and time events to the retimer. This happens only at a time packet, so that the stamps in
    /// other packets agree with it.
    fn update_retimer(&mut self, packet: Packet<'_>, faults: &StreamFaults) {
        let Some(time) = packet.time() else { return };
        if std::mem::replace(&mut self.applied_time_events, faults.time_events) != faults.time_events {
            self.retimer.time = self.applied_step;
            self.retimer.leap_second = None;
            let today = self.retimer.record_and_shift(time).date();
            let last_of_june = today.with().month(6).day(30).build().ok().filter(|june| today <= *june);
            let day = match faults.time_event {
                TimeEvent::None => None,
                TimeEvent::Midnight => Some(today),
                TimeEvent::NewYear => Some(today.last_of_year()),
                TimeEvent::LeapSecond => last_of_june.or(Some(today.last_of_year())),
            };
            if let Some(day) = day {
                self.retimer.jump(time, day.to_datetime(BEFORE_MIDNIGHT));
                if faults.time_event == TimeEvent::LeapSecond {
                    self.retimer.leap_second = day.tomorrow().ok().map(DateTime::from);
                }
            }
        }
        let step = ticks_in(SignedDuration::from_millis((faults.time_step * 1000.0).round() as i64));
        self.retimer.time = self.retimer.time.saturating_add(step.saturating_sub(self.applied_step));
        self.applied_step = step;
    }
}

/// Drops, repeats and reorders the datagrams or packets sent to one receiver.
#[derive(Default)]
pub struct Scrambler {
    choices: RandomChoices,
    /// A datagram or packet that is held back, to be sent after the next one.
    held: Option<Vec<u8>>,
}

impl Scrambler {
    /// Passes `bytes` to `send`, unless `faults` drop or delay them. A repeat is passed twice.
    pub fn pass(&mut self, bytes: &[u8], faults: &StreamFaults, send: &mut impl FnMut(&[u8])) {
        let percents = [faults.loss_percent, faults.repeat_percent, faults.reorder_percent];
        match self.choices.choose(faults, u64::MAX, percents) {
            [true, ..] => {}
            [_, _, true] if self.held.is_none() => self.held = Some(bytes.to_vec()),
            [_, is_repeated, _] => {
                send(bytes);
                if is_repeated {
                    send(bytes);
                }
                self.release(send);
            }
        }
    }

    /// Sends the held-back datagram or packet, if any. Call this at the end of the stream.
    pub fn release(&mut self, send: &mut impl FnMut(&[u8])) {
        if let Some(held) = self.held.take() {
            send(&held);
        }
    }
}

#[cfg(test)]
mod tests {
    use rmm_packet::{DataType, Stamp};

    use super::*;

    /// The day and time digits of IRIG time packets that count seconds from 100-10:00:00, as they go out.
    fn sent_times(faults: impl Fn(u8) -> StreamFaults) -> Vec<String> {
        let mut fault_injector = PacketFaultInjector::default();
        let mut time = |second: u8| {
            let stamp = Stamp { channel: 1, data_type: DataType::TIME, sequence: 0, counter: 0 };
            let mut bytes = vec![];
            stamp.emit_packet(&[1, 0, 0, 0, 0, second, 0, 0x10, 0, 1], &mut bytes);
            let packet = fault_injector.take(Packet::first(&bytes).unwrap(), &faults(second)).unwrap();
            assert_eq!(packet.checksum(), rmm_packet::Checksum::Right);
            let [.., _, s, m, h, low, high] = packet.body() else { panic!() };
            format!("{high:x}{low:02x}-{h:02x}:{m:02x}:{s:02x}")
        };
        (0..6).map(&mut time).skip(2).collect()
    }

    #[test]
    fn each_time_event_turns_the_clock_over_in_its_way() {
        let with_event =
            |time_event| sent_times(|_| StreamFaults { time_event, time_events: 1, ..StreamFaults::default() });
        assert_eq!(with_event(TimeEvent::Midnight), ["100-23:59:59", "101-00:00:00", "101-00:00:01", "101-00:00:02"]);
        assert_eq!(with_event(TimeEvent::NewYear), ["365-23:59:59", "001-00:00:00", "001-00:00:01", "001-00:00:02"]);
        assert_eq!(with_event(TimeEvent::LeapSecond), ["181-23:59:59", "181-23:59:60", "182-00:00:00", "182-00:00:01"]);
    }

    #[test]
    fn a_time_step_holds_until_it_is_taken_back() {
        let step = |second| StreamFaults {
            time_step: if (3..5).contains(&second) { -10.0 } else { 0.0 },
            ..Default::default()
        };
        assert_eq!(sent_times(step), ["100-10:00:02", "100-09:59:53", "100-09:59:54", "100-10:00:05"]);
    }

    #[test]
    fn a_seed_repeats_its_choices_and_reordering_loses_nothing() {
        let scramble = |seed, [loss_percent, repeat_percent, reorder_percent]: [f64; 3]| {
            let faults =
                StreamFaults { loss_percent, repeat_percent, reorder_percent, seed: (seed, 1), ..Default::default() };
            let mut scrambler = Scrambler::default();
            let mut received = Vec::new();
            for n in 0..200 {
                scrambler.pass(&[n], &faults, &mut |it| received.push(it[0]));
            }
            scrambler.release(&mut |it| received.push(it[0]));
            received
        };
        assert!(scramble(1, [10.0; 3]) == scramble(1, [10.0; 3]) && scramble(1, [10.0; 3]) != scramble(2, [10.0; 3]));
        assert!(
            (80..120).contains(&scramble(1, [50.0, 0.0, 0.0]).len()) && scramble(1, [0.0, 100.0, 0.0]).len() == 400
        );
        assert!(scramble(1, [0.0, 0.0, 100.0]).into_iter().eq((0..200).map(|n| n ^ 1)));
    }
}
