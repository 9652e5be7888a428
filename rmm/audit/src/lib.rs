//! The register of a folder of signed records, and its faults.
//!
//! An audit reads nothing but the folder, and trusts nothing but the keys that it is given. This crate prints nothing.
//!
//! This crate is not part of the stable library interface.

#![doc(hidden)]

mod chain;
mod export;
mod files;
mod identity;
mod record;
mod register;
mod standing;

use std::path::Path;

use jiff::Timestamp;
use rmm_jobs::Progress;
use rmm_sanitize::PublicKey;
use serde::Serialize;

pub use chain::Chain;
pub use register::{Medium, RunEntry, VerificationEntry};
pub use standing::Standing;

/// What no audit of a folder can show.
const LIMITS: [&str; 4] = [
    "Records may be missing from the end of a chain. Compare its last number and digest with the station's chain.json, whose list `opened` must be empty.",
    "Whoever holds a station's secret key can sign a whole other chain.",
    "A medium that was never sanitized leaves no record. Compare the register with your inventory.",
    "Names, tags and times are as the station was told them, and a medium may have been used since its last record.",
];

#[derive(Serialize)]
pub struct Audit {
    /// Whether there is no fault.
    pub ok: bool,
    pub folder: String,
    pub issued: Timestamp,
    #[serde(flatten)]
    pub findings: Findings,
    pub chains: Vec<Chain>,
    /// The paths of the records that are in no chain, such as those of an older version.
    pub unchained: Vec<String>,
    pub media: Vec<Medium>,
}

/// What an audit has to say, each as a sentence.
#[derive(Default, Serialize)]
pub struct Findings {
    /// Each of these fails the audit.
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
    pub cannot_know: Vec<String>,
}

/// Audits the records in `folder` and its subfolders, which one of the `keys` must have signed.
pub fn audit(folder: &Path, keys: &[PublicKey], progress: &dyn Progress) -> anyhow::Result<Audit> {
    let mut findings = Findings::default();
    let records = files::read_all(folder, keys, &mut findings, progress)?;
    let chains = chain::check_all(&records, keys, &mut findings);
    let media = register::build(&records, &mut findings);
    if media.is_empty() {
        findings.faults.push("the folder has no report of a run".into());
    }
    let is_unchained = |record: &&record::Record| record.link.is_none() && !record.is_provisional;
    let unchained: Vec<_> = records.iter().filter(is_unchained).map(|it| it.path.clone()).collect();
    if !unchained.is_empty() {
        let limit = "An unchained record can be removed, or get another's PDF, without a trace.";
        findings.cannot_know.push(limit.into());
    }
    findings.cannot_know.extend(LIMITS.map(String::from));
    let folder = folder.display().to_string();
    Ok(Audit { ok: findings.faults.is_empty(), folder, issued: Timestamp::now(), findings, chains, unchained, media })
}

impl Audit {
    /// The verdict in a sentence.
    pub fn verdict(&self) -> String {
        let media = if self.media.len() == 1 { "1 medium".into() } else { format!("{} media", self.media.len()) };
        if !self.ok {
            return format!(
                "FAIL: {}, in the records of {media}.",
                rmm_jobs::counted(self.findings.faults.len(), "fault")
            );
        }
        let warnings = match self.findings.warnings.len() {
            0 => String::new(),
            count => format!(", with {}", rmm_jobs::counted(count, "warning")),
        };
        format!("PASS{warnings}: no fault in the records of {media}. Each has passed, and was verified.")
    }
}
