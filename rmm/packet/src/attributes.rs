//! Reads the main attributes of a setup record, from TMATS code names or from XML.

use std::collections::{BTreeMap, BTreeSet};

use crate::InputType;
use crate::tmats::{Statement, is_xml, statements};
use crate::xml::{self, Element, Node};

/// How much of a setup record is searched.
pub const MAX_SEARCHED: usize = 8 << 20;
const MAX_VALUE_CHARS: usize = 200;
const MAX_CHANNELS: usize = 1 << 16;
const MAX_PROBLEMS: usize = 20;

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
    ("copied", "R\\RI5", &["DateAndTimeOfCopy", "DateAndTimeCopied", "DateOfCopy"]),
];

/// The most kinds of event. Event numbers have twelve bits.
const MAX_EVENTS: u32 = 1 << 12;
/// The comment that marks a removed channel (10.11.2.1.c). The channel number follows it.
pub const REMOVED_CHANNEL: &str = "original recording change-removed channel-";
/// The comment that marks a channel of which packets were removed (10.11.2.1.d). The channel number follows it.
#[doc(hidden)]
pub const FILTERED_CHANNEL: &str = "original recording change-filtered channel-";
/// The attributes that decide what a recording must hold, and that therefore may not have two values.
const DECIDING_CODES: [&str; 7] = ["R\\TK1", "R\\CHE", "R\\CDT", "R\\N", "R\\RI3", "R\\IDX\\E", "R\\EV\\E"];

/// The meaning of an element or attribute name in an XML setup. Editions differ, so names match at any depth.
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
    /// Whether events are enabled, if the record says.
    #[doc(hidden)]
    pub has_events: Option<bool>,
    /// The channels that a comment says have lost packets (10.11.2.1.d).
    #[doc(hidden)]
    pub filtered: BTreeSet<u16>,
    /// The kind of input of each enabled channel, where we know its name.
    #[doc(hidden)]
    pub input_types: BTreeMap<u16, InputType>,
    /// The time channels that are to follow a source outside the recorder.
    #[doc(hidden)]
    pub external_time: BTreeSet<u16>,
    /// The first ways in which the record is no TMATS, or contradicts itself.
    #[doc(hidden)]
    pub problems: Vec<String>,
}

/// A channel's description, collected from several attributes.
#[derive(Default)]
struct Track {
    channel: Option<u16>,
    name: Option<String>,
    is_disabled: bool,
    input_type: Option<InputType>,
    has_external_time: bool,
}

fn bounded(text: &str) -> String {
    text.chars().take(MAX_VALUE_CHARS).collect()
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
            attributes.parse_xml(text)
        } else {
            attributes.parse_codes(text)
        }
        if attributes.enabled.is_empty() && attributes.problems.is_empty() {
            attributes.add_problem("describes no channel".into());
        }
        if attributes.is_original == Some(true) && attributes.modified.is_some() {
            attributes.add_problem("calls the recording original, and gives a date of modification".into());
        }
        attributes
    }

    /// Whether the recording must end with a root index. Events need an index too (table 10-9 of 2017).
    #[doc(hidden)]
    pub fn needs_index(&self) -> bool {
        self.has_index || self.has_events == Some(true)
    }

    /// Adds a `problem`, worded to follow "the setup record".
    fn add_problem(&mut self, problem: String) {
        if self.problems.len() < MAX_PROBLEMS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }

    fn set_main(&mut self, name: &'static str, text: &str) {
        if !text.is_empty() {
            self.main.entry(name).or_insert_with(|| bounded(text));
        }
    }

    fn add_track(&mut self, track: Track) {
        let Some(channel) = track.channel else { return };
        if let Some(name) = track.name {
            self.channel_names.insert(channel, name);
        }
        // Two recorders may describe one channel.
        *self.enabled.entry(channel).or_default() |= !track.is_disabled;
        if track.is_disabled {
            return;
        }
        if track.has_external_time {
            self.external_time.insert(channel);
        }
        if let Some(new) = track.input_type
            && let Some(old) = self.input_types.insert(channel, new)
            && old != new
        {
            self.input_types.remove(&channel);
            self.add_problem(format!("gives channel {channel} two types, {} and {}", old.name, new.name));
        }
    }

    fn parse_codes(&mut self, text: &[u8]) {
        // The key is the recorder's number and the track's.
        let mut tracks = BTreeMap::<(u16, u32), Track>::new();
        let mut track_counts = BTreeMap::<u16, usize>::new();
        let mut deciding_values = BTreeMap::new();
        let mut has_statement = false;
        for statement in statements(text) {
            has_statement = true;
            if statement.runs_into_another() {
                self.add_problem(format!("lacks the semicolon after {}", written_code(text, &statement)));
            }
            if DECIDING_CODES.iter().any(|code| statement.is(code)) && deciding_values.len() < 4 * MAX_CHANNELS {
                let value = bounded(&statement.text());
                if deciding_values.insert(statement.code(), value.clone()).is_some_and(|old| old != value) {
                    self.add_problem(format!("gives {} two values", statement.code()));
                }
            }
            if statement.is("R\\N")
                && let Ok(count) = statement.text().parse()
            {
                track_counts.insert(statement.number, count);
            }
            self.parse_general(&statement);
            self.parse_modification(&statement);
            self.parse_event(&statement);
            self.parse_track(&statement, &mut tracks);
        }
        if !has_statement {
            self.add_problem("is no TMATS: it has no statement such as G\\106:17;".into());
        }
        self.check_tracks(&tracks, &track_counts);
        for track in tracks.into_values() {
            self.add_track(track);
        }
    }

    fn parse_general(&mut self, statement: &Statement<'_>) {
        if statement.index.is_none()
            && let Some((key, ..)) = MAIN_ATTRIBUTES.iter().find(|known| statement.is(known.1))
        {
            self.set_main(key, &statement.text());
        } else if statement.is("R\\IDX\\E") {
            self.has_index |= parse_bool(statement.value) == Some(true);
        } else if statement.is("R\\EV\\E") {
            self.has_events = self.has_events.max(parse_bool(statement.value));
        }
    }

    fn parse_track(&mut self, statement: &Statement<'_>, tracks: &mut BTreeMap<(u16, u32), Track>) {
        let Some(index) = statement.index else { return };
        let key = (statement.number, index);
        if tracks.len() >= MAX_CHANNELS && !tracks.contains_key(&key) {
            return;
        }
        if statement.is("R\\TK1") {
            let channel = statement.text().parse().ok();
            if channel.is_none() {
                self.add_problem(format!("has no channel number in {}", statement.code()));
            }
            tracks.entry(key).or_default().channel = channel;
        } else if statement.is("R\\DSI") {
            tracks.entry(key).or_default().name = Some(bounded(&statement.text()));
        } else if statement.is("R\\CHE") {
            tracks.entry(key).or_default().is_disabled = parse_bool(statement.value) == Some(false);
        } else if statement.is("R\\CDT") || statement.is("R\\DST") {
            // Early editions have the type in `R\DST`.
            if let Some(input_type) = InputType::named(&statement.text()) {
                tracks.entry(key).or_default().input_type = Some(input_type);
            }
        } else if statement.is("R\\TSRC") {
            tracks.entry(key).or_default().has_external_time = statement.text().eq_ignore_ascii_case("E");
        }
    }

    /// Checks that each recorder has as many tracks as it counts, and enables no channel twice.
    fn check_tracks(&mut self, tracks: &BTreeMap<(u16, u32), Track>, counts: &BTreeMap<u16, usize>) {
        for (&recorder, &count) in counts {
            let described = tracks.range((recorder, 0)..=(recorder, u32::MAX)).count();
            if described != count {
                self.add_problem(format!("counts {count} channels in R-{recorder}\\N, and describes {described}"));
            }
        }
        let mut enabled = BTreeSet::new();
        for (&(recorder, _), track) in tracks {
            if let Some(channel) = track.channel
                && !track.is_disabled
                && !enabled.insert((recorder, channel))
            {
                self.add_problem(format!("gives channel {channel} to two inputs of R-{recorder}"));
            }
        }
    }

    fn parse_modification(&mut self, statement: &Statement<'_>) {
        if statement.is("R\\RI3") {
            self.merge_original_flag(statement.value);
        } else if statement.is("R\\RI8") {
            self.set_modified(&statement.text());
        } else if statement.is("R\\COM") {
            let comment = statement.text();
            let channel_after = |start: &str| comment.strip_prefix(start)?.parse::<u16>().ok();
            self.removed.extend(channel_after(REMOVED_CHANNEL));
            self.filtered.extend(channel_after(FILTERED_CHANNEL));
        }
    }

    fn set_modified(&mut self, date: &str) {
        self.modified = if date.is_empty() { None } else { Some(bounded(date)) };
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
            statement.text().parse().ok()
        } else if statement.is("R\\EV\\ID") {
            statement.index
        } else {
            None
        };
        let Some(number @ 1..=MAX_EVENTS) = number else { return };
        self.events.resize(self.events.len().max(number as usize), String::new());
        if !is_count {
            self.events[number as usize - 1] = bounded(&statement.text());
        }
    }

    fn parse_xml(&mut self, text: &[u8]) {
        let mut track = Track::default();
        let result = xml::read(text, |node| match node {
            Node::Element(element) => self.parse_xml_element(&element, &mut track),
            // A cut puts in a comment what it cannot put in an element.
            Node::Comment(comment) => {
                for statement in statements(comment) {
                    self.parse_modification(&statement);
                }
            }
        });
        self.add_track(track);
        // A cut cannot disable a channel that has no element for it.
        for channel in &self.removed {
            self.enabled.entry(*channel).and_modify(|is_enabled| *is_enabled = false);
        }
        if let Err(cause) = result {
            self.add_problem(format!("is not well-formed XML: {}", bounded(&cause)));
        }
    }

    fn parse_xml_element(&mut self, element: &Element<'_>, track: &mut Track) {
        let text = &element.text;
        let has_name = |known: &&str| known.as_bytes() == element.name;
        if let Some((key, ..)) = MAIN_ATTRIBUTES.iter().find(|known| known.2.iter().any(has_name)) {
            self.set_main(key, text);
        }
        match XmlName::of(element.name) {
            Some(XmlName::Track) => self.add_track(std::mem::take(track)),
            _ if text.is_empty() => {}
            Some(XmlName::ChannelId) => {
                if track.channel.is_some() {
                    self.add_track(std::mem::take(track));
                }
                track.channel = text.parse().ok();
            }
            // The recorder has a name of this kind too.
            Some(XmlName::ChannelName) if element.parent == b"Data" || track.channel.is_some() => {
                track.name = Some(bounded(text));
            }
            Some(XmlName::ChannelName) => {}
            Some(XmlName::Enabled) => track.is_disabled = parse_bool(text.as_bytes()) == Some(false),
            Some(XmlName::Original) => self.merge_original_flag(text.as_bytes()),
            None => match element.name {
                b"ChannelDataType" => track.input_type = InputType::named(text),
                b"DateAndTimeOfModification" => self.set_modified(text),
                _ => {}
            },
        }
    }
}

/// The code of a `statement` as the `text` has it.
fn written_code(text: &[u8], statement: &Statement<'_>) -> String {
    let code = &text[statement.place.start..statement.value_place().start - 1];
    code.iter().filter(|byte| byte.is_ascii_graphic()).map(|&byte| char::from(byte)).collect()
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
        let cut_short = Attributes::parse(xml.as_bytes());
        assert!(cut_short.problems[0].starts_with("is not well-formed XML"));
        assert_eq!(Attributes { problems: Vec::new(), ..cut_short }, expected);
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

    #[test]
    fn each_contradiction_is_named() {
        let track = "R-1\\TK1-1:5;R-1\\CDT-1:PCMIN;";
        let cases = [
            ("R-1\\N:1;R-1\\TK1-1:5;R-2\\TK1-1:5;R-1\\COM:a\r\nG\\PN:b;", None),
            ("R-1\\N:2;", Some("counts 2 channels in R-1\\N, and describes 1")),
            ("R-1\\TK1-2:5;", Some("gives channel 5 to two inputs of R-1")),
            ("R-1\\TK1-2:5;R-1\\CHE-2:F;", None),
            ("R-2\\TK1-1:5;R-2\\CDT-1:ANAIN;", Some("gives channel 5 two types, PCMIN and ANAIN")),
            ("R-1\\CHE-1:T;R-1\\CHE-1:F;", Some("gives R-1\\CHE-1 two values")),
            ("R-1\\TK1-2:five;", Some("has no channel number in R-1\\TK1-2")),
            ("G\\PN:Trial\r\nG\\106:17;", Some("lacks the semicolon after G\\PN")),
            ("R-1\\RI3:Y;R-1\\RI8:01-02-2020;", Some("calls the recording original, and gives a date of modification")),
        ];
        for (more, expected) in cases {
            let found = Attributes::parse(format!("{track}{more}").as_bytes());
            assert_eq!(found.problems, Vec::from_iter(expected), "{more}");
        }
        assert!(Attributes::parse(b"some notes").problems[0].starts_with("is no TMATS"));
        assert_eq!(Attributes::parse(b"<html></html>").problems, ["describes no channel"]);
    }
}
