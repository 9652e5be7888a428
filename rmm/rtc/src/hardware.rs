//! A hardware RTC as a time source. It counts whole seconds, so we watch for a tick and count the fraction from there.
//! Only one program can have the device open, so it is closed after each use.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::{elapsed_since, shifted, system};

const POLL_INTERVAL: Duration = Duration::from_micros(250);
const TICK_TIMEOUT: Duration = Duration::from_millis(1500);
/// How often we watch for a tick again. Meanwhile the processor's crystal keeps the time, and at 50 ppm loses 3 ms.
const RESYNC_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct HardwareRtc {
    path: PathBuf,
    /// The RTC's time at its last observed tick, and when that tick was seen.
    last_tick: Mutex<(Timestamp, Instant)>,
    has_lost_time: AtomicBool,
    is_voltage_low: AtomicBool,
}

impl HardwareRtc {
    pub(crate) fn open(path: &Path) -> io::Result<Arc<Self>> {
        let hardware = Arc::new(Self {
            path: path.to_owned(),
            is_voltage_low: AtomicBool::new(false),
            last_tick: Mutex::new((Timestamp::now(), Instant::now())),
            has_lost_time: AtomicBool::new(false),
        });
        match hardware.synchronize() {
            Err(_) if hardware.has_lost_time.load(Ordering::Relaxed) => {
                tracing::warn!("{} has lost its time; counting from the host's", path.display());
            }
            other => other?,
        }
        let weak = Arc::downgrade(&hardware);
        thread::Builder::new().name("rtc".into()).spawn(move || {
            loop {
                thread::sleep(RESYNC_INTERVAL);
                let Some(hardware) = weak.upgrade() else { return };
                if let Err(error) = hardware.synchronize() {
                    tracing::debug!("cannot read the hardware clock: {error}");
                }
            }
        })?;
        Ok(hardware)
    }

    pub(crate) fn now(&self) -> Timestamp {
        let (time, at) = *self.last_tick.lock();
        shifted(time, elapsed_since(at))
    }

    /// Whether the battery is low. Many chips have no voltage flag, so a lost time also counts as a low battery.
    pub(crate) fn battery_is_low(&self) -> bool {
        if let Ok(device) = File::open(&self.path) {
            self.is_voltage_low.store(system::voltage_low(&device).unwrap_or(false), Ordering::Relaxed);
        }
        self.has_lost_time.load(Ordering::Relaxed) || self.is_voltage_low.load(Ordering::Relaxed)
    }

    /// Opens the device, and waits if another program has it open to watch for a tick.
    fn open_when_free(&self) -> io::Result<File> {
        let started = Instant::now();
        loop {
            match File::open(&self.path) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && started.elapsed() < TICK_TIMEOUT => {
                    thread::sleep(POLL_INTERVAL)
                }
                result => return result,
            }
        }
    }

    /// Waits for the RTC's next tick, and records it in `last_tick`.
    pub(crate) fn synchronize(&self) -> io::Result<()> {
        let device = self.open_when_free()?;
        let first = self.read(&device)?;
        let started = Instant::now();
        while started.elapsed() < TICK_TIMEOUT {
            let time = self.read(&device)?;
            if time != first {
                *self.last_tick.lock() = (time, Instant::now());
                return Ok(());
            }
            thread::sleep(POLL_INTERVAL);
        }
        Err(io::Error::other("it does not tick"))
    }

    fn read(&self, device: &File) -> io::Result<Timestamp> {
        let time = system::read_time(device);
        // Drivers answer EINVAL after the oscillator has stopped.
        let lost = matches!(&time, Err(error) if error.kind() == io::ErrorKind::InvalidInput);
        self.has_lost_time.store(lost, Ordering::Relaxed);
        time
    }
}
