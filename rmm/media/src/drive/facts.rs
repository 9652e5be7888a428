//! The identity and capabilities that a drive reports, as they appear in a sanitize report.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The command set of the drive itself, whatever bridge it is behind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Interface {
    Ata,
    Nvme,
    Sas,
    /// SD or eMMC, on a controller of its own.
    Card,
    #[default]
    Unknown,
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ata => "ATA",
            Self::Nvme => "NVMe",
            Self::Sas => "SAS",
            Self::Card => "SD or eMMC",
            Self::Unknown => "unknown",
        })
    }
}

/// Whether a drive has hidden areas, which ordinary writes cannot reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum HiddenArea {
    Present,
    Absent,
    #[default]
    Unknown,
}

/// The state of one kind of hidden area, with its size in bytes if it is present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", tag = "state", content = "bytes")]
pub enum HiddenAreaState {
    Present(u64),
    Absent,
    /// This kind of drive cannot have such an area.
    Impossible,
    #[default]
    Unknown,
}

impl HiddenAreaState {
    pub(super) fn of(bytes: u64) -> Self {
        if bytes == 0 { Self::Absent } else { Self::Present(bytes) }
    }
}

impl fmt::Display for HiddenAreaState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Present(bytes) => write!(f, "PRESENT, {bytes} bytes"),
            Self::Absent => f.write_str("absent"),
            Self::Impossible => f.write_str("cannot exist on this kind of drive"),
            Self::Unknown => f.write_str("unknown"),
        }
    }
}

/// A drive's built-in erase command. The commands are tried in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EraseCommand {
    AtaBlockErase,
    AtaOverwrite,
    AtaCryptoScramble,
    NvmeBlockErase,
    NvmeOverwrite,
    NvmeCryptoErase,
    NvmeFormat,
    ScsiBlockErase,
    ScsiOverwrite,
    ScsiCryptoErase,
    SecureDiscard,
}

impl fmt::Display for EraseCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AtaBlockErase => "ATA SANITIZE (block erase)",
            Self::AtaOverwrite => "ATA SANITIZE (overwrite)",
            Self::AtaCryptoScramble => "ATA SANITIZE (crypto scramble)",
            Self::NvmeBlockErase => "NVMe Sanitize (block erase)",
            Self::NvmeOverwrite => "NVMe Sanitize (overwrite)",
            Self::NvmeCryptoErase => "NVMe Sanitize (crypto erase)",
            Self::NvmeFormat => "NVMe Format (user data erase)",
            Self::ScsiBlockErase => "SCSI SANITIZE (block erase)",
            Self::ScsiOverwrite => "SCSI SANITIZE (overwrite)",
            Self::ScsiCryptoErase => "SCSI SANITIZE (crypto erase)",
            Self::SecureDiscard => "secure discard",
        })
    }
}

/// The outcome of a drive's built-in erase, as the drive reports it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Purge {
    Done(EraseCommand),
    /// The drive has no erase that we can use, for this reason.
    Unavailable(String),
    /// We stopped waiting. The drive continues the erase.
    Abandoned,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Drive {
    pub interface: Interface,
    pub is_behind_usb: bool,
    /// The model, the firmware and the serial number are the drive's own, and not its bridge's.
    pub model: Option<String>,
    pub firmware: Option<String>,
    pub serial: Option<String>,
    /// The serial number that the system shows. Behind USB that may be the bridge's.
    pub shown_serial: Option<String>,
    /// The world wide name, or an NVMe namespace's identifier.
    pub unique_id: Option<String>,
    pub namespace: Option<u32>,
    /// The number of other namespaces on the drive, or `None` if the drive is not NVMe or does not report them.
    pub other_namespaces: Option<u32>,
    /// A host protected area, a lowered accessible maximum, or sectors that a bridge keeps back.
    pub hpa: HiddenAreaState,
    /// A device configuration overlay.
    pub dco: HiddenAreaState,
    /// NVMe capacity that belongs to no namespace, or that a bridge keeps back.
    pub unallocated: HiddenAreaState,
    /// The erase commands that the drive reports, and that affect only this medium.
    pub erase_commands: Vec<EraseCommand>,
    /// Why the drive has no erase command that we can use.
    pub no_erase_reason: Option<String>,
    /// Whether the disk is emulated, or reached over a network, so that nothing is known of the media beneath it.
    #[doc(hidden)]
    pub is_virtual: bool,
    /// Whether the disk is a part of another device or file, and not a partition: a logical volume, an array, or a
    /// loop device with an offset or a size limit.
    #[doc(hidden)]
    pub is_slice: bool,
    /// Whether the drive says that a block may not be readable from its own erase until it is written.
    #[doc(hidden)]
    pub needs_writes_after_erase: bool,
}

impl Drive {
    /// Whether the drive has an HPA, a DCO or unallocated capacity.
    pub fn hidden_area(&self) -> HiddenArea {
        let areas = [self.hpa, self.dco, self.unallocated];
        if areas.iter().any(|area| matches!(area, HiddenAreaState::Present(_))) {
            HiddenArea::Present
        } else if areas.contains(&HiddenAreaState::Unknown) {
            HiddenArea::Unknown
        } else {
            HiddenArea::Absent
        }
    }

    /// Whether the drive is known to have no other namespace.
    pub fn has_no_other_namespace(&self) -> bool {
        self.interface != Interface::Nvme || self.other_namespaces == Some(0)
    }

    pub(super) fn rule_out_hidden_areas(&mut self) {
        self.hpa = HiddenAreaState::Impossible;
        self.dco = HiddenAreaState::Impossible;
        self.unallocated = HiddenAreaState::Impossible;
    }
}
