//! PCM, Format 1 (10.6.2.2), with 16-bit alignment.

use super::bits::{BitWriter, low_bits};
use super::{Items, WORD_LEN};
use crate::data::ItemData;
use crate::rate::Rate;

const HAS_FRAME_HEADERS: u32 = 1 << 30;
const BEGINS_MAJOR_FRAME: u32 = 1 << 29;
const BEGINS_MINOR_FRAME: u32 = 1 << 28;
/// The lock status of a synchronizer that has locked on both the minor and the major frame.
const LOCKED: u32 = 0xF;
/// The bits of a frame's time stamp and data header.
const FRAME_HEADER_BITS: u64 = 80;

/// Each mode's value is its bit in the channel-specific word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Unpacked = 1 << 18,
    Packed = 1 << 19,
    Throughput = 1 << 20,
}

/// Consecutive data words of one length.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WordRun {
    pub count: u64,
    pub bits: u32,
}

/// The subframe ID counter, which numbers the minor frames of a major frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameCounter {
    /// The index of the data word that holds it.
    pub word: u64,
    /// The number of that word's bits that follow the counter.
    pub shift: u32,
    pub bits: u32,
    pub initial: u64,
    /// The index of the minor frame that has the initial value.
    pub initial_frame: u64,
    pub counts_down: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Pcm {
    pub mode: Mode,
    pub bit_rate: u64,
    pub sync: u64,
    pub sync_bits: u32,
    pub words: Vec<WordRun>,
    /// The number of minor frames in a major frame.
    pub minor_frames: u64,
    pub counter: Option<FrameCounter>,
}

impl Pcm {
    fn frame_bits(&self) -> u64 {
        u64::from(self.sync_bits) + self.words.iter().map(|run| run.count * u64::from(run.bits)).sum::<u64>()
    }

    fn frame_rate(&self) -> Rate {
        Rate::new(self.bit_rate, self.frame_bits())
    }

    /// An item is a minor frame, or in throughput mode 16 bits of the stream.
    pub fn rate(&self) -> Rate {
        if self.mode == Mode::Throughput { Rate::new(self.bit_rate, 16) } else { self.frame_rate() }
    }

    pub fn item_bits(&self) -> u64 {
        let padded = |bits: u32| u64::from(bits.next_multiple_of(16));
        match self.mode {
            Mode::Throughput => 16,
            Mode::Packed => FRAME_HEADER_BITS + self.frame_bits().next_multiple_of(16),
            Mode::Unpacked => {
                let words = self.words.iter().map(|run| run.count * padded(run.bits));
                FRAME_HEADER_BITS + padded(self.sync_bits) + words.sum::<u64>()
            }
        }
    }

    pub fn write(&self, items: Items, body: &mut [u8]) {
        let (word, data) = body.split_at_mut(WORD_LEN);
        word.copy_from_slice(&self.channel_specific_word(items.first).to_le_bytes());
        if self.mode == Mode::Throughput {
            return self.write_throughput(items, data);
        }
        let mut out = BitWriter::new(data);
        let mut times = items.times();
        for frame in items.first..items.first + items.count {
            let time = times.take();
            out.take_words(4).copy_from_slice(&time.to_le_bytes());
            out.put(u64::from(LOCKED << 12), 16);
            self.write_frame(frame, items.data.at(time), true, &mut out);
            out.align(16);
        }
    }

    fn channel_specific_word(&self, first_frame: u64) -> u32 {
        if self.mode == Mode::Throughput {
            return self.mode as u32;
        }
        let minor_frame = first_frame % self.minor_frames;
        let mut word = self.mode as u32 | HAS_FRAME_HEADERS | BEGINS_MINOR_FRAME | LOCKED << 24;
        if minor_frame == 0 {
            word |= BEGINS_MAJOR_FRAME;
        }
        if self.mode == Mode::Unpacked {
            let frame_words = 1 + self.words.iter().map(|run| run.count).sum::<u64>();
            word |= (minor_frame * frame_words % (1 << 18)) as u32;
        }
        word
    }

    /// Computes the whole frames that `items` overlap, starting with a frame that begins at a 16-bit boundary, and
    /// copies the wanted part.
    fn write_throughput(&self, items: Items, data: &mut [u8]) {
        let frame_bits = self.frame_bits();
        let frames_per_group = 16 >> frame_bits.trailing_zeros().min(4);
        let first_frame = items.first * 16 / frame_bits / frames_per_group * frames_per_group;
        let end_frame = ((items.first + items.count) * 16).div_ceil(frame_bits);
        let mut frames = vec![0; 2 * ((end_frame - first_frame) * frame_bits).div_ceil(16) as usize];
        let mut out = BitWriter::new(&mut frames);
        let mut times = self.frame_rate().times_from(first_frame);
        for frame in first_frame..end_frame {
            self.write_frame(frame, items.data.at(times.take()), frames_per_group == 1, &mut out);
        }
        let skipped = 2 * (items.first - first_frame * frame_bits / 16) as usize;
        data.copy_from_slice(&frames[skipped..][..data.len()]);
    }

    /// Writes one minor frame. `is_aligned` says that it begins at a 16-bit boundary of `out`.
    fn write_frame(&self, frame: u64, data: ItemData, is_aligned: bool, out: &mut BitWriter<'_>) {
        self.write_sync(out);
        let is_unpacked = self.mode == Mode::Unpacked;
        let begins_word = is_aligned && (is_unpacked || self.sync_bits.is_multiple_of(16));
        if let [WordRun { count, bits }] = self.words[..]
            && begins_word
            && (bits == 16 || bits < 16 && is_unpacked)
        {
            return self.write_whole_words(frame, data, bits, out.take_words(count as usize));
        }
        let mut index = 0;
        for &WordRun { count, bits } in &self.words {
            let stored_bits = if is_unpacked { bits.next_multiple_of(16) } else { bits };
            let end = index + count;
            while index < end {
                // The word that holds the counter is written alone.
                let counter = self.counter.map(|counter| counter.word).filter(|&word| word >= index);
                let plain_end = counter.unwrap_or(end).min(end);
                // A quad is four short words, which come from one 64-bit word of the data.
                let quads = index / 4..plain_end / 4;
                if bits <= 16 && index % 4 == 0 && !quads.is_empty() {
                    index = 4 * quads.end;
                    write_quads(quads.map(|at| data.word(at)), bits, stored_bits, out);
                } else if bits > 16 && index < plain_end {
                    out.put_all((index..plain_end).map(|at| data.word(at) & low_bits(bits)), stored_bits);
                    index = plain_end;
                } else {
                    out.put(self.data_word(frame, data, index, bits), stored_bits);
                    index += 1;
                }
            }
        }
    }

    /// Writes a frame's data words, which are `bits` long, where each is stored in 16 bits of its own.
    fn write_whole_words(&self, frame: u64, data: ItemData, bits: u32, bytes: &mut [u8]) {
        data.fill(bytes);
        let words = bytes.as_chunks_mut().0;
        if bits < 16 {
            for word in words.iter_mut() {
                *word = (u16::from_le_bytes(*word) & low_bits(bits) as u16).to_le_bytes();
            }
        }
        if let Some(counter) = self.counter {
            words[counter.word as usize] = (self.data_word(frame, data, counter.word, bits) as u16).to_le_bytes();
        }
    }

    /// In unpacked mode the pattern is shared out among words, and the later ones get the odd bits (10.6.2.2.c).
    fn write_sync(&self, out: &mut BitWriter<'_>) {
        if self.mode != Mode::Unpacked {
            return out.put(self.sync, self.sync_bits);
        }
        let mut bits_left = self.sync_bits;
        for words_left in (1..=self.sync_bits.div_ceil(16)).rev() {
            let bits = bits_left / words_left;
            bits_left -= bits;
            out.put(self.sync >> bits_left & low_bits(bits), 16);
        }
    }

    #[inline]
    fn data_word(&self, frame: u64, data: ItemData, index: u64, bits: u32) -> u64 {
        let mut word = if bits <= 16 { data.word(index / 4) >> (index % 4 * 16) } else { data.word(index) };
        if let Some(counter) = self.counter
            && counter.word == index
        {
            let steps = (frame + self.minor_frames - counter.initial_frame) % self.minor_frames;
            let value = counter.initial.wrapping_add(if counter.counts_down { steps.wrapping_neg() } else { steps });
            let mask = low_bits(counter.bits) << counter.shift;
            word = word & !mask | value << counter.shift & mask;
        }
        word & low_bits(bits)
    }
}

/// Writes the low `bits` of each quarter of each of the `sources`, as words of `stored_bits`.
fn write_quads(sources: impl Iterator<Item = u64>, bits: u32, stored_bits: u32, out: &mut BitWriter<'_>) {
    // The common lengths each get a loop with constant shifts, which is much faster.
    match (bits, stored_bits) {
        (8, 8) => write_quads_inline(sources, 8, 8, out),
        (10, 10) => write_quads_inline(sources, 10, 10, out),
        (12, 12) => write_quads_inline(sources, 12, 12, out),
        _ => write_quads_inline(sources, bits, stored_bits, out),
    }
}

#[inline(always)]
fn write_quads_inline(sources: impl Iterator<Item = u64>, bits: u32, stored_bits: u32, out: &mut BitWriter<'_>) {
    let mask = low_bits(bits) << 32 | low_bits(bits);
    let quad = |source: u64| {
        // The low half has words 0 and 1, and the high half has words 2 and 3.
        let pairs = (source & mask) << stored_bits | source >> 16 & mask;
        (pairs & low_bits(32)) << (2 * stored_bits) | pairs >> 32
    };
    out.put_all(sources.map(quad), 4 * stored_bits);
}
