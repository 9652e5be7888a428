//! `rmm serve` and `rmm bench`: running modules until a signal.

mod announce;
pub mod bench;
mod endpoints;
mod http;
mod instance;
mod journal_files;
pub mod ports;
mod served_media;
mod services;
mod streams;
mod telnet_thread;

use std::sync::Arc;

use rmm_os::signals::StopSignals;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::cli;
use crate::config::Config;
use crate::platform::{Guardian, ServiceNews, tell_service_manager, watchdog_limit};
pub use announce::ReadyInfo;
pub use endpoints::Endpoints;
pub use instance::{Controls, Instance};
pub use services::wanted_ports;

pub fn run(arguments: cli::Serve) -> anyhow::Result<()> {
    let mut must_open_panel = arguments.opens_panel;
    let config = Arc::new(Config::for_serving(arguments)?);
    let _guardian = if config.uses_configfs() { Guardian::start()? } else { None };
    let mut announcer = announce::Announcer::new(&config);
    let announced = Notify::new();
    let announce = |ready: Option<&ReadyInfo>| {
        announcer.announce(ready)?;
        announced.notify_one();
        if let Some(link) = ready.and_then(ReadyInfo::link)
            && std::mem::take(&mut must_open_panel)
            && let Err(error) = rmm_os::desktop::open_in_browser(&link)
        {
            tracing::warn!("cannot open a browser: {error}; give it the link above");
        }
        Ok(())
    };
    run_until_signal(async |stop| {
        let instance = Instance::open(config.clone(), None).await?;
        with_watchdog(announced.notified(), instance.run(&stop, announce)).await
    })
}

/// Runs `work` on the main thread, which serves no host, so it may wait for a disk. A signal
/// cancels the token that it is given.
fn run_until_signal(work: impl AsyncFnOnce(CancellationToken) -> anyhow::Result<()>) -> anyhow::Result<()> {
    // The usual soft limit of 1,024 descriptors is less than our connection limits allow.
    if let Err(error) = rmm_os::process::raise_descriptor_limit() {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    rmm_os::heap::keep_trimmed()?;
    telnet_thread::start()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let stop = CancellationToken::new();
    let result = runtime.block_on(async {
        // The signals are caught first, so that none can end the process with an interface half configured.
        let mut signals = StopSignals::catch_with_hang_up()?;
        if std::env::var_os("RMM_STOP_AT_END_OF_INPUT").is_some_and(|value| !value.is_empty()) {
            stop_at_end_of_input(stop.clone())?;
        }
        let stop_on_signal = stop.clone();
        tokio::spawn(async move {
            signals.recv().await;
            tracing::info!("stopping");
            tell_service_manager(ServiceNews::Stopping);
            stop_on_signal.cancel();
        });
        work(stop).await
    });
    runtime.shutdown_background();
    result
}

/// Lets a program stop a module in good order by closing a pipe. Windows has no signal for that.
fn stop_at_end_of_input(stop: CancellationToken) -> std::io::Result<()> {
    std::thread::Builder::new().name("input".into()).spawn(move || {
        // An error is the input's end too.
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        tracing::info!("stopping");
        stop.cancel();
    })?;
    Ok(())
}

/// Runs `work`, and feeds systemd's watchdog once `started` has completed. The main thread times each message and a
/// worker sends it, so the messages stop if either hangs.
async fn with_watchdog<T>(started: impl Future<Output = ()>, work: impl Future<Output = T>) -> T {
    let feed = async {
        started.await;
        while let Some(limit) = watchdog_limit() {
            tokio::spawn(async { tell_service_manager(ServiceNews::Alive) });
            tokio::time::sleep(limit / 4).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        result = work => result,
        never = feed => never,
    }
}
