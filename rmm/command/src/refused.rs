//! Handles the input that follows a `.PBWRITE D` or a `.TMATS WRITE` that was refused.
//!
//! A host gets no prompt for the data of these commands, so it may have sent them before it saw the
//! error. None of that data may run as a command. But a host that waited for the reply sends no data,
//! and goes on with a command. The first line after the refusal shows which case applies.

use crate::commands;
use crate::lines::{Lines, Piece, is_end};
use crate::words::begins_with;

/// More blank bytes than this before the first line are data, and not someone pressing Enter.
const MAX_BLANK_BYTES: usize = 32;

/// Tracks the input after a refused command, to tell its data from the next command.
pub(crate) struct Refused {
    /// The bytes of the block that are still to come. `None` for a text, which lasts to its `END`.
    bytes_left: Option<usize>,
    /// The bytes consumed since the refusal, or since the host last paused.
    taken: usize,
    /// Whether the input has turned out to be the refused data.
    pub is_data: bool,
}

/// The classification of the input that follows a refusal.
pub(crate) enum AfterRefusal {
    /// The input is used up, and more is needed.
    Undecided,
    Command(Vec<u8>),
    /// The input was the refused data, which have now ended.
    DataDropped,
}

impl Refused {
    pub fn block(bytes_left: usize) -> Self {
        Self { bytes_left: Some(bytes_left), taken: 0, is_data: false }
    }

    pub fn text() -> Self {
        Self { bytes_left: None, taken: 0, is_data: false }
    }

    /// The state after the command in `line` has failed, if data would follow that command.
    pub fn after(line: &[u8], block_size: usize) -> Option<Self> {
        if begins_with(line, &[".PBWRITE", "D"]).is_some() {
            Some(Self::block(block_size))
        } else if begins_with(line, &[".TMATS", "WRITE"]).is_some() {
            Some(Self::text())
        } else {
            None
        }
    }

    /// The state after the host has paused. Its next line decides again whether data are coming.
    pub fn after_pause(&self) -> Self {
        Self { bytes_left: self.bytes_left, taken: 0, is_data: false }
    }

    pub fn take(&mut self, lines: &mut Lines, input: &mut &[u8]) -> AfterRefusal {
        if self.taken == 0 {
            lines.finish_ending(input);
        }
        while !input.is_empty() {
            let mut part = &input[..input.len().min(self.bytes_left.unwrap_or(usize::MAX))];
            let offered = part.len();
            let piece = lines.next(&mut part);
            let taken = offered - part.len();
            *input = &input[taken..];
            self.taken = self.taken.saturating_add(taken);
            self.bytes_left = self.bytes_left.map(|bytes_left| bytes_left - taken);
            let length = match &piece {
                Some(Piece::Line(bytes) | Piece::Part(bytes)) => bytes.trim_ascii().len(),
                None => lines.pending().len(),
            };
            self.is_data |= self.taken > length + MAX_BLANK_BYTES;
            match piece {
                _ if self.bytes_left == Some(0) => {
                    *lines = Lines::default();
                    return AfterRefusal::DataDropped;
                }
                Some(Piece::Line(_)) if length == 0 => {}
                Some(Piece::Line(line)) if !self.is_data && is_command(&line, input) => {
                    return AfterRefusal::Command(line);
                }
                Some(Piece::Line(line)) if self.bytes_left.is_none() && is_end(&line) => {
                    return AfterRefusal::DataDropped;
                }
                piece => self.is_data |= piece.is_some(),
            }
        }
        AfterRefusal::Undecided
    }
}

/// Whether `line` is a command and not data. Data arrive in bulk, so a line that comes alone is taken as a command,
/// even a mistyped one.
fn is_command(line: &[u8], rest: &[u8]) -> bool {
    let is_text = line.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let is_alone = matches!(rest, [] | b"\n" | b"\0" | b"\n\0");
    let is_known = String::from_utf8_lossy(line).split_ascii_whitespace().next().and_then(commands::find).is_some();
    is_text && (is_known || is_alone)
}
