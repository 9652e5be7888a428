//! What `rmm verify` has found, in words.

use std::io;

use rmm_sanitize::Standing;
use rmm_sanitize::verify::Findings;

use super::Outcome;
use super::report::CheckedReport;
use crate::output;

pub(super) fn print(outcome: &Outcome) -> io::Result<()> {
    let mut lines: Vec<String> = outcome.problems.iter().map(|problem| format!("problem: {problem}")).collect();
    if let Some(CheckedReport { public_key, key_is_trusted, about, is_same_file, is_latest, claim, .. }) =
        &outcome.report
    {
        let trust = match (key_is_trusted, outcome.problems.is_empty()) {
            (true, _) => " That is the expected key.",
            (false, true) => " Anyone can make a key: give the module's with --public-key.",
            (false, false) => "",
        };
        lines.push(format!("The report is as it was signed, by {public_key}.{trust}"));
        let doubt = if *is_same_file == Some(false) {
            " This is ANOTHER FILE: a copy of that, or a different image."
        } else {
            ""
        };
        lines.push(format!("It is about {}.{doubt}", about.escape_debug()));
        lines.push(format!("NIST 800-88: {}.", claim.escape_debug().to_string().replace("\\'", "'")));
        if is_latest.is_none() {
            lines.push(
                "Whether it is the medium's latest cannot be told here; its station's state folder knows.".into(),
            );
        }
    }
    lines.extend(outcome.warnings.iter().map(|warning| format!("warning: {warning}")));
    if let Some(findings) = &outcome.medium {
        lines.extend(finding_lines(findings));
    }
    let mapped_out = || outcome.medium.iter().flat_map(|found| &found.mapped_out);
    let accepted = mapped_out().filter(|block| block.standing == Standing::Accepted).count();
    let unreadable =
        mapped_out().filter(|block| block.standing != Standing::Accepted && block.is_blank.is_none()).count();
    let exceptions = [(accepted, "accepted by hand"), (unreadable, "secured earlier and unreadable now")];
    let exceptions = exceptions.into_iter().filter(|(count, _)| *count > 0);
    let exception: String =
        exceptions.map(|(count, what)| format!(", apart from {} {what}", output::counted(count, "block"))).collect();
    lines.extend(outcome.record.as_ref().map(|file| format!("Signed record: {}", file.display())));
    lines.push(match outcome.verdict {
        "pass" => format!("PASS: every byte was read, and is as expected{exception}."),
        "pass-sampled" => format!("PASS, SAMPLED: what was read is as expected{exception}. The rest was not read."),
        "report-only" => "The report says \"pass\". No medium was read.".into(),
        _ if outcome.sampled => "FAIL, on a sample.".into(),
        _ => "FAIL".into(),
    });
    lines.iter().try_for_each(output::print)
}

fn finding_lines(findings: &Findings) -> Vec<String> {
    let differences = findings.differences.iter().map(|it| {
        let place = format!("block {}: {}", it.block, it.location);
        let values = format!("{:#04x} for {:#04x}", it.found, it.expected);
        format!(
            "differs: {} from offset {}, in {} ({place}); first {values}",
            output::counted(it.length as usize, "byte"),
            it.offset,
            it.area
        )
    });
    let unreadable = findings.unreadable.iter().map(|block| format!("unreadable: block {block}"));
    let residue = findings.residue.iter().map(|it| format!("survives: {} at offset {}", it.kind, it.offset));
    let mapped_out = findings.mapped_out.iter().map(|it| {
        let standing = match it.standing {
            Standing::Secured => "secured",
            Standing::Accepted => "accepted by hand",
            Standing::Unsecured | Standing::Failed => "NOT SECURED",
        };
        let contents = it.is_blank.map_or("unreadable", |is_blank| if is_blank { "blank" } else { "NOT BLANK" });
        format!("mapped out: block {} ({}), {standing}, {contents}", it.block, it.location)
    });
    let totals = format!(
        "Read {} of {} bytes. Bytes that differ: {}. Unreadable blocks: {}. Traces of recordings: {}. Mapped-out blocks: {}.",
        findings.bytes_read,
        findings.size,
        findings.differing_bytes,
        findings.unreadable_count,
        findings.residue_count,
        findings.mapped_out.len()
    );
    differences.chain(unreadable).chain(residue).chain(mapped_out).chain([totals]).collect()
}
