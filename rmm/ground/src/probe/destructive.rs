//! The checks that destroy the recordings: a configuration file, an erase and a sanitize.

use anyhow::{Context, ensure};
use rmm_jobs::copy_out::Original;
use rmm_jobs::{Progress, counted};
use rmm_volume::ConfigurationFile;

use super::findings::Findings;
use super::rules::{Part, Rule};
use super::{Destructive, Services, Verdict};
use crate::error::Error;
use crate::ftp::Ftp;
use crate::source::{self, FileService};
use crate::{Address, Commands, Endpoint, error_code, text_of, wait_for};

const SETUP_TEXT: &str = "G\\PN:rmm probe;\r\nG\\106:17;\r\n";

/// Runs the checks, unless the module or its `files` are others than at the start.
pub(super) fn check(
    commands: &mut Commands,
    services: &Services,
    files: &[Original],
    destructive: &Destructive<'_>,
    progress: &dyn Progress,
    findings: &mut Findings,
) {
    let Some(address) = services.iscsi.clone().or(services.ftp.clone().map(Address::Ftp)) else {
        return findings.leave_out(&[Part::Destructive], "no wire shows the cartridge, so nothing was erased");
    };
    let is_same = commands.identity == destructive.identity && list(&address).is_ok_and(|(_, now)| now == files);
    if !is_same {
        return findings.fail(Rule::Erase, "the module or its cartridge has changed meanwhile, so nothing was erased");
    }
    progress.begin(None);
    progress.working_on("erasing");
    let mut setup = Vec::new();
    if let Err(error) = rmm_packet::setup::emit(SETUP_TEXT.as_bytes(), SETUP_TEXT.len() as u64, &mut setup) {
        return findings.skip_all(&[Part::Destructive], error);
    }
    let is_stored = match &services.ftp {
        Some(at) => store_configuration(at, &address, &setup, findings),
        None => {
            findings.skip(Rule::ConfigurationStored, "the probe stores it only over FTP");
            false
        }
    };
    let is_erased = erase(commands, &address, findings);
    if is_stored && is_erased {
        findings.check(Rule::ConfigurationKept, check_configuration(&address, &setup));
    } else {
        findings.skip(Rule::ConfigurationKept, "it needs a stored file, and an erase");
    }
    // A module may take only one connection.
    commands.hang_up();
    progress.end();
    match (destructive.sanitize)() {
        Ok((Verdict::Pass, detail)) => {
            findings.check(Rule::Sanitize, make_ready(commands).map(|()| detail));
        }
        Ok((Verdict::Fail, detail)) => findings.fail(Rule::Sanitize, detail),
        Ok((Verdict::NotTested, detail)) => {
            findings.skip(Rule::Sanitize, detail);
            findings.leave_out(&[], "the sanitize could not be proven");
        }
        Err(error) => findings.fail(Rule::Sanitize, error),
    }
}

fn is_setup(file: &Original) -> bool {
    file.name.rsplit('/').next() == Some(ConfigurationFile::SetupRmm.name().as_str())
}

/// Connects and lists the files. A medium without a directory has none.
fn list(address: &Address) -> anyhow::Result<(Box<dyn FileService>, Vec<Original>)> {
    let (mut service, _) = source::open(address, None)?;
    let files = match service.list() {
        Err(error) if source::is_no_directory(&error) => Vec::new(),
        listing => listing?.files,
    };
    Ok((service, files))
}

/// Stores the file of 10.3.8.3, and one of 10.3.8.1 for the erase to remove. Returns whether the first reads back.
fn store_configuration(at: &Endpoint, reading: &Address, setup: &[u8], findings: &mut Findings) -> bool {
    let store = || {
        let mut ftp = Ftp::open(at)?;
        // A server may have its files in one folder that is named after the volume.
        let entries = ftp.list_folder()?;
        if entries.files.is_empty()
            && let [folder] = &entries.folders[..]
        {
            ftp.change_folder(&format!("CWD {folder}"))?;
        }
        for file in [ConfigurationFile::SetupRmm, ConfigurationFile::Save(15)] {
            ftp.store(file.name().as_str(), setup)?;
        }
        Ok(())
    };
    match store() {
        // 10.3.8 makes the file optional for an RMM.
        Err(Error::Refused(cause)) => {
            findings.skip(Rule::ConfigurationStored, &cause);
            findings.leave_out(&[], "the module takes no configuration file over FTP");
            false
        }
        stored => {
            let read_back = stored.map_err(anyhow::Error::from).and_then(|()| check_configuration(reading, setup));
            findings.check(Rule::ConfigurationStored, read_back)
        }
    }
}

fn check_configuration(address: &Address, setup: &[u8]) -> anyhow::Result<String> {
    let (mut service, files) = list(address)?;
    let file = files.iter().find(|file| is_setup(file)).context("the directory does not list it")?;
    let mut found = Vec::new();
    service.read_start(file, 2 * setup.len() as u64, &mut |bytes, _| {
        found.extend_from_slice(bytes);
        Ok(())
    })?;
    ensure!(found == setup, "it reads back with other bytes");
    Ok(format!("{} bytes, read from {}", setup.len(), address.name()))
}

/// Sends a long `command`, and waits for its good end.
fn run(commands: &mut Commands, command: &str) -> anyhow::Result<()> {
    let reply = commands.ask_once(command)?;
    ensure!(error_code(&reply).is_none(), "the module answers {command} with {}", text_of(&reply));
    wait_for(commands, command, &rmm_jobs::Silent).into_result()?;
    Ok(())
}

/// Returns whether an erase has run to its end.
fn erase(commands: &mut Commands, address: &Address, findings: &mut Findings) -> bool {
    let count = || anyhow::Ok(list(address)?.1.iter().filter(|file| !is_setup(file)).count());
    let erased = count().and_then(|before| {
        run(commands, ".ERASE")?;
        let left = count()?;
        ensure!(left == 0, "the directory still lists {}", counted(left, "file"));
        Ok(before)
    });
    if matches!(erased, Ok(0)) {
        findings.skip(Rule::Erase, "there was no file to erase");
        return true;
    }
    findings.check(Rule::Erase, erased.map(|before| format!("it had {}", counted(before, "file"))))
}

/// Removes the file that a sanitize leaves, so that the module can record again.
fn make_ready(commands: &mut Commands) -> anyhow::Result<()> {
    run(commands, ".INITIALIZE").context("the sanitize has passed, but the module has not come back from it")
}
