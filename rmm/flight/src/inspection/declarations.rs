//! Follows a recording's setup records, and compares its channels and events with the one that is in force.

use std::collections::{BTreeMap, BTreeSet};

use rmm_packet::body::BodyFormat;
use rmm_packet::{Attributes, DataType, Found, InputType, MAX_SEARCHED, setup, tmats};

use super::WarningKind;
use super::findings::{Findings, Occurrence, Topic};
use super::place::Place;

const FLAG_XML: u8 = 0x02;
/// Later setup records may each have problems of their own, of which this many are told.
const MAX_PROBLEMS: usize = 100;

const PROBLEM: Topic = Topic::new(WarningKind::Setup, "");
const ABSENT: Topic = Topic::new(WarningKind::AbsentChannel, "the setup record enables it, and it has no packet");
const UNDESCRIBED: Topic =
    Topic::new(WarningKind::UndeclaredChannel, "it has packets, and the setup record does not describe it");
const DISABLED: Topic = Topic::new(WarningKind::UndeclaredChannel, "it has packets, and the setup record disables it");
const WRONG_TYPE: Topic = Topic::new(WarningKind::ChannelType, "");
const UNDEFINED_EVENT: Topic = Topic::new(WarningKind::Event, "");

/// A setup record whose packets are still coming.
struct OpenRecord {
    place: Place,
    text: Vec<u8>,
    is_too_large: bool,
    has_edition: bool,
    is_flagged_as_xml: bool,
}

/// What the setup record in force says of one channel.
#[derive(Clone, Copy, Default)]
pub(super) struct Declaration {
    /// The number of the setup record that this is from, counted from 1.
    record: u64,
    /// What is wrong with any packet on the channel.
    objection: Option<Topic>,
    input_type: Option<InputType>,
    pub has_external_time: bool,
}

/// A channel that the setup record at `place` enables or disables.
pub(super) struct Switch {
    pub channel: u16,
    pub is_enabled: bool,
    pub place: Place,
}

#[derive(Default)]
pub(super) struct Declarations {
    open: Option<OpenRecord>,
    /// The text of the record in force. A stream repeats its record, which need not be parsed again.
    text: Vec<u8>,
    current: Attributes,
    /// Whether that record is whole and describes channels, so that packets can be compared with it.
    is_usable: bool,
    records: u64,
    problems: BTreeSet<String>,
    ever_enabled: BTreeSet<u16>,
    /// The channels that later records have enabled or disabled, until the caller takes them.
    pub switches: Vec<Switch>,
    pub first: Option<Attributes>,
    pub names: BTreeMap<u16, String>,
    pub needs_index: bool,
}

impl Declarations {
    pub fn add_setup_packet(&mut self, found: &Found<'_>, place: Place, findings: &mut Findings<'_>) {
        let text = setup::text_in(&found.header, found.bytes, 0);
        if self.open.as_ref().is_some_and(|open| tmats::begins_another_record(text, open.has_edition)) {
            self.end_record(findings);
        }
        self.open.get_or_insert_with(|| OpenRecord {
            place,
            text: Vec::new(),
            is_too_large: false,
            has_edition: false,
            is_flagged_as_xml: found.body().get(1).is_some_and(|flags| flags & FLAG_XML != 0),
        });
        self.add_text(text);
    }

    pub fn add_text(&mut self, text: &[u8]) {
        let Some(open) = &mut self.open else { return };
        open.has_edition |= tmats::has_edition(text);
        // Writers pad the text with NULs.
        let mut bytes = text.iter().filter(|&&byte| byte != 0);
        open.text.extend(bytes.by_ref().take(MAX_SEARCHED - open.text.len()));
        open.is_too_large |= bytes.next().is_some();
    }

    /// Puts the record whose packets have just ended in force, if there is one.
    #[inline]
    pub fn end_record(&mut self, findings: &mut Findings<'_>) {
        if let Some(record) = self.open.take()
            && (self.records == 0 || record.text != self.text)
        {
            self.put_in_force(record, findings);
        }
    }

    fn put_in_force(&mut self, record: OpenRecord, findings: &mut Findings<'_>) {
        let attributes = Attributes::parse(&record.text);
        findings.judge([WarningKind::Setup]);
        for problem in self.problems_of(&record, &attributes) {
            if self.problems.len() < MAX_PROBLEMS && self.problems.insert(problem.clone()) {
                let occurrence = Occurrence::at(0, record.place).on_no_channel();
                findings.warn_apart(PROBLEM, occurrence, format_args!("the setup record {problem}"));
            }
        }
        self.records += 1;
        self.is_usable = !record.is_too_large && !attributes.enabled.is_empty();
        let enabled = enabled_channels(&attributes);
        if self.records > 1 && self.is_usable && !self.current.enabled.is_empty() {
            for channel in &enabled ^ &enabled_channels(&self.current) {
                self.switches.push(Switch { channel, is_enabled: enabled.contains(&channel), place: record.place });
            }
        }
        if self.is_usable {
            findings.judge([WarningKind::AbsentChannel, WarningKind::UndeclaredChannel]);
            self.ever_enabled.extend(enabled);
        }
        if self.is_usable && !attributes.input_types.is_empty() {
            findings.judge([WarningKind::ChannelType]);
        }
        self.names.extend(attributes.channel_names.clone());
        self.needs_index |= attributes.needs_index();
        self.first.get_or_insert_with(|| attributes.clone());
        self.current = attributes;
        self.text = record.text;
    }

    /// What is wrong with a record, worded to follow "the setup record".
    fn problems_of(&self, record: &OpenRecord, attributes: &Attributes) -> Vec<String> {
        if record.is_too_large {
            return vec![format!("has more than {} MiB, so the channels are not compared with it", MAX_SEARCHED >> 20)];
        }
        let mut problems = attributes.problems.clone();
        let is_xml = tmats::is_xml(&record.text);
        if is_xml != record.is_flagged_as_xml {
            problems
                .push(if is_xml { "is XML, and is not flagged so" } else { "is flagged as XML, and is none" }.into());
        }
        if self.records > 0 && is_xml != tmats::is_xml(&self.text) {
            problems.push("comes both in XML and in code names".into());
        }
        problems
    }

    /// Brings a channel's `declaration` up to date.
    #[inline]
    pub fn refresh(&self, channel: u16, declaration: &mut Declaration) {
        if declaration.record == self.records {
            return;
        }
        *declaration = Declaration { record: self.records, ..Declaration::default() };
        if self.is_usable && channel != 0 {
            declaration.objection = match self.current.enabled.get(&channel) {
                None => Some(UNDESCRIBED),
                Some(false) => Some(DISABLED),
                Some(true) => None,
            };
            declaration.input_type = self.current.input_types.get(&channel).copied();
            declaration.has_external_time = self.current.external_time.contains(&channel);
        }
    }

    /// Checks that the record defines each event in the `body` of an event packet. We do not know how XML defines them.
    pub fn check_events(&self, body: &[u8], occurrence: Occurrence, findings: &mut Findings<'_>) {
        let Some(format) = BodyFormat::of(DataType::EVENTS, body) else { return };
        if !self.is_usable || tmats::is_xml(&self.text) {
            return;
        }
        findings.judge([WarningKind::Event]);
        let defined = if self.current.has_events == Some(false) { 0 } else { self.current.events.len() };
        format.each_message(body, |_, entry| {
            let number = entry.last_chunk().map_or(0, |&word| u32::from_le_bytes(word) & 0xFFF);
            if number as usize >= defined {
                let text = format_args!("event {number} is recorded, and the setup record does not define it");
                findings.warn_with(UNDEFINED_EVENT, occurrence, text);
            }
        });
    }

    /// Warns of each enabled channel for which `has_packets` is false. The recording lasts from `start` to `end`.
    pub fn check_absent(
        &self,
        has_packets: impl Fn(u16) -> bool,
        start: Place,
        end: Place,
        findings: &mut Findings<'_>,
    ) {
        for &channel in &self.ever_enabled {
            if channel != 0 && !has_packets(channel) {
                findings.warn(ABSENT, Occurrence::between(channel, start, end));
            }
        }
    }
}

impl Declaration {
    /// Checks a packet that is not computer-generated.
    #[inline]
    pub fn check(&self, data_type: DataType, occurrence: Occurrence, findings: &mut Findings<'_>) {
        if let Some(objection) = self.objection {
            findings.warn(objection, occurrence);
        } else if let Some(input_type) = &self.input_type
            && !input_type.has(data_type)
        {
            let text = format_args!("it has packets of {data_type}, and the setup record says {}", input_type.name);
            findings.warn_with(WRONG_TYPE, occurrence, text);
        }
    }

    pub fn has_type(&self) -> bool {
        self.input_type.is_some()
    }
}

fn enabled_channels(attributes: &Attributes) -> BTreeSet<u16> {
    attributes.enabled.iter().filter(|(_, is_enabled)| **is_enabled).map(|(&channel, _)| channel).collect()
}
