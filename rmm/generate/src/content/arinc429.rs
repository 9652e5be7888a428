//! ARINC 429, Format 0 (10.6.8.1).

use super::{BodyWriter, Items};

pub(crate) const ITEM_LEN: usize = 8;
const HIGH_SPEED: u32 = 1 << 21;
/// Octal 201, which reads the same in either order of its bits.
const LABEL: u32 = 0x81;

#[derive(Clone, Debug)]
pub(crate) struct Arinc429 {
    /// The numbers of the buses, which take turns. There is at least one.
    pub buses: Vec<u8>,
}

impl Arinc429 {
    pub fn write(&self, items: Items, body: &mut [u8]) {
        let mut body = BodyWriter(body);
        body.put(&(items.count as u32).to_le_bytes());
        let mut times = items.times();
        let mut previous_time = items.times().take();
        let buses = self.buses.iter().cycle().skip((items.first % self.buses.len() as u64) as usize);
        for (item, &bus) in body.0.as_chunks_mut::<ITEM_LEN>().0.iter_mut().zip(buses) {
            let time = times.take();
            let header = u32::from(bus) << 24 | HIGH_SPEED | (time - previous_time) as u32;
            let word = items.data.at(time).word(0) as u32 & 0x7FFF_FF00 | LABEL;
            let odd_parity = !word.count_ones() << 31;
            *item = (u64::from(word | odd_parity) << 32 | u64::from(header)).to_le_bytes();
            previous_time = time;
        }
    }
}
