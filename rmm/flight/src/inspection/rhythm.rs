//! Finds the dropouts of a channel: the pauses that its own usual intervals do not explain.
//!
//! Only the whole recording shows what is usual. So the intervals are counted by their length, the longest are kept
//! with their places, and they are judged at the end.

use rmm_packet::DataType;

use super::WarningKind;
use super::edges::{Edge, Pause};
use super::extent::Extent;
use super::findings::{Findings, MERGE_TICKS, Occurrence, Topic};
use super::place::{Place, in_seconds};
use crate::SECOND;

/// The shortest pause that can be a dropout of an input that always has data, and of any other.
const MIN_PAUSE_IF_CONTINUOUS: i64 = SECOND / 4;
const MIN_PAUSE: i64 = SECOND / 2;
/// Inputs do not all start and stop at once, so a channel may lack this much more at either end of the recording.
const EDGE_ALLOWANCE: i64 = SECOND / 4;
/// How many times its longest usual interval a steady channel must pause, and one whose intervals are scattered.
const STEADY_FACTOR: f64 = 2.5;
const SCATTERED_FACTOR: f64 = 8.0;
/// A channel whose scattered intervals are longer than this is rare by nature.
const MAX_SCATTERED_INTERVAL: i64 = 2 * SECOND;
/// A channel that is not continuous must have this many intervals to be called regular.
const MIN_INTERVALS: u64 = 8;
/// It must also run this long. The shorter time is for a bus, and for a channel with which all data end.
const MIN_RUN: i64 = 2 * SECOND;
const MIN_SHORT_RUN: i64 = SECOND / 2;
/// A channel whose runs are this long on average is not one that sends now and then. Nor is a bus that runs `MIN_RUN`.
const LONG_RUN: i64 = 10 * SECOND;
/// This many pauses can be a channel's own pattern.
const PATTERN_PAUSES: u64 = 3;
const MAX_KEPT_PAUSES: usize = 64;
/// Intervals below about 26 ms share a class, and so do those above about four hours.
const SHORTEST_CLASS_LOG2: u32 = 18;
const MAX_CLASS: usize = 38;

const DROPOUT: Topic = Topic::new(WarningKind::Dropout, "");

/// What a channel's first packet says about when it has data.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Nature {
    /// PCM, analog, video and sampled discretes, which have data all the time.
    Continuous,
    /// MIL-STD-1553 and ARINC 429, which send by a schedule while they are on.
    Bus,
    /// Discretes that are recorded when they change.
    OnChange,
    Unknown,
}

/// The intervals of about one length. There are two classes to each doubling.
#[derive(Clone, Copy, Default)]
struct IntervalClass {
    count: u64,
    total: i64,
    longest: i64,
}

impl IntervalClass {
    fn add(&mut self, more: &Self) {
        self.count += more.count;
        self.total = self.total.saturating_add(more.total);
        self.longest = self.longest.max(more.longest);
    }

    fn sum(classes: &[Self]) -> Self {
        let mut sum = Self::default();
        for class in classes {
            sum.add(class);
        }
        sum
    }

    fn mean(&self) -> i64 {
        self.total / self.count.max(1).cast_signed()
    }
}

/// What is usual for a regular channel.
struct Pace {
    longest_interval: i64,
    /// An interval longer than this is a dropout.
    limit: i64,
}

pub(super) struct Rhythm {
    nature: Nature,
    first: Place,
    last: Place,
    classes: Vec<IntervalClass>,
    longest_pauses: Vec<Pause>,
    /// An interval is kept as a pause only if it is at least this long.
    keep_from: i64,
}

fn times(ticks: i64, factor: f64) -> i64 {
    (ticks as f64 * factor) as i64
}

#[inline]
fn class_of(ticks: i64) -> usize {
    let scaled = ticks >> (SHORTEST_CLASS_LOG2 - 1);
    if scaled < 2 {
        return 0;
    }
    let doublings = scaled.ilog2() - 1;
    let half = scaled >> doublings & 1;
    (1 + 2 * doublings as usize + half as usize).min(MAX_CLASS)
}

/// How many of the `classes`, from the first, follow each other with no step that would count as a pause.
fn unbroken_len(classes: &[IntervalClass]) -> usize {
    let is_step = |pair: &[IntervalClass]| pair[1].mean() > times(pair[0].longest, STEADY_FACTOR);
    classes.windows(2).position(is_step).map_or(classes.len(), |before| before + 1)
}

/// The index of the class in which the running sum of `weight` passes its half.
fn median_by(classes: &[IntervalClass], weight: impl Fn(&IntervalClass) -> f64) -> usize {
    let mut rest = classes.iter().map(&weight).sum::<f64>() / 2.0;
    let is_past_half = |class: &IntervalClass| {
        rest -= weight(class);
        rest <= 0.0
    };
    classes.iter().position(is_past_half).unwrap_or(0)
}

/// Whether most of the time passes in intervals of nearly one length.
fn is_steady(usual: &[IntervalClass]) -> bool {
    let middle = usual[median_by(usual, |class| class.total as f64)].mean();
    let near: Vec<_> = usual.iter().filter(|class| (class.mean() - middle).abs() <= middle / 4).copied().collect();
    let near = IntervalClass::sum(&near);
    near.count >= MIN_INTERVALS && near.total >= times(IntervalClass::sum(usual).total, 0.6)
}

/// How many of the `classes` are usual, if the longer intervals of a channel that sends in bursts are added to the first
/// `usual_len`. Such intervals recur, and are much of its time. Between long runs they must also be steady.
fn with_own_pauses(classes: &[IntervalClass], mut usual_len: usize, has_long_runs: bool) -> usize {
    while usual_len < classes.len() {
        let longer = &classes[usual_len..][..unbroken_len(&classes[usual_len..])];
        let next = IntervalClass::sum(longer);
        let usual = IntervalClass::sum(&classes[..usual_len]);
        let is_much = next.total >= usual.total || next.count >= usual.count / 10;
        if next.count < PATTERN_PAUSES || !is_much || (has_long_runs && !is_steady(longer)) {
            break;
        }
        usual_len += longer.len();
    }
    usual_len
}

impl Rhythm {
    /// Begins with a channel's first packet, whose `body` is of `data_type`.
    pub fn starting_at(place: Place, data_type: DataType, body: &[u8]) -> Self {
        let nature = match data_type {
            DataType::PCM | DataType::ANALOG => Nature::Continuous,
            DataType::VIDEO | DataType::VIDEO_MPEG_2 | DataType::VIDEO_H_264 => Nature::Continuous,
            DataType::DISCRETE if body.first().is_some_and(|mode| mode & 1 == 0) => Nature::OnChange,
            DataType::DISCRETE => Nature::Continuous,
            DataType::MIL_STD_1553 | DataType::ARINC_429 => Nature::Bus,
            _ => Nature::Unknown,
        };
        let keep_from = if nature == Nature::Continuous { MIN_PAUSE_IF_CONTINUOUS } else { MIN_PAUSE };
        Self { nature, first: place, last: place, classes: Vec::new(), longest_pauses: Vec::new(), keep_from }
    }

    /// Takes the channel's next packet, and the `interval` before it.
    #[inline]
    pub fn add(&mut self, place: Place, interval: Option<Pause>) {
        self.last = place;
        let Some(pause) = interval else { return };
        let ticks = pause.ticks();
        if ticks <= 0 {
            return;
        }
        let class = class_of(ticks);
        if self.classes.len() <= class {
            self.classes.resize(class + 1, IntervalClass::default());
        }
        self.classes[class].add(&IntervalClass { count: 1, total: ticks, longest: ticks });
        if ticks >= self.keep_from {
            self.keep(pause);
        }
    }

    fn keep(&mut self, pause: Pause) {
        self.longest_pauses.push(pause);
        if self.longest_pauses.len() > MAX_KEPT_PAUSES {
            self.longest_pauses.sort_unstable_by_key(|pause| -pause.ticks());
            self.keep_from = self.longest_pauses.pop().map_or(self.keep_from, |shortest| shortest.ticks() + 1);
        }
    }

    /// The channel's pace, or `None` if it is rare by nature, or has too few packets to tell.
    fn pace(&self, extent: &Extent) -> Option<Pace> {
        let classes: Vec<_> = self.classes.iter().filter(|class| class.count > 0).copied().collect();
        let all = IntervalClass::sum(&classes);
        if all.count < 2 || self.nature == Nature::OnChange {
            return None;
        }
        let median = median_by(&classes, |class| class.count as f64);
        let usual_len = median + unbroken_len(&classes[median..]);
        if self.nature == Nature::Continuous {
            let longest_interval = classes[usual_len - 1].longest;
            let limit = times(longest_interval, STEADY_FACTOR).max(MIN_PAUSE_IF_CONTINUOUS - 1);
            return Some(Pace { longest_interval, limit });
        }
        let mean_run = |usual_len: usize| {
            let pauses = IntervalClass::sum(&classes[usual_len..]).count;
            IntervalClass::sum(&classes[..usual_len]).total / (pauses.cast_signed() + 1)
        };
        let has_long_runs = mean_run(usual_len) >= if self.nature == Nature::Bus { MIN_RUN } else { LONG_RUN };
        let usual_len = with_own_pauses(&classes, usual_len, has_long_runs);
        let usual = IntervalClass::sum(&classes[..usual_len]);
        let pauses = IntervalClass::sum(&classes[usual_len..]);
        let is_mostly_silent = pauses.total > usual.total;
        let sends_now_and_then = is_mostly_silent && pauses.count >= PATTERN_PAUSES && !has_long_runs;
        let run = if is_mostly_silent { mean_run(usual_len) } else { usual.total };
        let min_run =
            if self.nature == Nature::Bus || extent.data_end_at(&self.last) { MIN_SHORT_RUN } else { MIN_RUN };
        if usual.count < MIN_INTERVALS || run < min_run || sends_now_and_then {
            return None;
        }
        let factor = if is_steady(&classes[..usual_len]) {
            STEADY_FACTOR
        } else if usual.longest <= MAX_SCATTERED_INTERVAL {
            SCATTERED_FACTOR
        } else {
            return None;
        };
        Some(Pace { longest_interval: usual.longest, limit: times(usual.longest, factor).max(MIN_PAUSE - 1) })
    }

    /// Warns of the channel's dropouts, those at its `edges` too, and returns whether it is regular.
    pub fn finish(
        mut self,
        channel: u16,
        edges: &[(Edge, Pause)],
        extent: &Extent,
        findings: &mut Findings<'_>,
    ) -> bool {
        let Some(pace) = self.pace(extent) else { return false };
        findings.judge([WarningKind::Dropout]);
        let usually = format!("one usually comes within {}", in_seconds(pace.longest_interval));
        let edge_limit = times(pace.longest_interval, 2.0).max(pace.limit - MIN_PAUSE);
        let edge_limit = edge_limit + EDGE_ALLOWANCE + extent.lag();
        for (edge, pause) in edges.iter().filter(|(_, pause)| pause.ticks() > edge_limit) {
            let when = match edge {
                Edge::Start => "in the first",
                Edge::End => "in the last",
                Edge::Switch => "for",
            };
            let text = format_args!("it has no packet {when} {}; {usually}", in_seconds(pause.ticks()));
            findings.warn_apart(DROPOUT, Occurrence::between(channel, pause.start, pause.end), text);
        }
        self.longest_pauses.retain(|pause| pause.ticks() > pace.limit);
        self.longest_pauses.sort_unstable_by_key(|pause| pause.start.offset);
        for run in self.longest_pauses.chunk_by(|one, next| next.start.ticks_since(&one.end) <= MERGE_TICKS) {
            let total = in_seconds(run.iter().map(Pause::ticks).sum());
            let in_all = if run.len() > 1 { " in all" } else { "" };
            let occurrence = Occurrence::between(channel, run[0].start, run[run.len() - 1].end).times(run.len() as u64);
            findings.warn_apart(DROPOUT, occurrence, format_args!("it has no packet for {total}{in_all}; {usually}"));
        }
        self.warn_of_unkept_pauses(channel, &pace, findings);
        true
    }

    fn warn_of_unkept_pauses(&self, channel: u16, pace: &Pace, findings: &mut Findings<'_>) {
        let pauses: u64 = self.classes.iter().filter(|class| class.mean() > pace.limit).map(|class| class.count).sum();
        if self.longest_pauses.len() == MAX_KEPT_PAUSES && pauses > MAX_KEPT_PAUSES as u64 {
            // Their places are not kept, so the warning spans the channel, and stands after the others.
            let start = self.first.at_byte(self.last.offset);
            let occurrence = Occurrence::between(channel, start, self.last).times(pauses - MAX_KEPT_PAUSES as u64);
            findings.warn_apart(
                DROPOUT,
                occurrence,
                "somewhere in this time it has more pauses, none longer than those above",
            );
        }
    }
}
