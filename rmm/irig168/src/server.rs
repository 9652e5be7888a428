//! The server's side of every session.

use std::net::SocketAddr;
use std::time::Duration;

use crate::link::{Retry, SessionState};
use crate::{Body, Now, Pdu, Reason, Rejection, Request, T2, T3};

const MAX_SESSIONS: usize = 64;
/// The most PDUs that one session sends before other sessions and incoming PDUs are served.
const MAX_PDUS_PER_TICK: usize = 32;
/// The reason in a Keep Alive: the data are not available for the time being (table 10-4).
const NO_DATA_NOW: u16 = 3;

/// The next action of a feed: send a payload, wait, or end the session.
pub enum Step {
    Data(Vec<u8>),
    /// Nothing is due until this time of the mission.
    Wait(Duration),
    End(Reason),
}

/// The source of one session's data.
pub trait Feed {
    /// The static data, which follow the time source in the Accept. The mission's data begin T2 after `now`.
    fn static_data(&self, request: &Request, _now: Now) -> Vec<u8> {
        request.id_elements().into()
    }

    /// Returns the step that is due at `time`, which counts from the start of the data.
    fn next(&mut self, time: Duration) -> Step;

    /// Whether the feed has skipped data since the last call.
    #[doc(hidden)]
    fn take_loss(&mut self) -> bool {
        false
    }
}

/// The missions that a server offers.
pub trait Missions {
    fn open(&mut self, request: &Request) -> Result<Box<dyn Feed>, Rejection>;

    /// Logs a message about a client.
    fn note(&mut self, _client: SocketAddr, _message: std::fmt::Arguments<'_>) {}
}

#[derive(Clone, Copy)]
enum Phase {
    /// Waiting before the data start, in case the Accept was lost and the client subscribes again.
    Waiting(Duration),
    Sending {
        start: Duration,
        data_due: Duration,
        last_sent: Duration,
    },
    Terminating(Retry, Reason),
    /// Waiting in case the Server Statistics PDU was lost and the client asks again.
    Lingering(Duration),
    Ended,
}

struct Session {
    client: SocketAddr,
    request: Request,
    feed: Box<dyn Feed>,
    state: SessionState,
    phase: Phase,
    accepted_at: Now,
}

/// The state machine of a server, with all its sessions.
pub struct Server<M> {
    missions: M,
    sessions: Vec<Session>,
    last_session_id: u8,
    /// The PDUs for the caller to send.
    pub outbox: Vec<(SocketAddr, Vec<u8>)>,
}

impl Session {
    fn deadline(&self) -> Duration {
        match self.phase {
            Phase::Waiting(due) | Phase::Lingering(due) | Phase::Terminating(Retry { due, .. }, _) => due,
            Phase::Sending { data_due, last_sent, .. } => data_due.min(last_sent + T3),
            Phase::Ended => Duration::MAX,
        }
    }

    /// Performs the action that is due, and returns the PDU to send, if any.
    fn step(&mut self, now: Now) -> Option<Vec<u8>> {
        let time = now.steady;
        match &mut self.phase {
            Phase::Waiting(_) => self.phase = Phase::Sending { start: time, data_due: time, last_sent: time },
            Phase::Sending { data_due, last_sent, .. } if *data_due > time => {
                *last_sent = time;
                return Some(self.state.emit(now, |_| Body::KeepAlive(now.date.into(), NO_DATA_NOW)));
            }
            Phase::Sending { start, data_due, last_sent } => match self.feed.next(time - *start) {
                Step::Data(payload) => {
                    *last_sent = time;
                    if self.feed.take_loss() {
                        self.state.skip_sequence_number();
                    }
                    return Some(self.state.emit(now, |_| Body::Data(payload)));
                }
                Step::Wait(due) => *data_due = start.saturating_add(due),
                Step::End(reason) => self.phase = Phase::Terminating(Retry::at(time), reason),
            },
            Phase::Terminating(retry, reason) if retry.has_attempts_left() => {
                retry.note_sent(time);
                return Some(self.state.emit(now, |statistics| Body::ServerTerminate(*reason, statistics)));
            }
            Phase::Terminating(..) | Phase::Lingering(_) | Phase::Ended => self.phase = Phase::Ended,
        }
        None
    }

    fn accept(&mut self, now: Now) -> Vec<u8> {
        self.phase = Phase::Waiting(now.steady + T2);
        let reference = self.accepted_at.date.into();
        let static_data = self.feed.static_data(&self.request, now);
        self.state.emit(now, |_| Body::Accept { reference, static_data })
    }
}

impl<M: Missions> Server<M> {
    pub fn new(missions: M) -> Self {
        Self { missions, sessions: Vec::new(), last_session_id: 0, outbox: Vec::new() }
    }

    /// When [`Self::tick`] is due. `None` while there is no session.
    pub fn deadline(&self) -> Option<Duration> {
        self.sessions.iter().map(Session::deadline).min()
    }

    pub fn tick(&mut self, now: Now) {
        for session in &mut self.sessions {
            for _ in 0..MAX_PDUS_PER_TICK {
                if session.deadline() > now.steady {
                    break;
                }
                let was_terminating = matches!(session.phase, Phase::Terminating(..));
                if let Some(pdu) = session.step(now) {
                    self.outbox.push((session.client, pdu));
                }
                if was_terminating && matches!(session.phase, Phase::Ended) {
                    self.missions.note(session.client, format_args!("ended, with no statistics from the client"));
                }
            }
        }
        self.sessions.retain(|session| !matches!(session.phase, Phase::Ended));
    }

    /// Begins to end every session.
    pub fn terminate(&mut self, now: Now) {
        for session in &mut self.sessions {
            if let Phase::Waiting(_) | Phase::Sending { .. } = session.phase {
                session.phase = Phase::Terminating(Retry::at(now.steady), Reason::SERVER);
            }
        }
    }

    /// Processes a datagram from a client. Any response is added to `outbox`.
    pub fn take(&mut self, datagram: &[u8], from: SocketAddr, now: Now) {
        let Some(pdu) = Pdu::parse(datagram) else { return };
        if let Body::Subscribe(request) = &pdu.body {
            return self.subscribe(request, &pdu, from, now);
        }
        let Some(session) = self.sessions.iter_mut().find(|it| it.client == from && it.state.session == pdu.session)
        else {
            return;
        };
        session.state.count_received(&pdu, now);
        let was_lingering = matches!(session.phase, Phase::Lingering(_));
        let sent = session.state.statistics.sent.total;
        let client_statistics = match (pdu.body, session.phase) {
            (Body::ClientStatistics(client_statistics), Phase::Terminating(..)) => {
                session.phase = Phase::Lingering(now.steady);
                client_statistics
            }
            (Body::ClientTerminate(_, client_statistics), _) => {
                session.phase = Phase::Lingering(now.steady + T2);
                self.outbox.push((from, session.state.emit(now, Body::ServerStatistics)));
                client_statistics
            }
            _ => return,
        };
        if !was_lingering {
            self.missions
                .note(from, format_args!("ended; the client got {} of {sent} PDUs", client_statistics.received.total));
        }
    }

    fn subscribe(&mut self, request: &Request, pdu: &Pdu, from: SocketAddr, now: Now) {
        let existing = self.sessions.iter().position(|it| it.client == from && it.request == *request);
        let at = match existing.filter(|&at| matches!(self.sessions[at].phase, Phase::Waiting(_))) {
            Some(at) => at,
            None => {
                // The client has started again, and knows nothing of its old session.
                if let Some(at) = existing {
                    self.sessions.remove(at);
                }
                match self.open(request, from, now) {
                    Ok(session) => self.sessions.push(session),
                    Err(why) => {
                        self.missions.note(from, format_args!("rejected: {}", why.meaning()));
                        let reject = |_| Body::Reject(why, request.clone(), now.date.into());
                        return self.outbox.push((from, SessionState::new(0, now).emit(now, reject)));
                    }
                }
                self.sessions.len() - 1
            }
        };
        self.sessions[at].state.count_received(pdu, now);
        self.outbox.push((from, self.sessions[at].accept(now)));
    }

    fn open(&mut self, request: &Request, client: SocketAddr, now: Now) -> Result<Session, Rejection> {
        if self.sessions.len() >= MAX_SESSIONS {
            return Err(Rejection::UNKNOWN);
        }
        let mut ids = (self.last_session_id..=u8::MAX).skip(1).chain(1..=self.last_session_id);
        let id = ids.find(|id| self.sessions.iter().all(|session| session.state.session != *id));
        let id = id.ok_or(Rejection::UNKNOWN)?;
        let feed = self.missions.open(request)?;
        self.last_session_id = id;
        self.missions.note(client, format_args!("subscribed to {:?}", request.mission));
        Ok(Session {
            client,
            request: request.clone(),
            feed,
            state: SessionState::new(id, now),
            phase: Phase::Ended,
            accepted_at: now,
        })
    }
}
