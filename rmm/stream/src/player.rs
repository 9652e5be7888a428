//! Sends each packet of a recording when it is due. Both the recorder and `rmm play` use this module.

use std::sync::Arc;
use std::time::Duration;

use rmm_packet::Packet;

use crate::{Load, PacketFaultInjector, Schedule, SendConditions, Speed, StreamFaults, Urgency};

/// How long a TCP reader may block a replay without reading anything before it is dropped.
pub const READER_STALL_LIMIT: Duration = Duration::from_secs(10);

/// The state of a replay, as requested by the user.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplayState {
    #[default]
    Playing,
    Paused,
    Stopped,
}

/// A [`Player`]'s output. It also supplies the clock, the faults and the requested state.
pub trait ReplayOutput {
    type Error;

    /// The time since any fixed moment.
    fn now(&self) -> Duration;

    fn state(&self) -> ReplayState {
        ReplayState::Playing
    }

    /// Waits for `time`, or until the replay is paused or stopped.
    fn sleep(&mut self, time: Duration);

    /// Waits until the replay is resumed or stopped.
    fn wait_while_paused(&mut self) {}

    /// The faults that are in force once the replay has run for `elapsed`.
    fn faults(&mut self, elapsed: Duration) -> Arc<StreamFaults>;

    fn send(&mut self, load: Load<'_>, conditions: SendConditions<'_>) -> Result<(), Self::Error>;
}

/// The packets and bytes that a [`Player`] has sent. Packets of silenced channels are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sent {
    pub packets: u64,
    pub bytes: u64,
}

/// Owns the timing of one replay. For each packet, call [`Self::wait_for`] and then [`Self::send`].
pub struct Player<O> {
    pub output: O,
    speed: Speed,
    /// How long the first packet waits.
    lead_in: Duration,
    schedule: Schedule,
    /// When the first packet was due, by the output's clock. A pause moves it on.
    start: Option<Duration>,
    /// When the current packet is due, counted from `start`.
    due: Duration,
    /// The time that decides which faults are in force.
    fault_time: Duration,
    fault_injector: PacketFaultInjector,
    sent: Sent,
}

impl<O: ReplayOutput> Player<O> {
    pub fn new(output: O, speed: Speed, lead_in: Duration) -> Self {
        Self {
            output,
            speed,
            lead_in,
            schedule: Schedule::default(),
            start: None,
            due: Duration::ZERO,
            fault_time: Duration::ZERO,
            fault_injector: PacketFaultInjector::default(),
            sent: Sent::default(),
        }
    }

    /// Times the next packet as the first of another recording.
    pub fn restart_schedule(&mut self) {
        self.schedule = Schedule::default();
        self.start = None;
    }

    /// Waits until `packet` is due. Returns false if the replay has been stopped.
    pub fn wait_for(&mut self, packet: Packet<'_>) -> Result<bool, O::Error> {
        let start = *self.start.get_or_insert_with(|| self.output.now().saturating_add(self.lead_in));
        self.due = self.speed.scale(self.schedule.due(packet));
        let is_running = self.wait_until(start.saturating_add(self.due))?;
        self.fault_time = match self.speed {
            Speed::Full => self.running_time().unwrap_or_default(),
            // Use the schedule and not the clock, so that a seed gives the same faults in every run.
            Speed::Paced(_) => self.due,
        };
        Ok(is_running)
    }

    /// Sends nothing new for `time`. Returns false if the replay has been stopped.
    pub fn idle(&mut self, time: Duration) -> Result<bool, O::Error> {
        self.wait_until(self.output.now().saturating_add(time))
    }

    fn wait_until(&mut self, mut moment: Duration) -> Result<bool, O::Error> {
        if self.output.state() == ReplayState::Playing && self.output.now() >= moment {
            return Ok(true);
        }
        // The end of the last packet must not wait in a datagram that is not yet full.
        self.flush(Load::Pause)?;
        loop {
            let now = self.output.now();
            match self.output.state() {
                ReplayState::Stopped => return Ok(false),
                ReplayState::Playing if now >= moment => return Ok(true),
                ReplayState::Playing => self.output.sleep(moment - now),
                ReplayState::Paused => {
                    self.output.wait_while_paused();
                    let pause = self.output.now().saturating_sub(now);
                    moment = moment.saturating_add(pause);
                    if let Some(start) = &mut self.start {
                        *start = start.saturating_add(pause);
                    }
                }
            }
        }
    }

    /// Sends `packet` with the faults that are in force. Its due time is that of the last packet waited for.
    pub fn send(&mut self, packet: Packet<'_>) -> Result<(), O::Error> {
        let faults = self.output.faults(self.fault_time);
        let late = self.running_time().unwrap_or_default().saturating_sub(self.due);
        let Some(packet) = self.fault_injector.take(packet, &faults) else { return Ok(()) };
        self.output.send(Load::Packet(packet), SendConditions { faults: &faults, late, urgency: Urgency::Replay })?;
        self.sent.packets += 1;
        self.sent.bytes += packet.bytes().len() as u64;
        Ok(())
    }

    /// Flushes any datagrams that are still held back.
    pub fn finish(&mut self) -> Result<(), O::Error> {
        self.flush(Load::End)
    }

    fn flush(&mut self, load: Load<'_>) -> Result<(), O::Error> {
        let faults = self.output.faults(self.fault_time);
        self.output.send(load, SendConditions { faults: &faults, late: Duration::ZERO, urgency: Urgency::Replay })
    }

    /// The time since the first packet was due, without pauses. It is `None` if there has been no packet.
    pub fn running_time(&self) -> Option<Duration> {
        Some(self.output.now().saturating_sub(self.start?))
    }

    pub fn sent(&self) -> Sent {
        self.sent
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use rmm_packet::{DataType, Stamp};

    use super::*;

    /// An output with a simulated clock, which logs each call to `send` with its time in milliseconds.
    #[derive(Default)]
    struct SimulatedOutput {
        now: Duration,
        state: ReplayState,
        /// The state changes to this in the first sleep, half-way through.
        interruption: Option<ReplayState>,
        time_to_send: Duration,
        faults: Arc<StreamFaults>,
        log: Vec<String>,
    }

    impl ReplayOutput for SimulatedOutput {
        type Error = Infallible;

        fn now(&self) -> Duration {
            self.now
        }

        fn state(&self) -> ReplayState {
            self.state
        }

        fn sleep(&mut self, time: Duration) {
            if let Some(state) = self.interruption.take() {
                self.state = state;
                self.now += time / 2;
            } else {
                self.now += time;
            }
        }

        fn wait_while_paused(&mut self) {
            self.now += Duration::from_secs(7);
            self.state = ReplayState::Playing;
        }

        fn faults(&mut self, _elapsed: Duration) -> Arc<StreamFaults> {
            self.faults.clone()
        }

        fn send(&mut self, load: Load<'_>, conditions: SendConditions<'_>) -> Result<(), Infallible> {
            let now = self.now.as_millis();
            match load {
                Load::Packet(_) => {
                    self.log.push(format!("{now} packet +{}", conditions.late.as_millis()));
                    self.now += self.time_to_send;
                }
                Load::Pause => self.log.push(format!("{now} flush")),
                Load::End => self.log.push(format!("{now} end")),
            }
            Ok(())
        }
    }

    /// Plays a packet on each of channels 0 to 2, recorded a second apart.
    fn play(output: SimulatedOutput, speed: &str) -> (String, Sent) {
        let mut player = Player::new(output, speed.parse().unwrap(), Duration::ZERO);
        for channel in 0..3 {
            let counter = u64::from(channel) * 10_000_000;
            let mut bytes = Vec::new();
            Stamp { channel, data_type: DataType(0x09), sequence: 0, counter }.emit_packet(&[0; 8], &mut bytes);
            let packet = Packet::first(&bytes).unwrap();
            let Ok(true) = player.wait_for(packet) else { break };
            let Ok(()) = player.send(packet);
        }
        let Ok(()) = player.finish();
        (player.output.log.join(", "), player.sent())
    }

    #[test]
    fn packets_go_at_the_chosen_speed_with_a_flush_before_each_wait() {
        let (log, sent) = play(SimulatedOutput::default(), "2");
        assert_eq!(log, "0 packet +0, 0 flush, 500 packet +0, 500 flush, 1000 packet +0, 1000 end");
        assert_eq!(sent, Sent { packets: 3, bytes: 108 });
    }

    #[test]
    fn a_slow_output_is_told_how_late_it_is() {
        let (log, _) =
            play(SimulatedOutput { time_to_send: Duration::from_millis(1200), ..SimulatedOutput::default() }, "1");
        assert_eq!(log, "0 packet +0, 1200 packet +200, 2400 packet +400, 3600 end");
    }

    #[test]
    fn a_pause_makes_nothing_late_and_a_stop_ends_the_wait() {
        let (log, _) =
            play(SimulatedOutput { interruption: Some(ReplayState::Paused), ..SimulatedOutput::default() }, "1");
        assert_eq!(log, "0 packet +0, 0 flush, 8000 packet +0, 8000 flush, 9000 packet +0, 9000 end");
        let (log, _) =
            play(SimulatedOutput { interruption: Some(ReplayState::Stopped), ..SimulatedOutput::default() }, "1");
        assert_eq!(log, "0 packet +0, 0 flush, 500 end");
    }

    #[test]
    fn a_silenced_packet_is_not_counted() {
        let faults = Arc::new(StreamFaults { silent_channels: [1].into(), ..StreamFaults::default() });
        let (_, sent) = play(SimulatedOutput { faults, ..SimulatedOutput::default() }, "full");
        assert_eq!(sent, Sent { packets: 2, bytes: 72 });
    }
}
