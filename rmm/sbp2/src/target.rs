//! The target as a bus sees it: its registers, and the events that it is told of.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rmm_net::Shaper;
use rmm_wire::sbp2::bus::{Access, Node, Rcode, Response};
use rmm_wire::sbp2::orb::{self, register};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use crate::link::Bus;
use crate::logins::{Logins, SLOTS};
use crate::management;
use crate::memory::OutstandingRequests;

/// The size of our registers: the management agent's, and then those of each slot's fetch agent.
pub(crate) const REGISTER_SPACE: u64 = (1 + SLOTS as u64) * register::SIZE;

/// How many management ORBs of one node may wait for their turn.
const MAX_QUEUED_MANAGEMENT_ORBS: usize = 4;

pub(crate) struct Target {
    pub bus: Arc<dyn Bus>,
    /// Where our registers begin.
    pub base: u64,
    pub scsi: Mutex<Arc<rmm_scsi::Target>>,
    pub shaper: Arc<Shaper>,
    pub outstanding: OutstandingRequests,
    pub bus_state: Mutex<BusState>,
    pub stop: CancellationToken,
    /// The runtime for our tasks. It is kept here because a real bus calls us from threads of its own.
    runtime: Handle,
    span: Span,
}

/// The state that a bus reset changes, kept under one lock.
#[derive(Default)]
pub(crate) struct BusState {
    pub local_node: Node,
    pub logins: Logins,
    /// One queue for each node, so that a host which stalls in the middle of a login holds up no other.
    management_queues: HashMap<u16, Arc<ManagementQueue>>,
    last_management_orb: u64,
}

/// The management ORBs of one node, in one generation.
#[derive(Default)]
pub(crate) struct ManagementQueue {
    /// Held while one of the ORBs is carried out.
    pub run_lock: tokio::sync::Mutex<()>,
    /// Cancelled when the node leaves or the bus is reset.
    pub node_gone: CancellationToken,
}

impl Target {
    pub fn new(
        bus: Arc<dyn Bus>,
        local_node: Node,
        base: u64,
        scsi: Arc<rmm_scsi::Target>,
        shaper: Arc<Shaper>,
    ) -> Arc<Self> {
        Arc::new(Self {
            bus,
            base,
            scsi: Mutex::new(scsi),
            shaper,
            outstanding: OutstandingRequests::default(),
            bus_state: Mutex::new(BusState { local_node, ..BusState::default() }),
            stop: CancellationToken::new(),
            runtime: Handle::current(),
            span: Span::current(),
        })
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stop.clone().run_until_cancelled_owned(task).instrument(self.span.clone()));
    }

    pub fn agent_address(&self, slot: usize) -> u64 {
        self.base + (1 + slot as u64) * register::SIZE
    }

    /// Answers a host's request. Never waits.
    pub fn answer(self: &Arc<Self>, from: Node, offset: u64, access: Access<'_>) -> Response {
        let now = Instant::now();
        let mut bus_state = self.bus_state.lock();
        let relative_offset = offset
            .checked_sub(self.base)
            .filter(|&relative_offset| relative_offset < REGISTER_SPACE)
            .ok_or(Rcode::ADDRESS)?;
        if from.generation != bus_state.local_node.generation {
            return Err(Rcode::CONFLICT);
        }
        match (relative_offset / register::SIZE, relative_offset % register::SIZE, access) {
            (0, 0, Access::Read(8)) => Ok(bus_state.last_management_orb.to_be_bytes().into()),
            (0, 0, Access::Write(pointer @ [_, _, _, _, _, _, _, _])) => {
                let orb = orb::offset_in(pointer);
                let queue = bus_state.management_queues.entry(from.id).or_default();
                if Arc::strong_count(queue) > MAX_QUEUED_MANAGEMENT_ORBS {
                    return Err(Rcode::CONFLICT);
                }
                self.spawn(management::run(self.clone(), queue.clone(), from, orb));
                bus_state.last_management_orb = orb;
                Ok(Vec::new())
            }
            (0, 0, _) => Err(Rcode::TYPE),
            (0, ..) => Err(Rcode::ADDRESS),
            (slot, register, _) => {
                let login = bus_state.logins.in_slot(slot as usize - 1).ok_or(Rcode::ADDRESS)?;
                if login.node() != Some(from) {
                    return Err(Rcode::TYPE);
                }
                let response = login.agent.lock().answer(register, access, now)?;
                login.changed.notify_one();
                Ok(response)
            }
        }
    }

    /// Handles a bus reset: drops every task, and makes every login wait for its host to reconnect. Never waits.
    pub fn bus_reset(&self, local_node: Node) {
        let mut bus_state = self.bus_state.lock();
        bus_state.local_node = local_node;
        for (_, queue) in bus_state.management_queues.drain() {
            queue.node_gone.cancel();
        }
        for login in bus_state.logins.all() {
            login.await_reconnect(Instant::now());
        }
    }

    /// Handles a node's departure like a bus reset that affects only that node. Never waits.
    pub fn node_left(&self, id: u16) {
        let mut bus_state = self.bus_state.lock();
        if let Some(queue) = bus_state.management_queues.remove(&id) {
            queue.node_gone.cancel();
        }
        let node_logins = bus_state.logins.all().filter(|login| login.node().is_some_and(|node| node.id == id));
        for login in node_logins {
            login.await_reconnect(Instant::now());
        }
    }
}
