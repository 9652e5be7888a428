//! The recorder's side of a replay: which packets are played, and where they go. [`Player`] does the timing.
//!
//! It runs on a thread of its own, whose sleeps are finer than the runtime's timers.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rmm_device::{Download, Epoch, Media, Refusal};
use rmm_edit::{Cue, Splicer};
use rmm_packet::{Draft, Packet};
use rmm_stream::{Load, Playback, Player, ReplayOutput, ReplayState, SendConditions, Speed, StreamFaults};

use crate::Recorder;
use crate::outlets::{Audience, Outlets};
use crate::places::FileRange;
use crate::record::RecordingProgress;

/// The delay before a replay starts, so that a reader that has only just connected is accepted in time. It also keeps a
/// short shuttle from spinning.
const LEAD_IN: Duration = Duration::from_millis(20);
/// The queued bytes at which a TCP reader blocks the replay.
const READER_BACKLOG: usize = 1 << 20;

pub(crate) enum Playlist {
    Ranges {
        ranges: Vec<FileRange>,
        repeats: bool,
    },
    /// The file that is being recorded.
    Growing {
        name: String,
        progress: Arc<RecordingProgress>,
    },
}

/// The replay state and position, shared between commands and the replay thread.
#[derive(Default)]
pub(crate) struct ReplayControl {
    state: Mutex<ReplayState>,
    changed: Condvar,
    /// The offset on the medium of the next packet, or 0 before the first.
    position: AtomicU64,
}

impl ReplayControl {
    /// Sets the state, wakes the replay thread, and returns the previous state.
    pub fn set_state(&self, state: ReplayState) -> ReplayState {
        let old = std::mem::replace(&mut *self.state.lock(), state);
        self.changed.notify_one();
        old
    }

    pub fn state(&self) -> ReplayState {
        *self.state.lock()
    }

    pub fn position(&self) -> Option<u64> {
        match self.position.load(SeqCst) {
            0 => None,
            byte => Some(byte),
        }
    }

    fn is_running(&self) -> bool {
        self.state() != ReplayState::Stopped
    }
}

/// The recorder's outlets, as the output of a [`Player`]. A failing outlet reports its loss, and the replay continues.
struct OutletOutput {
    outlets: Arc<Outlets>,
    control: Arc<ReplayControl>,
    opened: Instant,
}

impl ReplayOutput for OutletOutput {
    type Error = Infallible;

    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn state(&self) -> ReplayState {
        self.control.state()
    }

    fn sleep(&mut self, time: Duration) {
        let mut state = self.control.state.lock();
        self.control.changed.wait_while_for(&mut state, |state| *state == ReplayState::Playing, time);
    }

    fn wait_while_paused(&mut self) {
        let mut state = self.control.state.lock();
        self.control.changed.wait_while(&mut state, |state| *state == ReplayState::Paused);
    }

    fn faults(&mut self, _elapsed: Duration) -> Arc<StreamFaults> {
        self.outlets.faults()
    }

    fn send(&mut self, load: Load<'_>, conditions: SendConditions<'_>) -> Result<(), Infallible> {
        self.outlets.send(load, conditions, Audience::Replay);
        if let Load::Packet(_) = load {
            self.outlets.wait_for_readers(READER_BACKLOG, || self.control.is_running());
        }
        Ok(())
    }
}

/// Opens files on the cartridge that was present when the replay started, and fails if it has changed.
#[derive(Clone)]
struct CartridgeReader {
    media: Arc<Media>,
    epoch: Epoch,
}

impl CartridgeReader {
    fn open(&self, name: &str, offset: u64) -> io::Result<Download> {
        let mut file = self.media.download(name).map_err(io::Error::other)?;
        file.bytes.start = file.bytes.end.min(file.bytes.start + offset);
        if self.media.epoch() == self.epoch { Ok(file) } else { Err(io::Error::other(Refusal::Changed)) }
    }
}

/// Reads a file that is being recorded, up to the size in its directory entry. At that point it returns `WouldBlock`
/// until the file grows or is closed.
struct GrowingFile<'a> {
    cartridge: CartridgeReader,
    name: &'a str,
    progress: &'a RecordingProgress,
    file: Download,
    offset: u64,
}

impl Read for GrowingFile<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.file.size() == 0 {
            let is_closed = self.progress.is_closed.load(SeqCst);
            self.file = self.cartridge.open(self.name, self.offset)?;
            if self.file.size() == 0 {
                return if is_closed { Ok(0) } else { Err(io::ErrorKind::WouldBlock.into()) };
            }
        }
        let count = self.file.read(buf)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// The outcome of a replay that ended without an error.
pub(crate) enum ReplayOutcome {
    /// The replay sent everything, or was stopped.
    Clean,
    /// The replay skipped this many bytes that are not complete packets.
    Skipped(u64),
    /// The replay reached its end without sending a packet.
    NothingSent,
}

pub(crate) struct MediaPlayer {
    player: Player<OutletOutput>,
    cartridge: CartridgeReader,
    assignments: Arc<Mutex<BTreeMap<u16, u16>>>,
}

impl MediaPlayer {
    pub fn new(recorder: &Recorder, outlets: Arc<Outlets>, control: Arc<ReplayControl>, speed: Speed) -> Self {
        Self {
            player: Player::new(OutletOutput { outlets, control, opened: Instant::now() }, speed, LEAD_IN),
            cartridge: CartridgeReader { media: recorder.media.clone(), epoch: recorder.media.epoch() },
            assignments: recorder.assignments.clone(),
        }
    }

    pub fn run(&mut self, playlist: &Playlist) -> io::Result<ReplayOutcome> {
        let skipped_bytes = match playlist {
            Playlist::Ranges { ranges, repeats } => self.play_ranges(ranges, *repeats),
            Playlist::Growing { name, progress } => self.play_growing(name, progress),
        };
        let Ok(()) = self.player.finish();
        let OutletOutput { outlets, control, .. } = &self.player.output;
        outlets.drain(|| control.is_running());
        Ok(match skipped_bytes? {
            0 if self.player.sent().packets == 0 && control.is_running() => ReplayOutcome::NothingSent,
            0 => ReplayOutcome::Clean,
            bytes => ReplayOutcome::Skipped(bytes),
        })
    }

    fn play_ranges(&mut self, ranges: &[FileRange], repeats: bool) -> io::Result<u64> {
        loop {
            let mut skipped_bytes = 0;
            for FileRange { name, from, end } in ranges {
                let file = self.cartridge.open(name, from.offset)?;
                skipped_bytes += self.play(file.bytes.start, file.take(end - from.offset), from)?;
            }
            if !repeats {
                return Ok(skipped_bytes);
            }
            let Ok(true) = self.player.idle(LEAD_IN) else { return Ok(skipped_bytes) };
        }
    }

    fn play_growing(&mut self, name: &str, progress: &RecordingProgress) -> io::Result<u64> {
        let file = self.cartridge.open(name, 0)?;
        let position = file.bytes.start;
        let growing = GrowingFile { cartridge: self.cartridge.clone(), name, progress, file, offset: 0 };
        self.play(position, growing, &Cue::default())
    }

    /// Plays `file`, which begins at the byte `position` of the medium and at `cue` of its recording. Returns the
    /// number of bytes that were skipped.
    fn play(&mut self, mut position: u64, file: impl Read, cue: &Cue) -> io::Result<u64> {
        let mut playback = Playback::new(file);
        let mut splicer = Splicer::default();
        let mut spliced = Vec::new();
        if cue.offset > 0 {
            splicer.insert(cue.setup.packets(), &mut spliced);
            splicer.insert(&cue.time, &mut spliced);
        }
        self.player.restart_schedule();
        loop {
            let packet = match playback.peek_packet() {
                Ok(Some(packet)) => packet,
                Ok(None) => return Ok(playback.passed_over()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let Ok(true) = self.player.idle(LEAD_IN) else { return Ok(0) };
                    continue;
                }
                Err(error) => return Err(error),
            };
            self.player.output.control.position.store(position, SeqCst);
            let Ok(true) = self.player.wait_for(packet) else { return Ok(0) };
            if !self.assignments.lock().is_empty() {
                splicer.alter();
            }
            splicer.pass(packet, &mut spliced);
            for packet in Packet::all(&spliced) {
                self.send(packet);
            }
            spliced.clear();
            position += packet.bytes().len() as u64;
            playback.advance();
        }
    }

    /// Sends `packet` on each output channel whose source is the packet's channel.
    fn send(&mut self, packet: Packet<'_>) {
        let source = packet.header.stamp.channel;
        let assignments = self.assignments.lock();
        let is_unassigned = !assignments.contains_key(&source);
        let outputs: Vec<_> =
            assignments.iter().filter(|(_, from)| **from == source).map(|(output, _)| *output).collect();
        drop(assignments);
        if is_unassigned {
            let Ok(()) = self.player.send(packet);
        }
        for output in outputs {
            let mut copy = Vec::new();
            let mut draft = Draft::of(packet, &mut copy);
            draft.set_channel(output);
            let Ok(()) = self.player.send(draft.packet());
        }
    }
}
