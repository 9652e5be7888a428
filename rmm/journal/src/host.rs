//! One host's session, as its service reports it.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use jiff::Timestamp;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use crate::journal::log_safe;
use crate::redacted::UNREAD_NOTE_PREFIX;
use crate::{Deviation, Event, Journal, Kind, Part, Rule, Try, Work};

/// The id of the operator's connections, which do not count as sessions.
pub(crate) const OPERATOR: u64 = 0;

#[derive(Clone, Debug, JsonSchema, Serialize)]
pub struct Session {
    pub id: u64,
    pub service: &'static str,
    pub peer: Arc<str>,
    /// The name under which the host logged in.
    pub name: Option<String>,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub since: Timestamp,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

/// Consecutive reads or writes of adjacent blocks, recorded as one event. A download has millions of them.
struct TransferRun {
    command: &'static str,
    blocks: Range<u64>,
    count: u64,
}

pub(crate) struct Connection {
    journal: Arc<Journal>,
    pub id: u64,
    service: &'static str,
    peer: Arc<str>,
    since: Timestamp,
    name: Mutex<Option<String>>,
    sent: AtomicU64,
    received: AtomicU64,
    run: Mutex<Option<TransferRun>>,
    /// The peer without its port.
    address: String,
    /// Whether the session has refused tries that are still undecided. The flag lets a read skip the lock on the
    /// verdicts.
    has_undecided_tries: AtomicBool,
    /// Whether the host has made any request.
    has_made_request: AtomicBool,
}

impl Connection {
    pub fn new(journal: Arc<Journal>, id: u64, service: &'static str, peer: String) -> Self {
        let address = peer.parse::<SocketAddr>().map_or_else(|_| peer.clone(), |address| address.ip().to_string());
        Self {
            journal,
            id,
            service,
            peer: peer.into(),
            since: Timestamp::now(),
            name: Mutex::default(),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
            run: Mutex::default(),
            address,
            has_undecided_tries: AtomicBool::new(false),
            has_made_request: AtomicBool::new(false),
        }
    }

    /// Takes over the undecided tries of the same host's earlier session, so that this session's work can settle them.
    pub fn inherit_undecided_tries(&self) {
        self.has_undecided_tries
            .store(self.journal.verdicts.lock().begin_session(self.id, &self.address, self.service), Relaxed);
    }

    fn new_deviation(&self, rule: Rule, detail: impl Display) -> Deviation {
        let service = self.service;
        let host = self.address.clone();
        let now = Timestamp::now();
        Deviation { rule, service, host, detail: log_safe(detail), count: 1, first: now, last: now }
    }

    /// Puts a deviation in the transcript and the log.
    fn report_deviation(&self, rule: Rule, text: impl Display) {
        let is_waived = self.journal.verdicts.lock().waiver(rule).is_some();
        if is_waived {
            return self.record(Event::new(Kind::Module, format_args!("waived, {}: {text}", rule.name)));
        }
        let event = Event { rule: Some(rule), ..Event::new(Kind::Deviation, text) };
        tracing::info!(name: crate::HOST_ERROR, "deviation from {}: {}", rule.clause, event.text);
        self.record(event);
    }

    pub fn session(&self) -> Session {
        Session {
            id: self.id,
            service: self.service,
            peer: self.peer.clone(),
            name: self.name.lock().clone(),
            since: self.since,
            bytes_sent: self.sent.load(Relaxed),
            bytes_received: self.received.load(Relaxed),
        }
    }

    pub fn record(&self, event: Event) {
        self.end_transfer_run();
        self.push(event);
    }

    fn push(&self, event: Event) {
        let session = (self.id != OPERATOR).then_some(self.id);
        let service = Some(self.service);
        let peer = Some(self.peer.clone());
        self.journal.push(Event { session, service, peer, ..event });
    }

    pub fn end_transfer_run(&self) {
        self.replace_run(&mut self.run.lock(), None);
    }

    fn replace_run(&self, run: &mut Option<TransferRun>, next: Option<TransferRun>) {
        if let Some(TransferRun { command, blocks, count }) = std::mem::replace(run, next) {
            let times = if count == 1 { String::new() } else { format!(", in {count} commands") };
            let text = format_args!("{command} of {} blocks from {}{times}", blocks.end - blocks.start, blocks.start);
            self.push(Event { result: Some("GOOD".into()), ..Event::new(Kind::Request, text) });
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.id == OPERATOR {
            return;
        }
        let undecided = self.journal.verdicts.lock().end_session(self.id, self.has_made_request.load(Relaxed));
        for it in &undecided {
            self.report_deviation(it.rule, format_args!("{} was refused, and the host left", it.detail));
        }
        let session = self.session();
        self.journal.disconnect(&session);
        let text = format_args!("closed; {} bytes sent, {} received", session.bytes_sent, session.bytes_received);
        self.record(Event::new(Kind::Disconnect, text));
    }
}

/// A service's handle on one host's session, which ends with the last clone. The default records nothing.
#[derive(Clone, Default)]
pub struct Host(pub(crate) Option<Arc<Connection>>);

impl Host {
    /// The connection, unless it is the operator's, which is not judged.
    fn judged_connection(&self) -> Option<&Connection> {
        self.0.as_deref().filter(|it| it.id != OPERATOR)
    }

    /// Whether this is a host's session, and not the operator's or the default.
    #[doc(hidden)]
    pub fn is_judged(&self) -> bool {
        self.judged_connection().is_some()
    }

    /// The name of the service, or "" for the default host.
    pub fn service(&self) -> &'static str {
        self.0.as_ref().map_or("", |it| it.service)
    }

    /// The host's address without its port, or `None` for the default host.
    #[doc(hidden)]
    pub fn address(&self) -> Option<String> {
        self.0.as_ref().map(|it| it.address.clone())
    }

    pub fn set_name(&self, name: &str) {
        if let Some(connection) = &self.0 {
            *connection.name.lock() = Some(log_safe(name));
        }
    }

    pub fn count_sent(&self, bytes: u64) {
        if let Some(connection) = &self.0 {
            connection.sent.fetch_add(bytes, Relaxed);
        }
    }

    pub fn count_received(&self, bytes: u64) {
        if let Some(connection) = &self.0 {
            connection.received.fetch_add(bytes, Relaxed);
        }
    }

    /// Records a request, and how it was answered.
    pub fn did(&self, request: impl Display, result: impl Display) {
        if let Some(connection) = &self.0 {
            connection.has_made_request.store(true, Relaxed);
            connection.record(Event { result: Some(log_safe(result)), ..Event::new(Kind::Request, request) });
        }
    }

    /// Records something that happened to the connection.
    pub fn note(&self, text: impl Display) {
        if let Some(connection) = &self.0 {
            connection.record(Event::new(Kind::Module, &text));
        }
    }

    /// Records a read or a write that succeeded.
    pub fn transferred(&self, command: &'static str, blocks: Range<u64>) {
        let Some(connection) = &self.0 else { return };
        match &mut *connection.run.lock() {
            Some(run) if run.command == command && run.blocks.end == blocks.start => {
                run.blocks.end = blocks.end;
                run.count += 1;
            }
            run => connection.replace_run(run, Some(TransferRun { command, blocks, count: 1 })),
        }
    }

    /// Notes that the host has made a request of `part`, so that the rules about `part` can pass.
    pub fn uses(&self, part: Part) {
        // Every read comes here, so the shared atomic is written only the first time.
        if let Some(connection) = self.judged_connection()
            && connection.journal.used_parts.load(Relaxed) & part.bit() == 0
        {
            connection.journal.used_parts.fetch_or(part.bit(), Relaxed);
        }
    }

    /// Notes that the host has made the one kind of request that `rule` is about, so that the rule can pass.
    pub fn meets(&self, rule: Rule) {
        if let Some(connection) = self.judged_connection() {
            connection.journal.exercised_rules.fetch_or(rule.bit(), Relaxed);
        }
    }

    /// Records a deviation from `rule`. Only the first deviation of a kind is in the transcript and the log. The rest
    /// are counted.
    pub fn deviates(&self, rule: Rule, detail: impl Display) {
        let Some(connection) = self.judged_connection() else { return };
        let deviation = connection.new_deviation(rule, &detail);
        let is_first = connection.journal.verdicts.lock().add_deviation(deviation);
        if is_first {
            connection.report_deviation(rule, detail);
        }
    }

    /// Records an attempt to use an optional feature. The attempt breaks `rule` only if it is refused and the host
    /// gives up.
    pub fn tries(&self, rule: Rule, detail: impl Display, outcome: Try) {
        let Some(connection) = self.judged_connection() else { return };
        let deviation = connection.new_deviation(rule, detail);
        let mut verdicts = connection.journal.verdicts.lock();
        verdicts.add_try(connection.id, connection.since, deviation, outcome);
        connection.has_undecided_tries.fetch_or(matches!(outcome, Try::Refused(_)), Relaxed);
    }

    /// Notes that the host erases files that no host has read in full. A sanitize removes the `names` from the note,
    /// and leaves the `summary`, which must have no colon.
    #[doc(hidden)]
    pub fn erases_unread(&self, summary: &str, names: &[&str]) {
        let Some(connection) = self.judged_connection() else { return };
        let rule = Rule::ERASED_UNREAD;
        let detail = if names.is_empty() { summary.to_owned() } else { format!("{summary}: {}", names.join(", ")) };
        self.tries(rule, &detail, Try::Granted);
        connection.record(Event::new(Kind::Module, format_args!("{UNREAD_NOTE_PREFIX}{detail}")));
    }

    /// Notes that the host has done this `work`, which shows that it can do without the features that it was refused
    /// before.
    #[doc(hidden)]
    pub fn note_work(&self, work: Work) {
        if let Some(connection) = self.judged_connection()
            && connection.has_undecided_tries.load(Relaxed)
        {
            let mut verdicts = connection.journal.verdicts.lock();
            connection.has_undecided_tries.store(verdicts.settle_tries(connection.id, work), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_reads_is_one_event_and_totals_outlast_the_session() {
        let journal = Journal::new();
        let host = journal.connect("iscsi", "127.0.0.1:5");
        for blocks in [0..8, 8..16, 16..17, 40..41] {
            host.transferred("READ(10)", blocks);
        }
        host.did("TEST UNIT READY", "GOOD");
        host.count_sent(7);
        drop(host);
        let texts: Vec<_> = journal.events_after(1).iter().map(|event| event.text.clone()).collect();
        let reads = ["READ(10) of 17 blocks from 0, in 3 commands", "READ(10) of 1 blocks from 40"];
        assert_eq!(texts, [reads[0], reads[1], "TEST UNIT READY", "closed; 7 bytes sent, 0 received"]);
        assert_eq!((journal.traffic()["iscsi"].bytes_sent, journal.sessions().len()), (7, 0));
    }
}
