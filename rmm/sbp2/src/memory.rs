//! Reading and writing a host's memory: our own transactions.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use rmm_wire::sbp2::bus::{Access, Node, Rcode, Response};
use tokio::sync::oneshot;

use crate::link::Request;
use crate::target::Target;

/// How long a batch of transactions may take. This is far more than
/// a real bus allows itself, for initiators that run under a debugger or an emulator.
const TIMEOUT: Duration = Duration::from_secs(5);
const TRIES: u32 = 5;

/// The requests that wait for a response, by label.
#[derive(Default)]
pub(crate) struct OutstandingRequests(Mutex<Waiters>);

#[derive(Default)]
struct Waiters {
    last_label: u32,
    by_label: HashMap<u32, Waiter>,
}

struct Waiter {
    node: u16,
    response: oneshot::Sender<Response>,
}

/// Requests that are sent together. Dropping it removes them from the outstanding requests, however the wait ends.
struct Batch<'a> {
    outstanding: &'a OutstandingRequests,
    requests: Vec<Request<'a>>,
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let mut waiters = self.outstanding.0.lock();
        for request in &self.requests {
            waiters.by_label.remove(&request.label);
        }
    }
}

impl OutstandingRequests {
    /// Hands `response` to the request that waits for it. A response that is late, or from another node, is dropped.
    pub fn complete(&self, node: u16, label: u32, response: Response) {
        let mut waiters = self.0.lock();
        if waiters.by_label.get(&label).is_some_and(|waiter| waiter.node == node)
            && let Some(waiter) = waiters.by_label.remove(&label)
        {
            waiter.response.send(response).ok();
        }
    }

    fn open<'a>(
        &'a self,
        node: u16,
        transactions: &[(u64, Access<'a>)],
    ) -> (Batch<'a>, Vec<oneshot::Receiver<Response>>) {
        let mut requests = Vec::with_capacity(transactions.len());
        let mut receivers = Vec::with_capacity(transactions.len());
        let mut waiters = self.0.lock();
        for &(offset, access) in transactions {
            let label = waiters.last_label.wrapping_add(1);
            let (response, receiver) = oneshot::channel();
            waiters.last_label = label;
            waiters.by_label.insert(label, Waiter { node, response });
            requests.push(Request { label, offset, access });
            receivers.push(receiver);
        }
        (Batch { outstanding: self, requests }, receivers)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct HostMemory<'a> {
    pub target: &'a Target,
    pub node: Node,
}

impl HostMemory<'_> {
    /// Reads in one transaction, so `length` must fit the payload of every speed.
    pub async fn read(self, offset: u64, length: usize) -> Response {
        self.run(&[(offset, Access::Read(length))]).await
    }

    pub async fn write(self, offset: u64, data: &[u8]) -> Result<(), Rcode> {
        self.run(&[(offset, Access::Write(data))]).await?;
        Ok(())
    }

    pub async fn gather(self, parts: &[Range<u64>]) -> Response {
        let read = |part: &Range<u64>| (part.start, Access::Read((part.end - part.start) as usize));
        self.run(&parts.iter().map(read).collect::<Vec<_>>()).await
    }

    /// Writes `data` to `parts`, which together must be exactly as long.
    pub async fn scatter(self, parts: &[Range<u64>], mut data: &[u8]) -> Result<(), Rcode> {
        let write = |part: &Range<u64>| {
            (part.start, Access::Write(data.split_off(..(part.end - part.start) as usize).unwrap_or_default()))
        };
        self.run(&parts.iter().map(write).collect::<Vec<_>>()).await?;
        Ok(())
    }

    /// Runs the transactions, and returns the bytes that they read, in order.
    async fn run(self, transactions: &[(u64, Access<'_>)]) -> Response {
        let mut data = Vec::new();
        for batch in transactions.chunks(self.target.bus.max_in_flight()) {
            for tries in 1.. {
                match tokio::time::timeout(TIMEOUT, self.try_batch(batch)).await.unwrap_or(Err(Rcode::TIMED_OUT)) {
                    Err(Rcode::BUSY | Rcode::CONFLICT | Rcode::NOT_SENT) if tries < TRIES => {
                        tokio::time::sleep(Duration::from_millis(tries.into())).await;
                    }
                    result => {
                        data.extend(result?);
                        break;
                    }
                }
            }
        }
        Ok(data)
    }

    async fn try_batch(self, batch: &[(u64, Access<'_>)]) -> Response {
        let (pending, receivers) = self.target.outstanding.open(self.node.id, batch);
        self.target.bus.send(self.node, &pending.requests).await?;
        let mut data = Vec::new();
        for (receiver, (_, access)) in receivers.into_iter().zip(batch) {
            match (receiver.await.unwrap_or(Err(Rcode::TIMED_OUT))?, access) {
                (bytes, Access::Read(length)) if bytes.len() != *length => return Err(Rcode::DATA),
                (bytes, Access::Read(_)) => data.extend(bytes),
                (_, Access::Write(_)) => {}
            }
        }
        Ok(data)
    }
}
