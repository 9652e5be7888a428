//! Where live and replayed packets go: UDP destinations and TCP connections.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_device::Media;
use rmm_device::recorder::Channels;
use rmm_net::Stream;
use rmm_packet::{DataType, Draft};
use rmm_stream::{Format, Load, READER_STALL_LIMIT, Scrambler, Sender, StreamFaults, Terms, Urgency};
use tokio::task::JoinSet;

use crate::alarm::Alarm;
use crate::line::Line;
use crate::wire::Wire;

/// How far an outlet has come toward getting live data. One that joins the stream first needs its setup record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    New,
    Called,
    Live,
    ReplayOnly,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Replay,
    Newcomers,
    Live,
}

/// What each outlet has, of either kind.
pub(crate) struct Place {
    pub channels: Channels,
    standing: Standing,
    /// It has missed the start of the live stream.
    has_joined: bool,
    /// The channel of the index packets that it was not given, and how many those were.
    withheld: Option<(u16, u8)>,
    /// By these the outlets are counted without their locks.
    _presence: Arc<()>,
}

impl Place {
    /// With channel 0 it needs the setup record.
    pub fn add(&mut self, channels: Channels) {
        if self.standing == Standing::Live && channels.has(0) && !self.channels.has(0) {
            self.standing = Standing::New;
        }
        self.channels = channels;
    }

    /// The offsets in index packets are wrong for one who gets only part of a stream, so it gets none of those.
    fn own<'a>(&mut self, load: Load<'a>, audience: Audience, copy: &'a mut Vec<u8>) -> Option<Load<'a>> {
        let Load::Packet(packet) = load else { return Some(load) };
        let stamp = packet.header.stamp;
        let has_joined = self.has_joined && audience == Audience::Live;
        if stamp.data_type == DataType::INDEX && (has_joined || self.channels != Channels::ALL) {
            let (_, count) = self.withheld.get_or_insert((stamp.channel, 0));
            *count = count.wrapping_add(1);
            return None;
        }
        let Some((_, count)) = self.withheld.filter(|(channel, _)| *channel == stamp.channel) else {
            return Some(load);
        };
        let mut draft = Draft::of(packet, copy);
        draft.set_sequence(stamp.sequence.wrapping_sub(count));
        Some(Load::Packet(draft.into_packet()))
    }

    fn gets(&self, load: Load<'_>, audience: Audience) -> bool {
        let is_among = match audience {
            Audience::Replay => true,
            Audience::Newcomers => self.standing == Standing::Called,
            Audience::Live => self.standing == Standing::Live,
        };
        is_among && !matches!(load, Load::Packet(packet) if !self.channels.has(packet.header.stamp.channel))
    }
}

pub(crate) struct Udp {
    pub format: Format,
    pub place: Place,
    pub wire: Wire,
    sender: Sender,
}

impl Udp {
    pub fn new(wire: Wire, format: Format, place: Place) -> Self {
        Self { format, place, wire, sender: Sender::new(format) }
    }

    fn send(&mut self, load: Load<'_>, terms: Terms<'_>) {
        self.wire.gathers = self.sender.is_fast();
        self.sender.take(load, terms, &mut self.wire);
        if !matches!(load, Load::Packet(_)) {
            self.wire.flush();
        }
    }
}

pub(crate) struct Tcp {
    pub line: Line,
    pub place: Place,
    pub scrambler: Scrambler,
}

/// What all of a recorder's outlets have in common.
pub(crate) struct Shared {
    pub alarm: Alarm,
    pub faults: Mutex<Arc<StreamFaults>>,
    pub unsent: AtomicU64,
}

impl Shared {
    pub fn lose(&self, bytes: usize, text: std::fmt::Arguments<'_>) {
        self.unsent.fetch_add(bytes as u64, SeqCst);
        self.alarm.raise(text);
    }
}

/// While a replay has them, they get no live data. `udp` is held while a packet is spread out, and is never held
/// together with `tcp`.
pub(crate) struct Outlets {
    pub shared: Arc<Shared>,
    pub udp: Mutex<Vec<Udp>>,
    pub tcp: Mutex<Vec<Tcp>>,
    /// The port that TCP readers connect to, and the task that accepts them.
    pub listening: Mutex<Option<(u16, JoinSet<()>)>>,
    presence: Arc<()>,
    is_replaying: AtomicBool,
}

impl Outlets {
    pub fn new(shared: Arc<Shared>) -> Self {
        let (udp, tcp, listening, presence, is_replaying) = Default::default();
        Self { shared, udp, tcp, listening, presence, is_replaying }
    }

    pub fn place(&self, channels: Channels, standing: Standing) -> Place {
        Place { channels, standing, has_joined: false, withheld: None, _presence: self.presence.clone() }
    }

    /// Never waits.
    pub fn takes_live(&self) -> bool {
        !self.is_empty() && !self.is_replaying.load(SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        Arc::strong_count(&self.presence) == 1
    }

    pub fn faults(&self) -> Arc<StreamFaults> {
        self.shared.faults.lock().clone()
    }

    fn each_place(&self, mut change: impl FnMut(&mut Place)) {
        for it in self.udp.lock().iter_mut() {
            change(&mut it.place);
        }
        for it in self.tcp.lock().iter_mut() {
            change(&mut it.place);
        }
    }

    /// Says whether there are any.
    pub fn call_newcomers(&self) -> bool {
        let mut has_any = false;
        self.each_place(|place| {
            if place.standing == Standing::New {
                place.standing = Standing::Called;
                has_any = true;
            }
        });
        has_any
    }

    pub fn admit_newcomers(&self, is_mid_stream: bool) {
        self.each_place(|place| {
            if place.standing == Standing::Called {
                place.standing = Standing::Live;
                place.has_joined = is_mid_stream;
            }
        });
    }

    /// After a replay, every outlet needs the live stream's setup record again.
    pub fn set_replaying(&self, is_replaying: bool) {
        self.each_place(|place| {
            place.standing = if place.standing == Standing::Live { Standing::New } else { place.standing };
            place.withheld = None;
        });
        for it in self.udp.lock().iter_mut() {
            it.sender.start_again();
        }
        for it in self.tcp.lock().iter_mut() {
            it.scrambler = Scrambler::default();
        }
        self.is_replaying.store(is_replaying, SeqCst);
    }

    /// Sends what is left of its last packet.
    pub fn finish(&self, udp: &mut Udp) {
        udp.send(Load::End, Terms { faults: &self.faults(), late: Duration::ZERO, urgency: Urgency::Live });
    }

    /// Waits for no TCP reader.
    pub fn send(&self, load: Load<'_>, terms: Terms<'_>, audience: Audience) {
        if audience != Audience::Replay && self.is_replaying.load(SeqCst) {
            return;
        }
        for udp in self.udp.lock().iter_mut().filter(|it| it.place.gets(load, audience)) {
            for load in udp.place.own(load, audience, &mut Vec::new()) {
                udp.send(load, terms);
            }
        }
        let mut readers = self.tcp.lock();
        let mut copy = None::<Arc<[u8]>>;
        readers.retain(|reader| !reader.line.is_closed());
        for Tcp { line, scrambler, place } in readers.iter_mut().filter(|it| it.place.gets(load, audience)) {
            let mut push = |bytes: &[u8]| {
                let shared = copy.take().filter(|copy| **copy == *bytes).unwrap_or_else(|| bytes.into());
                if !line.push(copy.insert(shared).clone()) {
                    self.shared.lose(bytes.len(), format_args!("{} reads too slowly, and misses packets", line.to));
                }
            };
            match place.own(load, audience, &mut Vec::new()) {
                Some(Load::Packet(packet)) => scrambler.pass(packet.bytes(), terms.faults, &mut push),
                Some(Load::End) => scrambler.release(&mut push),
                Some(Load::Pause) | None => {}
            }
        }
    }

    /// Returns once no reader has more than `bytes` queued. One that does not read is given up.
    pub fn wait_for_readers(&self, bytes: usize, goes_on: impl Fn() -> bool) {
        let behind: Vec<_> =
            self.tcp.lock().iter().filter(|it| it.line.queued() > bytes).map(|it| it.line.clone()).collect();
        for line in behind {
            let mut last_read = (line.queued(), Instant::now());
            while line.queued() > bytes && !line.is_closed() && goes_on() {
                if line.queued() < last_read.0 {
                    last_read = (line.queued(), Instant::now());
                } else if last_read.1.elapsed() > READER_STALL_LIMIT {
                    self.shared.lose(line.queued(), format_args!("{} has stopped reading, and gets no more", line.to));
                    line.give_up();
                    self.tcp.lock().retain(|other| !other.line.is_same(&line));
                    break;
                }
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// Returns once the sockets have everything.
    pub fn drain(&self, goes_on: impl Fn() -> bool) {
        for udp in self.udp.lock().iter().filter(|udp| udp.wire.socket.flush_blocking().is_err()) {
            self.shared
                .alarm
                .raise(format_args!("the last datagrams for {} have not left; is there such a host?", udp.wire.to));
        }
        self.wait_for_readers(0, goes_on);
    }

    /// The reader is listed before this returns.
    pub fn feed(
        &self,
        stream: Stream,
        channels: Channels,
        standing: Standing,
        media: Arc<Media>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        let (line, task) = Line::open(stream, media);
        let mut readers = self.tcp.lock();
        readers.retain(|reader| !reader.line.is_closed());
        readers.push(Tcp { line, place: self.place(channels, standing), scrambler: Scrambler::default() });
        task
    }
}
