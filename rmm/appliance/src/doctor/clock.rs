//! Checks that the configured clocks exist, and that the machine knows the time.

use std::path::Path;

use rmm_device::Options;
use rmm_rtc::{Clock, PtpSource, Setting, TimeSource};

use super::{Finding, Installation, Subject};

/// The device files of the clocks that the module opens when it starts.
pub(super) fn device_files(options: &Options) -> Vec<&Path> {
    let mut paths = Vec::new();
    match &options.clock {
        TimeSource::Off => return paths,
        TimeSource::System => {}
        TimeSource::Hardware(path) => paths.push(path.as_path()),
    }
    if let Some(PtpSource::Hardware { path, .. }) = &options.ptp {
        paths.push(path);
    }
    paths
}

pub(super) fn check(installation: &Installation, options: &Options, is_running: bool) -> Vec<Finding> {
    let mut findings = Vec::new();
    let missing = device_files(options).into_iter().find(|path| !path.exists());
    // Only one process at a time can open a hardware clock, so it is not opened while the module runs.
    if (missing.is_some() || !is_running)
        && let Err(error) = Clock::open(&options.clock, options.ptp.as_ref(), Setting::Ptp)
    {
        let remedy = format!("Fit one, or take it out of {}.", installation.config_file.display());
        let mut finding = Finding::obstacle(Subject::Clock, error, remedy);
        if let Some(path) = missing {
            finding = finding.with_text(format!("this machine has no clock {}", path.display()));
        }
        findings.push(finding);
    }
    findings.push(if rmm_rtc::is_host_time_known() {
        Finding::ok(Subject::Clock, "the time comes from a hardware clock or a time server")
    } else {
        Finding::warning(
            Subject::Clock,
            "there is neither a hardware clock nor a time server, so reports say that their dates are in doubt",
            "Fit a clock with a battery. Meanwhile, set the time on the front panel before a sanitize.",
        )
    });
    findings
}
