//! `rmm verify`: checks an erased medium and its sanitize report, and prints the findings.

use std::io;
use std::sync::atomic::AtomicBool;

use rmm_certify::verify::{Batch, CheckedRecord, CheckedReport, MediumOutcome, Options, Outcome, Verdict};
use rmm_sanitize::verify::Findings;
use rmm_sanitize::{EraseStatus, PublicKey};
use serde::Serialize;

use crate::output::{self, Terminal, counted, print};
use crate::{cli, power_cycle};

/// One medium's entry in the JSON output for several.
#[derive(Serialize)]
struct MediumEntry<'a> {
    path: String,
    error: Option<String>,
    #[serde(flatten)]
    outcome: Option<&'a Outcome>,
}

pub fn run(arguments: &cli::Verify) -> anyhow::Result<output::Verdict> {
    let options = Options {
        media: arguments.media.clone(),
        state: arguments.state.clone(),
        report: arguments.report.clone(),
        public_key: arguments.public_key.clone(),
        pattern: arguments.expect.as_ref().map(|pattern| pattern.0.clone()),
        sample: arguments.sample,
        record: arguments.record.clone(),
        station: arguments.signer.station.clone(),
        particulars: arguments.signer.particulars(),
    };
    let terminal = Terminal::new();
    let mut batch = Batch::open(&options, &terminal)?;
    if arguments.power_cycle {
        batch = batch.cycle_power(&|paths| power_cycle::ask(paths, &AtomicBool::default()))?;
    }
    let outcomes = batch.run(&terminal)?;
    drop(terminal);
    match <[MediumOutcome; 1]>::try_from(outcomes) {
        Ok([only]) => print_one(only.result?, arguments.json),
        Err(outcomes) => print_several(&outcomes, arguments.json),
    }
}

fn print_one(outcome: Outcome, json: bool) -> anyhow::Result<output::Verdict> {
    if json {
        output::print_json(&outcome)?;
    } else {
        print_outcome(&outcome)?;
    }
    match outcome.record_error {
        Some(error) => Err(error),
        None => Ok(output::Verdict::good_if(outcome.is_good())),
    }
}

fn print_several(outcomes: &[MediumOutcome], json: bool) -> anyhow::Result<output::Verdict> {
    let mut entries = Vec::new();
    for MediumOutcome { path, result } in outcomes {
        let path = path.clone().unwrap_or_default().display().to_string();
        let error = match result {
            Ok(outcome) => outcome.record_error.as_ref(),
            Err(error) => Some(error),
        };
        if let Some(error) = error {
            output::note(format_args!("error: {}: {error:#}", path.escape_debug()));
        }
        entries.push(MediumEntry { path, error: error.map(|it| format!("{it:#}")), outcome: result.as_ref().ok() });
    }
    let passed = entries.iter().filter(|it| it.outcome.is_some_and(Outcome::is_good)).count();
    let is_good = passed == entries.len();
    if json {
        output::print_json(&serde_json::json!({ "ok": is_good, "media": entries }))?;
        return Ok(output::Verdict::good_if(is_good));
    }
    for entry in &entries {
        let Some(outcome) = entry.outcome else { continue };
        print(entry.path.escape_debug())?;
        print_outcome(outcome)?;
        print("")?;
    }
    let row = |entry: &MediumEntry<'_>| [entry.path.escape_debug().to_string(), short_result(entry)];
    output::print_table(["Medium", "Result"], entries.iter().map(row))?;
    print(format_args!("{passed} of {} media have passed.", entries.len()))?;
    Ok(output::Verdict::good_if(is_good))
}

fn short_result(entry: &MediumEntry<'_>) -> String {
    let Some(outcome) = entry.outcome else { return "ERROR".into() };
    let verdict = match outcome.verdict {
        Verdict::Fail => return "FAIL".into(),
        _ if entry.error.is_some() => return "ERROR".into(),
        Verdict::PassSampled => "PASS, SAMPLED",
        Verdict::Pass | Verdict::ReportOnly => "PASS",
    };
    let exceptions = outcome.medium.as_ref().map(describe_exceptions).unwrap_or_default();
    let warnings = if outcome.concerns.warnings.is_empty() { "" } else { ", with a warning" };
    format!("{verdict}{exceptions}{warnings}")
}

fn print_outcome(outcome: &Outcome) -> io::Result<()> {
    for problem in &outcome.concerns.problems {
        print(format_args!("problem: {problem}"))?;
    }
    if let Some(report) = &outcome.report {
        print_report(report, !outcome.concerns.problems.is_empty())?;
    }
    if let Some(record) = &outcome.other_record {
        print_other_record(record, !outcome.concerns.problems.is_empty())?;
    }
    if let Some(cycle) = &outcome.power_cycle {
        print(format_args!("The medium's power was cycled: {cycle}."))?;
    }
    for warning in &outcome.concerns.warnings {
        print(format_args!("warning: {warning}"))?;
    }
    if let Some(findings) = &outcome.medium {
        print_findings(findings)?;
    }
    if let Some(path) = &outcome.record {
        print(format_args!("Signed record: {}", path.display()))?;
    }
    let exceptions = outcome.medium.as_ref().map(describe_exceptions).unwrap_or_default();
    match outcome.verdict {
        Verdict::Pass => print(format_args!("PASS: every byte was read, and is as expected{exceptions}.")),
        Verdict::PassSampled => {
            print(format_args!("PASS, SAMPLED: what was read is as expected{exceptions}. The rest was not read."))
        }
        Verdict::ReportOnly => match &outcome.other_record {
            Some(record) => print(format_args!("The record says {:?}. No medium was read.", record.verdict)),
            None => print("The report says \"pass\". No medium was read."),
        },
        Verdict::Fail if outcome.sampled => print("FAIL, on a sample."),
        Verdict::Fail => print("FAIL"),
    }
}

/// Prints who has signed the `document`, and whether that key was expected.
pub fn print_signer(document: &str, key: PublicKey, is_trusted: bool, has_problems: bool) -> io::Result<()> {
    let key_note = if is_trusted {
        " That is the expected key."
    } else if has_problems {
        ""
    } else {
        " Anyone can make a key: give the module's with --public-key."
    };
    print(format_args!("The {document} is as it was signed, by {key}.{key_note}"))
}

fn print_other_record(record: &CheckedRecord, has_problems: bool) -> io::Result<()> {
    print_signer("record", record.public_key, record.key_is_trusted, has_problems)?;
    let number = record.chain.as_ref().map(|it| format!(", and has the number {} in its chain", it.number));
    print(format_args!("It is a {}{}.", record.kind.escape_debug(), number.unwrap_or_default()))
}

fn print_report(report: &CheckedReport, has_problems: bool) -> io::Result<()> {
    print_signer("report", report.public_key, report.key_is_trusted, has_problems)?;
    let is_other_file = report.is_same_file == Some(false);
    let other_file_note =
        if is_other_file { " This is ANOTHER FILE: a copy of that, or a different image." } else { "" };
    print(format_args!("It is about {}.{other_file_note}", report.about.escape_debug()))?;
    if let Some(tag) = &report.asset_tag {
        print(format_args!("Its asset tag is {}.", tag.escape_debug()))?;
    }
    print(format_args!("NIST 800-88: {}.", report.claim.escape_debug().to_string().replace("\\'", "'")))?;
    if report.is_latest.is_none() {
        print("Whether it is the medium's latest cannot be told here; its station's state folder knows.")?;
    }
    Ok(())
}

fn print_findings(findings: &Findings) -> io::Result<()> {
    for it in &findings.differences {
        let length = counted(it.length as usize, "byte");
        let place = format!("block {}: {}", it.block, it.location);
        let values = format!("{:#04x} for {:#04x}", it.found, it.expected);
        print(format_args!("differs: {length} from offset {}, in {} ({place}); first {values}", it.offset, it.area))?;
    }
    for block in &findings.unreadable {
        print(format_args!("unreadable: block {block}"))?;
    }
    for residue in &findings.residue {
        print(format_args!("survives: {} at offset {}", residue.kind, residue.offset))?;
    }
    for it in &findings.mapped_out {
        let standing = match it.standing {
            EraseStatus::Secured => "secured",
            EraseStatus::Accepted => "accepted by hand",
            EraseStatus::Unsecured | EraseStatus::Failed => "NOT SECURED",
        };
        let contents = match it.is_blank {
            Some(true) => "blank",
            Some(false) => "NOT BLANK",
            None => "unreadable",
        };
        print(format_args!("mapped out: block {} ({}), {standing}, {contents}", it.block, it.location))?;
    }
    print(format_args!(
        "Read {} of {} bytes. Bytes that differ: {}. Unreadable blocks: {}. Traces of recordings: {}. Mapped-out blocks: {}.",
        findings.bytes_read,
        findings.size,
        findings.differing_bytes,
        findings.unreadable_count,
        findings.residue_count,
        findings.mapped_out.len()
    ))
}

/// Describes the mapped-out blocks that a pass does not cover. Returns an empty string if there are none.
fn describe_exceptions(findings: &Findings) -> String {
    let blocks = &findings.mapped_out;
    let accepted = blocks.iter().filter(|it| it.standing == EraseStatus::Accepted).count();
    let unreadable = blocks.iter().filter(|it| it.standing != EraseStatus::Accepted && it.is_blank.is_none()).count();
    let mut text = String::new();
    if accepted > 0 {
        text += &format!(", apart from {} accepted by hand", counted(accepted, "block"));
    }
    if unreadable > 0 {
        text += &format!(", apart from {} secured earlier and unreadable now", counted(unreadable, "block"));
    }
    text
}
