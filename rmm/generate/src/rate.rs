//! Exact rates, and the times of the items that come at them.

use rmm_packet::TICKS_PER_SECOND;

/// A number of items in a number of ticks of the counter. Item 0 comes at tick 0, and times are rounded down.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    items: u64,
    ticks: u64,
}

impl Rate {
    /// `items` in `seconds`. A 0 in either place is taken as 1.
    pub fn new(items: u64, seconds: u64) -> Self {
        Self { items: items.max(1), ticks: seconds.max(1).saturating_mul(TICKS_PER_SECOND) }
    }

    /// A measured rate, which is kept to a thousandth of an item each second.
    pub fn measured(per_second: f64) -> Self {
        Self::new((per_second * 1000.0).round() as u64, 1000)
    }

    pub fn per_second(self) -> f64 {
        self.items as f64 * TICKS_PER_SECOND as f64 / self.ticks as f64
    }

    pub fn time_of(self, item: u64) -> u64 {
        if self.items == 1 {
            return item.saturating_mul(self.ticks);
        }
        saturate(u128::from(item) * u128::from(self.ticks) / u128::from(self.items))
    }

    /// The number of items whose time is less than `time`.
    pub fn count_before(self, time: u64) -> u64 {
        match time.checked_mul(self.items) {
            Some(product) => product.div_ceil(self.ticks),
            None => saturate((u128::from(time) * u128::from(self.items)).div_ceil(u128::from(self.ticks))),
        }
    }

    /// The number of items that fit into `ticks` whole.
    pub fn count_within(self, ticks: u64) -> u64 {
        saturate(u128::from(ticks) * u128::from(self.items) / u128::from(self.ticks))
    }

    /// The times of `item` and of all later ones.
    pub fn times_from(self, item: u64) -> ItemTimes {
        ItemTimes {
            time: self.time_of(item),
            remainder: (u128::from(item) * u128::from(self.ticks) % u128::from(self.items)) as u64,
            step: self.ticks / self.items,
            step_remainder: self.ticks % self.items,
            divisor: self.items,
        }
    }
}

fn saturate(number: u128) -> u64 {
    number.try_into().unwrap_or(u64::MAX)
}

/// The times of consecutive items, which it finds without a division.
pub(crate) struct ItemTimes {
    time: u64,
    remainder: u64,
    step: u64,
    step_remainder: u64,
    divisor: u64,
}

impl ItemTimes {
    pub fn later_by(self, ticks: u64) -> Self {
        Self { time: self.time + ticks, ..self }
    }

    #[inline]
    pub fn take(&mut self) -> u64 {
        let time = self.time;
        self.time = self.time.wrapping_add(self.step);
        self.remainder += self.step_remainder;
        if self.remainder >= self.divisor {
            self.remainder -= self.divisor;
            self.time = self.time.wrapping_add(1);
        }
        time
    }
}
