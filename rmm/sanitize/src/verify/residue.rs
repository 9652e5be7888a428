//! Recognizes remnants of a recording.

use std::fmt;

use rmm_packet::{HEADER_LEN, Header};
use serde::Serialize;

/// The length of the longest TMATS item that is detected, and so how far back a match may begin.
const MAX_ITEM_LENGTH: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ResidueKind {
    PacketHeader,
    TmatsText,
}

impl fmt::Display for ResidueKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::PacketHeader { "a Chapter 10 packet header" } else { "TMATS text" })
    }
}

/// A piece of a recording that was found. Only its offset is kept: the data themselves must not leak into a finding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Residue {
    pub kind: ResidueKind,
    pub offset: u64,
}

/// Searches data for remnants of a recording, one block after another.
#[doc(hidden)]
#[derive(Default)]
pub struct Scanner {
    /// The end of the last block scanned, for matches that span two blocks, followed by the current block.
    window: Vec<u8>,
    end: u64,
}

impl Scanner {
    /// Reports each match that ends in `data`, which was read at `offset`.
    pub fn scan(&mut self, data: &[u8], offset: u64, mut report: impl FnMut(Residue)) {
        let kept = if self.end == offset { self.window.len().min(MAX_ITEM_LENGTH) } else { 0 };
        self.window.drain(..self.window.len() - kept);
        self.window.extend_from_slice(data);
        self.end = offset + data.len() as u64;
        let window = &self.window[..];
        for at in memchr::memchr2_iter(0x25, b'\\', window) {
            let (kind, bytes) = if window[at] == b'\\' {
                (ResidueKind::TmatsText, tmats_item(window, at))
            } else {
                (ResidueKind::PacketHeader, packet_header(window, at))
            };
            if let Some(bytes) = bytes
                && bytes.end > kept
            {
                report(Residue { kind, offset: offset - kept as u64 + bytes.start as u64 });
            }
        }
    }
}

/// The packet header that begins at `at`, if there is one.
fn packet_header(bytes: &[u8], at: usize) -> Option<std::ops::Range<usize>> {
    Header::parse(bytes[at..].first_chunk()?).ok()?;
    Some(at..at + HEADER_LEN)
}

/// The item, such as `G\PN:name;` or `R-1\ID:name;`, whose first backslash is at `at`.
fn tmats_item(text: &[u8], at: usize) -> Option<std::ops::Range<usize>> {
    let index = text[..at].iter().rev().take(4).take_while(|byte| byte.is_ascii_digit()).count();
    let start = match &text[..at - index] {
        [.., b'G'] if index == 0 => at - 1,
        [.., b'A'..=b'Z', b'-'] if index > 0 => at - index - 2,
        _ => return None,
    };
    let rest = &text[at + 1..text.len().min(start + MAX_ITEM_LENGTH)];
    let code = rest.iter().take_while(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'\\')).count();
    if code == 0 || text[..start].last() == Some(&b'\\') {
        return None;
    }
    let value = rest[code..].strip_prefix(b":")?;
    let length = value.iter().take_while(|byte| (b' '..=b'~').contains(byte)).position(|&byte| byte == b';')?;
    Some(start..at + code + length + 3)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_are_reported_once_wherever_a_block_ends() {
        let header = b"\x25\xEB\0\0\x20\0\0\0\x08\0\0\0\x03\0\0\x01\0\0\0\0\0\0\x50\xEC";
        let data = [&b"C:\\DOS: no;%\xEB..."[..], header, b"R-12\\DSI\\N:3;\r\nG\\106:07;G\\X"].concat();
        for cut in 0..data.len() {
            let mut scanner = Scanner::default();
            let mut found = Vec::new();
            scanner.scan(&data[..cut], 1000, |residue| found.push((residue.kind, residue.offset)));
            scanner.scan(&data[cut..], 1000 + cut as u64, |residue| found.push((residue.kind, residue.offset)));
            let expected =
                [(ResidueKind::PacketHeader, 1016), (ResidueKind::TmatsText, 1040), (ResidueKind::TmatsText, 1055)];
            assert_eq!(found, expected, "cut at {cut}");
        }
    }
}
