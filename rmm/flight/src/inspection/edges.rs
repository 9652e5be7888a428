//! The times in which a channel was due and had no packet yet, or none any more.
//!
//! At either end of the file a channel may lack about two of its intervals and a quarter of a second, plus as much as
//! the file's packets are out of order. All data may begin up to a second after the first time packet.

use super::extent::Extent;
use super::place::Place;
use crate::SECOND;

const MAX_EDGES: usize = 64;
/// No shorter edge can be a finding.
const MIN_EDGE: i64 = SECOND / 4;

/// A time in which a channel has no packet.
#[derive(Clone, Copy)]
pub(super) struct Pause {
    pub start: Place,
    pub end: Place,
}

impl Pause {
    #[inline]
    pub fn ticks(&self) -> i64 {
        self.end.ticks_since(&self.start)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Edge {
    /// From the recording's start to the channel's first packet.
    Start,
    /// From its last packet to the recording's end.
    End,
    /// A setup record begins or ends the pause, by enabling or disabling the channel.
    Switch,
}

/// What the channel's next packet follows.
#[derive(Clone, Copy)]
enum Since {
    RecordingStart,
    Enabled(Place),
    Packet(Place),
    Disabled,
}

pub(super) struct Edges {
    since: Since,
    /// The channel's first packet, if it was due from the start.
    first: Option<Place>,
    at_switches: Vec<Pause>,
}

impl Edges {
    /// `enabled_at` is where a later setup record has enabled the channel, if one has.
    pub fn new(enabled_at: Option<Place>) -> Self {
        Self { since: enabled_at.map_or(Since::RecordingStart, Since::Enabled), first: None, at_switches: Vec::new() }
    }

    /// Takes the channel's next packet. Returns the interval from the one before, if packets were due all through it.
    #[inline]
    pub fn add(&mut self, place: Place) -> Option<Pause> {
        match self.since {
            Since::Packet(start) => {
                self.since = Since::Packet(place);
                return Some(Pause { start, end: place });
            }
            Since::Disabled => return None,
            Since::RecordingStart => self.first = Some(place),
            Since::Enabled(start) => self.keep(Pause { start, end: place }),
        }
        self.since = Since::Packet(place);
        None
    }

    /// Notes that the setup record at `place` enables or disables the channel.
    pub fn switch(&mut self, is_enabled: bool, place: Place) {
        if let Since::Packet(start) | Since::Enabled(start) = self.since
            && !is_enabled
        {
            self.keep(Pause { start, end: place });
        }
        self.since = if is_enabled { Since::Enabled(place) } else { Since::Disabled };
    }

    fn keep(&mut self, pause: Pause) {
        if pause.ticks() >= MIN_EDGE && self.at_switches.len() < MAX_EDGES {
            self.at_switches.push(pause);
        }
    }

    /// All the pauses at the edges, in a recording of this `extent`.
    pub fn finish(self, extent: &Extent) -> Vec<(Edge, Pause)> {
        let mut edges = Vec::new();
        if let Some((start, end)) = extent.data_start().zip(self.first) {
            edges.push((Edge::Start, Pause { start, end }));
        }
        edges.extend(self.at_switches.into_iter().map(|pause| (Edge::Switch, pause)));
        if let Since::Packet(start) | Since::Enabled(start) = self.since
            && let Some(end) = extent.latest()
        {
            edges.push((Edge::End, Pause { start, end }));
        }
        edges
    }
}
