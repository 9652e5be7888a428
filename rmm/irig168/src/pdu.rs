//! The nine PDUs of chapter 8.

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::Offset;
use serde::{Serialize, Serializer};

use crate::pvl;

pub(crate) const HEADER_LEN: usize = 12;
/// The classification in every PDU sent (table 10-5). The module cannot know how its data are classified.
const UNCLASSIFIED: u8 = 1;
/// The time source in PDUs sent: the computer's real-time clock (table 10-7).
const TIME_SOURCE: u8 = 3;

/// The type of a mission's data (table 10-6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataType(pub u16);

impl DataType {
    pub const TEST_PATTERN: Self = Self(1);
    pub const TSPI: Self = Self(2);
    pub const TELEMETRY: Self = Self(4);
}

/// Why a session ends (table 10-2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason(pub u16);

impl Reason {
    pub const UNKNOWN: Self = Self(0);
    pub const CLIENT: Self = Self(1);
    pub const SERVER: Self = Self(2);
    pub const COMPLETE: Self = Self(3);
}

/// Why a subscription is rejected (table 10-3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rejection(pub u16);

impl Rejection {
    pub const UNKNOWN: Self = Self(0);
    pub const USER: Self = Self(1);
    pub const NOT_AUTHORIZED: Self = Self(2);
    pub const MISSION: Self = Self(3);
    pub const DATA_TYPE: Self = Self(4);
    pub const FORMAT: Self = Self(5);

    /// The reason as text for the user.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::USER => "the user is unknown",
            Self::NOT_AUTHORIZED => "the user is not authorized",
            Self::MISSION => "the mission is not available",
            Self::DATA_TYPE => "the mission has no data of that type",
            Self::FORMAT => "the data are not available in that format",
            _ => "no reason is given",
        }
    }
}

/// An absolute time, as table 9-2 packs it. All zeros is no time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ATime(pub u64);

impl From<Timestamp> for ATime {
    fn from(time: Timestamp) -> Self {
        let time = Offset::UTC.to_datetime(time);
        let field = |value: i16, at: u32| u64::from(value.unsigned_abs()) << at;
        let clock = field(time.hour().into(), 32) | field(time.minute().into(), 26) | field(time.second().into(), 20);
        Self(field(time.year(), 48) | field(time.day_of_year(), 37) | clock | (time.subsec_nanosecond() as u64 / 1000))
    }
}

impl ATime {
    pub fn time(self) -> Option<Timestamp> {
        let field = |at: u32, bits: u32| (self.0 >> at) as i32 & ((1 << bits) - 1);
        let date = Date::new(field(48, 15) as i16, 1, 1).ok()?.with().day_of_year(field(37, 9) as i16).build().ok()?;
        let hour = field(32, 5) as i8;
        let minute = field(26, 6) as i8;
        let second = field(20, 6) as i8;
        let time = jiff::civil::Time::new(hour, minute, second, field(0, 20) * 1000).ok()?;
        Offset::UTC.to_timestamp(date.to_datetime(time)).ok()
    }
}

impl Serialize for ATime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.time().serialize(serializer)
    }
}

/// A PDU's sequence number, and the time at which it was sent or received.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Mark {
    pub sequence: u16,
    pub time: ATime,
}

/// The count of PDUs in one direction, with the first and the last of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    pub total: u32,
    pub first: Mark,
    pub last: Mark,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Statistics {
    pub received: Tally,
    pub sent: Tally,
}

/// The parameters of a Subscribe PDU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub data_type: DataType,
    pub format: u16,
    pub user: String,
    pub password: String,
    pub mission: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// Accepts a subscription. `static_data` follows the time source, and depends on the type of data.
    Accept {
        reference: ATime,
        static_data: Vec<u8>,
    },
    ClientStatistics(Statistics),
    ClientTerminate(Reason, Statistics),
    /// Keeps an idle session alive. The number is a reason from table 10-4.
    KeepAlive(ATime, u16),
    Data(Vec<u8>),
    /// Rejects a subscription. It repeats the request without the password.
    Reject(Rejection, Request, ATime),
    ServerStatistics(Statistics),
    ServerTerminate(Reason, Statistics),
    Subscribe(Request),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pdu {
    pub sequence: u8,
    pub session: u8,
    /// Milliseconds from the time in the Accept.
    pub time: u32,
    pub body: Body,
}

struct FieldReader<'a>(&'a [u8]);

impl FieldReader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    fn read_u16(&mut self) -> Option<u16> {
        self.take().map(u16::from_be_bytes)
    }

    fn time(&mut self) -> Option<ATime> {
        self.take().map(u64::from_be_bytes).map(ATime)
    }

    fn statistics(&mut self) -> Option<Statistics> {
        let mut tally = || {
            let total = u32::from_be_bytes(self.take()?);
            let mut mark = || Some(Mark { sequence: self.read_u16()?, time: self.time()? });
            Some(Tally { total, first: mark()?, last: mark()? })
        };
        Some(Statistics { received: tally()?, sent: tally()? })
    }

    /// Parses the remaining bytes as the elements of a request. A missing element is read as empty.
    fn request(&self, data_type: u16, format: u16) -> Request {
        let elements = pvl::parse(self.0);
        let element = |wanted: &str| {
            elements.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted)).cloned().unwrap_or_default().1
        };
        Request {
            data_type: DataType(data_type),
            format,
            user: element("UserID"),
            password: element("Authentication"),
            mission: element("MissionID"),
        }
    }
}

impl Tally {
    fn emit(&self, out: &mut Vec<u8>) {
        out.extend(self.total.to_be_bytes());
        self.first.emit(out);
        self.last.emit(out);
    }
}

impl Mark {
    fn emit(&self, out: &mut Vec<u8>) {
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.time.0.to_be_bytes());
    }
}

impl Statistics {
    fn emit(&self, out: &mut Vec<u8>) {
        self.received.emit(out);
        self.sent.emit(out);
    }
}

impl Request {
    /// The UserID and MissionID elements, which an Accept and a Reject repeat.
    pub(crate) fn id_elements(&self) -> String {
        pvl::text("UserID", &self.user) + &pvl::text("MissionID", &self.mission)
    }
}

impl Pdu {
    /// Parses a PDU. Returns `None` if it is corrupted, in which case it counts as lost.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let [kind, high, low, sequence, _, session, _, _, time @ ..] = *datagram.first_chunk::<HEADER_LEN>()?;
        let mut fields = FieldReader(datagram.get(HEADER_LEN..u16::from_be_bytes([high, low]).into())?);
        let body = match kind {
            1 => Body::Accept { reference: fields.time()?, static_data: fields.0.get(2..)?.into() },
            2 => Body::ClientStatistics(fields.statistics()?),
            3 => Body::ClientTerminate(Reason(fields.read_u16()?), fields.statistics()?),
            4 => Body::KeepAlive(fields.time()?, fields.read_u16()?),
            5 => Body::Data(fields.0.into()),
            6 => {
                let why = fields.read_u16()?;
                let data_type = fields.read_u16()?;
                let format = fields.read_u16()?;
                let time = fields.time()?;
                Body::Reject(Rejection(why), fields.request(data_type, format), time)
            }
            7 => Body::ServerStatistics(fields.statistics()?),
            8 => Body::ServerTerminate(Reason(fields.read_u16()?), fields.statistics()?),
            9 => {
                let data_type = fields.read_u16()?;
                let format = fields.read_u16()?;
                let _time_source = fields.take::<4>()?;
                Body::Subscribe(fields.request(data_type, format))
            }
            _ => return None,
        };
        Some(Self { sequence, session, time: u32::from_be_bytes(time), body })
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = vec![self.body.kind(), 0, 0, self.sequence, UNCLASSIFIED, self.session, 0, 0];
        out.extend(self.time.to_be_bytes());
        match &self.body {
            Body::Accept { reference, static_data } => {
                out.extend(reference.0.to_be_bytes());
                out.extend([TIME_SOURCE, 0]);
                out.extend(static_data);
            }
            Body::ClientStatistics(statistics) | Body::ServerStatistics(statistics) => statistics.emit(&mut out),
            Body::ClientTerminate(reason, statistics) | Body::ServerTerminate(reason, statistics) => {
                out.extend(reason.0.to_be_bytes());
                statistics.emit(&mut out);
            }
            Body::KeepAlive(time, why) => {
                out.extend(time.0.to_be_bytes());
                out.extend(why.to_be_bytes());
            }
            Body::Data(payload) => out.extend(payload),
            Body::Reject(why, request, time) => {
                out.extend(why.0.to_be_bytes());
                out.extend(request.data_type.0.to_be_bytes());
                out.extend(request.format.to_be_bytes());
                out.extend(time.0.to_be_bytes());
                out.extend(request.id_elements().bytes());
            }
            Body::Subscribe(request) => {
                out.extend(request.data_type.0.to_be_bytes());
                out.extend(request.format.to_be_bytes());
                out.extend([TIME_SOURCE, 0, 0, 0]);
                out.extend((request.id_elements() + &pvl::text("Authentication", &request.password)).bytes());
            }
        }
        let size = (out.len() as u16).to_be_bytes();
        out[1..3].copy_from_slice(&size);
        out
    }
}

impl Body {
    /// The number of this kind of PDU (table 10-1).
    pub fn kind(&self) -> u8 {
        match self {
            Self::Accept { .. } => 1,
            Self::ClientStatistics(_) => 2,
            Self::ClientTerminate(..) => 3,
            Self::KeepAlive(..) => 4,
            Self::Data(_) => 5,
            Self::Reject(..) => 6,
            Self::ServerStatistics(_) => 7,
            Self::ServerTerminate(..) => 8,
            Self::Subscribe(_) => 9,
        }
    }
}
