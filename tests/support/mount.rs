//! File systems that a test mounts.

use std::fs;

use super::Scratch;

/// A file system that is mounted at a folder within the scratch folder, until this is dropped.
pub struct Mount<'a> {
    scratch: &'a Scratch,
    folder: &'a str,
}

impl<'a> Mount<'a> {
    pub fn new(scratch: &'a Scratch, folder: &'a str, arguments: &[&str]) -> Self {
        fs::create_dir(scratch.path(folder)).unwrap();
        scratch.run("mount", [arguments, &[folder]].concat()).ok();
        Self { scratch, folder }
    }

    pub fn fill(&self) {
        fs::write(self.scratch.path(self.folder).join("filler"), vec![1; 8 << 20]).unwrap_err();
    }

    pub fn make_room(&self) {
        fs::remove_file(self.scratch.path(self.folder).join("filler")).unwrap();
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        self.scratch.run("umount", ["--lazy", self.folder]);
    }
}
