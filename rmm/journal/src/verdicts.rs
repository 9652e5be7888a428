//! Decides whether a host's use of an optional feature is a deviation or only a note.
//!
//! A host may try a feature that a module need not have. If the module refuses, the try is in doubt until the host
//! continues with its work, in that session or in its next one. The try then becomes a note. Until then it is listed as
//! a deviation, so that a verdict is never better than the evidence.

use jiff::Timestamp;
use serde::Serialize;

use crate::deviations::merge;
use crate::redacted::REMOVED;
use crate::{Deviation, Part, Rule};

/// How many refused tries of ended sessions may stay undecided. Beyond that, the oldest becomes a deviation.
const MAX_ENDED_DOUBTS: usize = 256;

/// A set of kinds of useful work, by which a host shows that it can do without a refused feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Work(u8);

impl Work {
    pub const NONE: Self = Self(0);
    pub const LOGIN: Self = Self(1);
    /// Setting up a data connection with PASV or PORT.
    pub const DATA_PORT: Self = Self(2);
    pub const LISTING: Self = Self(4);
    /// Asking for a file by its name, whether or not there is one.
    pub const ASKING: Self = Self(8);
    /// Transferring a file or blocks.
    pub const TRANSFER: Self = Self(16);
    /// A dot command that succeeds.
    pub const COMMAND: Self = Self(32);

    #[must_use]
    pub const fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The outcome of a host's attempt to use an optional feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Try {
    /// The module has the feature, so nothing shows whether the host could do without it.
    Granted,
    /// The module refused. The host has yet to show that it can do without the feature, by doing any of this work.
    Refused(Work),
    /// The module refused, but the host had already finished its work.
    Spared,
}

/// An optional feature that a host tried to use. A note is not a deviation.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Note {
    #[serde(flatten)]
    pub what: Deviation,
    /// Whether the module has the feature. If not, the host continued without it.
    pub granted: bool,
}

/// A deviation from a waived rule.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Waived {
    #[serde(flatten)]
    pub what: Deviation,
    pub reason: String,
}

/// The hosts' deviations from the rules, and their uses of optional features.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    pub deviations: Vec<Deviation>,
    pub notes: Vec<Note>,
    pub waived: Vec<Waived>,
    /// Every waived rule with its reason, whether or not a host has broken it.
    #[serde(skip)]
    pub(crate) waivers: Vec<(Rule, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum NextSession {
    Open(u64),
    Ended,
}

/// One session's refused tries that are not yet decided to be notes or deviations.
struct Doubt {
    session: u64,
    is_open: bool,
    /// The host's next session, which can still settle the doubt.
    next_session: Option<NextSession>,
    /// The work that would show that the host can do without the feature.
    needs: Work,
    /// The refused tries. There is at least one, and all are of one rule, host and service.
    tries: Vec<Deviation>,
}

#[derive(Default)]
pub(crate) struct Verdicts {
    deviations: Vec<Deviation>,
    granted: Vec<Deviation>,
    done_without: Vec<Deviation>,
    doubts: Vec<Doubt>,
    waivers: Vec<(Rule, String)>,
}

fn merge_all(list: &mut Vec<Deviation>, more: impl IntoIterator<Item = Deviation>) {
    for deviation in more {
        merge(list, deviation);
    }
}

fn remove_details(list: &mut [Deviation]) {
    for deviation in list {
        deviation.detail = REMOVED.into();
    }
}

impl Verdicts {
    pub fn waive(&mut self, rule: Rule, reason: String) {
        self.waivers.retain(|(known, _)| *known != rule);
        self.waivers.push((rule, reason));
    }

    pub fn waiver(&self, rule: Rule) -> Option<&String> {
        self.waivers.iter().find_map(|(known, reason)| (*known == rule).then_some(reason))
    }

    /// Adds `deviation`, and says whether it is the first of its kind.
    pub fn add_deviation(&mut self, deviation: Deviation) -> bool {
        merge(&mut self.deviations, deviation)
    }

    /// Records a try by `session`, which began at `since`.
    pub fn add_try(&mut self, session: u64, since: Timestamp, what: Deviation, outcome: Try) {
        // A host that polls has already shown that it continues after this refusal, whichever command comes last.
        let is_repeat = |old: &Deviation| old.is_like(&what) && old.last >= since;
        match outcome {
            Try::Granted => _ = merge(&mut self.granted, what),
            Try::Refused(needs) if !self.done_without.iter().any(is_repeat) => self.add_doubt(session, needs, what),
            Try::Refused(_) | Try::Spared => _ = merge(&mut self.done_without, what),
        }
    }

    fn add_doubt(&mut self, session: u64, needs: Work, what: Deviation) {
        match self.doubts.iter_mut().find(|it| (it.session, it.needs, it.tries[0].rule) == (session, needs, what.rule))
        {
            Some(doubt) => _ = merge(&mut doubt.tries, what),
            None => self.doubts.push(Doubt { session, is_open: true, next_session: None, needs, tries: vec![what] }),
        }
    }

    /// Assigns the host's earlier doubts to its new `session`, and says whether there are any. After a dot command, a
    /// host may turn to any service.
    pub fn begin_session(&mut self, session: u64, host: &str, service: &str) -> bool {
        let mut has_doubts = false;
        for doubt in &mut self.doubts {
            let first = &doubt.tries[0];
            if doubt.next_session.is_none()
                && first.host == host
                && (first.service == service || first.rule.part() == Part::Commands)
            {
                doubt.next_session = Some(NextSession::Open(session));
                has_doubts = true;
            }
        }
        has_doubts
    }

    /// Settles the doubts that `work` answers, and says whether `session` still has doubts to settle.
    pub fn settle_doubts(&mut self, session: u64, work: Work) -> bool {
        let belongs_to_session =
            |doubt: &Doubt| doubt.session == session || doubt.next_session == Some(NextSession::Open(session));
        let is_settled = |doubt: &mut Doubt| belongs_to_session(doubt) && doubt.needs.0 & work.0 != 0;
        merge_all(&mut self.done_without, self.doubts.extract_if(.., is_settled).flat_map(|doubt| doubt.tries));
        self.doubts.iter().any(belongs_to_session)
    }

    /// Ends `session`, and returns the first try of each of its doubts. A session that has made no request does not
    /// count as its host's next one.
    pub fn end_session(&mut self, session: u64, has_made_request: bool) -> Vec<Deviation> {
        let mut undecided = Vec::new();
        for doubt in &mut self.doubts {
            if doubt.session == session {
                doubt.is_open = false;
                undecided.push(doubt.tries[0].clone());
            }
            if doubt.next_session == Some(NextSession::Open(session)) {
                doubt.next_session = has_made_request.then_some(NextSession::Ended);
            }
        }
        let mut excess = self.doubts.iter().filter(|it| !it.is_open).count().saturating_sub(MAX_ENDED_DOUBTS);
        let is_final = |doubt: &mut Doubt| {
            if doubt.is_open {
                return false;
            }
            if doubt.next_session == Some(NextSession::Ended) {
                return true;
            }
            let is_excess = excess > 0;
            excess = excess.saturating_sub(1);
            is_excess
        };
        merge_all(&mut self.deviations, self.doubts.extract_if(.., is_final).flat_map(|doubt| doubt.tries));
        undecided
    }

    /// The verdict so far. With `with_open` it also counts the doubts of sessions that have not ended.
    pub fn verdict(&self, with_open: bool) -> Verdict {
        let mut all = self.deviations.clone();
        merge_all(&mut all, self.doubts.iter().filter(|it| with_open || !it.is_open).flat_map(|it| it.tries.clone()));
        let mut verdict = Verdict { waivers: self.waivers.clone(), ..Verdict::default() };
        for what in all {
            match self.waiver(what.rule).cloned() {
                Some(reason) => verdict.waived.push(Waived { what, reason }),
                None => verdict.deviations.push(what),
            }
        }
        for what in &self.done_without {
            verdict.notes.push(Note { what: what.clone(), granted: false });
        }
        for what in &self.granted {
            verdict.notes.push(Note { what: what.clone(), granted: true });
        }
        verdict
    }

    pub fn clear(&mut self) {
        *self = Self { waivers: std::mem::take(&mut self.waivers), ..Self::default() };
    }

    pub fn redact(&mut self) {
        remove_details(&mut self.deviations);
        remove_details(&mut self.granted);
        remove_details(&mut self.done_without);
        for doubt in &mut self.doubts {
            remove_details(&mut doubt.tries);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Journal;

    fn counts(journal: &Journal) -> [u64; 2] {
        let verdict = journal.verdict();
        [verdict.deviations.iter().map(|it| it.count).sum(), verdict.notes.iter().map(|it| it.what.count).sum()]
    }

    #[test]
    fn only_the_same_hosts_next_session_makes_up_for_one_that_gave_up() {
        for (later, expected) in [
            (&[("ftp", "10.0.0.1:2", true)][..], [0, 1]),
            (&[("ftp", "10.0.0.2:2", true), ("iscsi", "10.0.0.1:2", true)], [1, 0]),
            (&[("ftp", "10.0.0.1:2", false), ("ftp", "10.0.0.1:3", true)], [1, 0]),
        ] {
            let journal = Journal::new();
            let bystander = journal.connect("ftp", "10.0.0.1:9");
            journal.connect("ftp", "10.0.0.1:1").tries(Rule::FTP_EXTENSION, "EPSV", Try::Refused(Work::DATA_PORT));
            bystander.note_work(Work::DATA_PORT);
            for &(service, peer, gets_on) in later {
                journal.connect(service, peer);
                let host = journal.connect(service, peer);
                host.did("NOOP", 200);
                host.note_work(Work::LISTING);
                if gets_on {
                    host.note_work(Work::DATA_PORT);
                }
            }
            assert_eq!(counts(&journal), expected, "{later:?}");
        }
    }

    #[test]
    fn a_flood_of_tries_is_bounded_and_still_counted() {
        let journal = Journal::new();
        let host = journal.connect("ftp", "10.0.0.1:1");
        for n in 0..5000 {
            host.tries(Rule::FTP_EXTENSION, format_args!("SIZE {n}"), Try::Refused(Work::DATA_PORT));
        }
        assert_eq!((counts(&journal), journal.deviations().len()), ([5000, 0], 51));
        host.note_work(Work::DATA_PORT);
        assert_eq!(counts(&journal), [0, 5000]);
        for n in 0..1000 {
            journal.connect("ftp", n).tries(Rule::FTP_EXTENSION, "EPSV", Try::Refused(Work::DATA_PORT));
        }
        assert_eq!((counts(&journal)[0], journal.verdicts.lock().doubts.len()), (1000, 256));
    }
}
