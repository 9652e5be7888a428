//! One host's two units, and their threads.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use rmm_configfs as configfs;
use rmm_scsi::{Lun, Sessions};
use tokio::runtime::Handle;

use crate::backstore::{self, Backstore};
use crate::claim::Claim;
use crate::ring::Ring;
use crate::unit::{FabricDriver, Unit};

/// One host's disk and processor device. Dropping it ends their threads. Their backstores are removed when the port's
/// claim is released.
pub(crate) struct HostUnits {
    pub sessions: Arc<Sessions>,
    /// The host's index among the port's hosts.
    slot: usize,
    backstores: Vec<PathBuf>,
    threads: Vec<JoinHandle<io::Result<()>>>,
    stop: Arc<AtomicBool>,
}

impl HostUnits {
    pub fn start(
        port: &Claim,
        slot: usize,
        sessions: Sessions,
        driver: FabricDriver,
        runtime: &Handle,
    ) -> io::Result<Self> {
        let mut units = Self {
            sessions: Arc::new(sessions),
            slot,
            backstores: Vec::new(),
            threads: Vec::new(),
            stop: Arc::default(),
        };
        for lun in [Lun::Disk, Lun::Processor] {
            let ring = Ring::open(Backstore::make(&format!("{}+{}", port.name(), units.number(lun as usize)))?)?;
            let folder = ring.kernel.folder.clone();
            let span = tracing::Span::current();
            units.backstores.push(folder.clone());
            let mut unit = Unit::new(ring, lun, units.sessions.clone(), runtime.clone(), units.stop.clone());
            unit.driver = driver;
            let serve = move || {
                // A kernel that is short of memory must not wait for this thread to write while the thread waits for
                // memory.
                rustix::process::configure_io_flusher_behavior(true).ok();
                let result = span.in_scope(|| unit.serve());
                if result.is_err() {
                    backstore::fail_commands(&folder);
                }
                result
            };
            units.threads.push(std::thread::Builder::new().name("tcmu".into()).spawn(serve)?);
        }
        Ok(units)
    }

    /// The number of one of these units among all of the port's units.
    fn number(&self, lun: usize) -> usize {
        2 * self.slot + lun
    }

    /// Adds the units to a portal group, and returns their folders there.
    pub fn export(&self, group: &Path) -> io::Result<Vec<PathBuf>> {
        let mut folders = Vec::new();
        for (lun, backstore) in self.backstores.iter().enumerate() {
            let folder = configfs::make(group.join(format!("lun/lun_{}", self.number(lun))))?;
            configfs::link(backstore, &folder.join("rmm"))?;
            folders.push(folder);
        }
        Ok(folders)
    }

    /// Returns the error of a unit's thread that has ended by itself. Each error is returned once.
    pub fn check(&mut self) -> io::Result<()> {
        for thread in self.threads.extract_if(.., |thread| thread.is_finished()) {
            thread.join().map_err(|_| io::Error::other("a unit's thread has failed"))??;
        }
        Ok(())
    }

    pub fn begin_stopping(&self) {
        self.stop.store(true, Relaxed);
    }
}

impl Drop for HostUnits {
    fn drop(&mut self) {
        self.begin_stopping();
        for thread in self.threads.drain(..) {
            drop(thread.join());
        }
    }
}
