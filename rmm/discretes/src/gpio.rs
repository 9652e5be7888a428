//! The switches and lamps on GPIO lines, through the kernel's character device.
//!
//! One thread samples the switches, and never waits for a disk. A second thread runs their actions, and sets the lamps.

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
use crate::lamps::{lamps, lit_lamps};
use crate::wiring::{Active, Line};

/// The time between samples. We sample because not every controller can report edges.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(2);
const REFRESH_INTERVAL: Duration = Duration::from_millis(100);
/// How many changes may wait while the module is busy with an earlier one.
const MAX_QUEUED_EVENTS: usize = 32;

/// A function that returns the module that is being served now.
type CurrentDevice = Arc<dyn Fn() -> Arc<Device> + Send + Sync>;

/// The lines of the switches, or of the lamps.
struct LineGroup {
    offsets: [Option<Offset>; 5],
    /// The kernel's handle on the lines, or `None` if none is wired.
    request: Option<Request>,
    /// Whether the last access failed. A lasting fault is logged only once.
    is_failing: bool,
}

impl LineGroup {
    fn request(chip: &Chip, lines: [Option<&Line>; 5], active: Active, is_output: bool) -> Result<Self, String> {
        let mut offsets = [None; 5];
        for (n, line) in lines.into_iter().enumerate() {
            let Some(line) = line else { continue };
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
        if is_output {
            builder.as_output(Value::Inactive);
        } else {
            builder.as_input().with_bias(if active == Active::Low { Bias::PullUp } else { Bias::PullDown });
        }
        if active == Active::Low {
            builder.as_active_low();
        }
        let request = if wired.is_empty() { None } else { Some(builder.request().map_err(|error| error.to_string())?) };
        Ok(Self { offsets, request, is_failing: false })
    }

    fn with_lines(&mut self, work: impl FnOnce(&Request) -> gpiocdev::Result<()>) -> Option<()> {
        let Some(request) = &self.request else { return Some(()) };
        let result = work(request);
        if let Err(error) = &result
            && !self.is_failing
        {
            tracing::error!("the GPIO lines have failed: {error}");
        }
        self.is_failing = result.is_err();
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

/// GPIO lines that have been claimed but are not served yet. The lamps are off.
pub struct Lines {
    switches: LineGroup,
    lamps: LineGroup,
    debounce: Duration,
}

/// A change of the switches, which the sampling thread sends to the lamp thread.
struct SwitchEvent {
    positions: Switches,
    actions: Vec<Action>,
    /// The module that was being served when the switches moved.
    device: Arc<Device>,
    /// The epoch of its media at that moment.
    epoch: Epoch,
}

impl Lines {
    pub fn request(wiring: &Wiring) -> io::Result<Self> {
        let Wiring { chip: path, debounce_ms, switches, lamps } = wiring;
        let request = || {
            let chip = Chip::from_path(path).map_err(|error| error.to_string())?;
            Ok(Self {
                switches: LineGroup::request(&chip, switches.all(), switches.active, false)?,
                lamps: LineGroup::request(&chip, lamps.all(), lamps.active, true)?,
                debounce: Duration::from_millis((*debounce_ms).into()),
            })
        };
        request().map_err(|why: String| io::Error::other(format!("cannot use the GPIO chip {}: {why}", path.display())))
    }

    /// Starts the threads for the switches and the lamps. `current_device` returns the module that is being served now,
    /// and must not block.
    pub fn serve(mut self, current_device: impl Fn() -> Arc<Device> + Send + Sync + 'static) -> io::Result<Running> {
        if let Some([_, momentary @ ..]) = self.switches.read()
            && momentary.contains(&true)
        {
            tracing::warn!(
                "a switch is closed, so nothing is erased until all have been open; is gpio.switches.active right?"
            );
        }
        let current_device: CurrentDevice = Arc::new(current_device);
        let (event_sender, event_receiver) = sync_channel(MAX_QUEUED_EVENTS);
        let mut running = Running::default();
        let sampler_device = current_device.clone();
        let stop = running.stop.clone();
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        running.threads.push(
            thread("switches")
                .spawn(move || sample_switches(self.switches, self.debounce, &sampler_device, &event_sender, &stop))?,
        );
        running
            .threads
            .push(thread("lamps").spawn(move || run_actions_and_lamps(self.lamps, &current_device, &event_receiver))?);
        Ok(running)
    }
}

/// The handle of the GPIO threads. Dropping it turns the lamps off and releases the lines.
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

/// Samples the switches and sends each change to the lamp thread, until `stop` is set.
fn sample_switches(
    mut switches: LineGroup,
    debounce: Duration,
    current_device: &CurrentDevice,
    event_sender: &SyncSender<SwitchEvent>,
    stop: &AtomicBool,
) {
    let mut contacts = Contacts::new(debounce, Instant::now());
    while !stop.load(Relaxed) {
        let before = contacts.positions();
        let actions = switches.read().map(|closed| contacts.sample(closed, Instant::now())).unwrap_or_default();
        if contacts.positions() != before || !actions.is_empty() {
            let device = current_device();
            let epoch = device.media.epoch();
            event_sender.send(SwitchEvent { positions: contacts.positions(), actions, device, epoch }).ok();
        }
        std::thread::sleep(if switches.request.is_some() { SAMPLE_INTERVAL } else { REFRESH_INTERVAL });
    }
}

/// Carries out the changes and sets the lamps, until the sampling thread has ended.
fn run_actions_and_lamps(
    mut outputs: LineGroup,
    current_device: &CurrentDevice,
    event_receiver: &Receiver<SwitchEvent>,
) {
    let start = Instant::now();
    let mut positions = Switches::default();
    let mut last_device = current_device();
    let mut had_media = false;
    loop {
        let change = match event_receiver
            .recv_timeout(REFRESH_INTERVAL - Duration::from_millis((start.elapsed().subsec_millis() % 100).into()))
        {
            Err(RecvTimeoutError::Disconnected) => return outputs.write([false; 5]),
            change => change.ok(),
        };
        let device = current_device();
        let mut actions = Vec::new();
        if let Some(change) = change {
            let is_same_media = Arc::ptr_eq(&change.device, &device) && change.epoch == device.media.epoch();
            positions = change.positions;
            actions = change.actions;
            for action in
                actions.extract_if(.., |action| !is_same_media && matches!(action, Action::Erase | Action::Declassify))
            {
                device
                    .journal()
                    .note(format_args!("discrete {action:?}: refused: the media has changed since the press"));
            }
        }
        // RECORD is a toggle, so it also applies to a cartridge that is inserted while it is on.
        let has_media = device.media.disk().err() != Some(Refusal::NoMedia);
        if positions.record && has_media && !(had_media && Arc::ptr_eq(&last_device, &device)) {
            actions.push(Action::Record);
        }
        last_device = device.clone();
        had_media = has_media;
        outputs.write(lit_lamps(run_actions(&device, positions, actions), start.elapsed()));
    }
}

/// Carries out `actions`, and returns what the lamps should show. Refusals go to the journal.
fn run_actions(device: &Device, positions: Switches, mut actions: Vec<Action>) -> rmm_device::recorder::Lamps {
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
