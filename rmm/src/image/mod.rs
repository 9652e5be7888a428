//! `rmm image`: volumes at rest.

mod create;
mod edit;
mod fill;
mod recover;
mod repair;
mod report;
mod source;
mod unpack;

use std::path::Path;

use rmm_cartridge::Opened;
use rmm_media::Access;

use crate::cli::ImageCommand;
use crate::output::Verdict;
pub use source::Source;

/// A medium as the user names it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub path: &'a Path,
    pub state: Option<&'a Path>,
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
        ImageCommand::Create(arguments) => create::run(target(&arguments.image), arguments),
        ImageCommand::Add { image, files, year } => fill::add(target(image), files, year.year),
        ImageCommand::Remove { image, names } => edit::remove(target(image), names),
        ImageCommand::Rename { image, name, new_name } => edit::rename(target(image), name, new_name),
        ImageCommand::List { image, json } => report::list(target(image), *json),
        ImageCommand::Check { image, repair, json } => report::check(target(image), *repair, *json),
        ImageCommand::Extract { image, folder, taking } => unpack::extract(target(image), folder, taking),
        ImageCommand::Export { image, file, tape } => unpack::export(target(image), file, *tape),
        ImageCommand::Recover(arguments) => recover::run(target(&arguments.media), arguments),
    }
}
