//! The edits of a setup record in code names.

use std::collections::BTreeMap;

use rmm_packet::tmats::{Statement, statements};

use super::{Annotation, Edit, insertion};

/// The track of a channel that is removed or filtered.
struct ChangedTrack<'a> {
    channel: u16,
    comment: String,
    /// The statement that gives the track's channel ID.
    id_statement: Statement<'a>,
    /// The statements that enable the track. A sound record has one.
    enabling: Vec<Statement<'a>>,
}

/// The edits of a `text` in which every statement but a general comment ends with its semicolon.
pub(super) fn edits(annotation: &Annotation, text: &[u8]) -> Vec<Edit> {
    let mut edits = history_edits(annotation, text);
    edits.extend(channel_edits(annotation, text));
    let mut open_comment_end = None;
    for it in statements(text) {
        let is_checksum = it.is("G\\SHA");
        if is_checksum {
            // The checksum covered the unedited text.
            edits.push((it.place.start..it.place.end + 1, String::new()));
        }
        // Other readers take what follows a comment that lacks its semicolon for a part of it.
        let is_history = ["R\\RI3", "R\\RI6", "R\\RI8", "R\\CHE"].iter().any(|code| it.is(code));
        if let Some(end) = open_comment_end
            && (is_checksum || is_history)
        {
            edits.push(insertion(end, ";".into()));
        }
        open_comment_end = if text.get(it.place.end) == Some(&b';') { None } else { Some(it.place.end) };
    }
    edits
}

/// An edit that inserts `line` after a statement's semicolon, on a line of its own.
fn insert_after(it: &Statement<'_>, line: &str) -> Edit {
    insertion(it.place.end + 1, format!("\r\n{line}"))
}

/// Disables the removed channels, and puts the comments of 10.11.2.1.c and d after the statements that enable.
fn channel_edits(annotation: &Annotation, text: &[u8]) -> Vec<Edit> {
    // The key is the recorder's number and the track's.
    let mut tracks = BTreeMap::new();
    for it in statements(text).filter(|it| it.is("R\\TK1")) {
        if let Some(index) = it.index
            && let Ok(channel) = it.text().parse()
            && let Some(comment) = annotation.comment(it.number, channel)
        {
            tracks
                .insert((it.number, index), ChangedTrack { channel, comment, id_statement: it, enabling: Vec::new() });
        }
    }
    for it in statements(text).filter(|it| it.is("R\\CHE")) {
        if let Some(track) = it.index.and_then(|index| tracks.get_mut(&(it.number, index))) {
            track.enabling.push(it);
        }
    }
    let mut edits = Vec::new();
    let mut undescribed = annotation.filtered.clone();
    for ((recorder, index), ChangedTrack { channel, comment, id_statement, enabling }) in tracks {
        let is_removed = annotation.removed.contains(&channel);
        undescribed.remove(&channel);
        if is_removed {
            edits.extend(enabling.iter().map(|it| (it.value_place(), "F".into())));
        }
        if let Some(last) = enabling.last() {
            edits.push(insert_after(last, &comment));
        } else {
            let flag = if is_removed { 'F' } else { 'T' };
            edits.push(insert_after(&id_statement, &format!("R-{recorder}\\CHE-{index}:{flag};\r\n{comment}")));
        }
    }
    for comment in undescribed.into_iter().filter_map(|channel| annotation.comment(1, channel)) {
        edits.push(insertion(text.len(), format!("\r\n{comment}\r\n")));
    }
    edits
}

/// Sets `RI3`, `RI6` and `RI8` for each recorder. The clause calls `RI6` a date, but real recorders give it Y or N, so
/// an existing flag is set to Y instead.
fn history_edits(annotation: &Annotation, text: &[u8]) -> Vec<Edit> {
    let date = annotation.date();
    let values = [("RI3", "N"), ("RI6", &date), ("RI8", &date)];
    let mut edits = Vec::new();
    // For each recorder: the statement after which missing attributes are inserted, and which attributes exist.
    let mut recorders = BTreeMap::new();
    for it in statements(text).filter(|it| it.group.eq_ignore_ascii_case("R")) {
        let (insertion_point, found) = recorders.entry(it.number).or_insert((it.clone(), [false; 3]));
        let Some(value_index) = ["R\\RI3", "R\\RI6", "R\\RI8"].iter().position(|code| it.is(code)) else { continue };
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
        edits.push(insertion(text.len(), format!("\r\n{}\r\n", missing_lines(1, [false; 3]))));
    }
    for (recorder, (insertion_point, found)) in recorders {
        if found != [true; 3] {
            edits.push(insert_after(&insertion_point, &missing_lines(recorder, found)));
        }
    }
    edits
}
