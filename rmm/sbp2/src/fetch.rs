//! A login's task: fetching its ORBs in turn, running them and storing their status.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use rmm_journal::Rule;
use rmm_net::ConnectionShaper;
use rmm_wire::sbp2::orb;
use rmm_wire::sbp2::status::Code;

use crate::agent::{Fetch, State};
use crate::command::Command;
use crate::logins::{HostLocation, Login};
use crate::memory::HostMemory;
use crate::request_block::{Orb, next_orb};
use crate::status_block::{FailedObject, Status};
use crate::target::Target;

/// The most ORBs in one chain, with no doorbell between them.
const MAX_CHAIN: usize = 16_384;

/// Detects a chain of ORBs that loops. A ring of ORBs that the host keeps refilling does not count, since the host
/// changes those ORBs or at least rings the doorbell.
#[derive(Default)]
struct LoopDetector {
    woken_at: Option<Instant>,
    seen: HashSet<(u64, Orb)>,
}

impl LoopDetector {
    fn add(&mut self, fetch: &Fetch, orb: Orb) -> Result<(), Status> {
        if self.woken_at != Some(fetch.woken_at) {
            self.woken_at = Some(fetch.woken_at);
            self.seen = HashSet::new();
        }
        if !self.seen.insert((fetch.orb, orb)) {
            return Err(Status::IllegalRequest("the chain of ORBs loops"));
        }
        if self.seen.len() > MAX_CHAIN {
            return Err(Status::IllegalRequest("the chain has more than 16384 ORBs"));
        }
        Ok(())
    }
}

pub(crate) async fn run(target: Arc<Target>, login: Arc<Login>) {
    let mut fetcher = Fetcher {
        target: &target,
        login: &login,
        loop_detector: LoopDetector::default(),
        shaper: ConnectionShaper::new(target.shaper.clone()),
    };
    // A reset of the module ends the login from outside, and must stop a running command at once.
    let stop = async {
        login.ended.cancelled().await;
        login.end();
    };
    tokio::join!(stop, fetcher.run());
    *login.nexus.lock().await = None;
    target.bus_state.lock().logins.remove(&login);
}

struct Fetcher<'a> {
    target: &'a Target,
    login: &'a Login,
    loop_detector: LoopDetector,
    shaper: ConnectionShaper,
}

impl Fetcher<'_> {
    async fn run(&mut self) {
        let login = self.login;
        while !login.ended.is_cancelled() {
            // Both are read under one lock, so that a fetch is never paired with the node from before a reconnect.
            let (location, fetch) = {
                let _bus_state = self.target.bus_state.lock();
                (*login.location.lock(), login.agent.lock().next_fetch())
            };
            let changed = login.ended.run_until_cancelled(login.changed.notified());
            match (location, fetch) {
                (HostLocation::At(node), Some(fetch)) => {
                    self.fetch_and_run(HostMemory { target: self.target, node }, &fetch).await
                }
                (HostLocation::At(_), None) => _ = changed.await,
                (HostLocation::Disconnected { until }, _) if Instant::now() < until => {
                    _ = tokio::time::timeout_at(until.into(), changed).await
                }
                (HostLocation::Disconnected { .. }, _) => {
                    login.host.note("the host did not reconnect in time");
                    login.end();
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn fetch_and_run(&mut self, memory: HostMemory<'_>, fetch: &Fetch) {
        let read = memory.read(fetch.orb, if fetch.only_reads_next_orb { 8 } else { orb::LENGTH });
        let Some(read) = fetch.agent_stopped.run_until_cancelled(read).await else { return };
        let bytes = match read {
            Ok(bytes) => bytes,
            Err(rcode) => {
                return self.send_status(memory, fetch, Status::TransportFailure(FailedObject::Orb, rcode), true).await;
            }
        };
        let next = next_orb(&bytes[..8]);
        self.login.agent.lock().follow_link(fetch, next);
        let Ok(orb) = bytes.try_into().map(Orb) else { return };
        self.shaper.received(orb::LENGTH as u64);
        let status = match (self.loop_detector.add(fetch, orb), orb.format()) {
            (Err(status), _) => status,
            (Ok(()), 0) => Command { login: self.login, memory, fetch, shaper: &self.shaper }.run(orb).await,
            (Ok(()), 3) => Code::DummyCompleted.into(),
            (Ok(()), _) => Code::RequestTypeNotSupported.into(),
        };
        if orb.notifies() || !matches!(status, Status::Complete(Code::Fine | Code::DummyCompleted)) {
            self.send_status(memory, fetch, status, next.is_none()).await;
        }
    }

    async fn send_status(&self, memory: HostMemory<'_>, fetch: &Fetch, status: Status, is_last: bool) {
        let host = &self.login.host;
        if fetch.agent_stopped.is_cancelled() {
            return;
        }
        match status {
            Status::IllegalRequest(reason) => host.deviates(Rule::SBP2_PROTOCOL, reason),
            Status::Complete(Code::RequestTypeNotSupported) => host.deviates(Rule::SBP2_PROTOCOL, "rq_fmt is 1 or 2"),
            Status::TransportFailure(object, rcode) => {
                host.note(format_args!("a transaction failed: {object:?}, rcode {:#04x}", rcode.0))
            }
            Status::Complete(_) | Status::Scsi(_) => {}
        }
        let block = status.emit(fetch.orb, is_last, status.is_fatal());
        match fetch.agent_stopped.run_until_cancelled(self.shaper.wait_to_send(block.len() as u64)).await {
            Some(true) => {}
            Some(false) => return self.target.bus.reset(),
            None => return,
        }
        // The agent must be dead before the host gets the status, since the host answers with AGENT_RESET.
        if status.is_fatal() && !self.kill_agent(fetch) {
            return;
        }
        if memory.write(self.login.status_fifo, &block).await.is_err() {
            self.kill_agent(fetch);
        }
    }

    /// Puts the agent in the dead state, unless it has been reset since `fetch`. Returns whether it did.
    fn kill_agent(&self, fetch: &Fetch) -> bool {
        let mut agent = self.login.agent.lock();
        if fetch.agent_stopped.is_cancelled() {
            return false;
        }
        agent.halt(State::Dead);
        true
    }
}
