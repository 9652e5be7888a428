//! The machine's disks, and what each holds.

use rmm_media::Candidate;
use serde::Serialize;

use crate::usb::{Contents, Inspection};

/// A disk that could be a module's media.
#[derive(Serialize)]
pub struct ListedDisk {
    pub path: String,
    /// The disk's name as a `MEDIA` argument, if it is on USB.
    pub usb: Option<String>,
    pub vendor: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub size: u64,
    /// Whether the disk holds a volume. `None` if that is unknown.
    pub has_volume: Option<bool>,
    /// A description of the disk's contents, or of why they are unknown.
    pub contents: String,
}

pub fn list_disks() -> anyhow::Result<Vec<ListedDisk>> {
    Ok(Candidate::all()?.into_iter().map(inspect).collect())
}

fn inspect(disk: Candidate) -> ListedDisk {
    let inspection = Inspection::of(&disk.path, None);
    let identity = inspection.drive.unwrap_or(disk.identity);
    ListedDisk {
        path: disk.path.display().to_string(),
        usb: disk.usb.map(|name| name.to_string()),
        vendor: identity.vendor,
        model: identity.model,
        serial: identity.serial,
        size: disk.size,
        has_volume: match inspection.kind {
            Contents::Volume => Some(true),
            Contents::NoVolume | Contents::System => Some(false),
            Contents::Closed | Contents::CannotOpen | Contents::CannotRead => None,
        },
        contents: inspection.description,
    }
}
