//! The module's parts, and its short operations.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use rmm_journal::Journal;
use rmm_media::{BlockSize, Description, Geometry, Storage};
use rmm_rtc::Clock;
use rmm_sanitize::{Method, Verdict};
use rmm_wire::Assignment;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::claims::Claims;
use crate::condition::Condition;
use crate::files::Directory;
use crate::flush::Flusher;
use crate::health::Latch;
use crate::sanitize::{Sanitizing, USED_MARKER, resting_state};
use crate::spool::Places;
use crate::state::Settings;
use crate::{Error, Health, Identity, Label, OpenError, Ports, Refusal, Simulated, State, StateFolder, Text};

/// Time for a host to fetch the reply to `.RESET` before its connection goes.
pub const RESET_GRACE: Duration = Duration::from_millis(200);

/// The media in the module.
pub struct Cartridge {
    /// Every physical block, the bad ones included.
    pub storage: Arc<dyn Storage>,
    pub block_size: BlockSize,
    /// Must be that of the state folder's bad-block table, if that has entries.
    pub geometry: Geometry,
    pub read_only: bool,
    pub simulated_faults: bool,
    pub firmware: Option<Label<32>>,
    /// Asked at the start of each sanitize.
    pub describe: Box<dyn Fn() -> std::io::Result<Description> + Send + Sync>,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub vendor: Option<Label<8>>,
    pub product: Option<Label<16>>,
    /// Takes the place of the state folder's.
    pub serial: Option<Label<32>>,
    pub clock: rmm_rtc::Source,
    /// What `.TIME PTP` follows, where PTP is set up.
    pub ptp: Option<rmm_rtc::PtpSource>,
    /// What `.SANITIZE` does.
    pub sanitize_method: Method,
}

/// What `.STATUS` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub state: State,
    pub non_critical: u32,
    pub critical: u32,
}

/// Keeps the media mounted until it is dropped.
pub struct RemovalLock(Arc<Device>);

impl Drop for RemovalLock {
    fn drop(&mut self) {
        self.0.condition.lock().removal_locks -= 1;
    }
}

pub struct Device {
    identity: Identity,
    pub(crate) cartridge: Cartridge,
    /// The medium as hosts see it. It changes only while the media is closed.
    pub(crate) mapped: Mutex<Arc<dyn Storage>>,
    pub(crate) sanitizing: Sanitizing,
    pub(crate) sanitize_method: Method,
    pub(crate) state: StateFolder,
    pub(crate) clock: Option<Clock>,
    /// Never held across I/O.
    pub(crate) condition: Mutex<Condition>,
    /// Hosts' writes share this. Whatever changes the directory or closes the media takes it alone.
    pub(crate) writing: RwLock<()>,
    pub(crate) claims: Arc<Claims>,
    pub(crate) directory: Directory,
    pub(crate) flusher: Flusher,
    pub(crate) failures: Arc<Latch>,
    pub(crate) tmats: Mutex<Option<Text>>,
    pub(crate) spools: Places,
    pub(crate) ports: RwLock<Ports>,
    pub(crate) simulated: Simulated,
    pub(crate) default_address: Mutex<Assignment>,
    pub(crate) recorder: Mutex<Option<Weak<dyn Any + Send + Sync>>>,
    has_ptp: bool,
    is_strict: AtomicBool,
    journal: Mutex<Arc<Journal>>,
    connections: Mutex<CancellationToken>,
    resets: watch::Sender<()>,
}

impl Device {
    pub fn open(cartridge: Cartridge, state: StateFolder, options: Options) -> Result<Arc<Self>, OpenError> {
        if cartridge.block_size.blocks_in(cartridge.storage.size()) == 0 {
            return Err(OpenError::Empty);
        }
        let settings = state.settings();
        let failures = Arc::new(Latch::default());
        let record = StateFolder::read_record(state.path())?;
        state.read_signing_key()?;
        let (mut condition, mut mapped) = (Condition::new(cartridge.read_only), cartridge.storage.clone());
        if let Some(record) = &record {
            mapped = record.mapped(mapped);
            condition.is_sealed = record.verdict() != Verdict::Pass;
            // A pass is not shown for media that has been used since.
            let is_used = state.path().join(USED_MARKER).exists();
            if condition.is_sealed || (!is_used && rmm_sanitize::is_completion_volume(&*mapped, cartridge.block_size)) {
                condition.end_job(resting_state(record));
            }
        }
        let clock = Clock::open(&options.clock, options.ptp.as_ref(), settings.clock())?;
        let selected = settings.setup.filter(|_| !condition.is_sealed);
        Ok(Arc::new(Self {
            mapped: Mutex::new(mapped),
            sanitizing: Sanitizing::new(record),
            sanitize_method: options.sanitize_method,
            identity: Identity {
                vendor: options.vendor.unwrap_or_else(|| Label("RMM".into())),
                product: options.product.unwrap_or_else(|| Label("SoftRMM".into())),
                serial: options.serial.unwrap_or(settings.serial),
                firmware: env!("CARGO_PKG_VERSION"),
                media_firmware: cartridge.firmware.clone(),
            },
            clock,
            condition: Mutex::new(condition),
            writing: RwLock::new(()),
            claims: Arc::default(),
            directory: Directory::default(),
            flusher: Flusher::start(cartridge.storage.clone(), failures.clone())?,
            failures,
            tmats: Mutex::new(selected.map(|slot| slot.load(&state)).transpose()?.flatten()),
            spools: Places::default(),
            ports: RwLock::default(),
            simulated: Simulated::default(),
            default_address: Mutex::default(),
            recorder: Mutex::default(),
            has_ptp: options.ptp.is_some(),
            is_strict: AtomicBool::default(),
            journal: Mutex::default(),
            connections: Mutex::default(),
            resets: watch::Sender::default(),
            cartridge,
            state,
        }))
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Whether the services offer only what the standard demands of every module.
    pub fn is_strict(&self) -> bool {
        self.is_strict.load(Relaxed)
    }

    pub fn set_strict(&self, is_strict: bool) {
        self.is_strict.store(is_strict, Relaxed);
    }

    pub fn journal(&self) -> Arc<Journal> {
        self.journal.lock().clone()
    }

    pub fn set_journal(&self, journal: Arc<Journal>) {
        *self.journal.lock() = journal;
    }

    pub fn block_size(&self) -> BlockSize {
        self.cartridge.block_size
    }

    pub(crate) fn mapped(&self) -> Arc<dyn Storage> {
        self.mapped.lock().clone()
    }

    pub fn is_read_only(&self) -> bool {
        self.cartridge.read_only
    }

    pub fn health(&self) -> Health {
        let busy = self.condition.lock().state.progress().is_some();
        let battery_is_low =
            self.clock.as_ref().is_some_and(Clock::battery_is_low) || self.simulated.low_battery.load(Relaxed);
        self.failures.get() | Health::LOW_BATTERY.when(battery_is_low) | Health::BUSY.when(busy)
    }

    /// The end of an initialization is shown to the first who asks, and "idle" from then on.
    pub fn status(&self) -> Status {
        self.read_status(true)
    }

    /// For an onlooker, who must not take the end of an initialization away from a host.
    pub fn peek_status(&self) -> Status {
        self.read_status(false)
    }

    fn read_status(&self, takes_news: bool) -> Status {
        // Being busy is no warning: table 10-12 shows counts of zero while a job runs.
        let (warnings, mask) = (self.health().0 & !Health::BUSY.0, self.critical_mask().0);
        let mut condition = self.condition.lock();
        let state = condition.state;
        if takes_news && matches!(state, State::Initialized { .. }) {
            condition.state = State::Idle;
        }
        Status { state, non_critical: (warnings & !mask).count_ones(), critical: (warnings & mask).count_ones() }
    }

    pub fn critical_mask(&self) -> Health {
        Health(self.state.settings().critical_mask)
    }

    pub fn set_critical_mask(&self, mask: Health) -> Result<(), Error> {
        Ok(self.state.update(|settings| settings.critical_mask = mask.0)?)
    }

    pub fn has_clock(&self) -> bool {
        self.clock.is_some()
    }

    pub fn has_ptp(&self) -> bool {
        self.has_ptp && self.has_clock()
    }

    pub fn time(&self) -> Result<Timestamp, Error> {
        Ok(self.clock.as_ref().ok_or(Refusal::NoClock)?.now()?)
    }

    /// The host's time, where the module's clock is off or cannot be read.
    pub fn best_time(&self) -> Timestamp {
        self.time().unwrap_or_else(|_| Timestamp::now())
    }

    /// Sets the clock so that it showed `time` at the moment `at`. It follows PTP no longer.
    pub fn set_time(&self, time: Timestamp, at: Instant) -> Result<(), Error> {
        let clock = self.clock.as_ref().ok_or(Refusal::NoClock)?;
        let offset = i64::try_from(clock.offset_for(time, at).as_nanos()).map_err(std::io::Error::other)?;
        self.change_clock(|settings| (settings.clock_offset_ns, settings.follows_ptp) = (offset, false))
    }

    pub fn follow_ptp(&self) -> Result<(), Error> {
        self.change_clock(|settings| settings.follows_ptp = true)
    }

    fn change_clock(&self, change: impl FnOnce(&mut Settings)) -> Result<(), Error> {
        let clock = self.clock.as_ref().ok_or(Refusal::NoClock)?;
        let saved = self.state.update(change);
        self.failures.set(Health::SETUP_FAILURE, saved.is_err());
        clock.set(self.state.settings().clock());
        Ok(saved?)
    }

    /// In bytes, and 0 with the media pulled. Never waits.
    pub fn capacity(&self) -> u64 {
        if self.condition.lock().is_present() { self.mapped().size() } else { 0 }
    }

    /// The media has been pulled, or is back. It may have been changed elsewhere meanwhile.
    pub fn set_present(&self, is_present: bool) {
        if is_present {
            self.flusher.forget_failures();
            let has_passed = self.condition.lock().state == State::SanitizePassed;
            if has_passed && !rmm_sanitize::is_completion_volume(&*self.mapped(), self.block_size()) {
                self.note_write();
            }
        }
        self.condition.lock().set_present(is_present);
        self.directory.forget();
        self.journal().note(if is_present { "the cartridge is in" } else { "the cartridge is out" });
    }

    /// For a module whose media has gone for good: another may use its state folder now.
    pub fn release_state(&self) {
        self.state.release().unwrap_or_else(|error| tracing::warn!("cannot unlock the state folder: {error}"));
    }

    pub fn mount(&self) -> Result<(), Error> {
        Ok(self.condition.lock().set_mounted(true)?)
    }

    /// Returns once everything that hosts wrote is on the medium.
    pub fn dismount(&self) -> Result<(), Error> {
        self.condition.lock().set_mounted(false)?;
        Ok(self.settle()?)
    }

    /// Never waits.
    pub fn prevent_removal(self: &Arc<Self>) -> RemovalLock {
        self.condition.lock().removal_locks += 1;
        RemovalLock(self.clone())
    }

    /// Closes the media for good, and returns once everything that hosts wrote is on it.
    pub fn shut_down(&self) -> std::io::Result<()> {
        self.condition.lock().is_shut_down = true;
        self.settle()
    }

    /// Waits for the writes under way, and syncs them.
    fn settle(&self) -> std::io::Result<()> {
        let _alone = self.writing.write();
        if self.is_read_only() || !self.condition.lock().is_present() {
            Ok(())
        } else {
            self.flusher.sync_for(&self.writer())
        }
    }

    /// The token that ends a connection made now. Never waits.
    pub fn connection_lifetime(&self) -> CancellationToken {
        self.connections.lock().clone()
    }

    /// Changes at each reset, for whoever restarts the services. Never waits.
    pub fn resets(&self) -> watch::Receiver<()> {
        self.resets.subscribe()
    }

    /// Ends every connection that exists now, and has the services restarted. A job goes on.
    pub fn reset(&self) -> Result<(), Error> {
        let old = std::mem::take(&mut *self.connections.lock());
        self.resets.send_replace(());
        tracing::info!("reset: dropping all connections");
        std::thread::Builder::new().name("reset".into()).spawn(move || {
            std::thread::sleep(RESET_GRACE);
            old.cancel();
        })?;
        Ok(())
    }
}
