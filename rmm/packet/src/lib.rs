//! Chapter 11 packets, as far as a memory module needs them: their framing, time packets and
//! setup records. Clause numbers are those of the 2009 Chapter 10, where the formats then stood.

mod attributes;
#[doc(hidden)]
pub mod body;
mod channels;
mod checksum;
mod compat;
mod data_type;
mod draft;
mod header;
mod input_type;
mod moment;
pub mod setup;
mod stamps;
mod survey;
mod time;
mod timeline;
pub mod tmats;
mod walk;
mod whole;
#[doc(hidden)]
pub mod xml;
mod year;

pub use attributes::{Attributes, REMOVED_CHANNEL, XmlName, parse_bool};
#[doc(hidden)]
pub use attributes::{FILTERED_CHANNEL, MAX_SEARCHED};
pub use channels::Channels;
pub use checksum::{Checksum, has_sound_secondary_header};
pub use compat::*;
pub use data_type::DataType;
pub use draft::Draft;
pub use header::{COUNTER_MASK, HEADER_LEN, Header, HeaderError, SYNC, Stamp, TICKS_PER_SECOND};
#[doc(hidden)]
pub use input_type::InputType;
pub use moment::{Clock, Moment, duration_of, ticks_in};
#[doc(hidden)]
pub use stamps::{StampFormat, frame_length, has_frames_of, message_offsets};
pub use survey::{Flaw, Survey};
pub use time::{Date, TimePacket};
#[doc(hidden)]
pub use time::{TimeSource, set_time};
pub use timeline::{Span, Timeline};
pub use walk::{Cause, Found, Item, Sequel, Walk, WalkInput, is_fill};
pub use whole::Packet;
pub use year::{SetupDates, YearHint, YearSource};
