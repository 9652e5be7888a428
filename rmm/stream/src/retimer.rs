//! Shifts a stream's counters and timestamps.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use rmm_packet::{Draft, TimePacket, duration_of, ticks_in};

const SECOND: SignedDuration = SignedDuration::from_secs(1);

/// Adds offsets to the counters and absolute times of a stream's packets, and can insert a leap second.
#[derive(Clone, Default)]
pub struct Retimer {
    /// The offset added to relative time counters, in ticks.
    pub counter: i64,
    /// The offset added to absolute times, in ticks.
    pub time: i64,
    /// The midnight before which a leap second is inserted.
    pub leap_second: Option<DateTime>,
    /// The last time packet, and its time with a year.
    last_time_packet: Option<(TimePacket, DateTime)>,
}

impl Retimer {
    /// Creates a retimer for a stream whose `first` time packet is known to mean `at`.
    pub fn starting_at(first: TimePacket, at: DateTime) -> Self {
        Self { last_time_packet: Some((first, at)), ..Self::default() }
    }

    /// Records `time` as the latest time packet and returns its shifted time, without the leap second.
    #[doc(hidden)]
    pub fn record_and_shift(&mut self, time: TimePacket) -> DateTime {
        let extrapolate = |(last, at): (TimePacket, DateTime)| at.saturating_add(duration_of(time.ticks_since(&last)));
        let original = self.last_time_packet.map_or_else(|| time.in_some_year(), extrapolate);
        self.last_time_packet = Some((time, original));
        original.saturating_add(duration_of(self.time))
    }

    /// Adjusts the time offset so that the time packet `time` shows `at`. Fractions of a second are kept.
    pub fn jump(&mut self, time: TimePacket, at: DateTime) {
        let whole_seconds = |it: DateTime| it.with().subsec_nanosecond(0).build().unwrap_or(it);
        let shifted = self.record_and_shift(time);
        self.time = self.time.saturating_add(ticks_in(whole_seconds(at).duration_since(whole_seconds(shifted))));
    }

    pub fn changes_nothing(&self) -> bool {
        self.counter == 0 && self.time == 0 && self.leap_second.is_none()
    }

    /// Shifts the times in `draft`. Returns false if some of its time stamps could not be located.
    pub fn apply(&mut self, draft: &mut Draft<'_>) -> bool {
        if let Some(time_packet) = draft.packet().time() {
            let mut at = self.record_and_shift(time_packet);
            let since_midnight =
                self.leap_second.map(|midnight| at.duration_since(midnight)).filter(|it| !it.is_negative());
            if let Some(since_midnight) = since_midnight {
                at = at.saturating_sub(SECOND);
                if since_midnight >= SECOND {
                    self.time = self.time.saturating_sub(ticks_in(SECOND));
                    self.leap_second = None;
                }
            }
            draft.set_time(at, since_midnight.is_some_and(|it| it < SECOND));
        }
        let time_offset =
            if draft.packet().header.has_chapter_4_time() { self.offset_within_year() } else { self.time };
        draft.shift(self.counter, time_offset)
    }

    /// The time offset for Chapter 4 time stamps, which count from the start of the year.
    fn offset_within_year(&self) -> i64 {
        let ticks_into_year = |at: DateTime| ticks_in(at.duration_since(at.date().first_of_year().into()));
        self.last_time_packet.map_or(self.time, |(_, original)| {
            ticks_into_year(original.saturating_add(duration_of(self.time))) - ticks_into_year(original)
        })
    }
}
