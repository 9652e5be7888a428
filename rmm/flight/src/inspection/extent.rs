//! How far a recording's time has got, by the counters of its packets.

use rmm_packet::DataType;

use super::WarningKind;
use super::findings::{Findings, Occurrence, Topic};
use super::place::{Place, in_seconds};
use crate::SECOND;

/// A packet may be open for 100 ms, and then wait a second to be recorded (10.6.1.b and c).
const MAX_LAG: i64 = SECOND * 11 / 10;

const LATE: Topic = Topic::new(WarningKind::LatePacket, "");

/// The start and the present end of a recording. Computer-generated packets do not count, since their counters may be
/// of any time.
#[derive(Default)]
pub(super) struct Extent {
    first: Option<Place>,
    /// From where every regular channel should have packets.
    data_start: Option<Place>,
    first_time_channel: Option<u16>,
    latest: Option<Place>,
    /// The last data packet of any channel.
    last_data: Option<Place>,
    /// The furthest that a packet has been behind the latest, up to `MAX_LAG`.
    lag: i64,
}

impl Extent {
    /// Takes the next packet. `has_counter_stepped` says that its counter is before that of its channel's last packet.
    #[inline]
    pub fn add(
        &mut self,
        channel: u16,
        data_type: DataType,
        place: Place,
        has_counter_stepped: bool,
        findings: &mut Findings<'_>,
    ) {
        if self.data_start.is_none() {
            self.look_for_data_start(channel, data_type, place);
        }
        if data_type.is_data() {
            self.last_data = Some(place);
        }
        let lag = self.latest.map_or(0, |latest| latest.ticks_since(&place));
        if lag <= 0 || has_counter_stepped {
            self.latest = Some(place);
        } else if lag <= MAX_LAG {
            self.lag = self.lag.max(lag);
        } else {
            let text = format_args!("a packet is recorded {} after its time", in_seconds(lag));
            findings.warn_with(LATE, Occurrence::at(channel, place), text);
        }
    }

    /// A file may begin with a time packet from up to a second before its data. If a whole second passes without data,
    /// that is no such lead, and the data were due from the start.
    fn look_for_data_start(&mut self, channel: u16, data_type: DataType, place: Place) {
        self.first.get_or_insert(place);
        if !data_type.is_time() {
            self.data_start = Some(place);
        } else if self.first_time_channel == Some(channel) {
            self.data_start = self.first;
        } else {
            self.first_time_channel.get_or_insert(channel);
        }
    }

    pub fn first(&self) -> Option<Place> {
        self.first
    }

    pub fn data_start(&self) -> Option<Place> {
        self.data_start.or(self.first)
    }

    pub fn latest(&self) -> Option<Place> {
        self.latest
    }

    /// Whether no channel has any data that are much later than `place`.
    pub fn data_end_at(&self, place: &Place) -> bool {
        self.last_data.is_some_and(|last| last.ticks_since(place) <= MAX_LAG)
    }

    /// How much time a channel may lack at either end of the file, because packets are not recorded in order of time.
    pub fn lag(&self) -> i64 {
        self.lag
    }
}
