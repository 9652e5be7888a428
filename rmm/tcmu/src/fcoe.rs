//! An FCoE controller that we create. It is in VN2VN mode, which needs no switch.
//!
//! tcm_fc refuses a host that it does not know, and Linux then does not treat our port as a target for as long as it
//! remembers the port. So we listen to the announcements of FIP, and give each host its units before it logs in.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rmm_configfs as configfs;

use crate::PortName;
use crate::claim::Claim;

pub(crate) const DRIVER: &str = "fcoe";
const BUS_FOLDER: &str = "/sys/bus/fcoe";
const FIP_ETHERTYPE: u16 = 0x8914;
/// How long to listen for beacons before joining. A host that is already on the link sends a beacon every 8 s.
const BEACON_WAIT: Duration = Duration::from_secs(9);
const MAX_FRAMES_PER_POLL: usize = 256;

pub(crate) struct Controller {
    pub claim: Claim,
    folder: PathBuf,
    announcements: File,
    joins_at: Option<Instant>,
}

fn controller_folder(interface: &str) -> Option<PathBuf> {
    let all = configfs::list(Path::new("/sys/class/net").join(interface));
    all.into_iter().find(|(name, _)| name.starts_with("ctlr_")).map(|(_, folder)| folder)
}

pub(crate) fn remove_controller(interface: &str) -> io::Result<()> {
    if controller_folder(interface).is_some() {
        configfs::set(Path::new(BUS_FOLDER).join("ctlr_destroy"), interface)?;
    }
    Ok(())
}

/// Returns the name of the port that sent `frame`, if the frame is a VN2VN probe, claim or beacon.
pub fn announced_port(frame: &[u8]) -> Option<PortName> {
    const PORT_IDENTIFICATION: u8 = 11;
    let (&[0x10, _, 0, 5, _, _, high, low, _, _], rest) = frame.split_first_chunk()? else { return None };
    let mut descriptors = rest.get(..4 * usize::from(u16::from_be_bytes([high, low])))?;
    while let &[kind, words @ 1..=255, ..] = descriptors {
        let (descriptor, later) = descriptors.split_at_checked(4 * usize::from(words))?;
        if kind == PORT_IDENTIFICATION {
            return Some(PortName(u64::from_be_bytes(*descriptor.get(12..)?.first_chunk()?)));
        }
        descriptors = later;
    }
    None
}

impl Controller {
    /// Makes a controller on `interface`. It is silent until [`Self::join`].
    pub fn make(interface: &str) -> io::Result<Self> {
        configfs::load(DRIVER)?;
        configfs::load("tcm_fc")?;
        let claim = Claim::new(DRIVER, interface, || controller_folder(interface).is_some())?;
        configfs::set(Path::new(BUS_FOLDER).join("ctlr_create"), interface)?;
        let find = |folder: PathBuf| Some((configfs::get(folder.with_file_name("ifindex"))?.parse().ok()?, folder));
        let found = controller_folder(interface).and_then(find);
        let (index, folder) =
            found.ok_or_else(|| io::Error::other(format!("{interface} has got no FCoE controller")))?;
        if configfs::get(folder.with_file_name("carrier")).is_none_or(|carrier| carrier != "1") {
            tracing::warn!("{interface} has no link; if it is down, run `ip link set {interface} mtu 2500 up`");
        }
        configfs::set(folder.join("mode"), "vn2vn")?;
        let announcements =
            configfs::explained(rmm_net::open_packet_socket(index, FIP_ETHERTYPE), "listen on", interface.as_ref())?;
        Ok(Self { claim, folder, announcements, joins_at: None })
    }

    /// Schedules joining the link. With `are_hosts_known` the next poll joins; otherwise joining waits until the hosts'
    /// beacons have been heard.
    pub fn join(&mut self, are_hosts_known: bool) {
        self.joins_at = Some(Instant::now() + if are_hosts_known { Duration::ZERO } else { BEACON_WAIT });
    }

    /// Joins the link if that is due, and returns the ports that have announced themselves since the last poll. A new
    /// port logs in about a second later.
    pub fn poll(&mut self) -> io::Result<BTreeSet<PortName>> {
        if self.joins_at.take_if(|at| Instant::now() >= *at).is_some() {
            configfs::set(self.folder.join("enabled"), 1)?;
        }
        let mut frame = [0; 256];
        let mut ports = BTreeSet::new();
        for _ in 0..MAX_FRAMES_PER_POLL {
            // An error means that no frame is waiting, or that the interface is down.
            let Ok(length) = self.announcements.read(&mut frame) else { break };
            if let Some(port) = announced_port(&frame[..length]) {
                ports.insert(port);
            }
        }
        Ok(ports)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_names_its_port_and_nothing_shorter_does() {
        let parts = [
            "1000 0005 0001 000a 0000",
            "0202 525400123456",
            "0403 0000 1000525400123456",
            "0b05 0efd00003456 00003456 2000525400123456",
        ];
        let mut probe = hex::decode(parts.concat().replace(' ', "")).unwrap();
        assert_eq!(announced_port(&probe), Some(PortName(0x2000_5254_0012_3456)));
        assert!((0..probe.len()).all(|length| announced_port(&probe[..length]).is_none()));
        probe[11] = 0;
        assert_eq!(announced_port(&probe), None, "a descriptor of no length");
    }
}
