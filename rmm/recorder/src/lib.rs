//! The recorder profile: recording incoming streams, replaying files, and the discrete controls.
//!
//! Commands, the API and the discretes all act through the one [`Recorder`]. Its methods may wait for
//! a disk unless they say otherwise.

mod channels;
mod discretes;
mod intake;
mod outlets;
mod record;
mod replay;
mod switches;

use std::sync::Arc;

use parking_lot::Mutex;
use rmm_device::{Device, Error, Refusal};
use rmm_net::{Admission, Network};
use rmm_stream::Format;

pub use channels::Channels;
pub use discretes::{Lamp, Lamps};
pub use intake::{Port, Reception};
pub use outlets::{Destination, Listed, TCP_PORT};
pub use record::Take;
pub use replay::{Show, Speed};
pub use switches::{Change, Switches};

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
    device: Arc<Device>,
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

/// What `.STOP` ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Record,
    Play,
    Both,
}

impl Recorder {
    /// Makes `device` a recorder's. Must be called within the runtime.
    pub fn attach(device: Arc<Device>, settings: Settings) -> Arc<Self> {
        let recorder = Arc::new(Self {
            intake: Arc::new(intake::Intake::new(device.clone())),
            runtime: tokio::runtime::Handle::current(),
            turn: Mutex::default(),
            writer: Mutex::default(),
            outlets: Arc::default(),
            player: Mutex::default(),
            switches: Mutex::default(),
            device,
            settings,
        });
        recorder.device.set_recorder(Arc::<Self>::downgrade(&recorder));
        recorder
    }

    /// `None` for a plain RMM. Never waits.
    pub fn of(device: &Device) -> Option<Arc<Self>> {
        device.recorder()?.downcast().ok()
    }

    /// No command overrides the RECORD switch (10.7.4).
    pub fn stop(&self, what: Stop) -> Result<(), Error> {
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
