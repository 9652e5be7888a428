//! The line-editing keys of a terminal.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Key {
    EraseCharacter,
    EraseWord,
    EraseLine,
    /// Cancels the line, and the text or block that it is part of.
    Interrupt,
}

impl Key {
    /// The key that sends `byte`, if it is Backspace, DEL, Ctrl-W, Ctrl-U or Ctrl-C.
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        match byte {
            0x08 | 0x7F => Some(Self::EraseCharacter),
            0x17 => Some(Self::EraseWord),
            0x15 => Some(Self::EraseLine),
            0x03 => Some(Self::Interrupt),
            _ => None,
        }
    }

    /// Returns the length of `line` after this key is applied.
    pub(crate) fn remaining_length(self, line: &[u8]) -> usize {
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
        let remaining_length = |line: &[u8]| Key::EraseCharacter.remaining_length(line);
        assert_eq!(remaining_length(b""), 0);
        assert_eq!(remaining_length(b"ab"), 1);
        assert_eq!(remaining_length(b"a\xC3\xBC"), 1);
        assert_eq!(remaining_length(b"a\xF0\x9F\x9B\xA9"), 1);
        assert_eq!(remaining_length(b"a\xFC\xB0"), 2);
    }

    #[test]
    fn a_word_is_erased_with_the_spaces_after_it() {
        let remaining_length = |line: &[u8]| Key::EraseWord.remaining_length(line);
        assert_eq!(remaining_length(b"  "), 0);
        assert_eq!(remaining_length(b".TIME"), 0);
        assert_eq!(remaining_length(b".TIME 12"), 6);
        assert_eq!(remaining_length(b".TIME 12  "), 6);
    }
}
