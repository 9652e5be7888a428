//! The bodies of the fuzz targets. A target passes unless it panics.
//!
//! `scripts/fuzz` runs them under libFuzzer. The test here runs them on `seeds/`, which also keeps
//! every input that has once failed, and on seeded mutations of those.
#![allow(clippy::unwrap_used, clippy::panic, reason = "failing loudly is a fuzz target's job")]

mod codecs;
mod edits;
mod flights;
mod module;
mod peer;
mod plans;
mod services;

pub use codecs::{directory, irig168, packets, udp};
pub use edits::edits;
pub use flights::flights;
pub use plans::plans;
pub use services::{commands, ftp, iscsi, sbp2, scsi, slp, tcmu};

/// Splits `input` into messages, each of which follows its length as two big-endian bytes.
fn messages(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = input.split_first_chunk()?;
        let (message, later) = rest.split_at(rest.len().min(u16::from_be_bytes(*length).into()));
        input = later;
        Some(message)
    })
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    type Target = fn(&[u8]);
    const MUTATIONS: usize = 60;

    fn mutate(random: &mut fastrand::Rng, seed: &[u8]) -> Vec<u8> {
        let mut input = seed.to_vec();
        for _ in 0..random.usize(1..6) {
            let at = random.usize(..input.len());
            match random.u8(..4) {
                0 => input[at] ^= 1 << random.u8(..8),
                1 => {
                    let end = input.len().min(at + random.usize(1..9));
                    input[at..end].fill(0xFF);
                }
                2 => input.insert(at, random.u8(..)),
                _ => input[at] = random.u8(..4),
            }
        }
        input
    }

    #[test]
    fn no_seed_and_no_mutation_of_one_causes_a_panic() {
        // A panic in a task or on another thread would not fail the test by itself.
        static HAS_PANICKED: AtomicBool = AtomicBool::new(false);
        let default_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.store(true, Ordering::SeqCst);
            default_hook(panic);
        }));
        let targets: [(&str, Target); 14] = [
            ("commands", commands),
            ("directory", directory),
            ("edits", edits),
            ("flights", flights),
            ("ftp", ftp),
            ("irig168", irig168),
            ("iscsi", iscsi),
            ("packets", packets),
            ("plans", plans),
            ("sbp2", sbp2),
            ("scsi", scsi),
            ("slp", slp),
            ("tcmu", tcmu),
            ("udp", udp),
        ];
        for (name, target) in targets {
            let folder = std::fs::read_dir(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            for path in folder.map(|entry| entry.unwrap().path()) {
                let seed = std::fs::read(&path).unwrap();
                let mut random = fastrand::Rng::with_seed(1);
                for round in 0..=MUTATIONS {
                    let input = if round == 0 { seed.clone() } else { mutate(&mut random, &seed) };
                    target(&input);
                    assert!(!HAS_PANICKED.load(Ordering::SeqCst), "from {path:?}: {}", input.escape_ascii());
                }
            }
        }
    }
}
