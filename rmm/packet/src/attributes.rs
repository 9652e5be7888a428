//! The few attributes of a setup record that say what a recording is: in TMATS code names, or in XML.

use std::collections::BTreeMap;

use quick_xml::events::Event;

/// How much of a setup record is searched.
pub const MAX_SEARCHED: usize = 8 << 20;
const MAX_VALUE: usize = 200;
const MAX_CHANNELS: usize = 1 << 16;

/// Our name for each, its code name less the group's number, and its names in XML.
const MAIN: [(&str, &str, &[&str]); 9] = [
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The first value of each that is there, by our name for it.
    pub main: BTreeMap<&'static str, String>,
    /// The data sources' names, by channel.
    pub channel_names: BTreeMap<u16, String>,
}

/// TMATS is meant to be ASCII, and is often Latin-1.
fn value(bytes: &[u8]) -> String {
    let bytes = bytes.trim_ascii();
    match str::from_utf8(bytes) {
        Ok(text) => text.chars().take(MAX_VALUE).collect(),
        Err(_) => bytes.iter().take(MAX_VALUE).map(|&byte| char::from(byte)).collect(),
    }
}

impl Attributes {
    /// Takes what it can. `text` may be cut short.
    pub fn parse(text: &[u8]) -> Self {
        let (text, mut found) = (text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(text), Self::default());
        if text.trim_ascii_start().starts_with(b"<") {
            found.take_xml(text)
        } else {
            found.take_codes(text)
        }
        found
    }

    fn take_main(&mut self, name: Option<&'static str>, text: &[u8]) {
        if let Some(name) = name.filter(|_| !text.trim_ascii().is_empty()) {
            self.main.entry(name).or_insert_with(|| value(text));
        }
    }

    fn take_codes(&mut self, text: &[u8]) {
        // By the recorder's number and the track's: its channel, and its name.
        let mut tracks = BTreeMap::<(u16, u32), (Option<u16>, Option<String>)>::new();
        // A comment may lack its semicolon.
        for line in text.split(|byte| b";\r\n\0".contains(byte)) {
            let Some(colon) = line.iter().position(|&byte| byte == b':') else { continue };
            let (code, text) = (String::from_utf8_lossy(line[..colon].trim_ascii()), &line[colon + 1..]);
            let Some((group, code)) = code.split_once('\\') else { continue };
            let (group, number) = group.split_once('-').unwrap_or((group, "1"));
            let is_it = |known: &str| {
                known
                    .split_once('\\')
                    .is_some_and(|it| it.0.eq_ignore_ascii_case(group) && it.1.eq_ignore_ascii_case(code))
            };
            self.take_main(MAIN.iter().find(|it| is_it(it.1)).map(|it| it.0), text);
            if let ("R", Ok(number), Some((code @ ("TK1" | "DSI"), track))) =
                (group, number.parse(), code.split_once('-'))
                && let (Ok(track), ..MAX_CHANNELS) = (track.parse(), tracks.len())
            {
                let (channel, name) = tracks.entry((number, track)).or_default();
                if code == "TK1" { *channel = value(text).parse().ok() } else { *name = Some(value(text)) }
            }
        }
        self.channel_names = tracks.into_values().filter_map(|(channel, name)| channel.zip(name)).collect();
    }

    /// A name counts wherever it stands, as an element or as an attribute.
    fn take_xml(&mut self, text: &[u8]) {
        let (mut reader, mut element, mut content) = (quick_xml::Reader::from_reader(text), Vec::new(), Vec::new());
        reader.config_mut().check_end_names = false;
        let mut track = (None, None);
        let mut take = |name: &[u8], text: &[u8]| {
            let is_it = |known: &&str| known.as_bytes() == name;
            self.take_main(MAIN.iter().find(|it| it.2.iter().any(is_it)).map(|it| it.0), text);
            match name {
                b"Data" => track = (None, None),
                b"TrackNumberOrChannelID" | b"TrackNumber" | b"ChannelID" => track.0 = value(text).parse().ok(),
                b"DataSourceID" if !text.is_empty() => track.1 = Some(value(text)),
                _ => {}
            }
            if let (Some(channel), Some(name)) = track.clone() {
                self.channel_names.insert(channel, name);
                track = (None, None);
            }
        };
        // The reader keeps a list of the open elements.
        for _ in 0..MAX_SEARCHED / 8 {
            match reader.read_event() {
                Ok(Event::Start(tag) | Event::Empty(tag)) => {
                    (element, content) = (tag.local_name().as_ref().to_vec(), Vec::new());
                    take(&element, b"");
                    for attribute in tag.attributes().with_checks(false).map_while(Result::ok) {
                        take(attribute.key.local_name().as_ref(), &attribute.value);
                    }
                }
                Ok(Event::Text(text)) => content.extend_from_slice(&text),
                Ok(Event::GeneralRef(name)) => {
                    let known = str::from_utf8(&name).ok().and_then(quick_xml::escape::resolve_xml_entity);
                    content.extend(known.unwrap_or("?").bytes());
                }
                Ok(Event::End(_)) => take(&std::mem::take(&mut element), &content),
                Ok(Event::Eof) | Err(_) => return,
                Ok(_) => {}
            }
        }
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
        };
        assert_eq!([&codes[..], xml.as_bytes()].map(Attributes::parse), [expected.clone(), expected]);
    }
}
