//! Simulates replies that arrive in several TCP segments.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// How many bytes at the start of a reply go out in pieces.
const SPLIT_BYTES: u64 = 100;
/// The pause between two pieces. The runtime's timer rounds it up to about a millisecond.
const PAUSE: Duration = Duration::from_micros(500);

/// Cuts the start of one connection's current reply into pieces.
#[derive(Default)]
pub(crate) struct ReplySplitter {
    piece_size: AtomicU64,
    /// How many bytes of the reply are still to go out in pieces.
    bytes_left: AtomicU64,
    /// Whether the last bytes that were sent were a piece.
    is_pause_due: AtomicBool,
}

impl ReplySplitter {
    /// Begins a reply. With a `piece_size` of 0 it goes out whole.
    pub fn begin_reply(&self, piece_size: u64) {
        self.piece_size.store(piece_size, Relaxed);
        self.bytes_left.store(if piece_size == 0 { 0 } else { SPLIT_BYTES }, Relaxed);
    }

    pub fn is_splitting(&self) -> bool {
        self.bytes_left.load(Relaxed) > 0
    }

    /// Waits until the next piece is due, and returns how many of `wanted` bytes it may have.
    pub async fn next_piece(&self, wanted: u64) -> u64 {
        if self.is_pause_due.load(Relaxed) {
            tokio::time::sleep(PAUSE).await;
        }
        let bytes_left = self.bytes_left.load(Relaxed);
        self.is_pause_due.store(bytes_left > 0, Relaxed);
        if bytes_left == 0 {
            return wanted;
        }
        let size = wanted.min(self.piece_size.load(Relaxed));
        self.bytes_left.store(bytes_left.saturating_sub(size), Relaxed);
        size
    }
}
