//! What the state folder has on the latest sanitize, in brief.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use rmm_device::{Device, StateFolder};
use rmm_rtc::TimeOrigin;
use rmm_sanitize::{EraseStatus, ReportedBlock};
use schemars::JsonSchema;
use serde::Serialize;

use super::{RETRY_INTERVAL, Readings};
use crate::verifications::{self, LatestVerification, VerificationRecord};

const MAX_FAILED_BLOCKS: usize = 20;
/// How many of the latest verifications are searched for one that has failed.
const MAX_VERIFICATIONS: usize = 20;

#[derive(JsonSchema, Serialize)]
pub(crate) struct Records {
    /// Changes when `/api/reports` or `/api/verifications` would list something else.
    version: String,
    /// Whether the state folder has any report.
    has_reports: bool,
    /// The first 20 blocks of the failed-erase table.
    failed_blocks: Vec<ReportedBlock>,
    failed_block_count: usize,
    /// How many blocks the bad-block table has.
    bad_block_count: usize,
    /// What keeps the run from passing, even if every failed block is accepted.
    pub obstacles: Vec<String>,
    /// The verification of the latest run: one that has failed if any has, and otherwise the last.
    pub verified: Option<VerificationRecord>,
    /// The serial number of the module that all this is of.
    #[serde(skip)]
    serial: String,
    #[serde(skip)]
    run: u32,
    /// Whether the machine's clock, which dates the certificates, has had a source.
    time_is_known: bool,
    pub time_origin: TimeOrigin,
    /// If so, `verified` may lack a verification that has ended since.
    #[serde(skip)]
    pub was_verifying: bool,
}

/// All that the records depend on. Another program may add a verification, so the time is a part of it.
#[derive(PartialEq)]
pub(super) struct RecordsKey {
    ticket_of_medium: Option<String>,
    state: rmm_device::State,
    is_verifying: bool,
    tick: u128,
}

impl Readings {
    /// The latest reading, unless it is of another disk or of an earlier run. Never waits.
    pub(super) fn records(
        &self,
        device: &Arc<Device>,
        verification: Option<&LatestVerification>,
    ) -> Option<Arc<Records>> {
        let is_verifying = matches!(verification, Some(LatestVerification::Running { .. }));
        let key = RecordsKey {
            ticket_of_medium: device.media.ticket().split('.').next().map(str::to_owned),
            // A job's progress is no reason to read again.
            state: match device.media.state() {
                state if state.progress().is_some() => rmm_device::State::Bit(Default::default()),
                state => state,
            },
            is_verifying,
            tick: self.tick(RETRY_INTERVAL),
        };
        let reader = device.clone();
        let records = self.records.latest(key, move || Records::read(&reader, is_verifying))?;
        let is_current =
            records.serial == device.identity().serial.as_str() && records.run == device.media.history().runs;
        if is_current { Some(records) } else { None }
    }
}

impl Records {
    fn read(device: &Device, was_verifying: bool) -> Self {
        let folder = device.folder.path();
        let history = device.media.history();
        let dossier = history.dossier.as_ref();
        // The lists' own routes tell why a folder cannot be read.
        let reports = StateFolder::report_file_names(folder).unwrap_or_default();
        let checks = verifications::file_names(folder).unwrap_or_default();
        let mut failed_blocks = ReportedBlock::list_of(&history.table, history.geometry, Some(EraseStatus::Failed));
        let failed_block_count = failed_blocks.len();
        failed_blocks.truncate(MAX_FAILED_BLOCKS);
        let mut hasher = DefaultHasher::new();
        (folder, &reports, &checks, failed_block_count).hash(&mut hasher);
        let mut verified = verifications::read_latest(folder, &checks, MAX_VERIFICATIONS).unwrap_or_default();
        verified.retain(|check| dossier.is_some_and(|run| check.is_of(run)));
        let time_origin = rmm_rtc::host_time_origin();
        Self {
            version: format!("{:016x}", hasher.finish()),
            has_reports: !reports.is_empty(),
            failed_blocks,
            failed_block_count,
            bad_block_count: history.table.len(),
            obstacles: dossier.iter().flat_map(|it| &it.annex.obstacles).map(ToString::to_string).collect(),
            verified: verified.into_iter().max_by_key(VerificationRecord::has_failed),
            serial: device.identity().serial.to_string(),
            run: history.runs,
            time_is_known: time_origin.is_a_source(),
            time_origin,
            was_verifying,
        }
    }
}
