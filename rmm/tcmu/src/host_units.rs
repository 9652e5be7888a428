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
use crate::unit::{Carrier, Unit};

/// Dropping it ends the threads. What it has set up in the kernel goes with the port's claim.
pub(crate) struct Station {
    pub sessions: Arc<Sessions>,
    /// Its place among the port's hosts.
    slot: usize,
    backstores: Vec<PathBuf>,
    threads: Vec<JoinHandle<io::Result<()>>>,
    stop: Arc<AtomicBool>,
}

impl Station {
    pub fn start(
        port: &Claim,
        slot: usize,
        sessions: Sessions,
        carrier: Carrier,
        runtime: &Handle,
    ) -> io::Result<Self> {
        let (backstores, threads, stop) = Default::default();
        let mut station = Self { sessions: Arc::new(sessions), slot, backstores, threads, stop };
        for lun in [Lun::Disk, Lun::Processor] {
            let ring = Ring::open(Backstore::make(&format!("{}+{}", port.name(), station.number(lun as usize)))?)?;
            let folder = ring.kernel.folder.clone();
            let span = tracing::Span::current();
            station.backstores.push(folder.clone());
            let mut unit = Unit::new(ring, lun, station.sessions.clone(), runtime.clone(), station.stop.clone());
            unit.carrier = carrier;
            let serve = move || {
                // A kernel that is short of memory must not wait for this thread to write, while the thread waits for memory.
                rustix::process::configure_io_flusher_behavior(true).ok();
                span.in_scope(|| unit.serve()).inspect_err(|_| backstore::fail_commands(&folder))
            };
            station.threads.push(std::thread::Builder::new().name("tcmu".into()).spawn(serve)?);
        }
        Ok(station)
    }

    /// Of a unit, among all of the port's.
    fn number(&self, lun: usize) -> usize {
        2 * self.slot + lun
    }

    /// Adds its units to a portal group, and gives their folders there.
    pub fn export(&self, group: &Path) -> io::Result<Vec<PathBuf>> {
        let export = |(lun, backstore): (usize, &PathBuf)| {
            let folder = configfs::make(group.join(format!("lun/lun_{}", self.number(lun))))?;
            configfs::link(backstore, &folder.join("rmm")).map(|()| folder)
        };
        self.backstores.iter().enumerate().map(export).collect()
    }

    /// Gives the error of a thread that has ended by itself, once.
    pub fn check(&mut self) -> io::Result<()> {
        let mut ended = self.threads.extract_if(.., |thread| thread.is_finished());
        ended.try_for_each(|thread| {
            thread.join().unwrap_or_else(|_| Err(io::Error::other("a unit's thread has failed")))
        })
    }

    pub fn begin_stopping(&self) {
        self.stop.store(true, Relaxed);
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        self.begin_stopping();
        for thread in self.threads.drain(..) {
            drop(thread.join());
        }
    }
}
