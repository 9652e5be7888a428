//! Playing, on a thread of its own, whose sleeps are finer than the runtime's timers.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rmm_device::recorder::Speed;
use rmm_device::{Download, Epoch, Media, Refusal};
use rmm_edit::{Cue, Splicer};
use rmm_packet::{Draft, Packet};
use rmm_stream::{Load, Playback, Saboteur, Terms, Urgency};

use crate::Recorder;
use crate::outlets::{Audience, Outlets};
use crate::places::Stretch;
use crate::record::Progress;

/// For a reader that connected just before the command to be accepted. It also keeps a short shuttle from spinning.
const LEAD_IN: Duration = Duration::from_millis(20);
/// A TCP reader that has this much waiting holds the replay up.
const READER_BACKLOG: usize = 1 << 20;

pub(crate) enum Programme {
    Stretches {
        stretches: Vec<Stretch>,
        repeats: bool,
    },
    /// The file that is being recorded.
    Growing {
        name: String,
        progress: Arc<Progress>,
    },
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Order {
    #[default]
    Play,
    Pause,
    Stop,
}

#[derive(Default)]
pub(crate) struct Control {
    order: Mutex<Order>,
    changed: Condvar,
    /// The byte of the medium that is next, or 0 before the first.
    position: AtomicU64,
}

impl Control {
    /// Returns the order before.
    pub fn give(&self, order: Order) -> Order {
        let old = std::mem::replace(&mut *self.order.lock(), order);
        self.changed.notify_one();
        old
    }

    pub fn order(&self) -> Order {
        *self.order.lock()
    }

    pub fn position(&self) -> Option<u64> {
        Some(self.position.load(SeqCst)).filter(|&byte| byte > 0)
    }

    fn goes_on(&self) -> bool {
        self.order() != Order::Stop
    }

    /// Waits until `due` after `start`, which a pause moves on. Says whether to go on.
    fn wait(&self, start: &mut Instant, due: Duration, outlets: &Outlets) -> bool {
        if self.order() == Order::Play && Instant::now() >= *start + due {
            return true;
        }
        flush(outlets, Load::Pause);
        let mut order = self.order.lock();
        loop {
            match *order {
                Order::Stop => return false,
                Order::Play if Instant::now() >= *start + due => return true,
                Order::Play => _ = self.changed.wait_until(&mut order, *start + due),
                Order::Pause => {
                    let since = Instant::now();
                    self.changed.wait(&mut order);
                    *start += since.elapsed();
                }
            }
        }
    }
}

fn flush(outlets: &Outlets, load: Load<'_>) {
    outlets.send(
        load,
        Terms { faults: &outlets.faults(), late: Duration::ZERO, urgency: Urgency::Replay },
        Audience::Replay,
    );
}

/// The files of the cartridge that was there at the start.
#[derive(Clone)]
struct Cartridge(Arc<Media>, Epoch);

impl Cartridge {
    fn open(&self, name: &str, offset: u64) -> io::Result<Download> {
        let mut file = self.0.download(name).map_err(io::Error::other)?;
        file.bytes.start = file.bytes.end.min(file.bytes.start + offset);
        if self.0.epoch() == self.1 { Ok(file) } else { Err(io::Error::other(Refusal::Changed)) }
    }
}

/// Reads a file as far as its entry goes, and waits for that to grow.
struct Growing<'a, F> {
    cartridge: Cartridge,
    name: &'a str,
    progress: &'a Progress,
    file: Download,
    offset: u64,
    /// Waits a moment, and says whether to go on.
    idle: F,
}

impl<F: Fn() -> bool> Read for Growing<'_, F> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        while self.file.size() == 0 {
            let is_closed = self.progress.is_closed.load(SeqCst);
            self.file = self.cartridge.open(self.name, self.offset)?;
            if self.file.size() == 0 && (is_closed || !(self.idle)()) {
                return Ok(0);
            }
        }
        self.file.read(buf).inspect(|&count| self.offset += count as u64)
    }
}

pub(crate) struct Player {
    cartridge: Cartridge,
    outlets: Arc<Outlets>,
    control: Arc<Control>,
    assignments: Arc<Mutex<BTreeMap<u16, u16>>>,
    speed: Speed,
    saboteur: Saboteur,
}

impl Player {
    pub fn new(recorder: &Recorder, outlets: Arc<Outlets>, control: Arc<Control>, speed: Speed) -> Self {
        let cartridge = Cartridge(recorder.media.clone(), recorder.media.epoch());
        let assignments = recorder.assignments.clone();
        Self { cartridge, outlets, control, assignments, speed, saboteur: Saboteur::default() }
    }

    /// Returns the bytes that were passed over, since they are no whole packets.
    pub fn run(&mut self, programme: &Programme) -> io::Result<u64> {
        let played = match programme {
            Programme::Stretches { stretches, repeats } => self.play_stretches(stretches, *repeats),
            Programme::Growing { name, progress } => self.follow(name, progress),
        };
        flush(&self.outlets, Load::End);
        self.outlets.drain(|| self.control.goes_on());
        played
    }

    fn play_stretches(&mut self, stretches: &[Stretch], repeats: bool) -> io::Result<u64> {
        loop {
            let mut passed_over = 0;
            for Stretch { name, from, end } in stretches {
                let file = self.cartridge.open(name, from.offset)?;
                passed_over += self.play(file.bytes.start, file.take(end - from.offset), from)?;
            }
            if !repeats || !self.control.wait(&mut Instant::now(), LEAD_IN, &self.outlets) {
                return Ok(passed_over);
            }
        }
    }

    fn follow(&mut self, name: &str, progress: &Progress) -> io::Result<u64> {
        let control = self.control.clone();
        let outlets = self.outlets.clone();
        let file = self.cartridge.open(name, 0)?;
        let place = file.bytes.start;
        let idle = || control.wait(&mut Instant::now(), LEAD_IN, &outlets);
        self.play(
            place,
            Growing { cartridge: self.cartridge.clone(), name, progress, file, offset: 0, idle },
            &Cue::default(),
        )
    }

    /// `file` begins at the byte `place` of the medium, and at `cue` of its recording.
    fn play(&mut self, mut place: u64, file: impl Read, cue: &Cue) -> io::Result<u64> {
        let mut playback = Playback::new(file);
        let mut splicer = Splicer::default();
        let mut start = None;
        let mut ready = Vec::new();
        if cue.offset > 0 {
            splicer.insert(cue.setup.packets(), &mut ready);
            splicer.insert(&cue.time, &mut ready);
        }
        while let Some((packet, recorded)) = playback.peek()? {
            let start = start.get_or_insert_with(|| Instant::now() + LEAD_IN);
            let due = self.speed.scale(recorded);
            self.control.position.store(place, SeqCst);
            if !self.control.wait(start, due, &self.outlets) {
                return Ok(0);
            }
            if !self.assignments.lock().is_empty() {
                splicer.alter();
            }
            splicer.pass(packet, &mut ready);
            for packet in Packet::all(&ready) {
                self.send(packet, *start + due);
            }
            ready.clear();
            place += packet.bytes().len() as u64;
            playback.advance();
        }
        Ok(playback.passed_over())
    }

    /// On each output channel that it is the source of.
    fn send(&mut self, packet: Packet<'_>, due: Instant) {
        let source = packet.header.stamp.channel;
        let assignments = self.assignments.lock();
        let own = (!assignments.contains_key(&source)).then_some(source);
        let others: Vec<_> =
            assignments.iter().filter(|(_, from)| **from == source).map(|(output, _)| *output).collect();
        drop(assignments);
        for _ in own {
            self.send_one(packet, due);
        }
        for output in others {
            let mut copy = Vec::new();
            let mut draft = Draft::of(packet, &mut copy);
            draft.set_channel(output);
            self.send_one(draft.packet(), due);
        }
    }

    fn send_one(&mut self, packet: Packet<'_>, due: Instant) {
        let faults = self.outlets.faults();
        let Some(packet) = self.saboteur.take(packet, &faults) else { return };
        self.outlets.wait_for_readers(READER_BACKLOG, || self.control.goes_on());
        let terms = Terms { faults: &faults, late: due.elapsed(), urgency: Urgency::Replay };
        self.outlets.send(Load::Packet(packet), terms, Audience::Replay);
    }
}
