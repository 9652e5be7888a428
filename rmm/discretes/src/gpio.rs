//! The switches and lamps on GPIO lines, through the kernel's character device.
//!
//! One thread samples the switches, and never waits for a disk. Another does what they ask, and sets the lamps.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gpiocdev::line::{Bias, Offset, Value, Values};
use gpiocdev::{Chip, Request};
use rmm_device::recorder::{Action, Order, Switches};
use rmm_device::{Device, Epoch, Refusal};

use crate::Wiring;
use crate::contacts::Contacts;
use crate::lamps::{lamps, lit};
use crate::wiring::{Active, Line};

/// Sampling works on every controller, and edges do not.
const SAMPLE: Duration = Duration::from_millis(2);
const REFRESH: Duration = Duration::from_millis(100);
/// Changes that may wait while the module is busy with an earlier one.
const BACKLOG: usize = 32;

/// The module of the moment.
type Module = Arc<dyn Fn() -> Arc<Device> + Send + Sync>;

/// The lines of the switches, or of the lamps.
struct Group {
    offsets: [Option<Offset>; 5],
    /// `None` if none is wired.
    request: Option<Request>,
    /// So that a lasting fault is logged once.
    is_failing: bool,
}

impl Group {
    fn request(chip: &Chip, lines: [Option<&Line>; 5], active: Active, is_output: bool) -> Result<Self, String> {
        let mut offsets = [None; 5];
        for (line, n) in lines.into_iter().zip(0..).filter_map(|(line, n)| line.zip(Some(n))) {
            let found = match line {
                Line::Offset(offset) => chip.line_info(*offset).ok(),
                Line::Name(name) => chip.find_line_info(name),
            };
            let info = found.ok_or_else(|| format!("it has no line {line}; `gpioinfo` lists them"))?;
            if info.used || offsets.contains(&Some(info.offset)) {
                return Err(format!(
                    "the line {line} is in use by {:?}",
                    if info.used { &info.consumer } else { "rmm" }
                ));
            }
            offsets[n] = Some(info.offset);
        }
        let wired: Vec<_> = offsets.into_iter().flatten().collect();
        let mut builder = Request::builder();
        builder.on_chip(chip.path()).with_consumer("rmm").with_lines(&wired);
        match (is_output, active) {
            (true, _) => builder.as_output(Value::Inactive),
            (false, Active::Low) => builder.as_input().with_bias(Bias::PullUp),
            (false, Active::High) => builder.as_input().with_bias(Bias::PullDown),
        };
        if active == Active::Low {
            builder.as_active_low();
        }
        let request = (!wired.is_empty()).then(|| builder.request()).transpose().map_err(|error| error.to_string())?;
        Ok(Self { offsets, request, is_failing: false })
    }

    fn with_lines(&mut self, work: impl FnOnce(&Request) -> gpiocdev::Result<()>) -> Option<()> {
        let result = self.request.as_ref().map_or(Ok(()), work);
        if let (false, Err(error)) = (std::mem::replace(&mut self.is_failing, result.is_err()), &result) {
            tracing::error!("the GPIO lines have failed: {error}");
        }
        result.ok()
    }

    fn read(&mut self) -> Option<[bool; 5]> {
        let mut values = Values::default();
        self.with_lines(|request| request.values(&mut values))?;
        Some(self.offsets.map(|offset| offset.and_then(|it| values.get(it)) == Some(Value::Active)))
    }

    fn write(&mut self, levels: [bool; 5]) {
        let wired = self.offsets.into_iter().zip(levels);
        let values: Values = wired.filter_map(|(offset, is_active)| Some((offset?, is_active.into()))).collect();
        self.with_lines(|request| request.set_values(&values));
    }
}

/// Lines that are ours, with the lamps off.
pub struct Lines {
    switches: Group,
    lamps: Group,
    debounce: Duration,
}

/// The switches have moved.
struct Change {
    positions: Switches,
    actions: Vec<Action>,
    /// What the operator had before them.
    medium: (Arc<Device>, Epoch),
}

impl Lines {
    pub fn request(wiring: &Wiring) -> io::Result<Self> {
        let Wiring { chip: path, debounce_ms, switches, lamps } = wiring;
        let request = || {
            let chip = Chip::from_path(path).map_err(|error| error.to_string())?;
            Ok(Self {
                switches: Group::request(&chip, switches.all(), switches.active, false)?,
                lamps: Group::request(&chip, lamps.all(), lamps.active, true)?,
                debounce: Duration::from_millis((*debounce_ms).into()),
            })
        };
        request().map_err(|why: String| io::Error::other(format!("cannot use the GPIO chip {}: {why}", path.display())))
    }

    /// `module` gives the module of the moment, and never waits.
    pub fn serve(mut self, module: impl Fn() -> Arc<Device> + Send + Sync + 'static) -> io::Result<Running> {
        if let Some([_, momentary @ ..]) = self.switches.read()
            && momentary.contains(&true)
        {
            tracing::warn!(
                "a switch is closed, so nothing is erased until all have been open; is gpio.switches.active right?"
            );
        }
        let module: Module = Arc::new(module);
        let (changes, changed) = sync_channel(BACKLOG);
        let mut running = Running::default();
        let same = module.clone();
        let stop = running.stop.clone();
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        running
            .threads
            .push(thread("switches").spawn(move || sample(self.switches, self.debounce, &same, &changes, &stop))?);
        running.threads.push(thread("lamps").spawn(move || follow(self.lamps, &module, &changed))?);
        Ok(running)
    }
}

/// Dropping it puts the lamps out, and gives the lines back.
#[derive(Default)]
pub struct Running {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            drop(thread.join());
        }
    }
}

fn sample(mut switches: Group, debounce: Duration, module: &Module, changes: &SyncSender<Change>, stop: &AtomicBool) {
    let mut contacts = Contacts::new(debounce, Instant::now());
    while !stop.load(Relaxed) {
        let before = contacts.positions();
        let actions = switches.read().map(|closed| contacts.sample(closed, Instant::now())).unwrap_or_default();
        if contacts.positions() != before || !actions.is_empty() {
            let device = module();
            let medium = (device.clone(), device.media.epoch());
            changes.send(Change { positions: contacts.positions(), actions, medium }).ok();
        }
        std::thread::sleep(if switches.request.is_some() { SAMPLE } else { REFRESH });
    }
}

/// Ends when the sampling has.
fn follow(mut outputs: Group, module: &Module, changed: &Receiver<Change>) {
    let start = Instant::now();
    let mut positions = Switches::default();
    let mut last = (module(), false);
    loop {
        let change = match changed
            .recv_timeout(REFRESH - Duration::from_millis((start.elapsed().subsec_millis() % 100).into()))
        {
            Err(RecvTimeoutError::Disconnected) => return outputs.write([false; 5]),
            change => change.ok(),
        };
        let device = module();
        let mut actions = Vec::new();
        if let Some(Change { positions: now, actions: asked, medium: (seen, epoch) }) = change {
            let is_same = Arc::ptr_eq(&seen, &device) && epoch == device.media.epoch();
            positions = now;
            actions = asked;
            for action in
                actions.extract_if(.., |action| !is_same && matches!(action, Action::Erase | Action::Declassify))
            {
                device
                    .journal()
                    .note(format_args!("discrete {action:?}: refused: the media has changed since the press"));
            }
        }
        // RECORD is a toggle, so it holds for a cartridge that comes while it is on.
        let is_in = device.media.disk().err() != Some(Refusal::NoMedia);
        let (before, was_in) = std::mem::replace(&mut last, (device.clone(), is_in));
        if positions.record && is_in && !(was_in && Arc::ptr_eq(&before, &device)) {
            actions.push(Action::Record);
        }
        outputs.write(lit(operate(&device, positions, actions), start.elapsed()));
    }
}

/// A refusal is in the journal.
fn operate(device: &Device, positions: Switches, mut actions: Vec<Action>) -> rmm_device::recorder::Lamps {
    if let Some(recorder) = device.recorder_control() {
        recorder.clone().execute(Order::Wired(positions, actions)).ok();
        return recorder.discretes().lamps;
    }
    actions.retain(|action| !matches!(action, Action::Record | Action::Stop));
    for action in actions {
        crate::carry_out(action, &device.media, &device.journal(), |_| Ok(())).ok();
    }
    lamps(&device.media, device.peek_status(), false)
}
