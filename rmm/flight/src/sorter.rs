//! Sorting a medium's packets into recordings, as they come.
//!
//! A packet that follows the last one without cause for doubt goes straight to its recording. Any other begins a
//! stretch that waits, up to its first time packet, and is then judged as a whole.

use std::io;
use std::ops::Range;

use rmm_packet::{Cause, Checksum, Found, Header, Item, Sequel, Timeline, Walk, setup};

use crate::trail::{Seen, Trail};
use crate::{Certainty, Kind, NoteKind, Reading, Recording, SECOND};

/// The id of the stretch that waits.
const WAITING: u32 = 0;
const MAX_WAITING: usize = 50_000;
/// A time packet should have come by then.
const MAX_WAIT: i64 = 3 * SECOND;
/// Recordings that may yet go on, behind what another has left.
const MAX_OPEN: usize = 4;
/// A few packets between a recording's own may have come from within its data.
const MAX_STRAYS: u64 = 8;
/// Beyond these, all else goes into one.
const MAX_RECORDINGS: u32 = 20_000;
/// No clock is set back by more in flight, but an older flight's time is.
const MAX_STEP_BACK: i64 = 600 * SECOND;

/// Takes the recordings' bytes, each under its id. A few are open at a time.
pub trait Output {
    fn append(&mut self, id: u32, bytes: &[u8]) -> io::Result<()>;

    /// Cuts `from` to `size`, and appends what that takes off to `to`, if there is one.
    fn shift(&mut self, from: u32, size: u64, to: Option<u32>) -> io::Result<()>;

    fn close(&mut self, recording: Recording) -> io::Result<()>;
}

/// Finds the recordings within `bytes`. `known` are files of a directory that can be believed, in ascending order.
pub fn recover(
    reading: &mut Reading<'_>,
    bytes: Range<u64>,
    known: &[Range<u64>],
    output: &mut impl Output,
) -> io::Result<()> {
    let mut walk = Walk::new(reading, bytes);
    let mut sorter = Sorter::new(output, known);
    let mut sort = || {
        while let Some(item) = walk.next()? {
            sorter.take(item)?;
        }
        Ok(())
    };
    // What was read before a medium went away is worth having.
    let sorted = sort();
    if sorted.is_err() {
        _ = sorter.settle();
        for open in sorter.open.iter_mut() {
            open.recording.note(open.recording.bytes.end, NoteKind::Unfinished);
        }
    }
    sorted.and(sorter.finish())
}

/// How long a recording was at some moment.
#[derive(Clone, Copy, Default)]
struct Mark {
    size: u64,
    packets: u64,
    end: u64,
}

struct Open {
    recording: Recording,
    trail: Trail,
    /// Its last packet, with the recording as it was before that. `None` once it has been dealt with.
    last: Option<(Seen, Mark)>,
    /// Up to here it is known to be one flight.
    confirmed: Mark,
    /// Up to here, too, if sequence numbers tell the flights apart. A channel's first packet has none to follow.
    sequenced: Mark,
    /// Where its packets were last followed by bytes that begin as none.
    junk_at: Option<u64>,
}

impl Open {
    fn new(recording: Recording) -> Self {
        Self {
            recording,
            trail: Trail::default(),
            last: None,
            confirmed: Mark::default(),
            sequenced: Mark::default(),
            junk_at: None,
        }
    }

    fn mark(&self) -> Mark {
        Mark { size: self.recording.size, packets: self.recording.packets, end: self.recording.bytes.end }
    }

    fn add(&mut self, seen: &Seen) {
        let before = self.mark();
        let recording = &mut self.recording;
        let last = self.last.replace((*seen, before));
        if let Some((last, _)) = last.filter(|(last, _)| last.checksum == Checksum::Wrong) {
            recording.damaged += 1;
            recording.note(last.offset, NoteKind::Damaged);
        }
        if let Some(step) = self.trail.time_step(seen).filter(|step| !step.is_none()) {
            recording.note(seen.offset, NoteKind::TimeStep { seconds: step.size() / SECOND });
        }
        recording.unchecked += u64::from(matches!(seen.checksum, Checksum::Absent | Checksum::Weak));
        recording.size = before.size + seen.length();
        recording.packets = before.packets + 1;
        recording.bytes.end = seen.end();
        if seen.checksum != Checksum::Wrong {
            recording.timeline.add(&seen.header.stamp, seen.time);
        }
        if seen.time.is_some() || seen.is_setup() || self.trail.is_in_sequence(seen) == Some(true) {
            self.sequenced = self.mark();
        }
        self.trail.add(seen);
        self.recording.is_only_setup &= seen.is_setup();
        if seen.time.is_some() {
            self.confirmed = self.mark();
        }
    }

    fn go_back_to(&mut self, mark: Mark) {
        self.recording.size = mark.size;
        self.recording.packets = mark.packets;
        self.recording.bytes.end = mark.end;
    }
}

#[derive(Default)]
struct Waiting {
    packets: Vec<Seen>,
    trail: Trail,
    /// The counter of its first packet that is not computer-generated.
    since: Option<u64>,
}

pub(crate) struct Sorter<'a, O> {
    pub output: &'a mut O,
    known: &'a [Range<u64>],
    /// The one that had the latest packet comes last.
    open: Vec<Open>,
    waiting: Waiting,
    count: u32,
    /// Of the last recording that had a setup record and is closed.
    last_flight: Timeline,
    /// The last packet's, and where its bytes went.
    header: Option<(Header, u32)>,
}

impl<'a, O: Output> Sorter<'a, O> {
    pub fn new(output: &'a mut O, known: &'a [Range<u64>]) -> Self {
        let (open, waiting, last_flight) = Default::default();
        Self { output, known, open, waiting, count: 0, last_flight, header: None }
    }

    pub fn open(&self) -> impl Iterator<Item = &Recording> {
        self.open.iter().map(|open| &open.recording)
    }

    /// Where the stretch begins that is yet to be judged.
    pub fn waiting_since(&self) -> Option<u64> {
        self.waiting.packets.first().map(|seen| seen.offset)
    }

    pub fn take(&mut self, item: Item<'_>) -> io::Result<()> {
        match (item, self.header) {
            (Item::Packet(found), _) => self.take_packet(&found),
            (Item::Rest(offset, part), Some((header, id))) => {
                for it in self.open.last_mut() {
                    it.recording.timeline.add_setup(setup::text_in(&header, part, offset));
                }
                self.output.append(id, part)
            }
            (Item::Gap(bytes, cause), _) => {
                self.settle()?;
                let open =
                    self.open.last_mut().filter(|it| it.recording.bytes.end == bytes.start && cause != Cause::Cut);
                for open in open {
                    open.junk_at = Some(bytes.start);
                }
                Ok(())
            }
            (Item::Rest(..), None) => Ok(()),
        }
    }

    /// Whether a directory has all of `bytes` as one file.
    fn is_one_file(&self, bytes: Range<u64>) -> bool {
        self.file_at(bytes.start).is_some_and(|file| bytes.end <= file.end)
    }

    fn file_at(&self, offset: u64) -> Option<&Range<u64>> {
        self.known.get(self.known.partition_point(|file| file.end <= offset)).filter(|file| file.start <= offset)
    }

    fn take_packet(&mut self, found: &Found<'_>) -> io::Result<()> {
        let seen = Seen::of(found);
        if self.waiting_since().is_some() && (seen.is_setup() || !self.may_wait_with(&seen)) {
            self.settle()?;
        }
        if self.waiting_since().is_none() && self.goes_on_with(&seen) {
            if self.is_older_twin(&seen) {
                self.set_aside_since(|open| open.confirmed)?;
                self.begin(Kind::Headless, seen.offset)?;
            }
        } else if seen.is_setup() {
            // Files begin at blocks. Any other may be within a packet's data.
            while seen.offset.is_multiple_of(512) && !self.open.is_empty() && self.count < MAX_RECORDINGS {
                self.close_oldest()?;
            }
            self.begin(Kind::Flight, seen.offset)?;
        } else {
            return self.wait_with(seen, found.bytes);
        }
        let Some(open) = self.open.last_mut() else { return Ok(()) };
        if seen.is_setup() {
            open.recording.timeline.add_setup(setup::text_in(&seen.header, found.bytes, 0));
            self.header = Some((seen.header, open.recording.id));
        }
        open.add(&seen);
        self.output.append(open.recording.id, found.bytes)
    }

    /// Whether `seen` needs no judging to be the current recording's next packet.
    fn goes_on_with(&self, seen: &Seen) -> bool {
        let Some(open) = self.open.last().filter(|it| it.recording.bytes.end == seen.offset) else { return false };
        let is_plain = match seen.is_setup() {
            true if open.recording.is_only_setup => !open.trail.is_torn(),
            // A recorder notes a change of its setup within a recording.
            true => !seen.offset.is_multiple_of(512) && open.trail.is_followed_by(seen),
            false => open.trail.is_followed_by(seen),
        };
        is_plain || self.is_one_file(seen.offset - 1..seen.end())
    }

    /// Whether only the time of `seen` shows that another flight has taken over since the last time packet.
    fn is_older_twin(&self, seen: &Seen) -> bool {
        let step = self.open.last().and_then(|open| open.trail.time_step(seen));
        step.is_some_and(|step| step.size() < -MAX_STEP_BACK && step.by_counter.abs() <= MAX_WAIT)
            && !self.is_one_file(seen.offset - 1..seen.end())
    }

    fn may_wait_with(&self, seen: &Seen) -> bool {
        let Waiting { packets, trail, since } = &self.waiting;
        // One channel's counter may be off, while the others fit the recording.
        let fits_current = || {
            let current = self.open.last().filter(|it| Some(it.recording.bytes.end) == self.waiting_since());
            !trail.is_torn() && current.is_some_and(|open| open.trail.is_followed_by(seen))
        };
        let is_overdue = since.is_some_and(|since| seen.header.stamp.ticks_since(since) > MAX_WAIT);
        packets.len() < MAX_WAITING && if trail.is_followed_by(seen) { !is_overdue } else { fits_current() }
    }

    fn wait_with(&mut self, seen: Seen, bytes: &[u8]) -> io::Result<()> {
        let waiting = &mut self.waiting;
        let stamp = seen.header.stamp;
        waiting.packets.push(seen);
        waiting.trail.add(&seen);
        waiting.since = waiting.since.or((!stamp.data_type.is_computer_generated()).then_some(stamp.counter));
        self.output.append(WAITING, bytes)?;
        if seen.time.is_some() { self.settle() } else { Ok(()) }
    }

    /// Gives the stretch that waits to a recording that it fits, or else to a new one.
    fn settle(&mut self) -> io::Result<()> {
        let Some(start) = self.waiting_since() else { return Ok(()) };
        let packets = std::mem::take(&mut self.waiting).packets;
        let fit = self.open.iter().enumerate().rev().find_map(|(index, open)| {
            let end = open.recording.bytes.end;
            let listed = self.is_one_file(end.saturating_sub(1)..packets[0].end()).then_some(Certainty::Likely);
            // Behind another flight's remains, these are more of that kind, unless their time says otherwise.
            let is_far_behind = self.open[index + 1..].iter().any(|other| other.recording.packets > MAX_STRAYS);
            let judged = open.trail.judge(&packets, start - end).filter(|&it| it == Certainty::Sure || !is_far_behind);
            Some((index, judged.or(listed)?))
        });
        match fit {
            Some((index, certainty)) => {
                let mut open = self.open.remove(index);
                if open.recording.bytes.end < start {
                    self.check_last_packet(&mut open, false)?;
                }
                let end = open.recording.bytes.end;
                let is_explained = open.trail.is_torn() && certainty == Certainty::Sure;
                match start - end {
                    0 if is_explained => {}
                    0 => open.recording.note(end, NoteKind::Break { certainty }),
                    bytes => open.recording.note(end, NoteKind::Gap { bytes, certainty }),
                }
                self.open.push(open);
            }
            None => {
                let is_next = self.open.last().is_some_and(|it| it.recording.bytes.end == start && !it.trail.is_torn());
                if is_next && packets.last().is_some_and(|seen| self.is_older_twin(seen)) {
                    // Their counters are nearly the same, so only a sequence number can show the very place.
                    let is_shown =
                        self.open.last().is_some_and(|it| it.trail.is_in_sequence(&packets[0]) == Some(false));
                    self.set_aside_since(if is_shown { |open| open.sequenced } else { |open| open.confirmed })?;
                }
                if let Some((last, _)) = self.open.last_mut().and_then(|it| it.last.as_mut()).filter(|_| is_next) {
                    // No checksum covers both header and data, so the other flight's data may stand behind this header.
                    let body = last.offset + u64::from(last.header.body_offset());
                    if last.checksum == Checksum::Right && [body, body + 4].iter().any(|at| at.is_multiple_of(512)) {
                        last.checksum = Checksum::Weak;
                    }
                }
                self.begin(Kind::Headless, start)?
            }
        }
        let Some(open) = self.open.last_mut() else { return Ok(()) };
        for seen in packets.iter() {
            open.add(seen);
        }
        (open.confirmed, open.sequenced) = (open.mark(), open.mark());
        self.output.shift(WAITING, 0, Some(open.recording.id))
    }

    fn begin(&mut self, kind: Kind, start: u64) -> io::Result<()> {
        if let Some(open) = self.open.last_mut().filter(|_| self.count >= MAX_RECORDINGS) {
            open.recording.note(start, NoteKind::Break { certainty: Certainty::Doubtful });
            return Ok(());
        }
        // What others have left must not push out the flight that it interrupts.
        let first_flight = self
            .open
            .iter()
            .position(|it| it.recording.kind == Kind::Flight && it.recording.bytes.start.is_multiple_of(512));
        if self.open.len() == MAX_OPEN {
            self.open.swap(0, usize::from(first_flight == Some(0)));
            self.close_oldest()?;
        }
        self.count += 1;
        self.open.push(Open::new(Recording::new(self.count, kind, start)));
        Ok(())
    }

    /// Deals with a last packet that no packet of its recording follows at once. Its writer may not have finished it.
    fn check_last_packet(&mut self, open: &mut Open, is_the_end: bool) -> io::Result<()> {
        let Some((last, before)) = open.last.take().filter(|(last, _)| last.checksum != Checksum::Right) else {
            return Ok(());
        };
        let is_listed = self.is_one_file(last.offset..last.end());
        if open.trail.is_torn() && !(is_listed && last.sequel == Sequel::End) {
            open.go_back_to(before);
            open.recording.note(last.offset, NoteKind::Torn { bytes: last.length() });
            return self.output.shift(open.recording.id, before.size, None);
        }
        if is_the_end && last.sequel != Sequel::End && !is_listed && before.packets > 0 {
            return self.set_aside(open, before);
        }
        open.recording.damaged += u64::from(last.checksum == Checksum::Wrong);
        if last.checksum == Checksum::Wrong {
            open.recording.note(last.offset, NoteKind::Damaged);
        } else if !(is_listed && is_the_end) {
            open.recording.note(last.offset, NoteKind::Unchecked);
        }
        Ok(())
    }

    fn set_aside_since(&mut self, mark: fn(&Open) -> Mark) -> io::Result<()> {
        let Some(mut open) = self.open.pop() else { return Ok(()) };
        let mark = mark(&open);
        if mark.size < open.recording.size && self.count < MAX_RECORDINGS {
            self.set_aside(&mut open, mark)?;
            open.last = None;
        }
        self.open.push(open);
        Ok(())
    }

    /// Makes a doubtful recording of what `open` has had since `mark`.
    fn set_aside(&mut self, open: &mut Open, mark: Mark) -> io::Result<()> {
        self.count += 1;
        let now = open.mark();
        let id = open.recording.id;
        let size = now.size - mark.size;
        let packets = now.packets - mark.packets;
        let aside = Recording {
            bytes: now.end - size..now.end,
            size,
            packets,
            ..Recording::new(self.count, Kind::Doubtful, 0)
        };
        open.go_back_to(mark);
        self.output.shift(id, mark.size, Some(aside.id))?;
        self.output.close(aside)
    }

    fn close_oldest(&mut self) -> io::Result<()> {
        let mut open = self.open.remove(0);
        self.check_last_packet(&mut open, true)?;
        let Open { mut recording, junk_at, .. } = open;
        let end = recording.bytes.end;
        let file = self.file_at(recording.bytes.start).cloned();
        // A file may end within a packet, or with fill.
        if let Some(file) = file.as_ref().filter(|file| junk_at.is_some_and(|at| at >= end && at + 512 < file.end)) {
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
        self.settle()?;
        (0..self.open.len()).try_for_each(|_| self.close_oldest())
    }
}
