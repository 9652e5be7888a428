//! Sessions for a link that stands while the module is reset or replaced, and that tells us of no login.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rmm_device::RESET_GRACE;
use rmm_journal::Host;
use rmm_net::{Pace, Shaper};

use crate::{Nexus, Target};

/// The target that new sessions get.
pub struct CurrentTarget {
    /// With the time since when.
    target: Mutex<(Arc<Target>, Instant)>,
    shaper: Arc<Shaper>,
}

impl CurrentTarget {
    pub fn new(target: Arc<Target>, shaper: Arc<Shaper>) -> Arc<Self> {
        Arc::new(Self { target: Mutex::new((target, Instant::now())), shaper })
    }

    /// After a reset of the module, or for another module.
    pub fn replace(&self, target: Arc<Target>) {
        *self.target.lock() = (target, Instant::now());
    }

    pub fn get(&self) -> Arc<Target> {
        self.target.lock().0.clone()
    }

    /// The host that has asked for a reset has time to fetch its reply.
    fn has_outlived(&self, session: &Session) -> bool {
        let (target, since) = &*self.target.lock();
        !Arc::ptr_eq(target, session.nexus.target()) && since.elapsed() >= RESET_GRACE
    }
}

pub struct Session {
    pub nexus: Nexus,
    pub host: Host,
    pub pace: Pace,
}

/// Owns one host's session, which begins with its first command.
pub struct Sessions {
    target: Arc<CurrentTarget>,
    service: &'static str,
    peer: String,
    is_read_only: bool,
    /// With whether there has been one before.
    current: Mutex<(Option<Arc<Session>>, bool)>,
}

impl Sessions {
    pub fn new(target: Arc<CurrentTarget>, service: &'static str, peer: String) -> Self {
        Self { target, service, peer, is_read_only: false, current: Mutex::default() }
    }

    /// The host finds only the disk, and cannot change it. If it ejects the disk, other hosts keep it.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    pub fn target(&self) -> Arc<Target> {
        self.target.get()
    }

    /// Ends the session if the module has been reset or replaced since it began.
    pub fn end_if_outlived(&self) {
        self.current.lock().0.take_if(|session| self.target.has_outlived(session));
    }

    /// The session for a command that has just come.
    pub fn current(&self) -> Arc<Session> {
        self.end_if_outlived();
        let (current, has_had_one) = &mut *self.current.lock();
        let begin = || {
            let target = self.target();
            let host = target.device.journal().connect(self.service, &self.peer);
            let mut nexus = target.connect_as(host.clone());
            nexus.is_read_only = self.is_read_only;
            // Its link has not dropped, so only this tells the host that the disk may be another.
            if std::mem::replace(has_had_one, true) {
                nexus.tell_of_reset();
            }
            Arc::new(Session { nexus, host, pace: Pace::new(self.target.shaper.clone()) })
        };
        current.get_or_insert_with(begin).clone()
    }

    /// The host loses its reservation and its lock on the media.
    pub fn end(&self) {
        self.current.lock().0 = None;
    }
}
