//! Reading and writing a host's memory: our own transactions.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use rmm_wire::sbp2::bus::{Access, Node, Rcode, Response};
use tokio::sync::oneshot;

use crate::link::Request;
use crate::target::Target;

/// Far more than a real bus allows itself, for initiators that run under a debugger or an emulator.
const TIMEOUT: Duration = Duration::from_secs(5);
const TRIES: u32 = 5;

/// The requests that wait for a response, by label.
#[derive(Default)]
pub(crate) struct Outstanding(Mutex<(u32, HashMap<u32, Waiter>)>);

struct Waiter {
    node: u16,
    response: oneshot::Sender<Response>,
}

/// Takes its requests off the list, however the waiting ends.
struct Labels<'a>(&'a Outstanding, Vec<Request<'a>>);

impl Drop for Labels<'_> {
    fn drop(&mut self) {
        let waiting = &mut self.0.0.lock().1;
        self.1.iter().for_each(|request| _ = waiting.remove(&request.label));
    }
}

impl Outstanding {
    /// A response that is late, or from another node, is dropped.
    pub fn complete(&self, node: u16, label: u32, response: Response) {
        let waiting = &mut self.0.lock().1;
        if waiting.get(&label).is_some_and(|waiter| waiter.node == node) {
            waiting.remove(&label).map(|waiter| waiter.response.send(response));
        }
    }

    fn open<'a>(&'a self, node: u16, batch: &[(u64, Access<'a>)]) -> (Labels<'a>, Vec<oneshot::Receiver<Response>>) {
        let (last, waiting) = &mut *self.0.lock();
        let label = |&(offset, access)| {
            let (response, receiver) = oneshot::channel();
            *last = last.wrapping_add(1);
            waiting.insert(*last, Waiter { node, response });
            (Request { label: *last, offset, access }, receiver)
        };
        let (requests, receivers) = batch.iter().map(label).unzip();
        (Labels(self, requests), receivers)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Memory<'a> {
    pub target: &'a Target,
    pub node: Node,
}

impl Memory<'_> {
    /// `length` is within every speed's payload.
    pub async fn read(self, offset: u64, length: usize) -> Response {
        self.run(&[(offset, Access::Read(length))]).await
    }

    pub async fn write(self, offset: u64, data: &[u8]) -> Result<(), Rcode> {
        self.run(&[(offset, Access::Write(data))]).await.map(drop)
    }

    pub async fn gather(self, parts: &[Range<u64>]) -> Response {
        let read = |part: &Range<u64>| (part.start, Access::Read((part.end - part.start) as usize));
        self.run(&parts.iter().map(read).collect::<Vec<_>>()).await
    }

    /// `parts` have room for exactly `data`.
    pub async fn scatter(self, parts: &[Range<u64>], mut data: &[u8]) -> Result<(), Rcode> {
        let write = |part: &Range<u64>| {
            (part.start, Access::Write(data.split_off(..(part.end - part.start) as usize).unwrap_or_default()))
        };
        self.run(&parts.iter().map(write).collect::<Vec<_>>()).await.map(drop)
    }

    /// What all of them read, in their order.
    async fn run(self, transactions: &[(u64, Access<'_>)]) -> Response {
        let mut data = Vec::new();
        for batch in transactions.chunks(self.target.bus.depth()) {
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
        let (labels, receivers) = self.target.outstanding.open(self.node.id, batch);
        self.target.bus.send(self.node, &labels.1).await?;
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
