//! `rmm audit`: prints the register of a folder of signed records, and its faults.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, ensure};
use rmm_audit::{Audit, audit};
use rmm_certify::keys::read_given_key;
use rmm_jobs::printable;
use rmm_media::{NewFile, Placed};

use crate::cli;
use crate::output::{self, Terminal, Verdict, print};

pub fn run(arguments: &cli::Audit) -> anyhow::Result<Verdict> {
    for path in arguments.csv.iter().chain(&arguments.report) {
        ensure!(path.symlink_metadata().is_err(), "{} exists; choose another name", path.display());
    }
    let mut keys = Vec::new();
    for text in &arguments.public_key {
        keys.push(read_given_key(text)?.key);
    }
    let audit = audit(&arguments.folder, &keys, &Terminal::new())?;
    // The records are no longer needed, and the PDF takes as much memory again.
    rmm_os::heap::trim();
    if arguments.json {
        output::print_json(&audit)?;
    } else {
        print_audit(&audit)?;
    }
    if let Some(path) = &arguments.csv {
        write_new(path, |out| audit.write_csv(out))?;
    }
    if let Some(path) = &arguments.report {
        write_new(path, |out| out.write_all(&audit.pdf()?))?;
    }
    Ok(Verdict::good_if(audit.ok))
}

fn write_new(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> anyhow::Result<()> {
    let place = || {
        let mut file = NewFile::beside(path)?;
        write(&mut file.contents.flushed()?.try_clone()?)?;
        file.place(path)
    };
    let placed = place().with_context(|| format!("cannot write {}", path.display()))?;
    ensure!(placed != Placed::Taken, "{} exists; choose another name", path.display());
    Ok(())
}

fn print_audit(audit: &Audit) -> io::Result<()> {
    let headings = ["Asset tag", "Serial or path", "Runs", "Sanitized by", "Verified by", "Standing"];
    output::print_table(headings, audit.media.iter().map(|medium| medium.row().map(|cell| printable(&cell))))?;
    print("")?;
    for chain in &audit.chains {
        print(chain)?;
    }
    let findings = &audit.findings;
    let lists = [
        ("unchained", &audit.unchained),
        ("cannot know", &findings.cannot_know),
        ("warning", &findings.warnings),
        ("fault", &findings.faults),
    ];
    for (kind, lines) in lists {
        for line in lines {
            print(format_args!("{kind}: {}", printable(line)))?;
        }
    }
    print(audit.verdict())
}
