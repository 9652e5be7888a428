//! Tells the machine's time client which servers to ask. The module has the wired port's lease, so only it learns them.

use std::net::Ipv4Addr;

use rmm_net::MAX_TIME_SERVERS;
use rmm_web::Appliance;
use serde::Deserialize;
use tokio::sync::watch;

/// The time servers of the settings.
#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct TimeServers(pub Vec<Ipv4Addr>);

impl TryFrom<Vec<String>> for TimeServers {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, Self::Error> {
        if texts.len() > MAX_TIME_SERVERS {
            return Err(format!("expected at most {MAX_TIME_SERVERS} time servers"));
        }
        let parse = |text: &String| {
            text.trim()
                .parse()
                .map_err(|_| format!("expected an IPv4 address, since an appliance has no name server: {text:?}"))
        };
        Ok(Self(texts.iter().map(parse).collect::<Result<_, _>>()?))
    }
}

/// Passes the `configured` servers on, or else those of each lease, for as long as there are leases.
pub async fn pass_on(machine: Appliance, configured: TimeServers, leased: Option<watch::Receiver<Vec<Ipv4Addr>>>) {
    if !configured.0.is_empty() {
        return tell(&machine, &configured.0).await;
    }
    let Some(mut leased) = leased else { return };
    let Some(socket) = &machine.machine_socket else { return };
    loop {
        let servers = leased.borrow_and_update().clone();
        // A service that was set up by hand has no helper, and has not asked for this.
        if socket.exists() {
            tell(&machine, &servers).await;
        }
        if leased.changed().await.is_err() {
            return;
        }
    }
}

async fn tell(machine: &Appliance, servers: &[Ipv4Addr]) {
    let list: String = servers.iter().map(|server| format!(" {server}")).collect();
    match machine.ask_machine(&format!("time-servers{list}")).await {
        Ok(()) if servers.is_empty() => {}
        Ok(()) => tracing::info!("the machine asks for the time at{list}"),
        Err(why) => tracing::warn!("the machine's time servers are not set: {why}"),
    }
}
