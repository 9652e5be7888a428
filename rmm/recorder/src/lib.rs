//! The recorder profile: recording incoming streams, replaying files, and the discrete controls.
//!
//! Commands, the API and the discretes all act through the one [`Recorder`], which plugs
//! into the module as a [`RecorderControl`]. Its methods may wait for a disk unless they say otherwise.

mod compat;
mod discretes;
mod intake;
mod outlets;
mod record;
mod replay;
mod switches;

use std::sync::Arc;

use parking_lot::Mutex;
use rmm_device::recorder::{self, Activity, Discretes, Order, RecorderControl};
use rmm_device::{Device, Error, HealthMonitor, Media, Refusal, Setups};
use rmm_journal::Journal;
use rmm_net::{Admission, Network};
use rmm_stream::Format;

pub use compat::*;
pub use intake::Port;

pub struct Settings {
    pub network: Network,
    /// For hosts that send streams or get them.
    pub admission: Admission,
    /// For a destination that names none.
    pub format: Format,
    /// Called when a discrete has acted (10.7.6).
    pub on_discrete: Box<dyn Fn() + Send + Sync>,
}

pub struct Recorder {
    media: Arc<Media>,
    setups: Arc<Setups>,
    health: Arc<HealthMonitor>,
    journal: Arc<Journal>,
    settings: Settings,
    runtime: tokio::runtime::Handle,
    intake: Arc<intake::Intake>,
    /// Held while a file is opened or closed.
    turn: Mutex<()>,
    writer: Mutex<Option<record::Writer>>,
    outlets: Arc<outlets::Outlets>,
    player: Mutex<Option<replay::Player>>,
    switches: Mutex<switches::Interlock>,
}

impl Recorder {
    /// For [`Device::with_recorder`]. Must be called within the runtime.
    pub fn new(device: &Device, settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            media: device.media.clone(),
            setups: device.setups.clone(),
            health: device.health.clone(),
            journal: device.journal(),
            settings,
            runtime: tokio::runtime::Handle::current(),
            intake: Arc::new(intake::Intake::new(device.media.clone())),
            turn: Mutex::default(),
            writer: Mutex::default(),
            outlets: Arc::default(),
            player: Mutex::default(),
            switches: Mutex::default(),
        })
    }

    /// No command overrides the RECORD switch (10.7.4).
    pub fn stop(&self, what: recorder::Stop) -> Result<(), Error> {
        use recorder::Stop;
        let may_end_recording = what != Stop::Play && !self.switches().record;
        let was_playing = what != Stop::Record && self.stop_playing();
        match may_end_recording.then(|| self.stop_recording()).flatten() {
            Some(closed) => closed,
            None if was_playing && !(what == Stop::Both && self.switches().record) => Ok(()),
            None => Err(Refusal::AlreadySo.into()),
        }
    }

    /// Ends everything, whatever the switches say.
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
            Order::Play { name, speed, to } => self.play(name.as_deref(), speed, to),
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
        }
    }

    fn activity(&self) -> Activity {
        Activity {
            recording: self.open_recording(),
            playing: self.replay(),
            destinations: self.outlets(),
            tcp_port: self.tcp_port(),
            stream: self.reception(),
        }
    }

    fn reception(&self) -> recorder::Reception {
        self.reception()
    }

    fn discretes(&self) -> Discretes {
        Discretes { switches: self.switches(), lamps: self.lamps() }
    }
}
