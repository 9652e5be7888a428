//! What the host sees of an erased module: all its disks, or else all its files.

use anyhow::Context;
use rmm_certify::power_cycle::watch_while;
use rmm_ground::{Address, Console, Error, LogicalDisk, Patience, read_every_file};
use rmm_jobs::Progress;
use rmm_sanitize::PowerCycle;
use serde::{Deserialize, Serialize};

use crate::Module;
use crate::contents::{Contents, OldSectors, SECTOR};
use crate::disks::{self, Before};

/// What we have seen ourselves.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Seen {
    /// The size of all the disks before the erase, or `None` if they could not be read then.
    pub size_before: Option<u64>,
    /// Whether samples before the erase held anything but a fill or a completion volume.
    pub had_data_before: bool,
    /// How many markers were written and read back before the erase.
    pub markers_planted: u64,
    pub disks: Vec<SeenDisk>,
    /// How many files were read, if the module shows only files.
    pub files: Option<usize>,
    /// What all the disks or files hold, or `None` if they were not read to their end.
    pub contents: Option<Contents>,
}

#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
pub struct SeenDisk {
    pub lun: u8,
    pub serial: Option<String>,
    pub size: u64,
}

impl Seen {
    /// The size of all the disks.
    pub fn size(&self) -> u64 {
        self.disks.iter().fold(0, |sum, disk| sum.saturating_add(disk.size))
    }

    /// Reads all that `module` shows.
    pub(crate) fn read(
        &mut self,
        module: &Module,
        before: &Before,
        patience: Patience<'_>,
        progress: &dyn Progress,
    ) -> anyhow::Result<()> {
        let Some(address) = &module.disk_address else {
            return self.read_files(
                module.ftp_address.as_ref().context("the module shows no files")?,
                patience,
                progress,
            );
        };
        let disks = patience.retry(|| LogicalDisk::list(address))?;
        self.disks =
            disks.iter().map(|it| SeenDisk { lun: it.lun, serial: it.serial.clone(), size: it.size }).collect();
        progress.begin(Some(self.size()));
        let mut contents = Contents::default();
        for facts in &disks {
            contents.add(&disks::read_whole(address, facts, before, patience, progress)?);
        }
        self.contents = Some(contents);
        Ok(())
    }

    fn read_files(&mut self, address: &Address, patience: Patience<'_>, progress: &dyn Progress) -> anyhow::Result<()> {
        let (files, contents) = patience.retry(|| {
            progress.begin(None);
            let mut contents = Contents::default();
            // Data come in pieces of any length, and are counted in whole sectors.
            let mut pending = Vec::new();
            let files = read_every_file(address, &mut |data, is_real| {
                patience.check_not_stopped().map_err(|error| Error::Local(error.to_string()))?;
                progress.advance(data.len() as u64);
                if !is_real {
                    contents.count_unreadable(data.len() as u64, contents.bytes_read());
                    return Ok(());
                }
                pending.extend_from_slice(data);
                let ready = if data.is_empty() { pending.len() } else { pending.len() / SECTOR * SECTOR };
                contents.count(&pending[..ready], contents.bytes_read(), &OldSectors::default());
                pending.drain(..ready);
                Ok(())
            })?;
            Ok((files, contents))
        })?;
        self.files = Some(files);
        self.contents = Some(contents);
        Ok(())
    }
}

/// Watches `module` while `ask` has the user cycle its power, and says how the cycle is known.
pub(crate) fn cycle_power(module: &mut Module, ask: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<PowerCycle> {
    if let Some(commands) = &mut module.commands {
        commands.hang_up();
    }
    let command_address = module.commands.as_ref().map(|it| &it.address);
    let disk_address = module.disk_address.as_ref();
    let is_reachable = |_| match (command_address, disk_address) {
        (Some(address), _) => Console::connect(address).is_ok(),
        (None, Some(address)) => !matches!(LogicalDisk::list(address), Err(Error::Unreachable(_))),
        (None, None) => false,
    };
    let were_away = watch_while(1, is_reachable, ask)?;
    Ok(if were_away == [true] { PowerCycle::Reconnection } else { PowerCycle::OperatorsWord })
}
