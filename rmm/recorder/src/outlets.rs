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
use crate::tcp_queue::TcpQueue;
use crate::udp_link::UdpLink;

/// How far an outlet has come toward getting live data. One that joins the stream first needs its setup record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LiveState {
    New,
    /// It is being sent the setup record.
    Joining,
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
pub(crate) struct Subscription {
    pub channels: Channels,
    live_state: LiveState,
    /// Whether it has missed the start of the live stream.
    has_joined: bool,
    /// The channel of the index packets that it was not given, and how many those were.
    withheld: Option<(u16, u8)>,
    /// The outlets are counted by the clones of this, without their locks.
    _presence: Arc<()>,
}

impl Subscription {
    /// Sets its channels. If channel 0 is new among them, it needs the setup record.
    pub fn add(&mut self, channels: Channels) {
        if self.live_state == LiveState::Live && channels.has(0) && !self.channels.has(0) {
            self.live_state = LiveState::New;
        }
        self.channels = channels;
    }

    /// Gives `load` as this outlet is to get it. The offsets in index packets are wrong for an outlet that gets only
    /// part of a stream, so it gets none of those.
    fn adapt<'a>(&mut self, load: Load<'a>, audience: Audience, copy: &'a mut Vec<u8>) -> Option<Load<'a>> {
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
            Audience::Newcomers => self.live_state == LiveState::Joining,
            Audience::Live => self.live_state == LiveState::Live,
        };
        is_among && !matches!(load, Load::Packet(packet) if !self.channels.has(packet.header.stamp.channel))
    }
}

pub(crate) struct Udp {
    pub format: Format,
    pub subscription: Subscription,
    pub link: UdpLink,
    sender: Sender,
}

impl Udp {
    pub fn new(link: UdpLink, format: Format, subscription: Subscription) -> Self {
        Self { format, subscription, link, sender: Sender::new(format) }
    }

    fn send(&mut self, load: Load<'_>, terms: Terms<'_>) {
        self.link.gathers = self.sender.is_fast();
        self.sender.take(load, terms, &mut self.link);
        if !matches!(load, Load::Packet(_)) {
            self.link.flush();
        }
    }
}

pub(crate) struct Tcp {
    pub queue: TcpQueue,
    pub subscription: Subscription,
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

/// Owns the UDP destinations and the TCP readers. While a replay has them, they get no live data. `udp` is held while a
/// packet is spread out, and is never held together with `tcp`.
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
        Self {
            shared,
            udp: Mutex::default(),
            tcp: Mutex::default(),
            listening: Mutex::default(),
            presence: Arc::default(),
            is_replaying: AtomicBool::new(false),
        }
    }

    pub fn subscription(&self, channels: Channels, live_state: LiveState) -> Subscription {
        Subscription { channels, live_state, has_joined: false, withheld: None, _presence: self.presence.clone() }
    }

    /// Whether live data have anywhere to go. Never waits.
    pub fn takes_live(&self) -> bool {
        !self.is_empty() && !self.is_replaying.load(SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        Arc::strong_count(&self.presence) == 1
    }

    pub fn faults(&self) -> Arc<StreamFaults> {
        self.shared.faults.lock().clone()
    }

    fn each_subscription(&self, mut change: impl FnMut(&mut Subscription)) {
        for it in self.udp.lock().iter_mut() {
            change(&mut it.subscription);
        }
        for it in self.tcp.lock().iter_mut() {
            change(&mut it.subscription);
        }
    }

    /// Makes the new outlets the audience for a setup record. Says whether there are any.
    pub fn select_newcomers(&self) -> bool {
        let mut has_any = false;
        self.each_subscription(|subscription| {
            if subscription.live_state == LiveState::New {
                subscription.live_state = LiveState::Joining;
                has_any = true;
            }
        });
        has_any
    }

    pub fn admit_newcomers(&self, is_mid_stream: bool) {
        self.each_subscription(|subscription| {
            if subscription.live_state == LiveState::Joining {
                subscription.live_state = LiveState::Live;
                subscription.has_joined = is_mid_stream;
            }
        });
    }

    /// After a replay, every outlet needs the live stream's setup record again.
    pub fn set_replaying(&self, is_replaying: bool) {
        self.each_subscription(|subscription| {
            if subscription.live_state == LiveState::Live {
                subscription.live_state = LiveState::New;
            }
            subscription.withheld = None;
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

    /// Sends `load` to the outlets of `audience`. It waits for no TCP reader.
    pub fn send(&self, load: Load<'_>, terms: Terms<'_>, audience: Audience) {
        if audience != Audience::Replay && self.is_replaying.load(SeqCst) {
            return;
        }
        for udp in self.udp.lock().iter_mut().filter(|it| it.subscription.gets(load, audience)) {
            if let Some(load) = udp.subscription.adapt(load, audience, &mut Vec::new()) {
                udp.send(load, terms);
            }
        }
        let mut readers = self.tcp.lock();
        let mut copy = None::<Arc<[u8]>>;
        readers.retain(|reader| !reader.queue.is_closed());
        for Tcp { queue, scrambler, subscription } in
            readers.iter_mut().filter(|it| it.subscription.gets(load, audience))
        {
            let mut push = |bytes: &[u8]| {
                let shared = copy.take().filter(|copy| **copy == *bytes).unwrap_or_else(|| bytes.into());
                if !queue.push(copy.insert(shared).clone()) {
                    self.shared.lose(bytes.len(), format_args!("{} reads too slowly, and misses packets", queue.to));
                }
            };
            match subscription.adapt(load, audience, &mut Vec::new()) {
                Some(Load::Packet(packet)) => scrambler.pass(packet.bytes(), terms.faults, &mut push),
                Some(Load::End) => scrambler.release(&mut push),
                Some(Load::Pause) | None => {}
            }
        }
    }

    /// Returns once no reader has more than `bytes` queued. One that does not read is given up.
    pub fn wait_for_readers(&self, bytes: usize, goes_on: impl Fn() -> bool) {
        let behind: Vec<_> =
            self.tcp.lock().iter().filter(|it| it.queue.queued() > bytes).map(|it| it.queue.clone()).collect();
        for queue in behind {
            let mut least_queued = queue.queued();
            let mut last_read = Instant::now();
            while queue.queued() > bytes && !queue.is_closed() && goes_on() {
                if queue.queued() < least_queued {
                    least_queued = queue.queued();
                    last_read = Instant::now();
                } else if last_read.elapsed() > READER_STALL_LIMIT {
                    self.shared
                        .lose(queue.queued(), format_args!("{} has stopped reading, and gets no more", queue.to));
                    queue.give_up();
                    self.tcp.lock().retain(|other| !other.queue.is_same(&queue));
                    break;
                }
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// Returns once the sockets have everything.
    pub fn drain(&self, goes_on: impl Fn() -> bool) {
        for udp in self.udp.lock().iter() {
            if udp.link.socket.flush_blocking().is_err() {
                let to = udp.link.to;
                self.shared
                    .alarm
                    .raise(format_args!("the last datagrams for {to} have not left; is there such a host?"));
            }
        }
        self.wait_for_readers(0, goes_on);
    }

    /// Adds a TCP reader, which is listed before this returns. The future sends to it.
    pub fn feed(
        &self,
        stream: Stream,
        channels: Channels,
        live_state: LiveState,
        media: Arc<Media>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        let (queue, task) = TcpQueue::open(stream, media);
        let mut readers = self.tcp.lock();
        readers.retain(|reader| !reader.queue.is_closed());
        readers.push(Tcp {
            queue,
            subscription: self.subscription(channels, live_state),
            scrambler: Scrambler::default(),
        });
        task
    }
}
