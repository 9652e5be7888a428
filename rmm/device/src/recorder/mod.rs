//! How a recorder plugs into the module: what the commands and the API ask of it, and what it tells them.

mod channels;
mod discretes;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use rmm_stream::{Counts, Format};
use rmm_volume::Name;
use serde::Serialize;

use crate::Error;
pub use channels::Channels;
pub use discretes::{Discretes, Lamp, Lamps, SwitchChange, Switches};

/// Where TCP readers connect (10.3.9.2).
pub const TCP_PORT: u16 = 10620;

/// A recorder, as the module's services see it. Calls may wait for a disk unless they say otherwise.
pub trait RecorderControl: Send + Sync {
    fn execute(self: Arc<Self>, order: Order) -> Result<(), Error>;

    fn activity(&self) -> Activity;

    /// Never waits.
    fn reception(&self) -> Reception;

    fn discretes(&self) -> Discretes;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    /// With no name, the file gets the next number.
    Record(Option<Name>),
    Stop(Stop),
    /// The named file or else the last recording, to one destination or else to all that are published.
    Play {
        name: Option<String>,
        speed: Speed,
        to: Option<Destination>,
    },
    Pause,
    Resume,
    /// Adds a UDP destination, or more channels to one.
    Publish(Destination),
    /// Takes channels from every UDP destination.
    Unpublish(Channels),
    /// Lets TCP readers connect to this port.
    Listen(u16, Channels),
    /// Connects to a TCP reader.
    Connect(SocketAddr, Channels),
    UnpublishTcp,
    Switch(SwitchChange),
}

/// What `.STOP` ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Record,
    Play,
    Both,
}

/// What a recorder is doing.
#[derive(Serialize)]
pub struct Activity {
    pub recording: Option<OpenRecording>,
    pub playing: Option<Replay>,
    pub destinations: Vec<Outlet>,
    pub tcp_port: Option<u16>,
    pub stream: Reception,
}

/// The file that is being recorded.
#[derive(Serialize)]
pub struct OpenRecording {
    pub name: String,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speed {
    Full,
    /// In thousandths of the recorded pace.
    Paced(NonZeroU32),
}

impl Speed {
    pub const REAL_TIME: Self = Self::Paced(NonZeroU32::new(1000).unwrap());

    /// How long a stretch of the recording takes at this speed.
    pub fn scale(self, recorded: Duration) -> Duration {
        match self {
            Self::Full => Duration::ZERO,
            Self::Paced(thousandths) => recorded.saturating_mul(1000) / thousandths.get(),
        }
    }
}

/// The file that is being played.
#[derive(Serialize)]
pub struct Replay {
    pub name: String,
    pub paused: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    pub to: SocketAddr,
    pub format: Option<Format>,
    pub channels: Channels,
}

/// Where replayed packets go, as it is listed.
#[derive(Serialize)]
pub struct Outlet {
    pub to: SocketAddr,
    /// `None` for TCP.
    pub format: Option<Format>,
    pub channels: String,
}

/// What has come from the network since the start.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Reception {
    #[serde(flatten)]
    pub counts: Counts,
    /// Whole packets that were dropped because the disk did not keep up.
    pub overrun: u64,
}

impl Reception {
    pub fn named(self) -> impl Iterator<Item = (&'static str, u64)> {
        self.counts.named().into_iter().chain([("overrun", self.overrun)])
    }
}
