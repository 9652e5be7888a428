//! Sorts the records by medium.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use jiff::Timestamp;
use serde::Serialize;

use crate::Findings;
use crate::identity::{Name, plain_tag};
use crate::record::{Body, Record, Run, SummaryEntry, Verification};
use crate::standing::{self, Standing};

#[derive(Serialize)]
pub struct Medium {
    /// The tag in the latest report that has one.
    pub asset_tag: Option<String>,
    pub serial: Option<String>,
    /// The path or the address under which it was last sanitized.
    pub path: String,
    pub standing: Standing,
    /// The exceptions of its latest run.
    pub exceptions: Vec<String>,
    /// Everyone who is named in its latest run.
    pub sanitized_by: Vec<String>,
    /// Everyone who is named in a passed verification of that run.
    pub verified_by: Vec<String>,
    /// Each run's latest report. The last is the medium's latest.
    pub runs: Vec<RunEntry>,
    pub verifications: Vec<VerificationEntry>,
}

#[derive(Serialize)]
pub struct RunEntry {
    pub run_id: String,
    pub verdict: String,
    pub issued: Timestamp,
    pub people: Vec<String>,
    pub report: String,
}

#[derive(Serialize)]
pub struct VerificationEntry {
    pub verdict: String,
    pub issued: Timestamp,
    pub operator: Option<String>,
    pub record: String,
}

/// The records about one medium.
#[derive(Default)]
pub(crate) struct Case<'a> {
    pub reports: Vec<(&'a Record, &'a Run)>,
    pub verifications: Vec<(&'a Record, &'a Verification)>,
}

impl Medium {
    /// How findings name the medium.
    pub fn label(&self) -> String {
        let name = self.serial.as_ref().unwrap_or(&self.path);
        self.asset_tag.as_ref().map_or_else(|| name.clone(), |tag| format!("{tag} ({name})"))
    }
}

/// The latest of `records`.
pub(crate) fn latest<'a, T>(records: impl Iterator<Item = (&'a Record, &'a T)>) -> Option<(&'a Record, &'a T)> {
    records.reduce(|latest, next| if next.0.is_after(latest.0) { next } else { latest })
}

pub(crate) fn build(records: &[Record], findings: &mut Findings) -> Vec<Medium> {
    let cases = sort_by_medium(records, findings);
    let mut media = Vec::new();
    let mut owners_of_tags: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    for case in &cases {
        let Some(medium) = describe(case, findings) else { continue };
        let tags: BTreeSet<_> =
            case.reports.iter().filter_map(|(_, run)| run.asset_tag.as_deref().map(plain_tag)).collect();
        if tags.len() > 1 {
            findings.warnings.push(format!("{} has had {} different asset tags", medium.label(), tags.len()));
        }
        // A tag that was mistyped is mended by a later run with the right one.
        if let Some(tag) = &medium.asset_tag {
            owners_of_tags.entry(plain_tag(tag)).or_default().push(media.len());
        }
        media.push(medium);
    }
    for owners in owners_of_tags.values().filter(|owners| owners.len() > 1) {
        let labels: Vec<_> = owners.iter().map(|&index| media[index].label()).collect();
        findings.faults.push(format!("one asset tag is on {} media: {}", labels.len(), labels.join(", ")));
    }
    check_summaries(records, &cases, findings);
    media.sort_by(|a, b| {
        a.asset_tag.cmp(&b.asset_tag).then_with(|| a.serial.cmp(&b.serial)).then_with(|| a.path.cmp(&b.path))
    });
    media
}

pub(crate) fn runs_in(records: &[Record]) -> impl Iterator<Item = (&Record, &Run)> {
    records.iter().filter_map(|record| match &record.body {
        Body::Run(run) => Some((record, &**run)),
        _ => None,
    })
}

/// Groups the runs by medium, and gives each verification to the medium of its report, or else to the one that it read.
fn sort_by_medium<'a>(records: &'a [Record], findings: &mut Findings) -> Vec<Case<'a>> {
    let newer_names: BTreeMap<_, _> =
        runs_in(records).filter_map(|(_, run)| Some((run.name.older_form(&run.medium_path)?, &run.name))).collect();
    let best_name = |name: &'a Name| newer_names.get(name).copied().unwrap_or(name);
    let mut tags_of_runs = HashMap::new();
    for (_, run) in runs_in(records) {
        if let Some(tag) = &run.asset_tag {
            tags_of_runs.insert(&run.id, tag);
        }
    }
    let mut cases: Vec<Case<'_>> = Vec::new();
    let mut case_of_name = BTreeMap::new();
    let mut case_of_report = HashMap::new();
    for (record, run) in runs_in(records) {
        // Only a tag tells that two runs on a shared name were on one medium. So no card covers another's failure.
        let distinction = match (&run.name, tags_of_runs.get(&run.id)) {
            (Name::Own(_), _) => None,
            (Name::Shared(_), Some(tag)) => Some(plain_tag(tag)),
            (Name::Shared(_), None) => Some(run.id.clone()),
        };
        let index = *case_of_name.entry((best_name(&run.name), distinction)).or_insert(cases.len());
        cases.resize_with(cases.len().max(index + 1), Case::default);
        cases[index].reports.push((record, run));
        case_of_report.insert(&record.sha256, index);
    }
    for record in records {
        let Body::Verification(verification) = &record.body else { continue };
        let Some(name) = &verification.name else { continue };
        let by_name = case_of_name.get(&(best_name(name), None));
        let index = match &verification.report_sha256 {
            Some(digest) => case_of_report.get(digest),
            None => by_name,
        };
        let has_read_another = |index: &usize| {
            by_name.is_some_and(|other| other != index)
                || cases[*index].reports.iter().all(|(_, run)| run.name.is_another_image_than(name))
        };
        match index {
            Some(index) if has_read_another(index) => {
                findings.warnings.push(format!(
                    "{} has read one medium against another's report, and counts for neither",
                    record.path
                ));
            }
            Some(&index) => cases[index].verifications.push((record, verification)),
            None if verification.report_sha256.is_some() => {
                findings.faults.push(format!("{}: the report that it has checked is not in the folder", record.path));
            }
            None if verification.verdict == "fail" => {
                findings
                    .faults
                    .push(format!("{}: a medium has failed this verification, and has no run here", record.path));
            }
            None => findings.warnings.push(format!("{} names no report, and cannot be tied to a run", record.path)),
        }
    }
    cases
}

fn describe(case: &Case<'_>, findings: &mut Findings) -> Option<Medium> {
    let (report, run) = latest(case.reports.iter().copied())?;
    let tagged = latest(case.reports.iter().copied().filter(|(_, run)| run.asset_tag.is_some()));
    let mut reports_of_runs: Vec<(&Record, &Run)> = Vec::new();
    for &(record, other) in &case.reports {
        match reports_of_runs.iter_mut().find(|(_, listed)| listed.id == other.id) {
            Some(listed) if record.is_after(listed.0) => *listed = (record, other),
            Some(_) => {}
            None => reports_of_runs.push((record, other)),
        }
    }
    reports_of_runs.sort_by_key(|(_, other)| other.id == run.id);
    let run_entry = |(record, run): (&Record, &Run)| RunEntry {
        run_id: run.id.clone(),
        verdict: run.verdict.clone(),
        issued: record.issued,
        people: run.people.clone(),
        report: record.path.clone(),
    };
    let verification_entry = |&(record, verification): &(&Record, &Verification)| VerificationEntry {
        verdict: verification.verdict.clone(),
        issued: record.issued,
        operator: verification.operator.clone(),
        record: record.path.clone(),
    };
    let mut medium = Medium {
        asset_tag: tagged.and_then(|(_, run)| run.asset_tag.clone()),
        serial: run.serial.clone(),
        path: run.medium_path.clone(),
        standing: Standing::Unverified,
        exceptions: run.exceptions.clone(),
        sanitized_by: run.people.clone(),
        verified_by: Vec::new(),
        runs: reports_of_runs.into_iter().map(run_entry).collect(),
        verifications: case.verifications.iter().map(verification_entry).collect(),
    };
    standing::judge(&mut medium, report, run, &case.verifications, findings);
    Some(medium)
}

/// Adds a fault for each medium of a batch that has no report here.
fn check_summaries(records: &[Record], cases: &[Case<'_>], findings: &mut Findings) {
    let digests: BTreeSet<_> = runs_in(records).map(|(record, _)| &record.sha256).collect();
    for summary in records {
        let Body::Summary(entries) = &summary.body else { continue };
        for SummaryEntry { path, serial, report_sha256, error } in entries {
            let is_later_run = |&(record, run): &(&Record, &Run)| {
                record.is_after(summary) && run.serial == *serial && (serial.is_some() || run.medium_path == *path)
            };
            let fault = match (report_sha256, error) {
                (Some(digest), _) if !digests.contains(digest) => "its report is not in the folder",
                (None, Some(error)) if !cases.iter().any(|case| case.reports.iter().any(is_later_run)) => error,
                _ => continue,
            };
            findings.faults.push(format!("{} lists {path}, which is not done: {fault}", summary.path));
        }
    }
}
