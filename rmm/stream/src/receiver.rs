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
    source_id: u16,
    reorderer: Reorderer,
    last_heard: Instant,
    held_bytes: usize,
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
    received_bytes: u64,
    repeated_bytes: u64,
}

impl Receiver {
    /// Processes one datagram, and delivers the packets that it completes to `sink`.
    pub fn take(&mut self, datagram: &[u8], from: SocketAddr, now: Instant, sink: &mut Sink<'_>) {
        sink.counts.datagrams += 1;
        let last_format = self.sources.iter().rfind(|source| source.from == from).map(|source| source.format);
        let format = Format::of(datagram, last_format);
        let mut rest = datagram;
        while let Some(format) = format
            && let Some((piece, after)) = format.split(rest)
        {
            let source_id = piece.header.source_id;
            let is_same =
                |source: &SourceState| source.from == from && source.format == format && source.source_id == source_id;
            let mut source = match self.sources.iter().rposition(is_same) {
                Some(at) => self.sources.remove(at),
                None => SourceState {
                    from,
                    format,
                    source_id,
                    reorderer: Reorderer::default(),
                    last_heard: now,
                    held_bytes: 0,
                    reported_offsets: None,
                },
            };
            if now.duration_since(std::mem::replace(&mut source.last_heard, now)) > RESTART_PAUSE {
                source.reorderer.clear_history();
            }
            let length = piece.bytes.len() as u64;
            let repeats_before = sink.counts.repeated;
            source.reorderer.take(piece, now, sink);
            self.received_bytes += length;
            self.repeated_bytes += length * (sink.counts.repeated - repeats_before);
            source.held_bytes = source.reorderer.held();
            self.sources.push(source);
            rest = after;
        }
        sink.counts.malformed += u64::from(format.is_none() || !rest.is_empty());
        self.received_bytes += rest.len() as u64;
        while self.sources.len() > MAX_SOURCES || self.held() > MAX_HELD {
            self.sources.remove(0).reorderer.end(sink);
        }
    }

    /// Times out missing datagrams and silent sources. Call this a few times within each [`REORDER_TIMEOUT`].
    pub fn tick(&mut self, now: Instant, sink: &mut Sink<'_>) {
        self.give_up(now.checked_sub(REORDER_TIMEOUT).unwrap_or(now), sink);
        for mut it in self.sources.extract_if(.., |it| now.duration_since(it.last_heard) > SOURCE_TIMEOUT) {
            it.reorderer.end(sink);
        }
    }

    /// Stops waiting for datagrams that were missing at `moment`.
    pub fn give_up(&mut self, moment: Instant, sink: &mut Sink<'_>) {
        for source in &mut self.sources {
            source.reorderer.give_up(moment, sink);
            source.held_bytes = source.reorderer.held();
        }
    }

    pub(crate) fn begin_streams(&mut self, sink: &mut Sink<'_>) {
        for source in &mut self.sources {
            source.reorderer.begin(sink);
            source.held_bytes = source.reorderer.held();
        }
    }

    /// Clears the history of datagrams, so that earlier ones do not count as repeats if they come again.
    pub fn forget(&mut self) {
        for source in &mut self.sources {
            source.reorderer.clear_history();
        }
    }

    pub(crate) fn held(&self) -> usize {
        self.sources.iter().map(|it| it.held_bytes).sum()
    }

    /// The total bytes received, and the bytes in repeated datagrams.
    pub(crate) fn byte_counts(&self) -> (u64, u64) {
        (self.received_bytes, self.repeated_bytes)
    }

    /// Whether the source that was heard last gives offsets, unless that is unknown or has been reported already.
    pub(crate) fn take_offsets_report(&mut self) -> Option<bool> {
        let source = self.sources.last_mut()?;
        let gives_offsets = source.reorderer.gives_offsets()?;
        if source.reported_offsets == Some(gives_offsets) {
            return None;
        }
        source.reported_offsets = Some(gives_offsets);
        Some(gives_offsets)
    }

    /// The number of sources that are being tracked.
    pub fn sources(&self) -> usize {
        self.sources.len()
    }
}
