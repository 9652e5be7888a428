//! The HTTP service. It outlasts `.RESET`, as a real front panel would.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use rmm_device::{Device, Token};
use rmm_faults::Injector;
use rmm_net::{Admission, Network};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::announce::Panel;
use super::ports;
use crate::config::{Config, HttpBind};

pub struct Http {
    network: Network,
    port: u16,
    token: Token,
    tokens: watch::Sender<String>,
    _task: JoinSet<()>,
}

fn token(device: &Device, config: &Config) -> anyhow::Result<Token> {
    Ok(config.http.token.clone().map_or_else(|| device.token(), |text| Ok(Token { text, file: None }))?)
}

impl Http {
    /// `module` is the network of the other services. `None` if there is to be no HTTP.
    pub fn start(module: &Network, injector: &Arc<Injector>, config: &Config) -> anyhow::Result<Option<Self>> {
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
        let this_machine = [IpAddr::from(Ipv4Addr::LOCALHOST).into(), IpAddr::from(Ipv6Addr::LOCALHOST).into()];
        let admission = Admission {
            max_connections: config.connection_limit(),
            allow: config.allow_list().map(|list| list.iter().copied().chain(this_machine).collect()),
            lifetime: Arc::new(Default::default),
        };
        let (port, token, mut task) = (listener.port(), token(&injector.device(), config)?, JoinSet::new());
        let tokens = watch::Sender::new(token.text.clone());
        let settings = rmm_web::Settings { token: tokens.subscribe(), hosts: config.http.hosts.clone() };
        task.spawn(rmm_web::serve(listener, admission, injector.clone(), settings).in_current_span());
        Ok(Some(Self { network, port, token, tokens, _task: task }))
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
        Some(Panel { http: self.port, http_address: address, token_file, token: text })
    }
}
