//! `rmm verify`: a second opinion on an erased medium, and on its report.

mod print;
mod report;

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use jiff::Timestamp;
use rmm_cartridge::Opened;
use rmm_cartridge::state_home::default_station_folder;
use rmm_device::Station;
use rmm_media::{Access, Description, Drive, HiddenArea, Storage};
use rmm_sanitize::verify::{Expectation, Findings, Plan, Sampling, verify};
use rmm_sanitize::{FullReport, MediumIdentity, Particulars, Standing};
use serde::Serialize;

use crate::output::{self, Verdict};
use crate::{cli, signed};
use report::CheckedReport;

#[derive(Default, Serialize)]
struct Outcome {
    /// `pass`, `pass-sampled`, `report-only` or `fail`.
    verdict: &'static str,
    sampled: bool,
    /// What is wrong with the report, or with what is known of the medium.
    problems: Vec<String>,
    warnings: Vec<String>,
    report: Option<CheckedReport>,
    medium: Option<Findings>,
    /// Where the signed record is.
    #[serde(skip_serializing_if = "Option::is_none")]
    record: Option<PathBuf>,
}

/// What is signed of a verification.
#[derive(Serialize)]
struct Record<'a> {
    format: u32,
    kind: &'static str,
    tool: &'static str,
    started: Timestamp,
    issued: Timestamp,
    #[serde(flatten)]
    particulars: Particulars,
    subject: Option<&'a Description>,
    drive: Option<&'a Drive>,
    /// The bytes of `--expect`. Without it, what step j leaves.
    expected: Option<String>,
    #[serde(flatten)]
    outcome: &'a Outcome,
}

pub fn run(arguments: &cli::Verify) -> anyhow::Result<Verdict> {
    if let Some(path) = arguments.media.as_ref().filter(|path| path.extension().is_some_and(|it| it == "json")) {
        output::warn(format_args!("{} is read as a medium; a report goes after --report", path.display()));
    }
    if let Some(state) = arguments.state.as_ref().filter(|state| !state.is_dir()) {
        output::warn(format_args!(
            "there is no state folder {}, so no key or bad block is taken from it",
            state.display()
        ));
    }
    arguments.record.iter().try_for_each(|json| signed::check_new(json, "record"))?;
    let open = |path: &Path| Opened::open(path, Access::Inspect, arguments.state.as_deref());
    let started = Timestamp::now();
    let opened = arguments.media.as_deref().map(open).transpose()?;
    let identity = opened.as_ref().map(Opened::identity).transpose()?;
    let medium = opened.as_ref().zip(identity.as_ref());
    let state = arguments.state.as_deref().or(opened.as_ref().and_then(|opened| opened.state.as_deref()));

    let mut outcome = Outcome { sampled: arguments.sample.is_some(), ..Outcome::default() };
    let check = |path: &PathBuf| report::check(path, arguments.public_key.as_deref(), state, medium, &mut outcome);
    let report = arguments.report.as_ref().map(check).transpose()?.flatten();
    if let Some((opened, identity)) = medium {
        read_medium(opened, identity, report.as_ref(), arguments, &mut outcome)?;
    }
    let is_good = outcome.problems.is_empty() && outcome.medium.as_ref().is_none_or(Findings::is_clean);
    outcome.verdict = match (is_good, &outcome.medium, outcome.sampled) {
        (false, ..) => "fail",
        (true, None, _) => "report-only",
        (true, Some(_), true) => "pass-sampled",
        (true, Some(_), false) => "pass",
    };

    let record = Record {
        format: 1,
        kind: "verification",
        tool: concat!("rmm ", env!("CARGO_PKG_VERSION")),
        started,
        issued: Timestamp::now(),
        particulars: arguments.signer.particulars(),
        subject: identity.as_ref().map(|it| &it.description),
        drive: identity.as_ref().and_then(|it| it.drive.as_ref()),
        expected: arguments.expect.as_ref().map(|pattern| hex::encode(&pattern.0)),
        outcome: &outcome,
    };
    let is_asked_for = arguments.record.is_some() || arguments.signer.station.is_some();
    let (file, saved) = match (is_asked_for || opened.is_some()).then(|| save(&record, arguments, state)).transpose() {
        Ok(file) => (file, Ok(())),
        Err(error) if is_asked_for => (None, Err(error)),
        Err(error) => {
            output::warn(format_args!("no signed record is left: {error:#}"));
            (None, Ok(()))
        }
    };
    outcome.record = file;
    if arguments.json { output::print_json(&outcome) } else { print::print(&outcome) }?;
    saved.map(|()| Verdict::good_if(is_good))
}

/// Signs with the station's key if one is named, or else the module's where we may, or else the user's own station's.
fn save(record: &Record<'_>, arguments: &cli::Verify, state: Option<&Path>) -> anyhow::Result<PathBuf> {
    let is_writable = |it: &Station| rustix::fs::access(&it.folder, rustix::fs::Access::WRITE_OK).is_ok();
    let station = match (&arguments.signer.station, state.and_then(Station::of_module).filter(is_writable)) {
        (Some(folder), _) => Station::open(folder)?,
        (None, Some(module)) => module,
        (None, None) => Station::open(&default_station_folder()?)?,
    };
    let numbered = || signed::numbered(&station.folder.join("verifications"), "verify");
    let file = arguments.record.clone().map_or_else(numbered, Ok)?;
    signed::write_document(&file, record, &station.key).map(|()| file)
}

fn read_medium(
    opened: &Opened,
    identity: &MediumIdentity,
    report: Option<&FullReport>,
    arguments: &cli::Verify,
    outcome: &mut Outcome,
) -> anyhow::Result<()> {
    let size = opened.medium.size();
    let history = &opened.history;
    ensure!(size > 0, "{} is empty", opened.path.display());
    if history.unfinished.is_some() && arguments.expect.is_none() {
        outcome.problems.push(match &history.dossier {
            Some(dossier) => format!("the state folder has the latest sanitize as \"{}\"", dossier.verdict()),
            None => "the medium's label says that its latest sanitize has not passed, or is damaged".into(),
        });
    }
    if identity.description.hidden_area == HiddenArea::Present {
        outcome.warnings.push("THE DRIVE HAS A HIDDEN AREA, which was not read".into());
    }
    let (geometry, table, block_size) =
        match (report.filter(|it| it.medium().is_same_or_a_copy(identity)), &history.dossier) {
            (Some(full), _) => (full.report.geometry, full.table(), full.report.logical_block_size),
            (None, Some(saved)) => (history.geometry, history.table.clone(), saved.record.run.block_size),
            (None, None) => {
                if history.table.with_standing(Standing::Accepted).next().is_some() && arguments.expect.is_none() {
                    outcome.problems.push(
                    "only the medium's own label says that blocks were accepted; give the report, or the state folder"
                        .into(),
                );
                }
                (history.needed_geometry().unwrap_or_default(), history.table.clone(), opened.block_size())
            }
        };
    let plan = Plan {
        expectation: arguments
            .expect
            .clone()
            .map_or(Expectation::Completion(block_size), |it| Expectation::Pattern(it.0)),
        geometry,
        table: &table,
        sampling: arguments.sample.map(|one_in| Sampling { one_in, seed: RandomState::new().hash_one(size) }),
    };
    let bar = output::progress_bar(size);
    let before = opened.medium.condition()?;
    outcome.medium = Some(verify(&*opened.medium, &plan, |offset| bar.set_position(offset)));
    let after = opened.medium.condition()?;
    if opened.medium.current_size()? != size {
        outcome.problems.push("the medium has more or fewer bytes than were read".into());
    } else if after.write_stamp != before.write_stamp || after.has_lost_its_name {
        outcome.problems.push("the medium was written or replaced while it was read".into());
    }
    outcome
        .warnings
        .extend(after.other_user.map(|user| format!("the medium is {user}, which may write to it at any time")));
    Ok(())
}
