//! `rmm serve` and `rmm bench`: running modules until a signal.

mod announce;
mod bay;
pub mod bench;
mod evidence;
pub mod guardian;
#[cfg(target_env = "gnu")]
mod heap;
mod http;
mod instance;
mod mdns;
mod place;
mod plugged;
mod ports;
mod services;
mod source;
mod streams;
mod wires;

use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::cli;
use crate::config::Config;
pub use announce::Ready;
pub use instance::{Controls, Instance};
pub use place::Place;

pub fn run(arguments: cli::Serve) -> anyhow::Result<()> {
    let config = Arc::new(Config::for_serving(arguments)?);
    let _guardian = guardian::Guardian::for_modules([&*config].into_iter())?;
    let mut announcer = announce::announcer(&config);
    let announced = Notify::new();
    let announce = |ready: Option<&Ready>| announcer(ready).map(|()| announced.notify_one());
    until_signal(async |stop| {
        watched(announced.notified(), Instance::open(config.clone(), None).await?.run(&stop, announce)).await
    })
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
    let runtime = tokio::runtime::Runtime::new()?;
    let stop = CancellationToken::new();
    let result = runtime.block_on(async {
        // Taken first, so that no signal finds an interface half configured.
        for kind in stopping_signals() {
            let mut signals = signal(kind)?;
            let stop = stop.clone();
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

/// Runs `work`, and from the moment `begun` on tells systemd's watchdog that the process is alive. That
/// is decided on the main thread and said through a worker, so both must be.
async fn watched<T>(begun: impl Future<Output = ()>, work: impl Future<Output = T>) -> T {
    let feed = async {
        begun.await;
        while let Some(limit) = sd_notify::watchdog_enabled() {
            tokio::spawn(async { announce::tell_systemd(NotifyState::Watchdog) });
            tokio::time::sleep(limit / 4).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        result = work => result,
        never = feed => never,
    }
}

/// A handler for SIGHUP would undo `nohup`.
fn stopping_signals() -> impl Iterator<Item = SignalKind> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let heeds_hang_up = ignored.is_none_or(|mask| mask & 1 == 0);
    [SignalKind::terminate(), SignalKind::interrupt()].into_iter().chain(heeds_hang_up.then(SignalKind::hangup))
}
