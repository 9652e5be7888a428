//! Chapter 11 packets, as far as a memory module needs them: their framing, time packets and
//! setup records. Clause numbers are those of the 2009 Chapter 10, where the formats then stood.

mod header;
pub mod setup;
mod survey;
mod time;
mod whole;

pub use header::{DataType, HEADER_LEN, Header, HeaderError, SYNC, Stamp, TICKS_PER_SECOND};
pub use survey::{Flaw, Survey};
pub use time::{Date, TimePacket};
pub use whole::Packet;
