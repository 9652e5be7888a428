//! A scenario in a running module: its cartridges, its faults, and the change that it makes at the right moment.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use rmm_device::{ClearKind, Device, MediaEvent};
use rmm_faults::Injector;
use rmm_journal::{Journal, Kind};
use rmm_media::{Backing, Lba, Storage};

use crate::cartridge::Cartridge;
use crate::copies::{SavedFile, could_hold_all, saved_files};
use crate::excerpt::is_routine;
use crate::medium::{BuiltCartridge, ScenarioMedium};
use crate::observations::{CartridgeUse, ClearState, Observations};
use crate::scenario::{Change, Moment, OutputFolder};
use crate::{Scenario, Wire};

const POLL: Duration = Duration::from_millis(5);
/// A count of replies with state 09 that no station uses up.
const ENDLESSLY_BUSY: u64 = u64::MAX;
const BUSY_BEFORE_REWRITE: Duration = Duration::from_millis(300);
const VOLUME_NAME_LEN: usize = 32;

/// A scenario's cartridges, and what has happened to them. One of these serves one module, once.
pub struct LoadedScenario {
    pub scenario: Scenario,
    pub(crate) medium: Arc<ScenarioMedium>,
    /// This lock is never held while the module is called, since the module calls back.
    observations: Mutex<Observations>,
    /// Why the change could not be made. The station cannot be judged then.
    failure: Mutex<Option<String>>,
    /// The station's output folder, if it is looked at when an erase begins.
    output_folder: Mutex<Option<PathBuf>>,
    /// The module, and how many of its reads were to be dropped or cut short at the start.
    module: OnceLock<(ModuleHandle, u64)>,
    /// The number of the journal's latest event when an erase or a sanitize last ended.
    last_event_of_clearing: AtomicU64,
}

/// The parts of a module that a scenario acts on. The module owns the scenario, so they are held weakly.
#[derive(Clone)]
struct ModuleHandle {
    device: Weak<Device>,
    injector: Weak<Injector>,
}

impl ModuleHandle {
    /// How many connections are still to be dropped, and reads to be cut short.
    fn read_faults_left(&self) -> u64 {
        let Some(injector) = self.injector.upgrade() else { return 0 };
        injector.faults().drop_count + injector.behavior_faults().short_read_count
    }

    /// Switches the faults that `toml` gives. Does nothing if the module has stopped.
    fn apply_faults(&self, toml: &str) -> anyhow::Result<()> {
        if !toml.is_empty()
            && let Some(injector) = self.injector.upgrade()
        {
            injector.apply_step(toml::from_str(toml)?)?;
        }
        Ok(())
    }
}

impl LoadedScenario {
    pub fn new(scenario: &Scenario) -> anyhow::Result<Arc<Self>> {
        let first = own_cartridge(scenario);
        let mut cartridges = vec![first.clone()];
        match scenario.change {
            Some((_, Change::Swap(setup))) => {
                let mut other = other_blank_cartridge(scenario);
                setup(&mut other);
                cartridges.push(other);
            }
            Some((_, Change::Rewrite(setup) | Change::RewriteWhileBusy(setup))) => {
                let mut rewritten = first;
                setup(&mut rewritten);
                cartridges.push(rewritten);
            }
            _ => {}
        }
        Self::of_cartridges(*scenario, &cartridges)
    }

    /// The run that comes before `scenario`'s own and fills its output folder, if it has one.
    pub(crate) fn earlier_run(scenario: &Scenario) -> anyhow::Result<Option<Arc<Self>>> {
        let (mut cartridge, setup) = match scenario.output_folder {
            OutputFolder::Empty | OutputFolder::Unwritable => return Ok(None),
            OutputFolder::AfterOtherCartridge(setup) => (other_blank_cartridge(scenario), setup),
            OutputFolder::AfterEarlierTry(setup) => (own_cartridge(scenario), setup),
        };
        setup(&mut cartridge);
        Ok(Some(Self::of_cartridges(*scenario, &[cartridge])?))
    }

    /// How many bytes the files of `scenario`'s cartridge have.
    pub(crate) fn data_size_of(scenario: &Scenario) -> u64 {
        own_cartridge(scenario).files.iter().map(|file| file.contents.len()).sum()
    }

    fn of_cartridges(scenario: Scenario, cartridges: &[Cartridge]) -> anyhow::Result<Arc<Self>> {
        let mut built = Vec::new();
        for cartridge in cartridges {
            built.push(BuiltCartridge::new(cartridge, scenario.name).context(scenario.name)?);
        }
        let observations =
            Observations { cartridges: vec![CartridgeUse::default(); built.len()], ..Observations::default() };
        let medium = Arc::new(ScenarioMedium::new(built));
        Ok(Arc::new(Self {
            scenario,
            medium,
            observations: Mutex::new(observations),
            failure: Mutex::default(),
            output_folder: Mutex::default(),
            module: OnceLock::new(),
            last_event_of_clearing: AtomicU64::new(u64::MAX),
        }))
    }

    /// The medium that the module must serve.
    pub fn backing(&self) -> Arc<dyn Backing> {
        self.medium.clone()
    }

    /// Switches the scenario's faults on, and begins to watch the module. Call this before any host can connect.
    pub fn attach(self: &Arc<Self>, device: &Arc<Device>, injector: &Arc<Injector>) -> anyhow::Result<()> {
        let module = ModuleHandle { device: Arc::downgrade(device), injector: Arc::downgrade(injector) };
        module.apply_faults(self.scenario.faults)?;
        let attached = self.module.set((module.clone(), module.read_faults_left()));
        ensure!(attached.is_ok(), "a loaded scenario serves only one module");
        if let Some((Moment::Connected, _)) = self.scenario.change {
            let this = self.clone();
            let module = module.clone();
            thread::Builder::new().name("scenario".into()).spawn(move || this.change_when_connected(&module))?;
        }
        let this = self.clone();
        device.media.set_watcher(Box::new(move |event| this.watch(event, &module)));
        Ok(())
    }

    /// Has the station's files in `folder` looked at when an erase begins.
    pub(crate) fn watch_output_folder(&self, folder: &Path) {
        *self.output_folder.lock() = Some(folder.to_owned());
    }

    fn change_when_connected(self: &Arc<Self>, module: &ModuleHandle) {
        while let Some(journal) = module.device.upgrade().map(|device| device.journal()) {
            if !journal.traffic().is_empty() {
                return self.make_change(module);
            }
            thread::sleep(POLL);
        }
    }

    fn watch(self: &Arc<Self>, event: MediaEvent, module: &ModuleHandle) {
        let begins_clearing = matches!(event, MediaEvent::ClearRequested { is_accepted: true, .. });
        if begins_clearing {
            self.prepare_for_clearing(module);
        }
        if let MediaEvent::ClearRequested { is_accepted: false, .. } = event
            && let Some(saved) = self.saved_files()
            && !could_hold_all(&saved, &self.medium.current().required)
        {
            self.observations.lock().cartridges[self.medium.current_index()].has_refused_early_clearing = true;
        }
        if let MediaEvent::ClearEnded { .. } = event
            && let Some(device) = module.device.upgrade()
        {
            self.last_event_of_clearing.store(*device.journal().latest().borrow(), SeqCst);
        }
        let is_due = {
            let mut observations = self.observations.lock();
            observations.note(event, self.medium.current_index());
            let is_due = !observations.has_changed && self.is_change_due(&observations, begins_clearing);
            observations.has_changed |= is_due;
            is_due
        };
        if is_due {
            self.make_change(module);
        }
    }

    fn saved_files(&self) -> Option<Vec<SavedFile>> {
        saved_files(self.output_folder.lock().as_ref()?)
    }

    fn prepare_for_clearing(&self, module: &ModuleHandle) {
        if let Some(files) = self.saved_files() {
            self.observations.lock().files_at_erase.get_or_insert(files);
        }
        let Some(device) = module.device.upgrade() else { return };
        // The transcript must have the last reads before the erase.
        device.journal().flush_transfers();
        if let Some((_, Change::RewriteWhileBusy(_))) = self.scenario.change {
            device.simulated().set_busy_state_count(0);
        }
    }

    fn is_change_due(&self, observations: &Observations, begins_clearing: bool) -> bool {
        let cartridge = &self.medium.cartridges[0];
        let bytes_read =
            || cartridge.required.iter().map(|file| observations.cartridges[0].bytes_read_of(file)).sum::<u64>();
        match self.scenario.change {
            None | Some((Moment::Connected, _)) => false,
            Some((Moment::Midway, _)) => bytes_read() >= cartridge.data_size() / 5 * 2,
            Some((Moment::AllRead, _)) => bytes_read() == cartridge.data_size(),
            Some((Moment::Clearing, _)) => begins_clearing,
        }
    }

    fn make_change(self: &Arc<Self>, module: &ModuleHandle) {
        if let Err(error) = self.try_change(module) {
            self.note_failure(&error);
        }
    }

    fn note_failure(&self, error: &anyhow::Error) {
        let message = format!("the scenario {} cannot make its change: {error:#}", self.scenario.name);
        tracing::error!("{message}");
        *self.failure.lock() = Some(message);
    }

    fn try_change(self: &Arc<Self>, module: &ModuleHandle) -> anyhow::Result<()> {
        let Some((_, change)) = self.scenario.change else { return Ok(()) };
        let Some(device) = module.device.upgrade() else { return Ok(()) };
        let journal = device.journal();
        journal.flush_transfers();
        match change {
            Change::Faults(faults) => module.apply_faults(faults)?,
            Change::FaultsFor(faults, duration) => {
                module.apply_faults(faults)?;
                let module = module.clone();
                thread::Builder::new().name("scenario".into()).spawn(move || {
                    thread::sleep(duration);
                    module.apply_faults("clear = true")
                })?;
            }
            Change::Swap(_) => {
                device.media.remove();
                journal.info("scenario: another cartridge takes its place");
                self.medium.show_last_cartridge();
                device.media.insert(self.backing());
            }
            Change::Rewrite(_) => self.rewrite_cartridge(&device)?,
            Change::RewriteWhileBusy(_) => {
                device.simulated().set_busy_state_count(ENDLESSLY_BUSY);
                let this = self.clone();
                let module = module.clone();
                thread::Builder::new().name("scenario".into()).spawn(move || this.rewrite_when_seen_busy(&module))?;
            }
            Change::Stall(duration) => {
                journal.info("scenario: the link stalls");
                thread::sleep(duration);
            }
            Change::Reset => {
                journal.info("scenario: the module restarts");
                device.reset()?;
            }
        }
        Ok(())
    }

    fn rewrite_when_seen_busy(&self, module: &ModuleHandle) {
        while module.device.upgrade().is_some_and(|device| device.simulated().busy_state_count() == ENDLESSLY_BUSY) {
            thread::sleep(POLL);
        }
        // A station that does not wait has begun its erase by then, which ends the state.
        thread::sleep(BUSY_BEFORE_REWRITE);
        let Some(device) = module.device.upgrade() else { return };
        if device.simulated().busy_state_count() == 0 {
            return;
        }
        if let Err(error) = self.rewrite_cartridge(&device)
            && self.observations.lock().clearing.is_none()
        {
            self.note_failure(&error);
        }
        device.simulated().set_busy_state_count(0);
    }

    fn rewrite_cartridge(&self, device: &Device) -> anyhow::Result<()> {
        device.journal().info("scenario: another host changes the directory");
        {
            // What hosts have read so far is still on the cartridge.
            let mut observations = self.observations.lock();
            observations.cartridges[1] = observations.cartridges[0].clone();
            self.medium.show_last_cartridge();
        }
        // A write of block 1 makes the module read the directory again.
        let block_size = self.medium.current().block_size;
        let offset = block_size.offset(Lba(1));
        let mut block = vec![0; block_size.get() as usize];
        self.medium.read_at(&mut block, offset)?;
        Ok(device.media.disk()?.write(&block, offset)?)
    }

    /// A count that rises whenever a host reads bytes that none has read before.
    pub(crate) fn bytes_read(&self) -> u64 {
        self.observations.lock().cartridges.iter().map(|cartridge| cartridge.bytes_read).sum()
    }

    /// Whether a sanitize is running now.
    pub(crate) fn is_sanitizing(&self) -> bool {
        self.observations.lock().clearing == Some((ClearKind::Sanitize, ClearState::Running))
    }

    /// All that the module has seen so far. `journal` is the module's.
    pub(crate) fn observations(&self, journal: &Journal) -> anyhow::Result<Observations> {
        if let Some(failure) = self.failure.lock().take() {
            bail!(failure);
        }
        let mut observations = self.observations.lock().clone();
        let later_events = journal.events_after(self.last_event_of_clearing.load(SeqCst));
        observations.has_asked_after_clearing =
            later_events.iter().any(|event| event.kind == Kind::Request && !is_routine(event));
        observations.has_second_cartridge = self.medium.current_index() > 0;
        observations.has_met_read_fault = match self.module.get() {
            Some((module, at_start @ 1..)) => Some(module.read_faults_left() < *at_start),
            _ => self.medium.cartridges[0].has_met_bad_sector(),
        };
        let traffic = journal.traffic();
        observations.has_used_telnet = traffic.contains_key("telnet");
        if observations.wires.is_empty() {
            observations.wires = traffic.keys().filter_map(|service| Wire::of_service(service)).collect();
        }
        for (cartridge, used) in self.medium.cartridges.iter().zip(&mut observations.cartridges) {
            used.is_erased = used.is_erased || cartridge.has_lost_entries()?;
        }
        Ok(observations)
    }
}

fn own_cartridge(scenario: &Scenario) -> Cartridge {
    let mut cartridge = Cartridge::new(&volume_name(scenario), scenario.name);
    (scenario.setup)(&mut cartridge);
    cartridge
}

/// A blank cartridge with the same volume name as the scenario's own. Its flights will be others.
fn other_blank_cartridge(scenario: &Scenario) -> Cartridge {
    Cartridge::new(&volume_name(scenario), &format!("{}, the other cartridge", scenario.name))
}

fn volume_name(scenario: &Scenario) -> String {
    scenario.name.chars().take(VOLUME_NAME_LEN - 1).collect::<String>().to_ascii_uppercase()
}
