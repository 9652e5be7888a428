//! Putting changes into force.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use rmm_device::Device;
use rmm_journal::Journal;
use rmm_media::{Bay, BlockFault, BlockId, FaultPlan, Faulty, Medium, NoSuchBlock, Storage};
use rmm_net::{Shaper, off_thread};
use tokio::task::AbortHandle;
use tokio::time::Instant;
use tracing::Instrument;

use crate::change::MAX_BLOCKS;
use crate::{Bytes, Change, Faults, RandomBlocks, Scenario};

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

/// A module, and the layers beneath it that can misbehave.
#[derive(Clone)]
pub struct Parts {
    pub device: Arc<Device>,
    pub bay: Arc<Bay>,
    pub faulty: Arc<Faulty>,
}

struct Changing {
    /// The medium, while it is pulled.
    in_hand: Option<Arc<Medium>>,
    random: fastrand::Rng,
}

pub struct Injector {
    journal: Arc<Journal>,
    shaper: Arc<Shaper>,
    parts: Mutex<Parts>,
    /// Never held across I/O. What counts down is kept by the layer that counts.
    settings: Mutex<Faults>,
    /// Held while a change is made.
    changing: Mutex<Changing>,
    scenario: Mutex<Option<AbortHandle>>,
}

impl Injector {
    pub fn new(parts: Parts, journal: Arc<Journal>) -> Arc<Self> {
        parts.device.set_journal(journal.clone());
        let changing = Mutex::new(Changing { in_hand: None, random: fastrand::Rng::with_seed(0) });
        let (shaper, settings, scenario) = Default::default();
        Arc::new(Self { journal, shaper, parts: Mutex::new(parts), settings, changing, scenario })
    }

    pub fn journal(&self) -> &Arc<Journal> {
        &self.journal
    }

    pub fn shaper(&self) -> &Arc<Shaper> {
        &self.shaper
    }

    /// Never waits.
    pub fn device(&self) -> Arc<Device> {
        self.parts.lock().device.clone()
    }

    /// Lets `poll` look for real media, unless the cartridge is pulled. It returns the parts of
    /// another module if that has come, which starts without the faults of the last.
    pub fn follow(&self, poll: impl FnOnce() -> Option<Parts>) {
        let _changing = self.changing.lock();
        let is_pulled = self.settings.lock().pulled;
        if let Some(parts) = (!is_pulled).then(poll).flatten() {
            parts.device.set_journal(self.journal.clone());
            *self.parts.lock() = parts;
            let mut settings = self.settings.lock();
            (settings.low_battery, settings.bit_fails) = (false, false);
            (settings.clock_drift_ppm, settings.busy_percent) = (0.0, 0.0);
        }
    }

    /// Never waits.
    pub fn faults(&self) -> Faults {
        let (parts, settings, drop_count) =
            (self.parts.lock().clone(), self.settings.lock().clone(), self.shaper.drops_left());
        Faults {
            blocks: parts.faulty.plan().block,
            drop_after_bytes: if drop_count == 0 { Bytes(0) } else { settings.drop_after_bytes },
            drop_count,
            busy_count: parts.device.simulated().busy_count(),
            ..settings
        }
    }

    /// A change that is refused changes nothing.
    pub fn apply(&self, change: Change) -> Result<(), Error> {
        change.check()?;
        let summary = change.summary();
        let (change, mut changing) = (change.completed(), self.changing.lock());
        let (parts, mut now) = (self.parts.lock().clone(), self.settings.lock().clone());
        let mut random = change.seed.map_or_else(|| changing.random.clone(), fastrand::Rng::with_seed);
        if change.blocks.is_some() || change.random_blocks.is_some() {
            let mut block = change.blocks.unwrap_or_else(|| parts.faulty.plan().block);
            if let Some(wanted) = change.random_blocks {
                add_random(&mut block, wanted, parts.device.physical_blocks(), &mut random)?;
            }
            parts.device.change_media_faults(&parts.faulty, &FaultPlan { block })?;
        }
        changing.random = random;

        macro_rules! take {
            ($($field:ident)*) => { $(now.$field = change.$field.unwrap_or(now.$field);)* };
        }
        let was_pulled = now.pulled;
        take!(seed pulled low_battery bit_fails clock_drift_ppm reply_delay reply_jitter rate_limit drop_after_bytes busy_percent);
        let simulated = parts.device.simulated();
        if let Some(seed) = change.seed {
            simulated.seed(seed);
            self.shaper.seed(seed);
        }
        simulated.set_low_battery(now.low_battery);
        simulated.set_bit_fails(now.bit_fails);
        simulated.set_busy(now.busy_percent / 100.0, change.busy_count);
        parts.device.set_clock_drift(now.clock_drift_ppm);
        self.shaper.set_pace(now.reply_delay.0, now.reply_jitter.0, now.rate_limit.0);
        if change.drop_after_bytes.is_some() || change.drop_count.is_some() {
            let after = now.drop_after_bytes.0;
            self.shaper.set_drops(after, if after == 0 { 0 } else { change.drop_count.unwrap_or(1) });
        }
        if now.pulled != was_pulled {
            changing.move_cartridge(&parts, now.pulled);
        }
        *self.settings.lock() = now;
        self.journal.info(format_args!("faults: {summary}"));
        Ok(())
    }

    /// Makes the steps at time 0 now, and the others in their time, in place of any earlier scenario.
    /// Must be called within the runtime.
    pub fn play(self: &Arc<Self>, mut scenario: Scenario) -> Result<(), Error> {
        scenario.check()?;
        let faulty = self.parts.lock().faulty.clone();
        scenario.each_step(|step| Ok(faulty.check(step.blocks.as_deref().unwrap_or_default())?))?;
        scenario.steps.sort_by_key(|step| step.at);
        scenario.steps.iter().try_fold(faulty.plan().block.len(), |before, step| {
            let listed = step.clone().completed().blocks.map_or(before, |blocks| blocks.len());
            step.random_blocks.map_or(Ok(listed), |more| room_for(listed + more.count, self.device().physical_blocks()))
        })?;
        self.stop_scenario();
        self.apply(Change { seed: Some(scenario.seed), ..Change::default() })?;
        let first_later = scenario.steps.partition_point(|step| step.at.is_none_or(|at| at.0.is_zero()));
        let later = scenario.steps.split_off(first_later);
        scenario.steps.into_iter().try_for_each(|step| self.apply(step))?;
        let run = tokio::spawn(self.clone().play_later(Instant::now(), later).in_current_span());
        self.scenario.lock().replace(run.abort_handle()).inspect(AbortHandle::abort);
        Ok(())
    }

    async fn play_later(self: Arc<Self>, start: Instant, steps: Vec<Change>) {
        for step in steps {
            tokio::time::sleep_until(start + step.at.unwrap_or_default().0).await;
            let injector = self.clone();
            if let Err(error) = off_thread(move || injector.apply(step)).await.map_err(Error::from).flatten() {
                self.journal.error(format_args!("a step of the scenario is left out: {error}"));
            }
        }
    }

    pub fn stop_scenario(&self) {
        self.scenario.lock().take().inspect(AbortHandle::abort);
    }
}

impl Changing {
    fn move_cartridge(&mut self, Parts { device, bay, .. }: &Parts, is_pulled: bool) {
        if is_pulled {
            self.in_hand = bay.medium().ok();
            device.set_present(false);
            bay.replace(None);
            // The fault is simulated, and the data are real.
            if let Some(Err(error)) = self.in_hand.as_ref().filter(|_| !device.is_read_only()).map(|it| it.sync()) {
                tracing::error!("the last writes may not have reached the media: {error}");
            }
        } else if let Some(medium) = self.in_hand.take() {
            bay.replace(Some(medium));
            device.set_present(true);
            device.resume_sanitize_or_log();
        }
    }
}

fn room_for(faults: usize, blocks: u64) -> Result<usize, Error> {
    let refusal = Error::Invalid("random_blocks.count is more than the medium has left, or passes 16384 in all");
    if faults as u64 <= blocks && faults <= MAX_BLOCKS { Ok(faults) } else { Err(refusal) }
}

/// Adds faults to blocks that have none yet.
fn add_random(
    plan: &mut Vec<BlockFault>,
    wanted: RandomBlocks,
    blocks: u64,
    random: &mut fastrand::Rng,
) -> Result<(), Error> {
    let RandomBlocks { count, fault, clears_after } = wanted;
    let mut taken: HashSet<_> = plan.iter().map(|fault| fault.id).collect();
    room_for(plan.len() + count, blocks)?;
    let fresh = std::iter::repeat_with(|| BlockId(random.u64(..blocks))).filter(|&id| taken.insert(id));
    plan.extend(fresh.take(count).map(|id| BlockFault { id, fault, clears_after }));
    Ok(())
}
