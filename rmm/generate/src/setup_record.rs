//! Looks up the attributes of a setup record in TMATS code names.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rmm_packet::tmats::statements;
use rmm_packet::{DataType, InputType, parse_bool};

use crate::Error;

/// The values of a setup record by their whole codes in upper case, such as `R-1\TK1-3`. Empty values are left out.
#[derive(Default)]
pub(crate) struct SetupRecord {
    values: BTreeMap<String, String>,
    /// The numbers of the recorder and the track in each `R\TK1`.
    tracks: Vec<(u16, u32)>,
    /// The number of the P group with each data link name.
    pcm_groups: BTreeMap<String, u16>,
    /// The number of the M group of each data source.
    multiplex_groups: BTreeMap<String, u16>,
}

impl SetupRecord {
    pub fn parse(text: &[u8]) -> Self {
        let mut record = Self::default();
        for statement in statements(text) {
            let value = statement.text();
            if value.is_empty() {
                continue;
            }
            if statement.is("R\\TK1") {
                record.tracks.extend(statement.index.map(|index| (statement.number, index)));
            } else if statement.is("P\\DLN") {
                record.pcm_groups.entry(value.to_uppercase()).or_insert(statement.number);
            } else if statement.is("M\\ID") {
                record.multiplex_groups.entry(value.to_uppercase()).or_insert(statement.number);
            }
            record.values.entry(statement.code()).or_insert(value);
        }
        record.tracks.sort_unstable();
        record.tracks.dedup();
        record
    }

    pub fn group(&self, letter: char, number: u16) -> Group<'_> {
        Group { record: self, prefix: format!("{letter}-{number}\\") }
    }

    pub fn tracks(&self) -> impl Iterator<Item = Track<'_>> {
        self.tracks.iter().map(|&(recorder, index)| self.track(recorder, index))
    }

    pub fn track(&self, recorder: u16, index: u32) -> Track<'_> {
        Track { group: self.group('R', recorder), recorder, index }
    }
}

/// The attributes whose codes begin alike, such as those of `P-2`.
pub(crate) struct Group<'a> {
    record: &'a SetupRecord,
    prefix: String,
}

impl<'a> Group<'a> {
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.record.values.get(&format!("{}{name}", self.prefix)).map(String::as_str)
    }

    /// Whether the value begins with `start`, in either case.
    pub fn begins_with(&self, name: &str, start: &str) -> bool {
        self.text(name).is_some_and(|value| value.to_ascii_uppercase().starts_with(start))
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        parse_bool(self.text(name)?.as_bytes())
    }

    /// A number in `range`. It may have a fraction or an exponent, as rates do, and is then rounded.
    pub fn number(&self, name: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, Error> {
        let Some(text) = self.text(name) else { return Ok(None) };
        match text.parse::<f64>() {
            Ok(number) if number >= 0.0 && range.contains(&(number.round() as u64)) => Ok(Some(number.round() as u64)),
            _ => Err(self.refuse(name, &format!("a number from {} to {}", range.start(), range.end()))),
        }
    }

    /// A rate of at most `most`. Recorders write 0 for a rate that they do not know.
    pub fn rate(&self, name: &str, most: u64) -> Result<Option<u64>, Error> {
        Ok(self.number(name, 0..=most)?.filter(|&rate| rate > 0))
    }

    /// The error for an attribute whose value is not what is `expected`.
    pub fn refuse(&self, name: &str, expected: &str) -> Error {
        let value: String = self.text(name).unwrap_or_default().chars().take(80).collect();
        Error::Setup(format!("{}{name} is {value:?}, and must be {expected}", self.prefix))
    }
}

/// A recorder's description of one channel.
pub(crate) struct Track<'a> {
    pub group: Group<'a>,
    pub recorder: u16,
    pub index: u32,
}

impl<'a> Track<'a> {
    /// The name of this track's attribute in its group, such as `CDT-3` for `CDT`.
    pub fn name(&self, attribute: &str) -> String {
        format!("{attribute}-{}", self.index)
    }

    pub fn text(&self, attribute: &str) -> Option<&'a str> {
        self.group.text(&self.name(attribute))
    }

    pub fn is_enabled(&self) -> bool {
        self.group.flag(&self.name("CHE")) != Some(false)
    }

    pub fn channel(&self) -> Result<u16, Error> {
        Ok(self.group.number(&self.name("TK1"), 0..=0xFFFF)?.unwrap_or(0) as u16)
    }

    /// The name of the channel's type. Early editions have it in `R\DST`.
    pub fn type_name(&self) -> Option<&'a str> {
        self.text("CDT").or(self.text("DST"))
    }

    pub fn data_type(&self) -> Option<DataType> {
        let InputType { format_attribute, data_types: codes, .. } = InputType::named(self.type_name()?)?;
        let format = self.text(format_attribute).and_then(|format| format.parse().ok());
        Some(DataType(*codes.iter().find(|&code| Some(code % 8) == format).unwrap_or(&codes[0])))
    }

    /// The P group that has the track's data link, either directly or by way of an M group.
    pub fn pcm_group(&self) -> Option<Group<'a>> {
        let record = self.group.record;
        for name in ["CDLN", "PDLN", "DSI"].into_iter().filter_map(|attribute| self.text(attribute)) {
            let multiplex = record.multiplex_groups.get(&name.to_uppercase());
            let baseband = multiplex.and_then(|&number| record.group('M', number).text("BB\\DLN"));
            for link in [name].into_iter().chain(baseband) {
                if let Some(&number) = record.pcm_groups.get(&link.to_uppercase()) {
                    return Some(record.group('P', number));
                }
            }
        }
        None
    }
}
