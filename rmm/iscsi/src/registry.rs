//! The sessions that exist, for reinstatement (RFC 7143, 6.3.5) and the cold reset.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::login::{Refusal, Session};

struct Entry {
    /// The initiator's name and ISID. It is `None` for a discovery session, which replaces no other.
    identity: Option<(String, [u8; 6])>,
    connection_id: u16,
    stop: CancellationToken,
    ended: CancellationToken,
}

#[derive(Default)]
struct Table {
    last_handle: u16,
    sessions: HashMap<u16, Entry>,
}

#[derive(Default)]
pub(crate) struct Registry(Mutex<Table>);

/// A session's entry in the registry. Dropping this removes the entry.
pub(crate) struct Registration {
    registry: Arc<Registry>,
    /// The TSIH.
    pub handle: u16,
    /// Tells the session to end.
    pub stop: CancellationToken,
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Some(entry) = self.registry.0.lock().sessions.remove(&self.handle) {
            entry.ended.cancel();
        }
    }
}

impl Registry {
    /// Registers `session`. Any session of the same host and ISID is ended first, so that no write of the old session
    /// can land after a write of the new one.
    pub async fn register(self: &Arc<Self>, session: &Session) -> Result<Registration, Refusal> {
        let identity = (!session.is_discovery).then(|| (session.initiator.clone(), session.isid));
        if session.handle != 0 {
            let table = self.0.lock();
            let old = table.sessions.get(&session.handle).filter(|old| old.identity == identity);
            if old.ok_or(Refusal::NoSession)?.connection_id != session.connection_id {
                return Err(Refusal::TooManyConnections);
            }
        }
        loop {
            let ended = {
                let mut table = self.0.lock();
                let Some(old) = table.sessions.values().find(|old| identity.is_some() && old.identity == identity)
                else {
                    let handle = table.free_handle(session.handle).ok_or(Refusal::TooManyConnections)?;
                    let stop = CancellationToken::new();
                    let ended = CancellationToken::new();
                    let entry = Entry { identity, connection_id: session.connection_id, stop: stop.clone(), ended };
                    table.sessions.insert(handle, entry);
                    return Ok(Registration { registry: self.clone(), handle, stop });
                };
                tracing::info!(name: rmm_journal::HOST_ERROR, "this login replaces a session with the same name and ISID");
                old.stop.cancel();
                old.ended.clone()
            };
            ended.cancelled().await;
        }
    }

    pub fn stop_all(&self) {
        for session in self.0.lock().sessions.values() {
            session.stop.cancel();
        }
    }
}

impl Table {
    fn free_handle(&mut self, preferred: u16) -> Option<u16> {
        let candidates = (1..=u16::MAX).map(|step| self.last_handle.wrapping_add(step));
        let handle =
            std::iter::once(preferred).chain(candidates).find(|&n| n != 0 && !self.sessions.contains_key(&n))?;
        self.last_handle = handle;
        Some(handle)
    }
}
