//! The module's services on their ports, and restarting them.

use std::sync::Arc;

use anyhow::Context;
use rmm_device::{Advertised, Device, Ports};
use rmm_journal::Part;
use rmm_net::{Admission, Listener, Network, Shaper};
use rmm_scsi::CurrentTarget;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::endpoints::PortMapping;
use super::ports::{self, ServicePort};
use crate::config::{Config, Profile};
use crate::platform::Sbp2Service;

/// The services whose ports `.TCPPORTS` can change.
fn changeable_services(config: &Config) -> Ports<ServicePort> {
    [if config.profile == Profile::Recorder { ports::RECORDER_TELNET } else { ports::TELNET }, ports::FTP, ports::ISCSI]
}

/// The port that `.TCPPORTS` has saved for a service. `None` if a flag overrides it, or if the service's port is
/// mapped, since a mapping leads to one fixed port.
fn saved_port(device: &Device, config: &Config, service: usize) -> Option<u16> {
    let mapped = config.advertise.as_ref().and_then(|it| [it.telnet, it.ftp, it.iscsi][service]);
    if config.port_flags[service].is_some() || mapped.is_some() {
        return None;
    }
    device.settings.saved_ports()[service]
}

/// The names of the [`changeable_services`], and the ports that the settings give them.
pub fn wanted_ports(config: &Config) -> Vec<(&'static str, u16)> {
    let services = changeable_services(config);
    (0..services.len())
        .map(|index| services[index].wanted(config.port_flags[index].or(config.ports()[index])))
        .collect()
}

/// Listens for the service that has this `index` among the [`changeable_services`].
fn listen_for(index: usize, network: &Network, device: &Device, config: &Config) -> anyhow::Result<Listener> {
    let service = &changeable_services(config)[index];
    let listen = |port| network.listen(port);
    if let Some(saved) = saved_port(device, config, index) {
        match service.open(Some(saved), listen) {
            Ok(listener) => return Ok(listener),
            // A saved port that cannot be opened must not lock everyone out of an appliance.
            Err(error) => tracing::error!("{error}"),
        }
    }
    service.open(config.port_flags[index].or(config.ports()[index]), listen)
}

fn admission(device: &Arc<Device>, config: &Config) -> Admission {
    let device = device.clone();
    Admission {
        max_connections: config.connection_limit(),
        allow: config.allow_list(),
        lifetime: Arc::new(move || device.connection_lifetime()),
    }
}

fn scsi_target(device: &Arc<Device>, config: &Config) -> Arc<rmm_scsi::Target> {
    let target = rmm_scsi::Target::new(device.clone(), config.scsi_settings());
    target.set_login_attention(config.has_login_attention());
    target
}

pub struct Services {
    network: Network,
    shaper: Arc<Shaper>,
    advertised: Option<Advertised>,
    /// The listeners of Telnet, FTP and iSCSI.
    listeners: Vec<Listener>,
    slp: rmm_slp::Sockets,
    /// The SCSI target. All transports share it, so that a reservation applies to all of them.
    pub scsi: Arc<CurrentTarget>,
    /// The SBP-2 service, and the module whose identity its configuration ROM has.
    sbp2: Option<(Arc<Device>, Sbp2Service)>,
    tasks: JoinSet<()>,
}

impl Services {
    /// Opens the services' ports. Each port comes from its flag, or else from `.TCPPORTS`, the configuration, or the
    /// standard. Hosts that connect wait for [`Self::serve`].
    pub fn listen(
        network: Network,
        shaper: Arc<Shaper>,
        device: &Arc<Device>,
        config: &Config,
        mapping: Option<&PortMapping>,
    ) -> anyhow::Result<Self> {
        let advertised = mapping.map(PortMapping::for_device);
        let mut listeners = Vec::new();
        for index in 0..changeable_services(config).len() {
            listeners.push(listen_for(index, &network, device, config)?);
        }
        let slp = ports::SLP.open(config.slp.port, |port| rmm_slp::Sockets::open(&network, port))?;
        let slp = slp.advertising(advertised.map(|it| it.address));
        let scsi = CurrentTarget::new(scsi_target(device, config), shaper.clone());
        let mut services =
            Self { network, shaper, advertised, listeners, slp, scsi, sbp2: None, tasks: JoinSet::new() };
        services.join_bus(device, config)?;
        Ok(services)
    }

    pub fn ports(&self) -> Ports {
        std::array::from_fn(|n| self.listeners[n].port())
    }

    /// The ports for a replacement `device`: its saved ports where it has any, and otherwise the current ports.
    pub fn ports_for(&self, device: &Device, config: &Config) -> Ports {
        std::array::from_fn(|n| saved_port(device, config, n).unwrap_or(self.ports()[n]))
    }

    pub fn slp_port(&self) -> u16 {
        self.slp.port()
    }

    /// Restarts the services for `device` on the ports `wanted`. If a port cannot be opened, the old ports are kept. A
    /// port that does not change stays open throughout.
    pub async fn restart(&mut self, device: &Arc<Device>, wanted: Ports, config: &Config) {
        self.stop().await;
        let reuse_or_listen = |port| match self.listeners.iter().find(|open| open.port() == port) {
            Some(open) => Ok(open.clone()),
            None => self.network.listen(port),
        };
        match changeable_services(config)
            .iter()
            .zip(wanted)
            .map(|(service, port)| service.open(Some(port), reuse_or_listen))
            .collect()
        {
            Ok(listeners) => self.listeners = listeners,
            Err(error) => tracing::error!("the ports stay as they were: {error}"),
        }
        self.scsi.replace(scsi_target(device, config));
        self.serve(device, config);
        if let Err(error) = self.join_bus(device, config) {
            tracing::error!("{error:#}");
        }
    }

    /// Stops accepting connections. Existing connections are closed by the device.
    pub async fn stop(&mut self) {
        self.tasks.shutdown().await;
    }

    pub fn serve(&mut self, device: &Arc<Device>, config: &Config) {
        device.settings.set_ports_in_use(self.ports());
        device.settings.advertise(self.advertised);
        let admission = admission(device, config);
        let watched = |index: usize| self.listeners[index].clone().watched(device.journal(), self.shaper.clone());
        let telnet = watched(0);
        let ftp = watched(1);
        let iscsi = watched(2);
        let id = device.identity();
        let media = device.media.clone();
        let service = rmm_slp::Service {
            product: format!("{} {}", id.vendor, id.product),
            serial: if device.settings.strictness().has(Part::Slp) { String::new() } else { id.serial.to_string() },
            capacity: 0,
            telnet_port: device.settings.advertised_ports()[0],
            scopes: config.scopes(),
        };
        let service = move || rmm_slp::Service { capacity: media.capacity(), ..service.clone() };
        self.tasks.spawn_on(
            rmm_telnet::serve(telnet, admission.clone(), device.clone(), config.telnet_settings()).in_current_span(),
            &super::telnet_thread::runtime(),
        );
        self.tasks
            .spawn(rmm_ftp::Server::new(device, config.ftp_settings()).serve(ftp, admission.clone()).in_current_span());
        self.tasks.spawn(rmm_iscsi::serve(iscsi, admission.clone(), self.scsi.get(), config.chap()).in_current_span());
        self.tasks
            .spawn(rmm_slp::serve(self.slp.clone(), admission, config.directory_agents(), service).in_current_span());
    }

    /// Serves SBP-2, if configured. The service survives a reset, so that the host that requested the reset can fetch
    /// its reply.
    fn join_bus(&mut self, device: &Arc<Device>, config: &Config) -> anyhow::Result<()> {
        let target = self.scsi.get();
        if let Some((served, service)) = &self.sbp2
            && Arc::ptr_eq(served, device)
        {
            service.set_scsi(target);
            return Ok(());
        }
        // The service of an earlier module must leave the bus first.
        self.sbp2 = None;
        if let Some(path) = &config.sbp2 {
            let service = Sbp2Service::start(path, target, self.shaper.clone())
                .with_context(|| format!("cannot serve SBP-2 at {}", path.display()))?;
            self.sbp2 = Some((device.clone(), service));
        }
        Ok(())
    }
}
