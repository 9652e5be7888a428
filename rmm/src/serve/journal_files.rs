//! The files in which a test run leaves what hosts did: the transcript, and the JUnit report.

use std::fs::File;
use std::io::Write;

use anyhow::Context;
use rmm_jobs::text_file::{refuse_binary, replace};
use rmm_journal::Journal;

use crate::config::Config;

pub fn begin(config: &Config, journal: &Journal) -> anyhow::Result<()> {
    let mut outputs = std::collections::HashSet::new();
    for path in config.outputs() {
        anyhow::ensure!(outputs.insert(path.clone()), "{} is named for two things", path.display());
    }
    if let Some(path) = &config.transcript {
        let opened = refuse_binary(path)
            .and_then(|()| File::options().append(true).create(true).open(path))
            .and_then(|file| journal.transcribe(file));
        opened.with_context(|| format!("cannot write the transcript {}", path.display()))?;
    }
    // A bad path shows now, and a run that is killed leaves no earlier run's verdict.
    if let Some(path) = &config.junit {
        replace(path, "JUnit report", |_| Ok(()))?;
        std::fs::remove_file(path)?;
    }
    Ok(())
}

pub fn end(config: &Config, journal: &Journal, serial: &str) -> anyhow::Result<()> {
    let transcript = journal.close_transcript().context("the transcript is not whole");
    let write = |file: &mut File| file.write_all(journal.junit(serial)?.as_bytes());
    if let Some(path) = &config.junit {
        replace(path, "JUnit report", write)?;
    }
    transcript
}
