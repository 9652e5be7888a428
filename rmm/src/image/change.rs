//! `rmm image create`, `add`, `remove` and `rename`.

use std::path::PathBuf;

use bytesize::ByteSize;
use rmm_cartridge::image::{self, NewVolume, Target};
use rmm_jobs::add::{Added, Naming, Remark};
use rmm_volume::Name;

use crate::cli::Create;
use crate::output::{self, Terminal, Verdict, counted};

pub fn create(target: Target<'_>, arguments: &Create) -> anyhow::Result<Verdict> {
    let volume = NewVolume {
        name: arguments.name.unwrap_or_default(),
        size: arguments.size,
        block_size: arguments.block_size,
        paths: &arguments.files,
        year: arguments.year.year,
        may_overwrite: arguments.force,
    };
    let created = image::create(target, &volume, &Terminal::new())?;
    print_remarks(&created.added);
    let mut line = format!("Created {target} with {}.", counted(created.added.entries.len(), "file"));
    if arguments.size.is_none() && !created.is_disk {
        line += &format!(" Its size is {}.", ByteSize(created.size));
    }
    output::print(line)?;
    Ok(Verdict::Good)
}

pub fn add(target: Target<'_>, files: &[PathBuf], safe_names: bool, year: Option<i16>) -> anyhow::Result<Verdict> {
    let naming = if safe_names { Naming::Safe } else { Naming::Exact };
    let added = image::add(target, files, year, naming, &Terminal::new())?;
    print_remarks(&added);
    output::print(format_args!("Added {} to {target}.", counted(added.entries.len(), "file")))?;
    Ok(Verdict::Good)
}

fn print_remarks(added: &Added) {
    for remark in &added.remarks {
        match remark {
            Remark::GuessedYear { .. } => output::warn(format_args!("{remark}; --year settles it")),
            _ => output::warn(remark),
        }
    }
}

pub fn remove(target: Target<'_>, names: &[Name]) -> anyhow::Result<Verdict> {
    let names = names.iter().cloned().collect();
    image::remove(target, &names)?;
    let files = counted(names.len(), "file");
    output::print(format_args!("Removed {files} from {target}. The data stay until they are overwritten."))?;
    Ok(Verdict::Good)
}

pub fn rename(target: Target<'_>, name: &Name, new_name: &Name) -> anyhow::Result<Verdict> {
    image::rename(target, name, new_name)?;
    output::print(format_args!("Renamed \"{name}\" to \"{new_name}\"."))?;
    Ok(Verdict::Good)
}
