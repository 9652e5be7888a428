//! SCSI commands over any transport, kept to those of table 10-5.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use rmm_media::{BlockSize, Lba};
use rmm_wire::sbp2::frame::number;

use crate::REPLY_TIMEOUT;
use crate::error::{Error, Result};

pub(crate) const TEST_UNIT_READY: [u8; 6] = [0; 6];
pub(crate) const INQUIRY: [u8; 6] = [0x12, 0, 0, 0, 36, 0];
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const MAX_ATTENTIONS: usize = 8;

#[derive(Default)]
pub(crate) struct Reply {
    pub status: u8,
    pub sense: Vec<u8>,
    pub data: Vec<u8>,
}

impl Reply {
    /// The sense key, code and qualifier of a CHECK CONDITION.
    pub fn condition(&self) -> Option<[u8; 3]> {
        match (self.status, &self.sense[..]) {
            (0x02, &[0x72 | 0x73, key, code, qualifier, ..]) => Some([key & 0x0F, code, qualifier]),
            (0x02, &[_, _, key, _, _, _, _, _, _, _, _, _, code, qualifier, ..]) => Some([key & 0x0F, code, qualifier]),
            _ => None,
        }
    }

    fn into_exact_data(self, cdb: &[u8], length: usize) -> Result<Vec<u8>> {
        let data = self.into_data()?;
        let wrong_length =
            |count| Error::Refused(format!("command {:02X}h gives {count} bytes in place of {length}", cdb[0]));
        if data.len() == length { Ok(data) } else { Err(wrong_length(data.len())) }
    }

    /// Returns the data if the status is GOOD, and otherwise an error.
    pub fn into_data(self) -> Result<Vec<u8>> {
        if self.status == 0 {
            return Ok(self.data);
        }
        match self.condition() {
            Some([0x02 | 0x06 | 0x0B, ..]) => Err(Error::Link(self.to_string())),
            _ => Err(Error::Refused(self.to_string())),
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some([key, code, qualifier]) = self.condition() else {
            return write!(f, "SCSI status {:02X}h", self.status);
        };
        let meaning = match (key, code) {
            (0x02, 0x3A) => "there is no media",
            (0x02, _) => "the media is not ready",
            (0x03, 0x31) => "the media is closed until a sanitize has passed",
            (0x03, _) => "the media cannot be read",
            (0x05, _) => "the command is refused",
            (0x06 | 0x0B, _) => "the media changed, or the module was reset",
            _ => "the command failed",
        };
        write!(f, "{meaning} (sense {key:02X}/{code:02X}/{qualifier:02X})")
    }
}

pub(crate) trait Transport: Send {
    /// Runs one command. It either sends `data_out`, or receives up to `data_in` bytes.
    fn command(&mut self, lun: u8, cdb: &[u8], data_out: &[u8], data_in: usize) -> Result<Reply>;

    /// Like [`Self::command`], but waits out BUSY and TASK SET FULL.
    fn command_when_free(&mut self, lun: u8, cdb: &[u8], data_out: &[u8], data_in: usize) -> Result<Reply> {
        let deadline = Instant::now() + REPLY_TIMEOUT;
        loop {
            match self.command(lun, cdb, data_out, data_in)? {
                Reply { status: 0x08 | 0x28, .. } if Instant::now() < deadline => std::thread::sleep(BUSY_PAUSE),
                Reply { status: 0x08 | 0x28, .. } => return Err(Error::Link("the module stays BUSY".into())),
                reply => return Ok(reply),
            }
        }
    }
}

pub(crate) struct Unit<T: ?Sized = dyn Transport> {
    pub transport: Box<T>,
    lun: u8,
}

impl<T: Transport + ?Sized> Unit<T> {
    /// Finds the first of `luns` whose INQUIRY data begin with `device_type`, and clears its unit attentions.
    fn find(transport: Box<T>, luns: &[u8], device_type: u8, device_name: &str) -> Result<Self> {
        let mut unit = Self { transport, lun: 0 };
        for &lun in luns {
            unit.lun = lun;
            if unit.try_run(&INQUIRY, &[], 36)?.data.first() == Some(&device_type) {
                for _ in 0..MAX_ATTENTIONS {
                    if !matches!(unit.try_run(&TEST_UNIT_READY, &[], 0)?.condition(), Some([0x06, ..])) {
                        break;
                    }
                }
                return Ok(unit);
            }
        }
        Err(Error::Refused(format!("there is no {device_name} on the logical units {luns:?}")))
    }

    pub fn processor(transport: Box<T>) -> Result<Self> {
        Self::find(transport, &[1, 33], 0x03, "processor device")
    }

    /// Finds the disk. 10.4.3.1 has it on LUN 0 or 32. General-purpose targets start from 1.
    pub fn disk(transport: Box<T>, lun: Option<u8>) -> Result<Self> {
        Self::find(transport, &lun.map_or(vec![0, 32, 1, 2, 3], |lun| vec![lun]), 0x00, "disk")
    }

    pub fn lun(&self) -> u8 {
        self.lun
    }

    /// Runs a command, and returns its reply whatever the status. It waits out BUSY and TASK SET FULL.
    pub fn try_run(&mut self, cdb: &[u8], data_out: &[u8], data_in: usize) -> Result<Reply> {
        self.transport.command_when_free(self.lun, cdb, data_out, data_in)
    }

    pub fn run(&mut self, cdb: &[u8], data_out: &[u8], data_in: usize) -> Result<Vec<u8>> {
        self.try_run(cdb, data_out, data_in)?.into_data()
    }

    pub fn read_exactly(&mut self, cdb: &[u8], length: usize) -> Result<Vec<u8>> {
        self.try_run(cdb, &[], length)?.into_exact_data(cdb, length)
    }

    /// The Unit Serial Number page, if the unit has one.
    pub fn serial(&mut self) -> Result<Option<String>> {
        let page = self.try_run(&[0x12, 1, 0x80, 0, 255, 0], &[], 255)?.data;
        let text = String::from_utf8_lossy(page.get(4..).unwrap_or_default());
        Ok(Some(crate::printable(text.trim_matches([' ', '\0']))).filter(|it| !it.is_empty()))
    }

    /// The count and the size of the blocks.
    pub fn capacity(&mut self) -> Result<(u64, BlockSize)> {
        let mut data = self.read_exactly(&[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], 8)?;
        // Table 10-5 has no way past 2^32 blocks.
        if data.starts_with(&[0xFF; 4]) {
            data = self.read_exactly(&[0x9E, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 12, 0, 0], 12)?;
        }
        let (last, size) = data.split_at(data.len() - 4);
        Ok((
            number(last).saturating_add(1),
            BlockSize::new(number(size)).map_err(|error| Error::Refused(error.to_string()))?,
        ))
    }

    /// Reads `bytes`, of up to 16 MiB, with one READ. The inner error is a fault of the medium at that place.
    pub fn try_read(&mut self, bytes: Range<u64>, size: BlockSize) -> Result<std::result::Result<Vec<u8>, String>> {
        let Lba(first) = size.block_at(bytes.start);
        let count = size.blocks_for(bytes.end) - first;
        let cdb = match u32::try_from(first + count) {
            Ok(_) => {
                [&[0x28, 0][..], &(first as u32).to_be_bytes(), &[0], &(count as u16).to_be_bytes(), &[0]].concat()
            }
            Err(_) => [&[0x88, 0][..], &first.to_be_bytes(), &(count as u32).to_be_bytes(), &[0, 0]].concat(),
        };
        let length = (count * size.bytes()) as usize;
        let reply = self.try_run(&cdb, &[], length)?;
        // With code 31h the whole medium is closed.
        if matches!(reply.condition(), Some([0x03 | 0x04, code, _]) if code != 0x31) {
            return Ok(Err(reply.to_string()));
        }
        let mut data = reply.into_exact_data(&cdb, length)?;
        data.drain(..(bytes.start % size.bytes()) as usize);
        data.truncate((bytes.end - bytes.start) as usize);
        Ok(Ok(data))
    }
}
