//! The packets of a recording or of a captured stream, all of them or a part.

use std::io;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use indicatif::ProgressBar;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_edit::{Excerpt, Piece, Selection, Splicer, Trust, each_piece};
use rmm_media::Storage;
use rmm_packet::{Attributes, Cause, Channels, Clock, Packet, Timeline, YearHint, setup};

use super::damage::Damage;
use super::datagrams::{Reassembly, Remarks, is_capture, read_capture};
use crate::cli::Part;
use crate::image::Target;
use crate::{inspect, output};

pub type Flow = anyhow::Result<ControlFlow<()>>;

enum Kind {
    Recording(Arc<dyn Storage>, Range<u64>),
    /// With the port that was chosen.
    Capture(Option<u16>),
}

pub struct Input<'a> {
    pub path: &'a Path,
    kind: Kind,
    /// It was not recorded after this.
    latest: DateTime,
}

/// What the first packets tell.
pub struct Start {
    packet: Vec<u8>,
    pub clock: Clock,
    /// Of the first time packet, with the best year that can be had.
    pub time: DateTime,
    pub setup: Attributes,
}

pub fn now() -> DateTime {
    Offset::UTC.to_datetime(Timestamp::now())
}

impl<'a> Input<'a> {
    pub fn open(path: &'a Path, part: &Part, port: Option<u16>) -> anyhow::Result<Self> {
        if is_capture(path) {
            return Ok(Self { path, kind: Kind::Capture(port), latest: now() });
        }
        let target = Target { path, state: part.state.as_deref() };
        let (medium, bytes, latest) = inspect::open(target, part.name.as_deref(), "with --name")?;
        Ok(Self { path, kind: Kind::Recording(medium, bytes), latest })
    }

    pub fn progress_bar(&self) -> ProgressBar {
        match &self.kind {
            Kind::Recording(_, bytes) => output::progress_bar(bytes.end - bytes.start),
            Kind::Capture(_) => ProgressBar::hidden(),
        }
    }

    /// Each piece comes with its offset in a recording.
    fn read(&self, bar: &ProgressBar, mut visit: impl FnMut(u64, Piece<'_>) -> Flow) -> anyhow::Result<Remarks> {
        let mut visit = |offset, piece: Piece<'_>| {
            visit(offset, piece).map_or_else(|error| ControlFlow::Break(Err(error)), |it| it.map_break(Ok))
        };
        match &self.kind {
            Kind::Recording(medium, bytes) => {
                let stamp = || medium.condition().ok()?.write_stamp;
                let mut reading = output::reading(&**medium, bar, bytes.start);
                let before = stamp();
                let ended = each_piece(&mut reading, bytes.clone(), |at, piece| visit(at - bytes.start, piece));
                ended.with_context(|| format!("cannot read {}", self.path.display()))?.transpose()?;
                let changed =
                    (stamp() != before).then(|| format!("{} was written while it was read", self.path.display()));
                Ok(Remarks { losses: changed.into_iter().collect(), ..Remarks::default() })
            }
            Kind::Capture(port) => {
                let mut reassembly = Reassembly::new();
                let ended = std::cell::RefCell::new(None);
                let take = &mut |packet: Packet<'_>| {
                    let is_wrong = packet.checksum() == rmm_packet::Checksum::Wrong;
                    let piece = Piece::Packet(packet, if is_wrong { Trust::WrongChecksum } else { Trust::Sound });
                    ended.replace(ended.take().or_else(|| visit(0, piece).break_value()));
                };
                let mut remarks = read_capture(self.path, *port, |datagram| {
                    reassembly.take_datagram(datagram, take);
                    if ended.borrow().is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                })?;
                reassembly.finish(&mut remarks, take);
                ended.take().transpose().map(|_| remarks)
            }
        }
    }

    /// `None` if no packet gives a time.
    pub fn start(&self) -> anyhow::Result<Option<Start>> {
        let mut timeline = Timeline::default();
        let mut setup = None;
        let mut start = None;
        self.read(&ProgressBar::hidden(), |_, piece| {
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
        let span = timeline.span(YearHint { given: None, not_after: self.latest.date() });
        Ok(start.map(|(packet, clock)| {
            let time = span.map_or(clock.first.in_some_year(), |it| it.start);
            Start { packet, clock, time, setup: setup.unwrap_or_default() }
        }))
    }

    /// `start` is as [`Self::start`] has found it.
    pub fn excerpt(&self, selection: &Selection, start: Option<&Start>, splicer: Splicer) -> anyhow::Result<Excerpt> {
        let first = start.and_then(|it| Some((Packet::first(&it.packet)?, it.clock)));
        let first = first.ok_or(io::Error::other("no packet of it gives a time")).with_context(|| self.refusal())?;
        Excerpt::new(selection.clone(), first, splicer, now()).with_context(|| self.refusal())
    }

    pub fn refusal(&self) -> String {
        format!("cannot take that part of {}", self.path.display())
    }

    /// Gives `take` runs of whole packets: what `excerpt` makes of them, or else all as they are. It is told whether
    /// the excerpt is past its end.
    pub fn packets(
        &self,
        mut excerpt: Option<&mut Excerpt>,
        bar: &ProgressBar,
        mut take: impl FnMut(&[u8], bool) -> Flow,
    ) -> anyhow::Result<Remarks> {
        let mut damage = Damage::default();
        let mut out = Vec::new();
        let removes_channels = excerpt.as_ref().is_some_and(|it| *it.channels() != Channels::ALL);
        let mut remarks = self.read(bar, |offset, piece| {
            let (packet, trust) = match piece {
                Piece::Packet(packet, trust) => (packet, trust),
                Piece::Gap(length, cause) => {
                    damage.add_gap(offset, length, cause == Cause::Cut);
                    return Ok(ControlFlow::Continue(()));
                }
            };
            damage.end_gap();
            let Some(excerpt) = &mut excerpt else { return take(packet.bytes(), false) };
            // A damaged packet may have another channel's bytes in it.
            let is_unfit = trust == Trust::WrongChecksum || (trust == Trust::Unproven && removes_channels);
            if is_unfit && excerpt.channels().has(packet.header.stamp.channel) {
                damage.add_packet(offset, packet.bytes().len() as u64);
                packet.is_setup().then(|| damage.settle(true));
            } else if excerpt.carries_removed(packet) {
                damage.add_carrier();
            } else {
                let before = excerpt.time();
                out.clear();
                excerpt.take(packet, &mut out).with_context(|| self.refusal())?;
                if !packet.header.stamp.data_type.is_computer_generated() {
                    damage.settle(excerpt.is_near(before, excerpt.time()));
                }
                return take(&out, excerpt.is_past());
            }
            Ok(ControlFlow::Continue(()))
        })?;
        damage.tell(
            self.path,
            excerpt.is_none_or(|it| it.is_near(it.time(), i64::MAX)),
            removes_channels,
            &mut remarks,
        );
        Ok(remarks)
    }
}
