//! Datagrams from many sources, in any of the formats.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::order::Order;
use crate::{Format, PATIENCE, Sink};

const MAX_SOURCES: usize = 256;
/// For unfinished packets and waiting datagrams, of all sources together.
const MAX_HELD: usize = 48 << 20;
/// After this, a sender that repeats itself has started again.
const PAUSE: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(60);

struct Source {
    key: (SocketAddr, Format, u16),
    order: Order,
    heard: Instant,
    held: usize,
    /// What has been told of whether it gives offsets.
    told: Option<bool>,
}

/// A source is a sender's address and port, with the Source ID of Format 3.
#[derive(Default)]
pub struct Receiver {
    /// The one that was heard last is last.
    sources: Vec<Source>,
    /// Without their transfer headers.
    bytes: u64,
    repeated_bytes: u64,
}

impl Receiver {
    pub fn take(&mut self, datagram: &[u8], from: SocketAddr, now: Instant, sink: &mut Sink<'_>) {
        sink.counts.datagrams += 1;
        let last = self.sources.iter().rfind(|source| source.key.0 == from).map(|source| source.key.1);
        let format = Format::of(datagram, last);
        let mut rest = datagram;
        while let Some(format) = format
            && let Some((piece, after)) = format.split(rest)
        {
            let key = (from, format, piece.label.source);
            let mut source = match self.sources.iter().rposition(|source| source.key == key) {
                Some(at) => self.sources.remove(at),
                None => Source { key, order: Order::default(), heard: now, held: 0, told: None },
            };
            if now.duration_since(std::mem::replace(&mut source.heard, now)) > PAUSE {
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

    /// To be called a few times within [`PATIENCE`].
    pub fn tick(&mut self, now: Instant, sink: &mut Sink<'_>) {
        self.give_up(now.checked_sub(PATIENCE).unwrap_or(now), sink);
        for mut it in self.sources.extract_if(.., |it| now.duration_since(it.heard) > SILENCE) {
            it.order.end(sink);
        }
    }

    /// Waits no longer for datagrams that were missing at `moment`.
    pub fn give_up(&mut self, moment: Instant, sink: &mut Sink<'_>) {
        for source in &mut self.sources {
            source.order.give_up(moment, sink);
            source.held = source.order.held();
        }
    }

    /// What was sent before is no repeat if it comes again.
    pub fn forget(&mut self) {
        for source in self.sources.iter_mut() {
            source.order.forget();
        }
    }

    pub(crate) fn held(&self) -> usize {
        self.sources.iter().map(|it| it.held).sum()
    }

    /// All of them, and those in repeated datagrams.
    pub(crate) fn bytes_taken(&self) -> (u64, u64) {
        (self.bytes, self.repeated_bytes)
    }

    /// Of the source that was heard last. It says so once.
    pub(crate) fn news_of_offsets(&mut self) -> Option<bool> {
        let source = self.sources.last_mut()?;
        source.order.gives_offsets().filter(|&it| source.told.replace(it) != Some(it))
    }

    pub fn sources(&self) -> usize {
        self.sources.len()
    }
}
