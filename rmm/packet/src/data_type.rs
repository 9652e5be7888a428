//! The data types of table 10-7.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataType(pub u8);

/// The families of data types, in order. Each has eight codes, one for each format.
const FAMILIES: [&str; 14] = [
    "Computer-generated",
    "PCM",
    "Time",
    "MIL-STD-1553",
    "Analog",
    "Discrete",
    "Message",
    "ARINC 429",
    "Video",
    "Image",
    "UART",
    "IEEE 1394",
    "Parallel",
    "Ethernet",
];

impl DataType {
    pub const USER_DEFINED: Self = Self(0x00);
    pub const SETUP_RECORD: Self = Self(0x01);
    pub const EVENTS: Self = Self(0x02);
    pub const INDEX: Self = Self(0x03);
    /// A streaming configuration record (10.3.9 of the 2017 edition).
    pub const STREAMING_CONFIGURATION: Self = Self(0x04);
    pub const TIME: Self = Self(0x11);
    pub const NETWORK_TIME: Self = Self(0x12);
    pub const MIL_STD_1553: Self = Self(0x19);

    pub fn is_time(self) -> bool {
        self == Self::TIME || self == Self::NETWORK_TIME
    }

    /// Whether the type is computer-generated. Only such packets may be recorded more than a second after the time in
    /// their header (10.6.1.g).
    pub fn is_computer_generated(self) -> bool {
        self.0 < 8
    }
}

#[doc(hidden)]
impl DataType {
    pub const PCM: Self = Self(0x09);
    pub const WEAPONS_BUS: Self = Self(0x1A);
    pub const ANALOG: Self = Self(0x21);
    pub const DISCRETE: Self = Self(0x29);
    pub const MESSAGE: Self = Self(0x30);
    pub const ARINC_429: Self = Self(0x38);
    pub const VIDEO: Self = Self(0x40);
    pub const VIDEO_MPEG_2: Self = Self(0x41);
    pub const VIDEO_H_264: Self = Self(0x42);
    pub const IMAGE: Self = Self(0x48);
    pub const STILL_IMAGE: Self = Self(0x49);
    pub const UART: Self = Self(0x50);
    pub const IEEE_1394: Self = Self(0x58);
    pub const IEEE_1394_PHYSICAL: Self = Self(0x59);
    pub const PARALLEL: Self = Self(0x60);
    pub const ETHERNET: Self = Self(0x68);
    pub const ARINC_664: Self = Self(0x69);

    /// Whether the type carries an input's data, and neither time nor the recorder's own packets.
    pub fn is_data(self) -> bool {
        !self.is_time() && !self.is_computer_generated()
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0, FAMILIES.get(usize::from(self.0 / 8))) {
            (0x01, _) => f.write_str("Setup record"),
            (0x02, _) => f.write_str("Events"),
            (0x03, _) => f.write_str("Index"),
            (0x04, _) => f.write_str("Streaming configuration"),
            (code, Some(family)) => write!(f, "{family} F{}", code % 8),
            (code, None) => write!(f, "Type {code:#04x}"),
        }
    }
}
