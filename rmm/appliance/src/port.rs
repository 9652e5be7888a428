//! The machine's network ports.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

const SYSFS_NET: &str = "/sys/class/net";
const AUTO: &str = "auto";

fn folder(name: &str) -> PathBuf {
    Path::new(SYSFS_NET).join(name)
}

fn attribute(name: &str, attribute: &str) -> String {
    fs::read_to_string(folder(name).join(attribute)).unwrap_or_default().trim().to_owned()
}

/// Lists the wired ports in the order in which the kernel found them, so a built-in port comes before an adapter.
pub(crate) fn wired() -> Vec<String> {
    const ETHERNET: &str = "1";
    let has_entry = |name: &str, part: &str| folder(name).join(part).exists();
    let is_wired = |name: &String| {
        attribute(name, "type") == ETHERNET
            && has_entry(name, "device")
            && !has_entry(name, "wireless")
            && !has_entry(name, "phy80211")
    };
    let all =
        fs::read_dir(SYSFS_NET).into_iter().flatten().flatten().filter_map(|it| it.file_name().into_string().ok());
    let mut names: Vec<_> = all.filter(is_wired).collect();
    names.sort_by_key(|name| attribute(name, "ifindex").parse::<u32>().ok());
    names
}

/// Resolves the `interface` setting to an interface name. "auto" means the first wired port.
pub fn resolve(setting: &str) -> anyhow::Result<String> {
    if setting != AUTO || exists(setting) {
        return Ok(setting.to_owned());
    }
    wired().into_iter().next().context("this machine has no wired network port; plug an adapter in")
}

pub(crate) fn exists(name: &str) -> bool {
    !name.is_empty() && !name.contains('/') && folder(name).join("ifindex").exists()
}

/// Whether the port has no link. A port that is down reports nothing, and is assumed to have a link.
#[cfg(unix)]
pub(crate) fn has_no_link(name: &str) -> bool {
    attribute(name, "carrier") == "0"
}
