//! What the user has asked for.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use rmm_ground::{Address, Wire};
use rmm_jobs::Progress;
use rmm_os::file::{FileStatus, FileSystem};
use rmm_sanitize::Particulars;
use rmm_volume::{Choice, Naming};

pub struct Order {
    pub modules: Vec<Address>,
    /// Whether the modules were found by a search, so that there may be several another time.
    pub is_discovered: bool,
    /// The wire to use for a module that is named by its Telnet address.
    pub wire: Option<Wire>,
    /// The places that each get a copy.
    pub folders: Vec<PathBuf>,
    pub choice: Choice,
    pub naming: Naming,
    /// How many connections in a row may bring nothing new.
    pub retries: u32,
    pub verify: bool,
    pub erase: Option<EraseOrder>,
    pub particulars: Particulars,
    /// The folder of the station that signs the logs.
    pub station: Option<PathBuf>,
    /// The folder for the logs, in place of the usual ones.
    pub log_folder: Option<PathBuf>,
}

#[derive(Clone, Copy)]
pub struct EraseOrder {
    /// Whether damage that reads the same twice is no reason to keep the cartridge.
    pub accepts_damage: bool,
}

impl Order {
    /// Whether the result is about any number of cartridges, and not about one.
    pub fn is_for_several(&self) -> bool {
        self.is_discovered || self.modules.len() > 1
    }

    pub(crate) fn verifies(&self) -> bool {
        self.verify || self.erase.is_some()
    }

    /// Whether this is one module's download into one folder, and nothing more. Scripts take all that such a download
    /// puts into its folder for recordings.
    pub(crate) fn is_plain(&self) -> bool {
        let Particulars { operator, organization, notes, .. } = &self.particulars;
        let has_particulars = operator.is_some() || organization.is_some() || notes.is_some();
        !self.is_for_several()
            && self.folders.len() == 1
            && !self.verifies()
            && !has_particulars
            && self.station.is_none()
    }

    /// Fails for an order that cannot be meant, and warns of one that is less safe than it looks.
    pub(crate) fn check(&self, progress: &dyn Progress) -> anyhow::Result<()> {
        for (index, module) in self.modules.iter().enumerate() {
            let name = module.name();
            let is_same = |other: &Address| other.name() == name && path_of(other) == path_of(module);
            ensure!(!self.modules[..index].iter().any(is_same), "{name} is named twice");
            match (module, self.wire) {
                (Address::Module(_), _) | (_, None) => {}
                (Address::Ftp(_), Some(Wire::Ftp)) | (Address::Iscsi(_), Some(Wire::Iscsi)) => {}
                (_, Some(wire)) => bail!("{name} cannot be read over {wire}"),
            }
            let is_ftp_folder = matches!(module, Address::Ftp(at) if !at.path.is_empty());
            ensure!(
                !is_ftp_folder || self.erase.is_none(),
                "--erase needs every file, so name {name} without a folder"
            );
        }
        let Choice { names, numbers, dates } = &self.choice;
        let takes_all = names.is_empty() && numbers.is_empty() && dates.is_empty();
        ensure!(
            takes_all || self.erase.is_none(),
            "--erase needs every file, so it does not go with --name, --number or --date"
        );
        let places: Vec<_> = self.folders.iter().map(|folder| real_path(folder)).collect();
        for (index, (folder, place)) in self.folders.iter().zip(&places).enumerate() {
            ensure!(!places[..index].contains(place), "{} is named twice, and would be one copy", folder.display());
            if let Some(other) = places[..index].iter().position(|other| device_of(other) == device_of(place)) {
                progress.warn(&format!(
                    "{} is on the same disk as {}",
                    folder.display(),
                    self.folders[other].display()
                ));
            }
            if self.erase.is_some() && is_in_memory(place) {
                progress.warn(&format!("{} is in memory, so its copy will not outlast a restart", folder.display()));
            }
        }
        Ok(())
    }
}

fn path_of(address: &Address) -> &[String] {
    match address {
        Address::Module(at) | Address::Ftp(at) | Address::Iscsi(at) => &at.path,
        Address::Sbp2(_) => &[],
    }
}

/// The path without links, as far as it exists.
fn real_path(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolve = |base: &Path| Some(base.canonicalize().ok()?.join(absolute.strip_prefix(base).ok()?));
    absolute.ancestors().find_map(resolve).unwrap_or_else(|| absolute.clone())
}

fn device_of(path: &Path) -> Option<u64> {
    path.ancestors().find_map(|base| FileStatus::at(base).ok()).map(|existing| existing.id.file_system)
}

fn is_in_memory(path: &Path) -> bool {
    let existing = path.ancestors().find(|base| base.is_dir()).and_then(|base| rmm_os::placing::open_folder(base).ok());
    existing.is_some_and(|folder| FileSystem::of(&folder).is_ok_and(FileSystem::is_in_memory))
}
