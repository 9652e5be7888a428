//! Fibre Channel ports: finding one, and seeing which hosts are on it.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use rmm_configfs as configfs;

use crate::PortName;
use crate::fabric::Port;
use crate::fcoe::{self, Controller};

pub(crate) const QLOGIC: &str = "qla2xxx";
/// The path of the driver's mode, relative to sysfs's folder of device classes.
const QLOGIC_MODE: &str = "../module/qla2xxx/parameters/qlini_mode";

/// A Fibre Channel port of this machine.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Adapter {
    /// Where sysfs has its device classes.
    classes: PathBuf,
    /// The SCSI host, such as `host3`.
    host: String,
    pub name: PortName,
    driver: String,
    /// The Ethernet interface, if the port is an FCoE one.
    interface: Option<String>,
}

impl Adapter {
    fn all(classes: &Path) -> Vec<Self> {
        let read = |(host, folder): (String, PathBuf)| {
            let name = configfs::get(folder.join("port_name"))?.parse().ok()?;
            let description = configfs::get(folder.join("symbolic_name")).unwrap_or_default();
            let interface =
                description.strip_prefix(fcoe::DRIVER).and_then(|it| Some(it.split_once(" over ")?.1.to_owned()));
            let driver = configfs::get(classes.join("scsi_host").join(&host).join("proc_name")).unwrap_or_default();
            Some(Self { classes: classes.into(), host, name, driver, interface })
        };
        configfs::list(classes.join("fc_host")).into_iter().filter_map(read).collect()
    }

    fn matches(&self, port: Option<&Port>) -> bool {
        match port {
            None => true,
            Some(Port::Named(name)) => self.name == *name,
            Some(Port::Device(name)) => self.host == *name || self.interface.as_ref() == Some(name),
        }
    }

    fn find(classes: &Path, port: Option<&Port>) -> io::Result<Self> {
        let mut all = Self::all(classes);
        let listed: Vec<_> = all.iter().map(|it| format!("fc:{} ({}, {})", it.name, it.host, it.driver)).collect();
        all.retain(|adapter| adapter.matches(port));
        if all.len() == 1 {
            return Ok(all.remove(0));
        }
        let problem = if listed.is_empty() {
            "this machine has no Fibre Channel port; for FCoE, name an interface, as in fc:eth1".into()
        } else if all.is_empty() {
            format!("there is no such port or interface; this machine has {}", listed.join(", "))
        } else {
            format!("name one of this machine's ports: {}", listed.join(", "))
        };
        Err(io::Error::other(problem))
    }

    /// Finds the adapter for `port`. An Ethernet interface with no FCoE on it gets a controller.
    pub fn open(port: Option<&Port>) -> io::Result<(Self, Option<Controller>)> {
        let classes = Path::new("/sys/class");
        match (Self::find(classes, port), port) {
            (Err(_), Some(Port::Device(interface))) if classes.join("net").join(interface).exists() => {
                let controller = Controller::make(interface)?;
                Ok((Self::find(classes, port)?, Some(controller)))
            }
            (found, _) => Ok((found?, None)),
        }
    }

    /// LIO's driver for this adapter, and that driver's kernel module.
    pub fn target_driver(&self) -> io::Result<(&'static str, &'static str)> {
        match (self.driver.as_str(), &self.interface) {
            (QLOGIC, _) if configfs::get(self.classes.join(QLOGIC_MODE)).is_some_and(|mode| mode == "enabled") => {
                Err(io::Error::other(format!(
                    "{QLOGIC} is loaded as an initiator only; put `options {QLOGIC} qlini_mode=disabled` in a file in \
                    /etc/modprobe.d, and load it again"
                )))
            }
            (QLOGIC, _) => Ok((QLOGIC, "tcm_qla2xxx")),
            (_, Some(_)) => Ok(("fc", "tcm_fc")),
            (other, None) => Err(io::Error::other(format!(
                "{} has the driver {other}; only {QLOGIC} and FCoE can be a target",
                self.name
            ))),
        }
    }

    /// Returns the ports that have tried to log in. tcm_fc has refused those that it does not know, and leaves them to
    /// the transport class. QLogic's driver has given them a session with no units, in `group`.
    pub fn hosts(&self, group: &Path) -> BTreeSet<PortName> {
        let prefix = format!("rport-{}:", self.host.trim_start_matches("host"));
        let is_host = |folder: &Path| {
            let get = |attribute| configfs::get(folder.join(attribute)).unwrap_or_default();
            get("port_state") == "Online"
                && !["Server", "Fabric", "Target"].iter().any(|role| has_role_and_is_no_initiator(&get("roles"), role))
        };
        let remote = configfs::list(self.classes.join("fc_remote_ports")).into_iter();
        let remote = remote.filter(|(name, folder)| name.starts_with(&prefix) && is_host(folder));
        let names = remote.map(|(_, folder)| folder.join("port_name")).chain([group.join("dynamic_sessions")]);
        let names: Vec<_> = names.filter_map(configfs::get).collect();
        names.iter().flat_map(|text| text.split(['\n', '\0'])).filter_map(|name| name.parse().ok()).collect()
    }

    /// Resets the link, so that every host logs in again and scans for units.
    pub fn reset_link(&self) -> io::Result<()> {
        configfs::set(self.classes.join("fc_host").join(&self.host).join("issue_lip"), 1)
    }
}

fn has_role_and_is_no_initiator(roles: &str, role: &str) -> bool {
    roles.contains(role) && !roles.contains("Initiator")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds the sysfs tree of a machine with three adapters, in the formats of the drivers' source.
    fn fake_sysfs() -> tempfile::TempDir {
        let classes = tempfile::tempdir().unwrap();
        let files = [
            ("fc_host/host1/port_name", "0x21000024ff000001"),
            ("scsi_host/host1/proc_name", "qla2xxx"),
            (QLOGIC_MODE, "disabled"),
            ("fc_host/host12/port_name", "0x20000200000000aa"),
            ("fc_host/host12/symbolic_name", "fcoe v0.1 over eth1"),
            ("scsi_host/host12/proc_name", "fcoe"),
            ("fc_host/host3/port_name", "0x10000090fa000003"),
            ("scsi_host/host3/proc_name", "lpfc"),
            ("fc_remote_ports/rport-12:0-0/port_name", "0x20000200000000bb"),
            ("fc_remote_ports/rport-12:0-0/port_state", "Online"),
            ("fc_remote_ports/rport-12:0-0/roles", "FCP Target, FCP Initiator"),
            ("fc_remote_ports/rport-12:0-1/port_name", "0x20000200000000cc"),
            ("fc_remote_ports/rport-12:0-1/port_state", "Online"),
            ("fc_remote_ports/rport-12:0-1/roles", "Directory Server"),
            ("group/dynamic_sessions", "21:00:00:24:ff:00:00:07\n\x0021:00:00:24:ff:00:00:08\n\0"),
        ];
        for (name, text) in files {
            let path = classes.path().join("class").join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{text}\n")).unwrap();
        }
        classes
    }

    #[test]
    fn each_adapter_is_found_with_its_driver_and_its_hosts() {
        let sysfs = fake_sysfs();
        let classes = sysfs.path().join("class");
        let find = |text: &str| Adapter::find(&classes, text.parse::<crate::Fabric>().unwrap().port.as_ref());
        let hosts = |text, group| Vec::from_iter(find(text).unwrap().hosts(&classes.join(group)).iter().map(|it| it.0));
        assert_eq!(find("fc:21000024ff000001").unwrap().target_driver().unwrap().1, "tcm_qla2xxx");
        assert_eq!(hosts("fc:host1", "group"), [0x2100_0024_ff00_0007, 0x2100_0024_ff00_0008]);
        assert_eq!(find("fc:eth1").unwrap().target_driver().unwrap().1, "tcm_fc");
        assert_eq!(hosts("fc:eth1", "none"), [0x2000_0200_0000_00bb]);
        assert!(find("fc:host3").unwrap().target_driver().unwrap_err().to_string().contains("has the driver lpfc"));
        std::fs::write(classes.join(QLOGIC_MODE), "enabled\n").unwrap();
        assert!(find("fc:host1").unwrap().target_driver().unwrap_err().to_string().contains("qlini_mode=disabled"));
        for text in ["fc", "fc:eth9"] {
            assert!(find(text).unwrap_err().to_string().contains("fc:21:00:00:24:ff:00:00:01 (host1, qla2xxx)"));
        }
    }
}
