//! Making one unbroken stream of a recording that is played several times, or at another time.

use std::collections::BTreeSet;

use rmm_edit::Splicer;
use rmm_jobs::Progress;
use rmm_packet::{Clock, Draft, Packet, Stamp};
use rmm_stream::Retimer;

use crate::input::{Start, now};

/// How far the first pass has reached, in ticks after its first packet.
struct Extent {
    first: u64,
    earliest: i64,
    latest: i64,
    clock: Option<Clock>,
    /// By how much the time was ahead of the counter, at the first time packet and at the last.
    leads: Option<[i64; 2]>,
}

pub(crate) struct Repeats {
    splicer: Splicer,
    retimer: Retimer,
    wants_now: bool,
    extent: Option<Extent>,
    is_first_pass: bool,
    /// The data types whose stamps could not be moved, and that have been told of.
    unknown: BTreeSet<u8>,
    spliced: Vec<u8>,
}

impl Extent {
    fn take(&mut self, packet: Packet<'_>) {
        let stamp = packet.header.stamp;
        let ticks = stamp.ticks_since(self.first);
        self.earliest = self.earliest.min(ticks);
        self.latest = self.latest.max(ticks);
        self.clock = self.clock.or_else(|| Clock::starting_with(packet));
        if let Some(clock) = &mut self.clock
            && clock.take(packet)
        {
            let lead = clock.time_of(&stamp) - ticks;
            self.leads.get_or_insert([lead; 2])[1] = lead;
        }
    }

    /// The ticks by which each pass moves the counter on, and the time. They make whole seconds, so that time packets
    /// keep their beat.
    fn periods(&self) -> (i64, i64) {
        let counter = (self.latest - self.earliest) / Clock::SECOND + 1;
        let steps = self.leads.map_or(0, |[first, last]| (last - first + Clock::SECOND / 2).div_euclid(Clock::SECOND));
        (counter.saturating_mul(Clock::SECOND), (counter + steps).saturating_mul(Clock::SECOND))
    }
}

impl Repeats {
    /// With `wants_now`, the first time packet is made to give the time at which it is sent.
    pub fn new(start: Option<&Start>, wants_now: bool) -> Self {
        let retimer = start.map_or_else(Retimer::default, |it| Retimer::starting_at(it.clock.first, it.time));
        Self {
            splicer: Splicer::default(),
            retimer,
            wants_now,
            extent: None,
            is_first_pass: true,
            unknown: BTreeSet::new(),
            spliced: Vec::new(),
        }
    }

    /// Appends the packet to `out` as it is to be sent, unless it is an index packet that has become wrong.
    pub fn take(&mut self, packet: Packet<'_>, out: &mut Vec<u8>, progress: &dyn Progress) {
        let Stamp { counter: first, data_type, .. } = packet.header.stamp;
        if self.is_first_pass && !data_type.is_computer_generated() {
            self.extent.get_or_insert(Extent { first, earliest: 0, latest: 0, clock: None, leads: None }).take(packet);
        }
        if let Some(time) = packet.time()
            && self.wants_now
        {
            self.wants_now = false;
            self.retimer.jump(time, now());
            self.splicer.alter();
        }
        self.spliced.clear();
        self.splicer.pass(packet, &mut self.spliced);
        let Some(mut draft) = Packet::first(&self.spliced).map(|packet| Draft::of(packet, out)) else { return };
        if !self.retimer.changes_nothing() && !self.retimer.apply(&mut draft) && self.unknown.insert(data_type.0) {
            progress
                .warn(&format!("the time stamps within packets of {data_type} cannot be found, and are not moved on"));
        }
    }

    pub fn begin_again(&mut self) {
        let (counter, time) = self.extent.as_ref().map_or((Clock::SECOND, Clock::SECOND), Extent::periods);
        self.retimer.counter = self.retimer.counter.wrapping_add(counter);
        self.is_first_pass = false;
        self.retimer.time = self.retimer.time.saturating_add(time);
        self.splicer.join();
    }
}
