//! The module's services on their ports, and restarting them.

use std::sync::Arc;

use anyhow::Context;
use rmm_device::{Advertised, Device, Ports};
use rmm_journal::Part;
use rmm_net::{Admission, Listener, Network, Shaper};
use rmm_scsi::CurrentTarget;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::endpoints::Mapping;
use super::ports::{self, Service};
use crate::config::{Config, Profile};

/// The services whose ports `.TCPPORTS` can change.
fn changeable(config: &Config) -> Ports<Service> {
    [if config.profile == Profile::Recorder { ports::RECORDER_TELNET } else { ports::TELNET }, ports::FTP, ports::ISCSI]
}

/// The port that `.TCPPORTS` has saved, unless a flag wins over it, or a mapping, which leads to one port only.
fn saved_port(device: &Device, config: &Config, service: usize) -> Option<u16> {
    let mapped = config.advertise.as_ref().and_then(|it| [it.telnet, it.ftp, it.iscsi][service]);
    if config.port_flags[service].is_some() || mapped.is_some() {
        return None;
    }
    device.settings.saved_ports()[service]
}

/// Listens for the service that has this `index` among the [`changeable`] ones.
fn listen_for(index: usize, network: &Network, device: &Device, config: &Config) -> anyhow::Result<Listener> {
    let service = &changeable(config)[index];
    let listen = |port| network.listen(port);
    if let Some(saved) = saved_port(device, config, index) {
        match service.open(Some(saved), listen) {
            Ok(listener) => return Ok(listener),
            // A saved port that cannot be had must not lock everyone out of an appliance.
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
    /// The SCSI target. Every transport has this one, so that a reservation holds for all.
    pub scsi: Arc<CurrentTarget>,
    /// The SBP-2 service, and the module whose identity its configuration ROM has.
    sbp2: Option<(Arc<Device>, rmm_sbp2::Service)>,
    tasks: JoinSet<()>,
}

impl Services {
    /// A port comes from its flag, or else from `.TCPPORTS`, the configuration, or the standard.
    /// Hosts that connect wait for [`Self::serve`].
    pub fn listen(
        network: Network,
        shaper: Arc<Shaper>,
        device: &Arc<Device>,
        config: &Config,
        mapping: Option<&Mapping>,
    ) -> anyhow::Result<Self> {
        let advertised = mapping.map(Mapping::for_device);
        let mut listeners = Vec::new();
        for index in 0..changeable(config).len() {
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

    /// The ports to serve another module on, which has saved ports of its own.
    pub fn ports_for(&self, device: &Device, config: &Config) -> Ports {
        std::array::from_fn(|n| saved_port(device, config, n).unwrap_or(self.ports()[n]))
    }

    pub fn slp_port(&self) -> u16 {
        self.slp.port()
    }

    /// Serves `device` on the ports `wanted`. One that cannot be had stays as it was, and one that
    /// does not change stays open throughout.
    pub async fn restart(&mut self, device: &Arc<Device>, wanted: Ports, config: &Config) {
        self.stop().await;
        let take = |port| match self.listeners.iter().find(|open| open.port() == port) {
            Some(open) => Ok(open.clone()),
            None => self.network.listen(port),
        };
        match changeable(config).iter().zip(wanted).map(|(service, port)| service.open(Some(port), take)).collect() {
            Ok(listeners) => self.listeners = listeners,
            Err(error) => tracing::error!("the ports stay as they were: {error}"),
        }
        self.scsi.replace(scsi_target(device, config));
        self.serve(device, config);
        if let Err(error) = self.join_bus(device, config) {
            tracing::error!("{error:#}");
        }
    }

    /// Takes no more connections. Those that exist are the device's to end.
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
        self.tasks.spawn(
            rmm_telnet::serve(telnet, admission.clone(), device.clone(), config.telnet_settings()).in_current_span(),
        );
        self.tasks
            .spawn(rmm_ftp::Server::new(device, config.ftp_settings()).serve(ftp, admission.clone()).in_current_span());
        self.tasks.spawn(rmm_iscsi::serve(iscsi, admission.clone(), self.scsi.get(), config.chap()).in_current_span());
        self.tasks
            .spawn(rmm_slp::serve(self.slp.clone(), admission, config.directory_agents(), service).in_current_span());
    }

    /// Serves SBP-2, if that is configured. The bus outlasts a reset, so that the host which asked for that can fetch its reply.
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
            let service = rmm_sbp2::Service::start(path, target, self.shaper.clone())
                .with_context(|| format!("cannot serve SBP-2 at {}", path.display()))?;
            self.sbp2 = Some((device.clone(), service));
        }
        Ok(())
    }
}
