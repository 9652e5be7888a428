//! The elements of a setup record in XML, with their places in the text.

use std::ops::Range;

use quick_xml::events::{BytesStart, Event};

use crate::tmats::{decode, without_preamble};

/// The deepest nesting that is read. The schema needs about ten levels.
const MAX_DEPTH: usize = 64;

/// An element, or an attribute of one.
pub struct Element<'a> {
    /// The namespace prefix with its colon, or nothing.
    pub prefix: &'a [u8],
    pub name: &'a [u8],
    /// The name of the element that this one is in, without its prefix.
    pub parent: &'a [u8],
    /// Its own text, without the white space around it.
    pub text: String,
    /// The bytes between its tags, or between an attribute's quotes. `None` for a tag such as `<Model/>`.
    pub content: Option<Range<usize>>,
    /// The offset after its last byte.
    pub end: usize,
    pub is_attribute: bool,
}

pub enum Node<'a> {
    Element(Element<'a>),
    Comment(&'a [u8]),
}

struct OpenElement<'a> {
    /// The name with its prefix.
    name: &'a [u8],
    content_start: usize,
    text: Vec<u8>,
}

struct Reader<'a, F> {
    text: &'a [u8],
    open: Vec<OpenElement<'a>>,
    visit: F,
}

/// Calls `visit` for each comment and attribute, and for each element when it ends. If `text` is not well-formed, it
/// reads as far as it can, and then returns what is wrong.
pub fn read<'a>(text: &'a [u8], visit: impl FnMut(Node<'a>)) -> Result<(), String> {
    let start = text.len() - without_preamble(text).len();
    let mut events = quick_xml::Reader::from_reader(&text[start..]);
    events.config_mut().check_end_names = false;
    let mut reader = Reader { text, open: Vec::new(), visit };
    let mut result = Ok(());
    loop {
        let from = start + events.buffer_position() as usize;
        let event = events.read_event().map_err(|error| format!("at byte {from}: {error}"))?;
        let to = start + events.buffer_position() as usize;
        match event {
            Event::Start(_) if reader.open.len() == MAX_DEPTH => {
                return Err(format!("at byte {from}: elements are nested more than {MAX_DEPTH} deep"));
            }
            Event::Start(tag) => reader.begin(&tag, from..to),
            Event::Empty(tag) => {
                reader.begin(&tag, from..to);
                reader.end(None, to);
            }
            Event::End(tag) => {
                if result.is_ok() && reader.open.last().is_none_or(|open| open.name != tag.name().as_ref()) {
                    result = Err(format!("at byte {from}: the end tag is not that of the open element"));
                }
                reader.end(Some(from), to);
            }
            Event::Text(part) => reader.add_text(&part),
            Event::CData(part) => reader.add_text(&part),
            Event::GeneralRef(name) => reader.add_text(unescaped(&format!("&{};", decode(&name))).as_bytes()),
            Event::Comment(_) => (reader.visit)(Node::Comment(text.get(from + 4..to - 3).unwrap_or_default())),
            Event::Eof if reader.open.is_empty() => return result,
            Event::Eof => return result.and(Err("it ends within an element".into())),
            _ => {}
        }
    }
}

fn unescaped(text: &str) -> String {
    quick_xml::escape::unescape(text).map_or_else(|_| text.to_owned(), Into::into)
}

/// Splits a name into its prefix, with the colon, and its local part.
fn split_name(name: &[u8]) -> (&[u8], &[u8]) {
    name.split_at(name.iter().position(|&byte| byte == b':').map_or(0, |colon| colon + 1))
}

impl<'a, F: FnMut(Node<'a>)> Reader<'a, F> {
    /// Opens the element whose start tag is at `place`, and visits its attributes.
    fn begin(&mut self, tag: &BytesStart<'_>, place: Range<usize>) {
        let text = self.text;
        // The tag's bytes begin after its angle bracket, and its name and attributes are slices of them.
        let place_of = |part: &[u8]| {
            let start = place.start + 1 + part.as_ptr().addr().saturating_sub(tag.as_ptr().addr());
            start..start + part.len()
        };
        let in_text = |part: &[u8]| text.get(place_of(part)).unwrap_or_default();
        let tag_name = in_text(tag.name().as_ref());
        for attribute in tag.attributes().with_checks(false).map_while(Result::ok) {
            let (prefix, name) = split_name(in_text(attribute.key.as_ref()));
            let content = place_of(&attribute.value);
            (self.visit)(Node::Element(Element {
                prefix,
                name,
                parent: split_name(tag_name).1,
                text: unescaped(&decode(attribute.value.trim_ascii())),
                end: content.end + 1,
                content: Some(content),
                is_attribute: true,
            }));
        }
        self.open.push(OpenElement { name: tag_name, content_start: place.end, text: Vec::new() });
    }

    fn add_text(&mut self, part: &[u8]) {
        if let Some(open) = self.open.last_mut() {
            open.text.extend_from_slice(part);
        }
    }

    /// Closes the innermost element, and visits it.
    fn end(&mut self, content_end: Option<usize>, end: usize) {
        let Some(open) = self.open.pop() else { return };
        let (prefix, name) = split_name(open.name);
        (self.visit)(Node::Element(Element {
            prefix,
            name,
            parent: self.open.last().map_or(&[], |parent| split_name(parent.name).1),
            text: decode(open.text.trim_ascii()),
            content: content_end.map(|content_end| open.content_start..content_end),
            end,
            is_attribute: false,
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_knows_its_text_and_its_place() {
        let text = "\u{FEFF} <r:A n = 'x&lt;'> <B> a&amp;&#66;<![CDATA[<]]> </B><!--c--><r:C/></r:A>";
        let mut found = Vec::new();
        let result = read(text.as_bytes(), |node| match node {
            Node::Element(it) => found.push(format!(
                "{}/{}{}={} in {:?} before {:?}",
                decode(it.parent),
                decode(it.prefix),
                decode(it.name),
                it.text,
                it.content.map(|place| &text[place][..3]),
                text[it.end..].get(..2)
            )),
            Node::Comment(comment) => found.push(decode(comment)),
        });
        assert_eq!(result, Ok(()));
        let expected = [
            r#"A/n=x< in Some("x&l") before Some("> ")"#,
            r#"A/B=a&B< in Some(" a&") before Some("<!")"#,
            "c",
            r#"A/r:C= in None before Some("</")"#,
            r#"/r:A= in Some(" <B") before None"#,
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn a_text_that_is_not_well_formed_is_told() {
        for text in ["<A><B></A>", "<A>", "<A", "</A>", &"<A>".repeat(100)] {
            assert!(read(text.as_bytes(), |_| {}).is_err(), "{text}");
        }
    }
}
