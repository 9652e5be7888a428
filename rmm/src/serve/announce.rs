//! Telling people and scripts where the module listens.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::Context;
use sd_notify::NotifyState;
use serde::Serialize;

use crate::config::Config;
use crate::output;

/// The ready file.
#[derive(PartialEq, Eq, Serialize)]
pub struct Ready {
    pub address: IpAddr,
    pub telnet: u16,
    pub ftp: u16,
    pub iscsi: u16,
    pub slp: u16,
    pub iqn: String,
}

pub fn tell_systemd(state: NotifyState<'_>) {
    sd_notify::notify(&[state]).unwrap_or_else(|error| tracing::warn!("cannot notify systemd: {error}"));
}

/// Keeps the ready file true: it is there only while the module can be reached as it says.
pub struct Announcer<'a> {
    config: &'a Config,
    current: Option<Ready>,
    has_begun: bool,
}

impl<'a> Announcer<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, current: None, has_begun: false }
    }

    pub fn update(&mut self, ready: Option<Ready>) -> anyhow::Result<()> {
        let Some(ready) = ready else {
            self.withdraw();
            return Ok(());
        };
        if self.current.as_ref() != Some(&ready) {
            if !std::mem::replace(&mut self.has_begun, true) {
                ready.print(self.config);
            }
            self.config.ready_file.iter().try_for_each(|path| ready.write(path))?;
            tell_systemd(NotifyState::Status(&format!("Serving at {}", ready.address)));
            tell_systemd(NotifyState::Ready);
            self.current = Some(ready);
        }
        Ok(())
    }

    fn withdraw(&mut self) {
        if let (Some(_), Some(path)) = (self.current.take(), &self.config.ready_file) {
            // If someone else has removed it, the aim is met.
            let _ = fs::remove_file(path);
        }
    }
}

impl Drop for Announcer<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl Ready {
    fn write(&self, path: &Path) -> anyhow::Result<()> {
        let context = || format!("cannot write the ready file {}", path.display());
        if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
            return Err(anyhow::anyhow!("something other than a file has that name").context(context()));
        }
        rmm_device::replace_file(path, 0o644, |file| writeln!(file, "{}", serde_json::to_string(self)?))
            .with_context(context)
    }

    /// Prints the lines to try.
    fn print(&self, config: &Config) {
        if !self.address.is_loopback() && config.allow_list().is_none() {
            tracing::warn!("Telnet has no login: anyone who reaches {} can read the media, or erase it", self.address);
        }
        let host = if self.address.is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { self.address };
        let at = |port| SocketAddr::new(host, port);
        let (settings, standard) = (config.ftp_settings(), rmm_ftp::Settings::default());
        let is_standard = (&settings.user, &settings.password) == (&standard.user, &standard.password);
        let login = if is_standard { "IRIG%3ACH10:RMM%3AFTP" } else { "USER:PASSWORD" };
        let what = config.media.as_ref().map_or("a temporary demo volume".into(), |media| media.display().to_string());
        // The services matter more than this text, so a closed stdout does not stop them.
        let _ = output::print(format_args!(
            "Serving {what}{}. Ctrl-C stops. Try:\n\n  \
             telnet {host} {}    # then .STATUS, .FILES or .HELP\n  \
             curl ftp://{login}@{}/\n  \
             iscsi-ls -s iscsi://{}\n",
            if config.read_only { ", read-only" } else { "" },
            self.telnet,
            at(self.ftp),
            at(self.iscsi),
        ));
    }
}
