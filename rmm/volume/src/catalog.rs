//! The files that a list of entries describes, on a volume or in a transfer file.

use std::ops::Range;

use rmm_media::{BlockSize, Lba};

use crate::layout::Entry;
use crate::name::Namer;
use crate::{Fault, Name, Times, VolumeName};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    /// A name that is safe and distinct, whatever the directory stores.
    pub name: Name,
    /// The entry's FileStartAdd. In a transfer file it is a byte offset.
    pub start: Lba,
    pub blocks: u64,
    /// The file's byte range on the medium.
    pub bytes: Range<u64>,
    pub times: Times,
    /// The entry's index in the directory, counting deleted entries.
    pub(crate) slot: usize,
}

impl File {
    pub fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }
}

/// The intact files of a directory, in directory order, and the directory's faults.
#[derive(Debug)]
pub struct Catalog {
    pub name: VolumeName,
    pub block_size: BlockSize,
    /// Whether the Shutdown flag is set.
    pub clean: bool,
    pub faults: Vec<Fault>,
    files: Vec<File>,
    by_name: Vec<usize>,
}

impl Catalog {
    pub(crate) fn empty(name: VolumeName, block_size: BlockSize, clean: bool) -> Self {
        let faults = if clean { Vec::new() } else { vec![Fault::NotDismounted] };
        Self { name, block_size, clean, faults, files: Vec::new(), by_name: Vec::new() }
    }

    /// Lists the files of `entries`. `offset` converts a start address to a byte offset, and `size` is the medium's
    /// size in bytes.
    pub(crate) fn add_entries<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry> + Clone,
        offset: impl Fn(Lba) -> u64,
        size: u64,
    ) {
        let entries = entries.enumerate().filter(|(_, entry)| entry.is_file());
        let mut namer = Namer::new(entries.clone().map(|(_, entry)| entry.stored_name()));
        for (slot, entry) in entries {
            let (name, fault) = namer.name(entry.stored_name());
            if let Some(fault) = fault {
                self.faults.push(fault);
            }
            let start = offset(entry.start);
            let bytes = start..start.saturating_add(entry.length(self.block_size));
            if bytes.end > size {
                self.faults.push(Fault::PastEnd { name: name.to_string() });
                continue;
            }
            let room = entry.room(self.block_size);
            if let Some(size) = entry.size
                && size > room
            {
                self.faults.push(Fault::Oversize { name: name.to_string(), size, room });
            }
            let Entry { start, blocks, times, .. } = *entry;
            self.files.push(File { name, start, blocks, bytes, times, slot });
        }
        self.by_name = (0..self.files.len()).collect();
        self.by_name.sort_unstable_by_key(|&index| &self.files[index].name);
    }

    /// Lists `file` in place of the one with its name, or else at the end.
    pub(crate) fn insert_or_replace(&mut self, file: File) {
        match self.by_name.binary_search_by_key(&&file.name, |&index| &self.files[index].name) {
            Ok(at) => self.files[self.by_name[at]] = file,
            Err(at) => {
                self.by_name.insert(at, self.files.len());
                self.files.push(file);
            }
        }
    }

    pub fn files(&self) -> &[File] {
        &self.files
    }

    pub fn find(&self, name: &str) -> Option<&File> {
        let found = self.by_name.binary_search_by_key(&name, |&index| self.files[index].name.as_str());
        found.ok().map(|at| &self.files[self.by_name[at]])
    }
}
