//! Reads a file as complete packets and the damaged gaps between them.

use std::io;
use std::ops::{ControlFlow, Range};

use rmm_packet::{Cause, Checksum, Item, Packet, Sequel, Walk, WalkInput};

use crate::{MAX_SETUP, Refusal};

/// A complete packet of a file, or a gap between packets.
pub enum Piece<'a> {
    Packet(Packet<'a>, Trust),
    /// A gap of this many bytes that are not packets. A long gap comes in parts.
    Gap(u64, Cause),
}

/// How certain it is that a packet is undamaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Sound,
    /// Damage follows the packet, and it has no checksum to prove that the damage did not begin within it.
    Unproven,
    WrongChecksum,
}

/// Calls `visit` for each piece in the range `bytes` of `file`, with its offset, until it returns `Break`.
pub fn each_piece<T>(
    file: impl WalkInput,
    bytes: Range<u64>,
    mut visit: impl FnMut(u64, Piece<'_>) -> ControlFlow<T>,
) -> io::Result<Option<T>> {
    let mut walk = Walk::new(file, bytes);
    // The buffer for a setup packet that the walk gives in parts.
    let mut long_packet = Vec::new();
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
                    long_packet = found.bytes.to_vec();
                }
                found.bytes
            }
            Item::Rest(_, part) => {
                long_packet.extend_from_slice(part);
                &long_packet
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
