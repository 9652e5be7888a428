//! How fast a recording is played.

use std::num::NonZeroU32;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speed {
    Full,
    /// The speed in thousandths of the recorded pace.
    Paced(NonZeroU32),
}

impl Speed {
    pub const REAL_TIME: Self = Self::Paced(NonZeroU32::new(1000).unwrap());

    /// How long a stretch of the recording takes at this speed.
    pub fn scale(self, recorded: Duration) -> Duration {
        match self {
            Self::Full => Duration::ZERO,
            Self::Paced(thousandths) => recorded.saturating_mul(1000) / thousandths.get(),
        }
    }

    fn parse_factor(factor: &str) -> Option<Self> {
        let thousandths = factor.strip_suffix('X').unwrap_or(factor).parse::<f64>().ok()? * 1000.0;
        if !(1.0..=1e6).contains(&thousandths) {
            return None;
        }
        NonZeroU32::new(thousandths.round() as u32).map(Self::Paced)
    }
}

impl std::str::FromStr for Speed {
    type Err = &'static str;

    /// Reads `FULL`, `REALTIME`, or a factor such as `2`, `0.5` or `2X`.
    fn from_str(word: &str) -> Result<Self, Self::Err> {
        match word.to_ascii_uppercase().as_str() {
            "FULL" => Ok(Self::Full),
            "REALTIME" => Ok(Self::REAL_TIME),
            factor => Self::parse_factor(factor).ok_or("expected a factor from 0.001 to 1000, or full"),
        }
    }
}
