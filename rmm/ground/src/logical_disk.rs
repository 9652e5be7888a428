//! Every disk of a module by its logical unit, with the commands that checking an erase needs.

use std::ops::Range;

use rmm_media::BlockSize;

use crate::Address;
use crate::error::{Error, Result};
use crate::iscsi::Session;
use crate::sbp2::Initiator;
use crate::scsi::{INQUIRY, Transport, Unit};
use crate::source::{FileService, Sink};

const DIRECT_ACCESS_DEVICE: u8 = 0x00;
/// The logical units that are tried: those of 10.4.3.1, and the first ones of a general-purpose target.
const LUNS: [u8; 10] = [0, 32, 1, 2, 3, 4, 5, 6, 7, 33];

/// One connection to a disk.
#[doc(hidden)]
pub struct LogicalDisk {
    unit: Unit,
    pub facts: DiskFacts,
}

/// What tells one disk from another.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskFacts {
    pub lun: u8,
    /// The Unit Serial Number page, if the disk has one.
    pub serial: Option<String>,
    /// The size in bytes.
    pub size: u64,
    pub block_size: BlockSize,
}

fn connect(address: &Address) -> Result<Box<dyn Transport>> {
    match address {
        Address::Iscsi(at) => Ok(Box::new(Session::open(at)?)),
        Address::Sbp2(path) => Ok(Box::new(Initiator::open(path)?)),
        _ => Err(Error::Refused("FTP shows only files".into())),
    }
}

impl LogicalDisk {
    /// Describes every disk at `address`. A disk that is shown under several logical units is listed once.
    pub fn list(address: &Address) -> Result<Vec<DiskFacts>> {
        let mut transport = connect(address)?;
        let mut disks: Vec<DiskFacts> = Vec::new();
        for lun in LUNS {
            if transport.command_when_free(lun, &INQUIRY, &[], 36)?.data.first() != Some(&DIRECT_ACCESS_DEVICE) {
                continue;
            }
            let Self { unit, facts } = Self::on(transport, lun)?;
            transport = unit.transport;
            let is_listed = |other: &DiskFacts| other.serial == facts.serial && other.size == facts.size;
            if facts.serial.is_none() || !disks.iter().any(is_listed) {
                disks.push(facts);
            }
        }
        if disks.is_empty() { Err(Error::Refused("the module shows no disk".into())) } else { Ok(disks) }
    }

    pub fn open(address: &Address, lun: u8) -> Result<Self> {
        Self::on(connect(address)?, lun)
    }

    fn on(transport: Box<dyn Transport>, lun: u8) -> Result<Self> {
        let mut unit = Unit::disk(transport, Some(lun))?;
        let serial = unit.serial()?;
        let (blocks, block_size) = unit.capacity()?;
        Ok(Self { unit, facts: DiskFacts { lun, serial, size: blocks.saturating_mul(block_size.bytes()), block_size } })
    }

    /// Reads `bytes`, of up to 16 MiB. Returns `None` if the module reports a fault of the medium there.
    pub fn read(&mut self, bytes: Range<u64>) -> Result<Option<Vec<u8>>> {
        Ok(self.unit.try_read(bytes, self.facts.block_size)?.ok())
    }

    /// Writes the one logical block `data` at the byte `offset`. Returns whether the module has taken it.
    pub fn write_block(&mut self, data: &[u8], offset: u64) -> Result<bool> {
        let block = self.facts.block_size.block_at(offset).0;
        let cdb = match u32::try_from(block) {
            Ok(block) => [&[0x2A, 0][..], &block.to_be_bytes(), &[0, 0, 1, 0]].concat(),
            Err(_) => [&[0x8A, 0][..], &block.to_be_bytes(), &[0, 0, 0, 1, 0, 0]].concat(),
        };
        Ok(self.unit.try_run(&cdb, data, 0)?.status == 0)
    }

    /// Asks the module to write its cache out. Table 10-5 lacks that command, so a refusal is no error.
    pub fn flush(&mut self) -> Result<()> {
        self.unit.try_run(&[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[], 0)?;
        Ok(())
    }
}

/// Gives `sink` the bytes of every file at `address`, one file after another, and an empty piece after each file.
/// Returns the number of files.
#[doc(hidden)]
pub fn read_every_file(address: &Address, sink: Sink<'_>) -> Result<usize> {
    let (mut service, _) = crate::source::open(address, None)?;
    let service: &mut dyn FileService = &mut *service;
    let listing = service.list()?;
    if let Some(fault) = listing.faults.iter().find(|fault| fault.is_problem()) {
        return Err(Error::Refused(format!("the listing may hide files: {}", fault.text)));
    }
    for file in &listing.files {
        service.read(file, 0, sink)?;
        sink(&[], true)?;
    }
    Ok(listing.files.len())
}
