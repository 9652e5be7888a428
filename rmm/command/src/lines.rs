//! Splitting input into lines, which end in CR LF, CR, LF or CR NUL.

use crate::Key;

/// The longest command line.
pub(crate) const MAX_LINE: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    /// A whole line, or the last piece of a line that is too long.
    Line(Vec<u8>),
    /// The next [`MAX_LINE`] bytes of a line that is too long.
    Part(Vec<u8>),
}

/// Whether `line` is the `END` that closes a TMATS text.
pub(crate) fn is_end(line: &[u8]) -> bool {
    line.trim_ascii().eq_ignore_ascii_case(b"END")
}

#[derive(Default)]
pub(crate) struct Lines {
    line: Vec<u8>,
    after_cr: bool,
    after_nul: bool,
    /// How many bytes of the latest piece followed the previous byte with no NUL between.
    adjacent_bytes: usize,
}

impl Lines {
    /// Consumes bytes from the front of `input`, up to the end of the next piece.
    pub fn next(&mut self, input: &mut &[u8]) -> Option<Piece> {
        while let Some((&byte, rest)) = input.split_first() {
            if !b"\r\n\0".contains(&byte) && self.line.len() == MAX_LINE {
                return Some(Piece::Part(std::mem::take(&mut self.line)));
            }
            *input = rest;
            let after_nul = std::mem::replace(&mut self.after_nul, byte == b'\0');
            match (byte, std::mem::replace(&mut self.after_cr, byte == b'\r')) {
                (b'\0', _) | (b'\n', true) => {}
                (b'\r' | b'\n', _) => return Some(Piece::Line(std::mem::take(&mut self.line))),
                _ => {
                    self.adjacent_bytes =
                        if self.line.is_empty() { 0 } else { self.adjacent_bytes + usize::from(!after_nul) };
                    self.line.push(byte);
                }
            }
        }
        None
    }

    pub fn edit(&mut self, key: Key) {
        self.line.truncate(key.remaining_length(&self.line));
    }

    /// Consumes the rest of the last line's ending from `input`, so that binary data can follow.
    pub fn finish_ending(&mut self, input: &mut &[u8]) {
        if let Some((first, rest)) = input.split_first()
            && std::mem::take(&mut self.after_cr)
            && b"\n\0".contains(first)
        {
            *input = rest;
        }
    }

    /// Whether the latest piece, `text`, came with a NUL between all of its bytes, as UTF-16 does.
    pub fn looks_like_utf16(&self, text: &[u8]) -> bool {
        text.trim_ascii().len() > 2 && self.adjacent_bytes == 0
    }

    /// The incomplete line that has been received so far.
    pub fn pending(&self) -> &[u8] {
        &self.line
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn split(chunks: &[&[u8]]) -> Vec<Piece> {
        let mut lines = Lines::default();
        let mut pieces = Vec::new();
        for mut chunk in chunks.iter().copied() {
            pieces.extend(std::iter::from_fn(|| lines.next(&mut chunk)));
        }
        pieces
    }

    #[test]
    fn a_line_of_exactly_the_limit_is_whole() {
        assert_eq!(split(&[&[b'x'; 4096], b"\r\n"]), [Piece::Line(vec![b'x'; 4096])]);
        let expected = [Piece::Part(vec![b'x'; 4096]), Piece::Line(vec![b'x'])];
        assert_eq!(split(&[&[b'x'; 4097], b"\r\n"]), expected);
    }

    proptest! {
        #[test]
        fn every_ending_ends_one_line_wherever_the_input_is_cut(cut in 0usize..14) {
            let (first, second) = b"a\r\nb\rc\nd\r\0\r\n\0e".split_at(cut);
            let expected = ["a", "b", "c", "d", ""].map(|line| Piece::Line(line.into()));
            prop_assert_eq!(split(&[first, second]), expected);
        }
    }
}
