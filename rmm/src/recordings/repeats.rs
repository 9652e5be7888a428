//! Making one unbroken stream of a recording that is played several times, or at another time.

use std::collections::BTreeSet;

use rmm_edit::Splicer;
use rmm_packet::{Clock, Draft, Packet, Stamp};
use rmm_stream::Retimer;

use super::input::{Start, now};
use crate::output;

/// How far the first pass has reached, in ticks after its first packet.
struct Reach {
    first: u64,
    earliest: i64,
    latest: i64,
    clock: Option<Clock>,
    /// By how much the time was ahead of the counter, at the first time packet and at the last.
    leads: Option<[i64; 2]>,
}

pub struct Repeats {
    splicer: Splicer,
    retimer: Retimer,
    wants_now: bool,
    reach: Option<Reach>,
    is_first_pass: bool,
    /// The data types whose stamps could not be moved, and that have been told of.
    unknown: BTreeSet<u8>,
    spliced: Vec<u8>,
}

impl Reach {
    fn take(&mut self, packet: Packet<'_>) {
        let stamp = packet.header.stamp;
        let ticks = stamp.ticks_since(self.first);
        (self.earliest, self.latest) = (self.earliest.min(ticks), self.latest.max(ticks));
        self.clock = self.clock.or_else(|| Clock::starting_with(packet));
        if let Some(clock) = &mut self.clock
            && clock.take(packet)
        {
            let lead = clock.time_of(&stamp) - ticks;
            self.leads.get_or_insert([lead; 2])[1] = lead;
        }
    }

    /// For the counter and for the time. They are whole seconds, so that time packets keep their beat.
    fn periods(&self) -> [i64; 2] {
        let counter = (self.latest - self.earliest) / Clock::SECOND + 1;
        let steps = self.leads.map_or(0, |[first, last]| (last - first + Clock::SECOND / 2).div_euclid(Clock::SECOND));
        [counter, counter + steps].map(|seconds| seconds.saturating_mul(Clock::SECOND))
    }
}

impl Repeats {
    /// With `wants_now`, the first time packet is made to give the time at which it is sent.
    pub fn new(start: Option<&Start>, wants_now: bool) -> Self {
        let retimer = start.map_or_else(Retimer::default, |it| Retimer::starting_at(it.clock.first, it.time));
        let (splicer, reach, unknown, spliced) = Default::default();
        Self { splicer, retimer, wants_now, reach, is_first_pass: true, unknown, spliced }
    }

    /// Appends the packet to `out` as it is to be sent, if it is to be.
    pub fn take(&mut self, packet: Packet<'_>, out: &mut Vec<u8>) {
        let Stamp { counter: first, data_type, .. } = packet.header.stamp;
        if self.is_first_pass && !data_type.is_computer_generated() {
            self.reach.get_or_insert(Reach { first, earliest: 0, latest: 0, clock: None, leads: None }).take(packet);
        }
        if let Some(time) = packet.time().filter(|_| std::mem::take(&mut self.wants_now)) {
            self.retimer.jump(time, now());
            self.splicer.alter();
        }
        self.spliced.clear();
        self.splicer.pass(packet, &mut self.spliced);
        let Some(mut draft) = Packet::first(&self.spliced).map(|packet| Draft::of(packet, out)) else { return };
        if !self.retimer.changes_nothing() && !self.retimer.apply(&mut draft) && self.unknown.insert(data_type.0) {
            output::warn(format_args!(
                "the time stamps within packets of {data_type} cannot be found, and are not moved on"
            ));
        }
    }

    pub fn begin_again(&mut self) {
        let [counter, time] = self.reach.as_ref().map_or([Clock::SECOND; 2], Reach::periods);
        self.retimer.counter = self.retimer.counter.wrapping_add(counter);
        self.is_first_pass = false;
        self.retimer.time = self.retimer.time.saturating_add(time);
        self.splicer.join();
    }
}
