//! Checks that the module has media that it can serve.

use std::path::{Path, PathBuf};

use rmm_cartridge::Kind;
use rmm_cartridge::usb::{Contents, Inspection, SelectableDisk, UsbSelector};
use rmm_device::{OpenError, State, StateError};
use rmm_media::Candidate;

use super::{Finding, Installation, Subject};
use crate::StartSettings;
use crate::status::Status;

const NO_DISK_REMEDY: &str = "Plug in one disk that holds a volume, or choose and format one on the front panel.";
const BAD_MEDIA_REMEDY: &str = "Mend that, or name other media.";

#[derive(Default)]
pub(super) struct MediaFindings {
    pub findings: Vec<Finding>,
    /// The start-up error, if the state folder is its cause and not the media.
    pub state_error: Option<anyhow::Error>,
}

/// Checks the media. `status` is the module's status, if it is running.
pub(super) fn check(installation: &Installation, settings: &StartSettings, status: Option<&Status>) -> MediaFindings {
    let mut result = MediaFindings::default();
    if let Ok(Some(selector)) = settings.media.usb_selector() {
        result.findings = match status {
            Some(status) => check_status(status),
            None => vec![check_usb(installation, settings, &selector)],
        };
        return result;
    }
    // A running module's disk is not opened, nor is any media that a job is changing.
    let has_disk = settings.media.paths.iter().any(|path| is_block_device(path));
    let skips_trial_start = status.is_some_and(|status| has_disk || status.progress.is_some());
    if !skips_trial_start && let Err(error) = settings.try_start(&installation.user) {
        if error.is::<StateError>() || matches!(error.downcast_ref(), Some(OpenError::State(_))) {
            result.state_error = Some(error);
        } else {
            result.findings.push(explain_start_error(installation, settings, error));
        }
        return result;
    }
    result.findings = match (settings.media.kind(), status) {
        (Kind::Demo, _) => {
            let remedy = format!("Run `sudo rmm setup`, or set `media` in {}.", installation.config_file.display());
            vec![Finding::warning(Subject::Disks, "no media is named, so a temporary demo volume is served", remedy)]
        }
        (_, Some(status)) => check_status(status),
        (Kind::Files, None) => settings.media.paths.iter().map(|path| check_file(installation, path)).collect(),
        (Kind::Plan, None) => {
            vec![Finding::ok(Subject::Disks, format!("{} is a valid flight plan", settings.media.name()))]
        }
        (Kind::Image, None) => vec![check_image(&settings.media.paths[0], settings.media.state.as_deref())],
    };
    result
}

fn check_status(Status { state, critical, progress, media, .. }: &Status) -> Vec<Finding> {
    let mut findings = vec![match &media.why_not {
        None if *state == State::Fail.code() || *critical > 0 => Finding::problem(
            Subject::Disks,
            "the last job has failed, or the media has given errors",
            "The front panel's event log has the cause. Its self-test clears this once all is well.",
        ),
        None => Finding::ok(Subject::Disks, "the media is ready"),
        // The media is unavailable only because a job is running.
        Some(why) if progress.is_some() => Finding::ok(Subject::Disks, why),
        Some(why) if media.present => Finding::problem(Subject::Disks, why, "The front panel shows more."),
        Some(why) => Finding::problem(Subject::Disks, format!("there is no media: {why}"), NO_DISK_REMEDY),
    }];
    if let Some(warning) = &media.warning {
        findings.push(Finding::problem(Subject::Disks, warning, "Stop the module first."));
    }
    findings
}

/// The connected disks that match `selector`.
pub(super) fn matching_disks(selector: &UsbSelector) -> Vec<PathBuf> {
    Candidate::all()
        .unwrap_or_default()
        .into_iter()
        .filter(|disk| selector.matches(disk))
        .map(|disk| disk.path)
        .collect()
}

/// Checks the USB disk that `selector` would pick. A module starts without its disk, so no problem here prevents a
/// start.
fn check_usb(installation: &Installation, settings: &StartSettings, selector: &UsbSelector) -> Finding {
    let disks = matching_disks(selector);
    let inspections: Vec<_> = disks.iter().map(|path| Inspection::of(path, settings.media.state.as_deref())).collect();
    let mut choices = Vec::new();
    for (path, inspection) in disks.iter().zip(&inspections) {
        choices.push(SelectableDisk { path, inspection: Some(inspection), is_favourite: false, is_ejected: false });
    }
    let index = match selector.pick(&choices) {
        Ok(index) => index,
        Err(why) => return Finding::problem(Subject::Disks, format!("there is no media: {why}"), NO_DISK_REMEDY),
    };
    match settings.build_trial_device(vec![disks[index].clone()], &installation.user) {
        Ok(_) => Finding::ok(Subject::Disks, format!("{}: {}", disks[index].display(), inspections[index].description)),
        Err(error) => Finding::problem(Subject::Disks, format!("there is no media: {error:#}"), BAD_MEDIA_REMEDY),
    }
}

fn explain_start_error(installation: &Installation, settings: &StartSettings, error: anyhow::Error) -> Finding {
    let paths = &settings.media.paths;
    let text = if let Some(missing) = paths.iter().find(|path| !path.exists()) {
        format!("{} is not there", missing.display())
    } else if let [only] = &paths[..]
        && is_empty_file(only)
    {
        format!("{} is empty", only.display())
    } else {
        return Finding::obstacle(Subject::Disks, error, BAD_MEDIA_REMEDY);
    };
    Finding::obstacle(Subject::Disks, error, media_setting_remedy(installation)).with_text(text)
}

fn check_file(installation: &Installation, path: &Path) -> Finding {
    if is_empty_file(path) {
        Finding::warning(Subject::Disks, format!("{} is empty", path.display()), media_setting_remedy(installation))
    } else {
        Finding::ok(Subject::Disks, format!("{} is there", path.display()))
    }
}

fn check_image(path: &Path, state: Option<&Path>) -> Finding {
    let shown = path.display();
    let Inspection { kind, description, .. } = Inspection::of(path, state);
    match kind {
        Contents::Volume => Finding::ok(Subject::Disks, format!("{shown}: {description}")),
        Contents::NoVolume => {
            Finding::warning(Subject::Disks, format!("{shown} holds no volume"), "Format it on the front panel.")
        }
        _ => Finding::problem(Subject::Disks, format!("{shown}: {description}"), BAD_MEDIA_REMEDY),
    }
}

fn media_setting_remedy(installation: &Installation) -> String {
    format!("Correct `media` in {}.", installation.config_file.display())
}

fn is_empty_file(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() == 0)
}

pub(super) fn is_block_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| rmm_os::block::is_block_device(&metadata))
}
