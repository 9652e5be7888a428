//! One module's life: open it, put it on a network, and keep its services going.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rmm_device::Device;
use rmm_faults::Injector;
use rmm_net::{Manager, Network, Profile};
use sd_notify::NotifyState;
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;

use super::announce::{Ready, tell_systemd};
use super::evidence;
use super::http::Http;
use super::live::Live;
use super::services::Services;
use super::source::{self, Source};
use crate::config::{self, Config};

/// `announce` hears of every change in where the module can be reached.
pub async fn run(
    config: Arc<Config>,
    stop: &CancellationToken,
    announce: impl FnMut(Option<&Ready>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut source = Source::open(config.clone())?;
    let injector = Injector::new(source.parts.clone(), evidence::begin(&config)?);
    let (network, manager) = attach(&config, &source.parts.device).await?;
    let result = supervise(&config, &mut source, &injector, network, manager.as_ref(), stop, announce).await;
    injector.stop_scenario();
    let device = &source.parts.device;
    let flushed = device.shut_down().context("the last writes may not have reached the media");
    let written = evidence::end(&config, injector.journal(), device.identity().serial.as_str());
    if let Some(manager) = manager {
        manager.stop().await.context("cannot take the interface's settings back")?;
    }
    result.and(flushed).and(written)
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

fn ready(
    address: IpAddr,
    config: &Config,
    device: &Device,
    services: &Services,
    live: &Live,
    http: Option<&Http>,
) -> Ready {
    let ([telnet, ftp, iscsi], id) = (services.ports(), device.identity());
    Ready {
        address,
        telnet,
        ftp,
        iscsi,
        slp: services.slp_port(),
        stream: live.stream_port(),
        irig168: live.irig168_port(),
        iqn: rmm_iscsi::target_name(id),
        serial: id.serial.to_string(),
        sbp2: config.sbp2.as_ref().map(|path| std::path::absolute(path).unwrap_or_default().display().to_string()),
        panel: http.and_then(Http::panel),
    }
}

async fn supervise(
    config: &Config,
    source: &mut Source,
    injector: &Arc<Injector>,
    network: Network,
    manager: Option<&Manager>,
    stop: &CancellationToken,
    mut announce: impl FnMut(Option<&Ready>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (mut address, mut device) = (network.address(), injector.device());
    let (mut resets, mut announced) = (device.resets(), None);
    if let Some(path) = &config.scenario {
        injector.play(config::load_scenario(path)?).with_context(|| path.display().to_string())?;
    }
    let mut live = Live::start(network.clone(), injector, config)?;
    let mut services = Services::start(network.clone(), injector.clone(), config)?;
    let mut http = Http::start(&network, injector, config)?;
    device.resume_sanitize_or_log();
    let watchdog = sd_notify::watchdog_enabled();
    let mut ticks = tokio::time::interval(match watchdog {
        _ if source.is_removable() => source::POLL,
        Some(limit) => limit / 4,
        None => Duration::from_secs(3600),
    });
    let mut lost = std::pin::pin!(async {
        match manager {
            Some(manager) => manager.lost().await,
            None => std::future::pending().await,
        }
    });
    let ending = loop {
        let ready = address.borrow_and_update().map(|at| ready(at, config, &device, &services, &live, http.as_ref()));
        if ready != announced {
            announce(ready.as_ref())?;
            announced = ready;
        }
        let wanted = tokio::select! {
            () = stop.cancelled() => break Ok(()),
            // Every socket is bound to the old one, so only a new start can use it again.
            () = &mut lost => break Err(anyhow!("the network interface has been removed; start again once it is back")),
            _ = address.changed() => continue,
            _ = resets.changed() => {
                device.adopt_configuration();
                device.ports()
            }
            _ = ticks.tick() => {
                if watchdog.is_some() {
                    // Through a worker, so that it is the threads which serve that prove alive.
                    tokio::spawn(async { tell_systemd(NotifyState::Watchdog) });
                }
                injector.follow(|| {
                    source.poll();
                    (!Arc::ptr_eq(&device, &source.parts.device)).then(|| source.parts.clone())
                });
                if Arc::ptr_eq(&device, &source.parts.device) {
                    continue;
                }
                services.stop().await;
                live.stop().await.unwrap_or_else(|error| tracing::error!("{error:#}"));
                std::mem::replace(&mut device, injector.device()).reset()?;
                resets = device.resets();
                device.resume_sanitize_or_log();
                live.follow(&device, config);
                http.iter_mut().for_each(|http| http.follow(&device, config));
                services.ports_for(&device, config)
            }
        };
        services.restart(&device, wanted, config).await;
        if let Some(manager) = manager {
            // The reply to `.RESET` must leave from the old address.
            tokio::time::sleep(rmm_device::RESET_GRACE).await;
            manager.set_fallback(device.static_address());
        }
    };
    services.stop().await;
    live.stop().await.and(ending)
}
