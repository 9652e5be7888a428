//! Analog data, Format 1 (10.6.5.2). Each subchannel is a ramp that rises by 1 with each sample.

use super::bits::low_bits;
use super::{BodyWriter, Items, WORD_LEN};

/// The flag of a channel-specific word that stands for all subchannels.
const SAME: u32 = 1 << 28;
const RESERVED_BITS: u32 = 7 << 29;
pub(crate) const PACKED: u32 = 0;
const UNPACKED_LSB_PADDED: u32 = 1;
pub(crate) const UNPACKED_MSB_PADDED: u32 = 3;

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
        let mode = if first & 3 == 2 { return None } else { first & 3 };
        if first & SAME != 0 {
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
            all if self.schedule_len() == 1 && all.iter().all(|it| self.stored_bits(it) == 16) => {
                let words = body.0.as_chunks_mut().0;
                for (place, subchannel) in all.iter().enumerate() {
                    let first = first_sample(subchannel).wrapping_add(items.first) as u16;
                    let mask = low_bits(subchannel.bits) as u16;
                    let padding = self.low_padding(subchannel);
                    for (index, sample) in words[place..].iter_mut().step_by(all.len()).enumerate() {
                        *sample = ((first.wrapping_add(index as u16) & mask) << padding).to_le_bytes();
                    }
                }
            }
            all => self.write_schedules(items, &all.iter().map(first_sample).collect::<Vec<_>>(), body),
        }
    }

    /// Samples are stored from the low bit of each word up (figure 10-42).
    fn write_schedules(&self, items: Items, first_samples: &[u64], mut body: BodyWriter<'_>) {
        let schedule_len = self.schedule_len();
        let mut pending = 0u128;
        let mut pending_bits = 0;
        // Simultaneous samples are counted from 1, since the last of a schedule has every subchannel.
        for simultaneous in items.first * schedule_len + 1..=(items.first + items.count) * schedule_len {
            for (subchannel, first) in self.subchannels.iter().zip(first_samples) {
                if simultaneous.trailing_zeros() < subchannel.factor {
                    continue;
                }
                let sample = first.wrapping_add((simultaneous >> subchannel.factor) - 1) & low_bits(subchannel.bits);
                pending |= u128::from(sample) << (pending_bits + self.low_padding(subchannel));
                pending_bits += self.stored_bits(subchannel);
                if pending_bits >= 64 {
                    body.put(&(pending as u64).to_le_bytes());
                    pending >>= 64;
                    pending_bits -= 64;
                }
            }
        }
        body.put(&pending.to_le_bytes()[..body.0.len()]);
    }
}
