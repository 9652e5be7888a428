//! The one owner of the media.

mod arrival;
mod claims;
mod clearing;
mod configuration;
mod disk;
mod files;
mod flush;
mod format;
mod guard;
mod history;
mod inspection;
mod jobs;
mod outlook;
mod ownership;
mod physical;
mod reads;
mod recording;
mod review;
mod sanitize;
mod unfinished;
mod upload;
mod watcher;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::{Condvar, Mutex, RwLock};
use rmm_journal::Journal;
use rmm_media::{Backing, BlockSize, Connector, FaultPlan, Faulty, Geometry, NoSuchBlock, Storage};
use rmm_sanitize::{Activity, Annex, History, Method, PowerCycle, RunState};

use crate::health::FailureLatch;
use crate::{Clock, Identity, OpenError, Refusal, Settings, Setups, Simulated, State, StateFolder};
pub use arrival::RemovalLock;
use claims::Claims;
pub use claims::{Borrower, Loan};
pub use disk::Disk;
use files::DirectoryCache;
pub use files::Download;
use flush::Flusher;
pub use flush::Writer;
use guard::DirectoryGuard;
pub use inspection::SanitizedMedium;
#[doc(hidden)]
pub use jobs::Job;
#[doc(hidden)]
pub use outlook::Operation;
pub use ownership::Epoch;
use ownership::Ownership;
pub use recording::{Recording, Running};
#[doc(hidden)]
pub use review::Acceptance;
#[doc(hidden)]
pub use sanitize::StartedSanitize;
pub use upload::Added;
#[doc(hidden)]
pub use watcher::{ClearKind, MediaEvent};

/// The options with which the module opens its media.
#[derive(Clone, Copy, Debug)]
pub struct MediaOptions {
    pub block_size: BlockSize,
    /// The layout of physical blocks. It must be that of the medium's bad-block table, if that has entries.
    pub geometry: Geometry,
    pub read_only: bool,
    /// Whether a fault plan is in force, which means that every sanitize is a rehearsal.
    pub has_fault_plan: bool,
    /// Whether a host's write that would destroy the directory is refused.
    pub protects_directory: bool,
}

impl Default for MediaOptions {
    fn default() -> Self {
        Self {
            block_size: BlockSize::MIN,
            geometry: Geometry::default(),
            read_only: false,
            has_fault_plan: false,
            protects_directory: false,
        }
    }
}

/// The module's other parts, which recoveries and jobs use. None of them refers to the media.
pub(crate) struct ModuleParts {
    pub identity: Identity,
    pub folder: Arc<StateFolder>,
    pub settings: Arc<Settings>,
    pub clock: Arc<Clock>,
    pub setups: Arc<Setups>,
    pub failures: Arc<FailureLatch>,
    pub simulated: Arc<Simulated>,
    pub journal: Mutex<Arc<Journal>>,
}

/// The owner of the media. Every read, write and job goes through it, so it alone decides who has
/// the media now.
///
/// # States
///
/// ```text
///              insert, mount                 begin_recording
///   Absent ────(then recovery)────▶ Open ◀═══════════════════▶ Recording
///     ▲                             │  ▲
///     │ remove: from any state      │  │ the job ends; for a sanitize, it passes
///     │ dismount: from Open         ▼  │
///     └────────────────────────── Closed for a job
/// ```
///
/// | State | Hosts may | Anything else gets |
/// |---|---|---|
/// | Absent | nothing | "no media" |
/// | Open | read and write | |
/// | Recording | read | "busy" |
/// | Closed | nothing | "busy", with the job's progress |
///
/// Playing and the built-in test only read. They leave the state as it is, and keep other jobs out.
///
/// Access is granted for one [`Epoch`] and one insertion. After a removal, calls on an old handle fail for good, even
/// if the cartridge is back at once. `arrival.rs` describes the recovery that follows.
///
/// # Locks
///
/// They are taken in this order, and any may be left out.
///
/// 1. `sanitize_lock`: while a command reads the sanitize's dossier and acts on it.
/// 2. `gate`: shared for one write or sync of a host, and exclusive for one change to the directory.
/// 3. `guard`: while a host's write is checked, and the bytes that it overwrites are saved.
/// 4. `directory`: while the directory is read into its cache.
/// 5. One of `current`, `claims`, `reads` and the flusher's. Only the last is held across I/O: one sync.
///
/// A job holds none of them while it works. It closes the media, passes through `gate` once so that
/// the writes under way have ended, and then has the media by its state alone. A host checks the
/// state before it waits at the gate, and again behind it. So hosts may wait for a disk, but never
/// for a job. A read takes no gate: it checks the state before and after.
pub struct Media {
    pub(crate) parts: ModuleParts,
    options: MediaOptions,
    sanitize_method: Method,
    /// The size of the medium in bytes, with its bad blocks.
    raw_size: u64,
    is_overlay: bool,
    /// A random number that tells this module's tickets from those of another module, or of another process.
    nonce: u64,
    /// Holds the simulated faults, which stay while the cartridge is out.
    faults: Arc<Faulty>,
    /// Whether there are simulated faults. A sanitize that meets them is a rehearsal, and its report must say so.
    has_faults: AtomicBool,
    /// Held while a command reads the sanitize run's state and acts on it.
    sanitize_lock: Mutex<()>,
    /// Locked shared for a host's write or sync, and exclusively for a change to the directory.
    gate: RwLock<()>,
    /// How often the gate has been locked exclusively.
    directory_edits: AtomicU64,
    guard: DirectoryGuard,
    directory: DirectoryCache,
    current: Mutex<MediaState>,
    job_ended: Condvar,
    claims: Arc<Claims>,
    flusher: Flusher,
    upload: upload::LatestUpload,
    reads: Mutex<reads::ReadLog>,
    watcher: OnceLock<watcher::Watcher>,
}

/// The state that is changed together under the `current` lock.
struct MediaState {
    owner: Ownership,
    /// The layers of the latest insertion.
    layers: Layers,
    /// The state folder's latest run, which may have been on another medium.
    saved: Option<Arc<RunState>>,
    /// The history of the inserted medium, or else of the last one.
    history: Arc<History>,
    /// Why the medium is out or closed, in more detail than a refusal gives.
    reason: Option<String>,
    /// Why the latest job has failed, if it has.
    job_failure: Option<String>,
    activity: Option<Activity>,
    /// Details that have been given in advance for the report of the next sanitize run.
    next_annex: Annex,
    /// Whether the runs that are requested from now on pause for a power cycle.
    asks_for_power_cycle: bool,
    /// The power cycle that the medium has had just before it was inserted.
    power_cycle: Option<PowerCycle>,
}

/// The storage layers over the medium for one insertion, from the bottom up.
#[derive(Clone)]
struct Layers {
    connector: Arc<Connector>,
    /// Every physical block, with its simulated faults.
    raw: Arc<dyn Storage>,
    /// The medium as hosts see it, without the bad blocks.
    mapped: Arc<dyn Storage>,
}

impl Layers {
    fn new(backing: Arc<dyn Backing>, faults: &Faulty, history: &History) -> Self {
        let connector = Arc::new(Connector::new(backing.size(), Some(backing)));
        let raw: Arc<dyn Storage> = Arc::new(faults.over(connector.clone()));
        Self { connector, mapped: history.mapped(raw.clone()), raw }
    }
}

impl Media {
    /// Makes the owner of inserted media. The media stays absent for hosts until [`Self::start`].
    pub(crate) fn new(
        backing: Arc<dyn Backing>,
        options: MediaOptions,
        sanitize_method: Method,
        parts: ModuleParts,
    ) -> Result<Arc<Self>, OpenError> {
        let raw_size = backing.size();
        let is_overlay = backing.is_overlay();
        if options.block_size.blocks_in(raw_size) == 0 {
            return Err(OpenError::Empty);
        }
        let (saved, history) = history::load_at_start(&parts.folder, &*backing)?;
        let owner = Ownership::new(options.read_only, history::saved_result(&parts.folder, &history));
        if owner.is_sealed() {
            parts.setups.seal();
        } else {
            parts.setups.load_selected()?;
        }
        let disconnected: Arc<Connector> = Arc::new(Connector::new(raw_size, None));
        let faults = Arc::new(Faulty::without_faults(disconnected, options.geometry));
        let layers = Layers::new(backing, &faults, &history);
        Ok(Arc::new(Self {
            flusher: Flusher::start(layers.raw.clone(), parts.failures.clone())?,
            current: Mutex::new(MediaState {
                owner,
                layers,
                saved,
                history: Arc::new(history),
                reason: None,
                job_failure: None,
                activity: None,
                next_annex: Annex::default(),
                asks_for_power_cycle: false,
                power_cycle: None,
            }),
            parts,
            options,
            sanitize_method,
            raw_size,
            is_overlay,
            nonce: getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?,
            faults,
            has_faults: AtomicBool::default(),
            sanitize_lock: Mutex::default(),
            gate: RwLock::default(),
            directory_edits: AtomicU64::default(),
            guard: DirectoryGuard::default(),
            directory: DirectoryCache::default(),
            job_ended: Condvar::new(),
            claims: Arc::default(),
            upload: Mutex::default(),
            reads: Mutex::default(),
            watcher: OnceLock::new(),
        }))
    }

    pub fn block_size(&self) -> BlockSize {
        self.options.block_size
    }

    pub fn is_read_only(&self) -> bool {
        self.options.read_only
    }

    /// Whether hosts' writes go to an overlay, which is lost when the module stops. A sanitize is then a rehearsal.
    pub fn is_overlay(&self) -> bool {
        self.is_overlay
    }

    /// The size that hosts see, in bytes. It is 0 while the media is pulled. Never waits.
    pub fn capacity(&self) -> u64 {
        let current = self.current.lock();
        if current.owner.is_present() { current.layers.mapped.size() } else { 0 }
    }

    /// The current epoch. Never waits.
    pub fn epoch(&self) -> Epoch {
        self.current.lock().owner.epoch()
    }

    /// Returns a string that identifies the inserted medium and, after a period, the version of its contents. An
    /// operator's request carries the ticket of the state that the operator saw. Never waits.
    pub fn ticket(&self) -> String {
        self.ticket_in(self.epoch())
    }

    fn ticket_in(&self, epoch: Epoch) -> String {
        format!("{}.{}", epoch.ticket(self.nonce), self.directory.writes())
    }

    /// The current epoch, unless the medium has been erased, dismounted or taken out since `ticket`. Never waits.
    pub fn redeem(&self, ticket: &str) -> Result<Epoch, Refusal> {
        let medium = ticket.split('.').next();
        let epoch = self.epoch();
        if medium == Some(&epoch.ticket(self.nonce)) { Ok(epoch) } else { Err(Refusal::Changed) }
    }

    /// Like [`Self::redeem`], and fails too if anything has been written since `ticket`. Never waits.
    #[doc(hidden)]
    pub fn check_unchanged(&self, ticket: &str) -> Result<Epoch, Refusal> {
        let epoch = self.epoch();
        if self.ticket_in(epoch) == ticket { Ok(epoch) } else { Err(Refusal::Changed) }
    }

    /// The state that `.STATUS` shows. Never waits.
    pub fn state(&self) -> State {
        self.current.lock().owner.state()
    }

    pub(crate) fn take_state(&self) -> State {
        self.current.lock().owner.take_state()
    }

    pub(crate) fn journal(&self) -> Arc<Journal> {
        self.parts.journal.lock().clone()
    }

    /// The module's simulated faults, for a service that has no other part of the module.
    #[doc(hidden)]
    pub fn simulated(&self) -> &Simulated {
        &self.parts.simulated
    }

    /// The layer that holds the simulated faults of physical blocks.
    pub fn fault_layer(&self) -> &Arc<Faulty> {
        &self.faults
    }

    /// Changes the fault plan of a `layer` that this media lies on. Never waits.
    pub fn set_faults(&self, layer: &Faulty, plan: &FaultPlan) -> Result<(), NoSuchBlock> {
        layer.check(&plan.block)?;
        // Under this lock no run begins, and a run that is under way stays marked as a rehearsal.
        let current = self.current.lock();
        let run_has_had_faults = matches!(current.owner.state(), State::Sanitize(_)) && self.has_faults.load(Relaxed);
        self.has_faults.store(run_has_had_faults || !plan.block.is_empty(), Relaxed);
        layer.set_plan(plan)
    }

    /// Runs a host's write, if `check_access` passes both before and after the gate is locked for sharing.
    fn with_shared_gate<T, E>(
        &self,
        check_access: impl Fn() -> Result<(), E>,
        write: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        check_access()?;
        let _shared = self.gate.read();
        check_access()?;
        write()
    }

    /// Runs a change to the directory with the gate locked exclusively, so that no host writes meanwhile. Access is
    /// checked as in [`Self::with_shared_gate`].
    fn with_exclusive_gate<T, E: From<Refusal>>(
        &self,
        check_access: impl Fn() -> Result<(), Refusal>,
        change: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        check_access()?;
        let _exclusive = self.gate.write();
        check_access()?;
        self.directory_edits.fetch_add(1, Relaxed);
        self.forget_recent_writes();
        change()
    }
}
