//! The recorder profile: recording incoming streams, passing them on, replaying files, and the discrete controls.
//!
//! Commands, the API and the discretes all act through the one [`Recorder`], which plugs
//! into the module as a [`RecorderControl`]. Its methods may wait for a disk unless they say otherwise.

mod alarm;
mod compat;
mod discretes;
mod intake;
mod live;
mod monitor;
mod notes;
mod outlets;
mod places;
mod player;
mod publish;
mod queues;
mod record;
mod replay;
mod tcp_queue;
mod udp_link;

use std::collections::BTreeMap;
use std::io::Read;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use rmm_device::recorder::{self, Activity, ByteCounts, ChannelHealth, Discretes, LoggedEvent, Order, RecorderControl};
use rmm_device::{Clock, Device, Error, Health, HealthMonitor, Media, Refusal, Setups};
use rmm_journal::Journal;
use rmm_net::{Admission, Network};
use rmm_packet::Attributes;
use rmm_stream::{Format, StreamFaults};

pub use compat::*;
pub use intake::Port;

pub struct Settings {
    pub network: Network,
    /// Which hosts may send or receive streams.
    pub admission: Admission,
    /// The UDP transfer format for a destination that names none.
    pub format: Format,
    /// Called when a discrete has acted (10.7.6).
    pub on_discrete: Box<dyn Fn() + Send + Sync>,
}

/// Records, relays and replays streams for one module. Its locks are taken in the order of its fields.
pub struct Recorder {
    media: Arc<Media>,
    setups: Arc<Setups>,
    health: Arc<HealthMonitor>,
    clock: Arc<Clock>,
    journal: Arc<Journal>,
    settings: Settings,
    runtime: tokio::runtime::Handle,
    skips_disabled: AtomicBool,
    /// The port and multicast group for incoming streams, set when serving starts.
    port: OnceLock<(u16, Option<Ipv4Addr>)>,
    /// Held while a file is opened or closed.
    open_close_lock: Mutex<()>,
    writer: Mutex<Option<record::WriterThread>>,
    latest: Mutex<Option<record::BegunRecording>>,
    playing: Mutex<Option<replay::ReplayThread>>,
    marks: Mutex<notes::OperatorMarks>,
    intake: Arc<intake::Intake>,
    outlets: Arc<outlets::Outlets>,
    /// Maps a replay's output channels to their source channels. An unlisted channel is its own source.
    assignments: Arc<Mutex<BTreeMap<u16, u16>>>,
    switches: Mutex<rmm_discretes::Interlock>,
    wired_switches: Mutex<recorder::Switches>,
}

fn refused(why: &str) -> Error {
    std::io::Error::other(why).into()
}

impl Recorder {
    /// Makes a recorder for [`Device::with_recorder`]. Must be called within the runtime.
    pub fn new(device: &Device, settings: Settings) -> Arc<Self> {
        let loss_reporter = |bit| alarm::LossReporter::new(bit, device.health.clone(), device.journal());
        let shared = outlets::SharedOutletState {
            loss_reporter: loss_reporter(Health::OUTPUT_LOSS),
            faults: Mutex::default(),
            unsent: 0.into(),
        };
        let outlets = Arc::new(outlets::Outlets::new(Arc::new(shared)));
        Arc::new(Self {
            media: device.media.clone(),
            setups: device.setups.clone(),
            health: device.health.clone(),
            clock: device.clock.clone(),
            journal: device.journal(),
            settings,
            runtime: tokio::runtime::Handle::current(),
            skips_disabled: AtomicBool::default(),
            port: OnceLock::new(),
            open_close_lock: Mutex::default(),
            writer: Mutex::default(),
            latest: Mutex::default(),
            playing: Mutex::default(),
            marks: Mutex::default(),
            intake: Arc::new(intake::Intake::new(
                device.media.clone(),
                outlets.clone(),
                loss_reporter(Health::INPUT_LOSS),
            )),
            outlets,
            assignments: Arc::default(),
            switches: Mutex::default(),
            wired_switches: Mutex::default(),
        })
    }

    /// Sets whether later recordings leave out the channels that their setup record disables.
    pub fn skip_disabled_channels(&self, skips: bool) {
        self.skips_disabled.store(skips, SeqCst);
    }

    fn set_critical_mask(&self, channel: u16, mask: Health) {
        let mut state = self.intake.state.lock();
        state.queues.monitor.critical_masks.insert(channel, mask);
        state.queues.monitor.critical_masks.retain(|_, mask| mask.0 != 0);
        drop(state);
        self.count_critical_channels();
    }

    fn count_critical_channels(&self) {
        self.health.set_critical_channels(self.intake.state.lock().queues.monitor.critical_count(Instant::now()));
    }

    /// Stops recording, replay or both. Recording continues while the RECORD switch is on (10.7.4).
    pub fn stop(&self, what: recorder::Stop) -> Result<(), Error> {
        use recorder::Stop;
        let may_end_recording = what != Stop::Play && !self.switches().record;
        let was_playing = what != Stop::Record && self.stop_playing();
        if may_end_recording && let Some(closed) = self.stop_recording() {
            return closed;
        }
        if was_playing && !(what == Stop::Both && self.switches().record) {
            Ok(())
        } else {
            Err(Refusal::AlreadySo.into())
        }
    }

    /// Stops replay and recording, regardless of the switches.
    pub fn shut_down(&self) -> Result<(), Error> {
        self.stop_playing();
        self.stop_recording().unwrap_or(Ok(()))
    }
}

impl RecorderControl for Recorder {
    fn execute(self: Arc<Self>, order: Order) -> Result<(), Error> {
        match order {
            Order::Record(name) => self.record(name),
            Order::Stop(what) => self.stop(what),
            Order::Loop => self.read_after_write(),
            Order::Play { from, speed, to } => self.play_from(from.as_ref(), speed, to),
            Order::Shuttle(endpoint) => self.shuttle(endpoint.as_ref()),
            Order::Find(location) => self.find(&location),
            Order::Assign { output, source } => self.assign(output, source),
            Order::Event(text) => self.note_event(text),
            Order::Critical(channel, mask) => {
                self.set_critical_mask(channel, mask);
                Ok(())
            }
            Order::Pause => self.pause(true),
            Order::Resume => self.pause(false),
            Order::Publish(destination) => self.publish(destination),
            Order::Unpublish(channels) => {
                self.unpublish(&channels);
                Ok(())
            }
            Order::Listen(port, channels) => self.publish_tcp(port, channels).map(drop),
            Order::Connect(to, channels) => self.publish_tcp_to(to, channels),
            Order::UnpublishTcp => self.unpublish_tcp(),
            Order::Switch(change) => self.set_switches(change),
            Order::Wired(positions, actions) => self.set_wired(positions, actions),
        }
    }

    fn activity(&self) -> Activity {
        Activity {
            recording: self.open_recording(),
            playing: self.replay(),
            destinations: self.outlets(),
            tcp_port: self.tcp_port(),
            stream: self.reception(),
            overflows: self.overflows(),
            bytes: self.byte_counts(),
        }
    }

    fn reception(&self) -> recorder::Reception {
        self.reception()
    }

    fn discretes(&self) -> Discretes {
        Discretes { switches: self.switches(), lamps: self.lamps() }
    }

    fn overflows(&self) -> u64 {
        self.intake.state.lock().overflows
    }

    fn bytes(&self) -> ByteCounts {
        self.byte_counts()
    }

    fn channels(&self) -> Result<Vec<ChannelHealth>, Error> {
        self.intake.purge_if_sanitized();
        let context = self.intake.state.lock().queues.context.clone();
        let mut text = Vec::new();
        match context.newer_tmats_text(&self.setups) {
            Some(stored) => {
                stored.take(rmm_edit::MAX_SETUP as u64).read_to_end(&mut text)?;
            }
            None => text = context.preamble.setup.text(),
        }
        let setup = Attributes::parse(&text);
        Ok(self.intake.state.lock().queues.monitor.list(setup, Instant::now()))
    }

    fn events(&self) -> Vec<LoggedEvent> {
        self.clear_marks_if_erased();
        self.marks.lock().events.iter().cloned().collect()
    }

    fn points(&self) -> Result<[u64; 2], Error> {
        Ok([self.record_point()?, self.play_block()?])
    }

    fn assignments(&self) -> Vec<(u16, u16)> {
        self.assignments.lock().iter().map(|(output, source)| (*output, *source)).collect()
    }

    fn set_faults(&self, faults: StreamFaults) {
        *self.outlets.shared.faults.lock() = Arc::new(faults);
    }

    fn press(&self, action: recorder::Action, ticket: &str) -> Result<(), Error> {
        self.press_if_unchanged(action, ticket)
    }

    fn latest_recording(&self) -> Option<recorder::LatestRecording> {
        self.describe_latest_recording()
    }

    fn stream_port(&self) -> Option<u16> {
        Some(self.intake.state.lock().socket.as_ref()?.0.upgrade()?.port())
    }
}
