//! The statements of a setup record in TMATS code names, such as `R-1\CHE-3:T;`.

use std::ops::Range;

/// The most bytes from the start of a code to its colon.
const MAX_CODE_LEN: usize = 128;

/// One TMATS statement, `code:value;`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement<'a> {
    /// The parts of the code. For `R-1\CHE-3`, `group` is `R`, `number` is 1, `name` is `CHE` and `index` is 3. A
    /// missing group number is read as 1.
    pub group: &'a str,
    pub number: u16,
    pub name: &'a str,
    pub index: Option<u32>,
    /// The value as it stands, with any line ends that wrap it.
    pub value: &'a [u8],
    /// The statement's byte range in the text, from its code to the end of its value, without the semicolon.
    pub place: Range<usize>,
}

impl Statement<'_> {
    /// Whether the statement's code, without its numbers, equals `code` (such as `R\CHE`), ignoring case.
    pub fn is(&self, code: &str) -> bool {
        code.split_once('\\')
            .is_some_and(|(group, name)| is_same_name(self.group, group) && is_same_name(self.name, name))
    }

    /// The whole code in upper case, with its group number, such as `R-1\TK1-3`.
    #[doc(hidden)]
    pub fn code(&self) -> String {
        let index = self.index.map(|index| format!("-{index}")).unwrap_or_default();
        let code = format!("{}-{}\\{}{index}", self.group, self.number, self.name);
        code.replace(['\r', '\n'], "").to_ascii_uppercase()
    }

    /// The value, without line ends and the white space around it.
    #[doc(hidden)]
    pub fn text(&self) -> String {
        let joined: Vec<u8> = without_line_ends(self.value).collect();
        decode(joined.trim_ascii())
    }

    /// Whether a line of the value begins like another statement, so that a semicolon is probably missing.
    pub(crate) fn runs_into_another(&self) -> bool {
        !self.is("R\\COM") && end_of_comment(self.value) < self.value.len()
    }

    /// The value's byte range in the text.
    pub fn value_place(&self) -> Range<usize> {
        self.place.end - self.value.len()..self.place.end
    }
}

/// Iterates over the statements in `text`, skipping anything else.
///
/// Only a semicolon or a NUL ends a statement, and line ends mean nothing. There is one exception, since real recorders
/// leave the semicolon off their general comments: a `G\COM` also ends before a line that begins with a code.
pub fn statements(text: &[u8]) -> impl Iterator<Item = Statement<'_>> {
    let mut start = 0;
    // Where the next semicolon is. It is remembered, so that many lines without one are not searched many times.
    let mut terminator = None;
    std::iter::from_fn(move || {
        loop {
            start = text.len() - without_preamble(text.get(start..)?).len();
            if terminator.is_none_or(|end| end < start) {
                terminator = Some(memchr::memchr2(b';', 0, &text[start..]).map_or(text.len(), |at| start + at));
            }
            let rest = &text[start..terminator?];
            let Some(mut statement) = parse_statement(rest, start) else {
                start += rest.iter().position(is_line_end).unwrap_or(rest.len()) + 1;
                continue;
            };
            if statement.is("G\\COM") {
                let value_start = statement.value_place().start;
                statement.value = &statement.value[..end_of_comment(statement.value)];
                statement.place.end = value_start + statement.value.len();
            }
            start = statement.place.end + 1;
            return Some(statement);
        }
    })
}

/// Parses all of `bytes`, which begin at `offset` of the text, as one statement.
fn parse_statement(bytes: &[u8], offset: usize) -> Option<Statement<'_>> {
    let colon = bytes.iter().take(MAX_CODE_LEN).position(|&byte| byte == b':')?;
    let (group, name) = str::from_utf8(bytes[..colon].trim_ascii_end()).ok()?.split_once('\\')?;
    let (group, number) = split_number(group);
    let (name, index) = split_number(name);
    let group = group.trim_ascii_end();
    if group.len() != 1 || !group.as_bytes()[0].is_ascii_alphabetic() {
        return None;
    }
    let place = offset..offset + bytes.len();
    Some(Statement { group, number: number.unwrap_or(1), name, index, value: &bytes[colon + 1..], place })
}

/// The length of a comment's `value` up to the first line that begins with a code, or else its whole length.
fn end_of_comment(value: &[u8]) -> usize {
    let mut end = 0;
    let mut next = 0;
    for line in value.split(is_line_end) {
        if next > 0 && parse_statement(line.trim_ascii_start(), 0).is_some() {
            return end;
        }
        if next == 0 || !line.is_empty() {
            end = next + line.len();
        }
        next += line.len() + 1;
    }
    value.len()
}

fn is_line_end(byte: &u8) -> bool {
    b"\r\n".contains(byte)
}

fn without_line_ends(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().copied().filter(|byte| !is_line_end(byte))
}

fn is_same_name(written: &str, name: &str) -> bool {
    let upper = without_line_ends(written.as_bytes()).map(|byte| byte.to_ascii_uppercase());
    upper.eq(name.bytes().map(|byte| byte.to_ascii_uppercase()))
}

fn split_number<T: std::str::FromStr>(name: &str) -> (&str, Option<T>) {
    let Some((before, digits)) = name.split_once('-') else { return (name, None) };
    match digits.parse().or_else(|_| digits.replace(['\r', '\n'], "").parse()) {
        Ok(number) => (before, Some(number)),
        Err(_) => (name, None),
    }
}

/// Decodes a value. TMATS is meant to be ASCII, and is often UTF-8 or Latin-1.
pub(crate) fn decode(bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => bytes.iter().copied().map(char::from).collect(),
    }
}

/// Strips any byte order mark and white space from the start of `text`.
pub(crate) fn without_preamble(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(text).trim_ascii_start()
}

/// Whether a setup record that begins with `text` is in XML.
pub fn is_xml(text: &[u8]) -> bool {
    without_preamble(text).starts_with(b"<")
}

/// Whether `text` has the code of the edition, which a record has once, near its start.
#[doc(hidden)]
pub fn has_edition(text: &[u8]) -> bool {
    memchr::memmem::find(text, b"G\\106:").is_some()
}

/// Whether a setup packet's `text` begins a new record, although it directly follows another setup packet. Only the
/// text tells the two apart. `follows_edition` says whether the record so far [has its edition](has_edition).
#[doc(hidden)]
pub fn begins_another_record(text: &[u8], follows_edition: bool) -> bool {
    let has_declaration = is_xml(text) && memchr::memmem::find(&text[..text.len().min(64)], b"<?xml").is_some();
    has_declaration || (follows_edition && has_edition(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_knows_its_parts_and_its_place() {
        let text = b"COMMENT: none\r\n r-2\\EV\\ID-13 :Mark; G\\PN:";
        let found: Vec<_> = statements(text).collect();
        assert!(found[0].is("R\\EV\\ID") && !found[0].is("R\\EV") && found[1].is("G\\PN"));
        assert_eq!((found[0].number, found[0].index, found[1].number, found[1].index), (2, Some(13), 1, None));
        assert_eq!((found[0].place.clone(), &text[found[0].value_place()]), (16..34, &b"Mark"[..]));
    }

    fn read(text: &str) -> Vec<String> {
        statements(text.as_bytes()).map(|it| format!("{}={}", it.code(), it.text())).collect()
    }

    #[test]
    fn line_ends_mean_nothing() {
        assert_eq!(
            read("R-1\\COM:one\r\nR-1\\RI3:two;\r\nR-\r\n2\\CH\nE-1\r\n3:\r\nT;"),
            ["R-1\\COM=oneR-1\\RI3:two", "R-2\\CHE-13=T"]
        );
        assert!(statements(b"R-1\\C\r\nHE-1:T;").all(|it| it.is("R\\CHE")));
    }

    #[test]
    fn a_general_comment_may_lack_its_semicolon() {
        let text = "Notes: none\r\nG\\COM: Unit 7 \r\n at 9:30\r\nG\\COM:\r\nG\\PN:Trial;G\\COM:a\r\nb;";
        assert_eq!(read(text), ["G-1\\COM=Unit 7  at 9:30", "G-1\\COM=", "G-1\\PN=Trial", "G-1\\COM=ab"]);
    }
}
