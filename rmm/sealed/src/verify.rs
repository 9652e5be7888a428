//! Reads an erased module again, checks its report, and signs a record of the result.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use rmm_certify::filing::{check_verification_path, file_verification, open_station, visit_records};
use rmm_certify::keys::read_given_key;
use rmm_certify::signed;
use rmm_ground::Patience;
use rmm_jobs::Progress;
use rmm_media::Description;
use rmm_sanitize::{Particulars, PowerCycle, PublicKey, file_digest, read_signed};
use serde::Serialize;

use crate::disks::Before;
use crate::report::{KIND, TOOL};
use crate::{Judgement, Module, Report, Seen, Verdict, look};

/// What the user has asked for.
pub struct Check {
    pub report: Option<PathBuf>,
    /// The key that must have signed the report: its digits, or the path of a file that has it.
    pub public_key: Option<String>,
    pub record: Option<PathBuf>,
    pub station: Option<PathBuf>,
    pub particulars: Particulars,
    /// How long the module may not answer.
    pub timeout: Duration,
}

/// The signed record of a verification.
#[derive(Serialize)]
pub struct Verification {
    format: u32,
    kind: &'static str,
    tool: &'static str,
    started: Timestamp,
    issued: Timestamp,
    #[serde(flatten)]
    particulars: Particulars,
    pub subject: Description,
    pub verdict: Verdict,
    #[serde(flatten)]
    pub judgement: Judgement,
    pub warnings: Vec<String>,
    pub report: Option<CheckedReport>,
    pub power_cycle: Option<PowerCycle>,
    pub seen: Seen,
    /// Where the record is. The record itself lacks this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<PathBuf>,
}

#[derive(Serialize)]
pub struct CheckedReport {
    pub public_key: PublicKey,
    /// Whether the key is the one that was given, or else this station's.
    pub key_is_trusted: bool,
    sha256: String,
    run_id: String,
    asset_tag: Option<String>,
    /// The report's verdict with its exceptions.
    pub banner: String,
}

/// Reads all that `module` shows. If there is an `ask_for_cycle`, the user cycles the module's power first.
pub fn verify(
    mut module: Module,
    check: &Check,
    ask_for_cycle: Option<&dyn Fn() -> anyhow::Result<()>>,
    progress: &dyn Progress,
) -> anyhow::Result<Verification> {
    let folder = check.report.as_deref().filter(|path| path.is_dir());
    let record_path = check.record.as_deref().or(folder);
    if let Some(path) = record_path {
        check_verification_path(path)?;
    }
    let station = open_station(check.station.as_deref())?;
    let given_key = check.public_key.as_deref().map(read_given_key).transpose()?.map(|it| it.key);
    let report = match folder {
        Some(folder) => Some(read_report(&find_latest_report(folder, &module)?)?),
        None => check.report.as_deref().map(read_report).transpose()?,
    };
    let started = Timestamp::now();
    let patience = Patience::lasting(check.timeout);
    let power_cycle = ask_for_cycle.map(|ask| look::cycle_power(&mut module, ask)).transpose()?;
    if let Some(commands) = &mut module.commands {
        let status = commands.status(patience)?;
        ensure!(!status.is_at_work(), "the module is at work, and says {}", status.text);
    }
    let mut seen = Seen::default();
    seen.read(&module, &Before::default(), patience, progress)?;
    if let Some(commands) = &mut module.commands {
        commands.check_identity(patience)?;
    }

    let mut judgement = Judgement::default();
    judgement.judge_contents(&seen);
    let mut warnings = Vec::new();
    let serial = module.identity().serial;
    let mut checked = None;
    if let Some((report, key, sha256)) = report {
        compare(&report, &module, &seen, &mut judgement, &mut warnings);
        let key_is_trusted = key == given_key.unwrap_or(station.key.public_key());
        if given_key.is_some() && !key_is_trusted {
            judgement.problems.push(format!("The report is signed with the key {key}, and not with the one given."));
        }
        let Report { run_id, particulars, banner, .. } = report;
        checked = Some(CheckedReport {
            public_key: key,
            key_is_trusted,
            sha256,
            run_id,
            asset_tag: particulars.asset_tag,
            banner,
        });
    } else if seen.files.is_none() && !seen.disks.iter().any(|it| it.serial.is_some() && it.serial == serial) {
        warnings.push("The disk has another serial number than the module, so only a report can tie the two.".into());
    }
    let mut verification = Verification {
        format: 1,
        kind: "verification",
        tool: TOOL,
        started,
        issued: Timestamp::now(),
        particulars: check.particulars.clone(),
        subject: module.description(),
        verdict: judgement.verdict(true),
        judgement,
        warnings,
        report: checked,
        power_cycle,
        seen,
        record: None,
    };
    verification.record = Some(file_verification(&station, &verification, record_path)?.path);
    Ok(verification)
}

/// The path of the latest report in `folder` that has the serial number of `module`.
fn find_latest_report(folder: &Path, module: &Module) -> anyhow::Result<PathBuf> {
    let serial = module.identity().serial;
    let mut reports = Vec::new();
    visit_records(folder, |path, file| {
        if let Ok((report, _)) = read_signed::<Report>(file)
            && serial.is_some()
            && report.said.identity.serial == serial
        {
            reports.push((report.issued, path.to_owned()));
        }
    })?;
    let (_, path) =
        reports.into_iter().max().with_context(|| format!("{} has no report of this module", folder.display()))?;
    Ok(path)
}

/// Returns the report at `path`, the key that has signed it, and its digest.
fn read_report(path: &Path) -> anyhow::Result<(Report, PublicKey, String)> {
    let file = signed::read(path)?;
    let (report, key) = read_signed::<Report>(&file)
        .map_err(|error| anyhow!("{} is no sound report of a module: {error}", path.display()))?;
    ensure!(report.kind == KIND, "{} is no report of a module", path.display());
    Ok((report, key, file_digest(&file)))
}

/// Adds what speaks against `report` being a pass of this `module`.
fn compare(report: &Report, module: &Module, seen: &Seen, judgement: &mut Judgement, warnings: &mut Vec<String>) {
    if report.verdict != Verdict::Pass {
        judgement.problems.push(format!("The report's own verdict is {}.", report.verdict));
    }
    let identity = module.identity();
    let reported = &report.said.identity;
    // A firmware update makes no other module.
    let is_same_module = module.commands.is_none()
        || (identity.make == reported.make && identity.model == reported.model && identity.serial == reported.serial);
    if !is_same_module || (seen.files.is_none() && seen.disks != report.seen.disks) {
        judgement.problems.push("The report is about another module: its serial number, or its disk, differs.".into());
    } else if identity.serial.is_none() && seen.disks.iter().all(|it| it.serial.is_none()) {
        warnings.push("The report may be about another module: this one has no serial number.".into());
    }
}
