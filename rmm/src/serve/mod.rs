//! `rmm serve` and `rmm bench`: running modules until a signal.

mod announce;
pub mod bench;
mod evidence;
#[cfg(target_env = "gnu")]
mod heap;
mod http;
mod live;
mod module;
mod ports;
mod services;
mod source;

use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::cli;
use crate::config::Config;

pub fn run(arguments: cli::Serve) -> anyhow::Result<()> {
    let config = Arc::new(Config::for_serving(arguments)?);
    until_signal(async |stop| module::run(config.clone(), &stop, announce::announcer(&config)).await)
}

/// Runs `work` on the main thread, which serves no host, so it may wait for a disk. A signal
/// cancels the token that it is given.
fn until_signal(work: impl AsyncFnOnce(CancellationToken) -> anyhow::Result<()>) -> anyhow::Result<()> {
    // The usual soft limit of 1,024 descriptors is less than our connection limits allow.
    let limit = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    #[cfg(target_env = "gnu")]
    heap::keep_trimmed()?;
    let (runtime, stop) = (tokio::runtime::Runtime::new()?, CancellationToken::new());
    let result = runtime.block_on(async {
        // Taken first, so that no signal finds an interface half configured.
        for kind in stopping_signals() {
            let (mut signals, stop) = (signal(kind)?, stop.clone());
            tokio::spawn(async move {
                signals.recv().await;
                tracing::info!("stopping");
                announce::tell_systemd(NotifyState::Stopping);
                stop.cancel();
            });
        }
        work(stop).await
    });
    runtime.shutdown_background();
    result
}

/// A handler for SIGHUP would undo `nohup`.
fn stopping_signals() -> impl Iterator<Item = SignalKind> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let heeds_hang_up = ignored.is_none_or(|mask| mask & 1 == 0);
    [SignalKind::terminate(), SignalKind::interrupt()].into_iter().chain(heeds_hang_up.then(SignalKind::hangup))
}
