//! The table of logins, and the rules for admitting a new one. No I/O happens here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_journal::Host;
use rmm_scsi::{Lun, Nexus};
use rmm_wire::sbp2::bus::Node;
use rmm_wire::sbp2::status::Code;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::agent::{Agent, State};

pub(crate) const MAX_LOGINS_PER_UNIT: usize = 16;
pub(crate) const SLOTS: usize = 2 * MAX_LOGINS_PER_UNIT;

/// Where a login's host is on the bus.
#[derive(Clone, Copy)]
pub(crate) enum HostLocation {
    At(Node),
    /// The bus has been reset. The login ends unless its host reconnects in time.
    Disconnected {
        until: Instant,
    },
}

pub(crate) struct Login {
    pub id: u16,
    pub eui_64: u64,
    pub lun: Lun,
    pub is_exclusive: bool,
    /// How long the login waits for its host after a bus reset.
    pub reconnect_hold: Duration,
    pub status_fifo: u64,
    pub location: Mutex<HostLocation>,
    pub agent: Mutex<Agent>,
    /// Notified when `agent` or `location` has changed.
    pub changed: Notify,
    pub ended: CancellationToken,
    /// The login's SCSI session. It is locked while a command runs, and is `None` once the login has ended.
    pub nexus: tokio::sync::Mutex<Option<Nexus>>,
    pub host: Host,
}

impl Login {
    pub fn node(&self) -> Option<Node> {
        if let HostLocation::At(node) = *self.location.lock() { Some(node) } else { None }
    }

    pub fn halt(&self, state: State) {
        self.agent.lock().halt(state);
    }

    /// Starts the wait for a reconnect. Further resets do not lengthen it,
    /// or a host that has gone could keep a unit for good.
    pub fn await_reconnect(&self, now: Instant) {
        if self.node().is_some() {
            *self.location.lock() = HostLocation::Disconnected { until: now + self.reconnect_hold };
            self.halt(State::Reset);
            self.host.note("bus reset: waiting for a reconnect");
            self.changed.notify_one();
        }
    }

    pub fn end(&self) {
        self.ended.cancel();
        self.halt(State::Dead);
    }

    fn has_ended(&self, now: Instant) -> bool {
        self.ended.is_cancelled()
            || matches!(*self.location.lock(), HostLocation::Disconnected { until } if now >= until)
    }
}

/// All logins. A login's slot determines the address of its fetch agent's registers.
#[derive(Default)]
pub(crate) struct Logins {
    slots: [Option<Arc<Login>>; SLOTS],
    last_id: u16,
}

impl Logins {
    pub fn in_slot(&self, slot: usize) -> Option<&Arc<Login>> {
        self.slots.get(slot)?.as_ref().filter(|login| !login.has_ended(Instant::now()))
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Login>> {
        (0..SLOTS).filter_map(|slot| self.in_slot(slot))
    }

    pub fn with_id(&self, id: u16) -> Result<Arc<Login>, Code> {
        self.all().find(|login| login.id == id).cloned().ok_or(Code::LoginNotRecognized)
    }

    /// Adds the login that `make` builds from a new ID, and returns it with its slot. A host that logs in instead of
    /// reconnecting has forgotten its old login, which is then ended.
    pub fn admit(
        &mut self,
        eui_64: u64,
        lun: Lun,
        is_exclusive: bool,
        make: impl FnOnce(u16) -> Login,
    ) -> Result<(usize, Arc<Login>), Code> {
        let (stale_logins, others): (Vec<_>, Vec<_>) =
            self.all().filter(|it| it.lun == lun).partition(|it| it.eui_64 == eui_64 && it.node().is_none());
        if others.iter().any(|other| is_exclusive || other.is_exclusive || other.eui_64 == eui_64) {
            return Err(Code::AccessDenied);
        }
        if others.len() >= MAX_LOGINS_PER_UNIT {
            return Err(Code::ResourcesUnavailable);
        }
        for login in stale_logins {
            login.end();
        }
        let slot = (0..SLOTS).find(|&slot| self.in_slot(slot).is_none()).ok_or(Code::ResourcesUnavailable)?;
        let mut candidates = (1..=u16::MAX).map(|step| self.last_id.wrapping_add(step));
        self.last_id = candidates.find(|&id| self.with_id(id).is_err()).ok_or(Code::ResourcesUnavailable)?;
        Ok((slot, self.slots[slot].insert(Arc::new(make(self.last_id))).clone()))
    }

    pub fn remove(&mut self, login: &Arc<Login>) {
        for slot in &mut self.slots {
            if slot.as_ref().is_some_and(|held| Arc::ptr_eq(held, login)) {
                *slot = None;
            }
        }
    }
}
