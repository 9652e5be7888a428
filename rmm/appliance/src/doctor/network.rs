//! Checks that stations can reach the module and its front panel.

use std::net::{IpAddr, Ipv4Addr};

use rmm_net::{AttachError, Network};

use super::service::ReadyFile;
use super::{Finding, Installation, Subject, listeners};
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
        NetworkSetting::Tap if ready_file.is_some() => {
            Finding::ok(Subject::Network, "the module is behind a TAP device")
        }
        NetworkSetting::Tap => Finding::warning(
            Subject::Network,
            "the TAP device was not checked, since only a start opens it",
            format!("Start the module, with `ready_file` in {file}, and ask again."),
        ),
        NetworkSetting::Bind(address) if !address.is_loopback() => match ready_file {
            Some(_) => Finding::ok(Subject::Network, format!("the module listens on {address}")),
            None => Finding::ok(Subject::Network, format!("{address} is an address of this machine")),
        },
        NetworkSetting::Bind(_) | NetworkSetting::Unset => {
            let remedy = format!("Run `sudo rmm setup`, or set `interface` or `bind` in {file}.");
            let finding = Finding::warning(Subject::Network, "only this machine can reach the module", remedy);
            return Ok([finding].into_iter().chain(check_tcp_ports(installation, settings, ready_file)).collect());
        }
    };
    let mut findings = vec![finding];
    findings.extend(check_tcp_ports(installation, settings, ready_file));
    if settings.panel.as_ref().is_some_and(|panel| panel.is_on_loopback) {
        let remedy = format!("Set `bind = \"module\"` under [http] in {file}.");
        findings.push(Finding::warning(Subject::Network, "no station can reach the front panel", remedy));
    }
    Ok(findings)
}

/// Warns of each service whose port has a listener, unless the module is known to run.
fn check_tcp_ports(
    installation: &Installation,
    settings: &StartSettings,
    ready_file: Option<&ReadyFile>,
) -> Vec<Finding> {
    let address = match settings.network {
        _ if ready_file.is_some() => return Vec::new(),
        NetworkSetting::Tap => return Vec::new(),
        NetworkSetting::Bind(address) => address,
        NetworkSetting::Unset => Ipv4Addr::LOCALHOST.into(),
        NetworkSetting::Interface { .. } | NetworkSetting::Gadget => Ipv4Addr::UNSPECIFIED.into(),
    };
    let listeners = match listeners::all() {
        Ok(listeners) => listeners,
        Err(error) => {
            let text = format!("the services' ports were not checked: {error}");
            return vec![Finding::warning(Subject::Network, text, "A start shows whether they are free.")];
        }
    };
    let overlaps = |other: IpAddr| address.is_unspecified() || other.is_unspecified() || other == address;
    let file = installation.config_file.display();
    let mut findings = Vec::new();
    for &(service, port) in &settings.tcp_ports {
        if listeners.iter().any(|listener| listener.port() == port && overlaps(listener.ip())) {
            let remedy = format!("Unless that is this module, stop the program, or choose another port in {file}.");
            findings.push(Finding::warning(
                Subject::Network,
                format!("a program listens on port {port}, which {service} needs"),
                remedy,
            ));
        }
    }
    findings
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
            "Run `sudo rmm setup`, which takes the port from NetworkManager, ifupdown, dhcpcd or systemd-networkd.",
        ),
        Err(error) => Finding::obstacle(Subject::Network, error, interface_remedy),
        Ok(()) if port::has_no_link(&name) => {
            Finding::problem(Subject::Network, format!("{name} has no link"), "Plug the cable in, at both ends.")
        }
        Ok(()) => match ready_file {
            Some(ready_file) => Finding::ok(Subject::Network, format!("{name} has the address {}", ready_file.address)),
            None if !installation.is_service() && !port::may_be_managed() => Finding::problem(
                Subject::Network,
                format!("{} may not manage {name}", installation.user.name()),
                "Use sudo, or give rmm the capabilities CAP_NET_ADMIN and CAP_NET_RAW.",
            ),
            None if port::is_down(&name) => Finding::warning(
                Subject::Network,
                format!("{name} is switched off, so its cable was not checked"),
                "Start the module, which switches it on, and ask again.",
            ),
            None => Finding::ok(Subject::Network, format!("{name} is free for the module")),
        },
    })
}

fn wired_ports() -> String {
    let wired = port::wired();
    if wired.is_empty() { "none".into() } else { wired.join(", ") }
}
