//! The sizes, management functions and registers for operation request blocks (ORBs).

use super::bus::OFFSET_MASK;
use super::frame::number;

/// The bytes that we fetch of each ORB: eight quadlets, as in 10.9.14.2 of the 2009 edition.
pub const LENGTH: usize = 32;
/// Where a command block ORB's CDB begins.
pub const CDB: usize = 20;
/// The most entries in a page table. With 4 KiB pages, they cover 16 MiB.
pub const MAX_PAGE_TABLE: usize = 4096;

/// The functions of a management ORB.
pub mod function {
    pub const LOGIN: u8 = 0x0;
    pub const QUERY_LOGINS: u8 = 0x1;
    pub const RECONNECT: u8 = 0x3;
    pub const LOGOUT: u8 = 0x7;
    pub const ABORT_TASK: u8 = 0xB;
    pub const ABORT_TASK_SET: u8 = 0xC;
    pub const UNIT_RESET: u8 = 0xE;
    pub const TARGET_RESET: u8 = 0xF;
}

/// A fetch agent's registers, as offsets from its base address.
pub mod register {
    pub const AGENT_STATE: u64 = 0x00;
    pub const AGENT_RESET: u64 = 0x04;
    pub const ORB_POINTER: u64 = 0x08;
    pub const DOORBELL: u64 = 0x10;
    pub const UNSOLICITED_STATUS_ENABLE: u64 = 0x14;
    pub const SIZE: u64 = 0x20;
}

/// Extracts the quadlet-aligned offset from an eight-byte address pointer.
pub fn offset_in(pointer: &[u8]) -> u64 {
    number(pointer) & OFFSET_MASK & !3
}
