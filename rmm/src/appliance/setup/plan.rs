//! What a set-up changes on this machine, and what undoes that.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use super::Edit;
use crate::appliance::{CONFIG, DEFAULTS, SERVICE, port, system};
use crate::config::Config;

const SOCKET: &str = "rmm-machine.socket";
const OURS: &str = "# `rmm setup` has made this file, and `rmm setup --undo` removes it.\n";
const APPLIANCE: &str = include_str!("../defaults.toml");

pub type Command = Vec<String>;

/// The steps, in their order: three lists that set up, and around the edits again, two that undo.
#[derive(Default, Deserialize, Serialize)]
pub struct Plan {
    format: u32,
    pub interface: String,
    pub prepare: Vec<Command>,
    pub edits: Vec<Edit>,
    pub start: Vec<Command>,
    pub stop: Vec<Command>,
    pub restore: Vec<Command>,
}

fn words(line: &str) -> Command {
    line.split(' ').map(String::from).collect()
}

impl Plan {
    pub fn for_this_machine(interface: Option<&str>) -> anyhow::Result<Self> {
        let is_packaged = system::has_systemd() && system::property(SOCKET, "LoadState") == "loaded";
        ensure!(is_packaged, "this needs systemd and the rmm package, which `scripts/package` builds");
        let name = choose_port(interface, &Config::load(Path::new(CONFIG))?)?;
        let mut plan = Self { format: 1, interface: name.clone(), ..Self::default() };
        let defaults = APPLIANCE.replace("interface = \"auto\"", &format!("interface = \"{name}\""));
        plan.edits.push(Edit::whole(DEFAULTS, format!("{OURS}{defaults}"))?);
        plan.prepare.push(words(&format!("systemctl stop {SERVICE}")));
        // A module that found its port down leaves it so.
        plan.restore.push(words(&format!("ip link set dev {name} up")));
        plan.leave_network_manager(&name)?;
        plan.leave_networkd(&name)?;
        plan.leave_ifupdown(&name)?;
        plan.start.push(words(&format!("ip -4 address flush dev {name}")));
        plan.start.push(words(&format!("systemctl enable --now {SOCKET} {SERVICE}")));
        plan.stop.push(words(&format!("systemctl disable --now {SOCKET} {SERVICE}")));
        let was_enabled = system::property(SERVICE, "UnitFileState") == "enabled";
        for (was, verb) in [(was_enabled, "enable"), (system::is_active(SERVICE), "start")] {
            plan.restore.extend(was.then(|| words(&format!("systemctl {verb} {SERVICE}"))));
        }
        Ok(plan)
    }

    fn leave_network_manager(&mut self, name: &str) -> anyhow::Result<()> {
        if Path::new("/etc/NetworkManager/NetworkManager.conf").exists() {
            let text = format!("{OURS}[keyfile]\nunmanaged-devices+=interface-name:{name}\n");
            self.edit_for("NetworkManager", Edit::whole("/etc/NetworkManager/conf.d/rmm-setup.conf", text)?);
        }
        Ok(())
    }

    fn leave_networkd(&mut self, name: &str) -> anyhow::Result<()> {
        if system::is_active("systemd-networkd.service") {
            let text = format!("{OURS}[Match]\nName={name}\n[Link]\nUnmanaged=yes\n");
            self.edit_for("systemd-networkd", Edit::whole("/etc/systemd/network/00-rmm-setup.network", text)?);
        }
        Ok(())
    }

    fn edit_for(&mut self, manager: &str, edit: Edit) {
        self.edits.push(edit);
        self.start.push(words(&format!("systemctl try-reload-or-restart {manager}.service")));
        // After a mere reload, NetworkManager does not always take a port back.
        self.restore.push(words(&format!("systemctl try-restart {manager}.service")));
    }

    fn leave_ifupdown(&mut self, name: &str) -> anyhow::Result<()> {
        let more = fs::read_dir("/etc/network/interfaces.d").into_iter().flatten().flatten().map(|entry| entry.path());
        let count = self.edits.len();
        for path in [PathBuf::from("/etc/network/interfaces")].into_iter().chain(more).filter(|it| it.is_file()) {
            let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let edit = |line| {
                Some(Edit { path: path.clone(), before: Some(format!("{line}\n")), after: without(line, name)? })
            };
            self.edits.extend(text.lines().filter_map(edit));
        }
        if self.edits.len() > count && Path::new("/sbin/ifdown").exists() {
            self.prepare.push(words(&format!("ifdown --ignore-errors {name}")));
            self.restore.push(words(&format!("ifup --ignore-errors {name}")));
        }
        Ok(())
    }
}

/// What takes the place of a `line` of ifupdown's, if that brings the port `name` up.
fn without(line: &str, name: &str) -> Option<String> {
    let (ours, rest): (Vec<_>, Vec<_>) = line.split_whitespace().partition(|word| *word == name);
    let brings_it_up = !ours.is_empty() && rest.first().is_some_and(|key| *key == "auto" || key.starts_with("allow-"));
    let others = if rest.len() > 1 { rest.join(" ") + "\n" } else { String::new() };
    brings_it_up.then(|| format!("# The rmm service has {name}: {}\n{others}", line.trim()))
}

/// The configuration wins over the defaults that we write, so it must not say otherwise.
fn choose_port(asked: Option<&str>, config: &Config) -> anyhow::Result<String> {
    ensure!(config.bind.is_none() && config.tap.is_none(), "{CONFIG} sets `bind` or `tap`; take that line out first");
    ensure!(config.gadget.is_none(), "{CONFIG} sets `gadget`; take that line out, and put it back afterwards");
    let named = config.interface.as_deref().map(port::resolve).transpose()?;
    let name = match (asked.map(port::resolve).transpose()?, named, &port::wired()[..]) {
        (Some(asked), Some(named), _) if asked != named => bail!("{CONFIG} names {named}; change it there"),
        (Some(name), ..) | (_, Some(name), _) => name,
        (.., [only]) => only.clone(),
        (.., []) => bail!("this machine has no wired network port; name another with --interface"),
        (.., several) => bail!("this machine has the ports {}; name one with --interface", several.join(", ")),
    };
    // It goes into other programs' files.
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
            without("auto lo eth0 eth1", "eth0").unwrap(),
            "# The rmm service has eth0: auto lo eth0 eth1\nauto lo eth1\n"
        );
        assert_eq!(
            without(" allow-hotplug\teth0", "eth0").unwrap(),
            "# The rmm service has eth0: allow-hotplug\teth0\n"
        );
        for line in ["auto eth01", "iface eth0 inet dhcp", "# auto eth0", "eth0", ""] {
            assert_eq!(without(line, "eth0"), None);
        }
    }
}
