//! Redacts the text of events after a sanitize, since the text may name recordings.

pub(crate) const REMOVED: &str = "(removed)";
/// The start of the event about files that were erased unread.
pub(crate) const UNREAD_NOTE_PREFIX: &str = "note, erased-unread, ";

/// Redacts a note about files that were erased unread. Keeps their number, and not their names.
pub(crate) fn unread_note(text: &str) -> String {
    text.split_once(':').map_or(text, |(summary, _)| summary).into()
}

/// Redacts a request. Keeps only the first word, if that is a command's name, judging by its form and by its redacted
/// `result`.
pub(crate) fn request(text: &str, result: Option<&str>) -> String {
    let (name, rest) = text.split_once(' ').unwrap_or((text, ""));
    let is_dot_command = name.strip_prefix('.').is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_alphabetic()));
    let is_verb = name.len() <= 4 && name.bytes().all(|byte| byte.is_ascii_uppercase());
    let was_understood = !matches!(result, None | Some("E 00" | "500" | "502"));
    let is_command = (is_dot_command || is_verb) && was_understood;
    if !is_command {
        REMOVED.into()
    } else if rest.is_empty() {
        name.into()
    } else {
        format!("{name} {REMOVED}")
    }
}

/// Redacts a result. Keeps only an FTP code, a dot command's error code, or SCSI's GOOD.
pub(crate) fn result(text: &str) -> String {
    match text.as_bytes() {
        [] | b"GOOD" | [b'E', b' ', b'0', b'0'..=b'9'] => text.into(),
        [b'1'..=b'5', b'0'..=b'5', b'0'..=b'9'] | [b'1'..=b'5', b'0'..=b'5', b'0'..=b'9', b' ', ..] => text[..3].into(),
        _ => REMOVED.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_of_commands_and_codes_are_left() {
        let requests = ["RETR a.c10", ".FILES", ".RECORD X", "FLIGHT7", "G\\PN:X;", "stored a", "RETR (removed)"];
        let left = ["RETR (removed)", ".FILES", ".RECORD (removed)", REMOVED, REMOVED, REMOVED, "RETR (removed)"];
        assert_eq!(requests.map(|it| request(it, Some(""))), left);
        assert_eq!(request(".FLIGHT", Some("E 00")), REMOVED);
        let results = ["226 a.c10 sent", "E 05", "GOOD", "1 FLIGHT7 2", "4D 5A", ""];
        assert_eq!(results.map(result), ["226", "E 05", "GOOD", REMOVED, REMOVED, ""]);
    }
}
