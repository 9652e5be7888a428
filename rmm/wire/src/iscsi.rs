//! The iSCSI basic header segment and PDU framing (RFC 7143, 11.2), for both targets and initiators.

pub const HEADER_LEN: usize = 48;
pub const DIGEST_LEN: usize = 4;
/// The reserved tag value that means "no task".
pub const NO_TAG: u32 = u32::MAX;
pub const FINAL: u8 = 0x80;
pub const CONTINUE: u8 = 0x40;
/// The flag of an immediate request. It is in the opcode's byte.
pub const IMMEDIATE: u8 = 0x40;
/// The flag of a SCSI Command that expects data-in.
pub const READS: u8 = 0x40;
/// The flag of a SCSI Command that has data-out.
pub const WRITES: u8 = 0x20;
/// The flag of a Data-In that carries the command's status.
pub const HAS_STATUS: u8 = 0x01;
/// The default MaxRecvDataSegmentLength, which applies until another is declared.
pub const DEFAULT_SEGMENT: u32 = 8192;

pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const TASK_MANAGEMENT: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const SNACK: u8 = 0x10;
    pub const NOP_IN: u8 = 0x20;
    pub const RESPONSE: u8 = 0x21;
    pub const TASK_MANAGEMENT_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const READY_TO_TRANSFER: u8 = 0x31;
    pub const REJECT: u8 = 0x3F;
}

/// A 32-bit field of the header, by its offset. PDUs of different kinds share offsets.
#[derive(Clone, Copy)]
pub struct Field(usize);

impl Field {
    pub const TASK_TAG: Self = Self(16);
    pub const TRANSFER_TAG: Self = Self(20);
    pub const EXPECTED_LENGTH: Self = Self(20);
    pub const REFERENCED_TAG: Self = Self(20);
    pub const CMD_SN: Self = Self(24);
    pub const STAT_SN: Self = Self(24);
    pub const EXP_STAT_SN: Self = Self(28);
    pub const EXP_CMD_SN: Self = Self(28);
    pub const MAX_CMD_SN: Self = Self(32);
    pub const REF_CMD_SN: Self = Self(32);
    /// DataSN. R2TSN and ExpDataSN are at the same offset.
    pub const DATA_SN: Self = Self(36);
    pub const OFFSET: Self = Self(40);
    pub const RESIDUAL: Self = Self(44);
    pub const DESIRED_LENGTH: Self = Self(44);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub [u8; HEADER_LEN]);

impl Header {
    pub fn new(opcode: u8, flags: u8, task_tag: u32) -> Self {
        Self([0; HEADER_LEN]).with_bytes(0, &[opcode, flags]).with(Field::TASK_TAG, task_tag)
    }

    pub fn opcode(&self) -> u8 {
        self.0[0] & 0x3F
    }

    pub fn is_immediate(&self) -> bool {
        self.0[0] & IMMEDIATE != 0
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn bytes<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|n| self.0[at + n])
    }

    pub fn get(&self, field: Field) -> u32 {
        u32::from_be_bytes(self.bytes(field.0))
    }

    pub fn task_tag(&self) -> u32 {
        self.get(Field::TASK_TAG)
    }

    pub fn lun(&self) -> [u8; 8] {
        self.bytes(8)
    }

    pub fn connection_id(&self) -> u16 {
        u16::from_be_bytes(self.bytes(20))
    }

    /// The length of the additional header segments.
    pub fn extra_length(&self) -> usize {
        usize::from(self.0[4]) * 4
    }

    pub fn data_length(&self) -> usize {
        (self.get(Field(4)) & 0xFF_FFFF) as usize
    }

    pub fn with_bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn with(self, field: Field, value: u32) -> Self {
        self.with_bytes(field.0, &value.to_be_bytes())
    }

    pub fn with_lun(self, lun: [u8; 8]) -> Self {
        self.with_bytes(8, &lun)
    }

    /// Appends the header of a PDU whose data segment has `length` bytes.
    pub fn emit_alone(self, length: usize, digests: Digests, out: &mut Vec<u8>) {
        let header = self.with(Field(4), length as u32);
        out.extend_from_slice(&header.0);
        if digests.header {
            out.extend(digest(&header.0));
        }
    }

    /// Appends a whole PDU.
    pub fn emit(self, data: &[u8], digests: Digests, out: &mut Vec<u8>) {
        self.emit_alone(data.len(), digests, out);
        let start = out.len();
        out.extend_from_slice(data);
        out.extend_from_slice(padding(data.len()));
        if digests.data && !data.is_empty() {
            let digest = digest(&out[start..]);
            out.extend(digest);
        }
    }
}

pub struct Pdu<'a> {
    pub header: Header,
    pub data: &'a [u8],
}

/// The zeros that pad a segment of `length` bytes to a multiple of four.
pub fn padding(length: usize) -> &'static [u8] {
    &[0; 3][..length.wrapping_neg() % 4]
}

pub fn digest(bytes: &[u8]) -> [u8; DIGEST_LEN] {
    crc32c::crc32c(bytes).to_le_bytes()
}

/// Whether sequence number `a` comes before `b` (RFC 1982).
pub fn precedes(a: u32, b: u32) -> bool {
    (b.wrapping_sub(a) as i32) > 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digests_are_those_of_appendix_a_4() {
        assert_eq!(digest(&[0; 32]), [0xAA, 0x36, 0x91, 0x8A]);
        assert_eq!(digest(&[0xFF; 32]), [0x43, 0xAB, 0xA8, 0x62]);
        assert_eq!(digest(&(0..32).collect::<Vec<u8>>()), [0x4E, 0x79, 0xDD, 0x46]);
    }

    #[test]
    fn sequence_numbers_wrap() {
        assert!(precedes(u32::MAX, 0) && !precedes(0, u32::MAX) && !precedes(5, 5));
    }
}
