//! What the audit keeps of each signed record. A folder may have tens of thousands.

use jiff::Timestamp;
use rmm_media::{Description, Drive};
use rmm_sanitize::{Action, ChainLink, Custody, MediumIdentity, Participant};
use serde::Deserialize;
use serde_json::Value;

use crate::identity::Name;

pub(crate) struct Record {
    /// The JSON file's path within the folder.
    pub path: String,
    pub sha256: String,
    /// The place of the signing key among the trusted ones.
    pub key: usize,
    pub link: Option<ChainLink>,
    pub is_provisional: bool,
    pub issued: Timestamp,
    pub body: Body,
}

pub(crate) enum Body {
    Run(Box<Run>),
    Verification(Box<Verification>),
    Summary(Vec<SummaryEntry>),
    /// A kind that a later version has added. It counts only in the chain.
    Unknown,
}

pub(crate) struct Run {
    /// The run's ID, or its start time in a report that is older than IDs.
    pub id: String,
    pub verdict: String,
    pub name: Name,
    pub serial: Option<String>,
    pub medium_path: String,
    pub asset_tag: Option<String>,
    /// Everyone who is named as having taken part.
    pub people: Vec<String>,
    pub has_unnamed_acceptance: bool,
    pub exceptions: Vec<String>,
    /// Whether the run overwrote only a temporary overlay.
    pub is_overlay: bool,
}

pub(crate) struct Verification {
    pub verdict: String,
    pub operator: Option<String>,
    /// The medium that was read, if one was.
    pub name: Option<Name>,
    /// The digest of the report that it was read against.
    pub report_sha256: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Deserialize)]
pub(crate) struct SummaryEntry {
    pub path: String,
    pub serial: Option<String>,
    pub report_sha256: Option<String>,
    pub error: Option<String>,
}

#[derive(Deserialize)]
struct RunFields {
    run_id: Option<String>,
    verdict: String,
    started: Timestamp,
    medium: Description,
    drive: Option<Drive>,
    operator: Option<String>,
    asset_tag: Option<String>,
    #[serde(default)]
    participants: Vec<Participant>,
    /// A report of an older version has none, and the two fields after it tell them.
    exceptions: Option<Vec<String>>,
    #[serde(default)]
    manually_secured: Vec<Value>,
    #[serde(default)]
    drive_erase: Value,
}

#[derive(Deserialize)]
struct VerificationFields {
    verdict: String,
    operator: Option<String>,
    subject: Option<Description>,
    drive: Option<Drive>,
    report: Option<CheckedReport>,
    #[serde(default)]
    warnings: Vec<String>,
}

#[derive(Deserialize)]
struct CheckedReport {
    sha256: String,
}

impl Record {
    /// Takes what the audit needs from the signed `fields`.
    pub fn of(path: String, sha256: String, key: usize, custody: Custody, fields: &Value) -> serde_json::Result<Self> {
        let body = match fields["kind"].as_str() {
            None => Body::Run(Box::new(RunFields::deserialize(fields)?.into_run(false))),
            Some("module-run") => Body::Run(Box::new(RunFields::deserialize(fields)?.into_run(true))),
            Some("verification") => {
                let VerificationFields { verdict, operator, subject, drive, report, warnings } =
                    VerificationFields::deserialize(fields)?;
                // Only the verification of a module says what was seen.
                let is_module = fields["seen"].is_object();
                let name = subject.map(|description| Name::of(&MediumIdentity { description, drive }, is_module));
                let report_sha256 = report.map(|it| it.sha256);
                Body::Verification(Box::new(Verification { verdict, operator, name, report_sha256, warnings }))
            }
            Some("summary") => Body::Summary(Vec::deserialize(&fields["media"])?),
            Some(_) => Body::Unknown,
        };
        let issued = Timestamp::deserialize(&fields["issued"])?;
        Ok(Self { path, sha256, key, link: custody.chain, is_provisional: custody.provisional, issued, body })
    }

    /// Whether this record was made after `other`. Within one chain, the numbers are more reliable than the clock.
    pub fn is_after(&self, other: &Self) -> bool {
        match (&self.link, &other.link) {
            (Some(link), Some(other_link)) if self.key == other.key => link.number > other_link.number,
            _ => self.issued > other.issued,
        }
    }
}

impl RunFields {
    fn into_run(self, is_module: bool) -> Run {
        let exceptions = self.exceptions.clone().unwrap_or_else(|| self.older_exceptions());
        let mut people: Vec<String> = Vec::new();
        for name in self.participants.iter().filter_map(|it| it.name.as_ref()).chain(&self.operator) {
            if !people.contains(name) {
                people.push(name.clone());
            }
        }
        let mut acceptances = self.participants.iter().filter(|it| it.action == Action::Accepted);
        let has_unnamed_acceptance = acceptances.any(|it| it.name.is_none())
            || (self.participants.is_empty() && !self.manually_secured.is_empty());
        let identity = MediumIdentity { description: self.medium, drive: self.drive };
        Run {
            id: self.run_id.unwrap_or_else(|| self.started.to_string()),
            verdict: self.verdict,
            name: Name::of(&identity, is_module),
            is_overlay: identity.description.is_overlay(),
            serial: identity.description.serial,
            medium_path: identity.description.path,
            asset_tag: self.asset_tag,
            people,
            has_unnamed_acceptance,
            exceptions,
        }
    }

    fn older_exceptions(&self) -> Vec<String> {
        let candidates = [
            ("accepted-blocks", !self.manually_secured.is_empty()),
            ("hidden-area", self.medium.hidden_area == rmm_media::HiddenArea::Present),
            ("not-purged", matches!(self.drive_erase["result"].as_str(), Some("unavailable" | "failed"))),
            ("partition", self.medium.kind == rmm_media::MediumKind::Partition),
            ("rehearsal", self.medium.simulated_faults),
        ];
        candidates.into_iter().filter(|(_, applies)| *applies).map(|(exception, _)| exception.into()).collect()
    }
}
