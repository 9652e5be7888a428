//! The known data in the payloads. The manual gives these formulas, and users' checks rely on them.

const STEP: u64 = 0x9E37_79B9_7F4A_7C15;

/// One round of SplitMix64.
#[inline]
fn mix(number: u64) -> u64 {
    let mut mixed = number.wrapping_add(STEP);
    mixed = (mixed ^ mixed >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    mixed ^ mixed >> 31
}

/// The data of one channel of one flight.
#[derive(Clone, Copy)]
pub(crate) struct ChannelData {
    key: u64,
}

impl ChannelData {
    pub fn new(seed: u64, channel: u16) -> Self {
        Self { key: mix(mix(seed).wrapping_add(channel.into())) }
    }

    /// The data of the item whose counter is `time`.
    #[inline]
    pub fn at(self, time: u64) -> ItemData {
        ItemData { first_word: mix(self.key.wrapping_add(time)) }
    }
}

/// An endless sequence of 64-bit words. Each is the one before plus a constant, which is as fast to write as a copy.
#[derive(Clone, Copy)]
pub(crate) struct ItemData {
    first_word: u64,
}

impl ItemData {
    #[inline]
    pub fn word(self, index: u64) -> u64 {
        self.first_word.wrapping_add(index.wrapping_mul(STEP))
    }

    /// Fills `bytes` with the words, each with its low byte first.
    #[inline]
    pub fn fill(self, bytes: &mut [u8]) {
        let mut word = self.first_word;
        let (words, rest) = bytes.as_chunks_mut::<8>();
        for place in words {
            *place = word.to_le_bytes();
            word = word.wrapping_add(STEP);
        }
        for place in rest {
            *place = word as u8;
            word >>= 8;
        }
    }
}
