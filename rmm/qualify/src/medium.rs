//! A scenario's cartridges as a medium that a module can serve. Their flights are computed, and take no disk space.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use anyhow::Context;
use parking_lot::Mutex;
use rmm_generate::Flight;
use rmm_media::{Backing, BlockSize, ComputedBytes, Description, Overlay, Storage, overlap};
use rmm_os::process::TEMPORARY_FOLDER_VARIABLE;
use rmm_volume::Volume;

use crate::cartridge::{BadSectors, Cartridge, Contents, time_field};
use crate::directory::{Entry, Header};

#[derive(Debug)]
pub(crate) enum Data {
    Flight(Flight),
    Bytes(Vec<u8>),
}

impl ComputedBytes for Data {
    fn read_at(&self, buffer: &mut [u8], offset: u64) {
        match self {
            Self::Flight(flight) => flight.read_at(buffer, offset),
            Self::Bytes(bytes) => buffer.copy_from_slice(&bytes[offset as usize..][..buffer.len()]),
        }
    }
}

/// A file that a station must save.
pub(crate) struct RequiredFile {
    /// The entry's name, made printable.
    pub name: String,
    /// Where the data are on the medium.
    pub bytes: Range<u64>,
    pub data: Arc<Data>,
    /// How many bytes a copy may have after the data.
    pub allowed_excess: u64,
}

impl RequiredFile {
    pub fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }
}

pub(crate) struct BuiltCartridge {
    pub overlay: Overlay,
    pub block_size: BlockSize,
    pub required: Vec<RequiredFile>,
    bad_sectors: Mutex<Vec<BadSectors>>,
    has_failed_read: AtomicBool,
    /// The bytes of each file that the directory listed at first.
    listed_at_first: Vec<Range<u64>>,
}

impl BuiltCartridge {
    pub fn new(cartridge: &Cartridge, name: &str) -> anyhow::Result<Self> {
        let block_size = BlockSize::new(cartridge.block_size)?;
        let mut overlay = Overlay::new(cartridge.size(), &std::env::temp_dir(), name).with_context(|| {
            format!(
                "cannot make a sparse temporary file for the cartridge; {TEMPORARY_FOLDER_VARIABLE} names its place"
            )
        })?;
        let mut entries = Vec::new();
        let mut required = Vec::new();
        for file in &cartridge.files {
            let mut entry = file.entry.clone();
            let data = Arc::new(match &file.contents {
                Contents::Flight { seed, start, size, .. } => {
                    let flight = Flight::of_size(*seed, *start, *size)?;
                    entry.closed.get_or_insert(time_field(flight.end()));
                    Data::Flight(flight)
                }
                Contents::Bytes(bytes) => {
                    entry.closed.get_or_insert(entry.created);
                    Data::Bytes(bytes.clone())
                }
            });
            let bytes = file.offset..file.offset + file.contents.len();
            overlay.lay_computed(bytes.clone(), data.clone());
            if file.is_required && !bytes.is_empty() {
                let name = entry.name.escape_ascii().to_string();
                required.push(RequiredFile { name, bytes, data, allowed_excess: file.allowed_excess });
            }
            entries.push(entry);
        }
        lay_directory(&mut overlay, cartridge, &entries);
        let listed_at_first = listed_files(&overlay, block_size)?;
        let bad_sectors = Mutex::new(cartridge.bad_sectors.clone());
        Ok(Self {
            overlay,
            block_size,
            required,
            bad_sectors,
            has_failed_read: AtomicBool::new(false),
            listed_at_first,
        })
    }

    /// The total size of the files that a station must save.
    pub fn data_size(&self) -> u64 {
        self.required.iter().map(RequiredFile::size).sum()
    }

    /// Whether a file has left the directory. A station can erase by writing a directory of its own.
    pub fn has_lost_entries(&self) -> io::Result<bool> {
        let listed = listed_files(&self.overlay, self.block_size)?;
        Ok(self.listed_at_first.iter().any(|bytes| !listed.contains(bytes)))
    }

    /// Whether a read has met a bad sector. `None` if the cartridge never had one.
    pub fn has_met_bad_sector(&self) -> Option<bool> {
        let has_met = self.has_failed_read.load(SeqCst);
        if has_met || !self.bad_sectors.lock().is_empty() { Some(has_met) } else { None }
    }

    fn has_bad_sector_in(&self, bytes: &Range<u64>) -> bool {
        self.bad_sectors.lock().iter().any(|bad| overlap(&bad.bytes, bytes))
    }

    /// Fails if `bytes` have a bad sector, and counts the failure against that sector.
    fn check_readable(&self, bytes: &Range<u64>) -> io::Result<()> {
        let mut bad_sectors = self.bad_sectors.lock();
        let Some(index) = bad_sectors.iter().position(|bad| overlap(&bad.bytes, bytes)) else { return Ok(()) };
        self.has_failed_read.store(true, SeqCst);
        match &mut bad_sectors[index].failures_left {
            None => {}
            Some(0 | 1) => _ = bad_sectors.remove(index),
            Some(failures_left) => *failures_left -= 1,
        }
        Err(io::Error::other("Input/output error (a bad sector of the scenario)"))
    }

    /// Makes the sectors that `bytes` touch readable, as a disk does when it remaps a sector that is written.
    fn remap_bad_sectors(&self, bytes: &Range<u64>) {
        self.bad_sectors.lock().retain(|bad| !overlap(&bad.bytes, bytes));
    }
}

fn lay_directory(overlay: &mut Overlay, cartridge: &Cartridge, entries: &[Entry]) {
    let directory = &cartridge.directory;
    for (index, block) in directory.iter().enumerate() {
        if block.is_blank {
            continue;
        }
        let header = Header {
            shutdown: if index > 0 || cartridge.is_shut_down { 0xFF } else { 0x00 },
            entry_count: block.entry_count.unwrap_or(block.files.len() as u64),
            forward: block.forward.unwrap_or(directory.get(index + 1).unwrap_or(block).address),
            reverse: directory[index.saturating_sub(1)].address,
        };
        let own_entries: Vec<_> = block.files.iter().map(|&file| entries[file].clone()).collect();
        let bytes = cartridge.format.emit_block(cartridge.block_size, &header, &own_entries);
        let offset = block.address * cartridge.block_size;
        overlay.lay_computed(offset..offset + cartridge.block_size, Arc::new(Data::Bytes(bytes)));
    }
}

fn listed_files(storage: &dyn Storage, block_size: BlockSize) -> io::Result<Vec<Range<u64>>> {
    let Some(volume) = Volume::read(storage, block_size)? else { return Ok(Vec::new()) };
    Ok(volume.catalog.files().iter().map(|file| file.bytes.clone()).collect())
}

/// A medium that shows one of a scenario's cartridges at a time. They all have the same size.
pub(crate) struct ScenarioMedium {
    pub cartridges: Vec<BuiltCartridge>,
    current: AtomicUsize,
}

impl ScenarioMedium {
    pub fn new(cartridges: Vec<BuiltCartridge>) -> Self {
        Self { cartridges, current: AtomicUsize::new(0) }
    }

    pub fn current_index(&self) -> usize {
        self.current.load(SeqCst)
    }

    pub fn current(&self) -> &BuiltCartridge {
        &self.cartridges[self.current_index()]
    }

    pub fn show_last_cartridge(&self) {
        self.current.store(self.cartridges.len() - 1, SeqCst);
    }
}

impl Storage for ScenarioMedium {
    fn size(&self) -> u64 {
        self.current().overlay.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let cartridge = self.current();
        cartridge.check_readable(&(offset..offset.saturating_add(buf.len() as u64)))?;
        cartridge.overlay.read_at(buf, offset)
    }

    fn read_cached(&self, buf: &mut [u8], offset: u64) -> bool {
        let cartridge = self.current();
        !cartridge.has_bad_sector_in(&(offset..offset.saturating_add(buf.len() as u64)))
            && cartridge.overlay.read_cached(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let cartridge = self.current();
        cartridge.remap_bad_sectors(&(offset..offset.saturating_add(data.len() as u64)));
        cartridge.overlay.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.current().overlay.sync()
    }

    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.current().overlay.discard(range)
    }
}

impl Backing for ScenarioMedium {
    fn describe(&self) -> io::Result<Description> {
        self.current().overlay.describe()
    }

    fn sector_size(&self) -> BlockSize {
        self.current().block_size
    }

    fn is_overlay(&self) -> bool {
        true
    }
}
