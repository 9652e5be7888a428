//! An FCoE controller of our making. It is in VN2VN mode, which needs no switch.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rmm_configfs as configfs;

use crate::claim::Claim;

pub(crate) const DRIVER: &str = "fcoe";
const BUS: &str = "/sys/bus/fcoe";
/// A host forgets a port after two and a half of its beacons, which come every 8 s. If the port is back sooner, Linux
/// keeps the role that it had, and never looks for units there.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(23);

pub(crate) struct Controller {
    pub claim: Claim,
    folder: PathBuf,
    away_since: Option<Instant>,
}

fn folder(interface: &str) -> Option<PathBuf> {
    let all = configfs::list(Path::new("/sys/class/net").join(interface));
    all.into_iter().find_map(|(name, folder)| name.starts_with("ctlr_").then_some(folder))
}

pub(crate) fn remove_controller(interface: &str) -> io::Result<()> {
    folder(interface).map_or(Ok(()), |_| configfs::set(Path::new(BUS).join("ctlr_destroy"), interface))
}

impl Controller {
    /// It is silent until [`Self::join`].
    pub fn make(interface: &str) -> io::Result<Self> {
        [DRIVER, "tcm_fc"].into_iter().try_for_each(configfs::load)?;
        let claim = Claim::new(DRIVER, interface, || folder(interface).is_some())?;
        configfs::set(Path::new(BUS).join("ctlr_create"), interface)?;
        let folder =
            folder(interface).ok_or_else(|| io::Error::other(format!("{interface} has got no FCoE controller")))?;
        if configfs::get(folder.with_file_name("carrier")).is_none_or(|carrier| carrier != "1") {
            tracing::warn!("{interface} has no link; if it is down, run `ip link set {interface} mtu 2500 up`");
        }
        configfs::set(folder.join("mode"), "vn2vn").map(|()| Self { claim, folder, away_since: None })
    }

    pub fn join(&self) -> io::Result<()> {
        configfs::set(self.folder.join("enabled"), 1)
    }

    /// Until the hosts have forgotten the port.
    pub fn leave_for_a_while(&mut self) -> io::Result<()> {
        tracing::info!("the port leaves the link for {FORGOTTEN_AFTER:?}, so that new hosts log in again");
        self.away_since = Some(Instant::now());
        configfs::set(self.folder.join("enabled"), 0)
    }

    pub fn poll(&mut self) -> io::Result<()> {
        self.away_since.take_if(|since| since.elapsed() >= FORGOTTEN_AFTER).map_or(Ok(()), |_| self.join())
    }
}
