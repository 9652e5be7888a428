//! What only a drive itself can do or tell: its own erase, and whether it hides sectors.

use std::fs::File;
use std::io;
use std::time::Duration;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::ioctl;

const ILLEGAL_REQUEST: u8 = 0x05;
/// SANITIZE with BLOCK ERASE. AUSE lets the drive be used again if it fails.
const SANITIZE_BLOCK_ERASE: [u8; 10] = [0x48, 0x22, 0, 0, 0, 0, 0, 0, 0, 0];
const SANITIZE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// ATA PASS-THROUGH (16) of READ NATIVE MAX ADDRESS EXT, with the registers returned as sense data.
const READ_NATIVE_MAX: [u8; 16] = [0x85, 0x07, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x40, 0x27, 0];
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

/// Which of a drive's own commands erased it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DriveErase {
    SecureDiscard,
    ScsiBlockErase,
    /// The medium has neither.
    Unavailable,
}

/// Whether a drive has a host protected area (HPA), which no write of ours reaches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum HiddenArea {
    Present,
    Absent,
    #[default]
    Unknown,
}

fn is_unsupported(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::OPNOTSUPP | Errno::NOTTY | Errno::INVAL))
}

/// SANITIZE takes in a whole drive, so it is never sent through a partition.
pub(crate) fn erase(disk: &File, size: u64, is_partition: bool) -> io::Result<DriveErase> {
    match ioctl::secure_discard(disk, size) {
        Err(error) if is_unsupported(&error) => {}
        result => return result.map(|()| DriveErase::SecureDiscard),
    }
    if is_partition {
        return Ok(DriveErase::Unavailable);
    }
    match ioctl::scsi_command(disk, &SANITIZE_BLOCK_ERASE, SANITIZE_TIMEOUT) {
        Ok(None) => Ok(DriveErase::ScsiBlockErase),
        Ok(Some(sense)) if sense_key(&sense) == Some(ILLEGAL_REQUEST) => Ok(DriveErase::Unavailable),
        Ok(Some(sense)) => Err(io::Error::other(format!("SANITIZE ended with the sense data {sense:02x?}"))),
        Err(error) if is_unsupported(&error) => Ok(DriveErase::Unavailable),
        Err(error) => Err(error),
    }
}

fn sense_key(sense: &[u8]) -> Option<u8> {
    let is_descriptor_format = sense.first()? & 0x7E == 0x72;
    sense.get(if is_descriptor_format { 1 } else { 2 }).map(|byte| byte & 0x0F)
}

pub(crate) fn hidden_area(disk: &File, sectors: u64) -> HiddenArea {
    let sense = ioctl::scsi_command(disk, &READ_NATIVE_MAX, QUERY_TIMEOUT).ok().flatten();
    match sense.as_deref().and_then(native_sectors) {
        Some(native) if native == sectors => HiddenArea::Absent,
        Some(native) if native > sectors => HiddenArea::Present,
        _ => HiddenArea::Unknown,
    }
}

/// From the ATA Status Return descriptor of SAT, if the drive's ERR bit is clear.
fn native_sectors(sense: &[u8]) -> Option<u64> {
    match *sense {
        [0x72, _, _, _, _, _, _, _, 0x09, 0x0C, _, _, _, _, b3, b0, b4, b1, b5, b2, _, status, ..]
            if status & 1 == 0 =>
        {
            Some(u64::from_le_bytes([b0, b1, b2, b3, b4, b5, 0, 0]) + 1)
        }
        _ => None,
    }
}
