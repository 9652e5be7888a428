//! The health of each channel.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rmm_device::Health;
use rmm_device::recorder::ChannelHealth;
use rmm_packet::{Attributes, Stamp};

/// A channel counts as silent after this long, which is twice the time between two time packets.
const SILENCE: Duration = Duration::from_secs(2);

struct ChannelState {
    last: Stamp,
    at: Instant,
    /// Whether its sequence numbers have had a gap. It is `None` until the first packet after the warnings
    /// were cleared.
    has_gap: Option<bool>,
}

#[derive(Default)]
pub(crate) struct Monitor {
    heard: BTreeMap<u16, ChannelState>,
    pub critical_masks: BTreeMap<u16, Health>,
}

impl Monitor {
    /// Channel 0 is the recorder's own feature, and is not listed.
    pub fn take(&mut self, stamp: Stamp, now: Instant) {
        if stamp.channel != 0 {
            let has_gap = match self.heard.get(&stamp.channel) {
                Some(ChannelState { last, has_gap: Some(had_gap), .. }) => {
                    *had_gap || stamp.sequence != last.sequence.wrapping_add(1)
                }
                _ => false,
            };
            self.heard.insert(stamp.channel, ChannelState { last: stamp, at: now, has_gap: Some(has_gap) });
        }
    }

    /// A channel that has fallen silent may be an earlier stream's, so it goes altogether.
    pub fn clear_warnings(&mut self, now: Instant) {
        self.heard.retain(|_, it| now.duration_since(it.at) < SILENCE);
        for it in self.heard.values_mut() {
            it.has_gap = None;
        }
    }

    pub fn purge(&mut self) {
        self.heard.clear();
    }

    fn word(&self, channel: u16, now: Instant) -> Health {
        self.heard.get(&channel).map_or(ChannelHealth::SILENT, |it| {
            ChannelHealth::GAP.when(it.has_gap == Some(true))
                | ChannelHealth::SILENT.when(now.duration_since(it.at) >= SILENCE)
        })
    }

    pub fn critical_count(&self, now: Instant) -> u32 {
        self.critical_masks.iter().map(|(&channel, mask)| (self.word(channel, now).0 & mask.0).count_ones()).sum()
    }

    /// Lists the channels. One with a mask is always among them, since it counts in the status.
    pub fn list(&self, mut setup: Attributes, now: Instant) -> Vec<ChannelHealth> {
        setup.enabled.extend(self.heard.keys().chain(self.critical_masks.keys()).map(|&id| (id, true)));
        let describe = |(id, is_enabled): (u16, bool)| {
            let by_type = || Some(self.heard.get(&id)?.last.data_type.to_string());
            ChannelHealth {
                id,
                name: setup.channel_names.remove(&id).or_else(by_type).unwrap_or_else(|| "Channel".into()),
                word: is_enabled.then(|| self.word(id, now)),
                critical_mask: self.critical_masks.get(&id).copied().unwrap_or_default(),
            }
        };
        setup.enabled.split_off(&1).into_iter().map(describe).collect()
    }
}
