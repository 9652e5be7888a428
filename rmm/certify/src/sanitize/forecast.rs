//! A dry run: how long sanitizing would take. Nothing is written.

use std::time::{Duration, Instant};

use rmm_jobs::Progress;
use rmm_media::{AlignedBuffer, Description, Drive, Storage, chunks};
use serde::Serialize;

use super::{Options, Subject};
use crate::filing::names_a_folder;

/// How long the medium is read to measure its speed.
const MEASURING_TIME: Duration = Duration::from_secs(1);

/// A dry run's estimate for one medium.
#[derive(Serialize)]
pub struct Forecast<'a> {
    medium: &'a Description,
    drive: Option<&'a Drive>,
    /// How many times the whole medium is written or read.
    pub sweeps: u64,
    /// The measured speed, or `None` if the medium's start cannot be read.
    pub read_bytes_per_second: Option<u64>,
    /// How long the run takes if the medium writes as fast as it reads. The drive's own erase is not counted.
    pub seconds: Option<u64>,
}

/// Makes a forecast for each of `subjects`. For one medium, it also checks where the report would go.
pub fn forecast<'a>(
    subjects: &'a [Subject],
    options: &Options,
    progress: &dyn Progress,
) -> anyhow::Result<Vec<Forecast<'a>>> {
    if let [subject] = subjects
        && let Some(json) = &options.report
        && !names_a_folder(json)
    {
        subject.check_destination(json, progress)?;
    }
    let sweeps = options.request.sweeps();
    let mut forecasts = Vec::new();
    for subject in subjects {
        let medium = &subject.identity.description;
        let read_bytes_per_second = measure_read_rate(&*subject.opened.medium);
        let seconds = read_bytes_per_second.map(|rate| medium.size.saturating_mul(sweeps).div_ceil(rate));
        forecasts.push(Forecast { medium, drive: subject.drive(), sweeps, read_bytes_per_second, seconds });
    }
    Ok(forecasts)
}

/// Reads the start of the medium, bypassing the page cache, and returns the bytes per second (at least 1).
fn measure_read_rate(medium: &dyn Storage) -> Option<u64> {
    let mut buffer = AlignedBuffer::filled(0, 4 << 20);
    let started = Instant::now();
    let mut bytes = 0;
    for part in chunks(0..medium.size(), buffer.len() as u64) {
        let buffer = &mut buffer[..(part.end - part.start) as usize];
        if started.elapsed() >= MEASURING_TIME || medium.read_direct(buffer, part.start).is_err() {
            break;
        }
        bytes = part.end;
    }
    if bytes == 0 {
        return None;
    }
    let rate = bytes as f64 / started.elapsed().as_secs_f64();
    Some((rate as u64).max(1))
}
