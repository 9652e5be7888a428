//! The target as a bus sees it: its registers, and the news that it takes.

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
use crate::memory::Outstanding;

/// The management agent's register, and then each slot's fetch agent.
pub(crate) const REGISTER_SPACE: u64 = (1 + SLOTS as u64) * register::SIZE;

/// Management ORBs of one node that may wait for their turn.
const MAX_WAITING: usize = 4;

pub(crate) struct Target {
    pub bus: Arc<dyn Bus>,
    /// Where our registers begin.
    pub base: u64,
    pub scsi: Mutex<Arc<rmm_scsi::Target>>,
    pub shaper: Arc<Shaper>,
    pub outstanding: Outstanding,
    pub roll: Mutex<Roll>,
    pub stop: CancellationToken,
    /// A real bus calls from threads of its own.
    runtime: Handle,
    span: Span,
}

/// What a bus reset changes, under one lock.
#[derive(Default)]
pub(crate) struct Roll {
    pub own: Node,
    pub logins: Logins,
    /// By node, so that a host which stalls in the middle of a login holds up no other.
    managers: HashMap<u16, Arc<Manager>>,
    last_management_orb: u64,
}

/// The management ORBs of one node, in one generation.
#[derive(Default)]
pub(crate) struct Manager {
    pub turn: tokio::sync::Mutex<()>,
    /// The node has left, or the bus was reset.
    pub gone: CancellationToken,
}

impl Target {
    pub fn new(bus: Arc<dyn Bus>, own: Node, base: u64, scsi: Arc<rmm_scsi::Target>, shaper: Arc<Shaper>) -> Arc<Self> {
        let scsi = Mutex::new(scsi);
        let roll = Mutex::new(Roll { own, ..Roll::default() });
        let (outstanding, stop) = Default::default();
        Arc::new(Self {
            bus,
            base,
            scsi,
            shaper,
            outstanding,
            roll,
            stop,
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

    /// A host's request. Never waits.
    pub fn answer(self: &Arc<Self>, from: Node, offset: u64, access: Access<'_>) -> Response {
        let now = Instant::now();
        let mut roll = self.roll.lock();
        let within = offset.checked_sub(self.base).filter(|&within| within < REGISTER_SPACE).ok_or(Rcode::ADDRESS)?;
        if from.generation != roll.own.generation {
            return Err(Rcode::CONFLICT);
        }
        match (within / register::SIZE, within % register::SIZE, access) {
            (0, 0, Access::Read(8)) => Ok(roll.last_management_orb.to_be_bytes().into()),
            (0, 0, Access::Write(pointer @ [_, _, _, _, _, _, _, _])) => {
                let orb = orb::offset_in(pointer);
                let manager = roll.managers.entry(from.id).or_default();
                if Arc::strong_count(manager) > MAX_WAITING {
                    return Err(Rcode::CONFLICT);
                }
                self.spawn(management::run(self.clone(), manager.clone(), from, orb));
                roll.last_management_orb = orb;
                Ok(Vec::new())
            }
            (0, 0, _) => Err(Rcode::TYPE),
            (0, ..) => Err(Rcode::ADDRESS),
            (slot, register, _) => {
                let login = roll.logins.in_slot(slot as usize - 1).ok_or(Rcode::ADDRESS)?;
                if login.node() != Some(from) {
                    return Err(Rcode::TYPE);
                }
                login.agent.lock().answer(register, access, now).inspect(|_| login.changed.notify_one())
            }
        }
    }

    /// Every task is dropped, and every login waits for its host to reconnect. Never waits.
    pub fn bus_reset(&self, own: Node) {
        let mut roll = self.roll.lock();
        roll.own = own;
        for (_, manager) in roll.managers.drain() {
            manager.gone.cancel();
        }
        for login in roll.logins.all() {
            login.leave_place(Instant::now());
        }
    }

    /// What a bus reset does, for one node alone. Never waits.
    pub fn node_left(&self, id: u16) {
        let mut roll = self.roll.lock();
        roll.managers.remove(&id).inspect(|manager| manager.gone.cancel());
        let theirs = roll.logins.all().filter(|login| login.node().is_some_and(|node| node.id == id));
        for login in theirs {
            login.leave_place(Instant::now());
        }
    }
}
