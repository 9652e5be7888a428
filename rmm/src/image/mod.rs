//! `rmm image`: volumes at rest.

mod fill;
mod report;
mod unpack;

use std::path::Path;

use anyhow::Context;
use rmm_media::{Access, Medium};
use rmm_volume::{Catalog, Volume, transfer};

use crate::cli::ImageCommand;
use crate::medium;
use crate::output::{self, Verdict};

pub fn run(command: ImageCommand) -> anyhow::Result<Verdict> {
    match command {
        ImageCommand::Create(arguments) => fill::create(&arguments),
        ImageCommand::Add { image, files } => fill::add(&image, &files),
        ImageCommand::List { image, json } => report::list(&image, json),
        ImageCommand::Check { image, repair, json } => report::check(&image, repair, json),
        ImageCommand::Extract { image, folder, keep_names } => unpack::extract(&image, &folder, keep_names),
        ImageCommand::Export { image, file } => unpack::export(&image, &file),
    }
}

enum Contents {
    Volume(Volume),
    Transfer(Catalog),
}

/// A volume or a transfer file, open for reading.
struct Source {
    medium: Medium,
    contents: Contents,
}

impl Source {
    fn open(path: &Path) -> anyhow::Result<Self> {
        let (medium, contents) = if medium::is_transfer_file(path) {
            let medium = Medium::open(path, Access::Inspect)?;
            let catalog = transfer::read(&medium);
            (medium, catalog.map(|found| found.map(Contents::Transfer)))
        } else {
            let (medium, block_size) = medium::open(path, Access::Inspect)?;
            let volume = Volume::read(&medium, block_size);
            (medium, volume.map(|found| found.map(Contents::Volume)))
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
