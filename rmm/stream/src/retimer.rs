//! Giving a stream other times than its own.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use rmm_packet::{Draft, TimePacket, duration_of, ticks_in};

const SECOND: SignedDuration = SignedDuration::from_secs(1);

#[derive(Clone, Default)]
pub struct Retimer {
    /// Ticks by which counters, and absolute times, are moved on.
    pub counter: i64,
    pub time: i64,
    /// The midnight before which a second is put in.
    pub leap_second: Option<DateTime>,
    /// The last time packet, and its time with a year.
    last: Option<(TimePacket, DateTime)>,
}

impl Retimer {
    /// For a stream whose `first` time packet is known to mean `at`.
    pub fn starting_at(first: TimePacket, at: DateTime) -> Self {
        Self { last: Some((first, at)), ..Self::default() }
    }

    /// What the next time packet would be made to show, but for a leap second.
    pub fn shown(&mut self, time: TimePacket) -> DateTime {
        let follow = |(last, at): (TimePacket, DateTime)| at.saturating_add(duration_of(time.ticks_since(&last)));
        let own = self.last.map_or_else(|| time.in_some_year(), follow);
        self.last = Some((time, own));
        own.saturating_add(duration_of(self.time))
    }

    /// Has the next time packet show `at`, and the later ones follow on. Fractions of a second stay.
    pub fn jump(&mut self, time: TimePacket, at: DateTime) {
        let whole = |it: DateTime| it.with().subsec_nanosecond(0).build().unwrap_or(it);
        self.time = self.time.saturating_add(ticks_in(whole(at).duration_since(whole(self.shown(time)))));
    }

    pub fn changes_nothing(&self) -> bool {
        self.counter == 0 && self.time == 0 && self.leap_second.is_none()
    }

    /// Says whether every time in the packet could be moved.
    pub fn apply(&mut self, draft: &mut Draft<'_>) -> bool {
        if let Some(mut at) = draft.packet().time().map(|time| self.shown(time)) {
            let past = self.leap_second.map(|midnight| at.duration_since(midnight)).filter(|it| !it.is_negative());
            if let Some(past) = past {
                at = at.saturating_sub(SECOND);
                if past >= SECOND {
                    self.time = self.time.saturating_sub(ticks_in(SECOND));
                    self.leap_second = None;
                }
            }
            draft.set_time(at, past.is_some_and(|it| it < SECOND));
        }
        let time = if draft.packet().header.has_chapter_4_time() { self.step_within_the_year() } else { self.time };
        draft.shift(self.counter, time)
    }

    fn step_within_the_year(&self) -> i64 {
        let within = |at: DateTime| ticks_in(at.duration_since(at.date().first_of_year().into()));
        self.last.map_or(self.time, |(_, own)| within(own.saturating_add(duration_of(self.time))) - within(own))
    }
}
