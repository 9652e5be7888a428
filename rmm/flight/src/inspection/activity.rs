//! Counts each channel's packets over time, in a fixed number of slots whatever the recording's length.

use rmm_packet::Stamp;

use crate::SECOND;

pub(crate) const SLOTS: usize = 64;
/// A counter that jumps further than this was reset or is wrong, so the jump takes no room on the time axis.
const MAX_STEP_TICKS: i64 = 3600 * SECOND;
/// A packet whose counter is behind by up to this much is only late, and counts in an earlier slot.
const MAX_LAG_TICKS: i64 = 2 * SECOND;

/// Divides a recording's time into slots. Their length doubles each time that the recording outgrows them all.
#[derive(Default)]
pub(crate) struct TimeAxis {
    /// The value that the counter had at the time `elapsed`.
    counter: Option<u64>,
    elapsed: i64,
    doublings: u32,
}

/// How many packets a channel has in each slot.
#[derive(Clone, Debug, Default)]
pub(crate) struct Activity {
    counts: Vec<u32>,
    doublings: u32,
}

impl TimeAxis {
    /// The length of a slot in ticks, as a power of two. A slot is about 13 ms long at first.
    fn slot_ticks_log2(&self) -> u32 {
        17 + self.doublings
    }

    pub fn slot_seconds(&self) -> f64 {
        (1u64 << self.slot_ticks_log2()) as f64 / SECOND as f64
    }

    pub fn add(&mut self, stamp: &Stamp, activity: &mut Activity) {
        let step = self.counter.map_or(0, |counter| stamp.ticks_since(counter));
        let is_late = (-MAX_LAG_TICKS..0).contains(&step);
        if !is_late && !stamp.data_type.is_computer_generated() {
            self.counter = Some(stamp.counter);
            if (0..=MAX_STEP_TICKS).contains(&step) {
                self.elapsed = self.elapsed.saturating_add(step);
            }
            while self.elapsed >> self.slot_ticks_log2() >= SLOTS as i64 {
                self.doublings += 1;
            }
        }
        let time = if is_late { self.elapsed + step } else { self.elapsed };
        let slot = (time.max(0) >> self.slot_ticks_log2()) as usize;
        self.rescale(activity);
        activity.counts[slot] = activity.counts[slot].saturating_add(1);
    }

    /// Merges the slots of `activity` in pairs until they are as long as the slots of this axis.
    fn rescale(&self, activity: &mut Activity) {
        while activity.doublings < self.doublings {
            activity.counts =
                activity.counts.chunks(2).map(|pair| pair.iter().copied().fold(0, u32::saturating_add)).collect();
            activity.doublings += 1;
        }
        activity.counts.resize(SLOTS, 0);
    }

    /// The number of packets in each slot, up to the recording's end.
    pub fn counts(&self, mut activity: Activity) -> Vec<u32> {
        self.rescale(&mut activity);
        activity.counts.truncate((self.elapsed >> self.slot_ticks_log2()) as usize + 1);
        activity.counts
    }
}
