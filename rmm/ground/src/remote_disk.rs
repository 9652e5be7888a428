//! A module's disk, over iSCSI or SBP-2.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rmm_jobs::copy_out::{FaultEffect, real_and_filler};
use rmm_media::{BlockSize, Salvager, Storage, chunks};
use rmm_volume::{Volume, find_block_size, locate_volume, other_volumes};

use crate::Address;
use crate::error::{Error, Result};
use crate::iscsi::Session;
use crate::sbp2::Initiator;
use crate::scsi::{Transport, Unit};
use crate::source::{self, FileService, Listing, RemoteFile, Sink, no_directory};

/// The size of a transfer's first read. Later reads double, so that a link that keeps breaking still advances.
const FIRST_READ: u64 = 32 << 10;
const MAX_READ: u64 = 1 << 20;

/// Opens the disk of the module at `address` for reading. Once its link breaks or its media changes, every read fails
/// with an error of the kind `NotConnected`.
pub fn open_disk(address: &Address) -> Result<Arc<dyn Storage>> {
    let address = match address {
        Address::Module(at) => &Address::Iscsi(at.with_port(source::data_ports(at)?[1])),
        other => other,
    };
    Ok(RemoteDisk::open(address)?.blocks)
}

pub(crate) struct RemoteDisk<T: ?Sized = dyn Transport> {
    blocks: Arc<RemoteBlocks<T>>,
}

struct RemoteBlocks<T: ?Sized> {
    unit: Mutex<Unit<T>>,
    count: u64,
    size: BlockSize,
    /// Why the link has broken, or the medium has closed. It is stored here, since readers treat any I/O error as a
    /// bad sector.
    link_error: Mutex<Option<Error>>,
}

impl RemoteDisk {
    pub fn open(address: &Address) -> Result<Self> {
        let (transport, lun): (Box<dyn Transport>, _) = match address {
            Address::Iscsi(at) => {
                let lun = at.path.get(1).map(|lun| lun.parse()).transpose();
                let lun = lun.map_err(|_| Error::Refused("the LUN after the target's name is 0 to 255".into()))?;
                (Box::new(Session::open(at)?), lun)
            }
            Address::Sbp2(path) => (Box::new(Initiator::open(path)?), None),
            _ => return Err(Error::Refused("FTP shows only files; name the module by iscsi://HOST".into())),
        };
        Self::of(Unit::disk(transport, lun)?)
    }
}

impl<T: Transport + ?Sized + 'static> RemoteDisk<T> {
    pub fn of(mut unit: Unit<T>) -> Result<Self> {
        let (count, size) = unit.capacity()?;
        Ok(Self {
            blocks: Arc::new(RemoteBlocks { unit: Mutex::new(unit), count, size, link_error: Mutex::default() }),
        })
    }

    /// Passes `result` on. If the link has broken meanwhile, that is the error instead.
    fn check_link<V>(&self, result: io::Result<V>, subject: &str) -> Result<V> {
        if let Some(error) = self.blocks.link_error.lock().take() {
            return Err(error);
        }
        result.map_err(|cause| Error::Refused(format!("cannot read {subject}: {cause}")))
    }

    /// Lists the fields of the directory that break tables 10-6 and 10-7.
    pub fn field_faults(&self) -> Result<Vec<String>> {
        let (volume, medium, _) = self.volume()?;
        self.check_link(volume.field_faults(&*medium), "the directory")
    }

    /// Reads the directory. Also gives the partition or disk that it is on, and the byte at which that begins.
    fn volume(&self) -> Result<(Volume, Arc<dyn Storage>, u64)> {
        let (start, medium) = locate_volume(self.blocks.clone());
        let volume = Volume::read(&*medium, find_block_size(&*medium, self.blocks.size).unwrap_or(self.blocks.size));
        Ok((self.check_link(volume, "the directory")?.ok_or_else(no_directory)?, medium, start))
    }
}

impl<T: Transport + ?Sized> RemoteBlocks<T> {
    /// Reads up to [`MAX_READ`] bytes. After any error but a medium error, every later read fails.
    fn read(&self, bytes: Range<u64>) -> io::Result<Vec<u8>> {
        let mut link_error = self.link_error.lock();
        if link_error.is_none() {
            match self.unit.lock().try_read(bytes, self.size) {
                Ok(Ok(data)) => return Ok(data),
                Ok(Err(cause)) => return Err(io::Error::other(cause)),
                Err(error) => *link_error = Some(error),
            }
        }
        Err(io::Error::new(
            io::ErrorKind::NotConnected,
            link_error.as_ref().map(ToString::to_string).unwrap_or_default(),
        ))
    }
}

impl<T: Transport + ?Sized> Storage for RemoteBlocks<T> {
    fn size(&self) -> u64 {
        self.count.saturating_mul(self.size.bytes())
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if offset.saturating_add(buf.len() as u64) > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let parts = chunks(offset..offset + buf.len() as u64, MAX_READ);
        for (bytes, part) in parts.zip(buf.chunks_mut(MAX_READ as usize)) {
            part.copy_from_slice(&self.read(bytes)?);
        }
        Ok(())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn write_unit(&self) -> u64 {
        self.size.bytes()
    }
}

impl<T: Transport + ?Sized + 'static> FileService for RemoteDisk<T> {
    fn list(&mut self) -> Result<Listing> {
        let (volume, _, start) = self.volume()?;
        Ok(Listing::of(&volume.catalog, start))
    }

    fn list_in_full(&mut self) -> Result<Option<Listing>> {
        let (mut volume, medium, start) = self.volume()?;
        let mut listing = Listing::in_full(&mut volume, &*medium, start);
        if let Some(others) = other_volumes(&(self.blocks.clone() as Arc<dyn Storage>)) {
            listing.add_fault(others, FaultEffect::MayHideData);
        }
        self.check_link(Ok(Some(listing)), "the flights")
    }

    fn read_start(&mut self, file: &RemoteFile, length: u64, sink: Sink<'_>) -> Result<()> {
        self.read(&RemoteFile { size: file.size.map(|size| size.min(length)), ..file.clone() }, 0, sink)
    }

    fn serial(&mut self) -> Result<Option<String>> {
        self.blocks.unit.lock().serial()
    }

    fn read(&mut self, file: &RemoteFile, offset: u64, sink: Sink<'_>) -> Result<()> {
        let mut next = file.start + offset;
        let end = file.start + file.size.unwrap_or(0);
        let mut length = FIRST_READ;
        let mut salvager = Salvager::new(&*self.blocks);
        while next < end {
            let until = (next + length).next_multiple_of(self.blocks.size.bytes()).min(end);
            match self.blocks.read(next..until) {
                Ok(data) => sink(&data, true)?,
                Err(_) => {
                    let mut data = vec![0; (until - next) as usize];
                    let holes = self.check_link(salvager.read(&mut data, next), "the medium")?;
                    for (piece, is_real) in real_and_filler(&data, next, &holes) {
                        sink(piece, is_real)?;
                    }
                }
            }
            next = until;
            length = (2 * length).min(MAX_READ);
        }
        Ok(())
    }
}
