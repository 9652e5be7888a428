//! The event table and the play point, which the operator sets. They are kept in memory, and are cleared when the
//! recordings are erased.

use std::collections::VecDeque;

use jiff::SignedDuration;
use rmm_device::recorder::LoggedEvent;
use rmm_device::{Epoch, Error};
use rmm_edit::Event;
use rmm_packet::COUNTER_MASK;

use crate::places::Position;
use crate::{Recorder, refused};

/// The event table keeps this many of the latest events.
const MAX_LISTED_EVENTS: usize = 1000;
/// The most events that wait in memory while the file has not had its first packet.
const MAX_WAITING_EVENTS: u64 = 10_000;

#[derive(Default)]
pub(crate) struct OperatorMarks {
    epoch: Epoch,
    pub events: VecDeque<LoggedEvent>,
    pub play_point: Option<Position>,
    /// The count of events that wait for the open file's first packet.
    waiting_events: u64,
}

impl Recorder {
    /// Clears the events after an erase, and the play point after any change of the media's epoch. Never waits.
    pub(crate) fn clear_marks_if_erased(&self) {
        let epoch = self.media.epoch();
        let mut marks = self.marks.lock();
        let before = std::mem::replace(&mut marks.epoch, epoch);
        if epoch.erased_since(before) {
            marks.events.clear();
        }
        if epoch != before {
            marks.play_point = None;
        }
    }

    /// Adds an event to the table, and to the open file if there is one.
    pub(crate) fn note_event(&self, text: String) -> Result<(), Error> {
        self.clear_marks_if_erased();
        let block = self.record_point()?;
        let time = self.clock.best_time();
        let mut marks = self.marks.lock();
        let mut state = self.intake.state.lock();
        let queues = &mut state.queues;
        marks.waiting_events =
            if queues.file.is_some() && queues.last_data_packet.is_none() { marks.waiting_events + 1 } else { 0 };
        if marks.waiting_events > MAX_WAITING_EVENTS {
            return Err(refused("too many events wait for the recording's first packet"));
        }
        let ticks_since = |arrived: std::time::Instant| {
            rmm_packet::ticks_in(SignedDuration::try_from(arrived.elapsed()).unwrap_or_default())
        };
        let counter = queues
            .last_data_packet
            .map(|(counter, arrived)| counter.wrapping_add_signed(ticks_since(arrived)) & COUNTER_MASK);
        if let Some(queue) = &mut queues.file {
            queue.events.push((queue.packets.len(), Event { text: text.clone(), counter }));
        }
        let number = marks.events.back().map_or(1, |last| last.number + 1);
        if marks.events.len() == MAX_LISTED_EVENTS {
            marks.events.pop_front();
        }
        marks.events.push_back(LoggedEvent { number, time, block, text });
        Ok(())
    }
}
