//! Taking streams from the network, and keeping account of what is lost.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rmm_device::recorder::{ByteCounts, Reception};
use rmm_device::{Epoch, Media};
use rmm_journal::{Journal, Part, Rule};
use rmm_net::{Admission, Datagrams, Listener, Network, STREAM_BUFFER, Stream};
use rmm_packet::Packet;
use rmm_stream::{Framer, Inflow, PATIENCE, Urgency};
use rmm_wire::STALL_TIMEOUT;

use crate::Recorder;
use crate::alarm::{Alarm, Loss};
use crate::outlets::Outlets;
use crate::queues::{FileQueue, PacketBytes, PacketQueues, StreamContext};

/// Beyond this the writer is woken early, and beyond eight times this TCP senders are held back.
pub(crate) const BATCH: usize = 1 << 20;
const MAX_SENDERS: usize = 16;
/// At `.STOP`, what was sent before it is taken to be in once the network has been quiet this long.
const QUIET: Duration = Duration::from_millis(10);
/// At `.STOP`, a TCP sender that a slow disk has held back gets this long to deliver its backlog.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(5);
/// If the network has been quiet this long at `.STOP`, the rest of an unfinished packet is taken for lost.
const ABANDONED: Duration = Duration::from_millis(200);

/// One port number, for UDP and for TCP.
#[derive(Clone)]
pub struct Port {
    datagrams: Arc<Datagrams>,
    listener: Listener,
    group: Option<Ipv4Addr>,
}

impl Port {
    /// The number 0 picks one that is free for both UDP and TCP.
    pub fn open(network: &Network, number: u16, group: Option<Ipv4Addr>) -> io::Result<Self> {
        let (listener, datagrams) = network.listen_with_datagrams(number, |port| network.stream_port(port, group))?;
        if let Some(limit) = datagrams.widen(STREAM_BUFFER)? {
            tracing::info!(
                "net.core.rmem_max holds the stream's buffer to {limit} bytes; fast UDP needs {STREAM_BUFFER}"
            );
        }
        datagrams.take_runs();
        Ok(Self { datagrams, listener, group })
    }

    pub fn number(&self) -> u16 {
        self.listener.port()
    }
}

pub(crate) struct State {
    inflow: Inflow,
    pub queues: PacketQueues,
    heard: Instant,
    /// When the latest recording began.
    opened: Instant,
    /// When a TCP sender last had to wait for the disk.
    held_back: Instant,
    epoch: Epoch,
    /// The loss as it was when it was last checked.
    loss: Loss,
    /// The socket, once there is one, and how often it had overflowed before that.
    socket: Option<(Weak<Datagrams>, u64)>,
    pub overflows: u64,
}

impl State {
    pub fn loss(&self) -> Loss {
        Loss {
            datagrams: self.inflow.counts.lost,
            overflows: self.overflows,
            bytes: self.inflow.balance().discarded() + self.queues.packet_bytes.unwritten,
        }
    }
}

/// Owns all that has come and has not yet been taken by the writer or by the thread that passes it on. Its lock
/// is held across no I/O.
pub(crate) struct Intake {
    pub media: Arc<Media>,
    outlets: Arc<Outlets>,
    pub alarm: Alarm,
    pub state: Mutex<State>,
    /// Signalled when the queue is worth writing, or has been closed.
    pub wake: Condvar,
    /// Signalled when there is something to pass on.
    pub wake_live: Condvar,
}

impl Intake {
    pub fn new(media: Arc<Media>, outlets: Arc<Outlets>, alarm: Alarm) -> Self {
        let now = Instant::now();
        let state = Mutex::new(State {
            inflow: Inflow::default(),
            queues: PacketQueues::default(),
            heard: now,
            opened: now,
            held_back: now,
            epoch: media.epoch(),
            loss: Loss::default(),
            socket: None,
            overflows: 0,
        });
        Self { media, outlets, alarm, state, wake: Condvar::new(), wake_live: Condvar::new() }
    }

    /// Runs `work` on the inflow, wakes those who wait for its packets, and reports any loss. If bytes have just come,
    /// `arrival` says how urgent they are.
    fn with_inflow<T>(
        &self,
        arrival: Option<Urgency>,
        work: impl FnOnce(&mut Inflow, &mut dyn FnMut(Packet<'_>)) -> T,
    ) -> T {
        let now = Instant::now();
        let urgency = self.outlets.takes_live().then(|| arrival.unwrap_or(Urgency::Live));
        let state = &mut *self.state.lock();
        if arrival.is_some() {
            state.heard = now;
        } else if let Some((socket, before)) = &state.socket
            && let Some(socket) = socket.upgrade()
        {
            state.overflows = socket.overflows().saturating_sub(*before);
        }
        let unsent = state.queues.packet_bytes.unsent;
        let result = work(&mut state.inflow, &mut |packet| state.queues.take(packet, now, urgency));
        if state.queues.queued() >= BATCH {
            self.wake.notify_one();
        }
        if state.queues.live.is_some() {
            self.wake_live.notify_one();
        }
        if state.queues.packet_bytes.unsent > unsent {
            self.outlets.shared.alarm.raise("live data come faster than they can be passed on");
        }
        let loss = state.loss();
        if loss.since(std::mem::replace(&mut state.loss, loss)).is_some() {
            self.alarm.raise(format_args!("incoming data are lost; since the start, {loss}"));
        }
        result
    }

    fn is_backed_up(&self) -> bool {
        let queues = &self.state.lock().queues;
        queues.queued().max(queues.live_bytes()) > 8 * BATCH
    }

    /// Begins to queue packets for a file. Gives what came before, and what had been lost by then.
    pub fn open_queue(&self) -> (StreamContext, Loss) {
        let mut state = self.state.lock();
        state.inflow.forget();
        state.opened = Instant::now();
        state.queues.monitor.clear_warnings(Instant::now());
        state.queues.file = Some(FileQueue::default());
        state.queues.latest = None;
        (state.queues.context.clone(), state.loss())
    }

    /// Waits a moment for what is on its way.
    pub fn settle(&self) {
        let start = Instant::now();
        std::thread::sleep(QUIET);
        let is_coming = |state: &State| {
            if state.held_back.elapsed() < QUIET {
                start.elapsed() < BACKLOG_PATIENCE
            } else {
                state.heard.elapsed() < QUIET && start.max(state.held_back).elapsed() < PATIENCE
            }
        };
        while is_coming(&self.state.lock()) {
            std::thread::sleep(QUIET / 4);
        }
        self.with_inflow(None, |inflow, take| inflow.give_up(Instant::now(), take));
        let state = self.state.lock();
        // Bytes from before this recording are no loss of its own.
        let is_abandoned = state.heard.elapsed() > ABANDONED && state.heard > state.opened;
        let bytes = state.inflow.balance().waiting;
        if bytes > 0 && is_abandoned {
            self.alarm
                .raise(format_args!("{bytes} bytes are not recorded, since the rest of their packets has not come"));
        }
    }

    /// A setup record from before a sanitize must not reach the media again.
    pub fn forget_sanitized(&self) {
        let epoch = self.media.epoch();
        let mut state = self.state.lock();
        if epoch.sanitized_since(std::mem::replace(&mut state.epoch, epoch)) {
            state.queues.purge();
            state.inflow.purge();
            state.loss = state.loss();
        }
    }

    async fn take_datagrams(&self, datagrams: &Datagrams, admission: &Admission, journal: &Arc<Journal>) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let (got, each) = datagrams.receive_admitted_run("stream", admission, &mut buffer).await;
            let now = Instant::now();
            let gives_offsets = self.with_inflow(Some(Urgency::Live), |inflow, take| {
                got.datagrams(&buffer, each).filter_map(|it| inflow.take_datagram(it, got.from, now, take)).min()
            });
            if gives_offsets.is_some() {
                journal.note_use(Part::Stream);
            }
            if gives_offsets == Some(false) {
                let detail = "the offset is 0, and the datagram begins with a packet";
                journal.connect("stream", got.from).deviates(Rule::STREAM_OFFSET, detail);
            }
        }
    }

    async fn take_connection(self: Arc<Self>, stream: Stream) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut buffer = vec![0; 256 << 10];
        let mut epoch = self.media.epoch();
        let ended = loop {
            let read = stream.read(&mut buffer);
            let count = if framer.held() > 0 {
                tokio::time::timeout(STALL_TIMEOUT, read).await.unwrap_or_else(|it| Err(it.into()))
            } else {
                read.await
            };
            let Ok(count @ 1..) = count else { break count };
            let now = self.media.epoch();
            let before = epoch;
            epoch = now;
            self.with_inflow(Some(Urgency::Relayed), |inflow, take| {
                if now.sanitized_since(before) {
                    inflow.take_bytes(&mut framer, None, take);
                }
                inflow.take_bytes(&mut framer, Some(&buffer[..count]), take);
            });
            while self.is_backed_up() {
                self.state.lock().held_back = Instant::now();
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        self.with_inflow(None, |inflow, take| inflow.take_bytes(&mut framer, None, take));
        ended?;
        Ok(())
    }
}

impl Recorder {
    /// Takes streams for ever. A reset does not end their connections, since it ends no recording.
    pub async fn serve(self: Arc<Self>, port: Port) {
        self.port.get_or_init(|| (port.number(), port.group));
        self.intake.state.lock().socket = Some((Arc::downgrade(&port.datagrams), port.datagrams.overflows()));
        // The thread runs for as long as this is kept.
        let relay = self.pass_live_data_on();
        if let Err(error) = &relay {
            self.outlets.shared.alarm.fail(format_args!("live data cannot be passed on: {error}"));
        }
        let intake = &self.intake;
        let admission = self.lasting_admission(MAX_SENDERS);
        let listener = port.listener.watched(self.journal.clone(), Default::default());
        tokio::join!(
            intake.take_datagrams(&port.datagrams, &self.settings.admission, &self.journal),
            self.keep_time(),
            listener.serve("stream", admission, b"", |stream| intake.clone().take_connection(stream)),
        );
    }

    async fn keep_time(&self) {
        loop {
            tokio::time::sleep(PATIENCE / 2).await;
            self.intake.forget_sanitized();
            self.forget_erased();
            self.intake.with_inflow(None, |inflow, take| inflow.tick(Instant::now(), take));
            self.count_critical_channels();
        }
    }

    /// Whether what is sent to `to` comes back to our own stream port.
    pub(crate) fn is_own(&self, to: SocketAddr) -> bool {
        let network = &self.settings.network;
        let is_everywhere = network.address().borrow().is_some_and(|it| it.is_unspecified());
        let Some(&(port, group)) = self.port.get() else { return false };
        if port != to.port() {
            return false;
        }
        let ip = Some(to.ip().to_canonical());
        group.map(Into::into) == ip || network.address_for(to) == ip || (is_everywhere && to.ip().is_loopback())
    }

    /// An admission for up to `limit` connections, which a reset does not end.
    pub(crate) fn lasting_admission(&self, limit: usize) -> Admission {
        let Admission { max_connections, allow, .. } = self.settings.admission.clone();
        Admission { max_connections: max_connections.min(limit), allow, lifetime: Arc::new(Default::default) }
    }

    /// The counts of what has come in. Never waits.
    pub fn reception(&self) -> Reception {
        let state = self.intake.state.lock();
        Reception { counts: state.inflow.counts, overrun: state.queues.overrun }
    }

    pub(crate) fn byte_counts(&self) -> ByteCounts {
        let state = self.intake.state.lock();
        let mut it = ByteCounts::default();
        let balance = state.inflow.balance();
        let PacketBytes { idle, recorded, left_out, unwritten, unsent } = state.queues.packet_bytes;
        it.received = balance.received;
        it.repeated = balance.repeated;
        it.discarded = balance.discarded();
        it.idle = idle;
        it.recorded = recorded;
        it.left_out = left_out;
        it.unwritten = unwritten;
        it.waiting = balance.waiting + balance.whole.saturating_sub(idle + recorded + left_out + unwritten);
        it.unsent = unsent + self.outlets.shared.unsent.load(std::sync::atomic::Ordering::SeqCst);
        it
    }
}
