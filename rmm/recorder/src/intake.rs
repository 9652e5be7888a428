//! Receives streams from the network, and counts lost data.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rmm_device::recorder::{ByteCounts, Reception};
use rmm_device::{Epoch, Media};
use rmm_journal::{Journal, Part, Rule};
use rmm_net::{Admission, Datagrams, Listener, Network, STREAM_BUFFER, Stream};
use rmm_packet::Packet;
use rmm_stream::{Framer, Inflow, REORDER_TIMEOUT, Urgency};
use rmm_wire::STALL_TIMEOUT;

use crate::Recorder;
use crate::alarm::{Loss, LossReporter};
use crate::outlets::Outlets;
use crate::queues::{FileQueue, PacketBytes, PacketQueues, StreamContext};

/// The queued bytes at which the writer is woken early. At eight times this, TCP senders are held back.
pub(crate) const WRITE_BATCH_LEN: usize = 1 << 20;
const MAX_SENDERS: usize = 16;
/// At `.STOP`, data in flight are assumed to have arrived once the network has been quiet this long.
const QUIET_TIME: Duration = Duration::from_millis(10);
/// At `.STOP`, a TCP sender that a slow disk has held back gets this long to deliver its backlog.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(5);
/// If the network has been quiet this long at `.STOP`, the rest of an unfinished packet counts as lost.
const ABANDON_TIMEOUT: Duration = Duration::from_millis(200);

/// The UDP socket and TCP listener for incoming streams, which share one port number.
#[derive(Clone)]
pub struct Port {
    datagrams: Arc<Datagrams>,
    listener: Listener,
    group: Option<Ipv4Addr>,
}

impl Port {
    /// Opens the port `number`, and joins the multicast `group` if given. 0 picks a port that is free for UDP and TCP.
    pub fn open(network: &Network, number: u16, group: Option<Ipv4Addr>) -> io::Result<Self> {
        let (listener, datagrams) = network.listen_with_datagrams(number, |port| network.stream_port(port, group))?;
        if let Some(limit) = datagrams.grow_receive_buffer(STREAM_BUFFER)? {
            tracing::info!(
                "net.core.rmem_max holds the stream's buffer to {limit} bytes; fast UDP needs {STREAM_BUFFER}"
            );
        }
        datagrams.enable_runs();
        Ok(Self { datagrams, listener, group })
    }

    pub fn number(&self) -> u16 {
        self.listener.port()
    }
}

pub(crate) struct IntakeState {
    inflow: Inflow,
    pub queues: PacketQueues,
    last_heard: Instant,
    /// When the latest recording began.
    recording_started: Instant,
    /// When a TCP sender last had to wait for the disk.
    last_held_back: Instant,
    epoch: Epoch,
    /// The loss totals at the last check.
    reported_loss: Loss,
    /// The UDP socket, once it is open, and its overflow count when it was adopted.
    pub socket: Option<(Weak<Datagrams>, u64)>,
    pub overflows: u64,
}

impl IntakeState {
    pub fn loss(&self) -> Loss {
        Loss {
            datagrams: self.inflow.counts.lost,
            overflows: self.overflows,
            bytes: self.inflow.balance().discarded() + self.queues.packet_bytes.unwritten,
        }
    }
}

/// Owns the received data until the writer or the relay thread takes them. Its lock is never held during I/O.
pub(crate) struct Intake {
    pub media: Arc<Media>,
    outlets: Arc<Outlets>,
    pub loss_reporter: LossReporter,
    pub state: Mutex<IntakeState>,
    /// Signalled when the file queue has a full batch, or has been closed.
    pub wake_writer: Condvar,
    /// Signalled when there are live packets to relay.
    pub wake_relay: Condvar,
}

impl Intake {
    pub fn new(media: Arc<Media>, outlets: Arc<Outlets>, loss_reporter: LossReporter) -> Self {
        let now = Instant::now();
        let state = Mutex::new(IntakeState {
            inflow: Inflow::default(),
            queues: PacketQueues::default(),
            last_heard: now,
            recording_started: now,
            last_held_back: now,
            epoch: media.epoch(),
            reported_loss: Loss::default(),
            socket: None,
            overflows: 0,
        });
        Self { media, outlets, loss_reporter, state, wake_writer: Condvar::new(), wake_relay: Condvar::new() }
    }

    /// Runs `work` on the inflow, wakes the writer and relay threads, and reports any loss. `arrival` is the urgency of
    /// newly received bytes, or `None` if there are none.
    fn with_inflow<T>(
        &self,
        arrival: Option<Urgency>,
        work: impl FnOnce(&mut Inflow, &mut dyn FnMut(Packet<'_>)) -> T,
    ) -> T {
        let now = Instant::now();
        let urgency = self.outlets.accepts_live_data().then(|| arrival.unwrap_or(Urgency::Live));
        let state = &mut *self.state.lock();
        if arrival.is_some() {
            state.last_heard = now;
        } else if let Some((socket, before)) = &state.socket
            && let Some(socket) = socket.upgrade()
        {
            state.overflows = socket.overflows().saturating_sub(*before);
        }
        let unsent = state.queues.packet_bytes.unsent;
        let result = work(&mut state.inflow, &mut |packet| state.queues.take(packet, now, urgency));
        if state.queues.queued() >= WRITE_BATCH_LEN {
            self.wake_writer.notify_one();
        }
        if state.queues.live.is_some() {
            self.wake_relay.notify_one();
        }
        if state.queues.packet_bytes.unsent > unsent {
            self.outlets.shared.loss_reporter.report_throttled("live data come faster than they can be passed on");
        }
        let loss = state.loss();
        if loss.since(std::mem::replace(&mut state.reported_loss, loss)).is_some() {
            self.loss_reporter.report_throttled(format_args!("incoming data are lost; since the start, {loss}"));
        }
        result
    }

    /// Locks the state, once it has every packet that has come, even from a source that has only just begun.
    fn up_to_date_state(&self) -> MutexGuard<'_, IntakeState> {
        self.with_inflow(None, |inflow, on_packet| inflow.begin_streams(on_packet));
        self.state.lock()
    }

    fn is_backed_up(&self) -> bool {
        let queues = &self.state.lock().queues;
        queues.queued().max(queues.live_bytes()) > 8 * WRITE_BATCH_LEN
    }

    /// Starts queueing packets for a file. Returns the stream's context and the loss totals at this point.
    pub fn open_queue(&self) -> (StreamContext, Loss) {
        let mut state = self.up_to_date_state();
        state.inflow.forget();
        state.recording_started = Instant::now();
        state.queues.monitor.clear_warnings(Instant::now());
        state.queues.file = Some(FileQueue::default());
        state.queues.last_data_packet = None;
        (state.queues.context.clone(), state.loss())
    }

    /// Waits briefly for data still in flight, before a recording is closed.
    pub fn wait_for_quiet(&self) {
        let start = Instant::now();
        std::thread::sleep(QUIET_TIME);
        let is_data_in_flight = |state: &IntakeState| {
            if state.last_held_back.elapsed() < QUIET_TIME {
                start.elapsed() < BACKLOG_TIMEOUT
            } else {
                state.last_heard.elapsed() < QUIET_TIME && start.max(state.last_held_back).elapsed() < REORDER_TIMEOUT
            }
        };
        while is_data_in_flight(&self.state.lock()) {
            std::thread::sleep(QUIET_TIME / 4);
        }
        self.with_inflow(None, |inflow, on_packet| inflow.give_up(Instant::now(), on_packet));
        let state = self.state.lock();
        // Bytes from before this recording do not count as its loss.
        let is_abandoned = state.last_heard.elapsed() > ABANDON_TIMEOUT && state.last_heard > state.recording_started;
        let bytes = state.inflow.balance().waiting;
        if bytes > 0 && is_abandoned {
            self.loss_reporter.report_throttled(format_args!(
                "{bytes} bytes are not recorded, since the rest of their packets has not come"
            ));
        }
    }

    /// Discards the buffered stream data if the media was sanitized, so that an old setup record is not written again.
    pub fn purge_if_sanitized(&self) {
        let epoch = self.media.epoch();
        let mut state = self.state.lock();
        if epoch.sanitized_since(std::mem::replace(&mut state.epoch, epoch)) {
            state.queues.purge();
            state.inflow.purge();
            state.reported_loss = state.loss();
        }
    }

    async fn receive_datagrams(&self, datagrams: &Datagrams, admission: &Admission, journal: &Arc<Journal>) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let (received, datagram_len) = datagrams.receive_admitted_run("stream", admission, &mut buffer).await;
            let now = Instant::now();
            let gives_offsets = self.with_inflow(Some(Urgency::Live), |inflow, on_packet| {
                received
                    .datagrams(&buffer, datagram_len)
                    .filter_map(|it| inflow.take_datagram(it, received.from, now, on_packet))
                    .min()
            });
            if gives_offsets.is_some() {
                journal.note_use(Part::Stream);
            }
            if gives_offsets == Some(false) {
                let detail = "the offset is 0, and the datagram begins with a packet";
                journal.connect("stream", received.from).deviates(Rule::STREAM_OFFSET, detail);
            }
        }
    }

    async fn receive_connection(self: Arc<Self>, stream: Stream) -> io::Result<()> {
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
            let current_epoch = self.media.epoch();
            let before = epoch;
            epoch = current_epoch;
            self.with_inflow(Some(Urgency::Relayed), |inflow, on_packet| {
                if current_epoch.sanitized_since(before) {
                    inflow.take_bytes(&mut framer, None, on_packet);
                }
                inflow.take_bytes(&mut framer, Some(&buffer[..count]), on_packet);
            });
            while self.is_backed_up() {
                self.state.lock().last_held_back = Instant::now();
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        self.with_inflow(None, |inflow, on_packet| inflow.take_bytes(&mut framer, None, on_packet));
        ended?;
        Ok(())
    }
}

impl Recorder {
    /// Makes `port` this recorder's: from now on, a datagram that it has no room for is a loss. [`Self::serve`] does
    /// this too, but on a busy machine its task may begin well after the port was announced.
    #[doc(hidden)]
    pub fn adopt_port(&self, port: &Port) {
        self.port.get_or_init(|| (port.number(), port.group));
        let mut state = self.intake.state.lock();
        let socket = Arc::downgrade(&port.datagrams);
        if !state.socket.as_ref().is_some_and(|(adopted, _)| adopted.ptr_eq(&socket)) {
            state.socket = Some((socket, port.datagrams.overflows()));
        }
    }

    /// Receives streams on `port` forever. A reset leaves their connections open, since it does not end a recording.
    pub async fn serve(self: Arc<Self>, port: Port) {
        self.adopt_port(&port);
        // The relay thread runs until this guard is dropped.
        let relay = self.start_relay();
        if let Err(error) = &relay {
            self.outlets.shared.loss_reporter.report_error(format_args!("live data cannot be passed on: {error}"));
        }
        let intake = &self.intake;
        let admission = self.admission_kept_on_reset(MAX_SENDERS);
        let listener = port.listener.watched(self.journal.clone(), Default::default());
        tokio::join!(
            intake.receive_datagrams(&port.datagrams, &self.settings.admission, &self.journal),
            self.run_periodic_tasks(),
            self.record_on_new_cartridges(),
            listener.serve("stream", admission, b"", |stream| intake.clone().receive_connection(stream)),
        );
    }

    async fn run_periodic_tasks(&self) {
        loop {
            tokio::time::sleep(REORDER_TIMEOUT / 2).await;
            self.intake.purge_if_sanitized();
            self.clear_marks_if_erased();
            self.intake.with_inflow(None, |inflow, on_packet| inflow.tick(Instant::now(), on_packet));
            self.count_critical_channels();
        }
    }

    /// Whether `to` is this recorder's own stream port.
    pub(crate) fn is_own_port(&self, to: SocketAddr) -> bool {
        let network = &self.settings.network;
        let listens_on_all_addresses = network.address().borrow().is_some_and(|it| it.is_unspecified());
        let Some(&(port, group)) = self.port.get() else { return false };
        if port != to.port() {
            return false;
        }
        let ip = Some(to.ip().to_canonical());
        group.map(Into::into) == ip
            || network.address_for(to) == ip
            || (listens_on_all_addresses && to.ip().is_loopback())
    }

    /// The admission rules for up to `limit` connections, which a reset does not end.
    pub(crate) fn admission_kept_on_reset(&self, limit: usize) -> Admission {
        let Admission { max_connections, allow, .. } = self.settings.admission.clone();
        Admission { max_connections: max_connections.min(limit), allow, lifetime: Arc::new(Default::default) }
    }

    /// The counts of received datagrams and packets. Never waits.
    pub fn reception(&self) -> Reception {
        let state = self.intake.up_to_date_state();
        Reception { counts: state.inflow.counts, overrun: state.queues.overrun }
    }

    pub(crate) fn byte_counts(&self) -> ByteCounts {
        let state = self.intake.up_to_date_state();
        let mut counts = ByteCounts::default();
        let balance = state.inflow.balance();
        let PacketBytes { idle, recorded, left_out, unwritten, unsent } = state.queues.packet_bytes;
        counts.received = balance.received;
        counts.repeated = balance.repeated;
        counts.discarded = balance.discarded();
        counts.idle = idle;
        counts.recorded = recorded;
        counts.left_out = left_out;
        counts.unwritten = unwritten;
        counts.waiting = balance.waiting + balance.whole.saturating_sub(idle + recorded + left_out + unwritten);
        counts.unsent = unsent + self.outlets.shared.unsent.load(std::sync::atomic::Ordering::SeqCst);
        counts
    }
}
