//! Marking a setup record as that of a modified recording (10.11.2.1).

mod codes;
mod xml;

use std::collections::BTreeSet;
use std::ops::Range;

use jiff::civil::DateTime;
use rmm_packet::{Attributes, Channels, FILTERED_CHANNEL, REMOVED_CHANNEL, tmats};

/// A byte range of the text, and its replacement.
type Edit = (Range<usize>, String);

/// The changes that a modified setup record must state.
struct Annotation {
    now: DateTime,
    /// The enabled channels that are removed.
    removed: BTreeSet<u16>,
    /// The channels that stay, but lose some packets.
    filtered: BTreeSet<u16>,
}

/// Returns the setup `text`, marked as modified at `now`, with all but the `kept` channels disabled, and with a comment
/// on each of the `filtered` ones.
pub(crate) fn annotated(text: &[u8], kept: &Channels, filtered: &BTreeSet<u16>, now: DateTime) -> Vec<u8> {
    let attributes = Attributes::parse(text);
    let enabled = attributes.enabled.into_iter().filter(|(_, is_enabled)| *is_enabled);
    let removed = enabled.map(|(channel, _)| channel).filter(|&channel| !kept.has(channel)).collect();
    let annotation = Annotation { now, removed, filtered: filtered - &attributes.filtered };
    if tmats::is_xml(text) {
        return edited(text, xml::edits(&annotation, text));
    }
    let lacks_semicolon = text.trim_ascii_end().last().is_some_and(|&last| last != b';');
    let text = &if lacks_semicolon { [text.trim_ascii_end(), b";"].concat() } else { text.to_vec() };
    edited(text, codes::edits(&annotation, text))
}

/// Applies `edits` to `text`. Those at one place are made in their order.
fn edited(text: &[u8], mut edits: Vec<Edit>) -> Vec<u8> {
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

fn insertion(at: usize, text: String) -> Edit {
    (at..at, text)
}

impl Annotation {
    /// The date as the code names have it.
    fn date(&self) -> String {
        self.now.strftime("%m-%d-%Y-%H-%M-%S").to_string()
    }

    /// The statement that says what was done to `channel`, if it is removed or filtered.
    fn comment(&self, recorder: u16, channel: u16) -> Option<String> {
        let start = if self.removed.contains(&channel) {
            REMOVED_CHANNEL
        } else if self.filtered.contains(&channel) {
            FILTERED_CHANNEL
        } else {
            return None;
        };
        Some(format!("R-{recorder}\\COM:{start}{channel};"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn annotated_without_7_and_8(text: &str) -> String {
        let kept = Channels::AllBut([7, 8].into());
        let now = jiff::civil::datetime(2024, 5, 14, 9, 30, 0, 0);
        let result = annotated(text.as_bytes(), &kept, &[9].into(), now);
        assert_eq!(Attributes::parse(&result).is_original, Some(false));
        String::from_utf8(result).unwrap().replace("\r\n", " ").replace("05-14-2024-09-30-00", "NOW")
    }

    const FILTERED: &str = "R-1\\COM:original recording change-filtered channel-9;";
    const REMOVED: &str = "R-1\\COM:original recording change-removed channel-7;";

    #[test]
    fn code_names_are_changed_as_the_clause_shows() {
        assert_eq!(
            annotated_without_7_and_8(
                "G\\SHA:2-00;R-1\\RI3:Y;R-1\\RI6:N;R-1\\CHE-2:T;R-1\\TK1-2:7;R-1\\TK1-3:8;R-1\\CHE-3:F;R-1\\CHE-7:T;\
                 R-1\\TK1-7:9;"
            ),
            format!(
                "R-1\\RI3:N;R-1\\RI6:Y; R-1\\RI8:NOW;R-1\\CHE-2:F; {REMOVED}\
                 R-1\\TK1-2:7;R-1\\TK1-3:8;R-1\\CHE-3:F;R-1\\CHE-7:T; {FILTERED}R-1\\TK1-7:9;"
            )
        );
    }

    #[test]
    fn what_is_missing_is_added() {
        assert_eq!(
            annotated_without_7_and_8("G\\PN:x"),
            format!("G\\PN:x; R-1\\RI3:N; R-1\\RI6:NOW; R-1\\RI8:NOW;  {FILTERED} ")
        );
        assert_eq!(
            annotated_without_7_and_8("R-2\\TK1-1:7;R-2\\TK1-2:9"),
            "R-2\\TK1-1:7; R-2\\RI3:N; R-2\\RI6:NOW; R-2\\RI8:NOW; R-2\\CHE-1:F; \
             R-2\\COM:original recording change-removed channel-7;R-2\\TK1-2:9; R-2\\CHE-2:T; \
             R-2\\COM:original recording change-filtered channel-9;"
        );
    }

    #[test]
    fn nothing_is_written_into_a_value() {
        let wrapped = "R-1\\COM:one\r\nR-1\\RI3:two;R-1\\TK1-1:\r\n9;R-1\\CHE-1:\r\nT\r\n;";
        assert_eq!(
            annotated_without_7_and_8(wrapped),
            format!(
                "R-1\\COM:one R-1\\RI3:two; R-1\\RI3:N; R-1\\RI6:NOW; R-1\\RI8:NOW;R-1\\TK1-1: 9;R-1\\CHE-1: T ; {FILTERED}"
            )
        );
        // Other readers would take the flag for a part of the comment.
        let open_comment = annotated_without_7_and_8("G\\COM:a\r\nG\\COM:b\r\nR-1\\RI3:Y;");
        assert!(open_comment.starts_with("G\\COM:a G\\COM:b; R-1\\RI3:N;"), "{open_comment}");
    }

    #[test]
    fn xml_keeps_its_spelling_and_gets_the_rest_in_a_comment() {
        let text = |original, on| {
            format!(
                "\u{FEFF}<T><OriginalRecording>{original}</OriginalRecording>\
                 <r:Data><r:ChannelEnabled>true</r:ChannelEnabled><r:ChannelID>6</r:ChannelID></r:Data>\
                 <r:Data><r:ChannelEnabled>{on}</r:ChannelEnabled><r:ChannelID>7</r:ChannelID></r:Data>\
                 <r:Data ChannelID='7' ChannelEnable='{on}'/></T>"
            )
        };
        let comment = format!(" <!-- R-1\\RI3:N; R-1\\RI6:NOW; R-1\\RI8:NOW; {REMOVED} {FILTERED} --> ");
        for (on, off) in [("true", "false"), ("True", "False"), ("TRUE", "FALSE"), ("1", "0")] {
            assert_eq!(annotated_without_7_and_8(&text("Yes", on)), text("No", off) + &comment);
        }
    }

    #[test]
    fn xml_gets_its_history_in_the_order_of_the_schema() {
        let history = |info: &str| {
            let result = annotated_without_7_and_8(&format!("<T>{info}</T>"));
            result[3..result.find("</T>").unwrap()].replace("r:", "")
        };
        let info = |children: &str| format!("<r:RecorderReproducerInfo>{children}</r:RecorderReproducerInfo>");
        let original = "<OriginalRecording>No</OriginalRecording>";
        let flag = "<PostProcessModifiedRecording>Yes</PostProcessModifiedRecording>";
        let date = "<DateAndTimeOfModification>2024-05-14T09:30:00</DateAndTimeOfModification>";
        let expected = |children: String| info(&children).replace("r:", "");
        assert_eq!(
            history("<r:RecorderReproducerInfo />").replace(" >", ">"),
            expected(format!("{original}{flag}{date}"))
        );
        assert_eq!(
            history(&info("<r:Model/><r:DateAndTimeOfCopy/><r:PostProcessModificationType/><r:ContinuousRecording/>")),
            expected(format!(
                "<Model/>{original}<DateAndTimeOfCopy/>{flag}<PostProcessModificationType/>{date}<ContinuousRecording/>"
            ))
        );
        assert_eq!(
            history(&info("<r:OriginalRecording/><r:DateAndTimeOfModification>2020</r:DateAndTimeOfModification>")),
            expected(format!("{original}{flag}{date}"))
        );
        assert!(!annotated_without_7_and_8(&info("")).contains("<Original"), "a new element has its parent's prefix");
    }
}
