//! A setup record with the streams of its channels, from which flights of any length are made.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jiff::civil::DateTime;
use rmm_flight::Reading;
use rmm_packet::tmats::{is_xml, statements};
use rmm_packet::{Attributes, DataType, TICKS_PER_SECOND};

use crate::channel::Channel;
use crate::content::time;
use crate::defect::Damage;
use crate::layout::{Layout, MAX_SECONDS, setup_packet};
use crate::measure::{MAX_CHANNELS, Measurements};
use crate::setup_record::{SetupRecord, Track};
use crate::stream::Stream;
use crate::{Defect, Error, Flight, index};

const MAX_SETUP_LEN: usize = 16 << 20;

/// What the flights of one setup have in common, whatever their length, seed and defects.
#[derive(Clone, Debug)]
pub struct Model {
    setup: Arc<[u8]>,
    /// The time streams come first, and there is at least one.
    streams: Vec<Stream>,
    /// The channel of the index packets, if the setup record promises them.
    index_channel: Option<u16>,
    /// The ways in which the flights differ from what the setup record or the real recording has.
    pub warnings: Vec<String>,
}

/// One channel of a [`Model`], for the user.
#[derive(Debug, serde::Serialize)]
pub struct ChannelSummary {
    pub id: u16,
    #[serde(rename = "type")]
    pub data_type: u8,
    pub type_name: String,
    /// The rate of whole packets, with their headers.
    pub bytes_per_second: u64,
}

impl Model {
    /// A setup with one channel of each type that has a generator.
    pub fn built_in() -> Result<Self, Error> {
        Self::of_tmats(include_str!("built_in.tmats").replace('\n', "\r\n").as_bytes())
    }

    /// The model with every channel that the TMATS `text` enables.
    pub fn of_tmats(text: &[u8]) -> Result<Self, Error> {
        if is_xml(text) {
            let why =
                "channels are read from TMATS code names, and this is XML; a recording that has it can be the model";
            return Err(Error::Setup(why.into()));
        }
        let record = SetupRecord::parse(text);
        let mut warnings = Vec::new();
        let mut streams = BTreeMap::new();
        for track in record.tracks().filter(Track::is_enabled) {
            let id = track.channel()?;
            if id == 0 || streams.contains_key(&id) {
                let why = if id == 0 { "it is for the recorder's own packets" } else { "another track has it" };
                warnings.push(format!("R-{}\\{} cannot have channel {id}: {why}", track.recorder, track.name("TK1")));
            } else if let Some(data_type) = track.data_type() {
                streams.insert(id, Channel { id, data_type, track, measured: None }.stream(&mut warnings)?);
            } else if let Some(name) = track.type_name() {
                let name: String = name.chars().take(40).collect();
                warnings.push(format!("channel {id} gets no packets: its type {name:?} is not known"));
            } else {
                let attribute = format!("R-{}\\{}", track.recorder, track.name("CDT"));
                warnings.push(format!("channel {id} gets no packets: no {attribute} gives its type"));
            }
            if streams.len() + warnings.len() > MAX_CHANNELS {
                return Err(Error::Setup(format!("it has more than {MAX_CHANNELS} channels")));
            }
        }
        if !streams.values().any(Stream::is_data) {
            return Err(Error::Setup("it enables no data channel, with R-x\\TK1-n and R-x\\CDT-n".into()));
        }
        Self::new(text, &record, streams.into_values().collect(), None, warnings)
    }

    /// The model with the setup record, the channels and the rates of the recording in `bytes`. It reads all of them.
    pub fn like(reading: &mut Reading<'_>, bytes: Range<u64>) -> Result<Self, Error> {
        let text = Self::setup_text(reading, bytes.clone())?;
        let measurements = Measurements::of(reading, bytes)?;
        let record = SetupRecord::parse(&text);
        let no_attributes = SetupRecord::default();
        let mut tracks = BTreeMap::new();
        for track in record.tracks().filter(Track::is_enabled) {
            if let Ok(id) = track.channel() {
                tracks.entry(id).or_insert(track);
            }
        }
        let mut warnings = Vec::new();
        let mut streams = Vec::new();
        for (&id, measured) in &measurements.channels {
            let channel = |track| Channel { id, data_type: measured.data_type, track, measured: Some(measured) };
            let track = tracks.remove(&id).unwrap_or(no_attributes.track(1, 1));
            streams.push(match channel(track).stream(&mut warnings) {
                Ok(stream) => stream,
                Err(error) => {
                    warnings.push(format!("channel {id} is made from its packets alone: {error}"));
                    channel(no_attributes.track(1, 1)).stream(&mut warnings)?
                }
            });
        }
        for (id, code) in measurements.left_out {
            warnings.push(format!("channel {id}: its packets of the type {} are left out", DataType(code)));
        }
        if !streams.iter().any(Stream::is_data) {
            return Err(Error::Setup("it has no data packet to take a rate from".into()));
        }
        if !streams.iter().any(|stream| stream.data_type.is_time()) {
            let described =
                tracks.into_iter().find(|(id, track)| *id != 0 && track.data_type() == Some(DataType::TIME));
            if let Some((id, track)) = described {
                streams.push(Channel { id, data_type: DataType::TIME, track, measured: None }.stream(&mut warnings)?);
            }
        }
        Self::new(&text, &record, streams, measurements.index_channel, warnings)
    }

    /// The text of the setup record that `bytes` begin with.
    pub fn setup_text(reading: &mut Reading<'_>, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        let mut text = SetupText(Vec::new());
        rmm_flight::write_setup(reading, bytes, &mut text)?;
        if text.0.is_empty() { Err(Error::Setup("its setup record is empty".into())) } else { Ok(text.0) }
    }

    fn new(
        text: &[u8],
        record: &SetupRecord,
        mut streams: Vec<Stream>,
        real_index_channel: Option<u16>,
        mut warnings: Vec<String>,
    ) -> Result<Self, Error> {
        let mut text = text.to_vec();
        if !streams.iter().any(|stream| stream.data_type.is_time()) {
            let id = add_time_channel(&mut text, record, &streams)?;
            warnings.push(format!("a recording needs time, so the setup record gets a time channel, {id}"));
            streams.push(time::internal_clock(id));
        }
        streams.sort_by_key(|stream| (!stream.data_type.is_time(), stream.data_type != DataType::TIME, stream.channel));
        // Events need an index too (table 10-6).
        let has_events = record.tracks().any(|track| track.group.flag("EV\\E") == Some(true));
        let is_free = |id: &u16| streams.iter().all(|it| it.channel != *id || it.data_type.is_computer_generated());
        let index_channel = if has_events || Attributes::parse(&text).has_index || real_index_channel.is_some() {
            Some(real_index_channel.filter(is_free).unwrap_or(0))
        } else {
            None
        };
        Ok(Self { setup: setup_packet(&text), streams, index_channel, warnings })
    }

    /// The channels that have packets, apart from those of the setup record and the index.
    pub fn channels(&self) -> Vec<ChannelSummary> {
        let summary = |stream: &Stream| ChannelSummary {
            id: stream.channel,
            data_type: stream.data_type.0,
            type_name: stream.data_type.to_string(),
            bytes_per_second: (stream.rate.per_second() * stream.packet_len() as f64 / stream.items_per_packet as f64)
                .round() as u64,
        };
        let mut channels: Vec<_> = self.streams.iter().map(summary).collect();
        channels.sort_by_key(|channel| channel.id);
        channels
    }

    pub fn flight(&self, seed: u64, start: DateTime, duration: Duration, defects: &[Defect]) -> Result<Flight, Error> {
        let seconds = duration.as_secs();
        if duration.subsec_nanos() != 0 || !(1..=MAX_SECONDS).contains(&seconds) {
            return Err(Error::Duration);
        }
        let damage = Damage::new(defects, &self.streams, seconds * TICKS_PER_SECOND)?;
        Flight::new(Arc::new(self.layout(seconds, damage)?), seed, start)
    }

    /// The duration of the longest sound flight that has at most `bytes`.
    pub fn duration_within(&self, bytes: u64) -> Result<Duration, Error> {
        let fits = |seconds| self.layout(seconds, Damage::default()).is_ok_and(|layout| layout.whole_len <= bytes);
        if !fits(1) {
            return Err(Error::TooSmall { bytes, least: self.layout(1, Damage::default())?.whole_len });
        }
        if fits(MAX_SECONDS) {
            return Err(Error::Duration);
        }
        let mut seconds = 1..MAX_SECONDS;
        while seconds.end - seconds.start > 1 {
            let middle = seconds.start.midpoint(seconds.end);
            seconds = if fits(middle) { middle..seconds.end } else { seconds.start..middle };
        }
        Ok(Duration::from_secs(seconds.start))
    }

    fn layout(&self, seconds: u64, damage: Damage) -> Result<Layout, Error> {
        let mut streams = self.streams.clone();
        if let Some(channel) = self.index_channel {
            index::add_streams(&mut streams, channel, seconds);
        }
        Layout::new(self.setup.clone(), streams, seconds, damage)
    }
}

/// Describes one more channel in the setup record's `text`, for time, and returns its ID.
fn add_time_channel(text: &mut Vec<u8>, record: &SetupRecord, streams: &[Stream]) -> Result<u16, Error> {
    let mut used: Vec<_> = record.tracks().filter_map(|track| track.channel().ok()).collect();
    used.extend(streams.iter().map(|stream| stream.channel));
    used.sort_unstable();
    let free = (1..=u16::MAX).find(|id| used.binary_search(id).is_err());
    let Some((id, last)) = free.zip(record.tracks().last()) else {
        return Err(Error::Setup("it has no time channel".into()));
    };
    let recorder = last.recorder;
    let count = record.tracks().filter(|track| track.recorder == recorder).count() + 1;
    let count_statement = statements(text).find(|statement| statement.is("R\\N") && statement.number == recorder);
    if let Some(place) = count_statement.map(|statement| statement.value_place()) {
        text.splice(place, count.to_string().bytes());
    }
    let index = u64::from(last.index) + 1;
    let attributes = [("TK1", &id.to_string()[..]), ("DSI", "TIME"), ("CHE", "T"), ("CDT", "TIMEIN"), ("TFMT", "I")]
        .map(|(attribute, value)| format!("\r\nR-{recorder}\\{attribute}-{index}:{value};"));
    text.extend(attributes.concat().bytes());
    Ok(id)
}

/// Collects a setup record's text, up to `MAX_SETUP_LEN`.
struct SetupText(Vec<u8>);

impl Write for SetupText {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_SETUP_LEN {
            return Err(io::Error::other(format!("its setup record is larger than {} MiB", MAX_SETUP_LEN >> 20)));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
