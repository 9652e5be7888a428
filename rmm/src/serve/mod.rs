//! `rmm serve` and `rmm bench`: running modules until a signal.

mod announce;
pub mod bench;
mod drivers;
mod endpoints;
mod http;
mod instance;
mod journal_files;
pub mod ports;
mod served_media;
mod services;
mod streams;

use std::sync::Arc;

use rmm_appliance::guardian::{self, Guardian};
use rmm_os::signals::StopSignals;
use sd_notify::NotifyState;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::cli::{self, KernelCommand};
use crate::config::Config;
pub use announce::ReadyInfo;
pub use endpoints::Endpoints;
pub use instance::{Controls, Instance};

pub fn run(arguments: cli::Serve) -> anyhow::Result<()> {
    let config = Arc::new(Config::for_serving(arguments)?);
    let _guardian = if config.uses_configfs() { Guardian::start()? } else { None };
    let mut announcer = announce::Announcer::new(&config);
    let announced = Notify::new();
    let announce = |ready: Option<&ReadyInfo>| {
        announcer.announce(ready)?;
        announced.notify_one();
        Ok(())
    };
    run_until_signal(async |stop| {
        let instance = Instance::open(config.clone(), None).await?;
        with_watchdog(announced.notified(), instance.run(&stop, announce)).await
    })
}

/// Runs a subcommand of `rmm kernel`.
pub fn run_kernel_command(command: KernelCommand) -> anyhow::Result<()> {
    match command {
        KernelCommand::Guard { parent } => guardian::guard(parent),
        KernelCommand::Tidy => guardian::remove_leftovers(),
        KernelCommand::Prepare => {
            // The service itself reports a mistake in its configuration.
            let config = Config::load_over(rmm_appliance::CONFIG.as_ref(), rmm_appliance::DEFAULTS.as_ref());
            if config.is_ok_and(|config| config.gadget.is_some()) {
                rmm_appliance::prepare_gadget()?;
            }
            Ok(())
        }
    }
}

/// Runs `work` on the main thread, which serves no host, so it may wait for a disk. A signal
/// cancels the token that it is given.
fn run_until_signal(work: impl AsyncFnOnce(CancellationToken) -> anyhow::Result<()>) -> anyhow::Result<()> {
    // The usual soft limit of 1,024 descriptors is less than our connection limits allow.
    if let Err(error) = rmm_os::process::raise_descriptor_limit() {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    rmm_os::heap::keep_trimmed()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let stop = CancellationToken::new();
    let result = runtime.block_on(async {
        // The signals are caught first, so that none can end the process with an interface half configured.
        let mut signals = StopSignals::catch_with_hang_up()?;
        let stop_on_signal = stop.clone();
        tokio::spawn(async move {
            signals.recv().await;
            tracing::info!("stopping");
            announce::tell_systemd(NotifyState::Stopping);
            stop_on_signal.cancel();
        });
        work(stop).await
    });
    runtime.shutdown_background();
    result
}

/// Runs `work`, and feeds systemd's watchdog once `started` has completed. The main thread times each message and a
/// worker sends it, so the messages stop if either hangs.
async fn with_watchdog<T>(started: impl Future<Output = ()>, work: impl Future<Output = T>) -> T {
    let feed = async {
        started.await;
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
