//! Writes the files that record the hosts' activity: the transcript and the JUnit report.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use rmm_jobs::text_file::replace;
use rmm_journal::Journal;

use crate::config::Config;

/// Opens the transcript, and removes any old JUnit report. The start-up checks have verified that both may be written.
pub fn begin(config: &Config, journal: &Journal) -> anyhow::Result<()> {
    if let Some(path) = &config.transcript {
        let context = || format!("cannot write the transcript {}", path.display());
        journal.transcribe(open_to_append(path).with_context(context)?).with_context(context)?;
    }
    // This detects an unwritable folder early, and keeps a killed run from leaving an earlier run's report behind.
    if let Some(path) = &config.junit {
        replace(path, "JUnit report", |_| Ok(()))?;
        std::fs::remove_file(path)?;
    }
    Ok(())
}

fn open_to_append(path: &Path) -> io::Result<File> {
    if let Err(error) = rmm_media::create_visible(path)
        && path.symlink_metadata().is_err()
    {
        return Err(error);
    }
    // A link may lead to a file that is yet to be made.
    File::options().append(true).create(true).open(path)
}

/// Closes the transcript, and writes the JUnit report of the module with this `serial` number.
pub fn end(config: &Config, journal: &Journal, serial: &str) -> anyhow::Result<()> {
    let transcript = journal.close_transcript().context("the transcript is not whole");
    let write = |file: &mut File| file.write_all(journal.junit(serial)?.as_bytes());
    if let Some(path) = &config.junit {
        replace(path, "JUnit report", write)?;
    }
    transcript
}
