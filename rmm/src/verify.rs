//! `rmm verify`: checks an erased medium and its sanitize report, and prints the findings.

use std::io;

use rmm_certify::verify::{CheckedReport, Options, Outcome, Verdict, verify};
use rmm_sanitize::EraseStatus;
use rmm_sanitize::verify::Findings;

use crate::cli;
use crate::output::{self, Terminal, counted, print};

pub fn run(arguments: &cli::Verify) -> anyhow::Result<output::Verdict> {
    let options = Options {
        medium: arguments.media.first().cloned(),
        state: arguments.state.clone(),
        report: arguments.report.clone(),
        public_key: arguments.public_key.clone(),
        pattern: arguments.expect.as_ref().map(|pattern| pattern.0.clone()),
        sample: arguments.sample,
        record: arguments.record.clone(),
        station: arguments.signer.station.clone(),
        particulars: arguments.signer.particulars(),
    };
    let outcome = verify(&options, &Terminal::new())?;
    if arguments.json {
        output::print_json(&outcome)?;
    } else {
        print_outcome(&outcome)?;
    }
    if let Some(error) = outcome.record_error {
        return Err(error);
    }
    Ok(output::Verdict::good_if(outcome.verdict != Verdict::Fail))
}

fn print_outcome(outcome: &Outcome) -> io::Result<()> {
    for problem in &outcome.concerns.problems {
        print(format_args!("problem: {problem}"))?;
    }
    if let Some(report) = &outcome.report {
        print_report(report, !outcome.concerns.problems.is_empty())?;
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
        Verdict::ReportOnly => print("The report says \"pass\". No medium was read."),
        Verdict::Fail if outcome.sampled => print("FAIL, on a sample."),
        Verdict::Fail => print("FAIL"),
    }
}

fn print_report(report: &CheckedReport, has_problems: bool) -> io::Result<()> {
    let key_note = if report.key_is_trusted {
        " That is the expected key."
    } else if has_problems {
        ""
    } else {
        " Anyone can make a key: give the module's with --public-key."
    };
    print(format_args!("The report is as it was signed, by {}.{key_note}", report.public_key))?;
    let is_other_file = report.is_same_file == Some(false);
    let other_file_note =
        if is_other_file { " This is ANOTHER FILE: a copy of that, or a different image." } else { "" };
    print(format_args!("It is about {}.{other_file_note}", report.about.escape_debug()))?;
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
