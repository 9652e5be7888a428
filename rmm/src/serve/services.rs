//! The module's services on their ports, and restarting them.

use std::sync::Arc;

use anyhow::Context;
use rmm_device::{Advertised, Device, Ports};
use rmm_journal::Part;
use rmm_net::{Admission, Listener, Network, Shaper};
use rmm_scsi::CurrentTarget;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::place::Mapping;
use super::ports::{self, Service};
use crate::config::{Config, Profile};

fn changeable(config: &Config) -> Ports<Service> {
    [if config.profile == Profile::Recorder { ports::RECORDER_TELNET } else { ports::TELNET }, ports::FTP, ports::ISCSI]
}

/// A flag wins over `.TCPPORTS`, and so does a mapping, which leads to one port only.
fn saved_port(device: &Device, config: &Config, service: usize) -> Option<u16> {
    let mapped = config.advertise.as_ref().and_then(|it| [it.telnet, it.ftp, it.iscsi][service]);
    device.settings.saved_ports()[service].filter(|_| config.port_flags[service].or(mapped).is_none())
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
    /// Telnet, FTP and iSCSI.
    listeners: Vec<Listener>,
    slp: rmm_slp::Sockets,
    /// One for every transport, so that a reservation holds for all.
    pub scsi: Arc<CurrentTarget>,
    /// With the module whose identity its configuration ROM has.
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
        for (n, service) in changeable(config).iter().enumerate() {
            let open = |port| service.open(port, |port| network.listen(port));
            // A saved port that cannot be had must not lock everyone out of an appliance.
            let saved = saved_port(device, config, n);
            let listener = saved.and_then(|port| open(Some(port)).inspect_err(|error| tracing::error!("{error}")).ok());
            listeners.push(listener.map_or_else(|| open(config.port_flags[n].or(config.ports()[n])), Ok)?);
        }
        let slp = ports::SLP.open(config.slp.port, |port| rmm_slp::Sockets::open(&network, port))?;
        let slp = slp.advertising(advertised.map(|it| it.address));
        let scsi = CurrentTarget::new(scsi_target(device, config), shaper.clone());
        let mut services =
            Self { network, shaper, advertised, listeners, slp, scsi, sbp2: None, tasks: JoinSet::new() };
        services.join_bus(device, config).map(|()| services)
    }

    pub fn ports(&self) -> Ports {
        std::array::from_fn(|n| self.listeners[n].port())
    }

    /// For another module, which has saved ports of its own.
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
        let take = |port| {
            self.listeners
                .iter()
                .find(|open| open.port() == port)
                .cloned()
                .map_or_else(|| self.network.listen(port), Ok)
        };
        match changeable(config).iter().zip(wanted).map(|(service, port)| service.open(Some(port), take)).collect() {
            Ok(listeners) => self.listeners = listeners,
            Err(error) => tracing::error!("the ports stay as they were: {error}"),
        }
        self.scsi.replace(scsi_target(device, config));
        self.serve(device, config);
        self.join_bus(device, config).unwrap_or_else(|error| tracing::error!("{error:#}"));
    }

    /// Takes no more connections. Those that exist are the device's to end.
    pub async fn stop(&mut self) {
        self.tasks.shutdown().await;
    }

    pub fn serve(&mut self, device: &Arc<Device>, config: &Config) {
        device.settings.set_ports_in_use(self.ports());
        device.settings.advertise(self.advertised);
        let admission = admission(device, config);
        let [telnet, ftp, iscsi] =
            std::array::from_fn(|n| self.listeners[n].clone().watched(device.journal(), self.shaper.clone()));
        let id = device.identity();
        let advertised = device.media.clone();
        let service = rmm_slp::Service {
            product: format!("{} {}", id.vendor, id.product),
            serial: if device.settings.strictness().has(Part::Slp) { String::new() } else { id.serial.to_string() },
            capacity: 0,
            telnet_port: device.settings.advertised_ports()[0],
            scopes: config.scopes(),
        };
        let service = move || rmm_slp::Service { capacity: advertised.capacity(), ..service.clone() };
        self.tasks.spawn(
            rmm_telnet::serve(telnet, admission.clone(), device.clone(), config.telnet_settings()).in_current_span(),
        );
        self.tasks
            .spawn(rmm_ftp::Server::new(device, config.ftp_settings()).serve(ftp, admission.clone()).in_current_span());
        self.tasks.spawn(rmm_iscsi::serve(iscsi, admission.clone(), self.scsi.get(), config.chap()).in_current_span());
        self.tasks
            .spawn(rmm_slp::serve(self.slp.clone(), admission, config.directory_agents(), service).in_current_span());
    }

    /// The bus outlasts a reset, so that the host which asked for that can fetch its reply.
    fn join_bus(&mut self, device: &Arc<Device>, config: &Config) -> anyhow::Result<()> {
        let target = self.scsi.get();
        self.sbp2.take_if(|(old, _)| !Arc::ptr_eq(old, device));
        match (&self.sbp2, &config.sbp2) {
            (Some((_, service)), _) => service.set_scsi(target),
            (None, Some(path)) => {
                let service = rmm_sbp2::Service::start(path, target, self.shaper.clone());
                self.sbp2 = Some((
                    device.clone(),
                    service.with_context(|| format!("cannot serve SBP-2 at {}", path.display()))?,
                ));
            }
            (None, None) => {}
        }
        Ok(())
    }
}
