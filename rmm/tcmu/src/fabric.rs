//! Fabrics and ports, as users name them.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    FibreChannel,
    Sbp,
    Loopback,
}

impl Kind {
    /// The fabric's name. It is also the service that the journal shows for its sessions.
    pub fn name(self) -> &'static str {
        match self {
            Self::FibreChannel => "fc",
            Self::Sbp => "sbp",
            Self::Loopback => "loopback",
        }
    }
}

/// A world wide port name, or an EUI-64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct PortName(pub u64);

impl fmt::Display for PortName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.to_be_bytes().map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// Parses a port name in the spellings of sysfs, of targetcli and of adapters' labels.
impl FromStr for PortName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase().replace([':', '-'], "");
        let digits = ["0x", "naa.", "eui."].into_iter().find_map(|prefix| text.strip_prefix(prefix)).unwrap_or(&text);
        let bytes = hex::decode(digits).ok().and_then(|bytes| bytes.try_into().ok());
        bytes
            .map(u64::from_be_bytes)
            .map(Self)
            .ok_or("expected a port name of 16 hex digits, such as 21:00:00:24:ff:31:4c:48")
    }
}

impl TryFrom<String> for PortName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Port {
    Named(PortName),
    /// An Ethernet interface for FCoE, or a SCSI host such as `host3`.
    Device(String),
}

/// A fabric and an optional port, written `KIND[:PORT]`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Fabric {
    pub kind: Kind,
    pub(crate) port: Option<Port>,
}

impl FromStr for Fabric {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (kind, port) = match text.split_once(':') {
            Some((kind, port)) => (kind, Some(port.trim())),
            None => (text, None),
        };
        let mut kinds = [Kind::FibreChannel, Kind::Sbp, Kind::Loopback].into_iter();
        let kind = kinds.find(|it| it.name().eq_ignore_ascii_case(kind.trim()));
        let kind = kind.ok_or("expected fc, sbp or loopback, and perhaps a colon and a port")?;
        let is_device = |name: &str| {
            let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
            is_plain && name.len() < 16 && name.starts_with(|first: char| first.is_ascii_alphabetic())
        };
        let port = match (port, kind) {
            (None, _) => None,
            (Some(name), Kind::FibreChannel) if is_device(name) => Some(Port::Device(name.into())),
            (Some(name), Kind::FibreChannel) => {
                Some(Port::Named(name.parse().or(Err("expected an interface, a SCSI host or a port name after fc:"))?))
            }
            (Some(name), _) => Some(Port::Named(name.parse()?)),
        };
        Ok(Self { kind, port })
    }
}

impl TryFrom<String> for Fabric {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Fabric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.port {
            None => f.write_str(self.kind.name()),
            Some(Port::Named(name)) => write!(f, "{}:{name}", self.kind.name()),
            Some(Port::Device(name)) => write!(f, "{}:{name}", self.kind.name()),
        }
    }
}

/// Where hosts find the module on a fabric.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct FabricAddress {
    pub kind: &'static str,
    pub port: String,
    /// The disk's device file, on the loopback fabric.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<PathBuf>,
    /// The processor device's file, on the loopback fabric.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub processor: Option<PathBuf>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_taken_as_labels_and_other_tools_write_it() {
        let read = |text: &str| text.parse::<Fabric>().map(|fabric| fabric.to_string());
        for port in
            ["21:00:00:24:FF:31:4C:48", "0x21000024ff314c48", "naa.21000024ff314c48", " 21-00-00-24-ff-31-4c-48"]
        {
            assert_eq!(read(&format!("FC:{port}")).unwrap(), "fc:21:00:00:24:ff:31:4c:48");
        }
        for text in ["loopback", "sbp", "fc", "fc:eth1.100", "fc:host3"] {
            assert_eq!(read(text).unwrap(), text);
        }
        for text in ["", "iscsi", "fc:", "fc:../x", "fc:a+b", "fc:21:00:00:24", "loopback:eth0", "sbp:+1000024ff314c48"]
        {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
