//! Makes untrusted text safe to print in messages.

/// A device's text or a file's name, made safe to print.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c }).collect()
}
