//! The edits of a setup record in XML. A record that keeps to the schema of 106-13 still does afterwards.

use rmm_packet::xml::{self, Element, Node};
use rmm_packet::{XmlName, parse_bool};

use super::{Annotation, Edit, insertion};

const INFO: &[u8] = b"RecorderReproducerInfo";
/// The first children of `INFO`, in the order of the schema.
const INFO_CHILDREN: [&str; 10] = [
    "Manufacturer",
    "Model",
    "OriginalRecording",
    "OriginalRecordingDateAndTime",
    "CreatingOrganizationPointOfContact",
    "DateAndTimeOfCopy",
    "CopyingOrganizationPointOfContact",
    "PostProcessModifiedRecording",
    "PostProcessModificationType",
    "DateAndTimeOfModification",
];

pub(super) fn edits(annotation: &Annotation, text: &[u8]) -> Vec<Edit> {
    let mut edits = Vec::new();
    let mut info_children = Vec::new();
    let mut has_info = false;
    let mut channel = None;
    let mut enabling = None;
    // What is wrong with the text is no reason to refuse a cut, and the comment at the end is added in any case.
    let _ = xml::read(text, |node| {
        let Node::Element(element) = node else { return };
        if element.name == INFO && !element.is_attribute {
            has_info = true;
            edits.extend(history_edits(annotation, &element, &std::mem::take(&mut info_children)));
        } else if element.parent == INFO && !element.is_attribute {
            if position_in_info(element.name).is_some() && info_children.len() < INFO_CHILDREN.len() {
                info_children.push(element);
            }
        } else {
            match XmlName::of(element.name) {
                Some(XmlName::Original) => edits.extend(to_false(&element)),
                Some(XmlName::Enabled) => enabling = to_false(&element),
                Some(XmlName::ChannelId) => channel = element.text.parse::<u16>().ok(),
                Some(XmlName::Track) => {
                    channel = None;
                    enabling = None;
                }
                _ => {}
            }
        }
        if let Some(id) = channel
            && let Some(edit) = enabling.take()
        {
            channel = None;
            if annotation.removed.contains(&id) {
                edits.push(edit);
            }
        }
    });
    // We do not know where the schema has the rest, and a comment is valid anywhere.
    let mut lines = Vec::new();
    if !has_info {
        lines.push(format!("R-1\\RI3:N;\r\nR-1\\RI6:{0};\r\nR-1\\RI8:{0};", annotation.date()));
    }
    lines.extend(annotation.removed.union(&annotation.filtered).filter_map(|&id| annotation.comment(1, id)));
    if !lines.is_empty() {
        edits.push(insertion(text.len(), format!("\r\n<!--\r\n{}\r\n-->\r\n", lines.join("\r\n"))));
    }
    edits
}

fn position_in_info(name: &[u8]) -> Option<usize> {
    INFO_CHILDREN.iter().position(|known| known.as_bytes() == name)
}

/// Sets the three `children` of `info` that say that a recording is modified, or adds them in their places.
fn history_edits(annotation: &Annotation, info: &Element<'_>, children: &[Element<'_>]) -> Vec<Edit> {
    let date = annotation.now.strftime("%Y-%m-%dT%H:%M:%S").to_string();
    let values =
        [("OriginalRecording", "No"), ("PostProcessModifiedRecording", "Yes"), ("DateAndTimeOfModification", &date)];
    let prefix = String::from_utf8_lossy(info.prefix);
    let new_element = |(name, value): (&str, &str)| format!("<{prefix}{name}>{value}</{prefix}{name}>");
    let Some(content) = &info.content else { return vec![set_content(info, &values.map(new_element).concat())] };
    let mut edits = Vec::new();
    for (name, value) in values {
        if let Some(child) = children.iter().find(|child| child.name == name.as_bytes()) {
            edits.push(set_content(child, value));
        } else {
            let is_earlier = |child: &&Element<'_>| position_in_info(child.name) < position_in_info(name.as_bytes());
            let at = children.iter().rfind(is_earlier).map_or(content.start, |child| child.end);
            edits.push(insertion(at, new_element((name, value))));
        }
    }
    edits
}

fn set_content(element: &Element<'_>, content: &str) -> Edit {
    if let Some(place) = &element.content {
        return (place.clone(), content.into());
    }
    let name = String::from_utf8_lossy(&[element.prefix, element.name].concat()).into_owned();
    (element.end - "/>".len()..element.end, format!(">{content}</{name}>"))
}

/// The edit that makes an `element` false, in its own way of spelling. `None` unless it is true.
fn to_false(element: &Element<'_>) -> Option<Edit> {
    if parse_bool(element.text.as_bytes()) != Some(true) {
        return None;
    }
    let spelling = match element.text.as_str() {
        "T" => "F",
        "Y" => "N",
        "1" => "0",
        "true" => "false",
        "TRUE" => "FALSE",
        "yes" => "no",
        "YES" => "NO",
        "Yes" => "No",
        _ => "False",
    };
    Some(set_content(element, spelling))
}
