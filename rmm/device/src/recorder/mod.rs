//! The interface between the module and a recorder: the orders that the commands and the API give, and the recorder's
//! reports.

mod discretes;
mod statistics;

use std::net::SocketAddr;
use std::sync::Arc;

use rmm_packet::Moment;
pub use rmm_stream::Speed;
use rmm_stream::{Format, StreamFaults};
use rmm_volume::Name;
use schemars::JsonSchema;
use serde::Serialize;

use crate::{Error, Health};
pub use discretes::{Action, Discretes, Lamp, Lamps, SwitchChange, Switches};
pub use rmm_packet::Channels;
#[doc(hidden)]
pub use statistics::LatestRecording;
pub use statistics::{ByteCounts, ChannelHealth, LoggedEvent, Reception};

/// The port to which TCP readers connect (10.3.9.2).
pub const TCP_PORT: u16 = 10620;

/// A recorder, as the module's services see it. Calls may wait for a disk unless they say otherwise.
pub trait RecorderControl: Send + Sync {
    fn execute(self: Arc<Self>, order: Order) -> Result<(), Error>;

    fn activity(&self) -> Activity;

    /// Counts of the data received from the network since the start. Never waits.
    fn reception(&self) -> Reception;

    /// How often the stream port's buffer has overflowed. Never waits.
    fn overflows(&self) -> u64;

    /// Counts of the received bytes, by what happened to them. Never waits.
    fn bytes(&self) -> ByteCounts;

    fn discretes(&self) -> Discretes;

    fn channels(&self) -> Result<Vec<ChannelHealth>, Error>;

    fn events(&self) -> Vec<LoggedEvent>;

    /// The record point and the play point, as block addresses.
    fn points(&self) -> Result<[u64; 2], Error>;

    /// Each output channel that has another source than itself, with that source.
    fn assignments(&self) -> Vec<(u16, u16)>;

    /// Sets the simulated faults of every stream that goes out. Never waits.
    fn set_faults(&self, faults: StreamFaults);

    /// Presses ERASE or DECLASSIFY once, while ENABLE is on, unless the media has changed since `ticket`.
    #[doc(hidden)]
    fn press(&self, _action: Action, _ticket: &str) -> Result<(), Error> {
        Err(std::io::Error::other("this recorder has only plain switches").into())
    }

    /// The open recording, or else the last one on this cartridge, with its own losses. Never waits.
    #[doc(hidden)]
    fn latest_recording(&self) -> Option<LatestRecording> {
        None
    }

    /// The UDP and TCP port at which streams come in. Never waits.
    #[doc(hidden)]
    fn stream_port(&self) -> Option<u16> {
        None
    }
}

/// A place among the recordings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// A file's name, and a block offset within that file.
    File(String, u64),
    Block(u64),
    Time(Moment),
    StartOfData,
    EndOfData,
    /// The start of the file that the play point is in.
    StartOfFile,
    /// The end of the file that the play point is in.
    EndOfFile,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    /// Begins a recording. With no name, the file gets the next number.
    Record(Option<Name>),
    Stop(Stop),
    /// Records, and plays that file as it reaches the medium.
    Loop,
    /// Plays from a place, or else from the play point, to the end of that file. The packets go to one destination, or
    /// else to all that are published.
    Play {
        from: Option<Location>,
        speed: Speed,
        to: Option<Destination>,
    },
    /// Plays from the play point to a place, or else to the end of its file, again and again.
    Shuttle(Option<Location>),
    /// Moves the play point.
    Find(Location),
    /// Makes a replay send the packets of channel `source` as channel `output`.
    Assign {
        output: u16,
        source: u16,
    },
    Event(String),
    /// Sets a channel's mask of critical warnings.
    Critical(u16, Health),
    Pause,
    Resume,
    /// Adds a UDP destination, or more channels to one.
    Publish(Destination),
    /// Removes channels from every UDP destination.
    Unpublish(Channels),
    /// Lets TCP readers connect to this port.
    Listen(u16, Channels),
    /// Connects to a TCP reader.
    Connect(SocketAddr, Channels),
    UnpublishTcp,
    Switch(SwitchChange),
    /// The positions of the wired switches, and the actions that they have requested.
    Wired(Switches, Vec<Action>),
}

/// The activity that `.STOP` ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Record,
    Play,
    Both,
}

/// A recorder's current recording, replay, destinations and counts.
#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Recorder")]
pub struct Activity {
    pub recording: Option<OpenRecording>,
    pub playing: Option<Replay>,
    pub destinations: Vec<Outlet>,
    pub tcp_port: Option<u16>,
    pub stream: Reception,
    pub overflows: u64,
    pub bytes: ByteCounts,
}

/// The file that is being recorded.
#[derive(JsonSchema, Serialize)]
pub struct OpenRecording {
    pub name: String,
    pub bytes: u64,
}

/// The file that is being played.
#[derive(JsonSchema, Serialize)]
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

/// A destination of packets, in the form in which it is listed.
#[derive(JsonSchema, Serialize)]
#[schemars(rename = "Destination")]
pub struct Outlet {
    pub to: SocketAddr,
    /// The UDP transfer format, or `None` for TCP.
    #[schemars(with = "Option<u8>")]
    pub format: Option<Format>,
    pub channels: String,
}
