//! One host's session, as its service reports it.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;

use crate::journal::plain;
use crate::{Deviation, Event, Journal, Kind, Part, Rule, Try, Work};

/// The id of a connection that is no session.
pub(crate) const OPERATOR: u64 = 0;

#[derive(Clone, Debug, Serialize)]
pub struct Session {
    pub id: u64,
    pub service: &'static str,
    pub peer: Arc<str>,
    /// What the host logged in as.
    pub name: Option<String>,
    pub since: Timestamp,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

/// Reads or writes that each went on where the last had ended. A download is millions of them.
struct Run {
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
    run: Mutex<Option<Run>>,
    /// The peer without its port.
    address: String,
    /// So that a read need not take the verdicts' lock.
    has_doubts: AtomicBool,
    has_asked: AtomicBool,
}

impl Connection {
    pub fn new(journal: Arc<Journal>, id: u64, service: &'static str, peer: String) -> Self {
        let (name, sent, received, run, has_doubts, has_asked) = Default::default();
        let address = peer.parse::<SocketAddr>().map_or_else(|_| peer.clone(), |address| address.ip().to_string());
        let peer = peer.into();
        let since = Timestamp::now();
        Self { journal, id, service, peer, since, name, sent, received, run, address, has_doubts, has_asked }
    }

    pub fn inherit_doubts(&self) {
        self.has_doubts.store(self.journal.verdicts.lock().begin(self.id, &self.address, self.service), Relaxed);
    }

    fn finding(&self, rule: Rule, detail: impl Display) -> Deviation {
        let service = self.service;
        let host = self.address.clone();
        let now = Timestamp::now();
        Deviation { rule, service, host, detail: plain(detail), count: 1, first: now, last: now }
    }

    /// Puts a deviation in the transcript and the log.
    fn tell(&self, rule: Rule, text: impl Display) {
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
        self.end_run();
        self.push(event);
    }

    fn push(&self, event: Event) {
        let session = Some(self.id).filter(|&id| id != OPERATOR);
        let service = Some(self.service);
        let peer = Some(self.peer.clone());
        self.journal.push(Event { session, service, peer, ..event });
    }

    pub fn end_run(&self) {
        self.replace_run(&mut self.run.lock(), None);
    }

    fn replace_run(&self, run: &mut Option<Run>, next: Option<Run>) {
        if let Some(Run { command, blocks, count }) = std::mem::replace(run, next) {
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
        let left = self.journal.verdicts.lock().end(self.id, self.has_asked.load(Relaxed));
        for it in left.iter() {
            self.tell(it.rule, format_args!("{} was refused, and the host left", it.detail));
        }
        let session = self.session();
        self.journal.disconnect(&session);
        let text = format_args!("closed; {} bytes sent, {} received", session.bytes_sent, session.bytes_received);
        self.record(Event::new(Kind::Disconnect, text));
    }
}

/// The session ends with its last clone. The default is a host that nobody watches.
#[derive(Clone, Default)]
pub struct Host(pub(crate) Option<Arc<Connection>>);

impl Host {
    /// The operator is not judged.
    fn judged(&self) -> Option<&Connection> {
        self.0.as_deref().filter(|it| it.id != OPERATOR)
    }

    /// "" for a host that nobody watches.
    pub fn service(&self) -> &'static str {
        self.0.as_ref().map_or("", |it| it.service)
    }

    pub fn set_name(&self, name: &str) {
        for it in self.0.iter() {
            *it.name.lock() = Some(plain(name));
        }
    }

    pub fn count_sent(&self, bytes: u64) {
        self.0.iter().for_each(|it| _ = it.sent.fetch_add(bytes, Relaxed));
    }

    pub fn count_received(&self, bytes: u64) {
        self.0.iter().for_each(|it| _ = it.received.fetch_add(bytes, Relaxed));
    }

    /// A request, and how it was answered.
    pub fn did(&self, request: impl Display, result: impl Display) {
        if let Some(connection) = &self.0 {
            connection.has_asked.store(true, Relaxed);
            connection.record(Event { result: Some(plain(result)), ..Event::new(Kind::Request, request) });
        }
    }

    /// Something that happened to the connection.
    pub fn note(&self, text: impl Display) {
        for connection in self.0.iter() {
            connection.record(Event::new(Kind::Module, &text));
        }
    }

    /// A read or a write that succeeded.
    pub fn transferred(&self, command: &'static str, blocks: Range<u64>) {
        let Some(connection) = &self.0 else { return };
        match &mut *connection.run.lock() {
            Some(run) if run.command == command && run.blocks.end == blocks.start => {
                run.blocks.end = blocks.end;
                run.count = run.count + 1;
            }
            run => connection.replace_run(run, Some(Run { command, blocks, count: 1 })),
        }
    }

    /// The host has made a request of `part`, so the rules of that can pass.
    pub fn uses(&self, part: Part) {
        // Every read comes here, so it mostly just looks.
        if let Some(connection) = self.judged().filter(|it| it.journal.used.load(Relaxed) & part.bit() == 0) {
            connection.journal.used.fetch_or(part.bit(), Relaxed);
        }
    }

    /// The same for a rule that is about one kind of request.
    pub fn meets(&self, rule: Rule) {
        self.judged().into_iter().for_each(|it| _ = it.journal.met.fetch_or(rule.bit(), Relaxed));
    }

    /// Something that the standard forbids. Only the first of a kind is in the transcript and the log. The rest
    /// are counted.
    pub fn deviates(&self, rule: Rule, detail: impl Display) {
        let Some(connection) = self.judged() else { return };
        let finding = connection.finding(rule, &detail);
        let is_first = connection.journal.verdicts.lock().deviate(finding);
        if is_first {
            connection.tell(rule, detail);
        }
    }

    /// Something that a module need not have. It breaks `rule` only if it is refused and the host gives up.
    pub fn tries(&self, rule: Rule, detail: impl Display, outcome: Try) {
        let Some(connection) = self.judged() else { return };
        let finding = connection.finding(rule, detail);
        let mut verdicts = connection.journal.verdicts.lock();
        verdicts.tried(connection.id, connection.since, finding, outcome);
        connection.has_doubts.fetch_or(matches!(outcome, Try::Refused(_)), Relaxed);
    }

    /// The host has done this `work`, and so without what it was refused on the way there.
    pub fn got_on(&self, work: Work) {
        if let Some(connection) = self.judged().filter(|it| it.has_doubts.load(Relaxed)) {
            let mut verdicts = connection.journal.verdicts.lock();
            connection.has_doubts.store(verdicts.got_on(connection.id, work), Relaxed);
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
