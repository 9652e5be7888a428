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

/// Whether the port has no link. A port that is down reports nothing.
#[cfg(unix)]
pub(crate) fn has_no_link(name: &str) -> bool {
    attribute(name, "carrier") == "0"
}

#[cfg(unix)]
pub(crate) fn is_down(name: &str) -> bool {
    attribute(name, "carrier").is_empty()
}

/// Whether this process has CAP_NET_ADMIN and CAP_NET_RAW, which managing a port takes.
#[cfg(unix)]
pub(crate) fn may_be_managed() -> bool {
    const NEEDED: u64 = 1 << 12 | 1 << 13;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    held.is_some_and(|held| held & NEEDED == NEEDED)
}
