//! One host's dialogue with the module.

use std::sync::Arc;
use std::time::Instant;

use rmm_device::{Device, Spool};

use crate::Reply;
use crate::execute::{Outcome, execute};
use crate::lines::{Lines, Piece};
use crate::parse::parse;
use crate::reply::{Body, Failure};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// Sends CR LF after each asterisk, for clients that read whole lines.
    pub prompt_newline: bool,
}

impl Settings {
    pub fn prompt(self) -> &'static [u8] {
        if self.prompt_newline { b"*\r\n" } else { b"*" }
    }
}

enum Mode {
    Command,
    /// After a failure the text is still read to its `END`, so that none of it runs as a command.
    Text {
        spool: Result<Spool, Failure>,
        at_start: bool,
    },
}

pub struct Interpreter {
    device: Arc<Device>,
    settings: Settings,
    lines: Lines,
    /// Parts of the current line have been seen already.
    in_long_line: bool,
    mode: Mode,
}

impl Interpreter {
    pub fn new(device: Arc<Device>, settings: Settings) -> Self {
        Self { device, settings, lines: Lines::default(), in_long_line: false, mode: Mode::Command }
    }

    /// Takes bytes from the front of `input` until one brings a reply. `None` means that all of
    /// `input` was taken. `arrived` is when the bytes came in, which is when a new time holds from.
    pub fn next_reply(&mut self, input: &mut &[u8], arrived: Instant) -> Option<Reply> {
        loop {
            let piece = self.lines.next(input)?;
            let continues = std::mem::replace(&mut self.in_long_line, matches!(piece, Piece::Part(_)));
            let result = match self.mode {
                Mode::Command => self.take_command(piece, continues, arrived),
                Mode::Text { .. } => self.take_text(piece, continues),
            };
            if let Some(result) = result {
                return Some(Reply::new(result.unwrap_or_else(Body::from), self.settings.prompt()));
            }
        }
    }

    /// Whether a line ending would now complete a command. Transports that carry whole messages
    /// use this to forgive a missing one.
    pub fn lacks_only_line_ending(&self) -> bool {
        match self.mode {
            Mode::Command => !self.lines.pending().is_empty(),
            Mode::Text { .. } => false,
        }
    }

    fn take_command(&mut self, piece: Piece, continues: bool, arrived: Instant) -> Option<Result<Body, Failure>> {
        let line = match piece {
            // Refused as soon as it passes the limit; the rest of the line is dropped.
            _ if continues => return None,
            Piece::Part(_) => return Some(Err(Failure::InvalidCommand)),
            Piece::Line(line) => line,
        };
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line);
        let command = parse(line)?;
        tracing::debug!("command {}", line.escape_ascii());
        match command.and_then(|command| execute(&self.device, command, arrived)) {
            Ok(Outcome::Reply(body)) => Some(Ok(body)),
            Ok(Outcome::TakeText) => {
                self.mode = Mode::Text { spool: self.device.spool().map_err(Failure::from), at_start: true };
                None
            }
            Err(failure) => Some(Err(failure)),
        }
    }

    /// The text is kept with CR LF after each line, however its lines ended.
    fn take_text(&mut self, piece: Piece, continues: bool) -> Option<Result<Body, Failure>> {
        let text = match piece {
            Piece::Line(line) if !continues && line.trim_ascii().eq_ignore_ascii_case(b"END") => {
                let Mode::Text { spool, .. } = std::mem::replace(&mut self.mode, Mode::Command) else {
                    return None;
                };
                let stored = spool.and_then(|spool| Ok(self.device.set_tmats(spool.finish()?)?));
                return Some(stored.map(|()| Body::empty()));
            }
            Piece::Line(line) => [&line[..], b"\r\n"].concat(),
            Piece::Part(part) => part,
        };
        let Mode::Text { spool, at_start } = &mut self.mode else { return None };
        let mut text = &text[..];
        if std::mem::take(at_start) {
            text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
            if text.starts_with(b"\xFF\xFE") || text.starts_with(b"\xFE\xFF") {
                tracing::warn!("TMATS text is refused: it is UTF-16; save it as ASCII or UTF-8");
                *spool = Err(Failure::InvalidParameter);
            }
        }
        if let Ok(open) = spool
            && let Err(error) = open.append(text)
        {
            *spool = Err(error.into());
        }
        None
    }
}
