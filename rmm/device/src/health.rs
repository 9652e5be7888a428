//! The health word of figure 10-114 in the 2009 edition.

use std::ops::BitOr;
use std::sync::atomic::{AtomicU32, Ordering};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health(pub u32);

impl Health {
    pub const BIT_FAILURE: Self = Self(0x01);
    pub const SETUP_FAILURE: Self = Self(0x02);
    pub const OPERATIONAL_FAILURE: Self = Self(0x04);
    pub const LOW_BATTERY: Self = Self(0x08);
    pub const BUSY: Self = Self(0x10);
    pub const DEFAULT_CRITICAL: Self = Self(0x07);

    pub const DEFINED: [(Self, &str); 5] = [
        (Self::BIT_FAILURE, "BIT failure"),
        (Self::SETUP_FAILURE, "Setup failure"),
        (Self::OPERATIONAL_FAILURE, "Operational failure"),
        (Self::LOW_BATTERY, "Low or dead battery"),
        (Self::BUSY, "Busy"),
    ];

    pub fn has(self, bits: Self) -> bool {
        self.0 & bits.0 != 0
    }

    pub(crate) fn when(self, condition: bool) -> Self {
        if condition { self } else { Self(0) }
    }
}

impl BitOr for Health {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Failures that stay in the health word until something shows them to be over.
#[derive(Default)]
pub(crate) struct Latch(AtomicU32);

impl Latch {
    pub fn get(&self) -> Health {
        Health(self.0.load(Ordering::Relaxed))
    }

    pub fn set(&self, bits: Health, failed: bool) {
        if failed {
            self.0.fetch_or(bits.0, Ordering::Relaxed);
        } else {
            self.0.fetch_and(!bits.0, Ordering::Relaxed);
        }
    }

    /// Passes on the result of a media operation, and notes it if it failed.
    pub fn watch<T>(&self, result: std::io::Result<T>) -> std::io::Result<T> {
        result.inspect_err(|error| {
            tracing::error!("media error: {error}");
            self.set(Health::OPERATIONAL_FAILURE, true);
        })
    }
}
