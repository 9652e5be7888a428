//! Giving freed memory back. glibc keeps the most that each of its arenas has ever held, so a module
//! that runs for months would come to hold the sum of their peaks.
#![allow(unsafe_code, reason = "malloc_trim has no safe wrapper")]

use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(5);

pub fn keep_trimmed() -> std::io::Result<()> {
    let trim = || {
        loop {
            std::thread::sleep(INTERVAL);
            // SAFETY: it takes no pointer, locks each arena, and releases only pages that are free.
            unsafe { libc::malloc_trim(0) };
        }
    };
    std::thread::Builder::new().name("trim".into()).spawn(trim).map(drop)
}
