//! Checking a signed report: its key, its verdict, its medium, and whether it is that medium's latest.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use rmm_cartridge::Opened;
use rmm_device::StateFolder;
use rmm_media::{HiddenArea, Storage, salvage};
use rmm_sanitize::{Contents, FullReport, MediumIdentity, PublicKey, Verdict};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::Outcome;
use crate::signed::{self, MAX_SIGNED};
use crate::text_file;

/// Of a state folder's reports, so many of the last are looked at.
const MAX_LATER: usize = 100;

#[derive(Serialize)]
pub(super) struct CheckedReport {
    pub verdict: Verdict,
    pub public_key: PublicKey,
    /// The key is the one that was given, or else the state folder's.
    pub key_is_trusted: bool,
    /// The path that the medium was sanitized under.
    pub about: String,
    /// For an image: it is the very file, and not a copy or another of its size.
    pub is_same_file: Option<bool>,
    /// `None` where neither the medium nor a state folder tells.
    pub is_latest: Option<bool>,
    /// Under NIST SP 800-88, in words.
    pub claim: String,
    /// Of its file.
    pub sha256: String,
}

/// Its digits, or a file that has them or their PEM form. Also how to name it: what a file holds is
/// never shown, since it may be the secret key.
fn given_key(text: &str) -> anyhow::Result<(PublicKey, String)> {
    if text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok((text.parse().map_err(|cause| anyhow!("--public-key: {cause}"))?, text.into()));
    }
    ensure!(!text.ends_with("signing-key.json"), "{text} is the secret key; give the .pem file that stands beside it");
    let file = String::from_utf8_lossy(&text_file::read_bytes(Path::new(text), MAX_SIGNED)?).replace('\0', "");
    let digits = || file.split(|c: char| !c.is_ascii_hexdigit()).find_map(|word| word.parse().ok());
    let key = PublicKey::from_pem(&file).or_else(digits);
    let key = key.with_context(|| {
        format!("{text} has no public key: that is an Ed25519 key in PEM, or 64 hexadecimal digits")
    })?;
    Ok((key, format!("the one in {text}")))
}

/// Adds to `outcome` what there is to say of the report at `path`, and returns that if it is genuine.
pub(super) fn check(
    path: &Path,
    given: Option<&str>,
    state: Option<&Path>,
    medium: Option<(&Opened, &MediumIdentity)>,
    outcome: &mut Outcome,
) -> anyhow::Result<Option<FullReport>> {
    let trusted: Vec<_> = match (given, state) {
        (Some(text), _) => vec![given_key(text)?],
        (None, Some(state)) => {
            let keys = StateFolder::read_public_key(state)?.into_iter().chain(StateFolder::read_station_key(state));
            keys.map(|key| (key, key.to_string())).collect()
        }
        (None, None) => Vec::new(),
    };
    let file = text_file::read_bytes(path, MAX_SIGNED)?;
    let (full, key) = match FullReport::from_signed(&file) {
        Ok(read) => read,
        Err(error) => {
            outcome.problems.push(match path.extension().is_some_and(|it| it == "html" || it == "pdf") {
                true => format!("{} is no signed report; give the .json file beside it", path.display()),
                false => format!("{}: {error}", path.display()),
            });
            return Ok(None);
        }
    };
    let report = &full.report;
    let key_is_trusted = trusted.iter().any(|(trusted, _)| *trusted == key);
    if let Some((_, trusted)) = trusted.first().filter(|_| !key_is_trusted) {
        outcome.problems.push(format!("the report is signed with the key {key}, not with {trusted}"));
    }
    if report.verdict != Verdict::Pass {
        let verdict = report.verdict;
        outcome.problems.push(format!(
            "the report's own verdict is \"{verdict}\"; a later one would be in the state folder's reports/"
        ));
    }
    if report.medium.is_overlay() {
        outcome
            .problems
            .push("the report is of a rehearsal on an overlay, and the files beneath that were not erased".into());
    }
    if let Some((opened, identity)) = medium {
        outcome.problems.extend(medium_problems(&full, opened, identity));
    }
    let is_latest = is_latest(&full, state, medium, outcome)?;
    outcome.report = Some(CheckedReport {
        verdict: report.verdict,
        public_key: key,
        key_is_trusted,
        about: report.medium.path.clone(),
        is_same_file: medium
            .and_then(|(_, it)| Some(it.description.file_id.as_ref()? == report.medium.file_id.as_ref()?)),
        is_latest,
        claim: full.claim(),
        sha256: hex::encode(Sha256::digest(&file)),
    });
    Ok(Some(full))
}

fn medium_problems(full: &FullReport, opened: &Opened, identity: &MediumIdentity) -> Vec<String> {
    // An image may have been copied to the machine that checks it, so its file does not count.
    if !full.medium().is_same_or_a_copy(identity) {
        return vec!["the report is about another medium: its serial number, identifier or size differs".into()];
    }
    let mut problems = Vec::new();
    if identity.description.hidden_area == HiddenArea::Present && full.report.nist_800_88.is_some() {
        problems.push("the drive has a hidden area, which the report does not know of".into());
    }
    let label = opened.history.label.as_ref().filter(|label| Some(&label.run_id) == full.run_id.as_ref());
    let map = label.map(|label| label.table().mapped_out());
    if !full.label_blocks.is_empty() && map != Some(full.table().mapped_out()) {
        problems.push("the medium does not carry the report's bad-block map".into());
    }
    for accepted in &full.accepted_contents {
        let span = full.report.geometry.span(accepted.id, opened.medium.size());
        let (bytes, unreadable) = salvage(&*opened.medium, span);
        let is_readable = unreadable < bytes.len();
        let is_blank = bytes.iter().all(|&byte| byte == 0xFF);
        if is_readable && !is_blank && Contents::of(&bytes) != accepted.contents {
            problems.push(format!("block {} does not hold what the operator accepted", accepted.id));
        }
    }
    problems
}

/// Asks the medium's label, and the state folder's reports.
fn is_latest(
    full: &FullReport,
    state: Option<&Path>,
    medium: Option<(&Opened, &MediumIdentity)>,
    outcome: &mut Outcome,
) -> anyhow::Result<Option<bool>> {
    let label = medium.and_then(|(opened, _)| opened.history.label.as_ref());
    if let Some(label) = label.filter(|label| Some(&label.run_id) != full.run_id.as_ref()) {
        outcome.problems.push(format!(
            "the report is not the medium's latest: the medium has the label of another run, number {}",
            label.run
        ));
        return Ok(Some(false));
    }
    let report = &full.report;
    let ours = full.medium();
    let mut is_known = label.is_some();
    let Some(state) = state else { return Ok(is_known.then_some(true)) };
    let names = StateFolder::report_file_names(state).with_context(|| format!("cannot read {}", state.display()))?;
    for name in names.iter().rev().filter(|name| name.ends_with(".json")).take(MAX_LATER) {
        let Ok((_, other, _)) = signed::read_report(&state.join("reports").join(name)) else { continue };
        is_known |= other.report.started == report.started;
        // One station's run numbers are surer than its clock.
        let is_later = if other.report.module == report.module {
            other.report.run > report.run
        } else {
            other.report.started > report.started
        };
        if is_later && [&ours].into_iter().chain(medium.map(|(_, it)| it)).any(|it| other.medium().is_same(it)) {
            // Two cards in one reader have one name.
            let is_reader = ours.drive.as_ref().is_some_and(|drive| drive.is_behind_usb && drive.serial.is_none());
            if is_reader && label.is_none() {
                outcome.warnings.push(format!("the report may not be the medium's latest: {name} is of a later run on a medium with the same USB serial number"));
                return Ok(None);
            } else if !is_reader {
                outcome.problems.push(format!(
                    "the report is not the medium's latest: {name} in the state folder is of a later run"
                ));
                return Ok(Some(false));
            }
        }
    }
    let is_last_run = StateFolder::read_record(state)?.is_some_and(|it| it.run.started == report.started);
    if is_last_run && StateFolder::is_used_since_its_run(state) {
        outcome.problems.push("the medium has been written since this report, says the state folder".into());
    }
    Ok(is_known.then_some(true))
}
