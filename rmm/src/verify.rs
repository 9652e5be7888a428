//! `rmm verify`: a second opinion on an erased medium, and on its report.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use rmm_device::StateFolder;
use rmm_media::{Access, Description, Storage};
use rmm_sanitize::verify::{Expectation, Findings, Plan, Sampling, verify};
use rmm_sanitize::{PublicKey, Report, Standing, Table};
use serde::Serialize;

use crate::media::image::Opened;
use crate::output::{self, Verdict};
use crate::{cli, text_file};

const MAX_REPORT: u64 = 64 << 20;

#[derive(Default, Serialize)]
struct Outcome {
    /// `pass`, `pass-sampled`, `report-only` or `fail`.
    verdict: &'static str,
    sampled: bool,
    /// What is wrong with the report or the state folder's record.
    problems: Vec<String>,
    report: Option<CheckedReport>,
    medium: Option<Findings>,
}

#[derive(Serialize)]
struct CheckedReport {
    verdict: rmm_sanitize::Verdict,
    public_key: PublicKey,
    /// The key is the one that was given, or else the state folder's.
    key_is_trusted: bool,
    /// The path that the medium was sanitized under.
    about: String,
    /// For an image: it is the very file, and not a copy or another of its size.
    is_same_file: Option<bool>,
}

/// A report's file, what it says, and the key that signed it.
pub fn read_report(path: &Path) -> anyhow::Result<(Vec<u8>, Report, PublicKey)> {
    let bytes = text_file::read_bytes(path, MAX_REPORT)?;
    let (report, key) = Report::from_signed(&bytes).with_context(|| path.display().to_string())?;
    Ok((bytes, report, key))
}

/// Its digits, or a file that has them, such as a state folder's `public-key.json`.
/// Also how to name it: what a file holds is never shown, since it may be the secret key.
fn given_key(text: &str) -> anyhow::Result<(PublicKey, String)> {
    if text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok((text.parse().map_err(|cause| anyhow!("--public-key: {cause}"))?, text.into()));
    }
    ensure!(
        !text.ends_with("signing-key.json"),
        "{text} is the secret key; give public-key.json, which stands beside it"
    );
    let file = String::from_utf8_lossy(&text_file::read_bytes(Path::new(text), MAX_REPORT)?).replace('\0', "");
    let key = file.split(|c: char| !c.is_ascii_hexdigit()).find_map(|word| word.parse().ok());
    Ok((
        key.with_context(|| format!("{text} has no public key: that is 64 hexadecimal digits"))?,
        format!("the one in {text}"),
    ))
}

pub fn run(arguments: &cli::Verify) -> anyhow::Result<Verdict> {
    if let Some(path) = arguments.media.as_ref().filter(|path| path.extension().is_some_and(|it| it == "json")) {
        output::warn(format_args!("{} is read as a medium; a report goes after --report", path.display()));
    }
    if let Some(state) = arguments.state.as_ref().filter(|state| !state.is_dir()) {
        output::warn(format_args!(
            "there is no state folder {}, so no key or bad block is taken from it",
            state.display()
        ));
    }
    let open = |path: &Path| Opened::open(path, Access::Inspect, arguments.state.as_deref());
    let opened = arguments.media.as_deref().map(open).transpose()?;
    let mut outcome = Outcome { sampled: arguments.sample.is_some(), ..Outcome::default() };
    let mut report = None;
    if let Some(path) = &arguments.report {
        let state = arguments.state.as_deref().or(opened.as_ref().and_then(|opened| opened.state.as_deref()));
        let trusted = match &arguments.public_key {
            Some(text) => Some(given_key(text)?),
            None => state.map(StateFolder::read_public_key).transpose()?.flatten().map(|key| (key, key.to_string())),
        };
        match Report::from_signed(&text_file::read_bytes(path, MAX_REPORT)?) {
            Ok((read, key)) => {
                let medium = opened.as_ref().map(Opened::describe).transpose()?;
                outcome.problems = report_problems(&read, key, trusted.as_ref(), medium.as_ref());
                outcome.report = Some(CheckedReport {
                    verdict: read.verdict,
                    public_key: key,
                    key_is_trusted: trusted.is_some_and(|(trusted, _)| trusted == key),
                    about: read.medium.path.clone(),
                    is_same_file: medium.and_then(|it| Some(it.file_id? == *read.medium.file_id.as_ref()?)),
                });
                report = Some(read);
            }
            Err(_) if path.extension().is_some_and(|it| it == "html") => {
                outcome.problems.push(format!("{} is no signed report; give the .json file beside it", path.display()))
            }
            Err(error) => outcome.problems.push(format!("{}: {error}", path.display())),
        }
    }
    if let Some(opened) = &opened {
        let unfinished = opened.history.unfinished().map(rmm_sanitize::Record::verdict);
        if let Some(verdict) = unfinished.filter(|_| arguments.expect.is_none()) {
            outcome.problems.push(format!("the state folder has the latest sanitize as \"{verdict}\""));
        }
        outcome.medium = Some(read_medium(opened, report.as_ref(), arguments)?);
    }
    let is_good = outcome.problems.is_empty() && outcome.medium.as_ref().is_none_or(Findings::is_clean);
    outcome.verdict = match (is_good, &outcome.medium, outcome.sampled) {
        (false, ..) => "fail",
        (true, None, _) => "report-only",
        (true, Some(_), true) => "pass-sampled",
        (true, Some(_), false) => "pass",
    };
    if arguments.json { output::print_json(&outcome) } else { print(&outcome) }?;
    Ok(Verdict::good_if(is_good))
}

fn report_problems(
    report: &Report,
    key: PublicKey,
    trusted: Option<&(PublicKey, String)>,
    medium: Option<&Description>,
) -> Vec<String> {
    let mut problems = Vec::new();
    if let Some((_, trusted)) = trusted.filter(|(trusted, _)| *trusted != key) {
        problems.push(format!("the report is signed with the key {key}, not with {trusted}"));
    }
    if report.verdict != rmm_sanitize::Verdict::Pass {
        problems.push(format!(
            "the report's own verdict is \"{}\"; a later one would be in the state folder's reports/",
            report.verdict
        ));
    }
    if report.medium.is_overlay() {
        problems.push("the report is of a rehearsal on an overlay, and the files beneath that were not erased".into());
    }
    // An image may have been copied to the machine that checks it, so its file does not count.
    if medium.is_some_and(|medium| (&medium.serial, medium.size) != (&report.medium.serial, report.medium.size)) {
        problems.push("the report is about another medium: its serial number or size differs".into());
    }
    problems
}

fn read_medium(opened: &Opened, report: Option<&Report>, arguments: &cli::Verify) -> anyhow::Result<Findings> {
    let size = opened.medium.size();
    ensure!(size > 0, "{} is empty", opened.path.display());
    let (geometry, table, block_size) = match (opened.history.record(), report) {
        (Some(record), _) => (record.geometry, record.table.clone(), record.run.block_size),
        (None, Some(report)) => (report.geometry, report.table(), report.logical_block_size),
        (None, None) => (opened.history.geometry(None)?, Table::default(), opened.block_size()),
    };
    let plan = Plan {
        expectation: arguments
            .expect
            .clone()
            .map_or(Expectation::Completion(block_size), |pattern| Expectation::Pattern(pattern.0)),
        geometry,
        table: &table,
        sampling: arguments.sample.map(|one_in| Sampling { one_in, seed: RandomState::new().hash_one(size) }),
    };
    let bar = output::progress_bar(size);
    Ok(verify(&*opened.medium, &plan, |offset| bar.set_position(offset)))
}

fn print(outcome: &Outcome) -> io::Result<()> {
    let mut lines: Vec<String> = outcome.problems.iter().map(|problem| format!("problem: {problem}")).collect();
    if let Some(CheckedReport { public_key, key_is_trusted, about, is_same_file, .. }) = &outcome.report {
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
    }
    if let Some(findings) = &outcome.medium {
        lines.extend(finding_lines(findings));
    }
    let accepted = outcome
        .medium
        .iter()
        .flat_map(|found| &found.mapped_out)
        .filter(|block| block.standing == Standing::Accepted)
        .count();
    let exception = if accepted > 0 {
        format!(", apart from {} accepted by hand", output::counted(accepted, "block"))
    } else {
        String::new()
    };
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
        let (place, values) =
            (format!("block {}: {}", it.block, it.location), format!("{:#04x} for {:#04x}", it.found, it.expected));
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
