//! The virtual bus: each connection to a Unix socket is a host's node.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rmm_net::Shaper;
use rmm_wire::STALL_TIMEOUT;
use rmm_wire::sbp2::bus::{self, Access, CONFIGURATION_ROM, Node, REGISTERS, Rcode, Response};
use rmm_wire::sbp2::frame::{self, Body, Frame, HEADER_LEN, MODULE};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, watch};

use crate::config_rom;
use crate::link::{Bus, Request};
use crate::target::Target;

const REGISTER_BASE: u64 = REGISTERS + 0x1_0000;
/// The BUSY_TIMEOUT register, which Linux writes after it logs in to a target.
const BUSY_TIMEOUT: u64 = REGISTERS + 0x210;
/// The highest node ID. A bus has 63 nodes.
const LAST_NODE: u16 = 0xFFFE;
const QUEUE_LENGTH: usize = 4;

/// Frames, with the generation that they belong to.
type OutgoingFrames = (u32, Vec<u8>);

struct SocketBus {
    path: PathBuf,
    rom: Vec<u8>,
    generation: watch::Sender<u32>,
    nodes: Mutex<HashMap<u16, mpsc::Sender<OutgoingFrames>>>,
    target: OnceLock<Weak<Target>>,
}

pub(crate) fn start(path: &Path, scsi: Arc<rmm_scsi::Target>, shaper: Arc<Shaper>) -> io::Result<Arc<Target>> {
    let listener = listen(path)?;
    let rom = config_rom::full_rom(scsi.device().identity(), REGISTER_BASE);

    let socket = Arc::new(SocketBus {
        path: path.to_owned(),
        rom,
        generation: watch::Sender::new(1),
        nodes: Mutex::default(),
        target: OnceLock::new(),
    });
    let target = Target::new(socket.clone(), Node { id: MODULE, generation: 1 }, REGISTER_BASE, scsi, shaper);
    socket.target.get_or_init(|| Arc::downgrade(&target));
    target.spawn(accept(listener, socket, target.clone()));
    Ok(target)
}

/// Listens at `path`. An existing file is replaced only if it is a socket that nobody listens on.
fn listen(path: &Path) -> io::Result<UnixListener> {
    if let Ok(found) = path.symlink_metadata() {
        match std::os::unix::net::UnixStream::connect(path) {
            _ if !found.file_type().is_socket() => {
                return Err(io::Error::other("something other than a socket has that name"));
            }
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => std::fs::remove_file(path)?,
            _ => return Err(io::Error::other("another program listens there")),
        }
    }
    UnixListener::bind(path)
}

async fn accept(listener: UnixListener, socket: Arc<SocketBus>, target: Arc<Target>) {
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("sbp2: cannot accept a host: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let mut nodes = socket.nodes.lock();
        let Some(id) = (MODULE + 1..=LAST_NODE).find(|id| !nodes.contains_key(id)) else {
            tracing::warn!("sbp2: a host is refused, since the bus has its 63 nodes");
            continue;
        };
        let (queue, frames) = mpsc::channel(QUEUE_LENGTH);
        nodes.insert(id, queue.clone());
        target.spawn(HostConnection { socket: socket.clone(), target: target.clone(), id, queue }.run(stream, frames));
    }
}

impl Bus for SocketBus {
    fn max_in_flight(&self) -> usize {
        64
    }

    fn send<'a>(&'a self, to: Node, requests: &'a [Request<'a>]) -> BoxFuture<'a, Result<(), Rcode>> {
        Box::pin(async move {
            let queue = self.nodes.lock().get(&to.id).cloned().ok_or(Rcode::NO_ACK)?;
            let mut bytes =
                Vec::with_capacity(requests.iter().map(|request| HEADER_LEN + request.access.length()).sum());
            for &Request { label, offset, access } in requests {
                Frame { node: to, label, body: Body::Request { offset, access } }.emit(&mut bytes);
            }
            queue.send((to.generation, bytes)).await.or(Err(Rcode::NO_ACK))
        })
    }

    fn reset(&self) {
        // The target is told before the hosts are, so that it is ready for their reconnects.
        self.generation.send_modify(|generation| {
            *generation = generation.wrapping_add(1);
            if let Some(target) = self.target.get().and_then(Weak::upgrade) {
                target.bus_reset(Node { id: MODULE, generation: *generation });
            }
        });
    }

    fn close(&self) {
        // It does no harm if someone else has removed the socket already.
        let _ = std::fs::remove_file(&self.path);
    }
}

/// One host's connection.
struct HostConnection {
    socket: Arc<SocketBus>,
    target: Arc<Target>,
    id: u16,
    queue: mpsc::Sender<OutgoingFrames>,
}

impl HostConnection {
    async fn run(self, mut stream: UnixStream, frames: mpsc::Receiver<OutgoingFrames>) {
        let (input, output) = stream.split();
        let Err(error) = tokio::select! {
            result = self.read(input) => result,
            result = self.write(output, frames) => result,
        };
        if !matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) {
            tracing::warn!("sbp2: node {:04X} is unplugged: {error}", self.id);
        }
        self.target.node_left(self.id);
        self.socket.nodes.lock().remove(&self.id);
    }

    async fn read(&self, input: ReadHalf<'_>) -> io::Result<std::convert::Infallible> {
        let mut input = BufReader::with_capacity(32 << 10, input);
        let mut header = [0; HEADER_LEN];
        let mut data = Vec::new();
        loop {
            input.read_exact(&mut header).await?;
            let length = frame::length(&header).map_err(|fault| io::Error::other(format!("in a frame, {fault}")))?;
            data.resize(length - HEADER_LEN, 0);
            input.read_exact(&mut data).await?;
            let frame = Frame::parse(&header, &data);
            let generation = *self.socket.generation.borrow();
            let node = Node { id: self.id, generation };
            let is_current = frame.node.generation == generation;
            match frame.body {
                Body::BusReset => self.socket.reset(),
                Body::Response { result, .. } => {
                    self.target.outstanding.complete(self.id, frame.label, result.map(<[u8]>::to_vec))
                }
                Body::Request { offset, access } => {
                    let response = if is_current { self.answer(node, offset, access) } else { Err(Rcode::GENERATION) };
                    let mut bytes = Vec::new();
                    Frame { node, ..frame }.emit_response(&header, &response, &mut bytes);
                    self.queue.send((generation, bytes)).await.map_err(io::Error::other)?;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Answers the requests that a real controller's driver would answer itself, and passes other requests to the
    /// target.
    fn answer(&self, from: Node, offset: u64, access: Access<'_>) -> Response {
        match (bus::window(self.socket.rom.len(), CONFIGURATION_ROM, offset, access.length()), access) {
            (Some(part), Access::Read(_)) => Ok(self.socket.rom[part].to_vec()),
            (Some(_), Access::Write(_)) => Err(Rcode::TYPE),
            (None, Access::Write([_, _, _, _])) if offset == BUSY_TIMEOUT => Ok(Vec::new()),
            (None, _) => self.target.answer(from, offset, access),
        }
    }

    /// Sends frames to the host. A reset is announced before
    /// any frame of its generation, and no frame of an earlier one follows.
    async fn write(
        &self,
        mut output: WriteHalf<'_>,
        mut frames: mpsc::Receiver<OutgoingFrames>,
    ) -> io::Result<std::convert::Infallible> {
        let mut resets = self.socket.generation.subscribe();
        let mut announced_generation = None;
        let mut next = None::<OutgoingFrames>;
        loop {
            let generation = *resets.borrow_and_update();
            if announced_generation != Some(generation) {
                announced_generation = Some(generation);
                let mut notice = Vec::new();
                Frame { node: Node { id: self.id, generation }, label: 0, body: Body::BusReset }.emit(&mut notice);
                tokio::time::timeout(STALL_TIMEOUT, output.write_all(&notice)).await??;
            }
            if let Some((frame_generation, bytes)) = next.take()
                && frame_generation == generation
            {
                tokio::time::timeout(STALL_TIMEOUT, output.write_all(&bytes)).await??;
            }
            tokio::select! {
                _ = resets.changed() => {}
                outgoing = frames.recv() => next = outgoing,
            }
        }
    }
}
