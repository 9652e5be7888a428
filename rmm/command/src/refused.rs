//! What follows a `.PBWRITE D` or a `.TMATS WRITE` that has got an error before its data came.
//!
//! A host gets no go-ahead for its data, so they may be on their way. A line of them must not run as
//! a command, yet a host that waited for the reply goes on with one. The first line tells which.

use crate::lines::{Lines, Piece, is_end};
use crate::{parse, recorder};

/// More than this before the first line is not someone pressing Enter.
const MAX_BLANK: usize = 32;

pub(crate) struct Refused {
    /// Of the block. `None` for a text, which lasts to its `END`.
    left: Option<usize>,
    taken: usize,
    pub is_data: bool,
}

pub(crate) enum Sequel {
    /// `input` is used up.
    Open,
    Command(Vec<u8>),
    /// The data are over.
    Dropped,
}

impl Refused {
    pub fn block(left: usize) -> Self {
        Self { left: Some(left), taken: 0, is_data: false }
    }

    pub fn text() -> Self {
        Self { left: None, taken: 0, is_data: false }
    }

    /// For a command that has failed, if data would follow it.
    pub fn after(line: &[u8], block_size: usize) -> Option<Self> {
        let line = String::from_utf8_lossy(line).to_ascii_uppercase();
        match line.split_ascii_whitespace().take(2).collect::<Vec<_>>()[..] {
            [".PBWRITE", "D"] => Some(Self::block(block_size)),
            [".TMATS", "WRITE"] => Some(Self::text()),
            _ => None,
        }
    }

    /// After a pause, the next line tells anew.
    pub fn again(&self) -> Self {
        Self { left: self.left, taken: 0, is_data: false }
    }

    pub fn take(&mut self, lines: &mut Lines, input: &mut &[u8]) -> Sequel {
        if self.taken == 0 {
            lines.finish_ending(input);
        }
        while !input.is_empty() {
            let mut part = &input[..input.len().min(self.left.unwrap_or(usize::MAX))];
            let (offered, piece) = (part.len(), lines.next(&mut part));
            let taken = offered - part.len();
            (*input, self.taken) = (&input[taken..], self.taken.saturating_add(taken));
            self.left = self.left.map(|left| left - taken);
            let length = match &piece {
                Some(Piece::Line(bytes) | Piece::Part(bytes)) => bytes.trim_ascii().len(),
                None => lines.pending().len(),
            };
            self.is_data |= self.taken > length + MAX_BLANK;
            match piece {
                _ if self.left == Some(0) => {
                    *lines = Lines::default();
                    return Sequel::Dropped;
                }
                Some(Piece::Line(_)) if length == 0 => {}
                Some(Piece::Line(line)) if !self.is_data && is_command(&line, input) => return Sequel::Command(line),
                Some(Piece::Line(line)) if self.left.is_none() && is_end(&line) => return Sequel::Dropped,
                piece => self.is_data |= piece.is_some(),
            }
        }
        Sequel::Open
    }
}

/// A mistyped one is told by coming alone.
fn is_command(line: &[u8], rest: &[u8]) -> bool {
    let is_text = line.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let is_alone = matches!(rest, [] | b"\n" | b"\0" | b"\n\0");
    let is_known =
        recorder::parse(line).is_some() || parse::parse(line) != Some(Err(crate::reply::Failure::InvalidCommand));
    is_text && (is_known || is_alone)
}
