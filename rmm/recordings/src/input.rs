//! Reads all or a selection of the packets of a recording or a captured stream.

use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_edit::{Excerpt, Piece, Selection, Splicer, Trust, each_piece};
use rmm_jobs::{Progress, Silent};
use rmm_media::Storage;
use rmm_packet::{
    Attributes, Cause, Channels, Checksum, Clock, Date, Moment, Packet, Timeline, YearHint, YearSource, setup, ticks_in,
};

use crate::damage::Damage;
use crate::datagrams::{Reassembler, read_capture};
use crate::diagnostics::Diagnostics;

/// A date that is within a week of a recording's start may be in it.
const NEAR_TICKS: i64 = 7 * 86_400 * Clock::SECOND;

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
    /// Whether that year is stated by the packets or as the recording's date, and not inferred.
    is_year_certain: bool,
    pub setup: Attributes,
}

impl InputStart {
    /// Turns a moment with a date into a time after the first time packet, which may itself have no year. A date in
    /// another year is refused unless it is near, since it is most likely a typing error or meant for another flight.
    fn resolve(&self, moment: Moment) -> anyhow::Result<Moment> {
        let Moment::At(Some(Date::Calendar(date)), time) = moment else { return Ok(moment) };
        if !self.is_year_certain && moment.since(&self.clock.first).abs() <= NEAR_TICKS {
            return Ok(moment);
        }
        let ticks = ticks_in(date.to_datetime(time).duration_since(self.time));
        let year_note = if self.is_year_certain { "" } else { " of a year that it does not state" };
        let day = self.time.strftime(if self.is_year_certain { "%F (day %j)" } else { "day %j" });
        ensure!(
            date.year() == self.time.year() || ticks.abs() <= NEAR_TICKS,
            "it begins on {day}{year_note}, and {date} is far from that"
        );
        Ok(Moment::After(ticks))
    }
}

/// The present time in UTC.
pub(crate) fn now() -> DateTime {
    Offset::UTC.to_datetime(Timestamp::now())
}

/// Whether `packet` is a setup packet whose text has no control characters, apart from line ends and padding.
fn is_plain_setup(packet: Packet<'_>) -> bool {
    let is_text = |&byte: &u8| byte == 0 || byte.is_ascii_whitespace() || !byte.is_ascii_control();
    packet.is_setup() && setup::text_in(&packet.header, packet.bytes(), 0).iter().all(is_text)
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
        let dated = timeline.first_date(YearHint { given: None, not_after: self.not_after.date() });
        Ok(start.map(|(time_packet, clock)| InputStart {
            time_packet,
            clock,
            time: dated.map_or(clock.first.in_some_year(), |(time, _)| time),
            is_year_certain: matches!(dated, Some((_, YearSource::TimePackets | YearSource::RecordingDate))),
            setup: setup.unwrap_or_default(),
        }))
    }

    /// Creates the excerpt for `selection`. `start` is the result of [`Self::start`].
    pub(crate) fn excerpt(
        &self,
        selection: &Selection,
        start: Option<&InputStart>,
        splicer: Splicer,
    ) -> anyhow::Result<Excerpt> {
        let excerpt = || {
            let Some(start) = start else {
                ensure!(selection.from.is_none() && selection.to.is_none(), "no packet of it gives a time");
                return Ok(Excerpt::of_channels(selection.clone(), splicer, now())?);
            };
            let time_packet = Packet::first(&start.time_packet).context("its first time packet is damaged")?;
            let from = selection.from.map(|moment| start.resolve(moment)).transpose()?;
            let to = selection.to.map(|moment| start.resolve(moment)).transpose()?;
            Ok(Excerpt::new(Selection { from, to, ..selection.clone() }, (time_packet, start.clock), splicer, now())?)
        };
        excerpt().with_context(|| self.refusal_context())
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
                    if let Some(excerpt) = &mut excerpt {
                        excerpt.skip_damage();
                    }
                    return Ok(ControlFlow::Continue(()));
                }
            };
            damage.end_gap();
            let Some(excerpt) = &mut excerpt else { return on_packets(packet.bytes(), false) };
            // A damaged packet may have another channel's bytes in it, which a setup record of plain text has not.
            let is_text_with_wrong_checksum = trust == Trust::WrongChecksum && is_plain_setup(packet);
            damage.has_doubtful_setup |= is_text_with_wrong_checksum;
            let is_damaged = (trust == Trust::WrongChecksum && !is_text_with_wrong_checksum)
                || (trust == Trust::Unproven && removes_channels);
            if is_damaged && excerpt.channels().has(packet.header.stamp.channel) {
                damage.add_packet(offset, packet.bytes().len() as u64);
                if packet.is_setup() {
                    damage.resolve_pending(true);
                } else {
                    excerpt.leave_out(&packet.header.stamp);
                }
            } else if excerpt.carries_removed(packet) {
                damage.add_packet_with_removed_data();
                excerpt.leave_out(&packet.header.stamp);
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
