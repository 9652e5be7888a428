//! Tracks which bytes are being read, so that a write never hands a reader a mix of old and new.
//!
//! Readers meet a write in one of two ways:
//!
//! - A download spans many reads. It holds an [`OverwriteWatch`], which a write marks; the download then
//!   fails.
//! - `sendfile` gives the socket the cached pages themselves, so a SCSI READ that has long been
//!   answered can still change on its way. It holds a [`Loan`] until the host acknowledges it, and
//!   a write waits for that.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rmm_media::overlap;
use tokio::sync::Notify;

/// How long a write waits for a host to acknowledge a read.
const RECALL_TIMEOUT: Duration = Duration::from_secs(1);

/// The signals by which the media notifies a connection that holds loans.
#[derive(Default)]
pub struct Borrower {
    /// Signalled when a write is waiting. The connection must ask the host to acknowledge what it has read.
    pub recalled: Notify,
    /// Signalled when the write has gone ahead anyway. Lent pages that are still unsent must not be sent.
    pub overruled: Notify,
}

enum Holder {
    Writer,
    Download { is_overwritten: bool },
    Borrower(Arc<Borrower>),
}

#[derive(Default)]
struct ClaimTable {
    next_id: u64,
    claims: HashMap<u64, (Range<u64>, Holder)>,
    writers: usize,
}

impl ClaimTable {
    fn is_being_written(&self, range: &Range<u64>) -> bool {
        self.writers > 0
            && self.claims.values().any(|(held, holder)| matches!(holder, Holder::Writer) && overlap(held, range))
    }
}

#[derive(Default)]
pub(crate) struct Claims {
    table: Mutex<ClaimTable>,
    released: Condvar,
}

/// An entry in the table, until it is dropped.
pub(crate) struct Claim {
    claims: Arc<Claims>,
    id: u64,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut table = self.claims.table.lock();
        if let Some((_, Holder::Writer)) = table.claims.remove(&self.id) {
            table.writers -= 1;
        }
        self.claims.released.notify_all();
    }
}

/// Holds back writes to pages that a socket may still refer to.
pub struct Loan {
    _claim: Claim,
}

/// Detects a write to the bytes of a download.
pub(crate) struct OverwriteWatch(Claim);

impl OverwriteWatch {
    pub fn is_overwritten(&self) -> bool {
        let table = self.0.claims.table.lock();
        matches!(table.claims.get(&self.0.id), Some((_, Holder::Download { is_overwritten: true })))
    }
}

impl Claims {
    fn insert(self: &Arc<Self>, table: &mut ClaimTable, range: Range<u64>, holder: Holder) -> Claim {
        table.next_id += 1;
        table.claims.insert(table.next_id, (range, holder));
        Claim { claims: self.clone(), id: table.next_id }
    }

    pub fn watch(self: &Arc<Self>, range: Range<u64>) -> OverwriteWatch {
        let mut table = self.table.lock();
        let is_overwritten = table.is_being_written(&range);
        OverwriteWatch(self.insert(&mut table, range, Holder::Download { is_overwritten }))
    }

    /// Lends `range` to a connection, or gives `None` while it is being written.
    pub fn lend(self: &Arc<Self>, range: Range<u64>, to: &Arc<Borrower>) -> Option<Loan> {
        let mut table = self.table.lock();
        if table.is_being_written(&range) {
            return None;
        }
        Some(Loan { _claim: self.insert(&mut table, range, Holder::Borrower(to.clone())) })
    }

    /// Claims `range` for a write, which fails the downloads and recalls the loans that overlap it. The write must end
    /// before the claim is dropped.
    pub fn write(self: &Arc<Self>, range: Range<u64>) -> Claim {
        let mut table = self.table.lock();
        let mut loans = Vec::new();
        for (&id, (_, holder)) in table.claims.iter_mut().filter(|(_, (held, _))| overlap(held, &range)) {
            match holder {
                Holder::Writer => {}
                Holder::Download { is_overwritten } => *is_overwritten = true,
                Holder::Borrower(borrower) => {
                    borrower.recalled.notify_one();
                    loans.push(id);
                }
            }
        }
        table.writers += 1;
        let claim = self.insert(&mut table, range, Holder::Writer);
        if !loans.is_empty() {
            let has_open_loan = |table: &mut ClaimTable| loans.iter().any(|id| table.claims.contains_key(id));
            self.released.wait_while_until(&mut table, has_open_loan, Instant::now() + RECALL_TIMEOUT);
            for id in loans {
                if let Some((_, Holder::Borrower(borrower))) = table.claims.remove(&id) {
                    borrower.overruled.notify_one();
                }
            }
        }
        claim
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use super::*;

    fn was_notified(signal: &Notify) -> bool {
        pin!(signal.notified()).poll(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    #[test]
    fn a_write_spoils_only_the_downloads_that_it_touches() {
        let claims = Arc::new(Claims::default());
        let touched = claims.watch(0..10);
        let beside = claims.watch(20..30);
        let write = claims.write(9..20);
        assert!(claims.watch(15..16).is_overwritten());
        drop(write);
        assert!(touched.is_overwritten() && !beside.is_overwritten() && !claims.watch(0..10).is_overwritten());
    }

    #[test]
    fn a_loan_that_comes_back_is_not_overruled() {
        let claims = Arc::new(Claims::default());
        let borrower = Arc::new(Borrower::default());
        let loan = claims.lend(0..10, &borrower).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| claims.write(5..6));
            while !was_notified(&borrower.recalled) {
                std::thread::yield_now();
            }
            assert!(claims.lend(5..6, &borrower).is_none());
            drop(loan);
        });
        assert!(!was_notified(&borrower.overruled));
    }

    #[test]
    fn a_loan_that_stays_out_is_overruled() {
        let claims = Arc::new(Claims::default());
        let borrower = Arc::new(Borrower::default());
        let _loan = claims.lend(0..10, &borrower).unwrap();
        drop(claims.write(5..6));
        assert!(was_notified(&borrower.overruled));
    }
}
