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
use rmm_stream::{Format, Load, READER_STALL_LIMIT, Scrambler, SendConditions, Sender, StreamFaults, Urgency};
use tokio::task::JoinSet;

use crate::alarm::LossReporter;
use crate::tcp_queue::TcpQueue;
use crate::udp_link::UdpLink;

/// Whether an outlet receives live data. An outlet that joins the stream is first sent the setup record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LiveState {
    New,
    /// The outlet is being sent the setup record.
    Joining,
    Live,
    ReplayOnly,
}

/// Which outlets a packet is sent to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Replay,
    JoiningOutlets,
    Live,
}

/// The channels and stream state of one outlet, UDP or TCP.
pub(crate) struct Subscription {
    pub channels: Channels,
    live_state: LiveState,
    /// Whether the outlet missed the start of the live stream.
    joined_mid_stream: bool,
    /// The channel and count of the index packets that were not sent to the outlet.
    withheld_index: Option<(u16, u8)>,
    /// A token whose reference count gives the number of outlets without taking their locks.
    _outlet_counter: Arc<()>,
}

impl Subscription {
    /// Sets the outlet's channels. If this adds channel 0, the outlet is sent the setup record again.
    pub fn set_channels(&mut self, channels: Channels) {
        if self.live_state == LiveState::Live && channels.has(0) && !self.channels.has(0) {
            self.live_state = LiveState::New;
        }
        self.channels = channels;
    }

    /// Adapts `load` for this outlet. An outlet that gets only part of a stream is sent no index packets, since their
    /// offsets would be wrong, and later packets on that channel are renumbered.
    fn adapt<'a>(&mut self, load: Load<'a>, audience: Audience, copy: &'a mut Vec<u8>) -> Option<Load<'a>> {
        let Load::Packet(packet) = load else { return Some(load) };
        let stamp = packet.header.stamp;
        let joined_mid_stream = self.joined_mid_stream && audience == Audience::Live;
        if stamp.data_type == DataType::INDEX && (joined_mid_stream || self.channels != Channels::ALL) {
            let (_, count) = self.withheld_index.get_or_insert((stamp.channel, 0));
            *count = count.wrapping_add(1);
            return None;
        }
        let Some((_, count)) = self.withheld_index.filter(|(channel, _)| *channel == stamp.channel) else {
            return Some(load);
        };
        let mut draft = Draft::of(packet, copy);
        draft.set_sequence(stamp.sequence.wrapping_sub(count));
        Some(Load::Packet(draft.into_packet()))
    }

    fn accepts(&self, load: Load<'_>, audience: Audience) -> bool {
        let is_in_audience = match audience {
            Audience::Replay => true,
            Audience::JoiningOutlets => self.live_state == LiveState::Joining,
            Audience::Live => self.live_state == LiveState::Live,
        };
        is_in_audience && !matches!(load, Load::Packet(packet) if !self.channels.has(packet.header.stamp.channel))
    }
}

pub(crate) struct UdpOutlet {
    pub format: Format,
    pub subscription: Subscription,
    pub link: UdpLink,
    sender: Sender,
}

impl UdpOutlet {
    pub fn new(link: UdpLink, format: Format, subscription: Subscription) -> Self {
        Self { format, subscription, link, sender: Sender::new(format) }
    }

    fn send(&mut self, load: Load<'_>, conditions: SendConditions<'_>) {
        self.link.is_batching = self.sender.is_fast();
        self.sender.take(load, conditions, &mut self.link);
        if !matches!(load, Load::Packet(_)) {
            self.link.flush();
        }
    }
}

pub(crate) struct TcpOutlet {
    pub queue: TcpQueue,
    pub subscription: Subscription,
    pub scrambler: Scrambler,
}

/// The loss reporter, faults and unsent byte count that all of a recorder's outlets share.
pub(crate) struct SharedOutletState {
    pub loss_reporter: LossReporter,
    pub faults: Mutex<Arc<StreamFaults>>,
    pub unsent: AtomicU64,
}

impl SharedOutletState {
    pub fn report_loss(&self, bytes: usize, text: std::fmt::Arguments<'_>) {
        self.unsent.fetch_add(bytes as u64, SeqCst);
        self.loss_reporter.report_throttled(text);
    }
}

/// Owns the UDP destinations and the TCP readers. During a replay they get no live data. The `udp` lock is held while a
/// packet's datagrams are paced, and never together with `tcp`.
pub(crate) struct Outlets {
    pub shared: Arc<SharedOutletState>,
    pub udp: Mutex<Vec<UdpOutlet>>,
    pub tcp: Mutex<Vec<TcpOutlet>>,
    /// The port that TCP readers connect to, and the task that accepts them.
    pub listening: Mutex<Option<(u16, JoinSet<()>)>>,
    outlet_counter: Arc<()>,
    is_replaying: AtomicBool,
}

impl Outlets {
    pub fn new(shared: Arc<SharedOutletState>) -> Self {
        Self {
            shared,
            udp: Mutex::default(),
            tcp: Mutex::default(),
            listening: Mutex::default(),
            outlet_counter: Arc::default(),
            is_replaying: AtomicBool::new(false),
        }
    }

    pub fn subscription(&self, channels: Channels, live_state: LiveState) -> Subscription {
        Subscription {
            channels,
            live_state,
            joined_mid_stream: false,
            withheld_index: None,
            _outlet_counter: self.outlet_counter.clone(),
        }
    }

    /// Whether live data have anywhere to go. Never waits.
    pub fn accepts_live_data(&self) -> bool {
        !self.is_empty() && !self.is_replaying.load(SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        Arc::strong_count(&self.outlet_counter) == 1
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

    /// Marks the new outlets as joining, so that they are sent the setup record. Returns whether there are any.
    pub fn mark_new_outlets_joining(&self) -> bool {
        let mut has_any = false;
        self.each_subscription(|subscription| {
            if subscription.live_state == LiveState::New {
                subscription.live_state = LiveState::Joining;
                has_any = true;
            }
        });
        has_any
    }

    pub fn mark_joining_outlets_live(&self, is_mid_stream: bool) {
        self.each_subscription(|subscription| {
            if subscription.live_state == LiveState::Joining {
                subscription.live_state = LiveState::Live;
                subscription.joined_mid_stream = is_mid_stream;
            }
        });
    }

    /// Switches between replay and live data. After a replay, every outlet is sent the live setup record again.
    pub fn set_replaying(&self, is_replaying: bool) {
        self.each_subscription(|subscription| {
            if subscription.live_state == LiveState::Live {
                subscription.live_state = LiveState::New;
            }
            subscription.withheld_index = None;
        });
        for it in self.udp.lock().iter_mut() {
            it.sender.start_again();
        }
        for it in self.tcp.lock().iter_mut() {
            it.scrambler = Scrambler::default();
        }
        self.is_replaying.store(is_replaying, SeqCst);
    }

    /// Flushes the datagrams that `udp` still holds.
    pub fn finish(&self, udp: &mut UdpOutlet) {
        udp.send(Load::End, SendConditions { faults: &self.faults(), late: Duration::ZERO, urgency: Urgency::Live });
    }

    /// Sends `load` to the outlets of `audience`. It waits for no TCP reader.
    pub fn send(&self, load: Load<'_>, conditions: SendConditions<'_>, audience: Audience) {
        if audience != Audience::Replay && self.is_replaying.load(SeqCst) {
            return;
        }
        for udp in self.udp.lock().iter_mut().filter(|it| it.subscription.accepts(load, audience)) {
            if let Some(load) = udp.subscription.adapt(load, audience, &mut Vec::new()) {
                udp.send(load, conditions);
            }
        }
        let mut readers = self.tcp.lock();
        let mut copy = None::<Arc<[u8]>>;
        readers.retain(|reader| !reader.queue.is_closed());
        for TcpOutlet { queue, scrambler, subscription } in
            readers.iter_mut().filter(|it| it.subscription.accepts(load, audience))
        {
            let mut push = |bytes: &[u8]| {
                let shared = copy.take().filter(|copy| **copy == *bytes).unwrap_or_else(|| bytes.into());
                if !queue.push(copy.insert(shared).clone()) {
                    self.shared
                        .report_loss(bytes.len(), format_args!("{} reads too slowly, and misses packets", queue.to));
                }
            };
            match subscription.adapt(load, audience, &mut Vec::new()) {
                Some(Load::Packet(packet)) => scrambler.pass(packet.bytes(), conditions.faults, &mut push),
                Some(Load::End) => scrambler.release(&mut push),
                Some(Load::Pause) | None => {}
            }
        }
    }

    /// Waits until no reader has more than `bytes` queued, or `keep_waiting` returns false. A stalled reader is
    /// dropped.
    pub fn wait_for_readers(&self, bytes: usize, keep_waiting: impl Fn() -> bool) {
        let lagging_queues: Vec<_> =
            self.tcp.lock().iter().filter(|it| it.queue.queued() > bytes).map(|it| it.queue.clone()).collect();
        for queue in lagging_queues {
            let mut least_queued = queue.queued();
            let mut last_read = Instant::now();
            while queue.queued() > bytes && !queue.is_closed() && keep_waiting() {
                if queue.queued() < least_queued {
                    least_queued = queue.queued();
                    last_read = Instant::now();
                } else if last_read.elapsed() > READER_STALL_LIMIT {
                    self.shared.report_loss(
                        queue.queued(),
                        format_args!("{} has stopped reading, and gets no more", queue.to),
                    );
                    queue.abort();
                    self.tcp.lock().retain(|other| !other.queue.is_same_queue(&queue));
                    break;
                }
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// Waits until all queued data have been handed to the sockets.
    pub fn drain(&self, keep_waiting: impl Fn() -> bool) {
        for udp in self.udp.lock().iter() {
            if udp.link.socket.flush_blocking().is_err() {
                let to = udp.link.to;
                self.shared
                    .loss_reporter
                    .report_throttled(format_args!("the last datagrams for {to} have not left; is there such a host?"));
            }
        }
        self.wait_for_readers(0, keep_waiting);
    }

    /// Adds a TCP reader, which is listed before this returns. The returned future sends the reader its packets.
    pub fn add_tcp_reader(
        &self,
        stream: Stream,
        channels: Channels,
        live_state: LiveState,
        media: Arc<Media>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        let (queue, task) = TcpQueue::open(stream, media);
        let mut readers = self.tcp.lock();
        readers.retain(|reader| !reader.queue.is_closed());
        readers.push(TcpOutlet {
            queue,
            subscription: self.subscription(channels, live_state),
            scrambler: Scrambler::default(),
        });
        task
    }
}
