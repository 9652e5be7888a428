//! Limits how many datagrams from one source are answered. A source address can be forged, so this bounds what we can
//! be made to send to a third party.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(1);
const MAX_PER_SOURCE: u32 = 50;
const MAX_SOURCES: usize = 256;

#[derive(Default)]
pub(crate) struct RateLimiter {
    window_start: Option<Instant>,
    counts: HashMap<IpAddr, u32>,
}

impl RateLimiter {
    pub fn admits(&mut self, source: IpAddr, now: Instant) -> bool {
        if self.window_start.is_none_or(|start| now >= start + WINDOW) {
            self.window_start = Some(now);
            self.counts.clear();
        }
        if self.counts.len() >= MAX_SOURCES && !self.counts.contains_key(&source) {
            return false;
        }
        let count = self.counts.entry(source).or_default();
        *count = count.saturating_add(1);
        *count <= MAX_PER_SOURCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_source_does_not_use_up_anothers_share() {
        let mut limiter = RateLimiter::default();
        let now = Instant::now();
        let host = |n: u16| IpAddr::from([0, 0, 0, 0, 0, 0, 0, n]);
        for attempt in 0..1000 {
            assert_eq!(limiter.admits(host(0), now), attempt < 50);
        }
        assert_eq!((1..1000).filter(|&n| limiter.admits(host(n), now)).count(), 255);
        assert!(limiter.admits(host(0), now + WINDOW));
    }
}
