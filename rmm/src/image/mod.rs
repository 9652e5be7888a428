//! `rmm image`: volumes at rest.

mod fill;
mod report;
mod unpack;

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rmm_media::{Access, Medium, Storage};
use rmm_volume::{Catalog, Volume, transfer};

use crate::cli::ImageCommand;
use crate::media::image::{self as medium, Opened};
use crate::output::{self, Verdict};
pub use fill::entry_times;

/// A medium as the user names it.
#[derive(Clone, Copy)]
struct Target<'a> {
    path: &'a Path,
    state: Option<&'a Path>,
}

impl Target<'_> {
    fn open(self, access: Access) -> anyhow::Result<Opened> {
        Opened::open(self.path, access, self.state)
    }

    fn display(&self) -> std::path::Display<'_> {
        self.path.display()
    }
}

pub fn run(command: ImageCommand, state: Option<&Path>) -> anyhow::Result<Verdict> {
    let target = |path| Target { path, state };
    match &command {
        ImageCommand::Create(arguments) => fill::create(target(&arguments.image), arguments),
        ImageCommand::Add { image, files } => fill::add(target(image), files),
        ImageCommand::List { image, json } => report::list(target(image), *json),
        ImageCommand::Check { image, repair, json } => report::check(target(image), *repair, *json),
        ImageCommand::Extract { image, folder, keep_names } => unpack::extract(target(image), folder, *keep_names),
        ImageCommand::Export { image, file } => unpack::export(target(image), file),
    }
}

enum Contents {
    Volume(Volume),
    Transfer(Catalog),
}

/// A volume or a transfer file, open for reading.
struct Source {
    medium: Arc<dyn Storage>,
    contents: Contents,
}

impl Source {
    fn open(target: Target<'_>) -> anyhow::Result<Self> {
        let path = target.path;
        let (medium, contents): (Arc<dyn Storage>, _) = if medium::is_transfer_file(path) {
            let medium = Medium::open(path, Access::Inspect)?;
            let catalog = transfer::read(&medium);
            (Arc::new(medium), catalog.map(|found| found.map(Contents::Transfer)))
        } else {
            let opened = target.open(Access::Inspect)?;
            let storage = opened.volume()?;
            let volume = Volume::read(&*storage, opened.block_size());
            (storage, volume.map(|found| found.map(Contents::Volume)))
        };
        let contents = contents.with_context(|| format!("cannot read {}", path.display()))?.with_context(|| {
            format!(
                "{} has no STANAG 4575 directory; if it had one, `rmm image check --repair` searches for it",
                path.display()
            )
        })?;
        Ok(Self { medium, contents })
    }

    fn catalog(&self) -> &Catalog {
        match &self.contents {
            Contents::Volume(volume) => &volume.catalog,
            Contents::Transfer(catalog) => catalog,
        }
    }

    /// Names each fault on stderr. The verdict is bad if the listing may lack data.
    fn warn_of_faults(&self) -> Verdict {
        let faults = &self.catalog().faults;
        faults.iter().for_each(output::warn);
        Verdict::good_if(!faults.iter().any(rmm_volume::Fault::may_hide_data))
    }
}
