//! Starting, pausing and stopping a replay.

use std::io::{self, Read};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use rmm_device::recorder::{Destination, Location, Replay, Speed};
use rmm_device::{Error, Refusal, Running};
use rmm_stream::{Playback, ReplayState};

use crate::outlets::Outlets;
use crate::places::FileRange;
use crate::player::{MediaPlayer, Playlist, ReplayControl, ReplayOutcome};
use crate::{Recorder, refused};

const MAX_ASSIGNMENTS: usize = 256;
/// How much of a file is read before a replay, to check the size of its setup packet.
const PROBE_LEN: u64 = 4096;

pub(crate) struct ReplayThread {
    name: String,
    control: Arc<ReplayControl>,
    thread: JoinHandle<()>,
}

impl Recorder {
    /// Plays the file `name`, or from the play point if that is `None`. Without a `destination`, the packets go to all
    /// published outlets.
    pub fn play(&self, name: Option<&str>, speed: Speed, destination: Option<Destination>) -> Result<(), Error> {
        self.play_from(name.map(|name| Location::File(name.into(), 0)).as_ref(), speed, destination)
    }

    pub(crate) fn play_from(
        &self,
        from: Option<&Location>,
        speed: Speed,
        to: Option<Destination>,
    ) -> Result<(), Error> {
        let ranges = self.file_ranges(self.locate(from)?, None)?;
        self.play_ranges(ranges, false, speed, to)
    }

    pub(crate) fn shuttle(&self, endpoint: Option<&Location>) -> Result<(), Error> {
        let endpoint = endpoint.map(|it| self.locate(Some(it))).transpose()?;
        self.play_ranges(self.file_ranges(self.locate(None)?, endpoint)?, true, Speed::REAL_TIME, None)
    }

    fn play_ranges(
        &self,
        ranges: Vec<FileRange>,
        repeats: bool,
        speed: Speed,
        to: Option<Destination>,
    ) -> Result<(), Error> {
        let name = ranges.first().ok_or(Error::NoSuchFile)?.name.clone();
        let cannot_play = |error| io::Error::other(format!("{name} cannot be played: {error}"));
        Playback::new(self.media.download(&name)?.take(PROBE_LEN)).peek().map_err(cannot_play)?;
        let mut outlets = self.outlets.clone();
        if let Some(destination) = to {
            outlets = Arc::new(Outlets::new(outlets.shared.clone()));
            outlets.udp.lock().push(self.open_udp(destination, &outlets)?);
        }
        self.start(self.media.begin_playing()?, name, Playlist::Ranges { ranges, repeats }, speed, outlets)
    }

    /// Starts a recording, and replays it from the medium as it grows.
    pub(crate) fn read_after_write(&self) -> Result<(), Error> {
        let running = self.media.begin_playing()?;
        let (name, progress) = self.begin_recording(None)?;
        let playlist = Playlist::Growing { name: name.to_string(), progress };
        self.start(running, name.to_string(), playlist, Speed::REAL_TIME, self.outlets.clone())
    }

    fn start(
        &self,
        running: Running,
        name: String,
        playlist: Playlist,
        speed: Speed,
        outlets: Arc<Outlets>,
    ) -> Result<(), Error> {
        let mut playing = self.playing.lock();
        let control = Arc::<ReplayControl>::default();
        let mut player = MediaPlayer::new(self, outlets.clone(), control.clone(), speed);
        let journal = self.journal.clone();
        let log_name = name.clone();
        let span = tracing::Span::current();
        journal.note(format_args!("playing {log_name}: started"));
        if outlets.is_empty() {
            journal.warn(format_args!("playing {log_name}: nobody gets it yet; .PUBLISH adds a destination"));
        }
        outlets.set_replaying(true);
        let thread_outlets = outlets.clone();
        let thread = thread::Builder::new().name("play".into()).spawn(move || {
            let _span = span.enter();
            match player.run(&playlist) {
                Ok(ReplayOutcome::Clean) => journal.note(format_args!("playing {log_name}: ended")),
                Ok(ReplayOutcome::NothingSent) => {
                    journal.warn(format_args!("playing {log_name}: ended, and no packet was sent"))
                }
                Ok(ReplayOutcome::Skipped(bytes)) => journal
                    .warn(format_args!("playing {log_name}: ended, without {bytes} bytes that are no whole packets")),
                Err(error) => thread_outlets
                    .shared
                    .loss_reporter
                    .report_error(format_args!("playing {log_name} has ended early: {error}")),
            }
            thread_outlets.set_replaying(false);
            drop(running);
        });
        if thread.is_err() {
            outlets.set_replaying(false);
        }
        *playing = Some(ReplayThread { name, control, thread: thread? });
        Ok(())
    }

    pub fn pause(&self, is_paused: bool) -> Result<(), Error> {
        let state = if is_paused { ReplayState::Paused } else { ReplayState::Playing };
        match self.with_replay(|it| it.control.set_state(state)) {
            Some(old) if old != state => Ok(()),
            _ => Err(Refusal::AlreadySo.into()),
        }
    }

    /// Stops the replay, and waits for its thread. Returns whether a replay was running.
    pub(crate) fn stop_playing(&self) -> bool {
        let Some(ReplayThread { control, thread, .. }) = self.playing.lock().take() else { return false };
        if thread.is_finished() {
            return false;
        }
        control.set_state(ReplayState::Stopped);
        thread.join().is_ok()
    }

    fn with_replay<T>(&self, inspect: impl FnOnce(&ReplayThread) -> T) -> Option<T> {
        self.playing.lock().as_ref().filter(|it| !it.thread.is_finished()).map(inspect)
    }

    pub fn replay(&self) -> Option<Replay> {
        self.with_replay(|it| Replay { name: it.name.clone(), paused: it.control.state() == ReplayState::Paused })
    }

    /// The offset on the medium that the replay has reached.
    pub(crate) fn replay_position(&self) -> Option<u64> {
        self.with_replay(|it| it.control.position()).flatten()
    }

    pub(crate) fn assign(&self, output: u16, source: u16) -> Result<(), Error> {
        let mut assignments = self.assignments.lock();
        assignments.remove(&output);
        if output == source {
            return Ok(());
        }
        if assignments.len() >= MAX_ASSIGNMENTS {
            return Err(refused(&format!("{MAX_ASSIGNMENTS} channels are assigned already")));
        }
        assignments.insert(output, source);
        Ok(())
    }
}
