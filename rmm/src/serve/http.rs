//! The HTTP service. It outlasts `.RESET`, as a real front panel would.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use rmm_device::{Device, Token};
use rmm_net::{Admission, Listener, Network};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::announce::Panel;
use super::{Controls, ports};
use crate::config::{Config, HttpBind};

pub struct Http {
    network: Network,
    listener: Listener,
    token: Token,
    tokens: watch::Sender<String>,
    task: JoinSet<()>,
}

fn token(device: &Device, config: &Config) -> anyhow::Result<Token> {
    Ok(config.http.token.clone().map_or_else(|| device.folder.token(), |text| Ok(Token { text, file: None }))?)
}

impl Http {
    /// `module` is the network of the other services. `None` if there is to be no HTTP.
    pub fn listen(module: &Network, device: &Device, config: &Config) -> anyhow::Result<Option<Self>> {
        if config.http.enabled == Some(false) {
            return Ok(None);
        }
        let network = match config.http.bind {
            Some(HttpBind::Address(address)) => Network::bound(address),
            None if config.is_appliance() => Network::bound(Ipv4Addr::LOCALHOST.into()),
            Some(HttpBind::Module) | None => module.clone(),
        };
        let listener = match ports::HTTP.open(config.http.port, |port| network.listen(port)) {
            Err(error) if config.http.port.is_none() && config.http.bind.is_none() => {
                tracing::warn!("there is no front panel: {error}");
                return Ok(None);
            }
            listener => listener?,
        };
        let token = token(device, config)?;
        Ok(Some(Self {
            network,
            listener,
            tokens: watch::Sender::new(token.text.clone()),
            token,
            task: JoinSet::new(),
        }))
    }

    pub fn serve(&mut self, controls: &Controls, config: &Config) {
        let this_machine = [IpAddr::from(Ipv4Addr::LOCALHOST).into(), IpAddr::from(Ipv6Addr::LOCALHOST).into()];
        let admission = Admission {
            max_connections: config.connection_limit(),
            allow: config.allow_list().map(|list| list.iter().copied().chain(this_machine).collect()),
            lifetime: Arc::new(Default::default),
        };
        let settings = rmm_web::Settings { token: self.tokens.subscribe(), hosts: config.http.hosts.clone() };
        let (injector, controls) = (controls.injector.clone(), controls.clone());
        let panel = rmm_web::Panel::new(move || controls.device(), injector, settings);
        self.task.spawn(panel.serve(self.listener.clone(), admission).in_current_span());
    }

    /// Another disk is another module, with a token of its own.
    pub fn follow(&mut self, device: &Device, config: &Config) {
        match token(device, config) {
            Ok(token) => self.token = token,
            Err(error) => tracing::error!("the token stays as it was: {error}"),
        }
        self.tokens.send_replace(self.token.text.clone());
    }

    pub fn panel(&self) -> Option<Panel> {
        let (address, Token { text, file }) = ((*self.network.address().borrow())?, self.token.clone());
        let token_file = file.map(|file| std::path::absolute(&file).unwrap_or(file).display().to_string());
        Some(Panel { http: self.listener.port(), http_address: address, token_file, token: text })
    }
}
