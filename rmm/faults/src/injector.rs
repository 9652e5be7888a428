//! Applies fault changes to a running module.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use rmm_device::{Device, Media};
use rmm_journal::Journal;
use rmm_media::{Backing, BlockFault, BlockId, FaultPlan, Faulty, NoSuchBlock};
use rmm_net::{Shaper, off_thread};
use tokio::task::AbortHandle;
use tokio::time::Instant;
use tracing::Instrument;

use crate::change::MAX_FAULTY_BLOCKS;
use crate::{BehaviorFaults, Bytes, Change, Faults, RandomBlocks, Scenario, Script, Step, StreamFaults};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(&'static str),
    #[error(transparent)]
    NoSuchBlock(#[from] NoSuchBlock),
    #[error("step {number}: {cause}")]
    Step { number: usize, cause: Box<Self> },
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// The module that faults are injected into.
#[derive(Clone)]
pub(crate) struct TargetModule {
    pub device: Arc<Device>,
    /// The storage layer beneath the device's media that simulates faulty blocks.
    pub faulty: Arc<Faulty>,
}

impl From<Arc<Device>> for TargetModule {
    fn from(device: Arc<Device>) -> Self {
        Self { faulty: device.media.fault_layer().clone(), device }
    }
}

impl TargetModule {
    fn check_step(&self, step: &Step) -> Result<(), Error> {
        check_step(step, &self.faulty, self.is_recorder())
    }

    fn is_recorder(&self) -> bool {
        self.device.recorder_control().is_some()
    }
}

fn check_step(step: &Step, faulty: &Faulty, is_recorder: bool) -> Result<(), Error> {
    if step.stream.is_some() && !is_recorder {
        return Err(Error::Invalid("only a recorder has streams; serve with --profile recorder"));
    }
    Ok(faulty.check(step.change.blocks.as_deref().unwrap_or_default())?)
}

impl Script {
    /// Checks that every step can be applied to a module. `faulty` is the fault layer beneath the module's media.
    #[doc(hidden)]
    pub fn check_against(&self, faulty: &Faulty, physical_blocks: u64, is_recorder: bool) -> Result<(), Error> {
        self.each_step(|step| check_step(step, faulty, is_recorder))?;
        let mut faulty_blocks = faulty.plan().block.len();
        for Step { change, .. } in self.clone().into_steps() {
            if let Some(blocks) = change.clone().expand_clear().blocks {
                faulty_blocks = blocks.len();
            }
            if let Some(random_blocks) = change.random_blocks {
                faulty_blocks += random_blocks.count;
                check_faulty_block_count(faulty_blocks, physical_blocks)?;
            }
        }
        Ok(())
    }
}

/// State that is used only while the `changing` lock is held.
struct ChangeState {
    /// The cartridge, while it is pulled.
    pulled_cartridge: Option<Arc<dyn Backing>>,
    random: fastrand::Rng,
}

/// Switches the faults of one module on and off.
pub struct Injector {
    pub(crate) journal: Arc<Journal>,
    pub(crate) shaper: Arc<Shaper>,
    pub(crate) target: Mutex<TargetModule>,
    /// The active faults. This lock is never held across I/O. The remaining drop and busy counts are kept by the shaper
    /// and the device.
    settings: Mutex<Faults>,
    stream: Mutex<StreamFaults>,
    /// Held while a change is made.
    changing: Mutex<ChangeState>,
    scenario: Mutex<Option<AbortHandle>>,
}

impl Injector {
    /// Creates the injector for `device`. The module's connections must go through `shaper`.
    pub fn for_device(device: Arc<Device>, shaper: Arc<Shaper>) -> Arc<Self> {
        Self::for_target(device.into(), shaper)
    }

    pub(crate) fn for_target(target: TargetModule, shaper: Arc<Shaper>) -> Arc<Self> {
        let changing = Mutex::new(ChangeState { pulled_cartridge: None, random: fastrand::Rng::with_seed(0) });
        let journal = target.device.journal();
        Arc::new(Self {
            journal,
            shaper,
            target: Mutex::new(target),
            settings: Mutex::default(),
            stream: Mutex::default(),
            changing,
            scenario: Mutex::default(),
        })
    }

    /// Calls `poll` to look for real media, unless a simulated pull of the cartridge is active. `poll` returns the new
    /// device if the media was replaced. The old device's faults are then cleared.
    pub fn unless_pulled(&self, poll: impl FnOnce() -> Option<Arc<Device>>) {
        self.change_target(|| poll().map(TargetModule::from));
    }

    pub(crate) fn change_target(&self, poll: impl FnOnce() -> Option<TargetModule>) {
        let _changing = self.changing.lock();
        let is_pulled = self.settings.lock().pulled;
        if !is_pulled && let Some(target) = poll() {
            *self.target.lock() = target;
            *self.stream.lock() = StreamFaults::default();
            let mut settings = self.settings.lock();
            settings.low_battery = false;
            settings.bit_fails = false;
            settings.clock_drift_ppm = 0.0;
            settings.busy_percent = 0.0;
        }
    }

    /// Returns the active faults. Never waits for I/O.
    pub fn faults(&self) -> Faults {
        let target = self.target.lock().clone();
        let settings = self.settings.lock().clone();
        let drop_count = self.shaper.drops_left();
        Faults {
            blocks: target.faulty.plan().block,
            drop_after_bytes: if drop_count == 0 { Bytes(0) } else { settings.drop_after_bytes },
            drop_count,
            busy_count: target.device.simulated().busy_count(),
            ..settings
        }
    }

    /// Returns the active faults of a recorder's streams. Never waits for I/O.
    pub fn stream_faults(&self) -> StreamFaults {
        self.stream.lock().clone()
    }

    /// Returns the active faults of the module's behavior. Never waits for I/O.
    #[doc(hidden)]
    pub fn behavior_faults(&self) -> BehaviorFaults {
        BehaviorFaults::of(self.target.lock().device.simulated(), &self.shaper)
    }

    /// Applies `change` to the module. A change that is refused has no effect.
    pub fn apply(&self, change: Change) -> Result<(), Error> {
        self.apply_step(change.into())
    }

    /// Applies `step` to the module. Unlike [`Self::apply`], this can also change the faults of a recorder's streams
    /// and of the module's behavior.
    #[doc(hidden)]
    pub fn apply_step(&self, step: Step) -> Result<(), Error> {
        step.check()?;
        let summary = step.summary();
        let mut changing = self.changing.lock();
        let target = self.target.lock().clone();
        let mut settings = self.settings.lock().clone();
        target.check_step(&step)?;
        let stream = step.applied_to(self.stream_faults());
        let behavior = if step.change.clear == Some(true) { step.behavior.or_off() } else { step.behavior };
        let change = step.change.expand_clear();
        let mut random = change.seed.map_or_else(|| changing.random.clone(), fastrand::Rng::with_seed);
        if change.blocks.is_some() || change.random_blocks.is_some() {
            let mut block = change.blocks.unwrap_or_else(|| target.faulty.plan().block);
            if let Some(wanted) = change.random_blocks {
                add_random_faults(&mut block, wanted, target.device.media.physical_blocks(), &mut random)?;
            }
            target.device.media.set_faults(&target.faulty, &FaultPlan { block })?;
        }
        changing.random = random;

        let was_pulled = settings.pulled;
        settings.seed = change.seed.unwrap_or(settings.seed);
        settings.pulled = change.pulled.unwrap_or(settings.pulled);
        settings.low_battery = change.low_battery.unwrap_or(settings.low_battery);
        settings.bit_fails = change.bit_fails.unwrap_or(settings.bit_fails);
        settings.clock_drift_ppm = change.clock_drift_ppm.unwrap_or(settings.clock_drift_ppm);
        settings.reply_delay = change.reply_delay.unwrap_or(settings.reply_delay);
        settings.reply_jitter = change.reply_jitter.unwrap_or(settings.reply_jitter);
        settings.rate_limit = change.rate_limit.unwrap_or(settings.rate_limit);
        settings.drop_after_bytes = change.drop_after_bytes.unwrap_or(settings.drop_after_bytes);
        settings.busy_percent = change.busy_percent.unwrap_or(settings.busy_percent);

        let simulated = target.device.simulated();
        if let Some(seed) = change.seed {
            simulated.seed(seed);
            self.shaper.seed(seed);
        }
        simulated.set_low_battery(settings.low_battery);
        simulated.set_bit_fails(settings.bit_fails);
        simulated.set_busy(settings.busy_percent / 100.0, change.busy_count);
        behavior.apply_to(simulated, &self.shaper);
        target.device.clock.set_drift(settings.clock_drift_ppm);
        self.shaper.set_pace(settings.reply_delay.0, settings.reply_jitter.0, settings.rate_limit.0);
        if change.drop_after_bytes.is_some() || change.drop_count.is_some() {
            let after = settings.drop_after_bytes.0;
            self.shaper.set_drops(after, if after == 0 { 0 } else { change.drop_count.unwrap_or(1) });
        }
        if settings.pulled != was_pulled {
            changing.pull_or_insert_cartridge(&target.device.media, settings.pulled);
        }
        *self.settings.lock() = settings;
        if let Some(recorder) = target.device.recorder_control() {
            recorder.set_faults(stream.clone());
        }
        *self.stream.lock() = stream;
        self.journal.info(format_args!("faults: {summary}"));
        Ok(())
    }

    /// Starts `scenario`, replacing any earlier scenario. Steps at time 0 are applied at once, and the others when they
    /// are due. Must be called within the Tokio runtime.
    pub fn play(self: &Arc<Self>, scenario: Scenario) -> Result<(), Error> {
        self.play_script(scenario.into())
    }

    /// Starts `script`, as [`Self::play`] starts a scenario. A script can also change the faults of a recorder's
    /// streams.
    #[doc(hidden)]
    pub fn play_script(self: &Arc<Self>, script: Script) -> Result<(), Error> {
        script.check()?;
        let target = self.target.lock().clone();
        script.check_against(&target.faulty, target.device.media.physical_blocks(), target.is_recorder())?;
        let mut steps = script.into_steps();
        self.stop_scenario();
        let later = steps.split_off(steps.partition_point(|step| step.time().is_zero()));
        for step in steps {
            self.apply_step(step)?;
        }
        let task = tokio::spawn(self.clone().apply_when_due(Instant::now(), later).in_current_span());
        if let Some(earlier) = self.scenario.lock().replace(task.abort_handle()) {
            earlier.abort();
        }
        Ok(())
    }

    async fn apply_when_due(self: Arc<Self>, start: Instant, steps: Vec<Step>) {
        for step in steps {
            tokio::time::sleep_until(start + step.time()).await;
            let injector = self.clone();
            if let Err(error) = off_thread(move || injector.apply_step(step)).await.map_err(Error::from).flatten() {
                self.journal.error(format_args!("a step of the scenario is left out: {error}"));
            }
        }
    }

    pub fn stop_scenario(&self) {
        if let Some(scenario) = self.scenario.lock().take() {
            scenario.abort();
        }
    }
}

impl ChangeState {
    fn pull_or_insert_cartridge(&mut self, media: &Arc<Media>, is_pulled: bool) {
        if is_pulled {
            self.pulled_cartridge = media.remove();
            // The pull is only simulated, so real data must not be lost by it.
            if let Some(backing) = &self.pulled_cartridge
                && !media.is_read_only()
                && let Err(error) = backing.sync()
            {
                tracing::error!("the last writes may not have reached the media: {error}");
            }
        } else if let Some(backing) = self.pulled_cartridge.take() {
            media.insert(backing);
        }
    }
}

fn check_faulty_block_count(faults: usize, blocks: u64) -> Result<(), Error> {
    let refusal = Error::Invalid("random_blocks.count is more than the medium has left, or passes 16384 in all");
    if faults as u64 <= blocks && faults <= MAX_FAULTY_BLOCKS { Ok(()) } else { Err(refusal) }
}

/// Adds faults to `plan` for randomly chosen blocks that have no fault yet.
fn add_random_faults(
    plan: &mut Vec<BlockFault>,
    wanted: RandomBlocks,
    blocks: u64,
    random: &mut fastrand::Rng,
) -> Result<(), Error> {
    let RandomBlocks { count, fault, clears_after } = wanted;
    let mut faulty_ids: HashSet<_> = plan.iter().map(|fault| fault.id).collect();
    check_faulty_block_count(plan.len() + count, blocks)?;
    let total = plan.len() + count;
    while plan.len() < total {
        let id = BlockId(random.u64(..blocks));
        if faulty_ids.insert(id) {
            plan.push(BlockFault { id, fault, clears_after });
        }
    }
    Ok(())
}
