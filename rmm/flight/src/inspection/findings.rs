//! Collects faults and warnings in bounded memory, merges repeats, and sets waived ones apart.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use super::place::{Origin, Place};
use super::{Check, Fault, FaultKind, Inspection, Waived, Waiver, Warning, WarningKind};
use crate::SECOND;

const MAX_FAULTS: usize = 50_000;
const MAX_WARNINGS: usize = 10_000;
/// A repeat that comes within this time of the last belongs to the same warning.
pub(super) const MERGE_TICKS: i64 = 2 * SECOND;
/// A channel's last warning on one topic takes in all later repeats.
const MAX_SPANS_PER_TOPIC: u32 = 10;

/// One thing that can be wrong. Only findings on the same topic and channel are repeats of each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Topic {
    check: Check,
    text: &'static str,
    /// A clause that is more exact than that of the check.
    clause: Option<&'static str>,
}

impl Topic {
    pub const fn new(kind: WarningKind, text: &'static str) -> Self {
        Self { check: Check::Warning(kind), text, clause: None }
    }

    pub const fn by(self, clause: &'static str) -> Self {
        Self { clause: Some(clause), ..self }
    }

    /// How many warnings a channel can have on this topic. Where the user needs to know which moments are affected,
    /// repeats that are far apart stay apart.
    fn max_spans(&self) -> u32 {
        use WarningKind::{CounterSync, DataError, Overflow, TimeInvalid, TimeLock, TimeRate, TimeSlip};
        match self.check {
            Check::Fault(_) => MAX_SPANS_PER_TOPIC,
            Check::Warning(Overflow | CounterSync | DataError) => MAX_SPANS_PER_TOPIC,
            Check::Warning(TimeRate | TimeLock | TimeInvalid | TimeSlip) => MAX_SPANS_PER_TOPIC,
            Check::Warning(_) => 1,
        }
    }
}

/// Where and how often something has occurred.
#[derive(Clone, Copy)]
pub(super) struct Occurrence {
    pub channel: Option<u16>,
    pub start: Place,
    pub end: Place,
    pub count: u64,
}

impl Occurrence {
    pub fn at(channel: u16, place: Place) -> Self {
        Self::between(channel, place, place)
    }

    pub fn between(channel: u16, start: Place, end: Place) -> Self {
        Self { channel: Some(channel), start, end, count: 1 }
    }

    pub fn times(self, count: u64) -> Self {
        Self { count, ..self }
    }

    pub fn on_no_channel(self) -> Self {
        Self { channel: None, ..self }
    }
}

/// A warning whose times of day are not known yet.
struct Span<'a> {
    topic: Topic,
    text: String,
    occurrence: Occurrence,
    waiver: Option<&'a Waiver>,
}

/// The spans of one topic on one channel.
struct Repeats {
    last_span: usize,
    spans: u32,
}

#[derive(Default)]
pub(super) struct Findings<'a> {
    waivers: &'a [Waiver],
    faults: Vec<(Fault, Option<Place>)>,
    spans: Vec<Span<'a>>,
    repeats: BTreeMap<(Option<u16>, Topic), Repeats>,
    /// The number of faults and warnings of each check, listed or not, but without the waived ones.
    counts: BTreeMap<Check, u64>,
    judged: BTreeSet<Check>,
}

impl<'a> Findings<'a> {
    pub fn waiving(waivers: &'a [Waiver]) -> Self {
        Self { waivers, ..Self::default() }
    }

    fn waiver_for(&self, check: Check, channel: Option<u16>) -> Option<&'a Waiver> {
        self.waivers.iter().find(|waiver| waiver.covers(check, channel))
    }

    /// Notes that the recording has what these checks are about, so that finding nothing means something.
    pub fn judge(&mut self, kinds: impl IntoIterator<Item = WarningKind>) {
        self.judged.extend(kinds.into_iter().map(Check::Warning));
    }

    pub fn judge_faults(&mut self, kinds: impl IntoIterator<Item = FaultKind>) {
        self.judged.extend(kinds.into_iter().map(Check::Fault));
    }

    /// Adds a fault of the packet at `place`.
    pub fn fault(&mut self, kind: FaultKind, channel: u16, place: Place, text: impl Display) {
        self.add_fault(Fault { channel: Some(channel), ..new_fault(kind, place.offset) }, Some(place), text);
    }

    /// Adds a `fault` whose text is still empty. `place` gives its time.
    pub fn add_fault(&mut self, fault: Fault, place: Option<Place>, text: impl Display) {
        let check = Check::Fault(fault.kind);
        let channel = fault.channel.or(fault.header_channel);
        if self.waiver_for(check, channel).is_some() {
            let place = place.unwrap_or_default().at_byte(fault.offset);
            let occurrence = Occurrence { channel, start: place, end: place, count: 1 };
            return self.warn_with(Topic { check, text: "", clause: None }, occurrence, text);
        }
        *self.counts.entry(check).or_default() += 1;
        if self.faults.len() < MAX_FAULTS {
            self.faults.push((Fault { text: text.to_string(), ..fault }, place));
        }
    }

    /// Adds a warning with the topic's own text.
    pub fn warn(&mut self, topic: Topic, occurrence: Occurrence) {
        self.warn_with(topic, occurrence, topic.text);
    }

    /// Adds a warning, or counts a repeat in the last one. Only the first occurrence's `text` is kept.
    pub fn warn_with(&mut self, topic: Topic, occurrence: Occurrence, text: impl Display) {
        let key = (occurrence.channel, topic);
        let mut spans = 0;
        if let Some(repeats) = self.repeats.get(&key) {
            let last = &mut self.spans[repeats.last_span].occurrence;
            spans = repeats.spans;
            if spans == topic.max_spans() || occurrence.start.ticks_since(&last.end).abs() <= MERGE_TICKS {
                last.end = occurrence.end;
                last.count += occurrence.count;
                return;
            }
        }
        let last_span = self.spans.len();
        self.warn_apart(topic, occurrence, text);
        if last_span < self.spans.len() {
            self.repeats.insert(key, Repeats { last_span, spans: spans + 1 });
        }
    }

    /// Adds a warning that is never merged with another.
    pub fn warn_apart(&mut self, topic: Topic, occurrence: Occurrence, text: impl Display) {
        let waiver = self.waiver_for(topic.check, occurrence.channel);
        if waiver.is_none() {
            *self.counts.entry(topic.check).or_default() += 1;
        }
        if self.spans.len() < MAX_WARNINGS {
            self.spans.push(Span { topic, text: text.to_string(), occurrence, waiver });
        }
    }

    /// Puts the findings into `inspection`, in the order of the file.
    pub fn report(mut self, inspection: &mut Inspection, origin: Option<Origin>, names: &BTreeMap<u16, String>) {
        let date_of = |place: &Place| origin.map(|origin| origin.date_of(place));
        self.faults.sort_by_key(|(fault, _)| fault.offset);
        for (fault, place) in self.faults {
            inspection.faults.push(Fault { time: place.as_ref().and_then(date_of), ..fault });
        }
        self.spans.sort_by_key(|span| (span.occurrence.start.offset, span.topic.check, span.occurrence.channel));
        for Span { topic, text, occurrence, waiver } in self.spans {
            let Occurrence { channel, start, end, count } = occurrence;
            self.judged.insert(topic.check);
            let finding = Warning {
                kind: topic.check,
                channel,
                channel_name: channel.and_then(|channel| names.get(&channel).cloned()),
                text,
                clause: topic.clause.unwrap_or(topic.check.clause()),
                start: date_of(&start),
                end: date_of(&end),
                offset: start.offset,
                count,
            };
            match waiver {
                Some(waiver) => inspection.waived.push(Waived { finding, reason: waiver.reason.clone() }),
                None => inspection.warnings.push(finding),
            }
        }
        let faults: u64 = self.counts.iter().filter(|it| matches!(it.0, Check::Fault(_))).map(|it| it.1).sum();
        let warnings = self.counts.values().sum::<u64>() - faults;
        inspection.faults_not_listed = faults - inspection.faults.len() as u64;
        inspection.warnings_not_listed = warnings - inspection.warnings.len() as u64;
        inspection.counts = self.counts;
        inspection.judged = self.judged;
    }
}

/// A fault with no channel, time or text yet.
pub(super) fn new_fault(kind: FaultKind, offset: u64) -> Fault {
    let clause = Check::Fault(kind).clause();
    Fault { offset, kind, channel: None, text: String::new(), clause, time: None, header_channel: None }
}
