//! The statements of a setup record in TMATS code names, such as `R-1\CHE-3:T;`.

use std::ops::Range;

/// One TMATS statement, `code:value;`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement<'a> {
    /// The parts of the code. For `R-1\CHE-3`, `group` is `R`, `number` is 1, `name` is `CHE` and `index` is 3. A
    /// missing group number is read as 1.
    pub group: &'a str,
    pub number: u16,
    pub name: &'a str,
    pub index: Option<u32>,
    pub value: &'a [u8],
    /// The statement's byte range in the text, from its code to the end of its value, without the semicolon.
    pub place: Range<usize>,
}

impl Statement<'_> {
    /// Whether the statement's code, without its numbers, equals `code` (such as `R\CHE`), ignoring case.
    pub fn is(&self, code: &str) -> bool {
        code.split_once('\\')
            .is_some_and(|(group, name)| group.eq_ignore_ascii_case(self.group) && name.eq_ignore_ascii_case(self.name))
    }

    /// The value's byte range in the text.
    pub fn value_place(&self) -> Range<usize> {
        self.place.end - self.value.len()..self.place.end
    }
}

/// Iterates over the statements in `text`, skipping anything else.
pub fn statements(text: &[u8]) -> impl Iterator<Item = Statement<'_>> {
    let mut next = 0;
    // A comment may lack its semicolon.
    text.split(|byte| b";\r\n\0".contains(byte)).filter_map(move |line| {
        let end = next + line.len();
        next = end + 1;
        let line = without_preamble(line);
        let (code, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        let (group, name) = str::from_utf8(code.trim_ascii_end()).ok()?.split_once('\\')?;
        let (group, number) = split_number(group);
        let (name, index) = split_number(name);
        let number = number.unwrap_or(1);
        let place = end - line.len()..end;
        Some(Statement { group, number, name, index, value: &value[1..], place })
    })
}

fn split_number<T: std::str::FromStr>(name: &str) -> (&str, Option<T>) {
    name.split_once('-').and_then(|(name, number)| Some((name, Some(number.parse().ok()?)))).unwrap_or((name, None))
}

/// Strips any byte order mark and white space from the start of `text`.
pub(crate) fn without_preamble(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(text).trim_ascii_start()
}

/// Whether a setup record that begins with `text` is in XML.
pub fn is_xml(text: &[u8]) -> bool {
    without_preamble(text).starts_with(b"<")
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
}
