//! A USB disk that is plugged in, and what it holds.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rmm_media::Candidate;

use crate::usb::{Contents, Inspection, SelectableDisk};

/// How long to wait before inspecting again a disk that could not be opened, or that something else has written to.
const REINSPECTION_DELAY: Duration = Duration::from_secs(2);

/// One disk, from when it is plugged in until it is pulled.
pub struct PluggedDisk {
    pub disk: Candidate,
    /// Whether the operator has ejected the disk. An ejected disk is not picked automatically.
    pub is_ejected: bool,
    pub inspection: Option<Inspection>,
    /// The slot for the result of the running inspection. Each inspection has its own thread, so that a disk that hangs
    /// does not block the served disk.
    pending_inspection: Option<Arc<OnceLock<Inspection>>>,
    is_outdated: bool,
    write_stamp: Option<u128>,
    /// When the disk was last written or inspected.
    quiet_since: Instant,
}

impl PluggedDisk {
    pub(super) fn new(disk: Candidate) -> Self {
        Self {
            write_stamp: disk.write_stamp(),
            quiet_since: Instant::now(),
            disk,
            is_ejected: false,
            inspection: None,
            pending_inspection: None,
            is_outdated: false,
        }
    }

    /// Keeps the inspection of a disk that is not served up to date. It never waits.
    pub(super) fn refresh(&mut self, state: Option<&Path>) {
        if let Some(inspection) = self.pending_inspection.as_ref().and_then(|it| it.get()).cloned() {
            self.is_outdated |= inspection.kind == Contents::CannotOpen;
            self.inspection = Some(inspection);
            self.pending_inspection = None;
            self.quiet_since = Instant::now();
        }
        let stamp = self.disk.write_stamp();
        if stamp != self.write_stamp {
            self.write_stamp = stamp;
            self.quiet_since = Instant::now();
            self.is_outdated = true;
        }
        let is_quiet = self.quiet_since.elapsed() >= REINSPECTION_DELAY;
        let is_due = self.inspection.is_none() || (self.is_outdated && is_quiet);
        if is_due && self.pending_inspection.is_none() {
            self.begin_inspection(state.map(PathBuf::from));
        }
    }

    fn begin_inspection(&mut self, state: Option<PathBuf>) {
        let pending_inspection = Arc::new(OnceLock::new());
        let result = pending_inspection.clone();
        let path = self.disk.path.clone();
        let spawned = std::thread::Builder::new().name("inspect".into()).spawn(move || {
            result.get_or_init(|| Inspection::of(&path, state.as_deref()));
        });
        self.is_outdated = spawned.is_err();
        if spawned.is_ok() {
            self.pending_inspection = Some(pending_inspection);
        }
    }

    /// Discards the inspection, which is stale once the disk has been served.
    pub(super) fn forget_inspection(&mut self) {
        self.inspection = None;
        self.pending_inspection = None;
    }

    /// A name that is the same each time the disk is plugged in. Disks with the same USB IDs, serial number and size
    /// share it.
    pub(super) fn stable_name(&self) -> String {
        let Candidate { usb, identity, size, .. } = &self.disk;
        let usb = usb.as_ref().map(ToString::to_string).unwrap_or_default();
        format!("{usb} {} {size}", identity.serial.as_deref().unwrap_or_default())
    }

    pub(super) fn as_selectable(&self, favourite: &str) -> SelectableDisk<'_> {
        SelectableDisk {
            path: &self.disk.path,
            inspection: self.inspection.as_ref().filter(|it| !self.is_outdated || it.kind == Contents::CannotOpen),
            is_favourite: self.stable_name() == favourite,
            is_ejected: self.is_ejected,
        }
    }
}
