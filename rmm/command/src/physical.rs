//! The commands on physical blocks (10.9.12 of the 2009 edition). Some come in pairs, whose second
//! must follow the first at once.

use std::io::Cursor;
use std::sync::Arc;

use rmm_device::Device;
use rmm_media::BlockId;

use crate::execute::Outcome;
use crate::reply::{Body, Failure};

const BYTES_PER_LINE: usize = 32;
/// What a host can count on for one SEND or RECEIVE.
const MAX_TRANSFER: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Physical {
    Geometry,
    Prepare(Prepared),
    ListFailed,
    ReadText(BlockId),
    ReadBinary,
    WriteBinary,
    Secure(BlockId),
}

/// The first of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Prepared {
    List,
    Read(BlockId),
    Write(BlockId),
}

/// `previous` is the command before this one, if that was the first of a pair and succeeded.
pub(crate) fn execute(device: &Arc<Device>, command: Physical, previous: Option<Prepared>) -> Result<Outcome, Failure> {
    let geometry = device.geometry();
    Ok(Outcome::Reply(match (command, previous) {
        (Physical::Geometry, _) => {
            let (size, page) = (geometry.block_size(), geometry.page_size());
            Body::line(format!("PHYSICAL {size} {} {} {page} 0", device.physical_blocks(), size.min(MAX_TRANSFER)))
        }
        (Physical::Prepare(first), _) => {
            match first {
                Prepared::List => _ = device.failed_blocks()?,
                Prepared::Read(block) => _ = device.reach_block(block, false)?,
                Prepared::Write(block) => _ = device.reach_block(block, true)?,
            }
            return Ok(Outcome::Prepared(first));
        }
        (Physical::ListFailed, Some(Prepared::List)) => {
            Body::lines(device.failed_blocks()?.into_iter().map(|block| block.to_string()))
        }
        (Physical::ReadText(block), _) => {
            let data = device.read_block(block)?;
            let length = data.len();
            let line = move |start: usize| {
                let bytes: Vec<_> =
                    data[start..].iter().take(BYTES_PER_LINE).map(|byte| format!("{byte:02X}")).collect();
                bytes.join(" ")
            };
            Body::lines((0..length).step_by(BYTES_PER_LINE).map(line)).until_sanitize(device)
        }
        (Physical::ReadBinary, Some(Prepared::Read(block))) => {
            // Over Telnet nothing else tells the length, so a short last block is filled up.
            let mut data = device.read_block(block)?;
            data.resize(geometry.block_size() as usize, 0xFF);
            return Ok(Outcome::Binary(data.len(), Body::text(Cursor::new(data)).until_sanitize(device).binary()));
        }
        (Physical::WriteBinary, Some(Prepared::Write(block))) => return Ok(Outcome::TakeBlock(block)),
        (Physical::Secure(block), _) => device.accept_block(block).map(|()| Body::empty())?,
        (Physical::ListFailed | Physical::ReadBinary | Physical::WriteBinary, _) => return Err(Failure::InvalidMode),
    }))
}
