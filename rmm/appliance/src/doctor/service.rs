//! Checks that the service is running, and reads the front panel's address from the ready file.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use rmm_jobs::text_file;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Finding, Subject};
use crate::{SERVICE, system};

/// Checks the systemd service. Returns the finding, and whether the service is running.
pub(super) fn check() -> (Finding, bool) {
    let state = system::property(SERVICE, "SubState");
    let log = "`journalctl -u rmm` has its log.";
    let subject = Subject::Service;
    let finding = match (&*state, system::last_error()) {
        ("running", _) if system::property(SERVICE, "UnitFileState") == "disabled" => {
            Finding::warning(subject, "it runs, but will not after a restart", "Run `sudo systemctl enable rmm`.")
        }
        ("running", _) => Finding::ok(subject, "it runs"),
        ("dead" | "", _) => {
            Finding::problem(subject, "it is not started", "Run `sudo rmm setup`, or `sudo systemctl start rmm`.")
        }
        ("start" | "start-pre", None) => {
            Finding::problem(subject, "it is starting", "Wait until it has an address, which takes 10 s.")
        }
        (_, Some(error)) => {
            Finding::problem(subject, format!("it cannot start: {error}"), format!("Mend that; it keeps trying. {log}"))
        }
        (_, None) => Finding::problem(subject, format!("it does not run ({state})"), log),
    };
    (finding, state == "running")
}

/// The fields of a ready file that the doctor uses.
#[derive(Deserialize)]
pub(super) struct ReadyFile {
    pub address: IpAddr,
    link_local: Option<IpAddr>,
    http: Option<u16>,
    http_address: Option<IpAddr>,
    token_file: Option<PathBuf>,
    mdns: Option<String>,
}

#[derive(Deserialize)]
struct TokenFile {
    token: String,
}

impl ReadyFile {
    pub fn read(path: &Path) -> Option<Self> {
        read_json(path)
    }

    pub fn panel_address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.http_address?, self.http?))
    }

    pub fn saved_token(&self) -> Option<String> {
        let file: TokenFile = read_json(self.token_file.as_deref()?)?;
        Some(file.token)
    }

    /// A link for each address and name of the front panel.
    pub fn links(&self, token: &str) -> Vec<String> {
        let Some(panel) = self.panel_address() else { return Vec::new() };
        let mut authorities = vec![panel.to_string()];
        if let Some(name) = &self.mdns {
            authorities.push(format!("{name}:{}", panel.port()));
        }
        if let Some(link_local) = self.link_local
            && link_local != panel.ip()
            && panel.ip() == self.address
        {
            authorities.push(format!("{link_local}:{}", panel.port()));
        }
        authorities.iter().map(|authority| format!("http://{authority}/?token={token}")).collect()
    }
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_str(&text_file::read(path).ok()?).ok()
}
