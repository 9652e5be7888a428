//! Plans the changes that a set-up makes to this machine, and the steps that undo them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use super::edit::Edit;
use crate::{CONFIG, DEFAULTS, NetworkSetting, SERVICE, port, system};

const MACHINE_SOCKET: &str = "rmm-machine.socket";
const FILE_HEADER: &str = "# `rmm setup` has made this file, and `rmm setup --undo` removes it.\n";
const APPLIANCE_DEFAULTS: &str = include_str!("../../defaults.toml");

pub(super) type Command = Vec<String>;

/// The steps of a set-up. Applying it runs `prepare`, makes the `edits` and runs `start`. Undoing it runs `stop`,
/// reverts the edits and runs `restore`.
#[derive(Default, Deserialize, Serialize)]
pub struct Plan {
    format: u32,
    pub interface: String,
    pub(super) prepare: Vec<Command>,
    pub(super) edits: Vec<Edit>,
    pub(super) start: Vec<Command>,
    pub(super) stop: Vec<Command>,
    pub(super) restore: Vec<Command>,
}

fn split_command(line: &str) -> Command {
    line.split(' ').map(String::from).collect()
}

/// Fails unless this machine has the package whose service a set-up starts.
pub fn check_packaged() -> anyhow::Result<()> {
    let is_packaged = system::has_systemd() && system::property(MACHINE_SOCKET, "LoadState") == "loaded";
    ensure!(is_packaged, "this needs systemd and the rmm package, which `scripts/package` builds");
    Ok(())
}

impl Plan {
    /// Plans the set-up of this machine. `interface` is the port that the user asked for, and `configured` is the
    /// service's network setting.
    pub fn for_this_machine(interface: Option<&str>, configured: &NetworkSetting) -> anyhow::Result<Self> {
        let name = choose_port(interface, configured)?;
        let mut plan = Self { format: 1, interface: name.clone(), ..Self::default() };
        let defaults = APPLIANCE_DEFAULTS.replace("interface = \"auto\"", &format!("interface = \"{name}\""));
        plan.edits.push(Edit::whole_file(DEFAULTS, format!("{FILE_HEADER}{defaults}"))?);
        plan.prepare.push(split_command(&format!("systemctl stop {SERVICE}")));
        // A module that found its port down leaves it so.
        plan.restore.push(split_command(&format!("ip link set dev {name} up")));
        plan.release_from_network_manager(&name)?;
        plan.release_from_networkd(&name)?;
        plan.release_from_ifupdown(&name)?;
        plan.release_from_dhcpcd(&name)?;
        plan.start.push(split_command(&format!("ip -4 address flush dev {name}")));
        plan.start.push(split_command(&format!("systemctl enable --now {MACHINE_SOCKET} {SERVICE}")));
        plan.stop.push(split_command(&format!("systemctl disable --now {MACHINE_SOCKET} {SERVICE}")));
        if system::property(SERVICE, "UnitFileState") == "enabled" {
            plan.restore.push(split_command(&format!("systemctl enable {SERVICE}")));
        }
        if system::is_active(SERVICE) {
            plan.restore.push(split_command(&format!("systemctl start {SERVICE}")));
        }
        Ok(plan)
    }

    /// The steps of the set-up, in words.
    pub fn steps(&self) -> Vec<String> {
        describe_steps(&self.prepare, self.edits.iter().map(Edit::describe_apply), &self.start)
    }

    /// The steps that undo the set-up, in words.
    pub fn undo_steps(&self) -> Vec<String> {
        describe_steps(&self.stop, self.edits.iter().map(Edit::describe_revert), &self.restore)
    }

    fn release_from_network_manager(&mut self, name: &str) -> anyhow::Result<()> {
        if Path::new("/etc/NetworkManager/NetworkManager.conf").exists() {
            let text = format!("{FILE_HEADER}[keyfile]\nunmanaged-devices+=interface-name:{name}\n");
            self.add_manager_edit(
                "NetworkManager",
                Edit::whole_file("/etc/NetworkManager/conf.d/rmm-setup.conf", text)?,
            );
        }
        Ok(())
    }

    fn release_from_networkd(&mut self, name: &str) -> anyhow::Result<()> {
        if system::is_active("systemd-networkd.service") {
            let text = format!("{FILE_HEADER}[Match]\nName={name}\n[Link]\nUnmanaged=yes\n");
            self.add_manager_edit(
                "systemd-networkd",
                Edit::whole_file("/etc/systemd/network/00-rmm-setup.network", text)?,
            );
        }
        Ok(())
    }

    fn release_from_dhcpcd(&mut self, name: &str) -> anyhow::Result<()> {
        const UNIT: &str = "dhcpcd.service";
        const FILE: &str = "/etc/dhcpcd.conf";
        if !system::is_active(UNIT) && system::property(UNIT, "UnitFileState") != "enabled" {
            return Ok(());
        }
        // The line goes first, since after an `interface` line it would hold only for that interface.
        let text = format!("# The rmm service has {name}.\ndenyinterfaces {name}\n");
        self.edits.push(Edit::before_first_line(FILE, text)?);
        self.start.push(split_command(&format!("systemctl try-restart {UNIT}")));
        self.restore.push(split_command(&format!("systemctl try-restart {UNIT}")));
        Ok(())
    }

    fn add_manager_edit(&mut self, manager: &str, edit: Edit) {
        self.edits.push(edit);
        self.start.push(split_command(&format!("systemctl try-reload-or-restart {manager}.service")));
        // After a mere reload, NetworkManager does not always take a port back.
        self.restore.push(split_command(&format!("systemctl try-restart {manager}.service")));
    }

    fn release_from_ifupdown(&mut self, name: &str) -> anyhow::Result<()> {
        let mut paths = vec![PathBuf::from("/etc/network/interfaces")];
        if let Ok(entries) = fs::read_dir("/etc/network/interfaces.d") {
            paths.extend(entries.flatten().map(|entry| entry.path()));
        }
        paths.retain(|path| path.is_file());
        let edit_count_before = self.edits.len();
        for path in paths {
            let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
            for line in text.lines() {
                if let Some(after) = line_without_port(line, name) {
                    self.edits.push(Edit { path: path.clone(), before: Some(format!("{line}\n")), after });
                }
            }
        }
        if self.edits.len() > edit_count_before && Path::new("/sbin/ifdown").exists() {
            self.prepare.push(split_command(&format!("ifdown --ignore-errors {name}")));
            self.restore.push(split_command(&format!("ifup --ignore-errors {name}")));
        }
        Ok(())
    }
}

fn describe_steps(first: &[Command], edits: impl Iterator<Item = String>, last: &[Command]) -> Vec<String> {
    let describe_command = |command: &Command| format!("run `{}`", command.join(" "));
    first.iter().map(describe_command).chain(edits).chain(last.iter().map(describe_command)).collect()
}

/// Rewrites an ifupdown `line` so that it no longer brings up the port `name`. Returns `None` if it never did.
fn line_without_port(line: &str, name: &str) -> Option<String> {
    let (matches, rest): (Vec<_>, Vec<_>) = line.split_whitespace().partition(|word| *word == name);
    let brings_it_up =
        !matches.is_empty() && rest.first().is_some_and(|key| *key == "auto" || key.starts_with("allow-"));
    if !brings_it_up {
        return None;
    }
    let others = if rest.len() > 1 { rest.join(" ") + "\n" } else { String::new() };
    Some(format!("# The rmm service has {name}: {}\n{others}", line.trim()))
}

/// Chooses the port for the module. Fails if the configuration conflicts with the choice, since the configuration
/// overrides the defaults that the set-up writes.
fn choose_port(requested_port: Option<&str>, configured: &NetworkSetting) -> anyhow::Result<String> {
    let configured_port = match configured {
        NetworkSetting::Bind(_) | NetworkSetting::Tap => {
            bail!("{CONFIG} sets `bind` or `tap`; take that line out first")
        }
        NetworkSetting::Gadget => bail!("{CONFIG} sets `gadget`; take that line out, and put it back afterwards"),
        NetworkSetting::Interface { name, .. } => Some(port::resolve(name)?),
        NetworkSetting::Unset => None,
    };
    let requested_port = requested_port.map(port::resolve).transpose()?;
    let name = match (requested_port, configured_port) {
        (Some(requested_port), Some(configured_port)) if requested_port != configured_port => {
            bail!("{CONFIG} names {configured_port}; change it there")
        }
        (Some(name), _) | (_, Some(name)) => name,
        (None, None) => match &port::wired()[..] {
            [only] => only.clone(),
            [] => bail!("this machine has no wired network port; name another with --interface"),
            several => bail!("this machine has the ports {}; name one with --interface", several.join(", ")),
        },
    };
    // The name goes into other programs' files.
    let is_plain =
        name.starts_with(char::is_alphanumeric) && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    ensure!(is_plain && name != "lo" && port::exists(&name), "{name:?} is no port that the module can take");
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_modules_port_leaves_ifupdown() {
        assert_eq!(
            line_without_port("auto lo eth0 eth1", "eth0").unwrap(),
            "# The rmm service has eth0: auto lo eth0 eth1\nauto lo eth1\n"
        );
        assert_eq!(
            line_without_port(" allow-hotplug\teth0", "eth0").unwrap(),
            "# The rmm service has eth0: allow-hotplug\teth0\n"
        );
        for line in ["auto eth01", "iface eth0 inet dhcp", "# auto eth0", "eth0", ""] {
            assert_eq!(line_without_port(line, "eth0"), None);
        }
    }
}
