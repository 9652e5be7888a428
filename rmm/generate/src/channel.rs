//! Makes the stream of one channel from what the setup record says of it, and from what its real packets have shown.

use rmm_packet::DataType;

use crate::Error;
use crate::content::analog::{self, Analog, Subchannel};
use crate::content::arinc429::Arinc429;
use crate::content::messages::{BUS_OVERHEAD, ID_WORD_OVERHEAD, Messages, UART_HAS_STAMPS};
use crate::content::pcm::Mode;
use crate::content::video::Video;
use crate::content::{Content, time};
use crate::measure::Measured;
use crate::pcm_format::{self, MAX_BIT_RATE};
use crate::rate::Rate;
use crate::setup_record::{SetupRecord, Track};
use crate::stream::{MAX_DATA_LEN, Stream};

/// The limit of 10.6.1.c.
const MAX_PACKET_LEN: u64 = 512 << 10;
const DEFAULT_PCM_BIT_RATE: u64 = 1_000_000;
const DEFAULT_VIDEO_BIT_RATE: u64 = 4_000_000;
const DEFAULT_SAMPLE_RATE: u64 = 10_000;
const DEFAULT_BAUD_RATE: u64 = 9600;
/// The most messages or samples that a channel has in a second.
const MAX_ITEM_RATE: u64 = 1_000_000_000;

pub(crate) struct Channel<'a> {
    pub id: u16,
    pub data_type: DataType,
    /// The track has no attributes if the setup record does not describe the channel.
    pub track: Track<'a>,
    pub measured: Option<&'a Measured>,
}

impl Channel<'_> {
    /// The channel's stream. Each way in which that is not what the setup record describes is added to `warnings`.
    pub fn stream(&self, warnings: &mut Vec<String>) -> Result<Stream, Error> {
        let mut warn = |text: &str| warnings.push(format!("channel {}: {text}", self.id));
        let (content, rate) = match self.data_type {
            DataType::TIME | DataType::NETWORK_TIME => {
                return Ok(time::stream(self.id, self.data_type, self.time_format_and_source()));
            }
            DataType::PCM => self.pcm(&mut warn)?,
            DataType::ANALOG => self.analog(&mut warn)?,
            DataType::VIDEO | DataType::VIDEO_MPEG_2 | DataType::VIDEO_H_264 => self.video(&mut warn)?,
            DataType::UART => self.uart()?,
            DataType::DISCRETE => self.discretes()?,
            DataType::ARINC_429 => {
                let buses: Vec<_> = self.subchannels("ASN", 0xFF)?.into_iter().map(|bus| bus as u8).collect();
                let default_rate = 200 * buses.len() as u64;
                self.at_measured_rate(Content::Arinc429(Arinc429 { buses }), default_rate)
            }
            DataType::MIL_STD_1553 => self.messages(Messages::bus(self.payload_len(BUS_OVERHEAD, 64) / 2), 500),
            DataType::ETHERNET => self.messages(Messages::ethernet(self.payload_len(ID_WORD_OVERHEAD, 1024)), 100),
            DataType::MESSAGE => {
                let subchannels = self.subchannels("MSCN", 0x3FFF)?;
                self.messages(Messages::generic(self.payload_len(ID_WORD_OVERHEAD, 64), &subchannels), 100)
            }
            DataType::IEEE_1394 => (Content::Messages(Messages::placeholder(self.data_type, 0)), Rate::new(1, 1)),
            _ => self.messages(Messages::placeholder(self.data_type, self.payload_len(0, 256)), 10),
        };
        let stream = Stream::new(self.id, self.data_type, content, rate);
        if stream.packet_len() > MAX_PACKET_LEN {
            let why = "a frame or a sampling schedule does not fit a packet of 512 KiB";
            return Err(Error::Setup(format!("on channel {}, {why}", self.id)));
        }
        Ok(stream.with_full_packets(self.measured.map_or(MAX_DATA_LEN, Measured::packet_len)))
    }

    /// The mean length of a real message, less the `overhead` of its headers.
    fn payload_len(&self, overhead: usize, default: usize) -> usize {
        self.measured.map_or(default, |measured| measured.message_len().saturating_sub(overhead))
    }

    fn measured_bit_rate(&self) -> Option<u64> {
        self.measured.map(|measured| ((8.0 * measured.bytes_per_second) as u64).min(MAX_BIT_RATE))
    }

    /// Gives `content` the rate at which it takes as many bytes as the real channel, or else `default` items a second.
    fn at_measured_rate(&self, content: Content, default: u64) -> (Content, Rate) {
        let rate = match self.measured {
            Some(measured) => {
                let per_second = 8.0 * measured.bytes_per_second / content.item_bits() as f64;
                Rate::measured(per_second.min(MAX_ITEM_RATE as f64))
            }
            None => Rate::new(default, 1),
        };
        (content, rate)
    }

    fn messages(&self, messages: Messages, default_rate: u64) -> (Content, Rate) {
        self.at_measured_rate(Content::Messages(messages), default_rate)
    }

    /// The subchannels that the real packets have, or else those that `attribute` numbers. There is at least one.
    fn subchannels(&self, attribute: &str, highest: u64) -> Result<Vec<u16>, Error> {
        if let Some(measured) = self.measured
            && !measured.subchannels.is_empty()
        {
            return Ok(measured.subchannels.iter().copied().collect());
        }
        let mut numbers = Vec::new();
        for index in 1..=256 {
            let name = format!("{}-{index}", self.track.name(attribute));
            let Some(number) = self.track.group.number(&name, 0..=highest)? else { break };
            numbers.push(number as u16);
        }
        Ok(if numbers.is_empty() { vec![0] } else { numbers })
    }

    /// The low byte of the time packets' channel-specific word (figure 10-22). It never says that there is no time.
    fn time_format_and_source(&self) -> u8 {
        /// The byte of Format 2 for valid time from PTP of 2008.
        const PTP: u8 = 0x21;
        if self.data_type == DataType::NETWORK_TIME {
            return self.measured.map_or(PTP, |measured| measured.channel_specific_word() as u8 & 0xF0 | 1);
        }
        let code = |attribute, letters: &str| {
            let letter = self.track.text(attribute)?.chars().next()?.to_ascii_uppercase();
            letters.find(letter).map(|position| position as u8)
        };
        let real = self.measured.map(|measured| measured.channel_specific_word() as u8);
        let format = real.map(|byte| byte >> 4).or(code("TFMT", "BAGIUN")).filter(|&format| format <= 5);
        let source = real.map(|byte| byte & 0xF).or(code("TSRC", "IER")).filter(|&source| source <= 2);
        format.map_or(time::INTERNAL_CLOCK, |format| format << 4) | source.unwrap_or(0)
    }

    fn pcm(&self, warn: &mut impl FnMut(&str)) -> Result<(Content, Rate), Error> {
        let word = self.measured.map_or(0, Measured::channel_specific_word);
        let real_mode = [Mode::Throughput, Mode::Packed, Mode::Unpacked].into_iter().find(|&it| word & it as u32 != 0);
        let packing_begins = |start| self.track.group.begins_with(&self.track.name("PDP"), start);
        let mode = match real_mode {
            Some(mode) => mode,
            None if packing_begins("T") => Mode::Throughput,
            None if packing_begins("P") => Mode::Packed,
            None => Mode::Unpacked,
        };
        let no_attributes = SetupRecord::default();
        let group = self.track.pcm_group().unwrap_or(no_attributes.group('P', 1));
        let pcm = pcm_format::read(&group, mode, self.measured_bit_rate().unwrap_or(DEFAULT_PCM_BIT_RATE))?;
        if group.text("MF5").is_none() {
            warn("no P group gives its sync pattern, so it gets FE6B2840");
        }
        if self.measured.is_none() && group.rate("D2", MAX_BIT_RATE)?.is_none() {
            warn("no P group gives its bit rate, so it gets 1 Mbit/s");
        }
        if group.begins_with("F2", "L") || group.begins_with("IDC5-1", "L") {
            warn("its P group asks for the lowest bit first, but words and counters get the highest bit first");
        }
        if group.begins_with("F3", "EV") || group.begins_with("F3", "OD") {
            warn("its P group asks for parity, but words get no parity bit");
        }
        let rate = pcm.rate();
        Ok((Content::Pcm(pcm), rate))
    }

    fn analog(&self, warn: &mut impl FnMut(&str)) -> Result<(Content, Rate), Error> {
        let analog = match self.measured.and_then(|measured| Analog::of_body(&measured.first_body)) {
            Some(analog) => analog,
            None => self.described_analog()?,
        };
        let schedule_len = analog.schedule_len();
        let content = Content::Analog(analog);
        Ok(match self.track.group.rate(&self.track.name("ASR"), MAX_ITEM_RATE)? {
            Some(sample_rate) => (content, Rate::new(sample_rate, schedule_len)),
            None if self.measured.is_some() => self.at_measured_rate(content, 0),
            None => {
                warn("the setup record gives no sample rate, so it gets 10 kHz");
                (content, Rate::new(DEFAULT_SAMPLE_RATE, schedule_len))
            }
        })
    }

    fn described_analog(&self) -> Result<Analog, Error> {
        let Track { group, .. } = &self.track;
        let mut subchannels = Vec::new();
        for index in 1..=group.number(&self.track.name("ACH\\N"), 0..=256)?.unwrap_or(1).max(1) {
            let name = |attribute| format!("{}-{index}", self.track.name(attribute));
            if group.flag(&name("AMCE")) != Some(false) {
                subchannels.push(Subchannel {
                    number: group.number(&name("AMCN"), 0..=256)?.unwrap_or(index) as u8,
                    bits: group.number(&name("ADL"), 1..=64)?.unwrap_or(16) as u32,
                    factor: group.number(&name("ASF"), 0..=15)?.unwrap_or(0) as u32,
                });
            }
        }
        if subchannels.is_empty() {
            return Err(Error::Setup(format!("channel {} is enabled, but none of its subchannels is", self.id)));
        }
        // Subchannel 256 comes last (10.6.5.2.a).
        subchannels.sort_by_key(|subchannel| subchannel.number.wrapping_sub(1));
        let is_packed = group.flag(&self.track.name("ADP")) == Some(true);
        Ok(Analog::new(subchannels, if is_packed { analog::PACKED } else { analog::UNPACKED_MSB_PADDED }))
    }

    fn video(&self, warn: &mut impl FnMut(&str)) -> Result<(Content, Rate), Error> {
        let described = self.track.group.rate(&self.track.name("CBR"), MAX_BIT_RATE)?;
        // A short recording gives only a rough rate, so the setup record's is taken if the two are near.
        let bit_rate = match (described, self.measured_bit_rate()) {
            (Some(described), Some(measured)) if described.abs_diff(measured) > described / 4 => measured,
            (described, measured) => described.or(measured).unwrap_or(DEFAULT_VIDEO_BIT_RATE),
        };
        if self.data_type == DataType::VIDEO_H_264 {
            warn("no H.264 is generated, so its transport stream has only null packets");
        } else if self.track.text("VXF").is_some_and(|format| format != "0" && format != "2ON2") {
            warn("no H.264 is generated, so its pictures are MPEG-2");
        }
        let video = Video::new(self.data_type, bit_rate);
        let rate = video.rate();
        Ok((Content::Video(video), rate))
    }

    /// Without real packets, each subchannel has 20 blocks a second, which fill half of the slowest one's line.
    fn uart(&self) -> Result<(Content, Rate), Error> {
        let subchannels = self.subchannels("USCN", 0x3FFF)?;
        let mut baud_rates = Vec::new();
        for index in 1..=subchannels.len() {
            baud_rates.extend(self.track.group.rate(&format!("{}-{index}", self.track.name("UCR")), MAX_BIT_RATE)?);
        }
        let block_len = baud_rates.into_iter().min().unwrap_or(DEFAULT_BAUD_RATE) / 10 / 2 / 20;
        let has_stamps = self.measured.is_none_or(|measured| measured.channel_specific_word() & UART_HAS_STAMPS != 0);
        let length = self.payload_len(if has_stamps { ID_WORD_OVERHEAD } else { 4 }, block_len as usize);
        Ok(self.messages(Messages::uart(length, &subchannels, has_stamps), 20 * subchannels.len() as u64))
    }

    fn discretes(&self) -> Result<(Content, Rate), Error> {
        let Track { group, .. } = &self.track;
        let is_sampled = match self.measured {
            Some(measured) => measured.channel_specific_word() & 1 == 1,
            None => group.begins_with(&self.track.name("DMOD"), "S"),
        };
        let sample_rate = if is_sampled { group.rate(&self.track.name("DSR"), MAX_ITEM_RATE)? } else { None };
        Ok(self.messages(Messages::discretes(is_sampled), sample_rate.unwrap_or(10)))
    }
}
