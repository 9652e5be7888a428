//! `chain.json`: a chain's latest record, and what the next record must say.

use rmm_sanitize::ChainLink;
use serde::{Deserialize, Serialize};

use crate::state::FORMAT;

/// How many folders, and how many runs that have begun, are remembered.
const MAX_REMEMBERED: usize = 256;

#[derive(Deserialize, Serialize)]
pub(super) struct Head {
    format: u32,
    /// The latest record's number, which is 0 before the first.
    pub number: u64,
    sha256: Option<String>,
    /// The number of the latest record that was put into a folder outside the station.
    last_filed: u64,
    /// The latest of those folders, oldest first.
    folders: Vec<Folder>,
    /// The runs that have begun, and that no record names yet.
    opened: Vec<Opening>,
}

#[derive(Deserialize, Serialize)]
struct Folder {
    name: String,
    filed_since: u64,
}

#[derive(Deserialize, Serialize)]
struct Opening {
    run_id: String,
    /// The folder that has its opening report, if any has.
    folder: Option<String>,
}

impl Default for Head {
    fn default() -> Self {
        Self { format: FORMAT, number: 0, sha256: None, last_filed: 0, folders: Vec::new(), opened: Vec::new() }
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    list.push(item);
    list.drain(..list.len().saturating_sub(MAX_REMEMBERED));
}

impl Head {
    pub fn note_opening(&mut self, run_id: &str, folder: Option<String>) {
        self.opened.retain(|it| it.run_id != run_id);
        push_bounded(&mut self.opened, Opening { run_id: run_id.into(), folder });
    }

    /// The link of the next record, which goes into `folder`. A report has its `run_id`.
    pub fn next_link(&mut self, run_id: Option<&str>, folder: Option<String>) -> ChainLink {
        let number = self.number.saturating_add(1);
        self.opened.retain(|it| Some(it.run_id.as_str()) != run_id);
        let opened = self.opened.extract_if(.., |it| it.folder.is_none() || it.folder == folder);
        let opened = opened.map(|it| it.run_id).collect();
        let mut filed_since = self.last_filed.saturating_add(1);
        if let Some(name) = folder {
            match self.folders.iter().find(|it| it.name == name) {
                Some(known) => filed_since = known.filed_since,
                None => push_bounded(&mut self.folders, Folder { name, filed_since }),
            }
            self.last_filed = number;
        }
        ChainLink { number, previous: self.sha256.clone(), filed_since, opened }
    }

    /// Makes the record with the digest `sha256` the latest.
    pub fn advance(&mut self, sha256: String) {
        self.number = self.number.saturating_add(1);
        self.sha256 = Some(sha256);
    }
}
