//! `rmm discover`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use ipnet::Ipv4Net;
use rmm_ground::{Endpoint, Found, Search};

use crate::config::FIRST_BENCH_ADDRESS;
use crate::output::{self, Verdict};

/// The standard's SLP port, and the one that `rmm serve` uses if it has no right to bind that.
const DEFAULT_PORTS: [u16; 2] = [rmm_slp::PORT, rmm_net::UNPRIVILEGED_OFFSET + rmm_slp::PORT];
const MIN_PREFIX: u8 = 20;
const DEFAULT_SCOPE: &str = "DEFAULT";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Discover {
    /// Ask only these: HOST[:PORT], or a network such as 127.0.1.0/24
    /// [default: multicast on every interface, and the modules on this machine]
    targets: Vec<String>,
    /// The SLP port of targets that name none [default: 427 and 10427]
    #[arg(long, value_name = "N", alias = "slp-port")]
    port: Option<u16>,
    /// SLP scopes, with commas between them
    #[arg(long, default_value = DEFAULT_SCOPE)]
    scope: String,
    /// How long to listen
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = parse_timeout)]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim_end_matches('s').parse().ok().filter(|seconds| (0.01..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected 0.01 to 600 seconds")
}

pub fn telnet_of(module: &Found) -> Endpoint {
    Endpoint { host: module.address.clone(), port: Some(module.telnet), ..Endpoint::default() }
}

impl Discover {
    /// Expands a host or a network into the addresses that SLP requests are sent to.
    fn agent_addresses(&self, target: &str) -> anyhow::Result<Vec<SocketAddr>> {
        let (hosts, port): (Vec<_>, _) = if target.contains('/') {
            let network: Ipv4Net = target.parse().context("a network is given in IPv4, such as 10.9.3.0/24")?;
            ensure!(network.prefix_len() >= MIN_PREFIX, "a network to ask host by host is a /{MIN_PREFIX} or smaller");
            (network.hosts().map(|host| SocketAddr::from((host, 0))).collect(), None)
        } else {
            let endpoint: Endpoint = target.parse().map_err(anyhow::Error::msg)?;
            ((endpoint.host.as_str(), 0).to_socket_addrs()?.collect(), endpoint.port)
        };
        let ports = port.or(self.port).map_or(DEFAULT_PORTS.into(), |port| vec![port]);
        Ok(hosts.into_iter().flat_map(|host| ports.iter().map(move |&port| rmm_net::at_port(host, port))).collect())
    }

    /// The search of `rmm discover` with these `targets` and no flags.
    pub fn of(targets: Vec<String>) -> Self {
        Self { targets, port: None, scope: DEFAULT_SCOPE.into(), timeout: DEFAULT_TIMEOUT, json: false }
    }

    pub fn search(&self) -> anyhow::Result<Vec<Found>> {
        ensure!(self.scope.len() <= 512, "the list of scopes is longer than 512 bytes");
        // Loopback has no multicast.
        let this_machine = [Ipv4Addr::LOCALHOST.to_string(), format!("{FIRST_BENCH_ADDRESS}/22")];
        let targets = if self.targets.is_empty() { &this_machine[..] } else { &self.targets };
        let agents =
            targets.iter().map(|target| self.agent_addresses(target).with_context(|| format!("cannot ask {target}")));
        let unicast = agents.collect::<Result<Vec<_>, _>>()?.concat();
        let search =
            Search { unicast, multicast: self.targets.is_empty(), scopes: self.scope.clone(), time: self.timeout };
        rmm_ground::discover(&search).context("cannot search")
    }

    pub fn run(self) -> anyhow::Result<Verdict> {
        let found = self.search()?;
        let row = |it: &Found| {
            let product = it.product.clone().unwrap_or_default();
            let serial = it.serial.clone().unwrap_or_default();
            let size = it.capacity_gb.map(|gigabytes| format!("{gigabytes} GB")).unwrap_or_default();
            [telnet_of(it).to_string(), product, serial, size, it.url.clone()]
        };
        if self.json {
            output::print_json(&found)?;
        } else if found.is_empty() {
            output::note("No RMM answered. Name its address, or try --scope or a longer --timeout.");
        } else {
            output::print_table(["HOST", "PRODUCT", "SERIAL", "CAPACITY", "URL"], found.iter().map(row))?;
        }
        Ok(Verdict::good_if(!found.is_empty()))
    }
}
