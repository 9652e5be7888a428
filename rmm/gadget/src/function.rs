//! The disk's interface in FunctionFS: its descriptors, its two bulk endpoints, and the requests on endpoint 0.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rmm_configfs::explained;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::OFlags;
use tokio_util::sync::CancellationToken;

use crate::bulk::BulkEndpoints;

const POLL_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
/// The kind of event that holds a request.
const SETUP: u8 = 4;
const GET_MAX_LUN: [u8; 2] = [0xA1, 0xFE];
const RESET: [u8; 2] = [0x21, 0xFF];

/// Builds a FunctionFS message: `magic`, the total length, `words`, and `body`.
fn message(magic: u32, words: &[u32], body: &[u8]) -> Vec<u8> {
    let length = (8 + 4 * words.len() + body.len()) as u32;
    let mut bytes = Vec::new();
    bytes.extend(magic.to_le_bytes());
    bytes.extend(length.to_le_bytes());
    for word in words {
        bytes.extend(word.to_le_bytes());
    }
    bytes.extend_from_slice(body);
    bytes
}

/// The interface's descriptors: mass storage, with SCSI commands over the bulk-only transport, at full speed and at
/// high speed.
fn descriptors() -> Vec<u8> {
    let at_speed = |packet: u16| {
        let endpoint = |address| [7, 5, address, 0x02, packet as u8, (packet >> 8) as u8, 0];
        [&[9, 4, 0, 0, 2, 0x08, 0x06, 0x50, 0][..], &endpoint(0x81), &endpoint(0x02)].concat()
    };
    message(3, &[0b11, 3, 3], &[at_speed(64), at_speed(512)].concat())
}

pub(crate) struct Control {
    file: File,
    is_in_command: Arc<AtomicBool>,
}

pub(crate) struct Endpoints {
    to_host: File,
    from_host: File,
    is_in_command: Arc<AtomicBool>,
}

pub(crate) fn open(folder: &Path) -> io::Result<(Control, Endpoints)> {
    // A transfer waits in spite of NONBLOCK. It fails at once only while no host has configured the gadget.
    let open = |name| {
        let path = folder.join(name);
        let opened = OpenOptions::new().read(true).write(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(&path);
        explained(opened, "open", &path)
    };
    let mut file = open("ep0")?;
    let is_in_command = Arc::<AtomicBool>::default();
    let no_strings = message(2, &[0, 0], &[]);
    explained(file.write_all(&descriptors()), "describe the disk in", folder)?;
    explained(file.write_all(&no_strings), "describe the disk in", folder)?;
    let endpoints = Endpoints { to_host: open("ep1")?, from_host: open("ep2")?, is_in_command: is_in_command.clone() };
    Ok((Control { file, is_in_command }, endpoints))
}

impl Control {
    pub fn serve(mut self, stop: &CancellationToken) {
        while !stop.is_cancelled() {
            let is_ready = poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&POLL_TIMEOUT)) == Ok(1);
            // A host may give a request up, which is an error here.
            if is_ready && let Err(error) = self.answer_next() {
                tracing::debug!("a USB request was not answered: {error}");
            }
        }
    }

    /// Reads one event, and answers it if it is a request.
    ///
    /// A transfer in the request's direction answers it, and one in the other direction refuses it with a stall.
    fn answer_next(&mut self) -> io::Result<()> {
        let mut event = [0; 12];
        self.file.read_exact(&mut event)?;
        let [kind, request, .., event_kind, _, _, _] = event;
        if event_kind != SETUP {
            return Ok(());
        }
        let read = || rustix::io::read(&self.file, &mut [0_u8; 0]);
        let write = |data| rustix::io::write(&self.file, data);
        match [kind, request] {
            GET_MAX_LUN => write(&[0])?,
            // We cannot cancel a transfer that has begun. A host that is refused resets the port, which ends it.
            RESET if !self.is_in_command.load(SeqCst) => read()?,
            _ if kind & 0x80 == 0 => write(&[])?,
            _ => read()?,
        };
        Ok(())
    }
}

impl BulkEndpoints for Endpoints {
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.from_host.read(buffer)
    }

    fn send(&mut self, data: &[u8]) -> io::Result<()> {
        self.to_host.write_all(data)
    }

    fn stall(&mut self) {
        // FunctionFS reports a stall that has worked as an error.
        self.to_host.read_exact(&mut [0]).ok();
    }

    fn set_in_command(&mut self, is_in_command: bool) {
        self.is_in_command.store(is_in_command, SeqCst);
    }
}
