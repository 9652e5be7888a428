//! The virtual bus's framing. docs/reference/wires.md describes it for authors of other initiators.

use super::bus::{Access, MAX_PAYLOAD, Node, OFFSET_MASK, Rcode, Response, tcode};

pub const HEADER_LEN: usize = 24;
/// The module's node ID, which is the first of the local bus.
pub const MODULE: u16 = 0xFFC0;
const BUS_RESET: u8 = 0xF0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    Request {
        offset: u64,
        access: Access<'a>,
    },
    /// The response to a request of the transaction code `to`.
    Response {
        to: u8,
        result: Result<&'a [u8], Rcode>,
    },
    /// The module sends this to announce a bus reset, and a host sends it to ask for one.
    BusReset,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The host's end of the connection.
    pub node: Node,
    pub label: u32,
    pub body: Body<'a>,
}

/// The length of the whole frame that begins with `header`.
pub fn length(header: &[u8; HEADER_LEN]) -> Result<usize, &'static str> {
    let length = number(&header[12..16]) as usize;
    match header[0] {
        _ if length > MAX_PAYLOAD => Err("the length is past 4096"),
        tcode::WRITE_QUADLET | tcode::READ_QUADLET if length != 4 => Err("the length of a quadlet request is not 4"),
        tcode::READ_QUADLET | tcode::READ_BLOCK | tcode::WRITE_RESPONSE | BUS_RESET => Ok(HEADER_LEN),
        tcode::WRITE_QUADLET | tcode::WRITE_BLOCK | tcode::READ_QUADLET_RESPONSE | tcode::READ_BLOCK_RESPONSE => {
            Ok(HEADER_LEN + length)
        }
        _ => Err("the kind is not one of 0, 1, 2, 4, 5, 6, 7 and F0h"),
    }
}

/// Reads a big-endian number of up to eight bytes.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

impl<'a> Frame<'a> {
    /// Parses a frame. `data` is the part after the header, whose size follows from [`length`].
    pub fn parse(header: &[u8; HEADER_LEN], data: &'a [u8]) -> Self {
        let offset = number(&header[16..]) & OFFSET_MASK;
        let result = if header[1] == 0 { Ok(data) } else { Err(Rcode(header[1])) };
        let body = match header[0] {
            tcode::WRITE_QUADLET | tcode::WRITE_BLOCK => Body::Request { offset, access: Access::Write(data) },
            tcode::READ_QUADLET | tcode::READ_BLOCK => {
                Body::Request { offset, access: Access::Read(number(&header[12..16]) as usize) }
            }
            BUS_RESET => Body::BusReset,
            response => Body::Response { to: response.saturating_sub(2), result },
        };
        let node = Node { id: number(&header[2..4]) as u16, generation: number(&header[8..12]) as u32 };
        Self { node, label: number(&header[4..8]) as u32, body }
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        let (kind, rcode, length, offset, data) = match self.body {
            Body::Request { offset, access: access @ Access::Write(data) } => {
                (access.tcode(offset), 0, data.len(), offset, data)
            }
            Body::Request { offset, access } => (access.tcode(offset), 0, access.length(), offset, &[][..]),
            Body::Response { to, result } => {
                let kind = if to < tcode::READ_QUADLET { tcode::WRITE_RESPONSE } else { to + 2 };
                let data = result.unwrap_or_default();
                (kind, result.err().map_or(0, |rcode| rcode.0), data.len(), 0, data)
            }
            Body::BusReset => (BUS_RESET, 0, 0, 0, &[][..]),
        };
        out.extend([kind, rcode]);
        out.extend(self.node.id.to_be_bytes());
        out.extend(self.label.to_be_bytes());
        out.extend(self.node.generation.to_be_bytes());
        out.extend((length as u32).to_be_bytes());
        out.extend(offset.to_be_bytes());
        out.extend_from_slice(data);
    }

    /// Appends the response to the request that began with `header`.
    pub fn emit_response(&self, header: &[u8; HEADER_LEN], response: &Response, out: &mut Vec<u8>) {
        let body = Body::Response { to: header[0], result: response.as_deref().map_err(|&rcode| rcode) };
        Frame { node: self.node, label: self.label, body }.emit(out);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn whatever_parses_means_the_same_when_emitted(mut header: [u8; HEADER_LEN], kind in 0u8..9, size in 0u32..6) {
            header[0] = kind;
            header[1] &= 4;
            header[12..16].copy_from_slice(&size.to_be_bytes());
            if let Ok(length) = length(&header) {
                let frame = Frame::parse(&header, &[7; 5][..length - HEADER_LEN]);
                let mut bytes = Vec::new();
                frame.emit(&mut bytes);
                let (header, data) = bytes.split_first_chunk().unwrap();
                prop_assert_eq!(Frame::parse(header, data), frame);
            }
        }
    }
}
