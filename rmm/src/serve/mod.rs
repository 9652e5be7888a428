//! `rmm serve`: open the module, put it on a network, and keep its services going until a signal.

mod announce;
mod ports;
mod services;
mod source;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rmm_device::Device;
use rmm_net::{Manager, Network, Profile};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use sha2::{Digest, Sha256};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::cli;
use crate::config::Config;
use announce::{Announcer, Ready, tell_systemd};
use services::Services;
use source::Source;

pub fn run(arguments: cli::Serve) -> anyhow::Result<()> {
    let config = Arc::new(Config::for_serving(arguments)?);
    // The usual soft limit of 1,024 descriptors is less than our connection limits allow.
    let limit = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(config));
    runtime.shutdown_background();
    result
}

async fn serve(config: Arc<Config>) -> anyhow::Result<()> {
    // Taken first, so that no signal finds an interface half configured.
    let signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
    let mut source = Source::open(config.clone())?;
    let (network, manager) = attach(&config, &source.device).await?;
    let result = supervise(&config, &mut source, network, manager.as_ref(), signals).await;
    tell_systemd(NotifyState::Stopping);
    let flushed = source.device.shut_down().context("the last writes may not have reached the media");
    if let Some(manager) = manager {
        manager.stop().await.context("cannot take the interface's settings back")?;
    }
    result.and(flushed)
}

async fn attach(config: &Config, device: &Device) -> anyhow::Result<(Network, Option<Manager>)> {
    let id = device.identity();
    // 10.9.3.2.b speaks of ten characters and shows nine, so we send the space too.
    let profile = Profile { vendor_class: format!("RMM:CH10: {}", id.product), fallback: device.static_address() };
    let (network, manager) = match (&config.interface, &config.tap) {
        (Some(name), _) => Network::on_interface(name, config.force_interface, profile).await?,
        (None, Some(name)) => {
            // Locally administered, and as lasting as the serial number.
            let digest = Sha256::digest(id.serial.as_str());
            Network::on_tap(name, std::array::from_fn(|n| if n == 0 { 0x02 } else { digest[n] }), profile).await?
        }
        (None, None) => return Ok((Network::bound(config.bind.unwrap_or(Ipv4Addr::LOCALHOST.into())), None)),
    };
    Ok((network, Some(manager)))
}

/// This runs on the main thread, which serves no host, so it may wait for a disk.
async fn supervise(
    config: &Config,
    source: &mut Source,
    network: Network,
    manager: Option<&Manager>,
    signals: [Signal; 3],
) -> anyhow::Result<()> {
    let (mut address, mut device) = (network.address(), source.device.clone());
    let mut resets = device.resets();
    let mut services = Services::start(network, &device, config)?;
    source::resume_sanitize(&device);
    let mut announcer = Announcer::new(config);
    let [mut terminate, mut interrupt, mut hang_up] = signals;
    let watchdog = sd_notify::watchdog_enabled();
    let mut ticks = tokio::time::interval(match watchdog {
        _ if source.is_removable() => source::POLL,
        Some(limit) => limit / 4,
        None => Duration::from_secs(3600),
    });
    loop {
        let [telnet, ftp, iscsi] = services.ports();
        let (slp, iqn, current) =
            (services.slp_port(), rmm_iscsi::target_name(device.identity()), *address.borrow_and_update());
        announcer.update(current.map(|address| Ready { address, telnet, ftp, iscsi, slp, iqn }))?;
        let wanted = tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hang_up.recv() => break,
            _ = address.changed() => continue,
            _ = resets.changed() => device.ports(),
            _ = ticks.tick() => {
                if watchdog.is_some() {
                    // Through a worker, so that it is the threads which serve that prove alive.
                    tokio::spawn(async { tell_systemd(NotifyState::Watchdog) });
                }
                source.poll();
                if Arc::ptr_eq(&device, &source.device) {
                    continue;
                }
                services.stop().await;
                std::mem::replace(&mut device, source.device.clone()).reset()?;
                resets = device.resets();
                source::resume_sanitize(&device);
                std::array::from_fn(|n| device.saved_ports()[n].filter(|_| config.port_flags[n].is_none()).unwrap_or(services.ports()[n]))
            }
        };
        services.restart(&device, wanted, config).await;
        manager.inspect(|manager| manager.set_fallback(device.static_address()));
    }
    tracing::info!("stopping");
    services.stop().await;
    Ok(())
}
