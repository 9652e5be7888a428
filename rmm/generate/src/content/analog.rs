//! Analog data, Format 1 (10.6.5.2). Each subchannel is a ramp that rises by 1 with each sample.

use super::bits::low_bits;
use super::{BodyWriter, Items, WORD_LEN};

/// The flag of a channel-specific word that stands for all subchannels.
const SAME_FOR_ALL: u32 = 1 << 28;
const RESERVED_BITS: u32 = 7 << 29;
pub(crate) const PACKED: u32 = 0;
const UNPACKED_LSB_PADDED: u32 = 1;
pub(crate) const UNPACKED_MSB_PADDED: u32 = 3;
/// Samples are computed in cycles of whole schedules. A cycle has at least this many bits, so its groups are well filled.
const MIN_CYCLE_BITS: u64 = 512;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Subchannel {
    /// Subchannel 256 has the number 0.
    pub number: u8,
    /// The bits of a sample, from 1 to 64.
    pub bits: u32,
    /// It is sampled at the channel's rate divided by 2 to this power, which is at most 15.
    pub factor: u32,
}

/// An item is one complete sampling schedule.
#[derive(Clone, Debug)]
pub(crate) struct Analog {
    /// The channel-specific words.
    words: Vec<u32>,
    subchannels: Vec<Subchannel>,
    mode: u32,
}

impl Analog {
    /// There are from 1 to 256 `subchannels`, and each gets a channel-specific word.
    pub fn new(subchannels: Vec<Subchannel>, mode: u32) -> Self {
        let count = subchannels.len() as u32 % 256;
        let word =
            |it: &Subchannel| it.factor << 24 | count << 16 | u32::from(it.number) << 8 | (it.bits % 64) << 2 | mode;
        Self { words: subchannels.iter().map(word).collect(), subchannels, mode }
    }

    /// Takes the format from the channel-specific words that a real `body` begins with.
    pub fn of_body(body: &[u8]) -> Option<Self> {
        let mut words = body.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word) & !RESERVED_BITS);
        let first = words.next()?;
        let count = usize::from(((first >> 16) as u8).wrapping_sub(1)) + 1;
        let subchannel = |word: u32, number| {
            let bits = word >> 2 & 63;
            Subchannel { number, bits: if bits == 0 { 64 } else { bits }, factor: word >> 24 & 15 }
        };
        let mode = first & 3;
        if ![PACKED, UNPACKED_LSB_PADDED, UNPACKED_MSB_PADDED].contains(&mode) {
            return None;
        }
        if first & SAME_FOR_ALL != 0 {
            let subchannels = (1..=count).map(|number| subchannel(first, number as u8)).collect();
            return Some(Self { words: vec![first & !0xFF00], subchannels, mode });
        }
        let words = [first].into_iter().chain(words).take(count);
        let subchannels: Vec<_> = words.map(|word| subchannel(word, (word >> 8) as u8)).collect();
        if subchannels.len() == count { Some(Self::new(subchannels, mode)) } else { None }
    }

    /// The number of simultaneous samples in a schedule.
    pub fn schedule_len(&self) -> u64 {
        1 << self.subchannels.iter().map(|it| it.factor).max().unwrap_or(0)
    }

    pub fn words_len(&self) -> usize {
        WORD_LEN * self.words.len()
    }

    fn stored_bits(&self, subchannel: &Subchannel) -> u32 {
        if self.mode == PACKED { subchannel.bits } else { subchannel.bits.next_multiple_of(16) }
    }

    /// The number of pad bits below each sample.
    fn low_padding(&self, subchannel: &Subchannel) -> u32 {
        if self.mode == UNPACKED_LSB_PADDED { self.stored_bits(subchannel) - subchannel.bits } else { 0 }
    }

    pub fn item_bits(&self) -> u64 {
        let schedule_len = self.schedule_len();
        self.subchannels.iter().map(|it| (schedule_len >> it.factor) * u64::from(self.stored_bits(it))).sum()
    }

    pub fn write(&self, items: Items, body: &mut [u8]) {
        let mut body = BodyWriter(body);
        for word in &self.words {
            body.put(&word.to_le_bytes());
        }
        let first_sample = |subchannel: &Subchannel| items.data.at(0).word(subchannel.number.into());
        match &self.subchannels[..] {
            [only @ Subchannel { bits: 16, .. }] => {
                let first = first_sample(only).wrapping_add(items.first) as u16;
                for (index, sample) in body.0.as_chunks_mut().0.iter_mut().enumerate() {
                    *sample = first.wrapping_add(index as u16).to_le_bytes();
                }
            }
            [only @ Subchannel { bits: 8, .. }] if self.mode == PACKED => {
                let first = first_sample(only).wrapping_add(items.first) as u8;
                for (index, sample) in body.take(items.count as usize).iter_mut().enumerate() {
                    *sample = first.wrapping_add(index as u8);
                }
                body.0.fill(0);
            }
            _ => self.write_schedules(items, body.0),
        }
    }

    /// Samples are stored from the low bit of each word up (figure 10-42).
    fn write_schedules(&self, items: Items, data: &mut [u8]) {
        let item_bits = self.item_bits();
        let mut groups = self.first_groups(items, MIN_CYCLE_BITS.div_ceil(item_bits));
        let mut next_group = 0;
        let mut pending = 0;
        let mut pending_bits = 0;
        let mut next_bytes = || loop {
            let group = &mut groups[next_group];
            let samples = group.take();
            let bits = group.bits;
            next_group = if next_group + 1 == groups.len() { 0 } else { next_group + 1 };
            pending |= samples << pending_bits;
            pending_bits += bits;
            if pending_bits >= 64 {
                pending_bits -= 64;
                return std::mem::replace(&mut pending, samples.unbounded_shr(bits - pending_bits)).to_le_bytes();
            }
        };
        let (whole, rest) = data.as_chunks_mut::<8>();
        for bytes in whole {
            *bytes = next_bytes();
        }
        rest.copy_from_slice(&next_bytes()[..rest.len()]);
        let filler_bits = 8 * data.len() as u64 - items.count * item_bits;
        if let Some(last) = data.last_chunk_mut() {
            *last = (u16::from_le_bytes(*last) & u16::MAX >> filler_bits).to_le_bytes();
        }
    }

    /// The samples of the first `schedules` of `items`, in the order in which they are stored.
    fn first_groups(&self, items: Items, schedules: u64) -> Vec<SampleGroup> {
        let schedule_len = self.schedule_len();
        let data = items.data.at(0);
        let mut groups = Vec::new();
        let mut group = SampleGroup::default();
        // Simultaneous samples are counted from 1, since the last of a schedule has every subchannel.
        for simultaneous in items.first * schedule_len + 1..=(items.first + schedules) * schedule_len {
            for subchannel in self.subchannels.iter().filter(|it| it.factor <= simultaneous.trailing_zeros()) {
                let stored_bits = self.stored_bits(subchannel);
                if group.bits + stored_bits > 64 {
                    groups.push(std::mem::take(&mut group));
                }
                let sample = data.word(subchannel.number.into()).wrapping_add((simultaneous >> subchannel.factor) - 1);
                let step = (schedules * schedule_len) >> subchannel.factor;
                let shift = group.bits + self.low_padding(subchannel);
                group.samples |= (sample & low_bits(subchannel.bits)) << shift;
                group.steps |= (step & low_bits(subchannel.bits)) << shift;
                group.high_bits |= 1 << (shift + subchannel.bits - 1);
                group.bits += stored_bits;
            }
        }
        groups.push(group);
        groups
    }
}

/// Consecutive samples that fit into 64 bits, as they are stored. One addition takes them all to the next cycle.
#[derive(Default)]
struct SampleGroup {
    samples: u64,
    /// What each sample rises by in a cycle, at that sample's place.
    steps: u64,
    /// A mask of each sample's highest bit.
    high_bits: u64,
    bits: u32,
}

impl SampleGroup {
    /// Returns the samples, and advances them by one cycle.
    fn take(&mut self) -> u64 {
        let Self { samples, steps, high_bits, .. } = *self;
        // The highest bits are added apart, so that no carry reaches the next sample.
        self.samples = ((samples & !high_bits) + (steps & !high_bits)) ^ (samples ^ steps) & high_bits;
        samples
    }
}
