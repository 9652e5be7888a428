//! Configures kernel drivers through configfs and sysfs, and removes that configuration.
//!
//! Objects in configfs outlive the process that created them. So a process locks an object's folder for as long as it
//! uses the object, and an unlocked folder is a leftover.

#![cfg(unix)]

use std::fmt::Display;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, mount};

pub const ROOT: &str = "/sys/kernel/config";

/// Adds the operation, the path and a hint to an error, since the kernel gives only an error number.
pub fn explained<T>(result: io::Result<T>, verb: impl Display, path: &Path) -> io::Result<T> {
    result.map_err(|error| {
        let hint = match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => "; that takes root, outside a container",
            ErrorKind::InvalidInput => "; `dmesg` may say why",
            _ => "",
        };
        io::Error::new(error.kind(), format!("cannot {verb} {}: {error}{hint}", path.display()))
    })
}

/// Loads a kernel module, unless it is loaded already.
pub fn load(module: &str) -> io::Result<()> {
    if Path::new("/sys/module").join(module).exists() {
        return Ok(());
    }
    let run = |program| Command::new(program).arg(module).output();
    let why = match run("modprobe").or_else(|_| run("/sbin/modprobe")) {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
        Err(error) => format!("modprobe: {error}"),
    };
    Err(io::Error::other(format!("the kernel module {module} is needed, and cannot be loaded ({why})")))
}

/// Returns the configfs folder of a loaded driver. Mounts configfs if necessary.
pub fn subsystem(name: &str) -> io::Result<PathBuf> {
    let root = Path::new(ROOT);
    let folder = Path::new(ROOT).join(name);
    if !folder.exists() {
        let mounted = mount("configfs", root, "configfs", MountFlags::empty(), None);
        explained(mounted.map_err(io::Error::from), "mount configfs at", root)?;
    }
    Ok(folder)
}

/// Writes `value` and a newline to an attribute. The kernel takes it in one write, and ignores an empty write.
pub fn set(attribute: impl AsRef<Path>, value: impl Display) -> io::Result<()> {
    let path = attribute.as_ref();
    let line = format!("{value}\n");
    let written = OpenOptions::new().write(true).open(path).and_then(|mut file| file.write_all(line.as_bytes()));
    explained(written, format_args!("write \"{value}\" to"), path)
}

/// Reads an attribute, trimmed. `None` if it cannot be read.
pub fn get(attribute: impl AsRef<Path>) -> Option<String> {
    fs::read_to_string(attribute).ok().map(|text| text.trim().into())
}

/// Creates `folder` and any missing parents, and returns its path.
pub fn make(folder: PathBuf) -> io::Result<PathBuf> {
    explained(fs::create_dir_all(&folder), "make", &folder)?;
    Ok(folder)
}

pub fn link(to: &Path, link: &Path) -> io::Result<()> {
    explained(std::os::unix::fs::symlink(to, link), "make", link)
}

/// Lists the name and path of each entry in `folder`, sorted by name. An unreadable folder gives an empty list.
pub fn list(folder: impl AsRef<Path>) -> Vec<(String, PathBuf)> {
    let Ok(entries) = fs::read_dir(folder) else { return Vec::new() };
    let mut all: Vec<_> =
        entries.flatten().map(|it| (it.file_name().to_string_lossy().into_owned(), it.path())).collect();
    all.sort();
    all
}

/// Lists `path` and everything below it. Each folder comes after its contents.
pub fn tree(path: &Path) -> Vec<PathBuf> {
    let children = if path.is_symlink() { Vec::new() } else { list(path) };
    children.iter().flat_map(|(_, path)| tree(path)).chain([path.into()]).collect()
}

/// Removes a configfs object, if it exists, with everything created in it. Subfolders that the kernel created cannot be
/// removed singly, and disappear with the object.
pub fn remove(object: &Path) -> io::Result<()> {
    let all = tree(object);
    for link in all.iter().filter(|path| path.is_symlink()) {
        explained(fs::remove_file(link), "remove", link)?;
    }
    for folder in all.iter().filter(|path| *path != object) {
        fs::remove_dir(folder).ok();
    }
    match fs::remove_dir(object) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => explained(removed, "remove", object),
    }
}

/// A lock on a folder. It is released when it is dropped, or when the process ends.
pub struct Lock {
    _folder: File,
}

impl Lock {
    pub fn wait_for(folder: &Path) -> io::Result<Self> {
        let file = explained(File::open(folder), "lock", folder)?;
        explained(file.lock(), "lock", folder)?;
        Ok(Self { _folder: file })
    }

    /// Takes the lock without waiting. Returns `None` if somebody else holds it.
    pub fn take(folder: &Path) -> io::Result<Option<Self>> {
        let file = explained(File::open(folder), "lock", folder)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _folder: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => explained(Err(error), "lock", folder),
        }
    }
}
