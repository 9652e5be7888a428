//! The module's record: recent events, open sessions, deviations and totals.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use jiff::Timestamp;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::watch;

use crate::host::{Connection, OPERATOR};
use crate::sink::TranscriptWriter;
use crate::verdicts::VerdictTracker;
use crate::{Deviation, Host, Part, Rule, Session, Verdict, redacted};

/// How many events stay in memory.
const MAX_RECENT_EVENTS: usize = 2000;
/// How many characters of a host's text are kept.
const MAX_TEXT: usize = 300;
/// The rules that are about one kind of request, and not about their whole service.
const SINGLE_REQUEST_RULES: [Rule; 2] = [Rule::COMMAND_ENDING, Rule::FTP_TYPE];

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "EventKind")]
pub enum Kind {
    Connect,
    Request,
    Deviation,
    Disconnect,
    /// An action of the module, or something that happened to it.
    Module,
}

/// A line of the transcript.
#[derive(Clone, Debug, JsonSchema, Serialize)]
pub struct Event {
    /// The event's number, counted from 1.
    pub id: u64,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub time: Timestamp,
    pub kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<Arc<str>>,
    pub text: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<String>,
    #[serde(flatten)]
    pub rule: Option<Rule>,
}

impl Event {
    pub(crate) fn new(kind: Kind, text: impl Display) -> Self {
        let time = Timestamp::now();
        let text = log_safe(text);
        Self { id: 0, time, kind, session: None, service: None, peer: None, text, result: None, rule: None }
    }

    /// The event as JSON, with a line ending.
    pub fn line(&self) -> String {
        serde_json::to_string(self).unwrap_or_default() + "\n"
    }
}

/// Truncates `text` and replaces its control characters, so that it is safe in any log.
pub(crate) fn log_safe(text: impl Display) -> String {
    text.to_string()
        .chars()
        .take(MAX_TEXT)
        .map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c })
        .collect()
}

/// One service's totals since the start.
#[derive(Clone, Copy, Debug, Default, JsonSchema, Serialize)]
pub struct Traffic {
    pub sessions: u64,
    pub open: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

impl Traffic {
    fn add(&mut self, session: &Session) {
        self.sessions += 1;
        self.bytes_sent += session.bytes_sent;
        self.bytes_received += session.bytes_received;
    }
}

#[derive(Default)]
struct Events {
    recent: VecDeque<Arc<Event>>,
    transcript: Option<TranscriptWriter>,
    redactions: u64,
}

#[derive(Default)]
struct Sessions {
    count: u64,
    open: BTreeMap<u64, Weak<Connection>>,
    closed: BTreeMap<&'static str, Traffic>,
}

#[derive(Default)]
pub struct Journal {
    events: Mutex<Events>,
    latest: watch::Sender<u64>,
    sessions: Mutex<Sessions>,
    pub(crate) verdicts: Mutex<VerdictTracker>,
    /// The bits of the parts that hosts have used.
    pub(crate) used_parts: AtomicU32,
    /// The bits of the [`SINGLE_REQUEST_RULES`] whose kind of request hosts have made.
    pub(crate) exercised_rules: AtomicU32,
}

impl Journal {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// Starts writing every further event to `file` as the transcript.
    pub fn transcribe(&self, file: File) -> io::Result<()> {
        self.events.lock().transcript = Some(TranscriptWriter::start(file)?);
        Ok(())
    }

    /// Closes the transcript file once the queued events are written. Fails if any event is missing from the file.
    pub fn close_transcript(&self) -> io::Result<()> {
        self.flush_transfers();
        let transcript = self.events.lock().transcript.take();
        match transcript {
            Some(transcript) => transcript.close(),
            None => Ok(()),
        }
    }

    pub fn connect(self: &Arc<Self>, service: &'static str, peer: impl Display) -> Host {
        let mut sessions = self.sessions.lock();
        sessions.count += 1;
        let connection = Arc::new(Connection::new(self.clone(), sessions.count, service, peer.to_string()));
        sessions.open.insert(connection.id, Arc::downgrade(&connection));
        drop(sessions);
        connection.inherit_undecided_tries();
        connection.record(Event::new(Kind::Connect, "connected"));
        Host(Some(connection))
    }

    /// Opens a connection for the person who runs the test. Its commands are in the transcript, but are not judged.
    pub fn operator(self: &Arc<Self>, service: &'static str, peer: impl Display) -> Host {
        Host(Some(Arc::new(Connection::new(self.clone(), OPERATOR, service, peer.to_string()))))
    }

    pub(crate) fn disconnect(&self, session: &Session) {
        let mut sessions = self.sessions.lock();
        sessions.open.remove(&session.id);
        sessions.closed.entry(session.service).or_default().add(session);
    }

    /// Notes that a host with no session has used `part`, so that the rules about `part` can pass.
    pub fn note_use(&self, part: Part) {
        self.used_parts.fetch_or(part.bit(), Relaxed);
    }

    /// Notes something that the module did, or that happened to it.
    pub fn note(&self, text: impl Display) {
        self.push(Event::new(Kind::Module, text));
    }

    /// Notes `text` as an event, and logs it too.
    pub fn info(&self, text: impl Display) {
        tracing::info!("{text}");
        self.note(text);
    }

    pub fn warn(&self, text: impl Display) {
        tracing::warn!("{text}");
        self.note(text);
    }

    pub fn error(&self, text: impl Display) {
        tracing::error!("{text}");
        self.note(text);
    }

    pub(crate) fn push(&self, mut event: Event) {
        let mut events = self.events.lock();
        event.id = events.recent.back().map_or(0, |last| last.id) + 1;
        let event = Arc::new(event);
        if events.recent.len() == MAX_RECENT_EVENTS {
            events.recent.pop_front();
        }
        if let Some(transcript) = &mut events.transcript {
            transcript.push(event.clone());
        }
        self.latest.send_replace(event.id);
        events.recent.push_back(event);
    }

    /// The events after number `id` that are still in memory.
    pub fn events_after(&self, id: u64) -> Vec<Arc<Event>> {
        let events = self.events.lock();
        events.recent.range(events.recent.partition_point(|event| event.id <= id)..).cloned().collect()
    }

    /// Removes from memory all text that may reveal something about the recordings: everything but the commands' names
    /// and the replies' codes. A transcript's file is the user's, and stays as it is.
    pub fn redact(&self) {
        self.flush_transfers();
        for event in &mut self.events.lock().recent {
            if event.kind == Kind::Module && event.text.starts_with(redacted::UNREAD_NOTE_PREFIX) {
                Arc::make_mut(event).text = redacted::unread_note(&event.text);
            } else if !(matches!(event.kind, Kind::Connect | Kind::Disconnect)
                || (event.service.is_none() && event.text.starts_with("sanitize: ")))
            {
                let Event { text, result, .. } = Arc::make_mut(event);
                *result = result.as_deref().map(redacted::result);
                *text = redacted::request(text, result.as_deref());
            }
        }
        self.verdicts.lock().redact();
        self.events.lock().redactions += 1;
        self.note("sanitize: the earlier events have lost their details");
    }

    /// How often [`Self::redact`] has run. Whoever keeps events must drop them when this changes.
    #[doc(hidden)]
    pub fn redactions(&self) -> u64 {
        self.events.lock().redactions
    }

    /// How many of the first events are no longer in memory.
    #[doc(hidden)]
    pub fn forgotten_events(&self) -> u64 {
        self.events.lock().recent.front().map_or(0, |first| first.id - 1)
    }

    /// Like [`Self::events_after`], but begins with a note if some of those events are no longer in memory. The note
    /// has the number of the last of them.
    #[doc(hidden)]
    pub fn transcript_after(&self, id: u64) -> Vec<Arc<Event>> {
        let mut events = self.events_after(id);
        if let Some(first) = events.first().filter(|first| first.id - 1 > id) {
            let last_missing = first.id - 1;
            let text = format!(
                "events {} to {last_missing} are missing, since the module keeps only the latest {MAX_RECENT_EVENTS}; \
                 `rmm serve --transcript FILE` keeps all",
                id + 1
            );
            events.insert(0, Arc::new(Event { id: last_missing, time: first.time, ..Event::new(Kind::Module, text) }));
        }
        events
    }

    pub fn has_transcript(&self) -> bool {
        self.events.lock().transcript.is_some()
    }

    /// Subscribes to the number of the latest event.
    pub fn latest(&self) -> watch::Receiver<u64> {
        self.latest.subscribe()
    }

    /// Ends each session's current run of reads or writes, and records the run as an event.
    #[doc(hidden)]
    pub fn flush_transfers(&self) {
        for connection in self.connections() {
            connection.end_transfer_run();
        }
    }

    /// The open connections. Dropping a connection's last handle takes the `sessions` lock, so no handle is dropped
    /// while that lock is held.
    fn connections(&self) -> Vec<Arc<Connection>> {
        self.sessions.lock().open.values().filter_map(Weak::upgrade).collect()
    }

    pub fn sessions(&self) -> Vec<Session> {
        self.connections().iter().map(|connection| connection.session()).collect()
    }

    /// The totals of each service. No total ever falls.
    pub fn traffic(&self) -> BTreeMap<&'static str, Traffic> {
        let (mut totals, open) = loop {
            let sessions = self.sessions.lock();
            let open: Vec<_> = sessions.open.values().filter_map(Weak::upgrade).collect();
            if open.len() == sessions.open.len() {
                break (sessions.closed.clone(), open);
            }
            // A session is just ending, and is in neither table.
            drop(sessions);
            std::thread::yield_now();
        };
        for session in open.iter().map(|connection| connection.session()) {
            let total = totals.entry(session.service).or_default();
            total.add(&session);
            total.open += 1;
        }
        totals
    }

    /// Waives `rule`. Deviations from it are listed separately from now on, and do not fail the verdict.
    pub fn waive(&self, rule: Rule, reason: &str) {
        self.verdicts.lock().waive(rule, log_safe(reason));
    }

    pub fn verdict(&self) -> Verdict {
        self.verdicts.lock().verdict(true)
    }

    pub fn deviations(&self) -> Vec<Deviation> {
        self.verdict().deviations
    }

    /// The deviations, without the refused tries that an open session may still settle. Totals use this list, so that
    /// they never decrease.
    pub fn settled_deviations(&self) -> Vec<Deviation> {
        self.verdicts.lock().verdict(false).deviations
    }

    /// Whether any host has used a service since the deviations were cleared.
    #[doc(hidden)]
    pub fn has_judged_hosts(&self) -> bool {
        self.used_parts.load(Relaxed) != 0
    }

    /// Forgets the deviations, the notes, and which services hosts have used.
    pub fn clear_deviations(&self) {
        self.verdicts.lock().clear();
        self.used_parts.store(0, Relaxed);
        self.exercised_rules.store(0, Relaxed);
    }

    /// The verdict as JUnit XML.
    pub fn junit(&self, module: &str) -> io::Result<String> {
        let was_exercised = |rule: Rule| {
            if SINGLE_REQUEST_RULES.contains(&rule) {
                self.exercised_rules.load(Relaxed) & rule.bit() != 0
            } else {
                self.used_parts.load(Relaxed) & rule.part().bit() != 0
            }
        };
        crate::junit::report(module, &self.verdict(), was_exercised)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_keeps_the_latest_events_and_the_file_keeps_all() {
        let journal = Journal::new();
        let file = tempfile::NamedTempFile::new().unwrap();
        journal.transcribe(file.reopen().unwrap()).unwrap();
        for n in 1..=2500 {
            journal.note(format_args!("{n}\n{}", "x".repeat(n)));
        }
        journal.close_transcript().unwrap();
        let recent = journal.events_after(0);
        assert_eq!((recent.len(), recent[0].id, journal.events_after(2499).len()), (2000, 501, 1));
        assert!(recent[0].text.starts_with("501\u{FFFD}x") && recent[0].text.chars().count() == 300);
        assert_eq!(std::fs::read_to_string(file.path()).unwrap().lines().count(), 2500);
    }

    #[cfg(unix)]
    #[test]
    fn a_transcript_that_could_not_be_written_says_so() {
        let journal = Journal::new();
        journal.transcribe(File::options().write(true).open("/dev/full").unwrap()).unwrap();
        journal.note("lost");
        assert_eq!(journal.close_transcript().unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
