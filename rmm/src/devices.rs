//! `rmm devices`: the disks that could be a module's media.

use rmm_cartridge::usb::{Holds, Look};
use rmm_media::Candidate;
use serde::Serialize;

use crate::output;

#[derive(Serialize)]
struct Listed {
    path: String,
    usb: Option<String>,
    vendor: Option<String>,
    model: Option<String>,
    serial: Option<String>,
    size: u64,
    /// `None` if that cannot be told.
    has_volume: Option<bool>,
    /// What is on it, or why we do not know, in words.
    contents: String,
}

pub fn run(json: bool) -> anyhow::Result<()> {
    let list = |Candidate { path, identity, size, usb, .. }: Candidate| {
        let Look { holds, contents, drive } = Look::at(&path, None);
        let has_volume =
            matches!(holds, Holds::Volume | Holds::NoVolume | Holds::System).then_some(holds == Holds::Volume);
        let identity = drive.unwrap_or(identity);
        let path = path.display().to_string();
        let usb = usb.map(|name| name.to_string());
        Listed {
            path,
            usb,
            vendor: identity.vendor,
            model: identity.model,
            serial: identity.serial,
            size,
            has_volume,
            contents,
        }
    };
    let disks: Vec<_> = Candidate::all()?.into_iter().map(list).collect();
    if json {
        return Ok(output::print_json(&disks)?);
    }
    for Listed { path, usb, vendor, model, serial, size, contents, .. } in disks {
        output::print(format_args!("{path}: {}, {contents}", bytesize::ByteSize(size)))?;
        for (name, value) in [("make", vendor), ("model", model), ("serial", serial), ("as MEDIA", usb)] {
            value.iter().try_for_each(|value| output::print(format_args!("    {name:9}{value}")))?;
        }
    }
    Ok(())
}
