//! The doctor's look at the disks, and at the module's right to use them.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use rmm_cartridge::usb::{Holds, Look, Offer, Wanted};
use rmm_device::State;
use rmm_jobs::file_kind::{is_recording, is_transfer_file};
use rmm_media::Candidate;

use super::{Chart, Patient};
use crate::appliance::{STATE, system};
use crate::config::Config;
use crate::health::Status;

/// Says whether the udev rule gives a disk to the service.
const SPARE_DISK: &str = "/usr/lib/rmm/spare-disk";

fn fitting(wanted: &Wanted) -> Vec<PathBuf> {
    Candidate::all().unwrap_or_default().into_iter().filter(|disk| wanted.fits(disk)).map(|disk| disk.path).collect()
}

/// A module that runs is asked, so its disks are left in peace.
pub fn check(Patient { config, file, .. }: &Patient, status: Option<&Status>, chart: &mut Chart) {
    if config.media.is_empty() {
        let remedy = format!("Run `sudo rmm setup`, or set `media` in {}.", file.display());
        return chart.warn("no media is named, so a temporary demo volume is served", remedy);
    }
    let remedy = "Plug in one disk that holds a volume, or choose and format one on the front panel.";
    match (status, config.usb_name().ok().flatten()) {
        (Some(Status { state, critical, progress, media, .. }), _) => {
            match &media.why_not {
                None if *state == State::Fail.code() || *critical > 0 => chart.fail(
                    "the last job has failed, or the media has given errors",
                    "The front panel's event log has the cause. Its self-test clears this once all is well.",
                ),
                None => chart.ok("the media is ready"),
                // The module is well, and at work.
                Some(why) if progress.is_some() => chart.ok(why),
                Some(why) if media.present => chart.fail(why, "The front panel shows more."),
                Some(why) => chart.fail(format!("there is no media: {why}"), remedy),
            }
            for it in media.warning.iter() {
                chart.fail(it, "Stop the module first.");
            }
        }
        (None, Some(wanted)) => {
            let disks = fitting(&wanted);
            let looks: Vec<_> = disks.iter().map(|path| Look::at(path, config.state.as_deref())).collect();
            let offer = |(path, look)| Offer {
                path: PathBuf::as_path(path),
                look: Some(look),
                is_favourite: false,
                is_ejected: false,
            };
            match wanted.pick(&disks.iter().zip(&looks).map(offer).collect::<Vec<_>>()) {
                Ok(index) => chart.ok(format!("{}: {}", disks[index].display(), looks[index].contents)),
                Err(why) => chart.fail(format!("there is no media: {why}"), remedy),
            }
        }
        (None, None) => config.media.iter().for_each(|path| check_named(path, config, file, chart)),
    }
}

fn check_named(path: &Path, config: &Config, file: &Path, chart: &mut Chart) {
    let shown = path.display();
    let remedy = format!("Correct `media` in {}.", file.display());
    let is_image = config.media.len() == 1 && !path.is_dir() && !is_recording(path) && !is_transfer_file(path);
    match path.metadata() {
        Err(_) => chart.fail(format!("{shown} is not there"), remedy),
        Ok(found) if found.is_file() && found.len() == 0 => chart.fail(format!("{shown} is empty"), remedy),
        Ok(_) if !is_image => chart.ok(format!("{shown} is there")),
        Ok(_) => match Look::at(path, config.state.as_deref()) {
            Look { holds: Holds::Volume, contents, .. } => chart.ok(format!("{shown}: {contents}")),
            Look { holds: Holds::NoVolume, .. } => {
                chart.warn(format!("{shown} holds no volume"), "Format it on the front panel.")
            }
            Look { contents, .. } => chart.fail(format!("{shown}: {contents}"), "Mend that, or name other media."),
        },
    }
}

pub fn check_permissions(patient: &Patient, chart: &mut Chart) {
    let Patient { config, user, .. } = patient;
    let wanted = config.usb_name().ok().flatten();
    let mut media = wanted.as_ref().map_or_else(|| config.media.clone(), fitting);
    let is_the_systems =
        |disk: &Path| user.is_service() && system::run(&[SPARE_DISK, &disk.to_string_lossy()]).is_err();
    let before = chart.findings.len();
    for disk in media.extract_if(.., |disk| wanted.is_some() && !user.may(disk, true) && is_the_systems(disk)) {
        let text = format!("{} is mounted, or in /etc/fstab, so the service does not get it", disk.display());
        match wanted {
            Some(Wanted::Auto | Wanted::Any) => chart.ok(text),
            _ => chart.fail(text, "If it is a cartridge, unmount it, take it out of /etc/fstab, and plug it in again."),
        }
    }
    let is_written = |path: &Path| !config.read_only && !path.is_dir() && !is_recording(path);
    let media = media.into_iter().map(|path| (is_written(&path), path)).map(|(write, path)| (path, write));
    for (path, write) in media.chain(config.device_files()).filter(|(path, _)| path.exists()) {
        let is_device =
            path.metadata().is_ok_and(|it| it.file_type().is_block_device() || it.file_type().is_char_device());
        let name = &user.name;
        let shown = path.display();
        if !user.may(&path, write) {
            let remedy = match (is_device, user.is_service()) {
                (true, true) => format!(
                    "Run `sudo udevadm trigger {shown}`. If that is not enough, add a udev rule with GROUP=\"{name}\", MODE=\"0660\" for it."
                ),
                (true, false) => "Use sudo, or join the group that owns it.".into(),
                (false, _) => format!("Run `sudo chown {name} {shown}`, and let {name} enter its folder."),
            };
            chart.fail(format!("{name} may not {} {shown}", if write { "write to" } else { "read" }), remedy);
        } else if write && !is_device && user.is_service() && !path.starts_with(STATE) {
            let remedy = "Move it there, or add it to ReadWritePaths= with `sudo systemctl edit rmm`.";
            chart.warn(format!("as it is packaged, the service can write {shown} only under {STATE}"), remedy);
        }
    }
    if chart.findings[before..].iter().all(|it| it.level == super::Level::Ok) {
        chart.ok(format!("{} may use what the settings name", user.name));
    }
}
