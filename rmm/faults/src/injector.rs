//! Putting changes into force.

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

use crate::change::MAX_BLOCKS;
use crate::{Bytes, Change, Faults, RandomBlocks, Scenario, Script, Step, StreamFaults};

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

/// The module that is made to misbehave.
#[derive(Clone)]
pub(crate) struct Subject {
    pub device: Arc<Device>,
    /// The layer beneath its media that has the faulty blocks.
    pub faulty: Arc<Faulty>,
}

impl From<Arc<Device>> for Subject {
    fn from(device: Arc<Device>) -> Self {
        Self { faulty: device.media.fault_layer().clone(), device }
    }
}

impl Subject {
    fn can_take(&self, step: &Step) -> Result<(), Error> {
        if step.stream.is_some() && self.device.recorder_control().is_none() {
            return Err(Error::Invalid("only a recorder has streams; serve with --profile recorder"));
        }
        Ok(self.faulty.check(step.change.blocks.as_deref().unwrap_or_default())?)
    }
}

struct Changing {
    /// The cartridge, while it is pulled.
    in_hand: Option<Arc<dyn Backing>>,
    random: fastrand::Rng,
}

/// Switches the faults of one module.
pub struct Injector {
    pub(crate) journal: Arc<Journal>,
    pub(crate) shaper: Arc<Shaper>,
    pub(crate) subject: Mutex<Subject>,
    /// Never held across I/O. What counts down is kept by the layer that counts.
    settings: Mutex<Faults>,
    stream: Mutex<StreamFaults>,
    /// Held while a change is made.
    changing: Mutex<Changing>,
    scenario: Mutex<Option<AbortHandle>>,
}

impl Injector {
    /// `shaper` is the one that the module's connections go through.
    pub fn for_device(device: Arc<Device>, shaper: Arc<Shaper>) -> Arc<Self> {
        Self::for_subject(device.into(), shaper)
    }

    pub(crate) fn for_subject(subject: Subject, shaper: Arc<Shaper>) -> Arc<Self> {
        let changing = Mutex::new(Changing { in_hand: None, random: fastrand::Rng::with_seed(0) });
        let journal = subject.device.journal();
        let (settings, stream, scenario) = Default::default();
        Arc::new(Self { journal, shaper, subject: Mutex::new(subject), settings, stream, changing, scenario })
    }

    /// Lets `poll` look for real media, unless the cartridge is pulled. It returns another module if
    /// that has come, which starts without the faults of the last.
    pub fn unless_pulled(&self, poll: impl FnOnce() -> Option<Arc<Device>>) {
        self.change_subject(|| poll().map(Subject::from));
    }

    pub(crate) fn change_subject(&self, poll: impl FnOnce() -> Option<Subject>) {
        let _changing = self.changing.lock();
        let is_pulled = self.settings.lock().pulled;
        if let Some(subject) = (!is_pulled).then(poll).flatten() {
            *self.subject.lock() = subject;
            *self.stream.lock() = StreamFaults::default();
            let mut settings = self.settings.lock();
            settings.low_battery = false;
            settings.bit_fails = false;
            settings.clock_drift_ppm = 0.0;
            settings.busy_percent = 0.0;
        }
    }

    /// Never waits.
    pub fn faults(&self) -> Faults {
        let (subject, settings, drop_count) =
            (self.subject.lock().clone(), self.settings.lock().clone(), self.shaper.drops_left());
        Faults {
            blocks: subject.faulty.plan().block,
            drop_after_bytes: if drop_count == 0 { Bytes(0) } else { settings.drop_after_bytes },
            drop_count,
            busy_count: subject.device.simulated().busy_count(),
            ..settings
        }
    }

    /// Never waits.
    pub fn stream_faults(&self) -> StreamFaults {
        self.stream.lock().clone()
    }

    /// A change that is refused changes nothing.
    pub fn apply(&self, change: Change) -> Result<(), Error> {
        self.take(change.into())
    }

    /// The same, with the faults of a recorder's streams.
    pub fn take(&self, step: Step) -> Result<(), Error> {
        step.check()?;
        let summary = step.summary();
        let mut changing = self.changing.lock();
        let (subject, mut now) = (self.subject.lock().clone(), self.settings.lock().clone());
        subject.can_take(&step)?;
        let stream = step.applied_to(self.stream_faults());
        let change = step.change.completed();
        let mut random = change.seed.map_or_else(|| changing.random.clone(), fastrand::Rng::with_seed);
        if change.blocks.is_some() || change.random_blocks.is_some() {
            let mut block = change.blocks.unwrap_or_else(|| subject.faulty.plan().block);
            if let Some(wanted) = change.random_blocks {
                add_random(&mut block, wanted, subject.device.media.physical_blocks(), &mut random)?;
            }
            subject.device.media.set_faults(&subject.faulty, &FaultPlan { block })?;
        }
        changing.random = random;

        macro_rules! take {
            ($($field:ident)*) => { $(now.$field = change.$field.unwrap_or(now.$field);)* };
        }
        let was_pulled = now.pulled;
        take!(seed pulled low_battery bit_fails clock_drift_ppm reply_delay reply_jitter rate_limit drop_after_bytes busy_percent);
        let simulated = subject.device.simulated();
        if let Some(seed) = change.seed {
            simulated.seed(seed);
            self.shaper.seed(seed);
        }
        simulated.set_low_battery(now.low_battery);
        simulated.set_bit_fails(now.bit_fails);
        simulated.set_busy(now.busy_percent / 100.0, change.busy_count);
        subject.device.clock.set_drift(now.clock_drift_ppm);
        self.shaper.set_pace(now.reply_delay.0, now.reply_jitter.0, now.rate_limit.0);
        if change.drop_after_bytes.is_some() || change.drop_count.is_some() {
            let after = now.drop_after_bytes.0;
            self.shaper.set_drops(after, if after == 0 { 0 } else { change.drop_count.unwrap_or(1) });
        }
        if now.pulled != was_pulled {
            changing.move_cartridge(&subject.device.media, now.pulled);
        }
        *self.settings.lock() = now;
        for recorder in subject.device.recorder_control().iter() {
            recorder.set_faults(stream.clone());
        }
        *self.stream.lock() = stream;
        self.journal.info(format_args!("faults: {summary}"));
        Ok(())
    }

    /// Makes the steps at time 0 now, and the others in their time, in place of any earlier scenario.
    /// Must be called within the runtime.
    pub fn play(self: &Arc<Self>, scenario: Scenario) -> Result<(), Error> {
        self.perform(scenario.into())
    }

    /// The same, with the faults of a recorder's streams.
    pub fn perform(self: &Arc<Self>, script: Script) -> Result<(), Error> {
        script.check()?;
        let subject = self.subject.lock().clone();
        script.each_step(|step| subject.can_take(step))?;
        let mut steps = script.into_steps();
        steps.iter().try_fold(subject.faulty.plan().block.len(), |before, Step { change, .. }| {
            let listed = change.clone().completed().blocks.map_or(before, |blocks| blocks.len());
            change
                .random_blocks
                .map_or(Ok(listed), |more| room_for(listed + more.count, subject.device.media.physical_blocks()))
        })?;
        self.stop_scenario();
        let later = steps.split_off(steps.partition_point(|step| step.time().is_zero()));
        steps.into_iter().try_for_each(|step| self.take(step))?;
        let run = tokio::spawn(self.clone().play_later(Instant::now(), later).in_current_span());
        self.scenario.lock().replace(run.abort_handle()).inspect(AbortHandle::abort);
        Ok(())
    }

    async fn play_later(self: Arc<Self>, start: Instant, steps: Vec<Step>) {
        for step in steps {
            tokio::time::sleep_until(start + step.time()).await;
            let injector = self.clone();
            if let Err(error) = off_thread(move || injector.take(step)).await.map_err(Error::from).flatten() {
                self.journal.error(format_args!("a step of the scenario is left out: {error}"));
            }
        }
    }

    pub fn stop_scenario(&self) {
        self.scenario.lock().take().inspect(AbortHandle::abort);
    }
}

impl Changing {
    fn move_cartridge(&mut self, media: &Arc<Media>, is_pulled: bool) {
        if is_pulled {
            self.in_hand = media.remove();
            // The fault is simulated, and the data are real.
            if let Some(Err(error)) = self.in_hand.as_ref().filter(|_| !media.is_read_only()).map(|it| it.sync()) {
                tracing::error!("the last writes may not have reached the media: {error}");
            }
        } else if let Some(backing) = self.in_hand.take() {
            media.insert(backing);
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
