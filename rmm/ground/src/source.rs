//! Where files are downloaded from: an FTP server, or a disk with a STANAG 4575 directory.

use std::io;

use parking_lot::Mutex;
use rmm_media::{BlockSize, Storage};
use rmm_volume::{Times, Volume, VolumeName, find_block_size};

use crate::Address;
use crate::error::{Error, Result};
use crate::ftp::Ftp;
use crate::iscsi::Session;
use crate::sbp2::Initiator;
use crate::scsi::{Transport, Unit};
use crate::telnet::Telnet;

/// Reads start small and double, so that even a link that keeps breaking gets somewhere.
const FIRST_READ: u64 = 32 << 10;
const MAX_READ: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RemoteFile {
    pub name: String,
    /// `None` where an FTP server does not tell.
    pub size: Option<u64>,
    pub times: Times,
    /// On a disk, where its bytes begin.
    pub start: u64,
}

#[derive(Default)]
pub(crate) struct Listing {
    pub volume: VolumeName,
    pub files: Vec<RemoteFile>,
    /// Each with whether it may hide data.
    pub faults: Vec<(String, bool)>,
}

pub(crate) fn no_directory() -> Error {
    Error::Refused("the media has no STANAG 4575 directory".into())
}

pub(crate) type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

pub(crate) trait Source {
    fn list(&mut self) -> Result<Listing>;

    /// Gives `sink` the file from `offset` to its end.
    fn read(&mut self, file: &RemoteFile, offset: u64, sink: Sink<'_>) -> Result<()>;
}

/// Opens a source, and gives its service's own address. A module is asked for its ports, and
/// iSCSI is preferred, since it shows the directory itself.
pub(crate) fn open(address: &Address) -> Result<(Box<dyn Source>, Address)> {
    let source: Box<dyn Source> = match address {
        Address::Ftp(at) => Box::new(Ftp::open(at)?),
        Address::Iscsi(at) => {
            let lun = at.path.get(1).map(|lun| lun.parse()).transpose();
            let lun = lun.map_err(|_| Error::Refused("the LUN after the target's name is 0 to 255".into()))?;
            Box::new(RemoteDisk::open(Box::new(Session::open(at)?), lun)?)
        }
        Address::Sbp2(path) => Box::new(RemoteDisk::open(Box::new(Initiator::open(path)?), None)?),
        Address::Module(at) => {
            let [ftp, iscsi] = match Telnet::connect(at).and_then(|mut telnet| telnet.data_ports()) {
                // With a port of the user's own, the standard ports would be another module's.
                Err(Error::Unreachable(_)) if at.port.is_none() => [None; 2],
                ports => ports?,
            };
            return match open(&Address::Iscsi(at.with_port(iscsi))) {
                Err(first @ (Error::Unreachable(_) | Error::Refused(_))) => {
                    let opened = open(&Address::Ftp(at.with_port(ftp))).map_err(|second| match second {
                        Error::Link(_) => second,
                        _ => Error::Unreachable(format!("{first}; and {second}")),
                    });
                    opened.inspect(|_| tracing::warn!("using FTP, since {first}"))
                }
                opened => opened,
            };
        }
    };
    Ok((source, address.clone()))
}

pub(crate) struct RemoteDisk<T: ?Sized = dyn Transport> {
    pub unit: Mutex<Unit<T>>,
    blocks: u64,
    block_size: BlockSize,
    /// The directory's reader takes any error for damage, which a broken link is not.
    broken: Mutex<Option<Error>>,
}

impl RemoteDisk {
    pub fn open(transport: Box<dyn Transport>, lun: Option<u8>) -> Result<Self> {
        Self::of(Unit::disk(transport, lun)?)
    }
}

impl<T: Transport + ?Sized> RemoteDisk<T> {
    pub fn of(mut unit: Unit<T>) -> Result<Self> {
        let (blocks, block_size) = unit.capacity()?;
        Ok(Self { unit: Mutex::new(unit), blocks, block_size, broken: Mutex::default() })
    }
}

impl<T: Transport + ?Sized> Storage for RemoteDisk<T> {
    fn size(&self) -> u64 {
        self.blocks.saturating_mul(self.block_size.bytes())
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut broken = self.broken.lock();
        if broken.is_some() || offset.saturating_add(buf.len() as u64) > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let data = self.unit.lock().read(offset..offset + buf.len() as u64, self.block_size);
        data.map(|data| buf.copy_from_slice(&data)).map_err(|error| {
            let passed_on = io::Error::other(error.to_string());
            *broken = Some(error).filter(|error| matches!(error, Error::Link(_)));
            passed_on
        })
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl<T: Transport + ?Sized> Source for RemoteDisk<T> {
    fn list(&mut self) -> Result<Listing> {
        let volume = Volume::read(self, find_block_size(self, self.block_size).unwrap_or(self.block_size));
        self.broken.get_mut().take().map_or(Ok(()), Err)?;
        let volume = volume.map_err(|cause| Error::Refused(format!("cannot read the directory: {cause}")))?;
        let catalog = volume.ok_or_else(no_directory)?.catalog;
        let remote = |file: &rmm_volume::File| RemoteFile {
            name: file.name.to_string(),
            size: Some(file.size()),
            times: file.times,
            start: file.bytes.start,
        };
        let faults = catalog.faults.iter().map(|fault| (fault.to_string(), fault.may_hide_data())).collect();
        Ok(Listing { volume: catalog.name, files: catalog.files().iter().map(remote).collect(), faults })
    }

    fn read(&mut self, file: &RemoteFile, offset: u64, sink: Sink<'_>) -> Result<()> {
        let (mut next, end) = (file.start + offset, file.start + file.size.unwrap_or(0));
        let mut length = FIRST_READ;
        while next < end {
            let until = (next + length).next_multiple_of(self.block_size.bytes()).min(end);
            sink(&self.unit.get_mut().read(next..until, self.block_size)?)?;
            (next, length) = (until, (2 * length).min(MAX_READ));
        }
        Ok(())
    }
}
