//! A listening port, and the accept loop that every service runs.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::Stream;

const BACKLOG: u32 = 1024;
/// Accepting fails while the process is out of descriptors; retrying at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Who gets a connection to a service, and for how long.
#[derive(Clone)]
pub struct Admission {
    pub max_connections: usize,
    /// Gives each new connection the token that ends it.
    pub lifetime: Arc<dyn Fn() -> CancellationToken + Send + Sync>,
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    /// Port 0 picks a free one. Must be called within the runtime.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn accept(&self) -> io::Result<Stream> {
        Stream::new(self.socket.accept().await?.0)
    }

    /// Runs `handle` on each connection, for ever. One past the limit gets `busy` and is closed.
    pub async fn serve<F>(self, service: &'static str, admission: Admission, busy: &[u8], handle: impl Fn(Stream) -> F)
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let seats = Arc::new(Semaphore::new(admission.max_connections));
        loop {
            let stream = match self.accept().await {
                Ok(stream) => stream,
                Err(error) if error.kind() == io::ErrorKind::NotConnected => continue,
                Err(error) => {
                    tracing::warn!("{service}: cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let span = tracing::warn_span!("host", service = %service, peer = %stream.peer());
            let Ok(seat) = seats.clone().try_acquire_owned() else {
                let limit = admission.max_connections;
                tracing::warn!(parent: &span, "refused: the limit of {limit} connections is reached");
                // A new socket has room for a line, so this does not wait for the peer.
                let _ = stream.send(busy).await;
                continue;
            };
            let (lifetime, connection) = ((admission.lifetime)(), handle(stream));
            let run = async move {
                tracing::debug!("connected");
                match lifetime.run_until_cancelled(connection).await {
                    Some(Err(error)) if !is_hang_up(&error) => tracing::warn!("closed: {error}"),
                    _ => tracing::debug!("closed"),
                }
                drop(seat);
            };
            tokio::spawn(run.instrument(span));
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
}
