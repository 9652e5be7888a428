//! Checks the packets of one time channel: their rate, their source, and their step with the counter.

use rmm_packet::{Checksum, DataType, Found, TimePacket, TimeSource};

use super::edges::{Edge, Pause};
use super::extent::Extent;
use super::findings::{Findings, Occurrence, Topic};
use super::place::{Place, in_seconds};
use super::{FaultKind, WarningKind};
use crate::SECOND;

/// One second, with a tenth for a recorder's timing.
const MAX_INTERVAL: i64 = SECOND * 11 / 10;
/// At either end of the file a time packet may just have been missed, and need not be written at once.
const MAX_EDGE_INTERVAL: i64 = SECOND * 3 / 2;
/// Smaller steps are no fault, since time packets have only hundredths of a second and the counter drifts.
const MIN_TIME_STEP: i64 = SECOND / 20;
/// The least step that gets a warning where the counter is read at the very moment of the time, and where it need only
/// be within 10 ms of it (10.6.3.2).
const MIN_EXACT_SLIP: i64 = SECOND / 200;
const MIN_ROUNDED_SLIP: i64 = SECOND * 3 / 200;
/// The highest code of a time format that is IRIG-A, B or G.
const LAST_IRIG_FORMAT: u8 = 2;

const SLOW: Topic = Topic::new(WarningKind::TimeRate, "");
const UNLOCKED: Topic =
    Topic::new(WarningKind::TimeLock, "the time is the recorder's own, and not locked to its external source");
const NO_SOURCE: Topic = Topic::new(WarningKind::TimeLock, "the time packets say that their time has no source");
const NOT_VALID: Topic = Topic::new(WarningKind::TimeInvalid, "the network time is marked as not valid");
const SLIP: Topic = Topic::new(WarningKind::TimeSlip, "");

pub(super) struct TimeChannel {
    channel: u16,
    last_valid: Option<(TimePacket, Place)>,
    /// Whether the last packet says that there is no source. Then one packet is enough (10.6.2).
    lacks_source: bool,
    has_been_external: bool,
    /// The packets with internal time at the start. They were not locked if external time follows.
    internal_start: Option<Occurrence>,
}

impl TimeChannel {
    pub fn new(channel: u16) -> Self {
        Self { channel, last_valid: None, lacks_source: false, has_been_external: false, internal_start: None }
    }

    /// Takes the channel's next packet, and the `interval` before it. `is_set_up_as_external` says that the setup
    /// record gives the channel an external source.
    pub fn add(
        &mut self,
        found: &Found<'_>,
        place: Place,
        interval: Option<Pause>,
        is_set_up_as_external: bool,
        findings: &mut Findings<'_>,
    ) {
        if let Some(interval) = interval {
            findings.judge([WarningKind::TimeRate]);
            self.check_interval(interval, MAX_INTERVAL, findings);
        }
        if found.checksum == Checksum::Wrong {
            return;
        }
        let data_type = found.header.stamp.data_type;
        let source = TimeSource::of(data_type, found.body());
        findings.judge_faults([FaultKind::NoTime]);
        findings.judge([if data_type == DataType::TIME { WarningKind::TimeLock } else { WarningKind::TimeInvalid }]);
        self.lacks_source = source == Some(TimeSource::Absent);
        self.check_source(source, place, is_set_up_as_external, findings);
        if let Some(time) = found.time() {
            let is_irig = found.body().first().is_some_and(|byte| byte >> 4 <= LAST_IRIG_FORMAT);
            let is_exact = data_type == DataType::TIME && is_irig && source == Some(TimeSource::External);
            self.check_step(time, place, if is_exact { MIN_EXACT_SLIP } else { MIN_ROUNDED_SLIP }, findings);
        }
    }

    fn check_interval(&self, pause: Pause, limit: i64, findings: &mut Findings<'_>) {
        let ticks = pause.ticks();
        if ticks > limit && !self.lacks_source {
            let text = format_args!("no time packet comes for {}", in_seconds(ticks));
            findings.warn_with(SLOW, Occurrence::between(self.channel, pause.start, pause.end), text);
        }
    }

    fn check_source(
        &mut self,
        source: Option<TimeSource>,
        place: Place,
        is_external: bool,
        findings: &mut Findings<'_>,
    ) {
        let here = Occurrence::at(self.channel, place);
        match source {
            None => findings.fault(FaultKind::NoTime, self.channel, place, "the time packet gives no time"),
            Some(TimeSource::NotValid) => findings.warn(NOT_VALID, here),
            Some(TimeSource::Absent) => findings.warn(NO_SOURCE, here),
            Some(TimeSource::Internal) if is_external || self.has_been_external => findings.warn(UNLOCKED, here),
            Some(TimeSource::Internal) => {
                let so_far = self.internal_start.get_or_insert(here.times(0));
                so_far.end = place;
                so_far.count += 1;
            }
            Some(TimeSource::External) => {
                self.has_been_external = true;
                if let Some(before_lock) = self.internal_start.take() {
                    findings.warn(UNLOCKED, before_lock);
                }
            }
        }
    }

    fn check_step(&mut self, time: TimePacket, place: Place, min_slip: i64, findings: &mut Findings<'_>) {
        let Some((previous, previous_place)) = self.last_valid.replace((time, place)) else { return };
        findings.judge_faults([FaultKind::TimeStep]);
        findings.judge([WarningKind::TimeSlip]);
        let ticks = place.ticks_since(&previous_place);
        let step = time.ticks_since(&previous) - ticks;
        let beyond_drift = step.abs() - ticks.abs() / 1000;
        let text = format_args!("the time steps by {:+.2} s against the counter", step as f64 / SECOND as f64);
        if beyond_drift > MIN_TIME_STEP {
            findings.fault(FaultKind::TimeStep, self.channel, place, text);
        } else if beyond_drift > min_slip {
            findings.warn_with(SLIP, Occurrence::at(self.channel, place), text);
        }
    }

    /// Checks that the channel covers the recording's two ends.
    pub fn finish(&self, edges: &[(Edge, Pause)], extent: &Extent, findings: &mut Findings<'_>) {
        for &(_, pause) in edges {
            self.check_interval(pause, MAX_EDGE_INTERVAL + extent.lag(), findings);
        }
    }
}
