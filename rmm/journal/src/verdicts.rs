//! Decides whether a host's use of an optional feature is a deviation or only a note.
//!
//! A host may try a feature that a module need not have. If the module refuses, the try is undecided until the host
//! continues with its work, in that session or in its next one. The try then becomes a note. Until then it is listed as
//! a deviation, so that a host never passes without proof.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use crate::deviations::merge;
use crate::redacted::{self, REMOVED};
use crate::{Deviation, Part, Rule};

/// How many refused tries of ended sessions may stay undecided. Beyond that, the oldest becomes a deviation.
const MAX_UNDECIDED_OF_ENDED_SESSIONS: usize = 256;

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

/// An optional feature that a host tried to use, or an erase of unread files. A note is not a deviation.
#[derive(Clone, Debug, JsonSchema, Serialize)]
#[non_exhaustive]
pub struct Note {
    #[serde(flatten)]
    pub what: Deviation,
    /// Whether the module has the feature. If not, the host continued without it.
    pub granted: bool,
}

/// A deviation from a waived rule.
#[derive(Clone, Debug, JsonSchema, Serialize)]
#[non_exhaustive]
pub struct Waived {
    #[serde(flatten)]
    pub what: Deviation,
    pub reason: String,
}

/// The hosts' deviations from the rules, and their uses of optional features.
#[derive(Clone, Debug, Default, JsonSchema, Serialize)]
#[non_exhaustive]
#[schemars(rename = "Deviations")]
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
struct UndecidedTries {
    session: u64,
    is_open: bool,
    /// The host's next session, which can still settle these tries.
    next_session: Option<NextSession>,
    /// The work that would show that the host can do without the feature.
    settling_work: Work,
    /// The refused tries. There is at least one, and all are of one rule, host and service.
    tries: Vec<Deviation>,
}

#[derive(Default)]
pub(crate) struct VerdictTracker {
    deviations: Vec<Deviation>,
    granted: Vec<Deviation>,
    refused_but_continued: Vec<Deviation>,
    undecided_tries: Vec<UndecidedTries>,
    waivers: Vec<(Rule, String)>,
}

fn merge_all(list: &mut Vec<Deviation>, more: impl IntoIterator<Item = Deviation>) {
    for deviation in more {
        merge(list, deviation);
    }
}

fn remove_details(list: &mut [Deviation]) {
    for deviation in list {
        let is_unread_note = deviation.rule == Rule::ERASED_UNREAD;
        deviation.detail = if is_unread_note { redacted::unread_note(&deviation.detail) } else { REMOVED.into() };
    }
}

impl VerdictTracker {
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
        let is_repeat = |old: &Deviation| old.is_same_kind(&what) && old.last >= since;
        match outcome {
            Try::Granted => _ = merge(&mut self.granted, what),
            Try::Refused(settling_work) if !self.refused_but_continued.iter().any(is_repeat) => {
                self.add_undecided_try(session, settling_work, what)
            }
            Try::Refused(_) | Try::Spared => _ = merge(&mut self.refused_but_continued, what),
        }
    }

    fn add_undecided_try(&mut self, session: u64, settling_work: Work, what: Deviation) {
        match self
            .undecided_tries
            .iter_mut()
            .find(|it| (it.session, it.settling_work, it.tries[0].rule) == (session, settling_work, what.rule))
        {
            Some(pending) => _ = merge(&mut pending.tries, what),
            None => self.undecided_tries.push(UndecidedTries {
                session,
                is_open: true,
                next_session: None,
                settling_work,
                tries: vec![what],
            }),
        }
    }

    /// Assigns the host's undecided tries to its new `session`, and says whether there are any. A refused dot command
    /// can be settled on any service.
    pub fn begin_session(&mut self, session: u64, host: &str, service: &str) -> bool {
        let mut has_undecided_tries = false;
        for pending in &mut self.undecided_tries {
            let first = &pending.tries[0];
            if pending.next_session.is_none()
                && first.host == host
                && (first.service == service || first.rule.part() == Part::Commands)
            {
                pending.next_session = Some(NextSession::Open(session));
                has_undecided_tries = true;
            }
        }
        has_undecided_tries
    }

    /// Turns the undecided tries that `work` settles into notes, and says whether `session` has any left.
    pub fn settle_tries(&mut self, session: u64, work: Work) -> bool {
        let belongs_to_session = |pending: &UndecidedTries| {
            pending.session == session || pending.next_session == Some(NextSession::Open(session))
        };
        let is_settled =
            |pending: &mut UndecidedTries| belongs_to_session(pending) && pending.settling_work.0 & work.0 != 0;
        merge_all(
            &mut self.refused_but_continued,
            self.undecided_tries.extract_if(.., is_settled).flat_map(|pending| pending.tries),
        );
        self.undecided_tries.iter().any(belongs_to_session)
    }

    /// Ends `session`, and returns the first of each group of its undecided tries. A session that has made no request
    /// does not count as its host's next one.
    pub fn end_session(&mut self, session: u64, has_made_request: bool) -> Vec<Deviation> {
        let mut undecided = Vec::new();
        for pending in &mut self.undecided_tries {
            if pending.session == session {
                pending.is_open = false;
                undecided.push(pending.tries[0].clone());
            }
            if pending.next_session == Some(NextSession::Open(session)) {
                pending.next_session = has_made_request.then_some(NextSession::Ended);
            }
        }
        let mut excess = self
            .undecided_tries
            .iter()
            .filter(|it| !it.is_open)
            .count()
            .saturating_sub(MAX_UNDECIDED_OF_ENDED_SESSIONS);
        let is_final = |pending: &mut UndecidedTries| {
            if pending.is_open {
                return false;
            }
            if pending.next_session == Some(NextSession::Ended) {
                return true;
            }
            let is_excess = excess > 0;
            excess = excess.saturating_sub(1);
            is_excess
        };
        merge_all(
            &mut self.deviations,
            self.undecided_tries.extract_if(.., is_final).flat_map(|pending| pending.tries),
        );
        undecided
    }

    /// The verdict so far. With `includes_open_sessions` it also counts the undecided tries of open sessions.
    pub fn verdict(&self, includes_open_sessions: bool) -> Verdict {
        let mut all = self.deviations.clone();
        merge_all(
            &mut all,
            self.undecided_tries
                .iter()
                .filter(|it| includes_open_sessions || !it.is_open)
                .flat_map(|it| it.tries.clone()),
        );
        let mut verdict = Verdict { waivers: self.waivers.clone(), ..Verdict::default() };
        for what in all {
            match self.waiver(what.rule).cloned() {
                Some(reason) => verdict.waived.push(Waived { what, reason }),
                None => verdict.deviations.push(what),
            }
        }
        for what in &self.refused_but_continued {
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
        remove_details(&mut self.refused_but_continued);
        for pending in &mut self.undecided_tries {
            remove_details(&mut pending.tries);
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
            let unrelated_session = journal.connect("ftp", "10.0.0.1:9");
            journal.connect("ftp", "10.0.0.1:1").tries(Rule::FTP_EXTENSION, "EPSV", Try::Refused(Work::DATA_PORT));
            unrelated_session.note_work(Work::DATA_PORT);
            for &(service, peer, continues_work) in later {
                journal.connect(service, peer);
                let host = journal.connect(service, peer);
                host.did("NOOP", 200);
                host.note_work(Work::LISTING);
                if continues_work {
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
        assert_eq!((counts(&journal)[0], journal.verdicts.lock().undecided_tries.len()), (1000, 256));
    }
}
