//! Checks that the configured clocks exist, and that the machine knows the time.

use std::path::Path;

use rmm_device::Options;
use rmm_rtc::{Clock, PtpSource, Setting, TimeOrigin, TimeSource};

use super::{Finding, Installation, Subject};
use crate::StartSettings;
use crate::clock_module::{ClockModule, ModuleState};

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

pub(super) fn check(installation: &Installation, settings: &StartSettings, is_running: bool) -> Vec<Finding> {
    let options = &settings.module.options;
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
    if let Some(module) = settings.clock_module {
        findings.push(check_module(installation, module));
    }
    findings.push(check_time(installation, settings));
    findings
}

fn check_module(installation: &Installation, module: ClockModule) -> Finding {
    let file = installation.config_file.display();
    match module.state() {
        ModuleState::NoBus => Finding::problem(
            Subject::Clock,
            format!("there is no I2C bus for {module}"),
            format!(
                "Under Raspberry Pi OS, switch I2C on in raspi-config. On another board, set `clock.bus` in {file}."
            ),
        ),
        ModuleState::NotAttached => Finding::problem(
            Subject::Clock,
            format!("{module} has not answered the service"),
            format!("Check its wires and the chip's name in {file}, and restart the machine."),
        ),
        ModuleState::HasNoTime => Finding::warning(
            Subject::Clock,
            format!("{module} does not know the time"),
            "Set the clock on the front panel. If the time is lost again, the module needs a new battery.",
        ),
        ModuleState::HasTime => Finding::ok(Subject::Clock, format!("{module} knows a time")),
    }
}

fn check_time(installation: &Installation, settings: &StartSettings) -> Finding {
    let file = installation.config_file.display();
    let has_servers = !settings.time_servers.0.is_empty();
    let remedy = if has_servers {
        format!("Check `clock.servers` in {file}: none of them has given the time yet.")
    } else {
        format!("Name a time server as `clock.servers`, or a clock module with a battery as `clock.module`, in {file}.")
    };
    match rmm_rtc::host_time_origin() {
        TimeOrigin::TimeServer => Finding::ok(Subject::Clock, "the time comes from a time server"),
        TimeOrigin::HardwareClock if has_servers => {
            Finding::warning(Subject::Clock, "the time comes only from a hardware clock", remedy)
        }
        TimeOrigin::HardwareClock => Finding::ok(Subject::Clock, "the time comes from a hardware clock"),
        TimeOrigin::FrontPanel => {
            Finding::warning(Subject::Clock, "the time was set from the front panel, and reports say so", remedy)
        }
        TimeOrigin::None => Finding::warning(
            Subject::Clock,
            "there is neither a hardware clock nor a time server, so reports say that their dates are in doubt",
            format!("{remedy} Meanwhile, set the time on the front panel before a sanitize."),
        ),
    }
}
