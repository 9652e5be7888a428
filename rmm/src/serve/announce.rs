//! Telling people and scripts where the module listens.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use sd_notify::NotifyState;
use serde::Serialize;

use super::Place;
use crate::config::Config;
use crate::{output, text_file};

/// The ready file.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Ready {
    /// As a program on this machine reaches it.
    #[serde(flatten)]
    pub place: Place,
    /// As hosts beyond a mapping do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertised: Option<Place>,
    /// This may be "every address".
    #[serde(skip)]
    pub bound_to: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_local: Option<Ipv4Addr>,
    pub iqn: String,
    pub serial: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sbp2: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fabrics: Vec<rmm_tcmu::FabricAddress>,
    #[serde(flatten)]
    pub panel: Option<Panel>,
}

#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Panel {
    pub token_file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mdns: Option<String>,
    /// Anyone on the machine may read the ready file.
    #[serde(skip)]
    pub token: String,
    /// For its link, in place of its address.
    #[serde(skip)]
    pub host: Option<String>,
}

pub fn tell_systemd(state: NotifyState<'_>) {
    sd_notify::notify(&[state]).unwrap_or_else(|error| tracing::warn!("cannot notify systemd: {error}"));
}

/// Keeps a ready file true: it is there only while all can be reached as it says.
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
        self.path.map_or(Ok(()), |path| text_file::replace(path, "ready file", write))?;
        self.is_written = true;
        Ok(())
    }

    pub fn withdraw(&mut self) {
        if let (true, Some(path)) = (std::mem::take(&mut self.is_written), self.path) {
            // If someone else has removed it, the aim is met.
            let _ = fs::remove_file(path);
        }
    }
}

impl Drop for ReadyFile<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// What `rmm serve` does whenever its module's place changes.
pub fn announcer(config: &Config) -> impl FnMut(Option<&Ready>) -> anyhow::Result<()> {
    let mut file = ReadyFile::new(config.ready_file.as_deref());
    let mut shown = None;
    move |ready| {
        let Some(ready) = ready else {
            file.withdraw();
            return Ok(());
        };
        let link = ready.link();
        // The services matter more than this text, so a closed stdout does not stop them.
        let _ = match (shown.replace(link.clone()), &link) {
            (None, _) => ready.print(config),
            (Some(old), Some(new)) if old != link => output::print(format_args!("Front panel: {new}")),
            _ => Ok(()),
        };
        file.write(ready)?;
        tell_systemd(NotifyState::Status(&format!("Serving at {}", ready.for_hosts().address)));
        tell_systemd(NotifyState::Ready);
        Ok(())
    }
}

fn on_fabric(place: &rmm_tcmu::FabricAddress) -> String {
    match place.disk.as_ref().zip(place.processor.as_ref()) {
        Some((disk, processor)) => {
            format!("\nThe volume is {} here, and {} takes dot commands.\n", disk.display(), processor.display())
        }
        None => format!("\nThe module is port {} of the {} fabric.\n", place.port, place.kind),
    }
}

impl Ready {
    pub fn for_hosts(&self) -> Place {
        self.advertised.unwrap_or(self.place)
    }

    /// The front panel's, with its token.
    pub fn link(&self) -> Option<String> {
        let Panel { host, token, .. } = self.panel.as_ref()?;
        let at = self.for_hosts().http()?;
        let at = host.as_ref().map_or(at.to_string(), |host| format!("{host}:{}", at.port()));
        Some(format!("http://{at}/?token={token}"))
    }

    pub fn warn_if_exposed(&self, config: &Config) {
        let address = self.bound_to;
        if !address.is_loopback() && config.allow_list().is_none() {
            let more = if config.read_only { "" } else { ", or erase it" };
            tracing::warn!("Telnet has no login: anyone who reaches {address} can read the media{more}");
        }
    }

    /// Prints the lines to try.
    fn print(&self, config: &Config) -> io::Result<()> {
        self.warn_if_exposed(config);
        let Place { address: host, telnet, ftp, iscsi, stream, irig168, .. } = self.for_hosts();
        let at = |port| self.for_hosts().at(port);
        let rmm_ftp::Settings { user, password, .. } = config.ftp_settings();
        let is_standard = (&*user, &*password) == rmm_wire::FTP_LOGIN;
        let login = if is_standard { [&*user, &*password] } else { ["USER", "PASSWORD"] };
        let login = login.map(|part| part.replace(':', "%3A")).join(":");
        let what = config.media_name();
        let (commands, last) = match config.strict != Default::default() {
            true => (".STATUS or .IDENTIFY", format!("rmm download {} FOLDER", at(telnet))),
            false => (".STATUS, .FILES or .HELP", format!("iscsi-ls -s iscsi://{}", at(iscsi))),
        };
        output::print(format_args!(
            "Serving {what}{}{}. Ctrl-C stops. Try:\n\n  \
             telnet {host} {}    # then {commands}\n  \
             curl ftp://{login}@{}/\n  \
             {last}\n{}{}{}{}{}",
            if config.read_only { ", read-only" } else { "" },
            if config.is_strict() { ", strictly" } else { "" },
            telnet,
            at(ftp),
            self.sbp2
                .as_ref()
                .filter(|path| !rmm_sbp2::is_controller(Path::new(path)))
                .map(|path| format!("  rmm command sbp2:{path} .STATUS\n"))
                .unwrap_or_default(),
            irig168.map(|port| format!("  rmm subscribe {} any --type test-pattern\n", at(port))).unwrap_or_default(),
            stream
                .map(|port| format!("\n.RECORD takes the streams that come to {}, by UDP or TCP.\n", at(port)))
                .unwrap_or_default(),
            self.fabrics.iter().map(on_fabric).collect::<String>(),
            self.link().map(|link| format!("\nFront panel: {link}\n")).unwrap_or_default(),
        ))
    }
}
