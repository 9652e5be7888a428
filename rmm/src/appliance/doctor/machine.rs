//! The doctor's look at the network, the clock and the state.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rmm_cartridge::state_home::is_read_only_place;
use rmm_device::StateFolder;

use super::{Chart, Patient, Ready};
use crate::appliance::{port, system};
use crate::config::HttpBind;

/// Enough for some dozens of reports.
const MIN_FREE: u64 = 16 << 20;
/// Folders that the module has no use for, and that root may own.
const ROOTS: [&str; 3] = ["station", "verifications", "lost+found"];

pub fn check_network(Patient { config, ready, file, .. }: &Patient, chart: &mut Chart) {
    let file = file.display();
    if let Some(setting) = &config.interface {
        match port::resolve(setting) {
            Err(error) => chart.fail(error, format!("Or name a port as `interface` in {file}.")),
            Ok(name) if !port::exists(&name) => {
                let wired = Some(port::wired().join(", ")).filter(|it| !it.is_empty()).unwrap_or("none".into());
                chart.fail(
                    format!("there is no port {name}"),
                    format!("Correct `interface` in {file}. Wired ports: {wired}."),
                )
            }
            Ok(name) => check_port(&name, ready.as_ref(), config.force_interface, chart),
        }
    } else if config.gadget.is_some() {
        match rmm_gadget::controller() {
            Ok(name) => chart.ok(format!("the module is a USB device on {name}")),
            Err(error) => chart.fail(error, format!("Or take `gadget` out of {file}.")),
        }
    } else if config.tap.is_none() && config.bind.is_none_or(|address| address.is_loopback()) {
        let remedy = format!("Run `sudo rmm setup`, or set `interface` or `bind` in {file}.");
        return chart.warn("only this machine can reach the module", remedy);
    } else {
        chart.ok(config
            .bind
            .map_or("the module is behind a TAP device".into(), |it| format!("the module listens on {it}")));
    }
    let is_on_loopback = match config.http.bind {
        Some(HttpBind::Address(address)) => address.is_loopback(),
        Some(HttpBind::Module) => false,
        None => config.keeps_panel_local(),
    };
    if is_on_loopback && config.http.enabled != Some(false) {
        chart.warn("no station can reach the front panel", format!("Set `bind = \"module\"` under [http] in {file}."));
    }
}

fn check_port(name: &str, ready: Option<&Ready>, may_share: bool, chart: &mut Chart) {
    // The module's own addresses have a label.
    let listed =
        system::run(&["ip", "-oneline", "-4", "address", "show", "dev", name, "label", name]).unwrap_or_default();
    let foreign = listed.split_whitespace().skip_while(|word| *word != "inet").nth(1).filter(|_| !may_share);
    match (foreign, ready) {
        (Some(address), _) => chart.fail(
            format!("something else has given {name} the address {address}"),
            "Run `sudo rmm setup`, which takes the port from NetworkManager, ifupdown or systemd-networkd.",
        ),
        _ if port::lacks_cable(name) => chart.fail(format!("{name} has no link"), "Plug the cable in, at both ends."),
        (None, Some(ready)) => chart.ok(format!("{name} has the address {}", ready.address)),
        (None, None) => chart.ok(format!("{name} is free for the module")),
    }
}

pub fn check_clock(Patient { config, file, .. }: &Patient, chart: &mut Chart) {
    for (path, is_written) in config.device_files().into_iter().filter(|(path, _)| !path.exists()) {
        let (subject, what) = if is_written { ("permissions", "device") } else { ("clock", "clock") };
        let remedy = format!("Fit one, or take it out of {}.", file.display());
        chart.on(subject).fail(format!("this machine has no {what} {}", path.display()), remedy);
    }
    match rmm_rtc::is_host_time_known() {
        true => chart.on("clock").ok("the time comes from a hardware clock or a time server"),
        false => chart.on("clock").warn(
            "there is neither a hardware clock nor a time server, so reports say that their dates are in doubt",
            "Fit a clock with a battery. Meanwhile, set the time on the front panel before a sanitize.",
        ),
    }
}

pub fn check_state(Patient { config, user, state_home, .. }: &Patient, chart: &mut Chart) {
    let image = config.media.first().filter(|path| config.media.len() == 1 && path.is_file());
    let home = config.state.clone().or(image.map(|it| it.with_added_extension("state"))).unwrap_or(state_home.clone());
    let home = std::path::absolute(&home).unwrap_or(home);
    let shown = home.display();
    let place = home.ancestors().find(|it| it.exists()).unwrap_or(&home);
    let keep = format!("Mount a small partition that can be written at {shown}.");
    let free = rustix::fs::statvfs(place).map_or(0, |it| it.f_bavail.saturating_mul(it.f_frsize));
    let withheld = || state_files(place, 3).into_iter().find(|path| !user.may(path, true));
    if is_read_only_place(place) {
        chart.fail(format!("{shown} cannot be written, so disks are served read-only and cannot be sanitized"), keep);
    } else if File::open(place).is_ok_and(|folder| !rmm_media::outlasts_a_restart(&folder)) {
        chart.fail(
            format!("{shown} is in memory or on an overlay, so a restart may forget settings, keys and reports"),
            keep,
        );
    } else if !home.exists() && !user.may(place, true) {
        let name = &user.name;
        chart.fail(format!("{name} may not make {shown}"), format!("Run `sudo install -d -o {name} {shown}`."));
    } else if let Some(path) = home.exists().then(withheld).flatten() {
        let name = &user.name;
        let path = path.display();
        chart.fail(format!("{name} may not write to {path}"), format!("Run `sudo chown -R {name}: {path}`."));
    } else if let Some(error) = state_files(&home, 1).iter().find_map(|folder| StateFolder::check(folder).err()) {
        chart.fail(error, "Its disk cannot be served until then.");
    } else if free < MIN_FREE {
        chart.fail(
            format!("the disk that has {shown} is nearly full"),
            "Make room there. A sanitize needs it for its report.",
        );
    } else {
        chart.ok(format!("{shown} can be written, and outlasts a restart"));
    }
}

/// `folder` and what it has.
fn state_files(folder: &Path, depth: usize) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().filter(|_| depth > 0);
    let inner = entries.filter(|it| !ROOTS.iter().any(|name| it.file_name() == *name));
    [folder.to_owned()].into_iter().chain(inner.flat_map(|it| state_files(&it.path(), depth - 1))).collect()
}
