//! Finds the media of a batch that have passed before, and need no new run.
//!
//! The state folder alone is no proof: the medium may have been used elsewhere since. So it is read whole.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};

use rmm_device::{State, Station};
use rmm_media::Storage;
use rmm_sanitize::FullReport;
use rmm_sanitize::verify::{Expectation, Plan, verify};

use super::Options;
use super::batch::MediumTask;
use super::runs::POLL_INTERVAL;

/// The report of the latest run on the medium of `task`, if that run has done all that `options` ask for, under the same
/// `asset_tag` and `station`.
pub(super) fn find(
    task: &MediumTask,
    options: &Options,
    asset_tag: Option<&String>,
    station: &Station,
) -> Option<FullReport> {
    if options.again || !options.has_several_media() || task.device.media.state() != State::SanitizePassed {
        return None;
    }
    let report = task.stored_report().ok()?;
    let full = &report.full;
    let request = task.device.media.history().dossier.as_ref()?.record.run.request;
    let is_as_asked = report.is_good()
        && request == options.request
        && (full.annex.power_cycle.is_some() || !options.power_cycle)
        && !full.report.medium.simulated_faults;
    let is_same_medium = full.medium().is_same(&task.subject.identity)
        && full.report.medium.hidden_area == task.subject.identity.description.hidden_area
        && full.annex.particulars.asset_tag.as_ref() == asset_tag;
    (is_as_asked && is_same_medium && report.key == station.key.public_key()).then_some(report.full)
}

/// Whether every byte of the medium of `task` is as the run of `full` has left it. Returns `None` once `stop` is set.
pub(super) fn still_holds(task: &MediumTask, full: &FullReport, stop: &AtomicBool) -> Option<bool> {
    let medium = task.subject.opened.medium.clone();
    let full = full.clone();
    let (sender, result) = mpsc::channel();
    // A verification cannot be stopped. It only reads, so its thread may be left behind.
    std::thread::spawn(move || sender.send(is_unchanged(&*medium, &full)));
    while !stop.load(Ordering::Relaxed) {
        match result.recv_timeout(POLL_INTERVAL) {
            Ok(is_unchanged) => return Some(is_unchanged),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Some(false),
        }
    }
    None
}

fn is_unchanged(medium: &dyn Storage, full: &FullReport) -> bool {
    let plan = Plan {
        expectation: Expectation::Completion(full.report.logical_block_size),
        geometry: full.report.geometry,
        table: &full.table(),
        sampling: None,
    };
    let Ok(before) = medium.condition() else { return false };
    verify(medium, &plan, |_| {}).is_clean()
        && crate::verify::changed_acceptances(full, medium).is_empty()
        && medium.condition().is_ok_and(|after| after.write_stamp == before.write_stamp && !after.has_lost_its_name)
}
