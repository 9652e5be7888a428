//! Reads all or a selection of the packets of a recording or a captured stream.

use std::io;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_edit::{Excerpt, Piece, Selection, Splicer, Trust, each_piece};
use rmm_jobs::{Progress, Silent};
use rmm_media::Storage;
use rmm_packet::{Attributes, Cause, Channels, Checksum, Clock, Packet, Timeline, YearHint, setup};

use crate::damage::Damage;
use crate::datagrams::{Reassembler, read_capture};
use crate::diagnostics::Diagnostics;

/// Whether to go on reading, or the error that ends it.
type Flow = anyhow::Result<ControlFlow<()>>;

enum InputKind {
    Recording { medium: Arc<dyn Storage>, bytes: Range<u64> },
    Capture { port: Option<u16> },
}

/// A recording, or a stream in a pcap file, to read packets from.
pub struct Input<'a> {
    pub(crate) path: &'a Path,
    kind: InputKind,
    /// The latest time at which the input can have been recorded.
    not_after: DateTime,
}

/// The first time packet and the setup attributes of an input.
pub(crate) struct InputStart {
    time_packet: Vec<u8>,
    pub clock: Clock,
    /// The time of the first time packet, with the best available year.
    pub time: DateTime,
    pub setup: Attributes,
}

/// The present time in UTC.
pub(crate) fn now() -> DateTime {
    Offset::UTC.to_datetime(Timestamp::now())
}

/// Converts `flow` to a `ControlFlow` that breaks on a request to stop or on an error.
fn break_on_error(flow: Flow) -> ControlFlow<anyhow::Result<()>> {
    match flow {
        Ok(ControlFlow::Continue(())) => ControlFlow::Continue(()),
        Ok(ControlFlow::Break(())) => ControlFlow::Break(Ok(())),
        Err(error) => ControlFlow::Break(Err(error)),
    }
}

impl<'a> Input<'a> {
    /// The recording in the `bytes` of `medium`, which was not recorded after `not_after`. `path` is for messages.
    pub fn recording(path: &'a Path, medium: Arc<dyn Storage>, bytes: Range<u64>, not_after: DateTime) -> Self {
        Self { path, kind: InputKind::Recording { medium, bytes }, not_after }
    }

    /// The stream to `port` in a pcap file, or else the file's first stream.
    pub fn capture(path: &'a Path, port: Option<u16>) -> Self {
        Self { path, kind: InputKind::Capture { port }, not_after: now() }
    }

    pub(crate) fn is_capture(&self) -> bool {
        matches!(self.kind, InputKind::Capture { .. })
    }

    /// Calls `visit` for each packet or gap, with its offset. In a capture the offset is always 0.
    fn read(&self, progress: &dyn Progress, visit: impl FnMut(u64, Piece<'_>) -> Flow) -> anyhow::Result<Diagnostics> {
        match &self.kind {
            InputKind::Recording { medium, bytes } => self.read_recording(&**medium, bytes, progress, visit),
            InputKind::Capture { port } => self.read_stream(*port, visit),
        }
    }

    fn read_recording(
        &self,
        medium: &dyn Storage,
        bytes: &Range<u64>,
        progress: &dyn Progress,
        mut visit: impl FnMut(u64, Piece<'_>) -> Flow,
    ) -> anyhow::Result<Diagnostics> {
        let path_text = self.path.display();
        let write_stamp = || medium.condition().ok()?.write_stamp;
        let stamp_before = write_stamp();
        let mut reading = rmm_jobs::reading(medium, bytes.clone(), progress);
        let stop_result =
            each_piece(&mut reading, bytes.clone(), |at, piece| break_on_error(visit(at - bytes.start, piece)));
        if let Some(Err(error)) = stop_result.with_context(|| format!("cannot read {path_text}"))? {
            return Err(error);
        }
        let mut diagnostics = Diagnostics::default();
        if write_stamp() != stamp_before {
            diagnostics.losses.push(format!("{path_text} was written while it was read"));
        }
        Ok(diagnostics)
    }

    fn read_stream(
        &self,
        port: Option<u16>,
        mut visit: impl FnMut(u64, Piece<'_>) -> Flow,
    ) -> anyhow::Result<Diagnostics> {
        let mut reassembler = Reassembler::new();
        let mut stop_result = None;
        let mut visit_packet = |packet: Packet<'_>, stop_result: &mut Option<anyhow::Result<()>>| {
            if stop_result.is_none() {
                let trust = if packet.checksum() == Checksum::Wrong { Trust::WrongChecksum } else { Trust::Sound };
                *stop_result = break_on_error(visit(0, Piece::Packet(packet, trust))).break_value();
            }
        };
        let mut diagnostics = read_capture(self.path, port, |datagram| {
            reassembler.take_datagram(datagram, &mut |packet| visit_packet(packet, &mut stop_result));
            if stop_result.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        reassembler.finish(&mut diagnostics, &mut |packet| visit_packet(packet, &mut stop_result));
        match stop_result {
            Some(Err(error)) => Err(error),
            _ => Ok(diagnostics),
        }
    }

    /// Reads up to the first time packet. Returns `None` if no packet has a valid time.
    pub(crate) fn start(&self) -> anyhow::Result<Option<InputStart>> {
        let mut timeline = Timeline::default();
        let mut setup = None;
        let mut start = None;
        self.read(&Silent, |_, piece| {
            let Piece::Packet(packet, _) = piece else { return Ok(ControlFlow::Continue(())) };
            if packet.is_setup() {
                timeline.add_setup(setup::text_in(&packet.header, packet.bytes(), 0));
                return Ok(ControlFlow::Continue(()));
            }
            setup = setup.take().or(timeline.end_setup());
            timeline.add(&packet.header.stamp, packet.time());
            start = Clock::starting_with(packet).map(|clock| (packet.bytes().to_vec(), clock));
            Ok(if start.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        let span = timeline.span(YearHint { given: None, not_after: self.not_after.date() });
        Ok(start.map(|(time_packet, clock)| {
            let time = span.map_or(clock.first.in_some_year(), |it| it.start);
            InputStart { time_packet, clock, time, setup: setup.unwrap_or_default() }
        }))
    }

    /// Creates the excerpt for `selection`. `start` is the result of [`Self::start`].
    pub(crate) fn excerpt(
        &self,
        selection: &Selection,
        start: Option<&InputStart>,
        splicer: Splicer,
    ) -> anyhow::Result<Excerpt> {
        let first = start.and_then(|it| Some((Packet::first(&it.time_packet)?, it.clock)));
        let first =
            first.ok_or(io::Error::other("no packet of it gives a time")).with_context(|| self.refusal_context())?;
        Excerpt::new(selection.clone(), first, splicer, now()).with_context(|| self.refusal_context())
    }

    /// The error context for a selection that cannot be extracted.
    pub(crate) fn refusal_context(&self) -> String {
        format!("cannot take that part of {}", self.path.display())
    }

    /// Calls `on_packets` with runs of complete packets, filtered by `excerpt` if one is given. The second argument
    /// says whether the excerpt is past its end.
    pub(crate) fn packets(
        &self,
        mut excerpt: Option<&mut Excerpt>,
        progress: &dyn Progress,
        mut on_packets: impl FnMut(&[u8], bool) -> Flow,
    ) -> anyhow::Result<Diagnostics> {
        let mut damage = Damage::default();
        let mut out = Vec::new();
        let removes_channels = excerpt.as_ref().is_some_and(|it| *it.channels() != Channels::ALL);
        let mut diagnostics = self.read(progress, |offset, piece| {
            let (packet, trust) = match piece {
                Piece::Packet(packet, trust) => (packet, trust),
                Piece::Gap(length, cause) => {
                    damage.add_gap(offset, length, cause == Cause::Cut);
                    return Ok(ControlFlow::Continue(()));
                }
            };
            damage.end_gap();
            let Some(excerpt) = &mut excerpt else { return on_packets(packet.bytes(), false) };
            // A damaged packet may have another channel's bytes in it.
            let is_damaged = trust == Trust::WrongChecksum || (trust == Trust::Unproven && removes_channels);
            if is_damaged && excerpt.channels().has(packet.header.stamp.channel) {
                damage.add_packet(offset, packet.bytes().len() as u64);
                if packet.is_setup() {
                    damage.resolve_pending(true);
                }
            } else if excerpt.carries_removed(packet) {
                damage.add_packet_with_removed_data();
            } else {
                let before = excerpt.time();
                out.clear();
                excerpt.take(packet, &mut out).with_context(|| self.refusal_context())?;
                if !packet.header.stamp.data_type.is_computer_generated() {
                    damage.resolve_pending(excerpt.is_near(before, excerpt.time()));
                }
                return on_packets(&out, excerpt.is_past());
            }
            Ok(ControlFlow::Continue(()))
        })?;
        let is_end_relevant = excerpt.is_none_or(|it| it.is_near(it.time(), i64::MAX));
        damage.report(self.path, is_end_relevant, removes_channels, &mut diagnostics);
        Ok(diagnostics)
    }
}
