//! Lets a process that is not root ask a drive, through a helper that is.
//!
//! Each connection carries one request: a byte, and the descriptor of an open disk. So the helper acts only on a disk
//! that the client may open itself, and it takes no command of the client's making. The replies are lines of JSON.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::OnceLock;

use rmm_os::block::{DeviceNumber, is_block_device};
use rmm_os::descriptors;
use serde::{Deserialize, Serialize};

use super::{sysfs_folder, usage};
use crate::drive::{CommandPort, QUERY_TIMEOUT};
use crate::{DiskIdentity, Drive, DriveHealth, EraseProgress, Purge};

const QUERY: u8 = b'q';
const HEALTH: u8 = b'h';
const ERASE: u8 = b'e';
const MAX_REPLY: u64 = 64 << 10;

static SOCKET: OnceLock<PathBuf> = OnceLock::new();

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Reply {
    Drive(Drive),
    Health(DriveHealth),
    /// How far the erase has come, out of 65,536. More replies follow.
    Progress(u16),
    Erased(Purge),
    Error(String),
}

/// Has this process ask drives through the helper at `socket`, whenever that answers.
pub fn use_helper_at(socket: PathBuf) {
    SOCKET.get_or_init(|| socket);
}

/// A request that has been sent.
struct Exchange(BufReader<UnixStream>);

impl Exchange {
    /// Sends `request` for `disk`. Returns `None` if there is no helper.
    fn begin(request: u8, disk: &File) -> Option<Self> {
        let stream = UnixStream::connect(SOCKET.get()?).ok()?;
        descriptors::send(&stream, request, disk).ok()?;
        Some(Self(BufReader::new(stream)))
    }

    fn next_reply(&mut self) -> io::Result<Reply> {
        let mut line = Vec::new();
        (&mut self.0).take(MAX_REPLY).read_until(b'\n', &mut line)?;
        serde_json::from_slice(&line).map_err(|_| io::Error::other("the drive helper has ended without an answer"))
    }
}

pub(crate) fn query(disk: &File) -> Option<Drive> {
    match Exchange::begin(QUERY, disk)?.next_reply() {
        Ok(Reply::Drive(drive)) => Some(drive),
        _ => None,
    }
}

pub(crate) fn health(disk: &File) -> Option<DriveHealth> {
    match Exchange::begin(HEALTH, disk)?.next_reply() {
        Ok(Reply::Health(health)) => Some(health),
        _ => None,
    }
}

/// Has the helper run the drive's own erase. Returns `None` if there is no helper.
pub(crate) fn purge(disk: &File, progress: EraseProgress<'_>) -> Option<io::Result<Purge>> {
    let mut exchange = Exchange::begin(ERASE, disk)?;
    loop {
        return Some(match exchange.next_reply() {
            Ok(Reply::Progress(fraction)) if progress(fraction) => continue,
            Ok(Reply::Progress(_)) => Ok(Purge::Abandoned),
            Ok(Reply::Erased(purge)) => Ok(purge),
            Ok(Reply::Error(cause)) => Err(io::Error::other(cause)),
            Ok(Reply::Drive(_) | Reply::Health(_)) => Err(io::Error::other("the drive helper's answer does not fit")),
            Err(error) => Err(error),
        });
    }
}

/// The helper's side: answers the one request that comes on `client`.
pub fn answer(client: &UnixStream) -> io::Result<()> {
    client.set_read_timeout(Some(QUERY_TIMEOUT))?;
    let reply = carry_out(client).unwrap_or_else(|error| Reply::Error(error.to_string()));
    send(client, &reply)
}

fn carry_out(client: &UnixStream) -> io::Result<Reply> {
    let (request, mut disk) = descriptors::receive(client)?;
    let metadata = disk.metadata()?;
    if !is_block_device(&metadata) {
        return Err(io::Error::other("that is no disk"));
    }
    // This also fails for a descriptor that only names the disk, which needs no right to it.
    let size = disk.seek(SeekFrom::End(0))?;
    let node = sysfs_folder(DeviceNumber::of(&metadata));
    let port = CommandPort::new(&disk, &node, size);
    match request {
        QUERY => Ok(Reply::Drive(port.query(DiskIdentity::from_sysfs(&node).serial))),
        HEALTH => Ok(Reply::Health(port.health())),
        ERASE if !descriptors::is_writable(&disk)? => Err(io::Error::other("the disk is not open for writing")),
        ERASE => {
            if let Some(usage) = usage::active_use(&metadata).or_else(|| usage::system_use(&metadata)) {
                return Err(io::Error::other(format!("the disk is {usage}, and is left alone")));
            }
            Ok(Reply::Erased(port.purge(&mut |fraction| send(client, &Reply::Progress(fraction)).is_ok())?))
        }
        _ => Err(io::Error::other("there is no such request")),
    }
}

fn send(mut client: &UnixStream, reply: &Reply) -> io::Result<()> {
    writeln!(client, "{}", serde_json::to_string(reply)?)
}
