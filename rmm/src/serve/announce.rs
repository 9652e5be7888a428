//! Announces the module's addresses on stdout, in the ready file and to systemd.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use rmm_jobs::text_file;
use serde::Serialize;

use super::Endpoints;
use crate::config::Config;
use crate::output;
use crate::platform::{
    CURL, FabricAddress, HAS_USUAL_CLIENTS, ServiceNews, describe_fabric, is_sbp2_controller, tell_service_manager,
};

/// The contents of the ready file.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct ReadyInfo {
    /// The endpoints for programs on this machine.
    #[serde(flatten)]
    pub endpoints: Endpoints,
    /// The endpoints for hosts on the other side of NAT or a port mapping.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertised: Option<Endpoints>,
    /// The address that the module listens on, which may be the wildcard address.
    #[serde(skip)]
    pub bound_to: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_local: Option<Ipv4Addr>,
    pub iqn: String,
    pub serial: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sbp2: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fabrics: Vec<FabricAddress>,
    #[serde(flatten)]
    pub panel: Option<Panel>,
}

/// The front panel's token and names.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Panel {
    pub token_file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mdns: Option<String>,
    /// The API token. It is left out of the ready file, which anyone on the machine may read.
    #[serde(skip)]
    pub token: String,
    /// The host name to use in the panel's link in place of its address.
    #[serde(skip)]
    pub host: Option<String>,
}

/// Writes and removes the ready file, so that it exists only while the addresses in it are valid.
pub struct ReadyFile<'a> {
    path: Option<&'a Path>,
    is_written: bool,
}

impl<'a> ReadyFile<'a> {
    pub fn new(path: Option<&'a Path>) -> Self {
        Self { path, is_written: false }
    }

    pub fn write(&mut self, contents: &impl Serialize) -> anyhow::Result<()> {
        let write = |file: &mut File| writeln!(file, "{}", serde_json::to_string(contents)?);
        if let Some(path) = self.path {
            text_file::replace(path, "ready file", write)?;
        }
        self.is_written = true;
        Ok(())
    }

    pub fn withdraw(&mut self) {
        if self.is_written
            && let Some(path) = self.path
        {
            // Someone else may have removed the file already.
            let _ = fs::remove_file(path);
        }
        self.is_written = false;
    }
}

impl Drop for ReadyFile<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// Tells the user, the ready file and systemd whenever the address or the ports of `rmm serve` change.
pub struct Announcer<'a> {
    config: &'a Config,
    file: ReadyFile<'a>,
    has_printed_banner: bool,
    /// The front panel's link, as it was last announced.
    link: Option<String>,
}

impl<'a> Announcer<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, file: ReadyFile::new(config.ready_file.as_deref()), has_printed_banner: false, link: None }
    }

    /// Announces the endpoints in `ready`. If it is `None`, the module has no address, and the ready file is removed.
    pub fn announce(&mut self, ready: Option<&ReadyInfo>) -> anyhow::Result<()> {
        let Some(ready) = ready else {
            self.file.withdraw();
            return Ok(());
        };
        let link = ready.link();
        // The services matter more than this text, so a closed stdout does not stop them.
        if !self.has_printed_banner {
            let _ = ready.print_banner(self.config);
        } else if link != self.link
            && let Some(link) = &link
        {
            let _ = output::print(format_args!("Front panel: {link}"));
        }
        self.has_printed_banner = true;
        self.link = link;
        self.file.write(ready)?;
        tell_service_manager(ServiceNews::Ready(&format!("Serving at {}", ready.for_hosts().address)));
        Ok(())
    }
}

/// Formats the FTP login for a URL. A login that the user has configured is secret, so a placeholder is returned.
fn ftp_login(config: &Config) -> String {
    let rmm_ftp::Settings { user, password, .. } = config.ftp_settings();
    if (&*user, &*password) != rmm_wire::FTP_LOGIN {
        return "USER:PASSWORD".into();
    }
    format!("{}:{}", user.replace(':', "%3A"), password.replace(':', "%3A"))
}

impl ReadyInfo {
    pub fn for_hosts(&self) -> Endpoints {
        self.advertised.unwrap_or(self.endpoints)
    }

    /// The front panel's link, with its token.
    pub fn link(&self) -> Option<String> {
        let Panel { host, token, .. } = self.panel.as_ref()?;
        let at = self.for_hosts().http()?;
        let at = host.as_ref().map_or(at.to_string(), |host| format!("{host}:{}", at.port()));
        Some(format!("http://{at}/?token={token}"))
    }

    pub fn warn_if_exposed(&self, config: &Config) {
        let address = self.bound_to;
        if !address.is_loopback() && config.allow_list().is_none() {
            let erase_note = if config.read_only { "" } else { ", or erase it" };
            tracing::warn!("Telnet has no login: anyone who reaches {address} can read the media{erase_note}");
        }
    }

    /// Prints the start-up banner, with example commands.
    fn print_banner(&self, config: &Config) -> io::Result<()> {
        self.warn_if_exposed(config);
        let hosts = self.for_hosts();
        let read_only = if config.read_only { ", read-only" } else { "" };
        let strictly = if config.is_strict() { ", strictly" } else { "" };
        let mut text =
            format!("Serving {}{read_only}{strictly}. Ctrl-C stops. Try:\n\n", config.media_request().name());
        let is_lenient = config.strict == Default::default();
        let commands = if is_lenient { ".STATUS, .FILES or .HELP" } else { ".STATUS or .IDENTIFY" };
        if HAS_USUAL_CLIENTS {
            text += &format!("  telnet {} {}    # then {commands}\n", hosts.address, hosts.telnet);
        } else {
            text += &format!("  rmm command {} .STATUS\n", hosts.at(hosts.telnet));
        }
        text += &format!("  {CURL} ftp://{}@{}/\n", ftp_login(config), hosts.at(hosts.ftp));
        if is_lenient && HAS_USUAL_CLIENTS {
            text += &format!("  iscsi-ls -s iscsi://{}\n", hosts.at(hosts.iscsi));
        } else {
            text += &format!("  rmm download {} FOLDER\n", hosts.at(hosts.telnet));
        }
        if let Some(path) = &self.sbp2
            && !is_sbp2_controller(Path::new(path))
        {
            text += &format!("  rmm command sbp2:{path} .STATUS\n");
        }
        if let Some(port) = hosts.irig168 {
            text += &format!("  rmm subscribe {} any --type test-pattern\n", hosts.at(port));
        }
        if let Some(port) = hosts.stream {
            text += &format!("\n.RECORD takes the streams that come to {}, by UDP or TCP.\n", hosts.at(port));
        }
        for fabric in &self.fabrics {
            text += &describe_fabric(fabric);
        }
        if let Some(link) = self.link() {
            text += &format!("\nFront panel: {link}\n");
        }
        output::print(text)
    }
}
