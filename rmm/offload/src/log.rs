//! The log of one cartridge's download. `rmm download --json` prints the same fields.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use rmm_ground::{Address, Identity};
use rmm_jobs::copy_out::{Contents, Copied, FaultEffect, Findings, Listing, Outcome};
use rmm_jobs::{counted, printable};
use serde::Serialize;

use crate::Order;

#[derive(Serialize)]
pub struct Log {
    format: u32,
    kind: &'static str,
    pub(crate) tool: &'static str,
    pub(crate) started: Timestamp,
    pub(crate) issued: Timestamp,
    pub(crate) operator: Option<String>,
    pub(crate) organization: Option<String>,
    pub(crate) notes: Option<String>,
    pub module: Module,
    /// The volume's name, which may be empty.
    pub volume: String,
    /// Whether all that was asked for has been done.
    pub verdict: Verdict,
    /// Whether every file that is listed here has been read twice, and compared with each copy on its disk.
    pub verified: bool,
    #[serde(skip)]
    pub was_asked_to_verify: bool,
    pub erase: Erasure,
    /// The first of `folders`, as the user has named it.
    pub folder: String,
    /// The cartridge's folder in each place, from the root.
    pub folders: Vec<String>,
    /// How many files the cartridge lists. `files` has fewer if some were not chosen, or have failed.
    pub files_on_cartridge: usize,
    pub files: Vec<LoggedFile>,
    pub directory_faults: Vec<String>,
    pub reconnections: u32,
    /// The reasons why the download may be incomplete, or why an erase was not done.
    pub problems: Vec<String>,
    /// Whether `problems` has one that is not about the erase or the log.
    #[serde(skip)]
    pub is_incomplete: bool,
    /// Whether one of the `problems` is a flight that goes on past its entry.
    #[serde(skip)]
    pub has_lost_flight: bool,
    /// The paths of the log's JSON files. The log itself lacks this.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub logs: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    /// The log was written before an erase, and the run has not come to replace it.
    Incomplete,
}

#[derive(Serialize)]
pub struct Module {
    /// The address that the user gave, without any login.
    pub address: String,
    /// The service that the data came from.
    pub service: String,
    #[serde(flatten)]
    pub identity: Identity,
}

#[derive(Serialize)]
pub struct LoggedFile {
    /// The file's name on the module.
    pub name: String,
    /// The first of `copies`.
    pub path: String,
    pub size: u64,
    pub sha256: String,
    /// The bytes that an earlier run had left.
    pub resumed_from: u64,
    pub copies: Vec<String>,
    pub verified: bool,
    #[serde(flatten)]
    pub findings: Arc<Findings>,
}

#[derive(Serialize)]
#[serde(tag = "result", rename_all = "kebab-case")]
pub enum Erasure {
    NotAsked,
    /// The cartridge had nothing to erase.
    Empty,
    /// The erase is about to be sent.
    Begun,
    Erased {
        time: Timestamp,
    },
    /// No erase was begun.
    Refused {
        reason: String,
    },
    /// The erase was sent, and nothing shows that it has succeeded.
    Failed {
        reason: String,
    },
}

impl Erasure {
    pub(crate) fn refused(error: &anyhow::Error) -> Self {
        Self::Refused { reason: format!("{error:#}") }
    }

    /// What has become of the cartridge, in a few words.
    pub fn in_brief(&self) -> &'static str {
        match self {
            Self::NotAsked => "not erased",
            Self::Empty => "empty already",
            Self::Begun => "about to be erased",
            Self::Erased { .. } => "erased",
            Self::Refused { .. } => "NOT erased",
            Self::Failed { .. } => "NOT known to be empty",
        }
    }

    fn problem(&self) -> Option<String> {
        match self {
            Self::Refused { reason } => Some(format!("the cartridge was not erased by this download: {reason}")),
            Self::Failed { reason } => Some(format!("the copies are verified, but the erase has failed: {reason}")),
            _ => None,
        }
    }
}

fn shown(path: &Path) -> String {
    path.display().to_string()
}

impl LoggedFile {
    fn of(copied: &Copied) -> Self {
        Self {
            name: copied.name.clone(),
            path: shown(copied.path()),
            size: copied.size,
            sha256: copied.sha256.clone().unwrap_or_default(),
            resumed_from: copied.resumed_from,
            copies: copied.copies.iter().map(|copy| shown(&copy.path)).collect(),
            verified: copied.is_read_twice,
            findings: copied.findings.clone().unwrap_or_default(),
        }
    }
}

impl Log {
    pub(crate) fn opening(
        order: &Order,
        address: &Address,
        service: &Address,
        identity: Identity,
        listing: &Listing,
        started: Timestamp,
    ) -> Self {
        Self {
            format: 1,
            kind: "download",
            tool: concat!("rmm ", env!("CARGO_PKG_VERSION")),
            started,
            issued: started,
            operator: order.particulars.operator.clone(),
            organization: order.particulars.organization.clone(),
            notes: order.particulars.notes.clone(),
            module: Module { address: address.name(), service: service.name(), identity },
            volume: printable(&listing.volume.to_string()),
            verdict: Verdict::Incomplete,
            verified: false,
            was_asked_to_verify: order.verifies(),
            erase: Erasure::NotAsked,
            folder: String::new(),
            folders: Vec::new(),
            files_on_cartridge: listing.files.len(),
            files: Vec::new(),
            directory_faults: listing.faults.iter().map(|fault| fault.text.clone()).collect(),
            reconnections: 0,
            problems: Vec::new(),
            is_incomplete: true,
            has_lost_flight: listing.faults.iter().any(|fault| fault.effect == FaultEffect::LostFlight),
            logs: Vec::new(),
        }
    }

    /// Brings the log up to date with `outcome` and with its own `erase`.
    pub(crate) fn take_outcome(&mut self, outcome: &Outcome, reconnections: u32) {
        self.issued = Timestamp::now();
        self.folder = outcome.folders.first().map(|folder| shown(folder)).unwrap_or_default();
        let from_root = |folder: &PathBuf| shown(&std::path::absolute(folder).unwrap_or(folder.clone()));
        self.folders = outcome.folders.iter().map(from_root).collect();
        self.files = outcome.files.iter().map(LoggedFile::of).collect();
        self.reconnections = reconnections;
        self.problems = outcome.problems.iter().map(|problem| problem.sentence("downloaded")).collect();
        self.is_incomplete = !self.problems.is_empty();
        self.verified = !self.is_incomplete && !self.files.is_empty() && self.files.iter().all(|file| file.verified);
        self.problems.extend(self.erase.problem());
        self.verdict = match self.erase {
            Erasure::Begun => Verdict::Incomplete,
            _ if self.problems.is_empty() => Verdict::Pass,
            _ => Verdict::Fail,
        };
    }

    pub(crate) fn add_problem(&mut self, problem: String) {
        self.problems.push(problem);
        self.verdict = Verdict::Fail;
    }

    pub fn has_passed(&self) -> bool {
        self.verdict == Verdict::Pass
    }

    /// The files and their size, as in "2 files, 1.0 MiB".
    pub fn amount(&self) -> String {
        let bytes = bytesize::ByteSize(self.files.iter().map(|file| file.size).sum());
        format!("{}, {bytes}", counted(self.files.len(), "file"))
    }

    /// What the packets show, as in "2 warnings, 0 faults". `None` if no file has anything to show.
    pub fn findings_in_brief(&self) -> Option<String> {
        let count = |of: fn(&Findings) -> u64| self.files.iter().map(|file| of(&file.findings)).sum::<u64>() as usize;
        let mut parts = Vec::new();
        if count(|it| u64::from(it.contents == Contents::Recording)) > 0 {
            parts.push(counted(count(Findings::warning_count), "warning"));
            parts.push(counted(count(Findings::fault_count), "fault"));
        }
        let without_packets = count(|it| u64::from(matches!(it.contents, Contents::Blank | Contents::Other)));
        if without_packets > 0 {
            parts.push(format!("{} without any packet", counted(without_packets, "file")));
        }
        if parts.is_empty() { None } else { Some(parts.join(", ")) }
    }
}
