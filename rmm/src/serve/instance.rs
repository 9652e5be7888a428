//! The life cycle of one module: opening it, attaching it to a network, supervising its services, and stopping it.
//!
//! Dropping undoes everything that [`Instance::open`] starts, except its last step, attaching to the network.
//! [`Instance::run`] stops everything before it returns, even after an early failure.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use rmm_appliance::{port, time_servers};
use rmm_cartridge::bay::Bay;
use rmm_cartridge::state_home::state_home;
use rmm_device::Device;
use rmm_faults::{Injector, Script};
use rmm_journal::Journal;
use rmm_media::Backing;
use rmm_net::{Manager, NamedProfile, Network, Profile, Shaper};
use rmm_web::{Appliance, BayRequest, ReplySender};
use sha2::{Digest, Sha256};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::Interval;
use tokio_util::sync::CancellationToken;

use super::announce::{Panel, ReadyInfo};
use super::endpoints::{Endpoints, PortMapping};
use super::http::{HttpService, fixed_identity};
use super::journal_files;
use super::served_media::{self, ServedMedia};
use super::services::Services;
use super::streams::StreamServices;
use crate::config::Config;
use crate::platform::KernelDrivers;

/// Handles for controlling a running module. They stay valid when a change of disk replaces the device.
#[derive(Clone)]
pub struct Controls {
    pub injector: Arc<Injector>,
    pub journal: Arc<Journal>,
    current_device: watch::Receiver<Arc<Device>>,
}

impl Controls {
    /// The current device.
    pub fn device(&self) -> Arc<Device> {
        self.current_device.borrow().clone()
    }
}

pub struct Instance {
    config: Arc<Config>,
    media: ServedMedia,
    /// The scenario and its file, until the scenario starts.
    scenario: Option<(PathBuf, Script)>,
    network: Network,
    mapping: Option<PortMapping>,
    manager: Option<Manager>,
    shaper: Arc<Shaper>,
    streams: StreamServices,
    drivers: KernelDrivers,
    current_device: watch::Sender<Arc<Device>>,
    controls: Controls,
}

impl Instance {
    /// Opens `backing`, or else the configured media, and attaches to the network. [`Self::run`] must follow.
    pub async fn open(config: Arc<Config>, backing: Option<Arc<dyn Backing>>) -> anyhow::Result<Self> {
        let config = config.with_named_scenario()?;
        let backing = backing.or(config.qualifying.as_ref().map(|scenario| scenario.backing()));
        let settings = config.start_settings()?;
        settings.requirements.check()?;
        let journal = Journal::new();
        let mapping = PortMapping::of(&config)?;
        for waiver in &config.waive {
            journal.waive(waiver.rule, &waiver.reason.0);
        }
        let (media, device) = ServedMedia::open(settings.media, backing, settings.module, journal.clone())?;
        journal_files::begin(&config, &journal)?;
        let drivers = KernelDrivers::new(&device, &config)?;
        let (network, manager) = attach_network(&config, &device, media.bay.as_ref(), drivers.interface()).await?;
        let mut streams = StreamServices::new(network.clone());
        let shaper = Arc::<Shaper>::default();
        let device = streams.add_recorder(device, &config);
        let injector = Injector::for_device(device.clone(), shaper.clone());
        let current_device = watch::Sender::new(device);
        let controls = Controls { injector, journal, current_device: current_device.subscribe() };
        Ok(Self {
            config,
            media,
            scenario: settings.scenario,
            network,
            mapping,
            manager,
            shaper,
            streams,
            drivers,
            current_device,
            controls,
        })
    }

    pub fn controls(&self) -> Controls {
        self.controls.clone()
    }

    /// Serves until `stop` is cancelled. `announce` is called whenever the module's endpoints change.
    pub async fn run(
        mut self,
        stop: &CancellationToken,
        announce: impl FnMut(Option<&ReadyInfo>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let served = self.serve(stop, announce).await;
        self.controls.injector.stop_scenario();
        let hosts_stopped = self.drivers.stop_hosts();
        let streams_stopped = self.streams.stop().await;
        let device = self.controls.device();
        let flushed = device.media.shut_down().context("the last writes may not have reached the media");
        let journal_written =
            journal_files::end(&self.config, &self.controls.journal, device.identity().serial.as_str());
        // Connections that are still ending must not keep another module off the media.
        device.media.remove();
        device.folder.release();
        let detached = match self.manager {
            Some(manager) => manager.stop().await.context("cannot take the interface's settings back"),
            None => Ok(()),
        };
        let gadget_stopped = self.drivers.stop_gadget();
        // Every step has been tried by now. The first failure is the result.
        served?;
        streams_stopped?;
        flushed?;
        journal_written?;
        hosts_stopped?;
        detached?;
        gadget_stopped
    }

    async fn serve(
        &mut self,
        stop: &CancellationToken,
        announce: impl FnMut(Option<&ReadyInfo>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        // Every step that can fail comes before the media is started, since starting may write to it.
        let config = self.config.clone();
        let device = self.controls.device();
        // This subscribes before any host can ask for a reset.
        let resets = device.resets();
        if let Some(scenario) = &config.qualifying {
            scenario.attach(&device, &self.controls.injector)?;
        }
        if let Some((file, scenario)) = self.scenario.take() {
            self.controls.injector.play_script(scenario).with_context(|| file.display().to_string())?;
        }
        self.streams.listen(&self.controls, &config)?;
        let mut services =
            Services::listen(self.network.clone(), self.shaper.clone(), &device, &config, self.mapping.as_ref())?;
        let panel_folder = self.media.bay.as_ref().and_then(Bay::panel_folder);
        let mut http = HttpService::listen(&self.network, &device, panel_folder, &config)?;
        self.drivers.claim(&services.scsi, &config)?;
        let (appliance, bay_requests) = self.appliance();
        // A lease behind a TAP device is not the machine's.
        let leased_servers = if config.tap.is_none() { self.manager.as_ref().map(Manager::time_servers) } else { None };
        let mut time_task = JoinSet::new();
        time_task.spawn(time_servers::pass_on(appliance.clone(), config.time_servers(), leased_servers));

        self.start(&device);
        self.drivers.serve(&services.scsi, self.controls())?;
        services.serve(&device, &config);
        if let Some(http) = &mut http {
            http.serve(&self.controls, appliance, &config, self.mapping.as_ref());
        }
        let result = self.supervise(&mut services, &mut http, resets, bay_requests, stop, announce).await;
        services.stop().await;
        result
    }

    /// Builds the panel's access to the bay and the machine. Also returns the receiver of the panel's requests to the
    /// bay.
    fn appliance(&self) -> (Appliance, mpsc::Receiver<(BayRequest, ReplySender)>) {
        let (bay_requests, request_receiver) = mpsc::channel(1);
        let archive = if self.config.state.is_none() { state_home().ok() } else { None };
        let disks = self.media.bay_disks.subscribe();
        let bay = self.media.bay.is_some().then_some(rmm_web::BayHandle { disks, orders: bay_requests, archive });
        (Appliance { bay, machine_socket: self.config.machine_socket.clone() }, request_receiver)
    }

    fn start(&mut self, device: &Arc<Device>) {
        device.media.start();
        self.media.log_volume(&device.media);
        self.streams.serve(device, &self.config);
    }

    async fn supervise(
        &mut self,
        services: &mut Services,
        http: &mut Option<HttpService>,
        mut resets: watch::Receiver<()>,
        mut bay_requests: mpsc::Receiver<(BayRequest, ReplySender)>,
        stop: &CancellationToken,
        mut announce: impl FnMut(Option<&ReadyInfo>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let config = self.config.clone();
        let mut address = self.network.address();
        let mut device = self.controls.device();
        let mut polls = tokio::time::interval(served_media::POLL_INTERVAL);
        let mut announced = None;
        let mut pending_reply: Option<(ReplySender, _)> = None;
        let mut driver_polls = tokio::time::interval(KernelDrivers::POLL);
        loop {
            let current_address = *address.borrow_and_update();
            let panel = http.as_mut().and_then(|http| http.panel(&device));
            let ready = current_address.map(|address| self.ready_info(address, services, panel));
            if ready != announced {
                announce(ready.as_ref())?;
                announced = ready;
            }
            // The last request is answered only now, so that its sender sees all of its effects.
            if let Some((reply_sender, outcome)) = pending_reply.take() {
                let _ = reply_sender.send(outcome);
            }
            let wanted_ports = tokio::select! {
                () = stop.cancelled() => return Ok(()),
                // Every socket is bound to the removed interface, so only a restart can use a new one.
                () = interface_lost(self.manager.as_ref()) => {
                    return Err(anyhow!("the network interface has been removed; start again once it is back"));
                }
                _ = address.changed() => continue,
                _ = driver_polls.tick(), if self.drivers.needs_polling() => {
                    self.drivers.poll();
                    continue;
                }
                _ = resets.changed() => {
                    device.media.adopt_configuration();
                    device.settings.ports()
                }
                request = next_bay_request(&mut polls, &mut bay_requests), if self.media.bay.is_some() => {
                    let (request, reply_sender) = request.unzip();
                    let (replacement, outcome) = self.poll(&device, request);
                    pending_reply = reply_sender.map(|sender| (sender, outcome.map_err(|error| format!("{error:#}"))));
                    let Some(replacement) = replacement else { continue };
                    services.stop().await;
                    self.streams.stop_tasks().await;
                    device.reset()?;
                    device = replacement;
                    resets = device.resets();
                    self.start(&device);
                    if let Some(http) = http {
                        http.update_token(&device, &config);
                    }
                    services.ports_for(&device, &config)
                }
            };
            services.restart(&device, wanted_ports, &config).await;
            if let Some(manager) = &self.manager {
                // The reply to `.RESET` must leave from the old address.
                tokio::time::sleep(rmm_device::RESET_GRACE).await;
                manager.set_fallback(device.settings.static_address());
            }
        }
    }

    /// Calls [`ServedMedia::poll`], and installs and returns the device that replaces `device`, if there is one.
    fn poll(&mut self, device: &Arc<Device>, request: Option<BayRequest>) -> (Option<Arc<Device>>, anyhow::Result<()>) {
        let mut outcome = None;
        self.controls.injector.unless_pulled(|| {
            let (replacement, request_result) = self.media.poll(device, request);
            outcome = Some(request_result);
            let replacement = self.streams.add_recorder(replacement?, &self.config);
            self.current_device.send_replace(replacement.clone());
            Some(replacement)
        });
        let outcome =
            outcome.unwrap_or_else(|| Err(anyhow!("the cartridge is pulled as a simulated fault; clear that")));
        let current = self.controls.device();
        let replacement = if Arc::ptr_eq(&current, device) { None } else { Some(current) };
        (replacement, outcome)
    }

    fn ready_info(&self, address: IpAddr, services: &Services, panel: Option<(SocketAddr, Panel)>) -> ReadyInfo {
        let [telnet, ftp, iscsi] = services.ports();
        let device = self.controls.device();
        let (http, panel) = panel.unzip();
        let local = Endpoints {
            address,
            telnet,
            ftp,
            iscsi,
            slp: services.slp_port(),
            stream: self.streams.stream_port(),
            irig168: self.streams.irig168_port(),
            http: http.map(|at| at.port()),
            http_address: http.map(|at| at.ip()),
        };
        let host = self
            .mapping
            .as_ref()
            .filter(|mapping| mapping.has_panel(&local))
            .map(|mapping| mapping.setting.authority());
        ReadyInfo {
            endpoints: local.on_this_machine(),
            advertised: self.mapping.as_ref().map(|mapping| mapping.apply(local)),
            bound_to: address,
            link_local: self.network.link_local(),
            iqn: rmm_iscsi::target_name(device.identity()),
            serial: device.identity().serial.to_string(),
            sbp2: self
                .config
                .sbp2
                .as_ref()
                .map(|path| std::path::absolute(path).unwrap_or_default().display().to_string()),
            fabrics: self.drivers.fabric_addresses.clone(),
            panel: panel.map(|panel| Panel { host, ..panel }),
        }
    }
}

/// Waits for a request to the bay. It returns `None` when it is time for a poll instead.
async fn next_bay_request(
    polls: &mut Interval,
    bay_requests: &mut mpsc::Receiver<(BayRequest, ReplySender)>,
) -> Option<(BayRequest, ReplySender)> {
    tokio::select! {
        Some(request) = bay_requests.recv() => Some(request),
        _ = polls.tick() => None,
    }
}

async fn interface_lost(manager: Option<&Manager>) {
    match manager {
        Some(manager) => manager.lost().await,
        None => std::future::pending().await,
    }
}

/// Puts the module on its network. `gadget_interface` is the interface of the USB gadget.
async fn attach_network(
    config: &Config,
    device: &Device,
    bay: Option<&Bay>,
    gadget_interface: Option<&str>,
) -> anyhow::Result<(Network, Option<Manager>)> {
    let id = device.identity();
    // 10.9.3.2.b speaks of ten characters and shows nine, so we send the space too.
    let profile =
        Profile { vendor_class: format!("RMM:CH10: {}", id.product), fallback: device.settings.static_address() };
    // A list of leases shows the name that the panel has by mDNS.
    let panel_identity = fixed_identity(bay.and_then(Bay::panel_folder).as_deref(), device, config);
    let host_name =
        rmm_web::local_name(panel_identity.as_ref().unwrap_or(id)).strip_suffix(".local").map(str::to_owned);
    let profile = NamedProfile { profile, host_name };
    let (network, manager) = if let Some(name) = gadget_interface {
        Network::on_cable(name, device.settings.static_address()).await?
    } else if let Some(name) = &config.interface {
        Network::named_on_interface(&port::resolve(name)?, config.force_interface, profile).await?
    } else if let Some(name) = &config.tap {
        // The MAC address is locally administered, and derived from the serial number so that it is stable.
        let digest = Sha256::digest(id.serial.as_str());
        let mut mac = [0x02; 6];
        mac[1..].copy_from_slice(&digest[1..6]);
        Network::named_on_tap(name, mac, profile).await?
    } else {
        return Ok((Network::bound(config.bind.unwrap_or(Ipv4Addr::LOCALHOST.into())), None));
    };
    manager.set_link_local(config.link_local != Some(false));
    Ok((network, Some(manager)))
}
