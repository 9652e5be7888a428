//! Reorders one source's pieces (datagram payloads), and counts the lost, repeated and late ones.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Sink;
use crate::assembly::Assembly;
use crate::wire::{Label, Piece, Position};

/// How long pieces wait for a missing one before them.
pub const REORDER_TIMEOUT: Duration = Duration::from_millis(50);
const MAX_WAITING: usize = 64;
/// How many pieces, and how many gaps, are remembered.
const HISTORY_LEN: usize = 256;
/// The largest jump in sequence numbers that counts as loss. A larger jump means that the sender has restarted.
const MAX_LEAP: u32 = 1 << 20;

struct WaitingPiece {
    label: Label,
    bytes: Vec<u8>,
    since: Instant,
}

/// A range of positions that was counted as lost. `from` is the first missing position, and `to` is where the stream
/// resumed.
struct Gap {
    from: Position,
    to: Position,
    counted_lost: u32,
}

/// Puts one source's pieces in sequence order and passes them on for reassembly.
#[derive(Default)]
pub(crate) struct Reorderer {
    assembly: Assembly,
    /// The first and the last piece that were passed on.
    first: Option<Position>,
    last: Option<Label>,
    waiting: Vec<WaitingPiece>,
    /// A piece with an old sequence number. The next piece shows whether it is late or the sender has restarted.
    stray: Option<WaitingPiece>,
    /// The positions and checksums of recent pieces, for detecting repeats. The checksum is needed because some
    /// equipment gives two datagrams the same number.
    seen: VecDeque<(Position, u32)>,
    gaps: VecDeque<Gap>,
}

/// How far `to` is after `from`, as the difference in sequence numbers and the offset of `to`. `None` if `to` is
/// earlier or too far ahead.
fn distance(from: Position, to: Position, mask: u32) -> Option<(u32, u32)> {
    let numbers = to.sequence.wrapping_sub(from.sequence) & mask;
    (numbers <= MAX_LEAP.min(mask / 2) && (numbers > 0 || to.offset >= from.offset)).then_some((numbers, to.offset))
}

fn remember<T>(history: &mut VecDeque<T>, item: T) {
    if history.len() == HISTORY_LEN {
        history.pop_front();
    }
    history.push_back(item);
}

impl Reorderer {
    pub fn held(&self) -> usize {
        self.assembly.held() + self.waiting.iter().chain(&self.stray).map(|piece| piece.bytes.len()).sum::<usize>()
    }

    pub fn gives_offsets(&self) -> Option<bool> {
        self.assembly.gives_offsets
    }

    pub fn take(&mut self, piece: Piece<'_>, now: Instant, sink: &mut Sink<'_>) {
        let Piece { label, bytes } = piece;
        let position = label.position;
        let mask = label.sequence_mask;
        if let Some(stray) = self.stray.take() {
            let continues_stream = self.last.is_some_and(|last| distance(last.next, position, mask).is_some());
            let follows_stray = distance(stray.label.next, position, mask).is_some_and(|it| it.0 < MAX_WAITING as u32);
            if follows_stray && !continues_stream { self.restart(&stray, sink) } else { self.handle_late(&stray, sink) }
        }
        let fingerprint = (position, crc32c::crc32c(bytes));
        let expected = self.last.map_or(position, |last| last.next);
        if (position != expected || self.last.is_none()) && self.seen.contains(&fingerprint) {
            sink.counts.repeated += 1;
            return;
        }
        remember(&mut self.seen, fingerprint);
        let contains_position = |gap: &&mut Gap| {
            distance(gap.from, position, mask).is_some_and(|it| Some(it) < distance(gap.from, gap.to, mask))
        };
        let is_before = |other: Position| {
            distance(position, other, mask).is_some_and(|it| position != other && it.0 <= MAX_WAITING as u32)
        };
        if self.last.is_none()
            && (piece.begins_within_a_packet() || !self.waiting.iter().all(|it| is_before(it.label.position)))
        {
            // The start of this piece's packet may still arrive, out of order.
            self.waiting.push(WaitingPiece { label, bytes: bytes.to_vec(), since: now });
            self.release(self.waiting.len() > MAX_WAITING, sink);
        } else if position == expected || self.last.is_some_and(|last| last.position == position) {
            sink.counts.late += u64::from(!self.waiting.is_empty());
            self.pass_on(label, bytes, sink);
            self.release(false, sink);
        } else if distance(expected, position, mask).is_some() {
            self.waiting.push(WaitingPiece { label, bytes: bytes.to_vec(), since: now });
            self.release(self.waiting.len() > MAX_WAITING, sink);
        } else if let Some(gap) = self.gaps.iter_mut().find(contains_position) {
            sink.counts.late += 1;
            sink.counts.lost = sink.counts.lost.saturating_sub(u64::from(gap.counted_lost > 0));
            gap.counted_lost = gap.counted_lost.saturating_sub(1);
        } else if self.seen.len() <= MAX_WAITING && self.first.is_some_and(is_before) {
            self.handle_late(&WaitingPiece { label, bytes: bytes.to_vec(), since: now }, sink);
        } else {
            self.stray = Some(WaitingPiece { label, bytes: bytes.to_vec(), since: now });
        }
    }

    fn restart(&mut self, first: &WaitingPiece, sink: &mut Sink<'_>) {
        self.end(sink);
        self.seen.push_back((first.label.position, crc32c::crc32c(&first.bytes)));
        self.pass_on(first.label, &first.bytes, sink);
    }

    /// Counts a late piece. Its complete packets are delivered only if the history still covers the whole stream, which
    /// proves that the piece is not a repeat.
    fn handle_late(&self, WaitingPiece { label, bytes, .. }: &WaitingPiece, sink: &mut Sink<'_>) {
        sink.counts.late += 1;
        if self.seen.len() < HISTORY_LEN {
            Assembly::default().take(label.content, bytes, sink);
        }
    }

    fn pass_on(&mut self, label: Label, bytes: &[u8], sink: &mut Sink<'_>) {
        self.assembly.take(label.content, bytes, sink);
        self.first.get_or_insert(label.position);
        self.last = Some(label);
    }

    fn begin_with_earliest(&mut self, sink: &mut Sink<'_>) {
        let Some(Label { position, sequence_mask, .. }) = self.waiting.first().map(|it| it.label) else { return };
        let before_all = Position { sequence: position.sequence.wrapping_sub(MAX_WAITING as u32), offset: 0 };
        let ahead =
            |&at: &usize| distance(before_all, self.waiting[at].label.position, sequence_mask).unwrap_or((u32::MAX, 0));
        let piece = self.waiting.remove((0..self.waiting.len()).min_by_key(ahead).unwrap_or(0));
        self.pass_on(piece.label, &piece.bytes, sink);
    }

    /// Passes on the waiting pieces that are next in order. If `skip_gap` is set, one gap is first counted as lost.
    fn release(&mut self, mut skip_gap: bool, sink: &mut Sink<'_>) {
        if self.last.is_none() && skip_gap {
            skip_gap = false;
            self.begin_with_earliest(sink);
        }
        while let Some(Label { next, sequence_mask, .. }) = self.last
            && let distances = self.waiting.iter().map(|piece| distance(next, piece.label.position, sequence_mask))
            && let Some((at, ahead)) = distances.enumerate().min_by_key(|(_, ahead)| *ahead)
        {
            let to = self.waiting[at].label.position;
            if let Some((numbers, offset)) = ahead
                && to != next
            {
                if !skip_gap {
                    return;
                }
                skip_gap = false;
                let counted_lost = numbers + u32::from(offset > 0);
                sink.counts.lost += u64::from(counted_lost);
                self.assembly.note_gap(numbers, sink);
                remember(&mut self.gaps, Gap { from: next, to, counted_lost });
            }
            let piece = self.waiting.remove(at);
            self.pass_on(piece.label, &piece.bytes, sink);
        }
    }

    /// Stops waiting for the pieces that are missing before any piece that arrived by `moment`.
    pub fn give_up(&mut self, moment: Instant, sink: &mut Sink<'_>) {
        while self.waiting.iter().any(|piece| piece.since <= moment) {
            self.release(true, sink);
        }
        if let Some(stray) = self.stray.take_if(|stray| stray.since <= moment) {
            self.restart(&stray, sink);
        }
    }

    /// Ends the stream: passes on all waiting pieces, and resets so that the next piece starts a new stream.
    pub fn end(&mut self, sink: &mut Sink<'_>) {
        while !self.waiting.is_empty() {
            self.release(true, sink);
        }
        self.assembly.note_gap(u32::MAX, sink);
        *self = Self::default();
    }

    /// Clears the history, so that datagrams seen before count as a restarted stream and not as repeats.
    pub fn forget(&mut self) {
        self.seen.clear();
        self.gaps.clear();
    }
}
