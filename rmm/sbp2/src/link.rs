//! The target's interface to a bus, virtual or real.

use futures_util::future::BoxFuture;
use rmm_wire::sbp2::bus::{Access, Node, Rcode};

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    /// Identifies the request. Its response has the same label.
    pub label: u32,
    pub offset: u64,
    pub access: Access<'a>,
}

/// The target's calls to a bus. In the other direction, the bus tells the target of requests, responses, resets and
/// nodes that leave.
pub(crate) trait Bus: Send + Sync {
    /// How many requests one login may have in flight.
    fn max_in_flight(&self) -> usize;

    fn send<'a>(&'a self, to: Node, requests: &'a [Request<'a>]) -> BoxFuture<'a, Result<(), Rcode>>;

    /// Causes a bus reset.
    fn reset(&self);

    /// Leaves the bus.
    fn close(&self);
}
