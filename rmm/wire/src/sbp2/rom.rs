//! The keys and values that a host looks for in a configuration ROM.

/// The keys of directory entries, with their type in the top two bits.
pub mod key {
    pub const VENDOR: u8 = 0x03;
    pub const NODE_CAPABILITIES: u8 = 0x0C;
    pub const SPECIFIER: u8 = 0x12;
    pub const VERSION: u8 = 0x13;
    pub const LOGICAL_UNIT: u8 = 0x14;
    pub const MODEL: u8 = 0x17;
    pub const COMMAND_SET_SPECIFIER: u8 = 0x38;
    pub const COMMAND_SET: u8 = 0x39;
    pub const UNIT_CHARACTERISTICS: u8 = 0x3A;
    pub const COMMAND_SET_REVISION: u8 = 0x3B;
    pub const FIRMWARE_REVISION: u8 = 0x3C;
    pub const RECONNECT_TIMEOUT: u8 = 0x3D;
    pub const MANAGEMENT_AGENT: u8 = 0x54;
    pub const TEXT: u8 = 0x81;
    pub const UNIT_UNIQUE_ID: u8 = 0x8D;
    pub const UNIT: u8 = 0xD1;
}

/// The value of the `VERSION` entry that identifies an SBP-2 unit.
pub const SBP_2: u32 = 0x01_0483;
