//! What follows a `.PBWRITE D` that was refused.
//!
//! A host gets no go-ahead for its data, so they may be on their way. A line of them must not run as
//! a command, yet a host that waited for the reply goes on with one. The first line tells which.

use crate::lines::{Lines, Piece};

pub(crate) struct Refused {
    /// Of the block, if it is one.
    left: usize,
    has_begun: bool,
    pub is_data: bool,
}

pub(crate) enum Sequel {
    /// `input` is used up.
    Open,
    Command(Vec<u8>),
    /// The block is over.
    Dropped,
}

impl Refused {
    pub fn new(block_size: usize) -> Self {
        Self { left: block_size, has_begun: false, is_data: false }
    }

    pub fn take(&mut self, lines: &mut Lines, input: &mut &[u8]) -> Sequel {
        if !input.is_empty() && !std::mem::replace(&mut self.has_begun, true) {
            lines.finish_ending(input);
        }
        while !input.is_empty() {
            let (mut part, _) = input.split_at(input.len().min(self.left));
            let (offered, piece) = (part.len(), lines.next(&mut part));
            let taken = offered - part.len();
            (*input, self.left) = (&input[taken..], self.left - taken);
            match piece {
                _ if self.left == 0 => {
                    *lines = Lines::default();
                    return Sequel::Dropped;
                }
                Some(Piece::Line(line)) if !self.is_data && is_like_a_command(&line) => return Sequel::Command(line),
                Some(Piece::Line(line)) if line.trim_ascii().is_empty() => {}
                piece => self.is_data |= piece.is_some(),
            }
        }
        Sequel::Open
    }
}

fn is_like_a_command(line: &[u8]) -> bool {
    line.trim_ascii().starts_with(b".") && line.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace())
}
