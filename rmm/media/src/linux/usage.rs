//! Finds out how the operating system uses a medium.
//!
//! Opening a block device exclusively is what keeps us off a mounted one. This module gives the reason, and covers the
//! cases that an exclusive open misses: an image behind a loop device, a swap file, and a system disk that is not
//! mounted just now.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rmm_os::block::{DeviceNumber, is_block_device, loop_file};
use rmm_os::file::FileId;

const SYSTEM_FOLDERS: [&str; 7] = ["/boot", "/efi", "/etc", "/home", "/opt", "/usr", "/var"];

/// A block device by its number, or a file by its file system and inode.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Node {
    Device(DeviceNumber),
    File(FileId),
}

impl Node {
    fn of(metadata: &Metadata) -> Self {
        if is_block_device(metadata) {
            Self::Device(DeviceNumber::of(metadata))
        } else {
            Self::File(FileId::of(metadata))
        }
    }

    fn at(path: impl AsRef<Path>) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::of)
    }

    /// The block device with the number `major:minor`.
    fn from_device_number(text: &str) -> Option<Self> {
        DeviceNumber::parse(text).map(Self::Device)
    }
}

fn read_or_empty(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// The file beneath the loop device at `folder`. Its name may be gone, or be of another mount namespace.
fn backing_file(folder: &Path) -> Option<Node> {
    let name = fs::read(folder.join("loop/backing_file")).ok()?;
    Node::at(OsStr::from_bytes(name.strip_suffix(b"\n").unwrap_or(&name))).or_else(|| {
        let device = fs::File::open(crate::disk::device_file(folder)).ok()?;
        loop_file(&device).ok().map(Node::File)
    })
}

/// `medium`, and every block device that lies on it: partitions, loop devices and mapped devices.
fn with_devices_on(medium: Node) -> Vec<Node> {
    let children = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let node = |folder: &Path| Node::from_device_number(&read_or_empty(folder.join("dev")));
    // Each link is a node and a block device that lies on it.
    let mut links = Vec::new();
    for folder in children("/sys/class/block".into()) {
        let Some(this_node) = node(&folder) else { continue };
        for slave in children(folder.join("slaves")).filter_map(|slave| node(&slave)) {
            links.push((slave, this_node));
        }
        if folder.join("partition").exists()
            && let Some(disk) = node(&folder.join(".."))
        {
            links.push((disk, this_node));
        }
        if let Some(file) = backing_file(&folder) {
            links.push((file, this_node));
        }
    }
    let mut nodes = vec![medium];
    while let Some(at) = links.iter().position(|(beneath, _)| nodes.contains(beneath)) {
        nodes.push(links.swap_remove(at).1);
    }
    nodes
}

/// Says how `medium` is mounted or used as swap, if it is.
pub(crate) fn active_use(medium: &Metadata) -> Option<String> {
    find_active_use(
        &with_devices_on(Node::of(medium)),
        &read_or_empty("/proc/self/mountinfo"),
        &read_or_empty("/proc/swaps"),
    )
}

/// Names another block device that uses `medium`, mounted or not, since a mount may be invisible to us: in another
/// namespace or already detached. `image` is the file beneath a loop device.
pub(crate) fn other_user(medium: &Metadata, image: Option<&Metadata>) -> Option<String> {
    let this_node = Node::of(medium);
    let other_disk = |node: &Node| match *node {
        Node::Device(number) if *node != this_node => {
            let folder = super::sysfs_folder(number);
            (!folder.join("partition").exists()).then_some(folder)
        }
        _ => None,
    };
    let other = with_devices_on(image.map_or(this_node, Node::of)).iter().find_map(other_disk)?;
    let name = other.canonicalize().unwrap_or(other);
    Some(format!("in use by /dev/{}", name.file_name()?.display()))
}

/// Says how `/etc/fstab` lists `medium`, if it is listed as swap or as a system folder.
pub(crate) fn system_use(medium: &Metadata) -> Option<String> {
    find_system_use(&with_devices_on(Node::of(medium)), &read_or_empty("/etc/fstab"))
}

/// Says where `/etc/fstab` mounts `medium`, if it does, as a part of the system or not.
pub(crate) fn fstab_entry(medium: &Metadata) -> Option<String> {
    let fstab = read_or_empty("/etc/fstab");
    let mount_point = entries_for(&with_devices_on(Node::of(medium)), &fstab).first()?.mount_point;
    Some(format!("listed in /etc/fstab, as {}", unescaped(mount_point)))
}

fn unescaped(field: &str) -> String {
    field.replace("\\040", " ")
}

fn find_active_use(nodes: &[Node], mounts: &str, swaps: &str) -> Option<String> {
    let is_on_medium = |node: Option<Node>| node.is_some_and(|node| nodes.contains(&node));
    let mounted = mounts.lines().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        // Btrfs reports a made-up device number, so the mount's source is checked too.
        let source = fields.iter().skip_while(|field| **field != "-").nth(2).filter(|name| name.starts_with("/dev/"));
        let is_match =
            is_on_medium(Node::from_device_number(fields.get(2)?)) || is_on_medium(source.and_then(Node::at));
        if !is_match {
            return None;
        }
        Some(format!("mounted at {}", unescaped(fields.get(4)?)))
    });
    let mut swap_areas = swaps.lines().skip(1).filter_map(|line| line.split_whitespace().next());
    mounted.or_else(|| swap_areas.any(|name| is_on_medium(Node::at(unescaped(name)))).then(|| "in use as swap".into()))
}

/// A line of `/etc/fstab`.
struct FstabEntry<'a> {
    mount_point: &'a str,
    kind: &'a str,
}

/// The lines of `fstab` that mount one of `nodes`.
fn entries_for<'a>(nodes: &[Node], fstab: &'a str) -> Vec<FstabEntry<'a>> {
    let mut entries = Vec::new();
    for line in fstab.lines() {
        let [source, mount_point, kind, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else { continue };
        let source = match unescaped(source).split_once('=') {
            Some((tag, value)) => format!("/dev/disk/by-{}/{}", tag.to_ascii_lowercase(), value.trim_matches('"')),
            None => unescaped(source),
        };
        if source.starts_with('/') && Node::at(source).is_some_and(|node| nodes.contains(&node)) {
            entries.push(FstabEntry { mount_point, kind });
        }
    }
    entries
}

fn find_system_use(nodes: &[Node], fstab: &str) -> Option<String> {
    for FstabEntry { mount_point, kind } in entries_for(nodes, fstab) {
        if kind == "swap" {
            return Some("a system disk: /etc/fstab has it as swap".into());
        }
        if mount_point == "/" || SYSTEM_FOLDERS.iter().any(|top| Path::new(mount_point).starts_with(top)) {
            return Some(format!("a system disk: /etc/fstab has it as {mount_point}"));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mounts_swap_and_system_disks_are_found() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let nodes = [Node::at(&file).unwrap(), Node::from_device_number("8:17").unwrap()];
        let path = file.path().display();
        let mounts = "1 0 8:1 / / rw - ext4 /dev/none rw\n2 1 8:17 / /media/my\\040disk rw - vfat /dev/none rw\n";
        assert_eq!(find_active_use(&nodes, mounts, "").unwrap(), "mounted at /media/my disk");
        assert_eq!(find_active_use(&nodes[..1], mounts, "Filename Type\n"), None);
        assert_eq!(
            find_active_use(&nodes, "", &format!("Filename Type\n{path} file 1 0 -2\n")).unwrap(),
            "in use as swap"
        );

        let entry = |line: String| find_system_use(&nodes, &line);
        assert!(entry(format!("{path} /boot/firmware vfat noauto 0 0")).unwrap().ends_with("as /boot/firmware"));
        assert!(entry(format!("{path} none swap sw 0 0")).unwrap().ends_with("as swap"));
        assert_eq!(entry(format!("{path} /mnt/x ext4 noauto")), None);
        assert_eq!(entry(format!("#{path} / ext4 rw")), None);
    }
}
