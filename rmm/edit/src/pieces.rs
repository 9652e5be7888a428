//! A file as whole packets, and the damage between them.

use std::io;
use std::ops::{ControlFlow, Range};

use rmm_packet::{Cause, Checksum, Item, Packet, Sequel, Walk, WalkInput};

use crate::{MAX_SETUP, Refusal};

pub enum Piece<'a> {
    Packet(Packet<'a>, Trust),
    /// This many bytes that are no packets. A long gap comes in parts.
    Gap(u64, Cause),
}

/// Whether a packet's bytes are all its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Sound,
    /// Damage follows it, and it has no checksum to show that the damage did not begin within it.
    Unproven,
    WrongChecksum,
}

/// Shows `visit` each piece of the `bytes` of `file`, with its offset, until that has a result.
pub fn each_piece<T>(
    file: impl WalkInput,
    bytes: Range<u64>,
    mut visit: impl FnMut(u64, Piece<'_>) -> ControlFlow<T>,
) -> io::Result<Option<T>> {
    let mut walk = Walk::new(file, bytes);
    // This gathers a setup packet that the walk gives in parts.
    let mut long = Vec::new();
    let mut offset = 0;
    let mut trust = Trust::Sound;
    while let Some(item) = walk.next()? {
        let bytes = match item {
            Item::Gap(bytes, cause) => match visit(bytes.start, Piece::Gap(bytes.end - bytes.start, cause)) {
                ControlFlow::Break(result) => return Ok(Some(result)),
                ControlFlow::Continue(()) => continue,
            },
            Item::Packet(found) if found.header.packet_length as usize > MAX_SETUP => {
                return Err(io::Error::other(Refusal::LargeSetup));
            }
            Item::Packet(found) => {
                trust = match (found.checksum, found.sequel) {
                    (Checksum::Wrong, _) => Trust::WrongChecksum,
                    (_, Sequel::Other) => Trust::Unproven,
                    _ => Trust::Sound,
                };
                offset = found.offset;
                if found.bytes.len() < found.header.packet_length as usize {
                    long = found.bytes.to_vec();
                }
                found.bytes
            }
            Item::Rest(_, part) => {
                long.extend_from_slice(part);
                &long
            }
        };
        if let Some(packet) = Packet::first(bytes)
            && let ControlFlow::Break(result) = visit(offset, Piece::Packet(packet, trust))
        {
            return Ok(Some(result));
        }
    }
    Ok(None)
}
