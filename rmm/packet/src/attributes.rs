//! Reads the main attributes of a setup record, from TMATS code names or from XML.

use std::collections::{BTreeMap, BTreeSet};

use quick_xml::events::Event;

use crate::tmats::{Statement, is_xml, statements, without_preamble};

/// How much of a setup record is searched.
pub const MAX_SEARCHED: usize = 8 << 20;
const MAX_VALUE_CHARS: usize = 200;
const MAX_CHANNELS: usize = 1 << 16;

/// The main attributes. Each has its key in `Attributes::main`, its code name without the group number, and its XML
/// names.
const MAIN_ATTRIBUTES: [(&str, &str, &[&str]); 9] = [
    ("program", "G\\PN", &["ProgramName"]),
    ("test_item", "G\\TA", &["TestItem"]),
    ("test_number", "G\\TN", &["TestNumber"]),
    ("edition", "G\\106", &["TmatsVersion"]),
    ("originated", "G\\OD", &["OriginationDate"]),
    ("manufacturer", "R\\RI1", &["Manufacturer"]),
    ("model", "R\\RI2", &["Model"]),
    ("recorded", "R\\RI4", &["OriginalRecordingDateAndTime", "DateAndTimeCreated"]),
    ("copied", "R\\RI5", &["DateAndTimeCopied", "DateOfCopy"]),
];

/// The most kinds of event. Event numbers have twelve bits.
const MAX_EVENTS: u32 = 1 << 12;
/// The comment that marks a removed channel (10.11.2.1.c). The channel number follows it.
pub const REMOVED_CHANNEL: &str = "original recording change-removed channel-";

/// The meaning of an element or attribute name in an XML setup. We lack the schema, so names match at any depth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XmlName {
    /// A channel's description begins.
    Track,
    ChannelId,
    ChannelName,
    Enabled,
    Original,
}

impl XmlName {
    /// Looks up an XML local name.
    pub fn of(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"Data" => Self::Track,
            b"TrackNumberOrChannelID" | b"TrackNumber" | b"ChannelID" => Self::ChannelId,
            b"DataSourceID" => Self::ChannelName,
            b"ChannelEnabled" | b"ChannelEnable" => Self::Enabled,
            b"OriginalRecording" | b"OriginalTape" => Self::Original,
            _ => return None,
        })
    }
}

/// The attributes of a setup record that describe the recording and its channels.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The first value of each main attribute that is present, by a key such as `program` or `test_item`.
    pub main: BTreeMap<&'static str, String>,
    /// The data sources' names, by channel.
    pub channel_names: BTreeMap<u16, String>,
    /// Each channel that is described, and whether it is enabled.
    pub enabled: BTreeMap<u16, bool>,
    /// Whether it is an original recording, if `R\RI3` says (10.11.1).
    pub is_original: Option<bool>,
    /// The date of the modification, from `R\RI8`.
    pub modified: Option<String>,
    /// The channels that a comment says were removed (10.11.2.1).
    pub removed: BTreeSet<u16>,
    pub has_index: bool,
    /// The names of the kinds of event, by their number in an event packet.
    pub events: Vec<String>,
}

/// A channel's description, collected from several attributes.
#[derive(Default)]
struct Track {
    channel: Option<u16>,
    name: Option<String>,
    is_disabled: bool,
}

/// An attribute's value as text of bounded length. TMATS is meant to be ASCII, and is often Latin-1.
fn bounded_text(bytes: &[u8]) -> String {
    let bytes = bytes.trim_ascii();
    match str::from_utf8(bytes) {
        Ok(text) => text.chars().take(MAX_VALUE_CHARS).collect(),
        Err(_) => bytes.iter().take(MAX_VALUE_CHARS).map(|&byte| char::from(byte)).collect(),
    }
}

/// Reads `T`, `Y`, `true`, `Yes` or `1` as true, and their opposites as false.
#[doc(hidden)]
pub fn parse_bool(value: &[u8]) -> Option<bool> {
    match value.trim_ascii().first()?.to_ascii_uppercase() {
        b'T' | b'Y' | b'1' => Some(true),
        b'F' | b'N' | b'0' => Some(false),
        _ => None,
    }
}

impl Attributes {
    /// Reads as many attributes as it can from a setup record's `text`, which may be cut short.
    pub fn parse(text: &[u8]) -> Self {
        let mut attributes = Self::default();
        if is_xml(text) {
            attributes.parse_xml(without_preamble(text))
        } else {
            attributes.parse_codes(text)
        }
        attributes
    }

    fn set_main(&mut self, name: Option<&'static str>, text: &[u8]) {
        if let Some(name) = name
            && !text.trim_ascii().is_empty()
        {
            self.main.entry(name).or_insert_with(|| bounded_text(text));
        }
    }

    fn add_track(&mut self, Track { channel, name, is_disabled }: Track) {
        let Some(channel) = channel else { return };
        if let Some(name) = name {
            self.channel_names.insert(channel, name);
        }
        // Two recorders may describe one channel.
        *self.enabled.entry(channel).or_default() |= !is_disabled;
    }

    fn parse_codes(&mut self, text: &[u8]) {
        // The key is the recorder's number and the track's.
        let mut tracks = BTreeMap::<(u16, u32), Track>::new();
        for statement in statements(text) {
            self.set_main(
                MAIN_ATTRIBUTES
                    .iter()
                    .find(|known| statement.index.is_none() && statement.is(known.1))
                    .map(|known| known.0),
                statement.value,
            );
            self.parse_modification(&statement);
            self.has_index |= statement.is("R\\IDX\\E") && parse_bool(statement.value) == Some(true);
            self.parse_event(&statement);
            let Some(index) = statement.index else { continue };
            if tracks.len() >= MAX_CHANNELS {
                continue;
            }
            let key = (statement.number, index);
            if statement.is("R\\TK1") {
                tracks.entry(key).or_default().channel = bounded_text(statement.value).parse().ok();
            } else if statement.is("R\\DSI") {
                tracks.entry(key).or_default().name = Some(bounded_text(statement.value));
            } else if statement.is("R\\CHE") {
                tracks.entry(key).or_default().is_disabled = parse_bool(statement.value) == Some(false);
            }
        }
        for track in tracks.into_values() {
            self.add_track(track);
        }
    }

    fn parse_modification(&mut self, statement: &Statement<'_>) {
        if statement.is("R\\RI3") {
            self.merge_original_flag(statement.value);
        } else if statement.is("R\\RI8") {
            let date = bounded_text(statement.value);
            self.modified = if date.is_empty() { None } else { Some(date) };
        } else if statement.is("R\\COM")
            && let Some(id) = bounded_text(statement.value).strip_prefix(REMOVED_CHANNEL)
            && let Ok(id) = id.parse()
        {
            self.removed.insert(id);
        }
    }

    /// Merges one recorder's "original recording" flag. One modified part makes the whole recording modified.
    fn merge_original_flag(&mut self, value: &[u8]) {
        if let Some(is_original) = parse_bool(value) {
            self.is_original = Some(is_original && self.is_original != Some(false));
        }
    }

    fn parse_event(&mut self, statement: &Statement<'_>) {
        let is_count = statement.is("R\\EV\\N");
        let number = if is_count {
            bounded_text(statement.value).parse().ok()
        } else if statement.is("R\\EV\\ID") {
            statement.index
        } else {
            None
        };
        let Some(number @ 1..=MAX_EVENTS) = number else { return };
        self.events.resize(self.events.len().max(number as usize), String::new());
        if !is_count {
            self.events[number as usize - 1] = bounded_text(statement.value);
        }
    }

    fn parse_xml_value(&mut self, name: &[u8], text: &[u8], track: &mut Track) {
        let matches_name = |known: &&str| known.as_bytes() == name;
        self.set_main(MAIN_ATTRIBUTES.iter().find(|it| it.2.iter().any(matches_name)).map(|it| it.0), text);
        match XmlName::of(name) {
            Some(XmlName::Track) => self.add_track(std::mem::take(track)),
            _ if text.is_empty() => {}
            Some(XmlName::ChannelId) => {
                if track.channel.is_some() {
                    self.add_track(std::mem::take(track));
                }
                track.channel = bounded_text(text).parse().ok();
            }
            Some(XmlName::ChannelName) => track.name = Some(bounded_text(text)),
            Some(XmlName::Enabled) => track.is_disabled = parse_bool(text) == Some(false),
            Some(XmlName::Original) => self.merge_original_flag(text),
            None => {}
        }
    }

    fn parse_xml(&mut self, text: &[u8]) {
        let mut reader = quick_xml::Reader::from_reader(text);
        let mut element = Vec::new();
        let mut content = Vec::new();
        reader.config_mut().check_end_names = false;
        let mut track = Track::default();
        // The reader keeps a list of the open elements, so a limit on events bounds its memory.
        for _ in 0..MAX_SEARCHED / 8 {
            match reader.read_event() {
                Ok(Event::Start(tag) | Event::Empty(tag)) => {
                    element = tag.local_name().as_ref().to_vec();
                    content = Vec::new();
                    self.parse_xml_value(&element, b"", &mut track);
                    for attribute in tag.attributes().with_checks(false).map_while(Result::ok) {
                        self.parse_xml_value(attribute.key.local_name().as_ref(), &attribute.value, &mut track);
                    }
                }
                Ok(Event::Text(text)) => content.extend_from_slice(&text),
                Ok(Event::GeneralRef(name)) => {
                    let known = str::from_utf8(&name).ok().and_then(quick_xml::escape::resolve_xml_entity);
                    content.extend(known.unwrap_or("?").bytes());
                }
                // We annotate a modified recording in a comment.
                Ok(Event::Comment(text)) => {
                    for statement in statements(&text) {
                        self.parse_modification(&statement);
                    }
                }
                Ok(Event::End(_)) => self.parse_xml_value(&std::mem::take(&mut element), &content, &mut track),
                Ok(Event::Eof) | Err(_) => break,
                Ok(_) => {}
            }
        }
        self.add_track(track);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_names_and_xml_say_the_same() {
        let codes =
            b"COMMENT: no end\r\nG\\PN:A&B \xB0;G\\106:17;G\\OD:2013-04-02;G\\TA:;\r\nR-1\\DSI-2:Bus A;R-1\\TK1-2:7;\0";
        let xml = "<?xml version='1.0'?><t:Tmats t:TmatsVersion='17'><t:ProgramName>A&amp;B °</t:ProgramName>
            <t:OriginationDate>2013-04-02</t:OriginationDate><t:DataSourceID>The recorder</t:DataSourceID>
            <r:Data><r:TrackNumberOrChannelID>7</r:TrackNumberOrChannelID><r:DataSourceID>Bus A</r:DataSourceID><r:Cut";
        let main = [("edition", "17"), ("originated", "2013-04-02"), ("program", "A&B °")];
        let expected = Attributes {
            main: main.map(|(name, value)| (name, value.into())).into(),
            channel_names: [(7, "Bus A".into())].into(),
            enabled: [(7, true)].into(),
            ..Attributes::default()
        };
        assert_eq!(Attributes::parse(codes), expected);
        assert_eq!(Attributes::parse(xml.as_bytes()), expected);
    }

    #[test]
    fn disabled_channels_events_and_the_history_are_read() {
        let found = Attributes::parse(
            b"R-1\\CHE-1:F;R-1\\TK1-1:5;R-1\\COM:original recording change-removed channel-5;R-1\\TK1-2:6;R-1\\CHE-2:T;\
              V-1\\ZDS\\R\\OCHE-2:F;R-1\\RI3:N;R-2\\RI3:Y;R-1\\EV\\N:3;R-1\\EV\\ID-2:Mark;R-1\\IDX\\E:T;",
        );
        assert_eq!((found.enabled, found.removed), ([(5, false), (6, true)].into(), [5].into()));
        assert_eq!((found.is_original, found.has_index), (Some(false), true));
        assert_eq!(found.events, ["", "Mark", ""]);
    }
}
