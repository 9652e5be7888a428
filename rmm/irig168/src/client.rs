//! The client's side of a session.

use std::time::Duration;

use crate::link::{Retry, SessionState};
use crate::{ATime, Body, Now, Pdu, Reason, Rejection, Request, Statistics, T1, T2, T4};

/// The number of consecutive T4 timeouts after which the client ends the session.
const MAX_TIMEOUTS: u32 = 3;

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Rejected(Rejection),
    /// No response came to a Subscribe, or to a Client Terminate.
    NoAnswer,
    /// The server fell silent.
    Silence,
    ByServer(Reason),
    ByClient,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Accepted {
        reference: ATime,
        static_data: Vec<u8>,
    },
    /// A data PDU has arrived. `after_loss` says whether PDUs before it are missing.
    Data {
        payload: Vec<u8>,
        after_loss: bool,
    },
    KeptAlive {
        reason: u16,
    },
    /// Nothing has come from the server for T4.
    Silence,
}

#[derive(Clone, Copy)]
enum Phase {
    Subscribing(Retry),
    Receiving {
        due: Duration,
        timeouts: u32,
    },
    Terminating(Retry, Ending),
    /// Waiting in case the Client Statistics PDU was lost and the server asks again.
    Lingering(Duration, Reason),
    Ended(Ending),
}

/// The state machine of a client's session.
pub struct Client {
    request: Request,
    state: SessionState,
    phase: Phase,
    /// The sequence number of the newest PDU. `newest_time` is its header time.
    newest_sequence: u8,
    newest_time: u32,
    has_unreported_loss: bool,
    accept_sequence: u8,
    /// The number of PDUs received in order, counting from the Accept.
    new_since_accept: u64,
    /// The PDUs for the caller to send.
    pub outbox: Vec<Vec<u8>>,
    /// The count of PDUs that never came.
    pub lost: u64,
    /// The count of PDUs that came after a later one, or twice.
    pub discarded: u64,
    pub server_statistics: Option<Statistics>,
}

impl Client {
    pub fn new(request: Request, now: Now) -> Self {
        Self {
            request,
            state: SessionState::new(0, now),
            phase: Phase::Subscribing(Retry::at(now.steady)),
            newest_sequence: 0,
            newest_time: 0,
            has_unreported_loss: false,
            accept_sequence: 0,
            new_since_accept: 0,
            outbox: Vec::new(),
            lost: 0,
            discarded: 0,
            server_statistics: None,
        }
    }

    pub fn statistics(&self) -> Statistics {
        self.state.statistics
    }

    /// When [`Self::tick`] is next due, or `Err` with the ending if the session is over.
    pub fn deadline(&self) -> Result<Duration, Ending> {
        match self.phase {
            Phase::Subscribing(retry) | Phase::Terminating(retry, _) => Ok(retry.due),
            Phase::Receiving { due, .. } | Phase::Lingering(due, _) => Ok(due),
            Phase::Ended(ending) => Err(ending),
        }
    }

    fn send(&mut self, now: Now, body: impl FnOnce(Statistics) -> Body) {
        self.outbox.push(self.state.emit(now, body));
    }

    /// Ends the session at the user's request. A second call stops waiting for the server's response.
    pub fn terminate(&mut self, now: Now) {
        self.phase = match self.phase {
            Phase::Receiving { .. } => Phase::Terminating(Retry::at(now.steady), Ending::ByClient),
            Phase::Subscribing(_) => Phase::Ended(Ending::ByClient),
            Phase::Terminating(_, ending) => Phase::Ended(ending),
            Phase::Lingering(_, reason) => Phase::Ended(Ending::ByServer(reason)),
            ended @ Phase::Ended(_) => ended,
        };
    }

    pub fn tick(&mut self, now: Now) -> Option<Event> {
        if self.deadline().ok()? > now.steady {
            return None;
        }
        self.phase = match self.phase {
            Phase::Subscribing(mut retry) if retry.has_attempts_left() => {
                retry.note_sent(now.steady);
                let request = self.request.clone();
                // There is no time to count from yet.
                self.state.reference = now.steady;
                self.send(now, |_| Body::Subscribe(request));
                Phase::Subscribing(retry)
            }
            Phase::Terminating(mut retry, ending) if retry.has_attempts_left() => {
                retry.note_sent(now.steady);
                let reason = if ending == Ending::ByClient { Reason::CLIENT } else { Reason::UNKNOWN };
                self.send(now, |statistics| Body::ClientTerminate(reason, statistics));
                Phase::Terminating(retry, ending)
            }
            Phase::Subscribing(_) | Phase::Terminating(_, Ending::ByClient) => Phase::Ended(Ending::NoAnswer),
            Phase::Receiving { timeouts, .. } => {
                self.phase = match timeouts + 1 {
                    MAX_TIMEOUTS => Phase::Terminating(Retry::at(now.steady), Ending::Silence),
                    timeouts => Phase::Receiving { due: now.steady + T4, timeouts },
                };
                return Some(Event::Silence);
            }
            Phase::Lingering(_, reason) => Phase::Ended(Ending::ByServer(reason)),
            Phase::Terminating(_, ending) | Phase::Ended(ending) => Phase::Ended(ending),
        };
        None
    }

    /// Processes a datagram from the server, and returns the event that it causes, if any.
    pub fn take(&mut self, datagram: &[u8], now: Now) -> Option<Event> {
        let pdu = Pdu::parse(datagram)?;
        let receiving = Phase::Receiving { due: now.steady + T4, timeouts: 0 };
        if let Phase::Subscribing(_) = self.phase {
            if let Body::Reject(why, ..) = pdu.body {
                self.phase = Phase::Ended(Ending::Rejected(why));
            }
            let Body::Accept { reference, static_data } = pdu.body.clone() else { return None };
            self.state.count_received(&pdu, now);
            self.state.session = pdu.session;
            self.newest_sequence = pdu.sequence;
            self.newest_time = pdu.time;
            self.phase = receiving;
            self.accept_sequence = pdu.sequence;
            self.new_since_accept = 1;
            self.state.reference = now.steady.saturating_sub(Duration::from_millis(pdu.time.into()));
            return Some(Event::Accepted { reference, static_data });
        }
        if pdu.session != self.state.session || matches!(self.phase, Phase::Ended(_)) {
            return None;
        }
        self.state.count_received(&pdu, now);
        let is_new = self.count_if_new(&pdu);
        if let Body::ServerTerminate(_, server_statistics) | Body::ServerStatistics(server_statistics) = &pdu.body {
            // The sequence numbers show a loss only modulo 256.
            let before_accept = self.accept_sequence.wrapping_sub(server_statistics.sent.first.sequence as u8);
            let missing = u64::from(server_statistics.sent.total)
                .saturating_sub(u64::from(before_accept) + self.new_since_accept);
            self.lost = self.lost.max(missing);
        }
        match (pdu.body, self.phase) {
            (Body::ServerTerminate(reason, statistics), _) => {
                self.server_statistics = Some(statistics);
                self.phase = Phase::Lingering(now.steady + T2, reason);
                self.send(now, Body::ClientStatistics);
            }
            (Body::ServerStatistics(statistics), Phase::Terminating(_, ending)) => {
                self.server_statistics = Some(statistics);
                self.phase = Phase::Ended(ending);
            }
            (body, Phase::Receiving { .. }) if is_new => {
                self.phase = receiving;
                return match body {
                    Body::Data(payload) => {
                        Some(Event::Data { payload, after_loss: std::mem::take(&mut self.has_unreported_loss) })
                    }
                    Body::KeepAlive(_, reason) => Some(Event::KeptAlive { reason }),
                    _ => None,
                };
            }
            _ => {}
        }
        None
    }

    /// Counts `pdu`, and returns whether it is new by the rules of chapter 5. Where the 8-bit sequence number may have
    /// wrapped, the header's time decides.
    fn count_if_new(&mut self, pdu: &Pdu) -> bool {
        let ahead = pdu.sequence.wrapping_sub(self.newest_sequence);
        let time_delta = pdu.time.wrapping_sub(self.newest_time) as i32;
        let is_new = match ahead {
            1..128 => time_delta >= 0,
            128..240 => time_delta > 0,
            // A server may stamp a PDU as it leaves, so a number just behind the newest needs a time over T1 later.
            _ => i64::from(time_delta) > T1.as_millis() as i64,
        };
        if is_new {
            self.newest_sequence = pdu.sequence;
            self.newest_time = pdu.time;
            self.lost += u64::from(ahead.wrapping_sub(1));
            self.new_since_accept += 1;
            self.has_unreported_loss |= ahead != 1;
        }
        self.discarded += u64::from(!is_new);
        is_new
    }
}
