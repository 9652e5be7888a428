//! A login's task: fetching its ORBs in turn, running them and storing their status.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use rmm_journal::Rule;
use rmm_net::Pace;
use rmm_wire::sbp2::orb;
use rmm_wire::sbp2::status::Code;

use crate::agent::{Fetch, State};
use crate::command::Command;
use crate::logins::{Login, Place};
use crate::memory::Memory;
use crate::request_block::{Orb, next_orb};
use crate::status_block::{Object, Status};
use crate::target::Target;

/// The ORBs of one chain, with no doorbell between them.
const MAX_CHAIN: usize = 16_384;

/// Tells a chain that loops from a ring of ORBs that the host keeps filling: it changes those, or
/// at least rings the doorbell.
#[derive(Default)]
struct Trail {
    woken_at: Option<Instant>,
    seen: HashSet<(u64, Orb)>,
}

impl Trail {
    fn add(&mut self, fetch: &Fetch, orb: Orb) -> Result<(), Status> {
        if self.woken_at.replace(fetch.woken_at) != Some(fetch.woken_at) {
            self.seen = HashSet::new();
        }
        match self.seen.insert((fetch.orb, orb)) {
            false => Err(Status::IllegalRequest("the chain of ORBs loops")),
            true if self.seen.len() > MAX_CHAIN => Err(Status::IllegalRequest("the chain has more than 16384 ORBs")),
            true => Ok(()),
        }
    }
}

pub(crate) async fn run(target: Arc<Target>, login: Arc<Login>) {
    let mut fetcher =
        Fetcher { target: &target, login: &login, trail: Trail::default(), pace: Pace::new(target.shaper.clone()) };
    // A reset of the module ends the login from outside, and must stop a command in its tracks.
    let stop = async {
        login.ended.cancelled().await;
        login.end();
    };
    tokio::join!(stop, fetcher.run());
    login.nexus.lock().await.take();
    target.roll.lock().logins.remove(&login);
}

struct Fetcher<'a> {
    target: &'a Target,
    login: &'a Login,
    trail: Trail,
    pace: Pace,
}

impl Fetcher<'_> {
    async fn run(&mut self) {
        let login = self.login;
        while !login.ended.is_cancelled() {
            // Together, so that a fetch is never paired with the place from before a reconnect.
            let (place, fetch) = {
                let _roll = self.target.roll.lock();
                (*login.place.lock(), login.agent.lock().next_fetch())
            };
            let changed = login.ended.run_until_cancelled(login.changed.notified());
            match (place, fetch) {
                (Place::At(node), Some(fetch)) => self.take(Memory { target: self.target, node }, &fetch).await,
                (Place::At(_), None) => _ = changed.await,
                (Place::Away { until }, _) if Instant::now() < until => {
                    _ = tokio::time::timeout_at(until.into(), changed).await
                }
                (Place::Away { .. }, _) => {
                    login.host.note("the host did not reconnect in time");
                    login.end();
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn take(&mut self, memory: Memory<'_>, fetch: &Fetch) {
        let read = memory.read(fetch.orb, if fetch.is_only_link { 8 } else { orb::LENGTH });
        let Some(read) = fetch.run.run_until_cancelled(read).await else { return };
        let bytes = match read {
            Ok(bytes) => bytes,
            Err(rcode) => return self.report(memory, fetch, Status::TransportFailure(Object::Orb, rcode), true).await,
        };
        let next = next_orb(&bytes[..8]);
        self.login.agent.lock().follow(fetch, next);
        let Ok(orb) = bytes.try_into().map(Orb) else { return };
        self.pace.received(orb::LENGTH as u64);
        let status = match (self.trail.add(fetch, orb), orb.format()) {
            (Err(status), _) => status,
            (Ok(()), 0) => Command { login: self.login, memory, fetch, pace: &self.pace }.run(orb).await,
            (Ok(()), 3) => Code::DummyCompleted.into(),
            (Ok(()), _) => Code::RequestTypeNotSupported.into(),
        };
        if orb.notifies() || !matches!(status, Status::Complete(Code::Fine | Code::DummyCompleted)) {
            self.report(memory, fetch, status, next.is_none()).await;
        }
    }

    async fn report(&self, memory: Memory<'_>, fetch: &Fetch, status: Status, is_last: bool) {
        let host = &self.login.host;
        match status {
            _ if fetch.run.is_cancelled() => return,
            Status::IllegalRequest(why) => host.deviates(Rule::SBP2_PROTOCOL, why),
            Status::Complete(Code::RequestTypeNotSupported) => host.deviates(Rule::SBP2_PROTOCOL, "rq_fmt is 1 or 2"),
            Status::TransportFailure(object, rcode) => {
                host.note(format_args!("a transaction failed: {object:?}, rcode {:#04x}", rcode.0))
            }
            Status::Complete(_) | Status::Scsi(_) => {}
        }
        let block = status.emit(fetch.orb, is_last, status.is_fatal());
        match fetch.run.run_until_cancelled(self.pace.carry(block.len() as u64)).await {
            Some(true) => {}
            Some(false) => return self.target.bus.reset(),
            None => return,
        }
        // The agent is dead before the host hears so, since it answers with AGENT_RESET.
        if status.is_fatal() && !self.die(fetch) {
            return;
        }
        if memory.write(self.login.status_fifo, &block).await.is_err() {
            self.die(fetch);
        }
    }

    /// Says whether it did: an agent that was reset meanwhile is no longer that of `fetch`.
    fn die(&self, fetch: &Fetch) -> bool {
        let mut agent = self.login.agent.lock();
        (!fetch.run.is_cancelled()).then(|| agent.halt(State::Dead)).is_some()
    }
}
