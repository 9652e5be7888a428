//! Verifies the medium that a running module serves, against the report of its latest run.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, ensure};
use jiff::Timestamp;
use rmm_device::{Device, SanitizedMedium, StateFolder};
use rmm_sanitize::{History, Particulars};

use super::record::Record;
use super::{Concerns, Options, Outcome, Subject, medium, report};
use crate::filing::file_numbered;
use crate::keys::trusted_keys;
use crate::signed;

/// The folder of the verifications' records, within a station's folder or a state folder.
pub const VERIFICATIONS: &str = "verifications";

/// A verification of a module's medium. Hosts keep their access meanwhile, and any write of theirs ends it.
pub struct InsertedCheck {
    device: Arc<Device>,
    medium: SanitizedMedium,
    bytes_done: AtomicU64,
}

impl InsertedCheck {
    /// Fails unless the medium's latest sanitize has passed.
    pub fn new(device: Arc<Device>) -> Result<Self, rmm_device::Error> {
        Ok(Self { medium: device.media.sanitized_medium()?, device, bytes_done: AtomicU64::default() })
    }

    /// The media's ticket when this was made.
    pub fn ticket(&self) -> &str {
        &self.medium.ticket
    }

    pub fn bytes_done(&self) -> u64 {
        self.bytes_done.load(Ordering::Relaxed)
    }

    pub fn size(&self) -> u64 {
        self.medium.raw.size()
    }

    /// Reads the whole medium, and signs the record into the state folder. Returns the record's path.
    pub fn run(&self, particulars: Particulars) -> anyhow::Result<PathBuf> {
        let started = Timestamp::now();
        let SanitizedMedium { raw, identity, report: files, station, ticket } = &self.medium;
        let state = self.device.folder.path();
        let subject = Subject {
            raw: raw.clone(),
            identity: identity.clone(),
            history: History::of(&**raw, identity, StateFolder::read_dossier(state)?)?,
            block_size: self.device.media.block_size(),
            state: Some(state.to_owned()),
            power_cycle: None,
        };
        let options = Options { particulars, ..Options::default() };
        let mut concerns = Concerns::default();
        let file = signed::read(&files.json)?;
        let trusted = trusted_keys(None, Some(state))?;
        let report = report::check(&files.json, &file, &trusted, Some(state), Some(&subject), &mut concerns)?;

        let is_unchanged = || self.device.media.ticket() == *ticket;
        let go_on = |offset| {
            self.bytes_done.store(offset, Ordering::Relaxed);
            is_unchanged()
        };
        let findings = medium::read(&subject, report.as_ref().map(|it| &it.full), &options, &mut concerns, go_on);
        ensure!(is_unchanged(), "the medium was written, erased or taken out while it was read");

        let outcome = Outcome::new(concerns, report, Some(findings?), false);
        let record = Record::new(&outcome, started, Some(&subject), &options);
        let filed = file_numbered(station, &record, &state.join(VERIFICATIONS), "verify");
        Ok(filed.context("the medium was read, but the record cannot be stored")?.path)
    }
}
