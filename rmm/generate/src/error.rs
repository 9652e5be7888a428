//! The reasons why a flight cannot be made.

use crate::Flight;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "a flight cannot have {0} bytes: its size is a multiple of 4, from {min} to {max}",
        min = Flight::MIN_SIZE,
        max = Flight::MAX_SIZE
    )]
    Size(u64),
    #[error("the flight would have more than {} bytes", Flight::MAX_SIZE)]
    TooLarge,
    #[error("one second of this flight takes {least} bytes, which is more than {bytes}")]
    TooSmall { bytes: u64, least: u64 },
    #[error("a flight lasts a whole number of seconds, from 1s to 2400h (100 days)")]
    Duration,
    #[error("the flight's times must lie in the years 1 to 3999, which a time packet can hold")]
    Time,
    #[error(transparent)]
    Read(#[from] std::io::Error),
    /// The text says what is wrong with a setup record.
    #[error("{0}")]
    Setup(String),
    #[error("the defect {name} cannot be made: {why}")]
    Defect { name: &'static str, why: String },
}
