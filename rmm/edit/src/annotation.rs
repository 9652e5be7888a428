//! Marking a setup record as that of a modified recording (10.11.2.1).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use jiff::civil::DateTime;
use quick_xml::events::Event;
use rmm_packet::tmats::{self, Statement};
use rmm_packet::{Attributes, Channels, REMOVED_CHANNEL, XmlName, parse_bool};

/// A byte range of the text, and its replacement.
type Edit = (Range<usize>, String);

/// The changes that a modified setup record must state.
struct Annotation {
    date: String,
    /// The enabled channels that are removed.
    removed: BTreeSet<u16>,
}

/// The track of a removed channel.
struct RemovedTrack<'a> {
    channel: u16,
    /// The statement that gives the track's channel ID.
    id_statement: Statement<'a>,
    /// The statement that enables the track.
    enabled: Option<Statement<'a>>,
}

/// Returns the setup `text`, marked as modified at `now`, with all but the `kept` channels disabled.
pub(crate) fn annotated(text: &[u8], kept: &Channels, now: DateTime) -> Vec<u8> {
    let enabled = Attributes::parse(text).enabled.into_iter().filter(|(_, is_enabled)| *is_enabled);
    let removed = enabled.map(|(channel, _)| channel).filter(|&channel| !kept.has(channel)).collect();
    let annotation = Annotation { date: now.strftime("%m-%d-%Y-%H-%M-%S").to_string(), removed };
    let lacks_semicolon = !tmats::is_xml(text) && text.trim_ascii_end().last().is_some_and(|&last| last != b';');
    let text = &if lacks_semicolon { [text.trim_ascii_end(), b";"].concat() } else { text.to_vec() };
    let mut edits = if tmats::is_xml(text) { annotation.xml_edits(text) } else { annotation.code_name_edits(text) };
    edits.sort_by_key(|(place, _)| place.start);
    let mut result = Vec::new();
    let mut copied_to = 0;
    for (place, new) in edits {
        result.extend_from_slice(text.get(copied_to..place.start).unwrap_or_default());
        result.extend_from_slice(new.as_bytes());
        copied_to = copied_to.max(place.end);
    }
    [&result, &text[copied_to..]].concat()
}

/// An edit that inserts `line` after a statement, on a line of its own.
fn insert_after(text: &[u8], it: &Statement<'_>, line: &str) -> Edit {
    (end_of(text, it)..end_of(text, it), format!("\r\n{line}"))
}

/// The end of a statement, after its semicolon if it has one.
fn end_of(text: &[u8], it: &Statement<'_>) -> usize {
    it.place.end + usize::from(text.get(it.place.end) == Some(&b';'))
}

impl Annotation {
    fn removal_comment(recorder: u16, channel: u16) -> String {
        format!("R-{recorder}\\COM:{REMOVED_CHANNEL}{channel};")
    }

    /// The edits for a setup in the code name format.
    fn code_name_edits(&self, text: &[u8]) -> Vec<Edit> {
        let mut edits = self.history_edits(text);
        // The removed tracks, by recorder number and track number.
        let mut tracks = BTreeMap::new();
        for it in tmats::statements(text) {
            let key = (it.number, it.index);
            let channel = String::from_utf8_lossy(it.value).trim().parse().ok();
            if let Some(channel) = channel
                && it.is("R\\TK1")
                && self.removed.contains(&channel)
            {
                tracks.insert(key, RemovedTrack { channel, id_statement: it, enabled: None });
            } else if it.is("G\\SHA") {
                // Remove the checksum, which covered the unedited text.
                edits.push((it.place.start..end_of(text, &it), String::new()));
            }
        }
        for it in tmats::statements(text).filter(|it| it.is("R\\CHE")) {
            if let Some(track) = tracks.get_mut(&(it.number, it.index)) {
                track.enabled = Some(it);
            }
        }
        for ((recorder, index), RemovedTrack { channel, id_statement, enabled }) in tracks {
            let Some(index) = index else { continue };
            let removal_comment = Self::removal_comment(recorder, channel);
            if let Some(enabled) = enabled {
                edits.push((enabled.value_place(), "F".into()));
                edits.push(insert_after(text, &enabled, &removal_comment));
            } else {
                edits.push(insert_after(
                    text,
                    &id_statement,
                    &format!("R-{recorder}\\CHE-{index}:F;\r\n{removal_comment}"),
                ));
            }
        }
        edits
    }

    /// Sets `RI3`, `RI6` and `RI8` for each recorder. The clause calls `RI6` a date, but real recorders give it Y or N,
    /// so an existing flag is set to Y instead.
    fn history_edits(&self, text: &[u8]) -> Vec<Edit> {
        let values = [("RI3", "N"), ("RI6", &self.date), ("RI8", &self.date)];
        let mut edits = Vec::new();
        // For each recorder: the statement after which missing attributes are inserted, and which attributes exist.
        let mut recorders = BTreeMap::new();
        for it in tmats::statements(text).filter(|it| it.group.eq_ignore_ascii_case("R")) {
            let (insertion_point, found) = recorders.entry(it.number).or_insert((it.clone(), [false; 3]));
            let Some(value_index) = values.iter().position(|(name, _)| it.name.eq_ignore_ascii_case(name)) else {
                continue;
            };
            let is_flag = value_index == 1 && it.value.trim_ascii().len() == 1;
            edits.push((it.value_place(), if is_flag { "Y" } else { values[value_index].1 }.into()));
            *insertion_point = it;
            found[value_index] = true;
        }
        let missing_lines = |recorder: u16, found: [bool; 3]| {
            let lines = values.iter().zip(found).filter(|(_, is_there)| !is_there);
            lines.map(|((name, value), _)| format!("R-{recorder}\\{name}:{value};")).collect::<Vec<_>>().join("\r\n")
        };
        if recorders.is_empty() {
            edits.push((text.len()..text.len(), format!("\r\n{}\r\n", missing_lines(1, [false; 3]))));
        }
        let incomplete = recorders.into_iter().filter(|(_, (_, found))| *found != [true; 3]);
        edits.extend(incomplete.map(|(recorder, (insertion_point, found))| {
            insert_after(text, &insertion_point, &missing_lines(recorder, found))
        }));
        edits
    }

    /// The edits for an XML setup. We lack the schema, so only existing elements are changed, and the remaining
    /// annotations go in a comment.
    fn xml_edits(&self, text: &[u8]) -> Vec<Edit> {
        let start = text.iter().position(|&byte| byte == b'<').unwrap_or(0);
        let mut reader = quick_xml::Reader::from_reader(&text[start..]);
        reader.config_mut().check_end_names = false;
        let mut edits = Vec::new();
        let mut element = None;
        let mut channel = None;
        let mut enabled = None;
        loop {
            let event = reader.read_event();
            let end = start + reader.buffer_position() as usize;
            match event {
                Ok(Event::Start(tag)) => {
                    element = XmlName::of(tag.local_name().as_ref());
                    if element == Some(XmlName::Track) {
                        channel = None;
                        enabled = None;
                    }
                }
                Ok(Event::Text(value)) => {
                    let is_true = parse_bool(&value) == Some(true);
                    let edit_to_false = || (end - value.len()..end, false_spelling(&value).into());
                    match element.take() {
                        Some(XmlName::Original) if is_true => edits.push(edit_to_false()),
                        Some(XmlName::Enabled) => enabled = is_true.then(edit_to_false),
                        Some(XmlName::ChannelId) => channel = String::from_utf8_lossy(&value).trim().parse().ok(),
                        _ => {}
                    }
                    if let Some(id) = channel
                        && let Some(edit) = enabled.take()
                    {
                        channel = None;
                        if self.removed.contains(&id) {
                            edits.push(edit);
                        }
                    }
                }
                Ok(Event::Eof) | Err(_) => break,
                Ok(_) => element = None,
            }
        }
        let comments: String = self.removed.iter().map(|&channel| Self::removal_comment(1, channel) + "\r\n").collect();
        let history = format!("R-1\\RI3:N;\r\nR-1\\RI6:{0};\r\nR-1\\RI8:{0};", self.date);
        edits.push((text.len()..text.len(), format!("\r\n<!--\r\n{history}\r\n{comments}-->\r\n")));
        edits
    }
}

/// The false value that matches the spelling of the true `value`.
fn false_spelling(value: &[u8]) -> &'static str {
    match value.trim_ascii() {
        b"T" => "F",
        b"Y" => "N",
        b"1" => "0",
        [b'Y' | b'y', ..] => "No",
        _ => "false",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn annotated_without_7_and_8(text: &str) -> String {
        let kept = Channels::AllBut([7, 8].into());
        let now = jiff::civil::datetime(2024, 5, 14, 9, 30, 0, 0);
        let result = annotated(text.as_bytes(), &kept, now);
        assert_eq!(Attributes::parse(&result).is_original, Some(false));
        String::from_utf8(result).unwrap().replace("\r\n", " ").replace("05-14-2024-09-30-00", "NOW")
    }

    #[test]
    fn code_names_are_changed_as_the_clause_shows() {
        assert_eq!(
            annotated_without_7_and_8(
                "G\\SHA:2-00;R-1\\RI3:Y;R-1\\RI6:N;R-1\\CHE-2:T;R-1\\TK1-2:7;R-1\\TK1-3:8;R-1\\CHE-3:F;R-1\\CHE-7:T;"
            ),
            "R-1\\RI3:N;R-1\\RI6:Y; R-1\\RI8:NOW;R-1\\CHE-2:F; R-1\\COM:original recording change-removed channel-7;\
             R-1\\TK1-2:7;R-1\\TK1-3:8;R-1\\CHE-3:F;R-1\\CHE-7:T;"
        );
    }

    #[test]
    fn what_is_missing_is_added() {
        assert_eq!(annotated_without_7_and_8("G\\PN:x"), "G\\PN:x; R-1\\RI3:N; R-1\\RI6:NOW; R-1\\RI8:NOW; ");
        assert_eq!(
            annotated_without_7_and_8("R-2\\TK1-1:7"),
            "R-2\\TK1-1:7; R-2\\RI3:N; R-2\\RI6:NOW; R-2\\RI8:NOW; R-2\\CHE-1:F; \
             R-2\\COM:original recording change-removed channel-7;"
        );
    }

    #[test]
    fn xml_stays_xml() {
        let track = |id, on| {
            format!("<r:Data><r:ChannelEnabled>{on}</r:ChannelEnabled><r:ChannelID>{id}</r:ChannelID></r:Data>")
        };
        let text = |original, on| {
            format!(
                "\u{FEFF}<T><OriginalRecording>{original}</OriginalRecording>{}{}</T>",
                track(6, true),
                track(7, on)
            )
        };
        let removal_comment =
            " <!-- R-1\\RI3:N; R-1\\RI6:NOW; R-1\\RI8:NOW; R-1\\COM:original recording change-removed channel-7; --> ";
        assert_eq!(annotated_without_7_and_8(&text("Yes", true)), text("No", false) + removal_comment);
    }
}
