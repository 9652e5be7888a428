//! Reorders one source's pieces (datagram payloads), and counts the lost, repeated and late ones.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Sink;
use crate::assembly::PacketAssembler;
use crate::wire::{Piece, Position, TransferHeader};

/// How long datagrams that are out of order wait for a missing earlier datagram.
pub const REORDER_TIMEOUT: Duration = Duration::from_millis(50);
const MAX_WAITING: usize = 64;
/// How many pieces, and how many gaps, are remembered.
const HISTORY_LEN: usize = 256;
/// The largest jump in sequence numbers that counts as loss. A larger jump means that the sender has restarted.
const MAX_SEQUENCE_JUMP: u32 = 1 << 20;

struct WaitingPiece {
    header: TransferHeader,
    bytes: Vec<u8>,
    arrived: Instant,
}

impl WaitingPiece {
    fn as_piece(&self) -> Piece<'_> {
        Piece { header: self.header, bytes: &self.bytes }
    }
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
    assembler: PacketAssembler,
    /// The first and the last piece that were passed on.
    first_passed: Option<Position>,
    last_passed: Option<TransferHeader>,
    waiting: Vec<WaitingPiece>,
    /// A piece with an old sequence number. The next piece shows whether it is late or the sender has restarted.
    out_of_sequence: Option<WaitingPiece>,
    /// The positions and checksums of recent pieces, for detecting repeats. The checksum is needed because some
    /// equipment gives two datagrams the same number.
    recent_pieces: VecDeque<(Position, u32)>,
    gaps: VecDeque<Gap>,
}

/// How far `to` is after `from`, as the difference in sequence numbers and the offset of `to`. `None` if `to` is
/// earlier or too far ahead.
fn distance(from: Position, to: Position, mask: u32) -> Option<(u32, u32)> {
    let numbers = to.sequence.wrapping_sub(from.sequence) & mask;
    (numbers <= MAX_SEQUENCE_JUMP.min(mask / 2) && (numbers > 0 || to.offset >= from.offset))
        .then_some((numbers, to.offset))
}

fn push_to_history<T>(history: &mut VecDeque<T>, item: T) {
    if history.len() == HISTORY_LEN {
        history.pop_front();
    }
    history.push_back(item);
}

impl Reorderer {
    pub fn held(&self) -> usize {
        self.assembler.held()
            + self.waiting.iter().chain(&self.out_of_sequence).map(|piece| piece.bytes.len()).sum::<usize>()
    }

    pub fn gives_offsets(&self) -> Option<bool> {
        self.assembler.gives_offsets
    }

    pub fn take(&mut self, piece: Piece<'_>, now: Instant, sink: &mut Sink<'_>) {
        let Piece { header, bytes } = piece;
        let position = header.position;
        let mask = header.sequence_mask;
        if let Some(out_of_sequence) = self.out_of_sequence.take() {
            let continues_stream = self.last_passed.is_some_and(|last| distance(last.next, position, mask).is_some());
            let follows_held_piece =
                distance(out_of_sequence.header.next, position, mask).is_some_and(|it| it.0 < MAX_WAITING as u32);
            if follows_held_piece && !continues_stream {
                self.restart(&out_of_sequence, sink)
            } else {
                self.count_late_piece(&out_of_sequence, sink)
            }
        }
        let fingerprint = (position, crc32c::crc32c(bytes));
        let expected = self.last_passed.map_or(position, |last| last.next);
        if (position != expected || self.last_passed.is_none()) && self.recent_pieces.contains(&fingerprint) {
            sink.counts.repeated += 1;
            return;
        }
        push_to_history(&mut self.recent_pieces, fingerprint);
        let contains_position = |gap: &&mut Gap| {
            distance(gap.from, position, mask).is_some_and(|it| Some(it) < distance(gap.from, gap.to, mask))
        };
        let is_before = |other: Position| {
            distance(position, other, mask).is_some_and(|it| position != other && it.0 <= MAX_WAITING as u32)
        };
        let is_surely_first = position == (Position { sequence: 0, offset: 0 })
            && !piece.begins_within_a_packet()
            && self.waiting.iter().all(|it| is_before(it.header.position));
        if self.last_passed.is_none() && !is_surely_first {
            // Earlier pieces may still arrive, out of order, and the first of all has the setup record.
            sink.counts.late += u64::from(self.waiting.iter().any(|it| is_before(it.header.position)));
            self.waiting.push(WaitingPiece { header, bytes: bytes.to_vec(), arrived: now });
            self.pass_on_waiting(self.waiting.len() > MAX_WAITING, sink);
        } else if position == expected || self.last_passed.is_some_and(|last| last.position == position) {
            sink.counts.late += u64::from(!self.waiting.is_empty());
            self.pass_on(header, bytes, sink);
            self.pass_on_waiting(false, sink);
        } else if distance(expected, position, mask).is_some() {
            self.waiting.push(WaitingPiece { header, bytes: bytes.to_vec(), arrived: now });
            self.pass_on_waiting(self.waiting.len() > MAX_WAITING, sink);
        } else if let Some(gap) = self.gaps.iter_mut().find(contains_position) {
            sink.counts.late += 1;
            sink.counts.lost = sink.counts.lost.saturating_sub(u64::from(gap.counted_lost > 0));
            gap.counted_lost = gap.counted_lost.saturating_sub(1);
        } else if self.recent_pieces.len() <= MAX_WAITING && self.first_passed.is_some_and(is_before) {
            self.count_late_piece(&WaitingPiece { header, bytes: bytes.to_vec(), arrived: now }, sink);
        } else {
            self.out_of_sequence = Some(WaitingPiece { header, bytes: bytes.to_vec(), arrived: now });
        }
    }

    /// Ends the old stream, and starts a new stream with the piece `first`.
    fn restart(&mut self, first: &WaitingPiece, sink: &mut Sink<'_>) {
        self.end(sink);
        self.recent_pieces.push_back((first.header.position, crc32c::crc32c(&first.bytes)));
        self.pass_on(first.header, &first.bytes, sink);
    }

    /// Counts a late piece. Its complete packets are delivered only if the history still covers the whole stream, which
    /// proves that the piece is not a repeat.
    fn count_late_piece(&self, WaitingPiece { header, bytes, .. }: &WaitingPiece, sink: &mut Sink<'_>) {
        sink.counts.late += 1;
        if self.recent_pieces.len() < HISTORY_LEN {
            PacketAssembler::default().take(header.content, bytes, sink);
        }
    }

    fn pass_on(&mut self, header: TransferHeader, bytes: &[u8], sink: &mut Sink<'_>) {
        self.assembler.take(header.content, bytes, sink);
        self.first_passed.get_or_insert(header.position);
        self.last_passed = Some(header);
    }

    /// Starts the stream with the waiting piece that has the lowest position.
    fn begin_with_earliest(&mut self, sink: &mut Sink<'_>) {
        let Some(TransferHeader { position, sequence_mask, .. }) = self.waiting.first().map(|it| it.header) else {
            return;
        };
        let before_all = Position { sequence: position.sequence.wrapping_sub(MAX_WAITING as u32), offset: 0 };
        let ahead = |&at: &usize| {
            distance(before_all, self.waiting[at].header.position, sequence_mask).unwrap_or((u32::MAX, 0))
        };
        let piece = self.waiting.remove((0..self.waiting.len()).min_by_key(ahead).unwrap_or(0));
        self.pass_on(piece.header, &piece.bytes, sink);
    }

    /// Passes on the waiting pieces that are next in order. If `skip_gap` is set, one gap is first counted as lost.
    fn pass_on_waiting(&mut self, mut skip_gap: bool, sink: &mut Sink<'_>) {
        if self.last_passed.is_none() && skip_gap {
            skip_gap = false;
            self.begin_with_earliest(sink);
        }
        while let Some(TransferHeader { next, sequence_mask, .. }) = self.last_passed
            && let distances = self.waiting.iter().map(|piece| distance(next, piece.header.position, sequence_mask))
            && let Some((at, ahead)) = distances.enumerate().min_by_key(|(_, ahead)| *ahead)
        {
            let to = self.waiting[at].header.position;
            if let Some((numbers, offset)) = ahead
                && to != next
            {
                if !skip_gap {
                    return;
                }
                skip_gap = false;
                let counted_lost = numbers + u32::from(offset > 0);
                sink.counts.lost += u64::from(counted_lost);
                self.assembler.note_gap(numbers, sink);
                push_to_history(&mut self.gaps, Gap { from: next, to, counted_lost });
            }
            let piece = self.waiting.remove(at);
            self.pass_on(piece.header, &piece.bytes, sink);
        }
    }

    /// Starts the stream now, if its first pieces wait only in case there are earlier ones.
    pub fn begin(&mut self, sink: &mut Sink<'_>) {
        if self.last_passed.is_none() && self.waiting.iter().any(|piece| !piece.as_piece().begins_within_a_packet()) {
            self.pass_on_waiting(true, sink);
        }
    }

    /// Stops waiting for the pieces that are missing before any piece that arrived by `moment`.
    pub fn give_up(&mut self, moment: Instant, sink: &mut Sink<'_>) {
        while self.waiting.iter().any(|piece| piece.arrived <= moment) {
            self.pass_on_waiting(true, sink);
        }
        if let Some(out_of_sequence) = self.out_of_sequence.take_if(|out_of_sequence| out_of_sequence.arrived <= moment)
        {
            self.restart(&out_of_sequence, sink);
        }
    }

    /// Ends the stream: passes on all waiting pieces, and resets so that the next piece starts a new stream.
    pub fn end(&mut self, sink: &mut Sink<'_>) {
        while !self.waiting.is_empty() {
            self.pass_on_waiting(true, sink);
        }
        self.assembler.note_gap(u32::MAX, sink);
        *self = Self::default();
    }

    /// Clears the history, so that datagrams seen before count as a restarted stream and not as repeats.
    pub fn clear_history(&mut self) {
        self.recent_pieces.clear();
        self.gaps.clear();
    }
}
