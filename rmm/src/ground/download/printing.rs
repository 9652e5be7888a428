//! What `rmm download` prints while it works, and at its end.

use std::fmt::Display;

use indicatif::MultiProgress;
use rmm_ground::printable;
use rmm_jobs::Progress;
use rmm_jobs::copy_out::Copied;
use rmm_offload::{Erasure, Log, Order, Preview};
use serde::Serialize;

use crate::output::{self, Terminal, Verdict, counted};

/// The most findings of one file that are printed. The log has more.
const MAX_FINDINGS_SHOWN: usize = 6;

/// Shows one module's progress in a line of its own, and lists each copy with its SHA-256 sum.
pub struct ModuleProgress {
    terminal: Terminal,
    /// What each line begins with, to tell this module from the others.
    prefix: String,
    lists_files: bool,
}

impl ModuleProgress {
    pub fn for_each_module(order: &Order, lists_files: bool) -> Vec<Self> {
        let lines = MultiProgress::new();
        let prefix = |name| if order.is_for_several() { format!("{name}: ") } else { String::new() };
        let progress = |name| Self { terminal: Terminal::among(&lines), prefix: prefix(name), lists_files };
        order.modules.iter().map(|module| progress(module.name())).collect()
    }
}

impl Progress for ModuleProgress {
    fn begin(&self, bytes: Option<u64>) {
        self.terminal.begin(bytes);
    }

    fn working_on(&self, name: &str) {
        self.terminal.working_on(&format!("{}{name}", self.prefix));
    }

    fn advance(&self, bytes: u64) {
        self.terminal.advance(bytes);
    }

    fn end(&self) {
        self.terminal.end();
    }

    fn note(&self, news: &str) {
        self.terminal.note(&format!("{}{news}", self.prefix));
    }

    fn warn(&self, warning: &str) {
        self.terminal.warn(&format!("{}{warning}", self.prefix));
    }

    fn copied(&self, file: &Copied) {
        if self.lists_files {
            let sum = file.sha256.as_deref().unwrap_or_default();
            for copy in &file.copies {
                self.terminal.print_listing_line(format_args!("{sum}  {}", copy.path.display()));
            }
        }
        let lines = file.findings.as_ref().map(|findings| findings.lines()).unwrap_or_default();
        for line in lines.iter().take(MAX_FINDINGS_SHOWN) {
            self.note(&format!("{}: {line}", file.name));
        }
        if lines.len() > MAX_FINDINGS_SHOWN {
            self.note(&format!("{}: and more, which `rmm inspect` lists", file.name));
        }
    }
}

/// Describes a cartridge in one line.
pub fn describe(Preview { identity, listing }: &Preview) -> String {
    let volume = printable(&listing.volume.to_string());
    let bytes = bytesize::ByteSize(listing.files.iter().filter_map(|file| file.size).fold(0, u64::saturating_add));
    let serial = identity.serial.as_deref().unwrap_or("not told");
    format!("serial {serial}, volume \"{volume}\", {}, {bytes}", counted(listing.files.len(), "file"))
}

/// One module's entry in the JSON output for several.
#[derive(Serialize)]
struct ModuleEntry<'a> {
    address: String,
    error: Option<String>,
    #[serde(flatten)]
    log: Option<&'a Log>,
}

pub fn print_results(order: &Order, mut results: Vec<anyhow::Result<Log>>, json: bool) -> anyhow::Result<Verdict> {
    if !order.is_for_several()
        && let Some(result) = results.pop()
    {
        let log = result?;
        if json {
            output::print_json(&log)?;
        }
        print_problems(&log, "");
        print_summary(&log, "");
        return Ok(Verdict::good_if(log.has_passed()));
    }
    let mut entries = Vec::new();
    for (module, result) in order.modules.iter().zip(&results) {
        let error = result.as_ref().err().map(|error| format!("{error:#}"));
        entries.push(ModuleEntry { address: module.name(), error, log: result.as_ref().ok() });
    }
    let passed = entries.iter().filter(|entry| entry.log.is_some_and(Log::has_passed)).count();
    let is_good = passed == entries.len();
    if json {
        output::print_json(&serde_json::json!({ "ok": is_good, "modules": entries }))?;
    }
    for ModuleEntry { address, error, log } in &entries {
        if let Some(error) = error {
            output::note(format_args!("error: {address}: {error}"));
        }
        if let Some(log) = log {
            print_problems(log, format_args!("{address}: "));
        }
    }
    for ModuleEntry { address, log, .. } in &entries {
        match log {
            Some(log) => print_summary(log, format_args!("{address}: ")),
            None => output::note(format_args!("{address}: NOT downloaded")),
        }
    }
    let ending = if is_good { "" } else { " The others are NOT; see the errors above." };
    output::note(format_args!("{passed} of {} done.{ending}", counted(entries.len(), "module")));
    Ok(Verdict::good_if(is_good))
}

fn print_problems(log: &Log, prefix: impl Display) {
    for problem in &log.problems {
        output::note(format_args!("error: {prefix}{problem}"));
    }
}

/// Prints where the log is, what the packets show, where the copies are, and what has become of the cartridge.
fn print_summary(log: &Log, prefix: impl Display) {
    if let Some(path) = log.logs.first() {
        output::note(format_args!("{prefix}Log: {path}, and as .html"));
    }
    if let Some(findings) = log.findings_in_brief() {
        output::note(format_args!("{prefix}Inspected: {findings}."));
    }
    let mut line = format!("{prefix}{}, in {}", log.amount(), log.folder);
    if log.folders.len() > 1 {
        line += &format!(" and {}", counted(log.folders.len() - 1, "more folder"));
    }
    if log.is_incomplete {
        let copy = if log.folders.len() > 1 { "At least one copy" } else { "The copy" };
        line += &format!(". {copy} is NOT complete; another run keeps what is here");
    }
    if log.has_lost_flight {
        output::note(format_args!(
            "{prefix}The directory has lost a flight or its end, which is copied up to its last sure packet. With --erase, \
             the bytes behind that are saved too, and the copy counts as complete."
        ));
    }
    output::note(line);
    if log.verified && log.was_asked_to_verify {
        output::note(format_args!("{prefix}Verified: each copy matches a second read of the module."));
    }
    if !matches!(log.erase, Erasure::NotAsked) {
        output::note(format_args!("{prefix}The cartridge is {}.", log.erase.in_brief()));
    }
}
