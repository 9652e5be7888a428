//! Retimes and renumbers a recording that is looped or shifted in time, so that it plays as one continuous stream.

use std::collections::BTreeSet;

use rmm_edit::Splicer;
use rmm_jobs::Progress;
use rmm_packet::{Clock, Draft, Packet, Stamp};
use rmm_stream::Retimer;

use crate::input::{InputStart, now};

/// The range of counters in the first pass, in ticks after its first packet.
struct CounterRange {
    first_counter: u64,
    earliest: i64,
    latest: i64,
    clock: Option<Clock>,
    /// How far the time was ahead of the counter, at the first time packet and at the last.
    time_leads: Option<[i64; 2]>,
}

pub(crate) struct LoopRetimer {
    splicer: Splicer,
    retimer: Retimer,
    begins_now: bool,
    counter_range: Option<CounterRange>,
    is_first_pass: bool,
    /// The data types whose time stamps could not be shifted, and that have been warned of.
    warned_types: BTreeSet<u8>,
    spliced: Vec<u8>,
}

impl CounterRange {
    fn take(&mut self, packet: Packet<'_>) {
        let stamp = packet.header.stamp;
        let ticks = stamp.ticks_since(self.first_counter);
        self.earliest = self.earliest.min(ticks);
        self.latest = self.latest.max(ticks);
        self.clock = self.clock.or_else(|| Clock::starting_with(packet));
        if let Some(clock) = &mut self.clock
            && clock.update(packet)
        {
            let lead = clock.time_of(&stamp) - ticks;
            self.time_leads.get_or_insert([lead; 2])[1] = lead;
        }
    }

    /// The ticks that each pass adds to the counter, and to the time. Both are whole seconds, so that time packets stay
    /// evenly spaced.
    fn periods(&self) -> (i64, i64) {
        let counter = (self.latest - self.earliest) / Clock::SECOND + 1;
        let time_jump_seconds =
            self.time_leads.map_or(0, |[first, last]| (last - first + Clock::SECOND / 2).div_euclid(Clock::SECOND));
        (counter.saturating_mul(Clock::SECOND), (counter + time_jump_seconds).saturating_mul(Clock::SECOND))
    }
}

impl LoopRetimer {
    /// Prepares for the first pass. With `begins_now`, the first time packet is set to the time at which it is sent.
    pub fn new(start: Option<&InputStart>, begins_now: bool) -> Self {
        let retimer = start.map_or_else(Retimer::default, |it| Retimer::starting_at(it.clock.first, it.time));
        Self {
            splicer: Splicer::default(),
            retimer,
            begins_now,
            counter_range: None,
            is_first_pass: true,
            warned_types: BTreeSet::new(),
            spliced: Vec::new(),
        }
    }

    /// Appends the retimed and renumbered packet to `out`. An outdated index packet is dropped.
    pub fn take(&mut self, packet: Packet<'_>, out: &mut Vec<u8>, progress: &dyn Progress) {
        let Stamp { counter: first_counter, data_type, .. } = packet.header.stamp;
        if self.is_first_pass && !data_type.is_computer_generated() {
            self.counter_range
                .get_or_insert(CounterRange { first_counter, earliest: 0, latest: 0, clock: None, time_leads: None })
                .take(packet);
        }
        if let Some(time) = packet.time()
            && self.begins_now
        {
            self.begins_now = false;
            self.retimer.jump(time, now());
            self.splicer.alter();
        }
        self.spliced.clear();
        self.splicer.pass(packet, &mut self.spliced);
        let Some(mut draft) = Packet::first(&self.spliced).map(|packet| Draft::of(packet, out)) else { return };
        if !self.retimer.changes_nothing() && !self.retimer.apply(&mut draft) && self.warned_types.insert(data_type.0) {
            progress
                .warn(&format!("the time stamps within packets of {data_type} cannot be found, and are not moved on"));
        }
    }

    /// Advances the counter and time offsets for the next pass.
    pub fn start_next_pass(&mut self) {
        let (counter_period, time_period) =
            self.counter_range.as_ref().map_or((Clock::SECOND, Clock::SECOND), CounterRange::periods);
        self.retimer.counter = self.retimer.counter.wrapping_add(counter_period);
        self.is_first_pass = false;
        self.retimer.time = self.retimer.time.saturating_add(time_period);
        self.splicer.join();
    }
}
