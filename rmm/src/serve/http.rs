//! The HTTP service. It outlasts `.RESET`, as a real front panel would.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use rmm_appliance::mdns::{Announcement, Mdns};
use rmm_device::{Device, Identity, StateFolder, Token};
use rmm_net::{Admission, Listener, Network};
use rmm_web::Appliance;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::announce::Panel;
use super::endpoints::PortMapping;
use super::{Controls, ports};
use crate::config::{Config, HttpBind};

pub struct HttpService {
    network: Network,
    listener: Listener,
    token: Token,
    /// The identity that the panel is named after, if its name and token stay the same from disk to disk.
    fixed_identity: Option<Identity>,
    token_sender: watch::Sender<String>,
    task: JoinSet<()>,
    /// `None` if the panel is not to be announced by mDNS.
    mdns: Option<Mdns>,
}

fn load_token(folder: &StateFolder, config: &Config) -> anyhow::Result<Token> {
    match &config.http.token {
        Some(text) => Ok(Token { text: text.clone(), file: None }),
        None => Ok(folder.token()?),
    }
}

/// The identity that the panel is named after, if it has a state `folder` of its own.
pub fn fixed_identity(folder: Option<&StateFolder>, device: &Device, config: &Config) -> Option<Identity> {
    let serial = folder.map(|folder| config.device_options().serial.unwrap_or(folder.serial()))?;
    Some(Identity { serial, ..device.identity().clone() })
}

impl HttpService {
    /// Binds the HTTP port. `module_network` is the network of the other services. If the panel has its own state
    /// `folder`, its token and name come from there. Returns `None` if HTTP is disabled, or if its default port cannot
    /// be opened.
    pub fn listen(
        module_network: &Network,
        device: &Device,
        folder: Option<Arc<StateFolder>>,
        config: &Config,
    ) -> anyhow::Result<Option<Self>> {
        if config.http.enabled == Some(false) {
            return Ok(None);
        }
        let network = match config.http.bind {
            Some(HttpBind::Address(address)) => Network::bound(address),
            None if config.keeps_panel_local() => Network::bound(Ipv4Addr::LOCALHOST.into()),
            Some(HttpBind::Module) | None => module_network.clone(),
        };
        let listener = match ports::HTTP.open(config.http.port, |port| network.listen(port)) {
            Err(error) if config.http.port.is_none() && config.http.bind.is_none() => {
                tracing::warn!("there is no front panel: {error}");
                return Ok(None);
            }
            listener => listener?,
        };
        let token = load_token(folder.as_ref().unwrap_or(&device.folder), config)?;
        // The responder uses the kernel's sockets, answers every host, and knows of no mapping.
        let is_on_tap = config.tap.is_some() && matches!(config.http.bind, Some(HttpBind::Module));
        let is_announced = config.http.mdns.unwrap_or(config.allow_list().is_none() && config.advertise.is_none());
        Ok(Some(Self {
            network,
            listener,
            token_sender: watch::Sender::new(token.text.clone()),
            token,
            fixed_identity: fixed_identity(folder.as_deref(), device, config),
            task: JoinSet::new(),
            mdns: (is_announced && !is_on_tap).then(Mdns::default),
        }))
    }

    pub fn serve(&mut self, controls: &Controls, appliance: Appliance, config: &Config, mapping: Option<&PortMapping>) {
        let this_machine = [IpAddr::from(Ipv4Addr::LOCALHOST).into(), IpAddr::from(Ipv6Addr::LOCALHOST).into()];
        let admission = Admission {
            max_connections: config.connection_limit(),
            allow: config.allow_list().map(|list| list.iter().copied().chain(this_machine).collect()),
            lifetime: Arc::new(Default::default),
        };
        let mut hosts = config.http.hosts.clone();
        if let Some(mapping) = mapping {
            hosts.extend(mapping.host_names());
        }
        if let Some(identity) = &self.fixed_identity {
            hosts.push(rmm_web::local_name(identity));
        }
        let settings = rmm_web::Settings { token: self.token_sender.subscribe(), hosts };
        let injector = controls.injector.clone();
        let controls = controls.clone();
        let panel = rmm_web::Panel::new(move || controls.device(), injector, settings).with_appliance(appliance);
        self.task.spawn(panel.serve(self.listener.clone(), admission).in_current_span());
    }

    /// Switches to the token of `device` after a change of disk, since each disk is a module with its own token.
    pub fn update_token(&mut self, device: &Device, config: &Config) {
        // The user who ejected a disk must still have access.
        if self.fixed_identity.is_some() || device.media.capacity() == 0 {
            return;
        }
        match load_token(&device.folder, config) {
            Ok(token) => self.token = token,
            Err(error) => tracing::error!("the token stays as it was: {error}"),
        }
        self.token_sender.send_replace(self.token.text.clone());
    }

    /// Returns the panel's current address and details, and updates the mDNS announcement to match.
    pub fn panel(&mut self, device: &Device) -> Option<(SocketAddr, Panel)> {
        let address = *self.network.address().borrow();
        let port = self.listener.port();
        let mut addresses = Vec::from_iter(address);
        if let Some(link_local) = self.network.link_local() {
            addresses.push(link_local.into());
        }
        addresses.dedup();
        let announcement =
            Announcement::new(self.fixed_identity.as_ref().unwrap_or(device.identity()), addresses, port);
        let mdns = self.mdns.as_mut().and_then(|mdns| mdns.announce(announcement));
        let Token { text, file } = self.token.clone();
        let token_file = file.map(|file| std::path::absolute(&file).unwrap_or(file).display().to_string());
        Some(((address?, port).into(), Panel { token_file, mdns, token: text, host: None }))
    }
}
