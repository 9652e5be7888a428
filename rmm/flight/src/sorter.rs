//! Sorting a medium's packets into recordings, as they come.
//!
//! A packet that follows the last one without cause for doubt goes straight to its recording. Any other begins a
//! stretch that waits, up to its first time packet, and is then judged as a whole.

use std::io;
use std::ops::Range;

use rmm_packet::{Cause, Checksum, Found, Header, Item, Sequel, Timeline, Walk, setup};

use crate::history::{PacketHistory, PacketSummary};
use crate::{Certainty, Kind, NoteKind, Reading, Recording, SECOND};

/// The output id of the packets that wait to be judged.
const WAITING_ID: u32 = 0;
const MAX_WAITING_PACKETS: usize = 50_000;
/// How long a stretch waits for a time packet, which should have come by then.
const MAX_WAIT_TICKS: i64 = 3 * SECOND;
/// The most recordings that stay open. A recording may continue after the remains of another.
const MAX_OPEN_RECORDINGS: usize = 4;
/// The most foreign packets inside a recording that can be explained as packets embedded in its data.
const MAX_EMBEDDED_PACKETS: u64 = 8;
/// Once there are this many recordings, all further packets go into the last one.
const MAX_RECORDINGS: u32 = 20_000;
/// No clock is set back by more than this in flight, so a larger step back leads into an older flight.
const MAX_STEP_BACK: i64 = 600 * SECOND;

/// Receives the bytes of each recording, under the recording's id. A few recordings are open at a time.
pub trait Output {
    fn append(&mut self, id: u32, bytes: &[u8]) -> io::Result<()>;

    /// Truncates recording `from` to `size`, and appends the removed bytes to recording `to`, if given.
    fn shift(&mut self, from: u32, size: u64, to: Option<u32>) -> io::Result<()>;

    fn close(&mut self, recording: Recording) -> io::Result<()>;
}

/// Finds the recordings within `bytes`. `trusted_files` are the byte ranges of files whose directory entries are
/// reliable, in ascending order.
pub fn recover(
    reading: &mut Reading<'_>,
    bytes: Range<u64>,
    trusted_files: &[Range<u64>],
    output: &mut impl Output,
) -> io::Result<()> {
    let mut walk = Walk::new(reading, bytes);
    let mut sorter = PacketSorter::new(output, trusted_files);
    let mut sort = || {
        while let Some(item) = walk.next()? {
            sorter.push(item)?;
        }
        Ok(())
    };
    // If the medium fails, the recordings that were read up to then are still kept.
    let sorted: io::Result<()> = sort();
    if sorted.is_err() {
        _ = sorter.assign_waiting();
        for open in &mut sorter.open {
            open.recording.note(open.recording.bytes.end, NoteKind::Unfinished);
        }
    }
    let finished = sorter.finish();
    sorted?;
    finished
}

/// A recording's length at an earlier point, to which it can be cut back.
#[derive(Clone, Copy, Default)]
struct Checkpoint {
    size: u64,
    packets: u64,
    end: u64,
}

struct OpenRecording {
    recording: Recording,
    history: PacketHistory,
    /// The last packet, and the checkpoint before it. `None` once the packet has been checked or set aside.
    last: Option<(PacketSummary, Checkpoint)>,
    /// The part of the recording that time packets show to be one flight.
    confirmed: Checkpoint,
    /// The part that is one flight if sequence numbers tell flights apart. A channel's first packet does not extend
    /// it, since that has no number to follow.
    sequenced: Checkpoint,
    /// The offset at which the recording's packets were last followed by bytes that do not begin as a packet does.
    non_packet_offset: Option<u64>,
}

impl OpenRecording {
    fn new(recording: Recording) -> Self {
        Self {
            recording,
            history: PacketHistory::default(),
            last: None,
            confirmed: Checkpoint::default(),
            sequenced: Checkpoint::default(),
            non_packet_offset: None,
        }
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint { size: self.recording.size, packets: self.recording.packets, end: self.recording.bytes.end }
    }

    fn add(&mut self, packet: &PacketSummary) {
        let before = self.checkpoint();
        let recording = &mut self.recording;
        if let Some((last, _)) = self.last.replace((*packet, before))
            && last.checksum == Checksum::Wrong
        {
            recording.damaged += 1;
            recording.note(last.offset, NoteKind::Damaged);
        }
        if let Some(step) = self.history.time_step(packet)
            && !step.is_negligible()
        {
            recording.note(packet.offset, NoteKind::TimeStep { seconds: step.size() / SECOND });
        }
        recording.unchecked += u64::from(matches!(packet.checksum, Checksum::Absent | Checksum::Weak));
        recording.size = before.size + packet.length();
        recording.packets = before.packets + 1;
        recording.bytes.end = packet.end();
        if packet.checksum != Checksum::Wrong {
            recording.timeline.add(&packet.header.stamp, packet.time);
        }
        if packet.time.is_some() || packet.is_setup() || self.history.is_in_sequence(packet) == Some(true) {
            self.sequenced = self.checkpoint();
        }
        self.history.add(packet);
        self.recording.is_only_setup &= packet.is_setup();
        if packet.time.is_some() {
            self.confirmed = self.checkpoint();
        }
    }

    fn truncate_to(&mut self, checkpoint: Checkpoint) {
        self.recording.size = checkpoint.size;
        self.recording.packets = checkpoint.packets;
        self.recording.bytes.end = checkpoint.end;
    }
}

/// The packets that wait to be judged as a whole.
#[derive(Default)]
struct WaitingPackets {
    packets: Vec<PacketSummary>,
    history: PacketHistory,
    /// The counter of the first waiting packet that is not computer-generated.
    first_counter: Option<u64>,
}

pub(crate) struct PacketSorter<'a, O> {
    pub output: &'a mut O,
    trusted_files: &'a [Range<u64>],
    /// The recordings that may yet go on. The one that had the latest packet comes last.
    open: Vec<OpenRecording>,
    waiting: WaitingPackets,
    recording_count: u32,
    /// The timeline of the last recording that had a setup record and is closed.
    last_flight: Timeline,
    /// The header of the last setup packet, and the id of the recording that its bytes went to.
    header: Option<(Header, u32)>,
}

impl<'a, O: Output> PacketSorter<'a, O> {
    pub fn new(output: &'a mut O, trusted_files: &'a [Range<u64>]) -> Self {
        Self {
            output,
            trusted_files,
            open: Vec::new(),
            waiting: WaitingPackets::default(),
            recording_count: 0,
            last_flight: Timeline::default(),
            header: None,
        }
    }

    pub fn open(&self) -> impl Iterator<Item = &Recording> {
        self.open.iter().map(|open| &open.recording)
    }

    /// The offset of the first packet that waits to be judged.
    pub fn waiting_offset(&self) -> Option<u64> {
        self.waiting.packets.first().map(|packet| packet.offset)
    }

    pub fn push(&mut self, item: Item<'_>) -> io::Result<()> {
        match (item, self.header) {
            (Item::Packet(found), _) => self.push_packet(&found),
            (Item::Rest(offset, part), Some((header, id))) => {
                if let Some(open) = self.open.last_mut() {
                    open.recording.timeline.add_setup(setup::text_in(&header, part, offset));
                }
                self.output.append(id, part)
            }
            (Item::Gap(bytes, cause), _) => {
                self.assign_waiting()?;
                if cause != Cause::Cut
                    && let Some(open) = self.open.last_mut()
                    && open.recording.bytes.end == bytes.start
                {
                    open.non_packet_offset = Some(bytes.start);
                }
                Ok(())
            }
            (Item::Rest(..), None) => Ok(()),
        }
    }

    /// Whether all of `bytes` lie within one known file.
    fn is_within_one_file(&self, bytes: Range<u64>) -> bool {
        self.file_at(bytes.start).is_some_and(|file| bytes.end <= file.end)
    }

    fn file_at(&self, offset: u64) -> Option<&Range<u64>> {
        self.trusted_files
            .get(self.trusted_files.partition_point(|file| file.end <= offset))
            .filter(|file| file.start <= offset)
    }

    fn push_packet(&mut self, found: &Found<'_>) -> io::Result<()> {
        let packet = PacketSummary::of(found);
        if self.waiting_offset().is_some() && (packet.is_setup() || !self.can_join_waiting(&packet)) {
            self.assign_waiting()?;
        }
        if self.waiting_offset().is_none() && self.continues_current(&packet) {
            if self.is_of_older_flight(&packet) {
                self.set_aside_since(|open| open.confirmed)?;
                self.begin_recording(Kind::Headless, packet.offset)?;
            }
        } else if packet.is_setup() {
            // Files begin at blocks. A setup record elsewhere may be within a packet's data.
            while packet.offset.is_multiple_of(512) && !self.open.is_empty() && self.recording_count < MAX_RECORDINGS {
                self.close_oldest()?;
            }
            self.begin_recording(Kind::Flight, packet.offset)?;
        } else {
            return self.add_waiting(packet, found.bytes);
        }
        let Some(open) = self.open.last_mut() else { return Ok(()) };
        if packet.is_setup() {
            open.recording.timeline.add_setup(setup::text_in(&packet.header, found.bytes, 0));
            self.header = Some((packet.header, open.recording.id));
        }
        open.add(&packet);
        self.output.append(open.recording.id, found.bytes)
    }

    /// Whether `packet` needs no judging to be the current recording's next packet.
    fn continues_current(&self, packet: &PacketSummary) -> bool {
        let Some(open) = self.open.last().filter(|it| it.recording.bytes.end == packet.offset) else { return false };
        let is_expected = if !packet.is_setup() {
            open.history.is_followed_by(packet)
        } else if open.recording.is_only_setup {
            !open.history.is_torn()
        } else {
            // A recorder notes a change of its setup within a recording.
            !packet.offset.is_multiple_of(512) && open.history.is_followed_by(packet)
        };
        is_expected || self.is_within_one_file(packet.offset - 1..packet.end())
    }

    /// Whether the time in `packet` steps so far back that the packet must be of an older flight, although its counter
    /// fits the current recording.
    fn is_of_older_flight(&self, packet: &PacketSummary) -> bool {
        let step = self.open.last().and_then(|open| open.history.time_step(packet));
        step.is_some_and(|step| step.size() < -MAX_STEP_BACK && step.by_counter.abs() <= MAX_WAIT_TICKS)
            && !self.is_within_one_file(packet.offset - 1..packet.end())
    }

    fn can_join_waiting(&self, packet: &PacketSummary) -> bool {
        let WaitingPackets { packets, history, first_counter } = &self.waiting;
        // One channel's counter may be off, while the others fit the recording.
        let fits_current = || {
            let current = self.open.last().filter(|it| Some(it.recording.bytes.end) == self.waiting_offset());
            !history.is_torn() && current.is_some_and(|open| open.history.is_followed_by(packet))
        };
        let is_overdue = first_counter.is_some_and(|first| packet.header.stamp.ticks_since(first) > MAX_WAIT_TICKS);
        if packets.len() >= MAX_WAITING_PACKETS {
            return false;
        }
        if history.is_followed_by(packet) { !is_overdue } else { fits_current() }
    }

    fn add_waiting(&mut self, packet: PacketSummary, bytes: &[u8]) -> io::Result<()> {
        let waiting = &mut self.waiting;
        let stamp = packet.header.stamp;
        waiting.packets.push(packet);
        waiting.history.add(&packet);
        if waiting.first_counter.is_none() && !stamp.data_type.is_computer_generated() {
            waiting.first_counter = Some(stamp.counter);
        }
        self.output.append(WAITING_ID, bytes)?;
        if packet.time.is_some() { self.assign_waiting() } else { Ok(()) }
    }

    /// Adds the waiting packets to an open recording that they fit, or else to a new recording.
    fn assign_waiting(&mut self) -> io::Result<()> {
        let Some(start) = self.waiting_offset() else { return Ok(()) };
        let packets = std::mem::take(&mut self.waiting).packets;
        let matching_recording = self.open.iter().enumerate().rev().find_map(|(index, open)| {
            let end = open.recording.bytes.end;
            let listed = self.is_within_one_file(end.saturating_sub(1)..packets[0].end()).then_some(Certainty::Likely);
            // Packets that follow another flight's remains are taken as more remains, unless their time says otherwise.
            let is_far_behind =
                self.open[index + 1..].iter().any(|other| other.recording.packets > MAX_EMBEDDED_PACKETS);
            let judged =
                open.history.judge(&packets, start - end).filter(|&it| it == Certainty::Sure || !is_far_behind);
            Some((index, judged.or(listed)?))
        });
        match matching_recording {
            Some((index, certainty)) => {
                let mut open = self.open.remove(index);
                if open.recording.bytes.end < start {
                    self.check_last_packet(&mut open, false)?;
                }
                let end = open.recording.bytes.end;
                let is_explained = open.history.is_torn() && certainty == Certainty::Sure;
                match start - end {
                    0 if is_explained => {}
                    0 => open.recording.note(end, NoteKind::Break { certainty }),
                    bytes => open.recording.note(end, NoteKind::Gap { bytes, certainty }),
                }
                self.open.push(open);
            }
            None => {
                let is_adjacent =
                    self.open.last().is_some_and(|it| it.recording.bytes.end == start && !it.history.is_torn());
                if is_adjacent && packets.last().is_some_and(|packet| self.is_of_older_flight(packet)) {
                    // The two flights' counters are nearly the same, so only a sequence number can show the exact
                    // boundary.
                    let is_sequence_broken =
                        self.open.last().is_some_and(|it| it.history.is_in_sequence(&packets[0]) == Some(false));
                    self.set_aside_since(if is_sequence_broken {
                        |open| open.sequenced
                    } else {
                        |open| open.confirmed
                    })?;
                }
                if is_adjacent
                    && let Some(open) = self.open.last_mut()
                    && let Some((last, _)) = &mut open.last
                {
                    // No checksum covers both header and data, so the other flight's data may stand behind this header.
                    let body = last.offset + u64::from(last.header.body_offset());
                    if last.checksum == Checksum::Right && (body.is_multiple_of(512) || (body + 4).is_multiple_of(512))
                    {
                        last.checksum = Checksum::Weak;
                    }
                }
                self.begin_recording(Kind::Headless, start)?
            }
        }
        let Some(open) = self.open.last_mut() else { return Ok(()) };
        for packet in &packets {
            open.add(packet);
        }
        open.confirmed = open.checkpoint();
        open.sequenced = open.checkpoint();
        self.output.shift(WAITING_ID, 0, Some(open.recording.id))
    }

    fn begin_recording(&mut self, kind: Kind, start: u64) -> io::Result<()> {
        if self.recording_count >= MAX_RECORDINGS
            && let Some(open) = self.open.last_mut()
        {
            open.recording.note(start, NoteKind::Break { certainty: Certainty::Doubtful });
            return Ok(());
        }
        // The remains of other flights must not close the flight that they interrupt.
        let first_flight = self
            .open
            .iter()
            .position(|it| it.recording.kind == Kind::Flight && it.recording.bytes.start.is_multiple_of(512));
        if self.open.len() == MAX_OPEN_RECORDINGS {
            if first_flight == Some(0) {
                self.open.swap(0, 1);
            }
            self.close_oldest()?;
        }
        self.recording_count += 1;
        self.open.push(OpenRecording::new(Recording::new(self.recording_count, kind, start)));
        Ok(())
    }

    /// Checks a recording's last packet before a gap or the end, since the recorder may not have finished writing it.
    /// With a wrong checksum it is torn, and is dropped. With no checksum, what follows it decides: older data right
    /// behind it make it doubtful, and with blank sectors behind it, it is kept with a note.
    fn check_last_packet(&mut self, open: &mut OpenRecording, is_the_end: bool) -> io::Result<()> {
        let Some((last, before)) = open.last.take().filter(|(last, _)| last.checksum != Checksum::Right) else {
            return Ok(());
        };
        let is_listed = self.is_within_one_file(last.offset..last.end());
        if open.history.is_torn() && !(is_listed && last.sequel == Sequel::End) {
            open.truncate_to(before);
            open.recording.note(last.offset, NoteKind::Torn { bytes: last.length() });
            return self.output.shift(open.recording.id, before.size, None);
        }
        if is_the_end && last.sequel != Sequel::End && !is_listed && before.packets > 0 {
            return self.set_aside(open, before);
        }
        if last.checksum == Checksum::Wrong {
            open.recording.damaged += 1;
            open.recording.note(last.offset, NoteKind::Damaged);
        } else if !(is_listed && is_the_end) {
            open.recording.note(last.offset, NoteKind::Unchecked);
        }
        Ok(())
    }

    fn set_aside_since(&mut self, checkpoint: fn(&OpenRecording) -> Checkpoint) -> io::Result<()> {
        let Some(mut open) = self.open.pop() else { return Ok(()) };
        let checkpoint = checkpoint(&open);
        if checkpoint.size < open.recording.size && self.recording_count < MAX_RECORDINGS {
            self.set_aside(&mut open, checkpoint)?;
            open.last = None;
        }
        self.open.push(open);
        Ok(())
    }

    /// Moves the packets that `open` has received since `checkpoint` into a new, doubtful recording.
    fn set_aside(&mut self, open: &mut OpenRecording, checkpoint: Checkpoint) -> io::Result<()> {
        self.recording_count += 1;
        let current = open.checkpoint();
        let id = open.recording.id;
        let size = current.size - checkpoint.size;
        let packets = current.packets - checkpoint.packets;
        let aside = Recording {
            bytes: current.end - size..current.end,
            size,
            packets,
            ..Recording::new(self.recording_count, Kind::Doubtful, 0)
        };
        open.truncate_to(checkpoint);
        self.output.shift(id, checkpoint.size, Some(aside.id))?;
        self.output.close(aside)
    }

    fn close_oldest(&mut self) -> io::Result<()> {
        let mut open = self.open.remove(0);
        self.check_last_packet(&mut open, true)?;
        let OpenRecording { mut recording, non_packet_offset, .. } = open;
        let end = recording.bytes.end;
        let file = self.file_at(recording.bytes.start).cloned();
        // A file may end within a packet, or with fill.
        if let Some(file) = &file
            && non_packet_offset.is_some_and(|at| at >= end && at + 512 < file.end)
        {
            recording.note(end, NoteKind::Short { bytes: file.end - end });
        }
        recording.timeline.end_setup();
        let flight = self.open().filter(|it| it.kind == Kind::Flight && it.bytes.start < recording.bytes.start).last();
        let since = recording.seconds_since(flight.map_or(&self.last_flight, |flight| &flight.timeline));
        match recording.kind {
            Kind::Flight => self.last_flight = recording.timeline.clone(),
            Kind::Headless if file.is_none() && since.is_some_and(|seconds| seconds < 0) => {
                recording.kind = Kind::Older
            }
            _ => {}
        }
        if recording.packets > 0 { self.output.close(recording) } else { Ok(()) }
    }

    pub fn finish(&mut self) -> io::Result<()> {
        self.assign_waiting()?;
        while !self.open.is_empty() {
            self.close_oldest()?;
        }
        Ok(())
    }
}
