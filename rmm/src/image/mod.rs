//! `rmm image`: the commands for volumes that are not being served.

mod change;
mod copy;
mod recover;
mod report;

use std::path::Path;

use rmm_cartridge::image::Target;

use crate::cli::ImageCommand;
use crate::output::Verdict;

pub fn run(command: ImageCommand, state: Option<&Path>) -> anyhow::Result<Verdict> {
    let target = |path| Target { path, state };
    match &command {
        ImageCommand::Create(arguments) => change::create(target(&arguments.image), arguments),
        ImageCommand::Add { image, files, safe_names, year } => {
            change::add(target(image), files, *safe_names, year.year)
        }
        ImageCommand::Remove { image, names } => change::remove(target(image), names),
        ImageCommand::Rename { image, name, new_name } => change::rename(target(image), name, new_name),
        ImageCommand::List { image, json } => report::list(target(image), *json),
        ImageCommand::Check { image, repair, strict, json } => report::check(target(image), *repair, *strict, *json),
        ImageCommand::Extract { image, folder, taking: selection } => copy::extract(target(image), folder, selection),
        ImageCommand::Export { image, file, tape } => copy::export(target(image), file, *tape),
        ImageCommand::Recover(arguments) => recover::run(target(&arguments.media), arguments),
    }
}
