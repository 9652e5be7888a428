//! Erases a cartridge, but only if all of it is in every copy.
//!
//! The steps are in this order, since each rests on the ones before it:
//!
//! 1. The module comes to rest, and gives its ticket if it has one.
//! 2. Every file is read a second time, and compared with each copy as its disk gives it.
//! 3. The sums and the log are synced, so that they outlast a power cut during the erase.
//! 4. The module is still at rest, every copy is untouched, and the directory is as it was listed.
//! 5. The erase is sent, once.
//!
//! The cartridge of step 5 must be that of step 2. `rmm serve` sees to that itself: it erases only while its ticket is
//! the same. With any other module, one connection must last from step 2 to step 4, since a SCSI disk tells of a new
//! cartridge only in the sessions that are open. Nothing then covers the moment between steps 4 and 5.

use std::time::Duration;

use anyhow::{bail, ensure};
use jiff::Timestamp;
use rmm_ground::{
    Address, Commands, Identity, Link, Patience, Status, Waiting, Wire, error_code, note_each_tenth, text_of,
};
use rmm_jobs::copy_out::{Copied, CopyJob, FaultEffect, Listing, Original, Originals, Outcome};
use rmm_jobs::{Progress, counted};
use rmm_volume::ConfigurationFile;

use crate::{Erasure, control};

/// How often the second read begins anew because its connection has broken.
const MAX_SECOND_READS: u32 = 3;
/// How long the module's commands may be out of reach.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the module may be busy with something else, without any progress.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_NAMED_FILES: usize = 3;

/// Writes the log before the erase. It gets the outcome so far, and the number of reconnections.
pub(crate) type WriteLog<'a> = &'a mut dyn FnMut(&Outcome, u32) -> anyhow::Result<()>;

pub(crate) struct Eraser<'a, 'job> {
    /// The module, as the user has named it.
    pub address: &'a Address,
    pub identity: Identity,
    pub as_listed: &'a Listing,
    /// Whether the operator has agreed to the erase of this cartridge.
    pub is_agreed_to: bool,
    pub accepts_damage: bool,
    pub folder_count: usize,
    pub link: &'a mut Link<'job>,
    pub job: &'a mut CopyJob<'job>,
    pub progress: &'a dyn Progress,
}

fn patience() -> Patience<'static> {
    Patience::lasting(COMMAND_TIMEOUT)
}

/// Whether an erase leaves `file` on the volume (10.3.8.3).
fn outlasts_erase(file: &Original) -> bool {
    let name = file.name.rsplit('/').next().unwrap_or_default();
    ConfigurationFile::named(name) == Some(ConfigurationFile::SetupRmm)
}

impl Eraser<'_, '_> {
    /// Verifies and saves the copies that the job has made, and erases the cartridge if that is safe.
    pub fn verify_and_erase(mut self, write_log: WriteLog<'_>) -> Erasure {
        let has_files = !self.as_listed.files.iter().all(outlasts_erase);
        let prepared = if has_files { self.prepare().map(Some) } else { self.check_unseen_directory().map(|()| None) };
        let (mut commands, ticket) = match prepared {
            Ok(Some(prepared)) => prepared,
            unprepared => {
                self.verify();
                return match self.check_copies().and(unprepared) {
                    Ok(_) => Erasure::Empty,
                    Err(error) => Erasure::refused(&error),
                };
            }
        };
        if let Err(error) = self.check_all(&mut commands, ticket.is_some(), write_log) {
            return Erasure::refused(&error);
        }
        self.erase(&mut commands, ticket.as_deref())
    }

    /// Connects to the module's commands, waits until it is at rest, and gets its ticket.
    fn prepare(&mut self) -> anyhow::Result<(Commands, Option<String>)> {
        self.check_no_problem()?;
        ensure!(self.is_agreed_to, "the cartridge is not the one that you were asked about");
        self.check_unseen_directory()?;
        let mut commands = control::connect(self.address, &self.link.address)?;
        if let Address::Module(_) = self.address
            && self.identity.model.is_some()
        {
            ensure!(commands.identity == self.identity, "another module answers at this address now");
        }
        self.wait_until_at_rest(&mut commands)?;
        // This waits for a cartridge that is out for a moment.
        self.link.recheck_directory()?;
        let help = patience().retry(|| commands.ask_once(".HELP"))?;
        if !String::from_utf8_lossy(&help).lines().any(|line| line.starts_with(".ERASE_IF ")) {
            return Ok((commands, None));
        }
        let ticket = ask_for_ticket(&mut commands)?;
        Ok((commands, Some(ticket)))
    }

    /// Where the files came over an FTP that cannot show the directory, looks at that over iSCSI. Without iSCSI, the one
    /// sign of a flight that goes on past its entry is a file that ends within a packet.
    fn check_unseen_directory(&self) -> anyhow::Result<()> {
        if self.as_listed.faults.iter().all(|fault| fault.effect != FaultEffect::Unchecked) {
            return Ok(());
        }
        if let Address::Module(_) = self.address
            && let Ok(listing) = Link::new(self.address.clone(), Some(Wire::Iscsi), 0, self.progress).list()
        {
            return match listing.faults.iter().find(|fault| fault.is_problem()) {
                Some(fault) => {
                    bail!("FTP has not shown all of the cartridge, so download it over iSCSI: {}", fault.text)
                }
                None => Ok(()),
            };
        }
        let is_torn = |file: &&Copied| file.findings.as_ref().is_some_and(|findings| findings.is_torn());
        match self.job.outcome.files.iter().find(is_torn) {
            Some(torn) if !self.accepts_damage => bail!(
                "{} ends within a packet, and FTP cannot show whether its flight goes on past its entry. Download it over \
                 iSCSI, or give --accept-damage to lose any such rest",
                torn.name
            ),
            _ => Ok(()),
        }
    }

    fn wait_until_at_rest(&self, commands: &mut Commands) -> anyhow::Result<()> {
        let waiting = Waiting { for_progress: BUSY_TIMEOUT, ..Waiting::IF_AT_WORK };
        let status = commands.follow(waiting, patience(), note_each_tenth(self.progress))?;
        let may_erase = status.is_at_rest() || status.state == Status::FAILED;
        ensure!(may_erase, "the module is not idle, and may be recording: it says {}", status.text);
        Ok(())
    }

    fn verify(&mut self) {
        self.job.verify(self.link);
        self.job.check_unchanged(self.link);
        self.job.save();
    }

    /// Takes steps 2 to 4.
    fn check_all(&mut self, commands: &mut Commands, has_ticket: bool, write_log: WriteLog<'_>) -> anyhow::Result<()> {
        for _ in 0..MAX_SECOND_READS {
            let openings = self.link.openings();
            self.verify();
            self.check_copies()?;
            write_log(&self.job.outcome, self.link.reconnections)?;
            self.wait_until_at_rest(commands)?;
            self.check_untouched()?;
            // The search behind the entries may take long, so the directory alone is read once more.
            let is_unchanged = self.link.list()? == *self.as_listed && self.link.recheck_directory()? == 0;
            ensure!(is_unchanged, "the cartridge or its directory has changed since it was read");
            if has_ticket || self.link.openings() == openings {
                return Ok(());
            }
            self.progress.warn("the cartridge may have been changed while the link was down, so it is read again");
        }
        bail!("the link has broken in each of {MAX_SECOND_READS} second reads, so the cartridge may have been changed")
    }

    fn check_no_problem(&self) -> anyhow::Result<()> {
        ensure!(self.job.outcome.problems.is_empty(), "not everything is known to be in every copy");
        Ok(())
    }

    /// Fails unless each copy has every file, and a second read has found it true and undamaged.
    fn check_copies(&self) -> anyhow::Result<()> {
        self.check_no_problem()?;
        let files = &self.job.outcome.files;
        let confirmed =
            files.iter().filter(|file| file.is_read_twice && file.copies.len() == self.folder_count).count();
        let wanted = self.as_listed.files.len() + self.as_listed.rests.len();
        ensure!(confirmed == wanted, "only {confirmed} of {wanted} files are confirmed in every copy");
        if let Some(file) = files.iter().find(|file| file.has_linked_copies()) {
            bail!("two copies of {} are links to one file", file.name);
        }
        let damaged: Vec<_> =
            files.iter().filter(|file| file.findings.as_ref().is_none_or(|it| it.is_damaged)).collect();
        if damaged.is_empty() || self.accepts_damage {
            return Ok(());
        }
        let mut names: Vec<_> = damaged.iter().take(MAX_NAMED_FILES).map(|file| file.name.clone()).collect();
        if damaged.len() > MAX_NAMED_FILES {
            names.push(format!("and {} more", damaged.len() - MAX_NAMED_FILES));
        }
        bail!(
            "there is damage in {}. It reads the same twice, so --accept-damage would let it through",
            names.join(", ")
        )
    }

    fn check_untouched(&self) -> anyhow::Result<()> {
        let mut copies = self.job.outcome.files.iter().flat_map(|file| &file.copies);
        match copies.find(|copy| !copy.is_untouched()) {
            Some(copy) => bail!("{} has been changed or removed since it was verified", copy.path.display()),
            None => Ok(()),
        }
    }

    fn erase(&mut self, commands: &mut Commands, ticket: Option<&str>) -> Erasure {
        let command = ticket.map_or_else(|| ".ERASE".to_owned(), |ticket| format!(".ERASE_IF {ticket}"));
        // If no reply comes, the command may have arrived. It is not sent again, since the cartridge may be another by
        // then.
        if let Ok(reply) = commands.ask_once(&command)
            && error_code(&reply).is_some()
        {
            let reason = if ticket.is_some() && ask_for_ticket(commands).ok().as_deref() != ticket {
                "the cartridge has been taken out or written to since it was verified".to_owned()
            } else {
                format!("the module refuses .ERASE with {}; it may be write-protected or in use", text_of(&reply))
            };
            return Erasure::Refused { reason };
        }
        self.progress.note("The erase has begun.");
        self.progress.begin(None);
        self.progress.working_on("erasing");
        // A module may show its idle state for a moment before it begins.
        let result = match self.wait_for_erase(commands, Waiting::IF_AT_WORK) {
            Ok(()) => self.check_empty().or_else(|_| {
                self.wait_for_erase(commands, Waiting::AFTER_COMMAND)?;
                self.check_empty()
            }),
            failed => failed,
        };
        match result {
            Ok(()) => Erasure::Erased { time: Timestamp::now() },
            Err(error) => Erasure::Failed { reason: format!("{error:#}") },
        }
    }

    fn wait_for_erase(&self, commands: &mut Commands, waiting: Waiting) -> anyhow::Result<()> {
        let status = commands.follow(waiting, patience(), |status| {
            self.progress.working_on(&format!("erasing: {}", status.text));
        })?;
        ensure!(status.is_at_rest(), "the erase has ended in {}", status.text);
        Ok(())
    }

    fn check_empty(&mut self) -> anyhow::Result<()> {
        let left = self.link.list_anew()?.iter().filter(|file| !outlasts_erase(file)).count();
        ensure!(left == 0, "after the erase, the cartridge lists {}", counted(left, "file"));
        Ok(())
    }
}

fn ask_for_ticket(commands: &mut Commands) -> anyhow::Result<String> {
    let reply = text_of(&commands.query(&[".TICKET"], patience())?);
    match reply.strip_prefix("TICKET ") {
        Some(ticket) => Ok(ticket.to_owned()),
        None => bail!("{reply:?} is no reply to .TICKET"),
    }
}
