//! Checks that stations can reach the module and its front panel.

use rmm_net::{AttachError, Network};

use super::service::ReadyFile;
use super::{Finding, Installation, Subject};
use crate::{NetworkSetting, StartSettings, port};

pub(super) fn check(
    installation: &Installation,
    settings: &StartSettings,
    ready_file: Option<&ReadyFile>,
) -> anyhow::Result<Vec<Finding>> {
    let file = installation.config_file.display();
    let finding = match &settings.network {
        NetworkSetting::Interface { name, force } => check_port(installation, name, *force, ready_file)?,
        NetworkSetting::Gadget => match rmm_gadget::controller() {
            Ok(name) => Finding::ok(Subject::Network, format!("the module is a USB device on {name}")),
            Err(error) => Finding::problem(Subject::Network, error, format!("Or take `gadget` out of {file}.")),
        },
        NetworkSetting::Tap => Finding::ok(Subject::Network, "the module is behind a TAP device"),
        NetworkSetting::Bind(address) if !address.is_loopback() => {
            Finding::ok(Subject::Network, format!("the module listens on {address}"))
        }
        NetworkSetting::Bind(_) | NetworkSetting::Unset => {
            let remedy = format!("Run `sudo rmm setup`, or set `interface` or `bind` in {file}.");
            return Ok(vec![Finding::warning(Subject::Network, "only this machine can reach the module", remedy)]);
        }
    };
    let mut findings = vec![finding];
    if settings.panel.as_ref().is_some_and(|panel| panel.is_on_loopback) {
        let remedy = format!("Set `bind = \"module\"` under [http] in {file}.");
        findings.push(Finding::warning(Subject::Network, "no station can reach the front panel", remedy));
    }
    Ok(findings)
}

fn check_port(
    installation: &Installation,
    setting: &str,
    force: bool,
    ready_file: Option<&ReadyFile>,
) -> anyhow::Result<Finding> {
    let file = installation.config_file.display();
    let name = match port::resolve(setting) {
        Ok(name) => name,
        Err(error) => {
            return Ok(Finding::obstacle(Subject::Network, error, format!("Or name a port as `interface` in {file}.")));
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let interface_remedy = format!("Correct `interface` in {file}. Wired ports: {}.", wired_ports());
    Ok(match runtime.block_on(Network::check_interface(&name, force)) {
        Err(error @ AttachError::NoSuchInterface(_)) => {
            Finding::obstacle(Subject::Network, error, interface_remedy).with_text(format!("there is no port {name}"))
        }
        Err(error @ AttachError::Configured { .. }) => Finding::obstacle(
            Subject::Network,
            error,
            "Run `sudo rmm setup`, which takes the port from NetworkManager, ifupdown or systemd-networkd.",
        ),
        Err(error) => Finding::obstacle(Subject::Network, error, interface_remedy),
        Ok(()) if port::has_no_link(&name) => {
            Finding::problem(Subject::Network, format!("{name} has no link"), "Plug the cable in, at both ends.")
        }
        Ok(()) => match ready_file {
            Some(ready_file) => Finding::ok(Subject::Network, format!("{name} has the address {}", ready_file.address)),
            None => Finding::ok(Subject::Network, format!("{name} is free for the module")),
        },
    })
}

fn wired_ports() -> String {
    let wired = port::wired();
    if wired.is_empty() { "none".into() } else { wired.join(", ") }
}
