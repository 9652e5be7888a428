//! Runs the server on a UDP port. The server has its own thread, since its feeds block on the disk.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use rmm_device::{Clock, Device};
use rmm_net::{Admission, Datagrams};

use crate::missions::ModuleMissions;
use crate::pdu::HEADER_LEN;
use crate::{Now, Server, Settings, T1};

/// The receive buffer's size, which is enough for any PDU from a client.
const MAX_REQUEST: usize = 4096;
const QUEUED_REQUESTS: usize = 256;

struct ServerThread {
    requests: Option<SyncSender<(Vec<u8>, SocketAddr)>>,
    /// A channel that carries no messages, and closes when the thread ends.
    ended: Receiver<()>,
}

impl ServerThread {
    /// Queues a request. If there is no room it is lost, and its client tries again.
    fn queue_request(&self, datagram: &[u8], from: SocketAddr) {
        if let Some(requests) = &self.requests {
            let _ = requests.try_send((datagram.to_vec(), from));
        }
    }
}

impl Drop for ServerThread {
    /// Stops the thread, and waits up to T1 for it to send its last PDUs before the process ends.
    fn drop(&mut self) {
        self.requests = None;
        let _ = self.ended.recv_timeout(T1);
    }
}

/// Serves clients forever. When the future is dropped, each client is sent one Server Terminate.
pub async fn serve(port: Arc<Datagrams>, admission: Admission, device: Arc<Device>, settings: Settings) {
    let (requests, incoming) = mpsc::sync_channel(QUEUED_REQUESTS);
    let (closed_on_exit, ended) = mpsc::channel();
    let thread_port = port.clone();
    let server_thread = ServerThread { requests: Some(requests), ended };
    let media = device.media.clone();
    let journal = device.journal();
    let clock = device.clock.clone();
    let missions = ModuleMissions { media, journal, settings, max_payload: port.max_length() - HEADER_LEN };
    let work = move || {
        run(&thread_port, &incoming, missions, &clock);
        drop(closed_on_exit);
    };
    if let Err(error) = std::thread::Builder::new().name("irig168".into()).spawn(work) {
        return tracing::error!("irig168: cannot start: {error}");
    }
    let mut buffer = vec![0; MAX_REQUEST];
    loop {
        let received = port.receive_admitted("irig168", &admission, &mut buffer).await;
        server_thread.queue_request(&buffer[..received.length], received.from);
    }
}

fn run(port: &Datagrams, incoming: &Receiver<(Vec<u8>, SocketAddr)>, missions: ModuleMissions, clock: &Clock) {
    let start = Instant::now();
    let now = || Now { steady: start.elapsed(), date: clock.best_time() };
    let mut server = Server::new(missions);
    loop {
        let request = incoming.recv_timeout(server.deadline().unwrap_or(Duration::MAX).saturating_sub(start.elapsed()));
        match &request {
            Ok((datagram, from)) => server.take(datagram, *from, now()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => server.terminate(now()),
        }
        server.tick(now());
        for (to, pdu) in server.outbox.drain(..) {
            if let Err(error) = port.send_blocking(&pdu, to) {
                tracing::debug!("irig168: cannot send to {to}: {error}");
            }
        }
        if request == Err(RecvTimeoutError::Disconnected) {
            return;
        }
    }
}
