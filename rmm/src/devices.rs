//! `rmm devices`: the disks that could be a module's media.

use std::io;

use crate::output;

pub fn run(json: bool) -> anyhow::Result<()> {
    let disks = rmm_cartridge::list_disks()?;
    if json {
        return Ok(output::print_json(&disks)?);
    }
    for disk in disks {
        output::print(format_args!("{}: {}, {}", disk.path, bytesize::ByteSize(disk.size), disk.contents))?;
        print_detail("make", disk.vendor)?;
        print_detail("model", disk.model)?;
        print_detail("serial", disk.serial)?;
        print_detail("as MEDIA", disk.usb)?;
    }
    Ok(())
}

fn print_detail(name: &str, value: Option<String>) -> io::Result<()> {
    if let Some(value) = value {
        output::print(format_args!("    {name:9}{value}"))?;
    }
    Ok(())
}
