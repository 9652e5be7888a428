//! Where replayed packets go: UDP destinations and TCP connections.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc as blocking};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmm_device::recorder::{Channels, Destination, Outlet};
use rmm_device::{Error, Media, Refusal};
use rmm_net::{Datagrams, Stream};
use rmm_packet::Packet;
use rmm_stream::{Format, Packer};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use crate::Recorder;

const MAX_OUTLETS: usize = 16;
const QUEUED_PACKETS: usize = 32;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const WATCH: Duration = Duration::from_millis(50);
/// A TCP reader holds the replay up for no longer than this.
const READER_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Udp {
    to: SocketAddr,
    format: Format,
    channels: Channels,
    /// Its own, so that a receiver takes each destination for a source of its own.
    socket: Datagrams,
    packer: Packer,
    has_failed: bool,
}

impl Udp {
    /// `None` sends what is left of the last packet.
    fn send(&mut self, packet: Option<Packet<'_>>) {
        let mut send = |datagram: &[u8]| {
            if let Err(error) = self.socket.send_blocking(datagram, self.to)
                && !std::mem::replace(&mut self.has_failed, true)
            {
                tracing::warn!("cannot send to {}: {error}; does --bind name an address that reaches it?", self.to);
            }
        };
        match packet {
            Some(packet) => self.packer.push(packet, &mut send),
            None => self.packer.flush(&mut send),
        }
    }
}

#[derive(Clone)]
struct Tcp {
    to: SocketAddr,
    channels: Arc<Channels>,
    queue: mpsc::Sender<Arc<[u8]>>,
    given_up: Arc<Notify>,
}

#[derive(Default)]
pub(crate) struct Outlets {
    udp: Mutex<Vec<Udp>>,
    tcp: Mutex<Vec<Tcp>>,
    /// The port that TCP readers connect to, and the task that accepts them.
    listening: Mutex<Option<(u16, JoinSet<()>)>>,
}

impl Outlets {
    pub fn only(udp: Udp) -> Self {
        Self { udp: Mutex::new(vec![udp]), ..Self::default() }
    }

    /// Returns the bytes that went out by UDP, where nothing else holds a sender back.
    pub fn send(&self, packet: Packet<'_>, goes_on: impl Fn() -> bool) -> usize {
        let (channel, mut copy, mut sent) = (packet.header.stamp.channel, None::<Arc<[u8]>>, 0);
        for udp in self.udp.lock().iter_mut().filter(|udp| udp.channels.has(channel)) {
            udp.send(Some(packet));
            sent = packet.bytes().len();
        }
        let readers = self.tcp.lock().clone();
        for reader in readers.iter().filter(|reader| reader.channels.has(channel)) {
            self.wait_for(reader, || reader.queue.capacity() > 0 || !goes_on());
            // A reader that has gone, or was given up, misses it.
            let _ = reader.queue.try_send(copy.get_or_insert_with(|| Arc::from(packet.bytes())).clone());
        }
        sent
    }

    pub fn flush(&self) {
        self.udp.lock().iter_mut().for_each(|udp| udp.send(None));
    }

    /// Returns once the sockets have everything.
    pub fn drain(&self, goes_on: impl Fn() -> bool) {
        self.flush();
        for udp in self.udp.lock().iter().filter(|udp| udp.socket.flush_blocking().is_err()) {
            tracing::warn!("the last datagrams for {} have not left; is there such a host?", udp.to);
        }
        let readers = self.tcp.lock().clone();
        readers.iter().for_each(|it| self.wait_for(it, || it.queue.capacity() == QUEUED_PACKETS || !goes_on()));
    }

    fn wait_for(&self, reader: &Tcp, is_done: impl Fn() -> bool) {
        let start = Instant::now();
        while !is_done() && !reader.queue.is_closed() {
            if start.elapsed() > READER_PATIENCE {
                tracing::warn!("{} has stopped reading, and gets no more", reader.to);
                reader.given_up.notify_one();
                return self.tcp.lock().retain(|other| !other.queue.same_channel(&reader.queue));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    /// The reader is listed before this returns. A sanitize resets its connection, and with it goes
    /// whatever was still queued.
    fn feed(
        &self,
        stream: Stream,
        channels: Arc<Channels>,
        media: Arc<Media>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        let ((queue, packets), given_up, epoch) =
            (mpsc::channel(QUEUED_PACKETS), Arc::<Notify>::default(), media.epoch());
        let mut readers = self.tcp.lock();
        readers.retain(|reader| !reader.queue.is_closed());
        readers.push(Tcp { to: stream.peer(), channels, queue, given_up: given_up.clone() });
        async move {
            let is_sanitized = || media.epoch().sanitized_since(epoch);
            let sanitize = async {
                while !is_sanitized() {
                    tokio::time::sleep(WATCH).await;
                }
            };
            tokio::select! {
                sent = pass_on(packets, &stream, is_sanitized) => sent?,
                () = sanitize => {}
                () = given_up.notified() => stream.reset_on_drop(true),
            }
            if is_sanitized() {
                stream.reset_on_drop(true);
            }
            Ok(())
        }
    }
}

async fn pass_on(
    mut packets: mpsc::Receiver<Arc<[u8]>>,
    stream: &Stream,
    must_end: impl Fn() -> bool,
) -> io::Result<()> {
    // A reader may close its own half at once, as `nc -N` does.
    let (mut ignored, mut is_open) = ([0; 256], true);
    loop {
        tokio::select! {
            packet = packets.recv() => match packet.filter(|_| !must_end()) {
                Some(packet) => stream.send(&packet).await?,
                None => return Ok(()),
            },
            count = stream.read(&mut ignored), if is_open => is_open = count? > 0,
            // If it has closed both halves, the keep-alive finds that out.
            () = tokio::time::sleep(WATCH), if !is_open => if stream.is_gone() {
                return Ok(());
            },
        }
    }
}

fn refused(why: &str) -> Error {
    io::Error::other(why).into()
}

impl Recorder {
    fn may_send_to(&self, to: SocketAddr) -> Result<(), Error> {
        let is_allowed = to.ip().is_multicast() || self.settings.admission.allows(to.ip());
        if is_allowed { Ok(()) } else { Err(refused("the destination is not on the allow-list")) }
    }

    pub(crate) fn open_udp(&self, Destination { to, format, channels }: Destination) -> Result<Udp, Error> {
        self.may_send_to(to)?;
        let (_runtime, format) = (self.runtime.enter(), format.unwrap_or(self.settings.format));
        let socket = self.settings.network.stream_port(0, None)?;
        Ok(Udp { to, format, channels, socket, packer: Packer::new(format), has_failed: false })
    }

    /// Adds a destination, or more channels to one.
    pub fn publish(&self, destination: Destination) -> Result<(), Error> {
        let mut all = self.outlets.udp.lock();
        let old = all.iter().position(|udp| udp.to == destination.to);
        match old.map(|at| (at, destination.channels.with(&all[at].channels))) {
            Some((at, channels)) if destination.format.is_none_or(|it| it == all[at].format) => {
                all[at].channels = channels
            }
            Some((at, channels)) => all[at] = self.open_udp(Destination { channels, ..destination })?,
            None if all.len() < MAX_OUTLETS => all.push(self.open_udp(destination)?),
            None => return Err(refused(&format!("there are {MAX_OUTLETS} destinations already"))),
        }
        Ok(())
    }

    /// Takes channels from every UDP destination. One that has none left goes.
    pub fn unpublish(&self, channels: &Channels) {
        self.outlets.udp.lock().retain_mut(|udp| {
            udp.send(None);
            udp.channels = udp.channels.without(channels);
            !udp.channels.is_empty()
        });
    }

    /// Lets readers connect, and returns the port.
    pub fn publish_tcp(&self, port: u16, channels: Channels) -> Result<u16, Error> {
        let (_runtime, mut listening) = (self.runtime.enter(), self.outlets.listening.lock());
        if listening.is_some() {
            return Err(Refusal::AlreadySo.into());
        }
        let listener = self.settings.network.listen(port)?.watched(self.journal.clone(), Default::default());
        let (port, media, mut task) = (listener.port(), self.media.clone(), JoinSet::new());
        let (outlets, channels, admission) =
            (self.outlets.clone(), Arc::new(channels), self.lasting_admission(MAX_OUTLETS));
        task.spawn(
            listener
                .serve("publish", admission, b"", move |stream| outlets.feed(stream, channels.clone(), media.clone())),
        );
        *listening = Some((port, task));
        Ok(port)
    }

    /// Connects to a reader, such as another recorder.
    pub fn publish_tcp_to(&self, to: SocketAddr, channels: Channels) -> Result<(), Error> {
        self.may_send_to(to)?;
        if self.outlets.tcp.lock().iter().filter(|reader| !reader.queue.is_closed()).count() >= MAX_OUTLETS {
            return Err(refused(&format!("there are {MAX_OUTLETS} connections already")));
        }
        let (network, (done, connected)) = (self.settings.network.clone(), blocking::channel());
        self.runtime
            .spawn(async move { done.send(tokio::time::timeout(CONNECT_TIMEOUT, network.connect(to)).await).is_ok() });
        let stream = connected.recv().map_err(io::Error::other)?.unwrap_or_else(|late| Err(late.into()));
        let stream = stream.map_err(|error| refused(&format!("cannot connect to {to}: {error}")))?;
        self.runtime.spawn(self.outlets.feed(stream, Arc::new(channels), self.media.clone()));
        Ok(())
    }

    /// Closes the port, and each connection after the packets that it is owed.
    pub fn unpublish_tcp(&self) -> Result<(), Error> {
        let listening = self.outlets.listening.lock().take();
        let readers = std::mem::take(&mut *self.outlets.tcp.lock());
        if listening.is_none() && readers.is_empty() { Err(Refusal::AlreadySo.into()) } else { Ok(()) }
    }

    pub fn tcp_port(&self) -> Option<u16> {
        self.outlets.listening.lock().as_ref().map(|(port, _)| *port)
    }

    pub fn outlets(&self) -> Vec<Outlet> {
        let listed = |to, format, channels: &Channels| Outlet { to, format, channels: channels.to_string() };
        let mut all: Vec<_> =
            self.outlets.udp.lock().iter().map(|it| listed(it.to, Some(it.format), &it.channels)).collect();
        let readers = self.outlets.tcp.lock();
        all.extend(readers.iter().filter(|it| !it.queue.is_closed()).map(|it| listed(it.to, None, &it.channels)));
        all
    }
}
