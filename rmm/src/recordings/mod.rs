//! The tools that work on one recording or one stream: `rmm cut`, `rmm play` and `rmm capture`.

pub mod capture;
pub mod cut;
mod damage;
mod datagrams;
mod endpoint;
mod input;
pub mod play;
mod repeats;
mod sink;
mod way;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, ensure};
use rmm_media::{NewFile, Placed};

pub use endpoint::Endpoint;

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn must_be_new(path: &Path) -> anyhow::Result<()> {
    ensure!(path.symlink_metadata().is_err(), "{} exists; name a new file", path.display());
    Ok(())
}

/// It has no name, and is not synced, until [`place`].
fn new_file(path: &Path) -> anyhow::Result<NewFile> {
    must_be_new(path)?;
    let mut file = NewFile::in_folder(folder_of(path)).with_context(|| format!("cannot make {}", path.display()))?;
    file.contents.never_sync();
    Ok(file)
}

fn place(mut file: NewFile, path: &Path) -> anyhow::Result<()> {
    let placed = file.place(path).and_then(|placed| File::open(folder_of(path))?.sync_all().map(|()| placed));
    let placed = placed.with_context(|| format!("cannot write {}", path.display()))?;
    ensure!(placed != Placed::Taken, "another program has made {} meanwhile", path.display());
    Ok(())
}

fn is_named_pcap(path: &Path) -> anyhow::Result<bool> {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    ensure!(extension != "pcapng", "we write pcap and not pcapng; end the name in .pcap");
    Ok(extension == "pcap")
}
