//! Checks that the module's user may access the media and the devices, and says how to grant access.

use std::io;
use std::path::Path;

use rmm_cartridge::Kind;
use rmm_cartridge::state_home::SYSTEM_STATE_HOME;
use rmm_cartridge::usb::UsbSelector;

use super::media::{is_block_device, matching_disks};
use super::{Finding, Installation, Subject, clock};
use crate::{StartSettings, system};

/// A program that says whether the udev rule gives a disk to the service.
const SPARE_DISK_PROGRAM: &str = "/usr/lib/rmm/spare-disk";

/// Checks access to the media and the clocks. Missing files are reported by other checks.
pub(super) fn check(installation: &Installation, settings: &StartSettings) -> Vec<Finding> {
    let media = &settings.media;
    let mut findings = Vec::new();
    if let Ok(Some(selector)) = media.usb_selector() {
        for disk in matching_disks(&selector) {
            if let Some(finding) = check_usb_disk(installation, &selector, &disk, !media.read_only) {
                findings.push(finding);
            }
        }
    } else {
        let needs_write = !media.read_only && media.kind() == Kind::Image;
        for path in &media.paths {
            if let Some(finding) = check_file(installation, path, needs_write) {
                findings.push(finding);
            }
        }
    }
    for path in clock::device_files(&settings.module.options) {
        if let Some(finding) = check_file(installation, path, false) {
            findings.push(finding);
        }
    }
    findings
}

fn check_usb_disk(
    installation: &Installation,
    selector: &UsbSelector,
    disk: &Path,
    needs_write: bool,
) -> Option<Finding> {
    let is_used_by_system = installation.is_service()
        && installation.user.check_access(disk, true).is_err()
        && system::run(&[SPARE_DISK_PROGRAM, &disk.to_string_lossy()]).is_err();
    if !is_used_by_system {
        return check_file(installation, disk, needs_write);
    }
    let text = format!("{} is mounted, or in /etc/fstab, so the service does not get it", disk.display());
    if selector.is_auto() {
        return Some(Finding::ok(Subject::Permissions, text));
    }
    let remedy = "If it is a cartridge, unmount it, take it out of /etc/fstab, and plug it in again.";
    Some(Finding::problem(Subject::Permissions, text, remedy))
}

fn check_file(installation: &Installation, path: &Path, needs_write: bool) -> Option<Finding> {
    if !path.exists() {
        return None;
    }
    if installation.user.check_access(path, needs_write).is_err() {
        let (text, remedy) = explain_denial(installation, path, needs_write);
        return Some(Finding::problem(Subject::Permissions, text, remedy));
    }
    if needs_write && !is_device(path) && installation.is_service() && !path.starts_with(SYSTEM_STATE_HOME) {
        let text =
            format!("as it is packaged, the service can write {} only under {SYSTEM_STATE_HOME}", path.display());
        let remedy = "Move it there, or add it to ReadWritePaths= with `sudo systemctl edit rmm`.";
        return Some(Finding::warning(Subject::Permissions, text, remedy));
    }
    None
}

/// Returns the finding's text and remedy for a device file that cannot be opened because of `cause`.
pub(super) fn explain_device(installation: &Installation, path: &Path, cause: &io::Error) -> (String, String) {
    let shown = path.display();
    let remedy = format!("Fit one, or take it out of {}.", installation.config_file.display());
    match cause.kind() {
        io::ErrorKind::PermissionDenied => explain_denial(installation, path, true),
        io::ErrorKind::NotFound => (format!("this machine has no device {shown}"), remedy),
        _ => (format!("{shown}: {cause}"), remedy),
    }
}

/// Returns the finding's text and remedy for a file that the user may not read, or with `needs_write` may not write.
fn explain_denial(installation: &Installation, path: &Path, needs_write: bool) -> (String, String) {
    let name = installation.user.name();
    let shown = path.display();
    let remedy = if !is_device(path) {
        format!("Run `sudo chown {name} {shown}`, and let {name} enter its folder.")
    } else if installation.is_service() {
        format!(
            "Run `sudo udevadm trigger {shown}`. If that is not enough, add a udev rule with GROUP=\"{name}\", MODE=\"0660\" for it."
        )
    } else {
        "Use sudo, or join the group that owns it.".into()
    };
    let verb = if needs_write { "write to" } else { "read" };
    (format!("{name} may not {verb} {shown}"), remedy)
}

fn is_device(path: &Path) -> bool {
    is_block_device(path) || path.metadata().is_ok_and(|metadata| rmm_os::file::is_character_device(&metadata))
}
