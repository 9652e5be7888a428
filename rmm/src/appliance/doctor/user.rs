//! Whether the user that a module runs as may use a file.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::Access;

use crate::appliance::system;

pub struct User {
    pub name: String,
    /// With the groups. `None` for ourselves, for whom the kernel can be asked.
    ids: Option<(u32, Vec<u32>)>,
}

impl User {
    pub fn current() -> Self {
        Self { name: system::run(&["id", "--user", "--name"]).unwrap_or("this user".into()), ids: None }
    }

    pub fn named(name: &str) -> Option<Self> {
        let id = system::run(&["id", "--user", name]).ok()?.parse().ok()?;
        let groups = system::run(&["id", "--groups", name]).ok()?.split(' ').flat_map(str::parse).collect();
        Some(Self { name: name.into(), ids: Some((id, groups)) })
    }

    pub fn is_service(&self) -> bool {
        self.ids.is_some()
    }

    /// Of another user we know only what the modes say.
    pub fn may(&self, path: &Path, write: bool) -> bool {
        let Some((id, groups)) = &self.ids else {
            return rustix::fs::access(path, if write { Access::READ_OK | Access::WRITE_OK } else { Access::READ_OK })
                .is_ok();
        };
        let has = |path: &Path, bits: u32| {
            path.metadata().is_ok_and(|file| {
                let shift = if file.uid() == *id { 6 } else { 3 * u32::from(groups.contains(&file.gid())) };
                file.mode() >> shift & bits == bits
            })
        };
        has(path, if write { 0o6 } else { 0o4 }) && path.ancestors().skip(1).all(|folder| has(folder, 0o1))
    }
}
