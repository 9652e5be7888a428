//! Taking streams from the network, and queueing their packets while a file is open.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rmm_device::recorder::Reception;
use rmm_device::{Epoch, Media};
use rmm_net::{Admission, Datagrams, Listener, Network, STREAM_BUFFER, Stream};
use rmm_packet::Packet;
use rmm_stream::{Counts, Framer, MAX_PACKET, PATIENCE, Receiver, Sink};
use rmm_wire::STALL_TIMEOUT;

use crate::Recorder;

/// Packets that wait for the disk: a second at 1 Gbit/s.
const MAX_QUEUED: usize = 128 << 20;
/// Beyond this the writer is woken early, and beyond eight times this TCP senders are held back.
pub(crate) const BATCH: usize = 1 << 20;
const MAX_SENDERS: usize = 16;
/// At `.STOP`, what was sent before it is taken to be in once the network has been quiet this long.
const QUIET: Duration = Duration::from_millis(10);
/// Or, behind a slow disk, once a TCP sender's backlog has had this long.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(5);

/// One port number, for UDP and for TCP.
#[derive(Clone)]
pub struct Port {
    datagrams: Arc<Datagrams>,
    listener: Listener,
}

impl Port {
    /// 0 picks a number that is free for both.
    pub fn open(network: &Network, number: u16, group: Option<Ipv4Addr>) -> io::Result<Self> {
        let (listener, datagrams) = network.listen_with_datagrams(number, |port| network.stream_port(port, group))?;
        if let Some(limit) = datagrams.widen(STREAM_BUFFER)? {
            tracing::info!(
                "net.core.rmem_max holds the stream's buffer to {limit} bytes; fast UDP needs {STREAM_BUFFER}"
            );
        }
        Ok(Self { datagrams, listener })
    }

    pub fn number(&self) -> u16 {
        self.listener.port()
    }
}

/// Where whole packets go.
#[derive(Default)]
pub(crate) struct Tray {
    /// `Some` while a file is open.
    pub queue: Option<Vec<u8>>,
    /// The last setup record as it was when the file's first packet came.
    pub preface: Option<Vec<u8>>,
    /// The last setup record, which may be several packets.
    pub setup: Vec<u8>,
    /// The sequence number of the last packet, if that was part of a setup record.
    setup_sequence: Option<u8>,
    overrun: u64,
}

impl Tray {
    fn take(&mut self, packet: Packet<'_>) {
        let (bytes, sequence) = (packet.bytes(), packet.header.stamp.sequence);
        let before = std::mem::replace(&mut self.setup_sequence, packet.is_setup().then_some(sequence));
        if packet.is_setup() {
            if before != Some(sequence.wrapping_sub(1)) || self.setup.len() + bytes.len() > MAX_PACKET {
                self.setup.clear();
            }
            self.setup.extend_from_slice(bytes);
        }
        let Some(queue) = &mut self.queue else { return };
        self.preface.get_or_insert_with(|| self.setup.clone());
        if queue.len() + bytes.len() <= MAX_QUEUED { queue.extend_from_slice(bytes) } else { self.overrun += 1 }
    }
}

pub(crate) struct State {
    receiver: Receiver,
    counts: Counts,
    pub tray: Tray,
    heard: Instant,
    /// When a TCP sender last had to wait for the disk.
    held_back: Instant,
    epoch: Epoch,
}

pub(crate) struct Intake {
    media: Arc<Media>,
    pub state: Mutex<State>,
    /// The queue is worth writing, or has been closed.
    pub wake: Condvar,
}

impl Intake {
    pub fn new(media: Arc<Media>) -> Self {
        let (receiver, counts, tray) = Default::default();
        let state = Mutex::new(State {
            receiver,
            counts,
            tray,
            heard: Instant::now(),
            held_back: Instant::now(),
            epoch: media.epoch(),
        });
        Self { media, state, wake: Condvar::new() }
    }

    fn with_sink(&self, heard: Option<Instant>, work: impl FnOnce(&mut Receiver, &mut Sink<'_>)) {
        let state = &mut *self.state.lock();
        state.heard = heard.unwrap_or(state.heard);
        work(&mut state.receiver, &mut Sink { counts: &mut state.counts, take: &mut |packet| state.tray.take(packet) });
        if state.tray.queue.as_ref().is_some_and(|queue| queue.len() >= BATCH) {
            self.wake.notify_one();
        }
    }

    fn is_backed_up(&self) -> bool {
        self.state.lock().tray.queue.as_ref().is_some_and(|queue| queue.len() > 8 * BATCH)
    }

    pub fn open_queue(&self) {
        let mut state = self.state.lock();
        state.receiver.forget();
        (state.tray.queue, state.tray.preface) = (Some(Vec::new()), None);
    }

    /// Waits a moment for what is on its way.
    pub fn settle(&self) {
        let start = Instant::now();
        std::thread::sleep(QUIET);
        let is_coming = |state: &State| match state.held_back.elapsed() < QUIET {
            true => start.elapsed() < BACKLOG_PATIENCE,
            false => state.heard.elapsed() < QUIET && start.max(state.held_back).elapsed() < PATIENCE,
        };
        while is_coming(&self.state.lock()) {
            std::thread::sleep(QUIET / 4);
        }
        self.with_sink(None, |receiver, sink| receiver.give_up(Instant::now(), sink));
    }

    /// A setup record from before a sanitize must not reach the media again.
    pub fn forget_sanitized(&self) {
        let (epoch, mut state) = (self.media.epoch(), self.state.lock());
        if epoch.sanitized_since(std::mem::replace(&mut state.epoch, epoch)) {
            state.tray = Tray { overrun: state.tray.overrun, ..Tray::default() };
            state.receiver = Receiver::default();
        }
    }

    async fn take_datagrams(&self, datagrams: &Datagrams, admission: &Admission) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let got = datagrams.receive_admitted("stream", admission, &mut buffer).await;
            let (datagram, now) = (&buffer[..got.length], Instant::now());
            self.with_sink(Some(now), |receiver, sink| receiver.take(datagram, got.from, now, sink));
        }
    }

    async fn keep_time(&self) {
        loop {
            tokio::time::sleep(PATIENCE / 2).await;
            self.forget_sanitized();
            self.with_sink(None, |receiver, sink| receiver.tick(Instant::now(), sink));
        }
    }

    async fn take_connection(self: Arc<Self>, stream: Stream) -> io::Result<()> {
        let (mut framer, mut buffer) = (Framer::default(), vec![0; 256 << 10]);
        let mut epoch = self.media.epoch();
        let ended = loop {
            let count = match stream.read(&mut buffer) {
                read if framer.held() > 0 => {
                    tokio::time::timeout(STALL_TIMEOUT, read).await.unwrap_or_else(|it| Err(it.into()))
                }
                read => read.await,
            };
            let Ok(count @ 1..) = count else { break count };
            let (now, before) = (self.media.epoch(), epoch);
            epoch = now;
            self.with_sink(Some(Instant::now()), |_, sink| {
                if now.sanitized_since(before) {
                    framer.break_off(sink);
                }
                framer.feed(&buffer[..count], sink);
            });
            while self.is_backed_up() {
                self.state.lock().held_back = Instant::now();
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        self.with_sink(None, |_, sink| framer.break_off(sink));
        ended.map(drop)
    }
}

impl Recorder {
    /// Takes streams for ever. A reset does not end their connections, since it ends no recording.
    pub async fn serve(self: Arc<Self>, Port { datagrams, listener }: Port) {
        let (intake, admission) = (&self.intake, self.lasting_admission(MAX_SENDERS));
        let listener = listener.watched(self.journal.clone(), Default::default());
        tokio::join!(
            intake.take_datagrams(&datagrams, &self.settings.admission),
            intake.keep_time(),
            listener.serve("stream", admission, b"", |stream| intake.clone().take_connection(stream)),
        );
    }

    pub(crate) fn lasting_admission(&self, limit: usize) -> Admission {
        let Admission { max_connections, allow, .. } = self.settings.admission.clone();
        Admission { max_connections: max_connections.min(limit), allow, lifetime: Arc::new(Default::default) }
    }

    /// Never waits.
    pub fn reception(&self) -> Reception {
        let state = self.intake.state.lock();
        Reception { counts: state.counts, overrun: state.tray.overrun }
    }
}
