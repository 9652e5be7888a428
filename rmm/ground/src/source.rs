//! Where files are downloaded from: an FTP server, or a disk with a STANAG 4575 directory.

pub(crate) use rmm_jobs::copy_out::{Listing, Original as RemoteFile};

use crate::error::{Error, Result};
use crate::ftp::Ftp;
use crate::remote_disk::RemoteDisk;
use crate::telnet::Telnet;
use crate::{Address, Endpoint};

const NO_DIRECTORY: &str = "the media has no STANAG 4575 directory";

/// A service that carries a module's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Wire {
    Iscsi,
    Ftp,
}

impl std::fmt::Display for Wire {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Iscsi => "iSCSI",
            Self::Ftp => "FTP",
        })
    }
}

pub(crate) fn no_directory() -> Error {
    Error::Refused(NO_DIRECTORY.into())
}

pub(crate) fn is_no_directory(error: &Error) -> bool {
    matches!(error, Error::Refused(cause) if cause == NO_DIRECTORY)
}

/// Receives a file's next bytes, and whether they are real. Bytes that the module cannot read come as
/// [`rmm_media::UNREADABLE`].
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&[u8], bool) -> Result<()>;

/// One connection to a module, through which its files are listed and read.
pub(crate) trait FileService {
    fn list(&mut self) -> Result<Listing>;

    /// Like [`Self::list`], but follows each flight past its entry to its real end, which may take long. Returns `None`
    /// if the listing would be the same.
    fn list_in_full(&mut self) -> Result<Option<Listing>> {
        Ok(None)
    }

    /// Gives `sink` the file from `offset` to its end.
    fn read(&mut self, file: &RemoteFile, offset: u64, sink: Sink<'_>) -> Result<()>;

    /// Gives `sink` the first `length` bytes of the file, or all if it has no more.
    fn read_start(&mut self, file: &RemoteFile, length: u64, sink: Sink<'_>) -> Result<()>;

    /// The serial number of the disk, where the service tells one.
    fn serial(&mut self) -> Result<Option<String>> {
        Ok(None)
    }
}

/// The ports of FTP and iSCSI, where the module tells them.
pub(crate) fn data_ports(at: &Endpoint) -> Result<[Option<u16>; 2]> {
    match Telnet::connect(at).and_then(|mut telnet| telnet.data_ports()) {
        // If the user has named a Telnet port, the standard ports may belong to another module.
        Err(Error::Unreachable(_)) if at.port.is_none() => Ok([None; 2]),
        ports => ports,
    }
}

/// Connects, and gives the service's own address too. A module is asked for its ports, and
/// unless a `wire` is given, iSCSI is preferred, since it shows the directory itself.
pub(crate) fn open(address: &Address, wire: Option<Wire>) -> Result<(Box<dyn FileService>, Address)> {
    let service: Box<dyn FileService> = match address {
        Address::Ftp(at) => Box::new(Ftp::open(at)?),
        Address::Iscsi(_) | Address::Sbp2(_) => Box::new(RemoteDisk::open(address)?),
        Address::Module(at) => {
            let [ftp, iscsi] = data_ports(at)?;
            let open_ftp = || open(&Address::Ftp(at.with_port(ftp)), None);
            if wire == Some(Wire::Ftp) {
                return open_ftp();
            }
            return match open(&Address::Iscsi(at.with_port(iscsi)), None) {
                Err(first @ (Error::Unreachable(_) | Error::Refused(_))) if wire.is_none() => {
                    let opened = open_ftp().map_err(|second| match second {
                        Error::Link(_) => second,
                        _ => Error::Unreachable(format!("{first}; and {second}")),
                    })?;
                    tracing::warn!("using FTP, since {first}");
                    Ok(opened)
                }
                opened => opened,
            };
        }
    };
    Ok((service, address.clone()))
}
