//! Finds the media of a batch that have passed before, and need no new run.
//!
//! The state folder alone is no proof: the medium may have been used elsewhere since. So it is read whole.

use std::sync::atomic::{AtomicBool, Ordering};

use rmm_device::{State, Station};
use rmm_media::{Condition, Storage};
use rmm_sanitize::FullReport;
use rmm_sanitize::verify::{Expectation, Plan, verify_while};

use super::Options;
use super::batch::MediumTask;
use crate::verify::changed_acceptances;

/// The report of the latest run on the medium of `task`, if that run has done all that `options` ask for, under the
/// same `asset_tag` and `station`.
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
    let medium: &dyn Storage = &*task.subject.opened.medium;
    let plan = Plan {
        expectation: Expectation::Completion(full.report.logical_block_size),
        geometry: full.report.geometry,
        table: &full.table(),
        sampling: None,
    };
    let Ok(before) = medium.condition() else { return Some(false) };
    let findings = verify_while(medium, &plan, |_| !stop.load(Ordering::Relaxed))?;
    let is_untouched = |after: Condition| after.write_stamp == before.write_stamp && !after.has_lost_its_name;
    Some(
        findings.is_clean()
            && changed_acceptances(full, medium).is_empty()
            && medium.condition().is_ok_and(is_untouched),
    )
}
