//! Reassembles packets from the datagrams of many sources, in any of the formats.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::order::Reorderer;
use crate::{Format, REORDER_TIMEOUT, Sink};

const MAX_SOURCES: usize = 256;
/// The most bytes of unfinished packets and waiting datagrams, for all sources together.
const MAX_HELD: usize = 48 << 20;
/// After a pause this long, repeated datagrams mean that the sender has restarted.
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// A source that is silent for this long is forgotten.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(60);

struct SourceState {
    from: SocketAddr,
    format: Format,
    /// The Source ID of Format 3.
    id: u16,
    order: Reorderer,
    last_heard: Instant,
    held: usize,
    /// The last value reported for whether the source gives Format 3 offsets.
    reported_offsets: Option<bool>,
}

/// Reorders and reassembles datagrams separately for each source. A source is a sender's address and port, with the
/// Source ID of Format 3.
#[derive(Default)]
pub struct Receiver {
    /// The known sources, least recently heard first.
    sources: Vec<SourceState>,
    /// The bytes that have come, without their transfer headers.
    bytes: u64,
    repeated_bytes: u64,
}

impl Receiver {
    /// Processes one datagram, and delivers the packets that it completes to `sink`.
    pub fn take(&mut self, datagram: &[u8], from: SocketAddr, now: Instant, sink: &mut Sink<'_>) {
        sink.counts.datagrams += 1;
        let last = self.sources.iter().rfind(|source| source.from == from).map(|source| source.format);
        let format = Format::of(datagram, last);
        let mut rest = datagram;
        while let Some(format) = format
            && let Some((piece, after)) = format.split(rest)
        {
            let id = piece.label.source;
            let is_same = |source: &SourceState| source.from == from && source.format == format && source.id == id;
            let mut source = match self.sources.iter().rposition(is_same) {
                Some(at) => self.sources.remove(at),
                None => SourceState {
                    from,
                    format,
                    id,
                    order: Reorderer::default(),
                    last_heard: now,
                    held: 0,
                    reported_offsets: None,
                },
            };
            if now.duration_since(std::mem::replace(&mut source.last_heard, now)) > RESTART_PAUSE {
                source.order.forget();
            }
            let length = piece.bytes.len() as u64;
            let repeats = sink.counts.repeated;
            source.order.take(piece, now, sink);
            self.bytes += length;
            self.repeated_bytes += length * (sink.counts.repeated - repeats);
            source.held = source.order.held();
            self.sources.push(source);
            rest = after;
        }
        sink.counts.malformed += u64::from(format.is_none() || !rest.is_empty());
        self.bytes += rest.len() as u64;
        while self.sources.len() > MAX_SOURCES || self.held() > MAX_HELD {
            self.sources.remove(0).order.end(sink);
        }
    }

    /// Times out missing datagrams and silent sources. Call this a few times within each [`REORDER_TIMEOUT`].
    pub fn tick(&mut self, now: Instant, sink: &mut Sink<'_>) {
        self.give_up(now.checked_sub(REORDER_TIMEOUT).unwrap_or(now), sink);
        for mut it in self.sources.extract_if(.., |it| now.duration_since(it.last_heard) > SOURCE_TIMEOUT) {
            it.order.end(sink);
        }
    }

    /// Stops waiting for datagrams that were missing at `moment`.
    pub fn give_up(&mut self, moment: Instant, sink: &mut Sink<'_>) {
        for source in &mut self.sources {
            source.order.give_up(moment, sink);
            source.held = source.order.held();
        }
    }

    /// Clears the history of datagrams, so that earlier ones do not count as repeats if they come again.
    pub fn forget(&mut self) {
        for source in &mut self.sources {
            source.order.forget();
        }
    }

    pub(crate) fn held(&self) -> usize {
        self.sources.iter().map(|it| it.held).sum()
    }

    /// The total bytes received, and the bytes in repeated datagrams.
    pub(crate) fn byte_counts(&self) -> (u64, u64) {
        (self.bytes, self.repeated_bytes)
    }

    /// Whether the source that was heard last gives offsets, unless that is unknown or has been reported already.
    pub(crate) fn take_offsets_report(&mut self) -> Option<bool> {
        let source = self.sources.last_mut()?;
        let gives_offsets = source.order.gives_offsets()?;
        if source.reported_offsets == Some(gives_offsets) {
            return None;
        }
        source.reported_offsets = Some(gives_offsets);
        Some(gives_offsets)
    }

    pub fn sources(&self) -> usize {
        self.sources.len()
    }
}
