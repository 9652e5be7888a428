//! Works out a recording's start and end times. All code that dates a file uses this module.

use jiff::civil::DateTime;

use crate::attributes::MAX_SEARCHED;
use crate::{
    Attributes, DataType, Date, SetupDates, Stamp, TICKS_PER_SECOND, TimePacket, YearHint, YearSource, duration_of,
};

/// How far a packet may be after the latest one so far (one hour). A later packet is taken to be out of order.
const MAX_TICKS_AFTER_TIME: i64 = 3600 * TICKS_PER_SECOND as i64;
/// Replaces `MAX_TICKS_AFTER_TIME` when time packets were skipped. It is a day, since a directory entry cannot show a
/// longer recording.
const MAX_TICKS_OF_RECORDING: i64 = 24 * MAX_TICKS_AFTER_TIME;

/// A recording's start and end times, and the source of their year.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Span {
    /// The time of the first time packet. If that gives no valid time, it is counted back from the first that does.
    pub start: DateTime,
    /// The time of the last packet, by its counter.
    pub end: DateTime,
    pub year: YearSource,
}

/// Collects the times in a recording's packets and setup record. Of several time channels, which may be on different
/// scales, it keeps to the first that gives a valid time.
#[derive(Clone, Debug, Default)]
pub struct Timeline {
    /// The text of the setup record that the recording begins with. It is kept until another packet comes.
    text: Vec<u8>,
    /// The dates in the setup record, once that has ended.
    dates: Option<SetupDates>,
    /// The counter of the first time packet, whether or not that gives a time.
    start_counter: Option<u64>,
    /// The first valid time packet, and its stamp.
    first: Option<(TimePacket, Stamp)>,
    /// The last time packet and its counter.
    last: Option<(TimePacket, u64)>,
    ticks_after_last: i64,
    /// Whether some packets since the last time packet were not read.
    has_skipped: bool,
}

impl Timeline {
    /// Appends the text of a setup packet. The text is ignored once any other type of packet has been added.
    pub fn add_setup(&mut self, text: &[u8]) {
        let room = if self.dates.is_some() { 0 } else { MAX_SEARCHED - self.text.len() };
        // Writers pad each packet's text with NULs.
        self.text.extend(text.iter().filter(|&&byte| byte != 0).take(room));
    }

    /// Ends the setup record and returns its attributes. Returns `None` if it had already ended.
    pub fn end_setup(&mut self) -> Option<Attributes> {
        if self.dates.is_some() {
            return None;
        }
        let attributes = Attributes::parse(&std::mem::take(&mut self.text));
        self.dates = Some(SetupDates::of(&attributes));
        Some(attributes)
    }

    /// Ends the setup record, for a caller that has parsed it itself. Nothing changes if it had already ended.
    #[doc(hidden)]
    pub fn end_setup_with(&mut self, attributes: &Attributes) {
        self.dates.get_or_insert_with(|| SetupDates::of(attributes));
    }

    /// Adds a packet of any type. `time` is its time if it is a time packet.
    pub fn add(&mut self, stamp: &Stamp, time: Option<TimePacket>) {
        if stamp.data_type == DataType::SETUP_RECORD {
            return;
        }
        self.end_setup();
        if stamp.data_type.is_time() {
            self.start_counter.get_or_insert(stamp.counter);
        }
        if let Some(time) = time
            && self.first.get_or_insert((time, *stamp)).1.channel == stamp.channel
        {
            self.last = Some((time, stamp.counter));
            self.ticks_after_last = 0;
            self.has_skipped = false;
        } else if let Some((_, counter)) = self.last {
            let ticks = stamp.ticks_since(counter);
            let limit = if self.has_skipped { MAX_TICKS_OF_RECORDING } else { MAX_TICKS_AFTER_TIME };
            if ticks <= self.ticks_after_last + limit {
                self.ticks_after_last = self.ticks_after_last.max(ticks);
            }
        }
    }

    /// Notes that the next packet comes after some that were not read.
    pub fn skip(&mut self) {
        self.has_skipped = true;
    }

    pub fn first_time(&self) -> Option<TimePacket> {
        self.first.map(|(time, _)| time)
    }

    /// Whether there has been a time packet, but none with a valid time.
    pub(crate) fn awaits_valid_time(&self) -> bool {
        self.start_counter.is_some() && self.first.is_none()
    }

    /// The first valid time, with its year and the source of that.
    #[doc(hidden)]
    pub fn first_date(&self, hint: YearHint) -> Option<(DateTime, YearSource)> {
        let first = self.first_time()?;
        let (date, year) = match first.date {
            Date::Calendar(date) => (date, YearSource::TimePackets),
            Date::DayOfYear { day, leap_year } => self.dates?.date_of(day, leap_year, hint)?,
        };
        Some((date.to_datetime(first.time), year))
    }

    /// When the recording began and ended, or `None` if it has no time packet.
    pub fn span(&self, hint: YearHint) -> Option<Span> {
        let (first, first_stamp) = self.first?;
        let (last, _) = self.last?;
        let (first_date, year) = self.first_date(hint)?;
        let mut ticks = last.ticks_since(&first) + self.ticks_after_last;
        // A clock that is set in flight may step on by more than half a year.
        if ticks < -MAX_TICKS_OF_RECORDING && !matches!(last.date, Date::Calendar(_)) {
            ticks += i64::from(first_date.days_in_year()) * MAX_TICKS_OF_RECORDING;
        }
        let ticks_without_time = first_stamp.ticks_since(self.start_counter.unwrap_or(first_stamp.counter));
        let is_same_count = (0..=MAX_TICKS_OF_RECORDING).contains(&ticks_without_time);
        let start = first_date.saturating_sub(duration_of(if is_same_count { ticks_without_time } else { 0 }));
        Some(Span { start, end: first_date.saturating_add(duration_of(ticks)), year })
    }
}
