//! The health of each channel.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rmm_device::Health;
use rmm_device::recorder::ChannelHealth;
use rmm_packet::{Attributes, Stamp};

/// A channel counts as silent after this long, which is twice the time between two time packets.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);

struct ChannelState {
    last_stamp: Stamp,
    last_seen: Instant,
    /// Whether the channel's sequence numbers have had a gap. `None` until the first packet after the warnings were
    /// cleared.
    has_gap: Option<bool>,
}

#[derive(Default)]
pub(crate) struct ChannelMonitor {
    channels: BTreeMap<u16, ChannelState>,
    pub critical_masks: BTreeMap<u16, Health>,
}

impl ChannelMonitor {
    /// Records a packet's arrival on its channel. Channel 0 is ignored, since it belongs to the recorder itself.
    pub fn note_packet(&mut self, stamp: Stamp, now: Instant) {
        if stamp.channel != 0 {
            let has_gap = match self.channels.get(&stamp.channel) {
                Some(ChannelState { last_stamp, has_gap: Some(had_gap), .. }) => {
                    *had_gap || stamp.sequence != last_stamp.sequence.wrapping_add(1)
                }
                _ => false,
            };
            self.channels
                .insert(stamp.channel, ChannelState { last_stamp: stamp, last_seen: now, has_gap: Some(has_gap) });
        }
    }

    /// Clears the gap warnings. Silent channels are removed, since they may belong to an earlier stream.
    pub fn clear_warnings(&mut self, now: Instant) {
        self.channels.retain(|_, it| now.duration_since(it.last_seen) < SILENCE_TIMEOUT);
        for it in self.channels.values_mut() {
            it.has_gap = None;
        }
    }

    pub fn purge(&mut self) {
        self.channels.clear();
    }

    fn health_word(&self, channel: u16, now: Instant) -> Health {
        self.channels.get(&channel).map_or(ChannelHealth::SILENT, |it| {
            ChannelHealth::GAP.when(it.has_gap == Some(true))
                | ChannelHealth::SILENT.when(now.duration_since(it.last_seen) >= SILENCE_TIMEOUT)
        })
    }

    pub fn critical_count(&self, now: Instant) -> u32 {
        self.critical_masks
            .iter()
            .map(|(&channel, mask)| (self.health_word(channel, now).0 & mask.0).count_ones())
            .sum()
    }

    /// Lists the channels. A channel with a critical mask is always listed, since it counts in the status.
    pub fn list(&self, mut setup: Attributes, now: Instant) -> Vec<ChannelHealth> {
        setup.enabled.extend(self.channels.keys().chain(self.critical_masks.keys()).map(|&id| (id, true)));
        let describe = |(id, is_enabled): (u16, bool)| {
            let data_type_name = || Some(self.channels.get(&id)?.last_stamp.data_type.to_string());
            ChannelHealth {
                id,
                name: setup.channel_names.remove(&id).or_else(data_type_name).unwrap_or_else(|| "Channel".into()),
                word: is_enabled.then(|| self.health_word(id, now)),
                critical_mask: self.critical_masks.get(&id).copied().unwrap_or_default(),
            }
        };
        setup.enabled.split_off(&1).into_iter().map(describe).collect()
    }
}
