//! Adds and removes UDP destinations and TCP readers.

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc as blocking;
use std::time::Duration;

use rmm_device::recorder::{Channels, Destination, Outlet};
use rmm_device::{Error, Refusal};
use tokio::task::JoinSet;

use crate::outlets::{LiveState, Outlets, UdpOutlet};
use crate::udp_link::UdpLink;
use crate::{Recorder, refused};

const MAX_OUTLETS: usize = 16;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

impl Recorder {
    fn check_destination(&self, to: SocketAddr) -> Result<(), Error> {
        let is_allowed = to.ip().is_multicast() || self.settings.admission.allows(to.ip());
        if is_allowed { Ok(()) } else { Err(refused("the destination is not on the allow-list")) }
    }

    /// The initial state of an outlet to `to`. The recorder's own port gets only replays, since live data would loop.
    fn initial_live_state(&self, to: SocketAddr) -> LiveState {
        if self.is_own_port(to) { LiveState::ReplayOnly } else { LiveState::New }
    }

    pub(crate) fn open_udp(
        &self,
        Destination { to, format, channels }: Destination,
        outlets: &Outlets,
    ) -> Result<UdpOutlet, Error> {
        self.check_destination(to)?;
        let _runtime = self.runtime.enter();
        let format = format.unwrap_or(self.settings.format);
        let socket = self.settings.network.stream_port(0, None)?;
        Ok(UdpOutlet::new(
            UdpLink::new(socket, to, outlets.shared.clone()),
            format,
            outlets.subscription(channels, self.initial_live_state(to)),
        ))
    }

    /// Adds a UDP destination, or adds channels to an existing destination.
    pub fn publish(&self, destination: Destination) -> Result<(), Error> {
        let mut udp_outlets = self.outlets.udp.lock();
        let existing = udp_outlets.iter().position(|udp| udp.link.to == destination.to);
        match existing.map(|at| (at, destination.channels.with(&udp_outlets[at].subscription.channels))) {
            Some((at, channels)) if destination.format.is_none_or(|it| it == udp_outlets[at].format) => {
                udp_outlets[at].subscription.set_channels(channels)
            }
            Some((at, channels)) => {
                udp_outlets[at] = self.open_udp(Destination { channels, ..destination }, &self.outlets)?
            }
            None if udp_outlets.len() < MAX_OUTLETS => udp_outlets.push(self.open_udp(destination, &self.outlets)?),
            None => return Err(refused(&format!("there are {MAX_OUTLETS} destinations already"))),
        }
        Ok(())
    }

    /// Removes `channels` from every UDP destination, and drops the destinations that have none left.
    pub fn unpublish(&self, channels: &Channels) {
        self.outlets.udp.lock().retain_mut(|udp| {
            self.outlets.finish(udp);
            udp.subscription.channels = udp.subscription.channels.without(channels);
            !udp.subscription.channels.is_empty()
        });
    }

    /// Listens for TCP readers, and returns the port.
    pub fn publish_tcp(&self, port: u16, channels: Channels) -> Result<u16, Error> {
        let _runtime = self.runtime.enter();
        let mut listening = self.outlets.listening.lock();
        if listening.is_some() {
            return Err(Refusal::AlreadySo.into());
        }
        let listener = self.settings.network.listen(port)?.watched(self.journal.clone(), Default::default());
        let port = listener.port();
        let media = self.media.clone();
        let mut task = JoinSet::new();
        let outlets = self.outlets.clone();
        let admission = self.admission_kept_on_reset(MAX_OUTLETS);
        let send_packets =
            move |stream| outlets.add_tcp_reader(stream, channels.clone(), LiveState::New, media.clone());
        task.spawn(listener.serve("publish", admission, b"", send_packets));
        *listening = Some((port, task));
        Ok(port)
    }

    /// Connects to a reader, such as another recorder.
    pub fn publish_tcp_to(&self, to: SocketAddr, channels: Channels) -> Result<(), Error> {
        self.check_destination(to)?;
        if self.outlets.tcp.lock().iter().filter(|reader| !reader.queue.is_closed()).count() >= MAX_OUTLETS {
            return Err(refused(&format!("there are {MAX_OUTLETS} connections already")));
        }
        let network = self.settings.network.clone();
        let (done, connected) = blocking::channel();
        self.runtime
            .spawn(async move { done.send(tokio::time::timeout(CONNECT_TIMEOUT, network.connect(to)).await).is_ok() });
        let stream = connected.recv().map_err(io::Error::other)?.unwrap_or_else(|timeout| Err(timeout.into()));
        let stream = stream.map_err(|error| refused(&format!("cannot connect to {to}: {error}")))?;
        let send_packets =
            self.outlets.add_tcp_reader(stream, channels, self.initial_live_state(to), self.media.clone());
        let shared = self.outlets.shared.clone();
        // A reader that connected to us may leave silently, but losing an outgoing connection is a failure.
        self.runtime.spawn(async move {
            if let Err(error) = send_packets.await {
                shared.loss_reporter.report_error(format_args!("{to} gets no more: {error}"));
            }
        });
        Ok(())
    }

    /// Closes the listening port, and closes each connection once its queued packets are sent.
    pub fn unpublish_tcp(&self) -> Result<(), Error> {
        let listening = self.outlets.listening.lock().take();
        let mut readers = std::mem::take(&mut *self.outlets.tcp.lock());
        for reader in &mut readers {
            reader.scrambler.release(&mut |held| _ = reader.queue.push(held.into()));
        }
        if listening.is_none() && readers.is_empty() { Err(Refusal::AlreadySo.into()) } else { Ok(()) }
    }

    pub fn tcp_port(&self) -> Option<u16> {
        self.outlets.listening.lock().as_ref().map(|(port, _)| *port)
    }

    pub fn outlets(&self) -> Vec<Outlet> {
        let describe = |to, format, channels: &Channels| Outlet { to, format, channels: channels.to_string() };
        let mut all: Vec<_> = self
            .outlets
            .udp
            .lock()
            .iter()
            .map(|it| describe(it.link.to, Some(it.format), &it.subscription.channels))
            .collect();
        let readers = self.outlets.tcp.lock();
        all.extend(
            readers
                .iter()
                .filter(|it| !it.queue.is_closed())
                .map(|it| describe(it.queue.to, None, &it.subscription.channels)),
        );
        all
    }
}
