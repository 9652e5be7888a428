//! Where a medium stands now: by its latest run, and by the verifications since.

use std::fmt;

use serde::Serialize;

use crate::identity::{Name, plain};
use crate::record::{Record, Run, Verification};
use crate::register::latest;
use crate::{Findings, Medium};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standing {
    Verified,
    /// Only people who took part in the run have verified it.
    SelfVerified,
    Unverified,
    VerificationFailed,
    Failed,
    Unfinished,
    /// A sealed module showed no old data, but too little to pass.
    Unproven,
    /// The run overwrote only an overlay.
    Rehearsal,
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Verified => "verified",
            Self::SelfVerified => "VERIFIED BY ITS OPERATOR",
            Self::Unverified => "UNVERIFIED",
            Self::VerificationFailed => "VERIFICATION FAILED",
            Self::Failed => "FAILED",
            Self::Unfinished => "UNFINISHED",
            Self::Unproven => "NOT PROVEN",
            Self::Rehearsal => "REHEARSAL",
        })
    }
}

impl Standing {
    /// The fault that this standing is, if it is one.
    fn fault(self) -> Option<&'static str> {
        Some(match self {
            Self::Verified => return None,
            Self::SelfVerified => "only someone who took part in its run has verified it",
            Self::Unverified => "nobody has verified the medium against its latest report",
            Self::VerificationFailed => "a verification has not passed, and no full one has since",
            Self::Failed => "its latest run has failed",
            Self::Unfinished => "its latest run has not ended",
            Self::Unproven => "its latest run has not proven the erase",
            Self::Rehearsal => "its latest run was a rehearsal, which destroyed nothing",
        })
    }
}

/// Sets the standing of `medium`, whose latest `report` is of `run`, and adds its faults and warnings.
pub(crate) fn judge(
    medium: &mut Medium,
    report: &Record,
    run: &Run,
    verifications: &[(&Record, &Verification)],
    findings: &mut Findings,
) {
    let mut warnings = Vec::new();
    medium.standing = match run.verdict.as_str() {
        "pass" if run.is_overlay => Standing::Rehearsal,
        "pass" => judge_verifications(medium, report, run, verifications, &mut warnings),
        "fail" => Standing::Failed,
        "incomplete" => Standing::Unfinished,
        _ => Standing::Unproven,
    };
    let label = medium.label();
    if let Some(fault) = medium.standing.fault() {
        let is_untagged_card =
            matches!(run.name, Name::Shared(_)) && medium.asset_tag.is_none() && run.verdict != "pass";
        let hint = if is_untagged_card { "; without an asset tag, no later run can be tied to it" } else { "" };
        findings.faults.push(format!("{label}: {fault} ({}){hint}", report.path));
        return;
    }
    if !run.exceptions.is_empty() {
        warnings.push(format!("its pass has exceptions: {}", run.exceptions.join(", ")));
    }
    if run.has_unnamed_acceptance {
        warnings.push("nobody is named for a block that was accepted".into());
    }
    findings.warnings.extend(warnings.into_iter().map(|warning| format!("{label}: {warning}")));
}

fn judge_verifications(
    medium: &mut Medium,
    report: &Record,
    run: &Run,
    verifications: &[(&Record, &Verification)],
    warnings: &mut Vec<String>,
) -> Standing {
    let is_of_report = |(record, verification): &(&Record, &Verification)| match &verification.report_sha256 {
        Some(digest) => *digest == report.sha256,
        None => record.is_after(report),
    };
    let has_passed = |verification: &Verification| matches!(verification.verdict.as_str(), "pass" | "pass-sampled");
    let relevant: Vec<_> = verifications.iter().copied().filter(is_of_report).collect();
    let Some((_, last)) = latest(relevant.iter().copied()) else { return Standing::Unverified };
    if !has_passed(last) {
        return Standing::VerificationFailed;
    }
    // A pass from before a failure says nothing of the medium now.
    let last_failure = latest(relevant.iter().copied().filter(|(_, verification)| !has_passed(verification)));
    let mut passes = relevant;
    if let Some((failure, _)) = last_failure {
        warnings.push(format!("it has failed the earlier verification {}", failure.path));
        // A sample may miss what the failed verification has found.
        passes.retain(|(record, verification)| record.is_after(failure) && verification.verdict == "pass");
        if passes.is_empty() {
            return Standing::VerificationFailed;
        }
    }
    for name in passes.iter().filter_map(|(_, verification)| verification.operator.as_ref()) {
        if !medium.verified_by.contains(name) {
            medium.verified_by.push(name.clone());
        }
    }
    let took_part = |name: &String| run.people.iter().any(|other| plain(other) == plain(name));
    let has_self_check = medium.verified_by.iter().any(took_part);
    // An unnamed check does not make up for one that is known to be the operator's.
    passes.retain(|(_, verification)| verification.operator.as_ref().map_or(!has_self_check, |name| !took_part(name)));
    if passes.is_empty() {
        return Standing::SelfVerified;
    }
    if run.people.is_empty() || passes.iter().all(|(_, verification)| verification.operator.is_none()) {
        warnings.push("its operator or its checker is not named, so they may be one person".into());
    }
    if passes.iter().all(|(_, verification)| verification.verdict == "pass-sampled") {
        warnings.push("only a sample of it was verified".into());
    }
    if passes.iter().all(|(_, verification)| !verification.warnings.is_empty())
        && let Some((record, verification)) = passes.last()
    {
        warnings.extend(verification.warnings.iter().map(|warning| format!("{} warns that {warning}", record.path)));
    }
    Standing::Verified
}
