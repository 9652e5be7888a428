//! Places in a recording, and their times of day.

use jiff::civil::DateTime;
use rmm_packet::{Clock, DataType, Stamp, duration_of};

use crate::SECOND;

/// A point in a recording, by its byte and by its time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Place {
    /// The bytes from the start of the file.
    pub offset: u64,
    counter: u64,
    time: Time,
}

#[derive(Clone, Copy, Debug, Default)]
enum Time {
    /// No packet before has a counter that can be trusted, so the place is at the recording's start.
    #[default]
    AtStart,
    /// There has been no valid time yet, so the time is counted back from the first.
    ByCounter,
    /// The ticks since the first valid time.
    Known(i64),
}

impl Place {
    /// The place of a packet at `offset`, by the `clock` as it is before that packet.
    #[inline]
    pub fn of(offset: u64, stamp: &Stamp, clock: Option<&Clock>) -> Self {
        Self {
            offset,
            counter: stamp.counter,
            time: clock.map_or(Time::ByCounter, |clock| Time::Known(clock.time_of(stamp))),
        }
    }

    /// The place of a packet whose counter has been reset since the last time packet. Its time is reckoned from the
    /// `latest` packet, and stands still across the reset.
    pub fn after_reset(offset: u64, stamp: &Stamp, latest: &Self) -> Self {
        let time = match latest.time {
            Time::Known(ticks) => Time::Known(ticks + stamp.ticks_since(latest.counter).max(0)),
            other => other,
        };
        Self { offset, counter: stamp.counter, time }
    }

    /// A place before the first time or data packet.
    pub fn before_time(offset: u64) -> Self {
        Self { offset, ..Self::default() }
    }

    /// The ticks from `earlier` to this place, by the counter.
    #[inline]
    pub fn ticks_since(&self, earlier: &Self) -> i64 {
        let stamp = Stamp { channel: 0, data_type: DataType::TIME, sequence: 0, counter: self.counter };
        stamp.ticks_since(earlier.counter)
    }

    /// The same time at another byte.
    pub fn at_byte(self, offset: u64) -> Self {
        Self { offset, ..self }
    }
}

/// The recording's first valid time, which gives each place its date and time.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub place: Place,
    pub date: DateTime,
    /// The recording's start, which is earlier if its first time packets are not valid.
    pub start: DateTime,
}

impl Origin {
    pub fn date_of(&self, place: &Place) -> DateTime {
        match place.time {
            Time::AtStart => self.start,
            Time::ByCounter => self.date.saturating_add(duration_of(place.ticks_since(&self.place))),
            Time::Known(ticks) => self.date.saturating_add(duration_of(ticks)),
        }
    }
}

/// Formats a length of time for a finding's text, with as many decimals as it needs to be told from 0.
pub(super) fn in_seconds(ticks: i64) -> String {
    let decimals = match ticks.abs() {
        ..1_000_000 => 3,
        1_000_000..100_000_000 => 2,
        _ => 1,
    };
    let number = format!("{:.decimals$}", ticks as f64 / SECOND as f64);
    format!("{} s", number.trim_end_matches('0').trim_end_matches('.'))
}
