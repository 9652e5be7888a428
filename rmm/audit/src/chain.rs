//! Checks that each key's records follow one another without a gap.

use std::collections::HashSet;
use std::fmt;

use rmm_sanitize::{ChainLink, PublicKey};
use serde::Serialize;

use crate::Findings;
use crate::record::Record;
use crate::register::runs_in;

/// The part of one key's chain that is in the folder.
#[derive(Serialize)]
pub struct Chain {
    pub public_key: PublicKey,
    pub first: u64,
    pub last: u64,
    /// The digest of the last record.
    pub last_sha256: String,
}

impl fmt::Display for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { public_key, first, last, last_sha256 } = self;
        write!(f, "Records {first} to {last} of the key {public_key}. The last has the SHA-256 digest {last_sha256}.")
    }
}

pub(crate) fn check_all(records: &[Record], keys: &[PublicKey], findings: &mut Findings) -> Vec<Chain> {
    check_opened_runs(records, findings);
    let mut chains = Vec::new();
    for (place, &key) in keys.iter().enumerate() {
        let of_key = records.iter().filter(|record| record.key == place);
        let mut linked: Vec<_> = of_key.filter_map(|record| Some((record.link.as_ref()?, record))).collect();
        linked.sort_by_key(|(link, _)| link.number);
        chains.extend(check(key, &linked, findings));
    }
    chains
}

/// Adds a fault for each run that a record says has begun, and that has no report here.
fn check_opened_runs(records: &[Record], findings: &mut Findings) {
    let ids: HashSet<_> = runs_in(records).map(|(_, run)| &run.id).collect();
    for record in records {
        for id in record.link.iter().flat_map(|link| &link.opened).filter(|id| !ids.contains(id)) {
            findings.faults.push(format!(
                "the run {id} began before {}, and has no report here; the station keeps it in its records/ folder",
                record.path
            ));
        }
    }
}

/// Checks the `linked` records of `key`, which are in the order of their numbers.
fn check(key: PublicKey, linked: &[(&ChainLink, &Record)], findings: &mut Findings) -> Option<Chain> {
    let (first, first_record) = linked.first()?;
    let (last, last_record) = linked.last()?;
    if first.filed_since < first.number {
        findings.faults.push(missing(first.filed_since, first.number, first_record));
    }
    if first.filed_since > 1 {
        findings.cannot_know.push(format!(
            "The key {:.8} has put its records before number {} elsewhere, so nothing is known of those. The audit of the folder before must end just there.",
            key.to_string(),
            first.filed_since
        ));
    }
    for pair in linked.windows(2) {
        let [(before, record_before), (link, record)] = pair else { continue };
        if link.number == before.number {
            let fault = format!("{} and {} both have the number {}", record_before.path, record.path, link.number);
            findings.faults.push(fault);
        } else if link.number - before.number > 1 {
            findings.faults.push(missing(before.number + 1, link.number, record));
        } else if link.previous.as_ref() != Some(&record_before.sha256) {
            findings.faults.push(format!(
                "{} does not follow {}, but another record of that number",
                record.path, record_before.path
            ));
        }
    }
    Some(Chain { public_key: key, first: first.number, last: last.number, last_sha256: last_record.sha256.clone() })
}

/// The fault that the records from `first` on are missing, up to the record `next` with the number `next_number`.
fn missing(first: u64, next_number: u64, next: &Record) -> String {
    let last = next_number - 1;
    let records = if first == last { format!("record {first} is") } else { format!("records {first} to {last} are") };
    format!("a gap in the chain: {records} missing before {}; the station keeps each in its records/ folder", next.path)
}
