//! The report on several recordings: one verdict, and a line for each.

use std::io;

use bytesize::ByteSize;
use rmm_cartridge::image::{InspectedFile, InspectedFiles};
use rmm_flight::Inspection;
use serde::Serialize;

use super::conclusion::{Condition, findings_in_brief, totals};
use crate::cli::Inspect;
use crate::output::{self, Verdict, counted};
use crate::times::format_time;

const MAX_OTHER_FILES_NAMED: usize = 5;

#[derive(Serialize)]
struct Report<'a> {
    ok: bool,
    verdict: Condition,
    files: Vec<FileReport<'a>>,
    faults: &'a [String],
    other_files: &'a [String],
}

#[derive(Serialize)]
struct FileReport<'a> {
    name: &'a str,
    verdict: Condition,
    error: Option<&'a String>,
    #[serde(flatten)]
    inspection: Option<&'a Inspection>,
}

impl<'a> FileReport<'a> {
    fn of(file: &'a InspectedFile) -> Self {
        let inspection = file.result.as_ref().ok();
        let verdict = inspection.map_or(Condition::Damaged, Condition::of);
        Self { name: &file.name, verdict, error: file.result.as_ref().err(), inspection }
    }

    fn row(&self) -> [String; 6] {
        let start = self.inspection.and_then(|it| it.start).map_or("-".into(), format_time);
        let end = self.inspection.and_then(|it| it.end).map_or("-".into(), |end| end.strftime("%T.%2f").to_string());
        let size = self.inspection.map_or("-".into(), |it| ByteSize(it.bytes).to_string());
        let findings = self.inspection.map(findings_in_brief).or(self.error.cloned()).unwrap_or_default();
        [self.name.into(), start, end, size, self.verdict.name().to_lowercase(), findings]
    }
}

pub fn report(found: &InspectedFiles, arguments: &Inspect) -> anyhow::Result<Verdict> {
    let files: Vec<_> = found.files.iter().map(FileReport::of).collect();
    let worst = files.iter().map(|file| file.verdict).max();
    let condition = if found.faults.is_empty() { worst.unwrap_or(Condition::Damaged) } else { Condition::Damaged };
    let verdict = condition.verdict(arguments.strict);
    let ok = verdict == Verdict::Good;
    let report = Report { ok, verdict: condition, files, faults: &found.faults, other_files: &found.other_files };
    if arguments.json {
        output::print_json(&report)?;
    } else {
        report.print()?;
    }
    Ok(verdict)
}

impl Report<'_> {
    fn conclusion(&self) -> String {
        if self.files.is_empty() {
            return "No recording was found.".into();
        }
        let mut parts = Vec::new();
        for condition in [Condition::Damaged, Condition::Doubtful, Condition::Sound] {
            let count = self.files.iter().filter(|file| file.verdict == condition).count();
            if count > 0 {
                parts.push(format!("{count} {}", condition.name().to_lowercase()));
            }
        }
        let beside = if self.faults.is_empty() { "" } else { " There are faults outside the recordings." };
        format!("{}: {} ({}).{beside}", self.verdict.name(), counted(self.files.len(), "recording"), parts.join(", "))
    }

    fn print(&self) -> io::Result<()> {
        output::print(format_args!("{}\n", self.conclusion()))?;
        if !self.files.is_empty() {
            let headings = ["Recording", "Start", "End", "Size", "Verdict", "Findings"];
            output::print_table(headings, self.files.iter().map(FileReport::row))?;
            output::print("")?;
        }
        if !self.other_files.is_empty() {
            let named = self.other_files[..self.other_files.len().min(MAX_OTHER_FILES_NAMED)].join(", ");
            let more = if self.other_files.len() > MAX_OTHER_FILES_NAMED { ", ..." } else { "" };
            output::print(format_args!(
                "Not taken for recordings: {} ({named}{more}).",
                counted(self.other_files.len(), "file")
            ))?;
        }
        for fault in self.faults {
            output::print(format_args!("fault: {fault}"))?;
        }
        let warnings = self.files.iter().filter_map(|file| file.inspection).map(Inspection::warning_count).sum();
        let in_files: u64 = self.files.iter().map(|file| file.inspection.map_or(1, Inspection::fault_count)).sum();
        output::print(totals(warnings, in_files + self.faults.len() as u64))
    }
}
