//! The keys with which someone at a terminal takes back what they have typed.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Key {
    EraseCharacter,
    EraseWord,
    EraseLine,
    /// Gives up the line, and the text or block that it is part of.
    Interrupt,
}

impl Key {
    /// Backspace and DEL, Ctrl-W, Ctrl-U and Ctrl-C.
    pub(crate) fn typed_as(byte: u8) -> Option<Self> {
        match byte {
            0x08 | 0x7F => Some(Self::EraseCharacter),
            0x17 => Some(Self::EraseWord),
            0x15 => Some(Self::EraseLine),
            0x03 => Some(Self::Interrupt),
            _ => None,
        }
    }

    /// How many bytes of `line` this key leaves.
    pub(crate) fn leaves(self, line: &[u8]) -> usize {
        match self {
            Self::EraseCharacter => {
                let is_character = |length: &usize| str::from_utf8(&line[line.len() - length..]).is_ok();
                line.len().saturating_sub((1..=line.len().min(4)).find(is_character).unwrap_or(1))
            }
            Self::EraseWord => line.trim_ascii_end().iter().rposition(u8::is_ascii_whitespace).map_or(0, |at| at + 1),
            Self::EraseLine | Self::Interrupt => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_character_is_erased_whole_in_utf_8_and_in_a_code_page() {
        let lines: [&[u8]; 5] = [b"", b"ab", b"a\xC3\xBC", b"a\xF0\x9F\x9B\xA9", b"a\xFC\xB0"];
        assert_eq!(lines.map(|line| Key::EraseCharacter.leaves(line)), [0, 1, 1, 1, 2]);
    }

    #[test]
    fn a_word_is_erased_with_the_spaces_after_it() {
        let lines: [&[u8]; 4] = [b"  ", b".TIME", b".TIME 12", b".TIME 12  "];
        assert_eq!(lines.map(|line| Key::EraseWord.leaves(line)), [0, 0, 6, 6]);
    }
}
