//! Telling people and scripts where the module listens.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Serialize;

use crate::config::Config;
use crate::output;

/// The ready file.
#[derive(Serialize)]
pub struct Ready {
    pub address: IpAddr,
    pub telnet: u16,
    pub ftp: u16,
    pub iscsi: u16,
    pub iqn: String,
}

/// Removes the ready file when the module stops, so that nobody trusts a stale one.
pub struct ReadyFile(PathBuf);

impl Drop for ReadyFile {
    fn drop(&mut self) {
        // If someone else has removed it, the aim is met.
        let _ = fs::remove_file(&self.0);
    }
}

impl Ready {
    pub fn write(&self, path: &Path) -> anyhow::Result<ReadyFile> {
        let context = || format!("cannot write the ready file {}", path.display());
        if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
            return Err(anyhow::anyhow!("something other than a file has that name").context(context()));
        }
        rmm_device::replace_file(path, 0o644, |file| writeln!(file, "{}", serde_json::to_string(self)?))
            .with_context(context)?;
        Ok(ReadyFile(path.to_owned()))
    }

    /// Prints the lines to try.
    pub fn print(&self, config: &Config) {
        if !self.address.is_loopback() {
            tracing::warn!(
                "Telnet and iSCSI have no login: anyone who reaches {} can read the media, or erase it",
                self.address
            );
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
