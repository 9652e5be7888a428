//! `rmm devices`: the disks that could be a module's media.

use rmm_media::{Access, Candidate};
use rmm_volume::Volume;
use serde::Serialize;

use crate::media::image::Opened;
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

fn look(disk: &mut Candidate) -> anyhow::Result<(bool, String)> {
    let opened = Opened::open(&disk.path, Access::Inspect, None)?;
    if opened.medium.drive().is_some_and(|drive| drive.is_behind_usb) {
        let own = opened.identity()?.description;
        (disk.identity.vendor, disk.identity.model, disk.identity.serial) = (own.make, own.model, own.serial);
    }
    Ok(match (Volume::read(&*opened.volume()?, opened.block_size())?, opened.medium.system_use()?) {
        (Some(Volume { catalog, .. }), _) => {
            (true, format!("volume \"{}\", {}", catalog.name, output::counted(catalog.files().len(), "file")))
        }
        (None, Some(usage)) => (false, format!("no volume; {usage}")),
        (None, None) => (false, "no volume".into()),
    })
}

pub fn run(json: bool) -> anyhow::Result<()> {
    let list = |mut disk: Candidate| {
        let (has_volume, contents) =
            look(&mut disk).map_or_else(|error| (None, format!("{error:#}")), |(has, what)| (Some(has), what));
        let Candidate { path, identity, size, usb, .. } = disk;
        let (path, usb) = (path.display().to_string(), usb.map(|name| name.to_string()));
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
