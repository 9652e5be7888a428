//! Whether the module has media that it can serve.

use std::path::{Path, PathBuf};

use rmm_cartridge::Kind;
use rmm_cartridge::usb::{Choice, Contents, Inspection, UsbSelector};
use rmm_device::{OpenError, State, StateError};
use rmm_media::Candidate;

use super::{Finding, Installation, Subject};
use crate::StartSettings;
use crate::status::Status;

const PLUG_ONE_IN: &str = "Plug in one disk that holds a volume, or choose and format one on the front panel.";
const MEND_THE_MEDIA: &str = "Mend that, or name other media.";

#[derive(Default)]
pub(super) struct MediaFindings {
    pub findings: Vec<Finding>,
    /// The error of a start that fails for the state folder, and not for the media itself.
    pub state_error: Option<anyhow::Error>,
}

/// `status` is that of the module, if it runs.
pub(super) fn check(installation: &Installation, settings: &StartSettings, status: Option<&Status>) -> MediaFindings {
    let mut found = MediaFindings::default();
    if let Ok(Some(selector)) = settings.media.usb_selector() {
        found.findings = match status {
            Some(status) => check_status(status),
            None => vec![check_usb(installation, settings, &selector)],
        };
        return found;
    }
    // A running module's disk is left in peace, and so is any media that a job is changing.
    let has_disk = settings.media.paths.iter().any(|path| is_block_device(path));
    let is_left_alone = status.is_some_and(|status| has_disk || status.progress.is_some());
    if !is_left_alone && let Err(error) = settings.try_start(&installation.user) {
        if error.is::<StateError>() || matches!(error.downcast_ref(), Some(OpenError::State(_))) {
            found.state_error = Some(error);
        } else {
            found.findings.push(explain_refusal(installation, settings, error));
        }
        return found;
    }
    found.findings = match (settings.media.kind(), status) {
        (Kind::Demo, _) => {
            let remedy = format!("Run `sudo rmm setup`, or set `media` in {}.", installation.config_file.display());
            vec![Finding::warning(Subject::Disks, "no media is named, so a temporary demo volume is served", remedy)]
        }
        (_, Some(status)) => check_status(status),
        (Kind::Files, None) => settings.media.paths.iter().map(|path| check_file(installation, path)).collect(),
        (Kind::Image, None) => vec![check_image(&settings.media.paths[0], settings.media.state.as_deref())],
    };
    found
}

fn check_status(Status { state, critical, progress, media, .. }: &Status) -> Vec<Finding> {
    let mut findings = vec![match &media.why_not {
        None if *state == State::Fail.code() || *critical > 0 => Finding::problem(
            Subject::Disks,
            "the last job has failed, or the media has given errors",
            "The front panel's event log has the cause. Its self-test clears this once all is well.",
        ),
        None => Finding::ok(Subject::Disks, "the media is ready"),
        // The module is well, and at work.
        Some(why) if progress.is_some() => Finding::ok(Subject::Disks, why),
        Some(why) if media.present => Finding::problem(Subject::Disks, why, "The front panel shows more."),
        Some(why) => Finding::problem(Subject::Disks, format!("there is no media: {why}"), PLUG_ONE_IN),
    }];
    if let Some(warning) = &media.warning {
        findings.push(Finding::problem(Subject::Disks, warning, "Stop the module first."));
    }
    findings
}

/// The disks that are plugged in and fit `selector`.
pub(super) fn fitting_disks(selector: &UsbSelector) -> Vec<PathBuf> {
    Candidate::all().unwrap_or_default().into_iter().filter(|disk| selector.fits(disk)).map(|disk| disk.path).collect()
}

/// A module starts without its USB disk, so none of these problems keeps it from starting.
fn check_usb(installation: &Installation, settings: &StartSettings, selector: &UsbSelector) -> Finding {
    let disks = fitting_disks(selector);
    let inspections: Vec<_> = disks.iter().map(|path| Inspection::of(path, settings.media.state.as_deref())).collect();
    let mut choices = Vec::new();
    for (path, inspection) in disks.iter().zip(&inspections) {
        choices.push(Choice { path, inspection: Some(inspection), is_favourite: false, is_ejected: false });
    }
    let index = match selector.pick(&choices) {
        Ok(index) => index,
        Err(why) => return Finding::problem(Subject::Disks, format!("there is no media: {why}"), PLUG_ONE_IN),
    };
    match settings.try_module(vec![disks[index].clone()], &installation.user) {
        Ok(_) => Finding::ok(Subject::Disks, format!("{}: {}", disks[index].display(), inspections[index].description)),
        Err(error) => Finding::problem(Subject::Disks, format!("there is no media: {error:#}"), MEND_THE_MEDIA),
    }
}

fn explain_refusal(installation: &Installation, settings: &StartSettings, error: anyhow::Error) -> Finding {
    let paths = &settings.media.paths;
    let text = if let Some(missing) = paths.iter().find(|path| !path.exists()) {
        format!("{} is not there", missing.display())
    } else if let [only] = &paths[..]
        && is_empty_file(only)
    {
        format!("{} is empty", only.display())
    } else {
        return Finding::obstacle(Subject::Disks, error, MEND_THE_MEDIA);
    };
    Finding::obstacle(Subject::Disks, error, correct_media(installation)).worded(text)
}

fn check_file(installation: &Installation, path: &Path) -> Finding {
    if is_empty_file(path) {
        Finding::warning(Subject::Disks, format!("{} is empty", path.display()), correct_media(installation))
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
        _ => Finding::problem(Subject::Disks, format!("{shown}: {description}"), MEND_THE_MEDIA),
    }
}

fn correct_media(installation: &Installation) -> String {
    format!("Correct `media` in {}.", installation.config_file.display())
}

fn is_empty_file(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.is_file() && found.len() == 0)
}

pub(super) fn is_block_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| rmm_os::block::is_block_device(&found))
}
