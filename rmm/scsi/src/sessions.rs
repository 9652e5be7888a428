//! Sessions for a link that reports no logins, and that stays up while the module is reset or replaced.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rmm_device::RESET_GRACE;
use rmm_journal::Host;
use rmm_net::{ConnectionShaper, Shaper};

use crate::{Nexus, Target};

/// The target that new sessions get.
pub struct CurrentTarget {
    installed: Mutex<InstalledTarget>,
    shaper: Arc<Shaper>,
}

struct InstalledTarget {
    target: Arc<Target>,
    installed_at: Instant,
}

impl CurrentTarget {
    pub fn new(target: Arc<Target>, shaper: Arc<Shaper>) -> Arc<Self> {
        Arc::new(Self { installed: Mutex::new(InstalledTarget { target, installed_at: Instant::now() }), shaper })
    }

    /// Installs a new target, after a reset of the module or when another module takes its place.
    pub fn replace(&self, target: Arc<Target>) {
        *self.installed.lock() = InstalledTarget { target, installed_at: Instant::now() };
    }

    pub fn get(&self) -> Arc<Target> {
        self.installed.lock().target.clone()
    }

    /// Whether `session` belongs to a replaced target. A grace period lets the host that asked for a reset fetch
    /// its reply first.
    fn is_stale(&self, session: &Session) -> bool {
        let InstalledTarget { target, installed_at } = &*self.installed.lock();
        !Arc::ptr_eq(target, session.nexus.target()) && installed_at.elapsed() >= RESET_GRACE
    }
}

pub struct Session {
    pub nexus: Nexus,
    pub host: Host,
    pub pace: ConnectionShaper,
}

/// Owns one host's session, which begins with its first command.
pub struct Sessions {
    target: Arc<CurrentTarget>,
    service: &'static str,
    peer: String,
    is_read_only: bool,
    slot: Mutex<SessionSlot>,
}

#[derive(Default)]
struct SessionSlot {
    session: Option<Arc<Session>>,
    /// Whether the host has ever had a session.
    has_had_session: bool,
}

impl Sessions {
    pub fn new(target: Arc<CurrentTarget>, service: &'static str, peer: String) -> Self {
        Self { target, service, peer, is_read_only: false, slot: Mutex::default() }
    }

    /// Makes the sessions read-only: the host sees only the disk, and cannot change it. An eject affects no other host.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    pub fn target(&self) -> Arc<Target> {
        self.target.get()
    }

    /// Ends the session if the module has been reset or replaced since it began.
    pub fn end_if_outlived(&self) {
        let mut slot = self.slot.lock();
        if slot.session.as_ref().is_some_and(|session| self.target.is_stale(session)) {
            slot.session = None;
        }
    }

    /// Returns the host's session, and starts one if there is none or the module was reset or replaced.
    pub fn current(&self) -> Arc<Session> {
        self.end_if_outlived();
        let mut slot = self.slot.lock();
        if let Some(session) = &slot.session {
            return session.clone();
        }
        let target = self.target();
        let host = target.device.journal().connect(self.service, &self.peer);
        let mut nexus = target.connect_as(host.clone());
        nexus.is_read_only = self.is_read_only;
        // The link has not dropped, so only a unit attention tells the host that the disk may have been replaced.
        if slot.has_had_session {
            nexus.raise_reset_attention();
        }
        slot.has_had_session = true;
        let session = Arc::new(Session { nexus, host, pace: ConnectionShaper::new(self.target.shaper.clone()) });
        slot.session = Some(session.clone());
        session
    }

    /// Ends the session. The host loses its reservation and its lock on the media.
    pub fn end(&self) {
        self.slot.lock().session = None;
    }
}
