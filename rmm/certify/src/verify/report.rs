//! Checking a signed report: its key, its verdict, its medium, and whether it is that medium's latest.

use std::path::Path;

use anyhow::Context;
use rmm_device::StateFolder;
use rmm_media::{BlockId, HiddenArea, Storage, salvage};
use rmm_sanitize::{Contents, FullReport, MediumIdentity, PublicKey, Report, Verdict, file_digest};
use serde::Serialize;

use super::other_record::check_certificates;
use super::{Concerns, Subject};
use crate::keys::TrustedKey;
use crate::signed;

/// How many of a state folder's latest reports are searched for a later run.
const MAX_REPORTS_SEARCHED: usize = 100;

/// A report whose signature matches, and the results of checking it.
#[derive(Serialize)]
pub struct CheckedReport {
    pub verdict: Verdict,
    pub public_key: PublicKey,
    /// Whether the key is the one that was given, or else one of the state folder's.
    pub key_is_trusted: bool,
    /// The path that the medium was sanitized under.
    pub about: String,
    /// Whether an image is the same file that was sanitized, and not a copy or another of its size.
    pub is_same_file: Option<bool>,
    /// Whether this is the medium's latest report, or `None` if neither the medium nor a state folder shows that.
    pub is_latest: Option<bool>,
    /// The report's claim under NIST SP 800-88, in words.
    pub claim: String,
    /// The digest of the report file.
    pub sha256: String,
    pub run_id: Option<String>,
    pub asset_tag: Option<String>,
    #[serde(skip)]
    pub(super) full: FullReport,
}

/// Checks the report `file`, which was read from `path`, and adds its problems to `concerns`. Returns `None` if the
/// file is not a validly signed report.
pub(super) fn check(
    path: &Path,
    file: &[u8],
    trusted: &[TrustedKey],
    state: Option<&Path>,
    subject: Option<&Subject>,
    concerns: &mut Concerns,
) -> anyhow::Result<Option<CheckedReport>> {
    check_certificates(path, file, concerns);
    let problems = &mut concerns.problems;
    let (full, key) = match FullReport::from_signed(file) {
        Ok(read) => read,
        Err(_) if path.extension().is_some_and(|it| it == "html" || it == "pdf") => {
            problems.push(format!("{} is no signed report; give the .json file beside it", path.display()));
            return Ok(None);
        }
        Err(error) => {
            problems.push(format!("{}: {error}", path.display()));
            return Ok(None);
        }
    };
    let report = &full.report;
    let key_is_trusted = check_key(key, trusted, problems);
    let verdict = report.verdict;
    if verdict != Verdict::Pass {
        problems.push(format!(
            "the report's own verdict is \"{verdict}\"; a later one would be in the state folder's reports/"
        ));
    }
    if report.medium.is_overlay() {
        problems.push("the report is of a rehearsal on an overlay, and the files beneath that were not erased".into());
    }
    if let Some(subject) = subject {
        problems.extend(medium_problems(&full, subject));
        concerns.warnings.extend(doubt_about_medium(&full, subject));
    }
    let is_latest = check_is_latest(&full, state, subject, concerns)?;
    Ok(Some(CheckedReport {
        verdict,
        public_key: key,
        key_is_trusted,
        about: report.medium.path.clone(),
        is_same_file: is_same_file(report, subject),
        is_latest,
        claim: full.claim(),
        sha256: file_digest(file),
        run_id: full.run_id.clone(),
        asset_tag: full.annex.particulars.asset_tag.clone(),
        full,
    }))
}

/// Returns whether the signing `key` is one of the `trusted` ones. Adds a problem if another key was expected.
pub(super) fn check_key(key: PublicKey, trusted: &[TrustedKey], problems: &mut Vec<String>) -> bool {
    let is_trusted = trusted.iter().any(|trusted| trusted.key == key);
    if !is_trusted && let Some(expected) = trusted.first() {
        problems.push(format!("the report is signed with the key {key}, not with {}", expected.name));
    }
    is_trusted
}

/// Says why the report may be about another medium, although nothing in it contradicts `subject`.
fn doubt_about_medium(full: &FullReport, subject: &Subject) -> Option<String> {
    let reported = full.medium();
    let has_runs_label = subject.history.label.as_ref().is_some_and(|it| Some(&it.run_id) == full.run_id.as_ref());
    if has_runs_label || !reported.is_same_or_a_copy(&subject.identity) {
        return None;
    }
    let doubt = match is_same_file(&full.report, Some(subject)) {
        Some(true) => return None,
        Some(false) => format!(
            "this is another file than {}, and only its size matches: it is a copy of that image, or a different one",
            full.report.medium.path.escape_debug()
        ),
        None if is_in_card_reader(&reported) => {
            "only the size and the USB serial number match, which a reader gives to every card: compare the asset tag"
                .into()
        }
        None if reported.description.serial.is_none() => {
            "the medium has no serial number, and only its size matches".into()
        }
        None => return None,
    };
    Some(format!("the report may be about another medium: {doubt}"))
}

/// Whether `medium` has no serial number but that of its USB device, which two cards in one reader share.
pub(super) fn is_in_card_reader(medium: &MediumIdentity) -> bool {
    medium.drive.as_ref().is_some_and(|it| it.is_behind_usb && it.serial.is_none())
}

/// Whether `subject` is the file that `report` is about, or `None` unless both are image files.
fn is_same_file(report: &Report, subject: Option<&Subject>) -> Option<bool> {
    let current = &subject?.identity.description;
    let are_images = current.file_id.is_some() && report.medium.file_id.is_some();
    are_images.then(|| current.has_same_file_id(&report.medium))
}

/// Lists the differences between the medium and its description in the report.
fn medium_problems(full: &FullReport, Subject { raw, identity, history, .. }: &Subject) -> Vec<String> {
    // An image may have been copied to the machine that checks it, so its file identity is ignored.
    if !full.medium().is_same_or_a_copy(identity) {
        return vec!["the report is about another medium: its serial number, identifier or size differs".into()];
    }
    let mut problems = Vec::new();
    if identity.description.hidden_area == HiddenArea::Present && full.report.nist_800_88.is_some() {
        problems.push("the drive has a hidden area, which the report does not know of".into());
    }
    let label = history.label.as_ref().filter(|label| Some(&label.run_id) == full.run_id.as_ref());
    let map = label.map(|label| label.table().mapped_out());
    if !full.label_blocks.is_empty() && map != Some(full.table().mapped_out()) {
        problems.push("the medium does not carry the report's bad-block map".into());
    }
    for block in changed_acceptances(full, &**raw) {
        problems.push(format!("block {block} does not hold what the operator accepted"));
    }
    problems
}

/// The accepted blocks that can be read, and are neither blank nor as the operator has accepted them.
pub(crate) fn changed_acceptances(full: &FullReport, medium: &dyn Storage) -> Vec<BlockId> {
    let mut changed = Vec::new();
    for accepted in &full.accepted_contents {
        let (bytes, unreadable) = salvage(medium, full.report.geometry.span(accepted.id, medium.size()));
        let is_readable = unreadable < bytes.len();
        let is_blank = bytes.iter().all(|&byte| byte == 0xFF);
        if is_readable && !is_blank && Contents::of(&bytes) != accepted.contents {
            changed.push(accepted.id);
        }
    }
    changed
}

/// Whether the report is its medium's latest, by the medium's label and the state folder's reports. `None` if neither
/// of them shows that.
fn check_is_latest(
    full: &FullReport,
    state: Option<&Path>,
    subject: Option<&Subject>,
    concerns: &mut Concerns,
) -> anyhow::Result<Option<bool>> {
    let label = subject.and_then(|it| it.history.label.as_ref());
    if let Some(label) = label
        && Some(&label.run_id) != full.run_id.as_ref()
    {
        concerns.problems.push(format!(
            "the report is not the medium's latest: the medium has the label of another run, number {}",
            label.run
        ));
        return Ok(Some(false));
    }
    let report = &full.report;
    let reported_medium = full.medium();
    // Two cards in one reader have one name, so only their labels tell them apart.
    let is_in_card_reader = is_in_card_reader(&reported_medium);
    let mut is_known = label.is_some();
    let Some(state) = state else { return Ok(is_known.then_some(true)) };
    let names = StateFolder::report_file_names(state).with_context(|| format!("cannot read {}", state.display()))?;
    for name in names.iter().rev().filter(|name| name.ends_with(".json")).take(MAX_REPORTS_SEARCHED) {
        let Ok(other) = signed::read_report(&state.join("reports").join(name)) else { continue };
        is_known |= other.full.report.started == report.started;
        let other_medium = other.full.medium();
        let is_same_medium =
            other_medium.is_same(&reported_medium) || subject.is_some_and(|it| other_medium.is_same(&it.identity));
        if !is_same_medium || !is_later(&other.full.report, report) {
            continue;
        }
        if !is_in_card_reader {
            let problem =
                format!("the report is not the medium's latest: {name} in the state folder is of a later run");
            concerns.problems.push(problem);
            return Ok(Some(false));
        }
        if label.is_none() {
            concerns.warnings.push(format!(
                "the report may not be the medium's latest: {name} is of a later run on a medium with the same USB serial number"
            ));
            return Ok(None);
        }
    }
    let is_last_run = StateFolder::read_record(state)?.is_some_and(|it| it.run.started == report.started);
    if is_last_run && StateFolder::is_used_since_its_run(state) {
        concerns.problems.push("the medium has been written since this report, says the state folder".into());
    }
    Ok(is_known.then_some(true))
}

/// Whether `other` is of a later run than `report`. Within one module, run numbers are more reliable than the clock.
pub(super) fn is_later(other: &Report, report: &Report) -> bool {
    if other.module == report.module { other.run > report.run } else { other.started > report.started }
}
