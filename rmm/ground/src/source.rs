//! Where files are downloaded from: an FTP server, or a disk with a STANAG 4575 directory.

use rmm_volume::{Times, VolumeName};

use crate::error::{Error, Result};
use crate::ftp::Ftp;
use crate::remote_disk::RemoteDisk;
use crate::telnet::Telnet;
use crate::{Address, Endpoint};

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

/// Takes a file's next bytes, and whether they are real. Those that the module cannot read are [`rmm_media::UNREADABLE`].
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&[u8], bool) -> Result<()>;

pub(crate) trait Source {
    fn list(&mut self) -> Result<Listing>;

    /// Like [`Self::list`], but each flight as far as it goes, which may take long. `None` if that is no different.
    fn list_in_full(&mut self) -> Result<Option<Listing>> {
        Ok(None)
    }

    /// Gives `sink` the file from `offset` to its end.
    fn read(&mut self, file: &RemoteFile, offset: u64, sink: Sink<'_>) -> Result<()>;
}

/// Those of FTP and iSCSI.
pub(crate) fn data_ports(at: &Endpoint) -> Result<[Option<u16>; 2]> {
    match Telnet::connect(at).and_then(|mut telnet| telnet.data_ports()) {
        // With a port of the user's own, the standard ports would be another module's.
        Err(Error::Unreachable(_)) if at.port.is_none() => Ok([None; 2]),
        ports => ports,
    }
}

/// Opens a source, and gives its service's own address. A module is asked for its ports, and
/// iSCSI is preferred, since it shows the directory itself.
pub(crate) fn open(address: &Address) -> Result<(Box<dyn Source>, Address)> {
    let source: Box<dyn Source> = match address {
        Address::Ftp(at) => Box::new(Ftp::open(at)?),
        Address::Iscsi(_) | Address::Sbp2(_) => Box::new(RemoteDisk::open(address)?),
        Address::Module(at) => {
            let [ftp, iscsi] = data_ports(at)?;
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
