//! Reads the medium, using the best available bad-block map.

use std::hash::{BuildHasher, RandomState};

use anyhow::Context;
use rmm_media::{BlockSize, Geometry, HiddenArea};
use rmm_sanitize::verify::{Expectation, Findings, Plan, Sampling, verify_while};
use rmm_sanitize::{EraseStatus, FullReport, Table};

use super::{Concerns, Options, Subject};

/// Where the volume lies on the medium.
struct VolumeLayout {
    geometry: Geometry,
    table: Table,
    block_size: BlockSize,
}

/// Reads `subject` and compares it with the expected contents. Adds any reason to doubt the result to `concerns`. The
/// signature of `report` must have been checked already. `go_on` gets the offset reached, and stops the reading with
/// `false`.
pub(super) fn read(
    subject: &Subject,
    report: Option<&FullReport>,
    options: &Options,
    concerns: &mut Concerns,
    go_on: impl FnMut(u64) -> bool,
) -> anyhow::Result<Findings> {
    let Subject { raw, identity, history, .. } = subject;
    let size = raw.size();
    if history.unfinished.is_some() && options.pattern.is_none() {
        concerns.problems.push(match &history.dossier {
            Some(dossier) => format!("the state folder has the latest sanitize as \"{}\"", dossier.verdict()),
            None => "the medium's label says that its latest sanitize has not passed, or is damaged".into(),
        });
    }
    if identity.description.hidden_area == HiddenArea::Present {
        concerns.warnings.push("THE DRIVE HAS A HIDDEN AREA, which was not read".into());
    }
    let layout = find_layout(subject, report, options, concerns);
    let plan = Plan {
        expectation: match &options.pattern {
            Some(pattern) => Expectation::Pattern(pattern.clone()),
            None => Expectation::Completion(layout.block_size),
        },
        geometry: layout.geometry,
        table: &layout.table,
        sampling: options.sample.map(|one_in| Sampling { one_in, seed: RandomState::new().hash_one(size) }),
    };

    let before = raw.condition()?;
    let findings = verify_while(&**raw, &plan, go_on).context("the reading was stopped")?;
    let after = raw.condition()?;
    if raw.current_size()? != size {
        concerns.problems.push("the medium has more or fewer bytes than were read".into());
    } else if after.write_stamp != before.write_stamp || after.has_lost_its_name {
        concerns.problems.push("the medium was written or replaced while it was read".into());
    }
    if let Some(user) = after.other_user {
        concerns.warnings.push(format!("the medium is {user}, which may write to it at any time"));
    }
    Ok(findings)
}

/// Takes the layout from a report about this medium, or else from the state folder, or else from the label.
fn find_layout(
    subject: &Subject,
    report: Option<&FullReport>,
    options: &Options,
    concerns: &mut Concerns,
) -> VolumeLayout {
    if let Some(full) = report
        && full.medium().is_same_or_a_copy(&subject.identity)
    {
        let report = &full.report;
        return VolumeLayout { geometry: report.geometry, table: full.table(), block_size: report.logical_block_size };
    }
    let history = &subject.history;
    let table = history.table.clone();
    if let Some(saved) = &history.dossier {
        return VolumeLayout { geometry: history.geometry, table, block_size: saved.record.run.block_size };
    }
    // Anyone can write a label, so it does not prove that the operator accepted a block.
    if table.with_standing(EraseStatus::Accepted).next().is_some() && options.pattern.is_none() {
        let problem =
            "only the medium's own label says that blocks were accepted; give the report, or the state folder";
        concerns.problems.push(problem.into());
    }
    let geometry = history.needed_geometry().unwrap_or_default();
    VolumeLayout { geometry, table, block_size: subject.block_size }
}
