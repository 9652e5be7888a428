//! A listening port, and the accept loop that every service runs.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;
use rmm_journal::{Host, Journal};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::network::Stack;
use crate::stream::Socket;
use crate::{ERROR_PAUSE, Network, Shaper, Stream, kernel, tap};

/// A service's limits on connections: which hosts may connect, how many, and for how long.
#[derive(Clone)]
pub struct Admission {
    pub max_connections: usize,
    /// The networks that hosts may come from. `None` allows all.
    pub allow: Option<Arc<[IpNet]>>,
    /// Gives each new connection the token that ends it.
    pub lifetime: Arc<dyn Fn() -> CancellationToken + Send + Sync>,
}

impl Admission {
    pub fn allows(&self, host: IpAddr) -> bool {
        self.allow.as_ref().is_none_or(|allowed| allowed.iter().any(|network| network.contains(&host.to_canonical())))
    }

    /// Whether `host` may connect to our address `local`. A program on this machine that connects to an interface's
    /// address comes from that address, and counts as 127.0.0.1 too.
    fn allows_connection(&self, host: IpAddr, local: IpAddr) -> bool {
        self.allows(host)
            || (host == local && !local.is_loopback() && self.allows(std::net::Ipv4Addr::LOCALHOST.into()))
    }
}

enum ListeningSocket {
    Kernel(TcpListener),
    Tap(tap::TcpPort),
}

/// A listening TCP port. It stays open until the last clone is dropped.
#[derive(Clone)]
pub struct Listener {
    socket: Arc<ListeningSocket>,
    port: u16,
    network: Network,
    journal: Option<Arc<Journal>>,
    /// The session that accepted connections belong to.
    pub(crate) host: Host,
    pub(crate) shaper: Arc<Shaper>,
}

impl Listener {
    /// Listens on `port`. If `address` is given, the kernel's stack listens only at its IP address, and ignores its
    /// port.
    pub(crate) fn open(network: &Network, address: Option<SocketAddr>, port: u16) -> io::Result<Self> {
        let (port, socket) = match network.stack() {
            Stack::Kernel(scope) => {
                let listener = scope.listen(address, port)?;
                (listener.local_addr()?.port(), ListeningSocket::Kernel(listener))
            }
            Stack::Tap(stack) => {
                let listener = tap::TcpPort::open(stack, port)?;
                (listener.number, ListeningSocket::Tap(listener))
            }
        };
        Ok(Self {
            socket: Arc::new(socket),
            port,
            network: network.clone(),
            journal: None,
            host: Host::default(),
            shaper: Arc::default(),
        })
    }

    /// Makes the listener record its hosts in `journal`, and pass their connections through `shaper`.
    pub fn watched(self, journal: Arc<Journal>, shaper: Arc<Shaper>) -> Self {
        Self { journal: Some(journal), shaper, ..self }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub async fn accept(&self) -> io::Result<Stream> {
        let socket = match &*self.socket {
            ListeningSocket::Kernel(port) => Socket::Kernel(kernel::Connection::new(port.accept().await?.0)?),
            ListeningSocket::Tap(port) => Socket::Tap(port.accept().await?),
        };
        Stream::new(&self.network, socket, self.host.clone(), self.shaper.clone())
    }

    /// Runs `handle` on each connection, for ever. A connection past the limit is sent `busy_reply` and is closed.
    pub async fn serve<F>(
        self,
        service: &'static str,
        admission: Admission,
        busy_reply: &[u8],
        handle: impl Fn(Stream) -> F,
    ) where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let permits = Arc::new(Semaphore::new(admission.max_connections));
        loop {
            let mut stream = match self.accept().await {
                Ok(stream) => stream,
                Err(error) if error.kind() == io::ErrorKind::NotConnected => continue,
                Err(error) => {
                    tracing::warn!("{service}: cannot accept a connection: {error}");
                    tokio::time::sleep(ERROR_PAUSE).await;
                    continue;
                }
            };
            let span = tracing::warn_span!("host", service = %service, peer = %stream.peer());
            if !admission.allows_connection(stream.peer().ip(), stream.local().ip()) {
                tracing::warn!(parent: &span, "refused: the host is not on the allow-list");
                continue;
            }
            let Ok(permit) = permits.clone().try_acquire_owned() else {
                let limit = admission.max_connections;
                tracing::warn!(parent: &span, "refused: the limit of {limit} connections is reached");
                // A new socket has room for a line, so this does not wait for the peer.
                let _ = stream.send(busy_reply).await;
                continue;
            };
            let host = self.journal.as_ref().map(|journal| journal.connect(service, stream.peer())).unwrap_or_default();
            stream.host = host.clone();
            let lifetime = (admission.lifetime)();
            let connection = handle(stream);
            let run = async move {
                tracing::debug!("connected");
                match lifetime.run_until_cancelled(connection).await {
                    Some(Err(error)) if !is_hang_up(&error) => {
                        tracing::warn!("closed: {error}");
                        host.note(error);
                    }
                    _ => tracing::debug!("closed"),
                }
                drop(permit);
            };
            tokio::spawn(run.instrument(span));
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset | io::ErrorKind::ConnectionAborted
    )
}
