//! The command interpreter for one host's connection.

use std::sync::Arc;
use std::time::Instant;

use rmm_device::{Device, Spool};
use rmm_journal::{Host, Rule, Strictness};
use rmm_media::BlockId;

use crate::definition::{Capability, CarriedState, CommandContext, HandlerResult, Outcome};
use crate::lines::{Lines, Piece, is_end};
use crate::refused::{AfterRefusal, Refused};
use crate::reply::{Body, Failure};
use crate::words::begins_with;
use crate::{Key, Reply, commands, journaling};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
/// The first byte of a binary reply (10.9.14.2.d of the 2009 edition). A 24-bit count follows.
const BINARY_REPLY_TYPE: u32 = 0x10;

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

/// How the transport carries bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Stream,
    /// SEND and RECEIVE: a NUL ends each command, and binary replies have a header.
    Messages,
}

enum Mode {
    Command,
    /// Receiving the text of `.TMATS WRITE`. After a failure the text is still read to its `END`, so that none of it
    /// runs as a command.
    Text {
        spool: Result<Spool, Failure>,
        at_start: bool,
    },
    /// Receiving the data of `.PBWRITE D`.
    Block {
        id: BlockId,
        data: Vec<u8>,
        /// How many bytes came in the same message as the command. If more than a block arrives in all, those bytes
        /// were padding.
        possible_padding: usize,
    },
    /// Discarding any data that follows a refused or abandoned transfer.
    Refused(Refused),
}

pub struct Interpreter {
    device: Arc<Device>,
    settings: Settings,
    lines: Lines,
    /// Whether parts of the current line have been seen already.
    in_long_line: bool,
    mode: Mode,
    framing: Framing,
    carried_state: CarriedState,
    strictness: Strictness,
    host: Host,
    repeats_time: bool,
    has_editing_keys: bool,
    /// Whether something was erased from the current command line. If so, even an empty line gets a prompt.
    was_edited: bool,
}

/// Whether `text` is one command: a line, or `.TMATS WRITE` and its text up to the line `END`.
pub fn is_one_request(text: &[u8]) -> bool {
    let mut lines = text.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.trim_ascii().is_empty());
    match lines.next().map(|line| begins_with(line, &[".TMATS", "WRITE"])) {
        Some(Some(true)) => lines.any(is_end) && lines.next().is_none(),
        first => first.is_some() && lines.next().is_none(),
    }
}

impl Interpreter {
    pub fn new(device: Arc<Device>, settings: Settings, framing: Framing) -> Self {
        Self {
            // Table 10-9 of the 2009 edition requires of a recorder what is optional for an RMM.
            strictness: if device.recorder_control().is_some() {
                Strictness::default()
            } else {
                device.settings.strictness()
            },
            host: Host::default(),
            repeats_time: false,
            has_editing_keys: false,
            was_edited: false,
            device,
            settings,
            lines: Lines::default(),
            in_long_line: false,
            mode: Mode::Command,
            framing,
            carried_state: CarriedState::default(),
        }
    }

    /// Creates an interpreter for the test operator. It accepts every command, even on a strict module.
    pub fn for_operator(device: Arc<Device>, settings: Settings, framing: Framing) -> Self {
        Self { strictness: Strictness::default(), ..Self::new(device, settings, framing) }
    }

    /// Makes an interpreter for a host that may be a terminal. Control characters in a command line are [keys](Key),
    /// while in a text or a block they stay data.
    pub fn for_terminal(device: Arc<Device>, settings: Settings) -> Self {
        Self { has_editing_keys: true, ..Self::new(device, settings, Framing::Stream) }
    }

    /// Switches time repetition on or off. While it is on, a bare `.TIME` that follows a `.TIME` with a value sets the
    /// same time again, as of its own arrival (10.9.8 of the 2009 edition).
    pub fn repeat_time(&mut self, is_on: bool) {
        self.repeats_time = is_on;
    }

    /// Logs all further commands in the transcript under `host`.
    pub fn report_to(&mut self, host: Host) {
        self.strictness = self.strictness.on(host.service());
        self.host = host;
    }

    /// Consumes bytes from the front of `input` until there is a reply. Returns `None` if all of `input` was consumed
    /// without a reply. `arrived` is when the bytes came in; a newly set time counts from that instant.
    pub fn next_reply(&mut self, input: &mut &[u8], arrived: Instant) -> Option<Reply> {
        loop {
            let result = match self.mode {
                Mode::Block { .. } => Some(self.take_block(input)?),
                Mode::Command if self.has_editing_keys && !self.in_long_line => self.take_typed_byte(input, arrived)?,
                _ => self.take_piece(input, arrived)?,
            };
            if let Some(result) = result {
                return Some(Reply::new(result, self.settings.prompt()));
            }
        }
    }

    /// Handles a key that the transport delivers separately from the data. Only an interrupt has a reply.
    pub fn press(&mut self, key: Key) -> Option<Reply> {
        self.take_key(key).map(|result| Reply::new(result, self.settings.prompt()))
    }

    fn take_key(&mut self, key: Key) -> Option<Result<Body, Failure>> {
        self.was_edited |= matches!(self.mode, Mode::Command) && !self.lines.pending().is_empty();
        self.lines.edit(key);
        if key != Key::Interrupt {
            return None;
        }
        let result = match self.mode {
            Mode::Text { .. } | Mode::Block { .. } => self.end_data("(an interrupt)", Err(Failure::CommandFailed)),
            Mode::Command | Mode::Refused(_) => Ok(Body::cancelled()),
        };
        self.give_up_data();
        self.in_long_line = false;
        self.was_edited = false;
        Some(result)
    }

    /// Consumes one byte of a command line, which may be an editing key. Returns the same values as
    /// [`Self::take_piece`].
    fn take_typed_byte(&mut self, input: &mut &[u8], arrived: Instant) -> Option<Option<Result<Body, Failure>>> {
        let mut first = input.get(..1)?;
        if let Some(key) = Key::from_byte(first[0]) {
            *input = &input[1..];
            return Some(self.take_key(key));
        }
        let result = self.take_piece(&mut first, arrived).flatten();
        *input = &input[1 - first.len()..];
        Some(result)
    }

    /// Consumes the next line or part of a line. Returns `None` once `input` is used up, and `Some(None)` for a piece
    /// that has no reply.
    fn take_piece(&mut self, input: &mut &[u8], arrived: Instant) -> Option<Option<Result<Body, Failure>>> {
        let piece = match &mut self.mode {
            Mode::Refused(refused) => {
                let line = match refused.take(&mut self.lines, input) {
                    AfterRefusal::Undecided => return None,
                    AfterRefusal::Command(line) => line,
                    AfterRefusal::DataDropped => Vec::new(),
                };
                self.mode = Mode::Command;
                Piece::Line(line)
            }
            _ => self.lines.next(input)?,
        };
        let is_continuation = std::mem::replace(&mut self.in_long_line, matches!(piece, Piece::Part(_)));
        let result = match self.mode {
            Mode::Text { .. } => self.take_text(piece, is_continuation),
            _ => self.take_command(piece, is_continuation, arrived),
        };
        if self.framing == Framing::Messages && !self.in_long_line {
            self.skip_padding(input);
        }
        Some(result)
    }

    /// Skips the padding after a message's command. A NUL ends that command (10.9.14.2.c of the 2009 edition), and the
    /// rest of the host's buffer may be anything. But it may also be more commands, or the first of the data.
    fn skip_padding(&mut self, input: &mut &[u8]) {
        let size = self.block_size();
        if matches!(self.mode, Mode::Text { .. }) {
            return;
        }
        self.lines.finish_ending(input);
        if !matches!(self.mode, Mode::Command) {
            self.lines = Lines::default();
        }
        let Some(rest) = input.strip_prefix(b"\0") else { return };
        *input = match &mut self.mode {
            Mode::Block { .. } | Mode::Refused(_) if rest.len() >= size => rest,
            Mode::Block { data, possible_padding, .. } => {
                *data = rest.into();
                *possible_padding = rest.len();
                &[]
            }
            Mode::Command if rest.iter().find(|byte| **byte > b' ') == Some(&b'.') => rest,
            _ => &[],
        };
    }

    fn block_size(&self) -> usize {
        self.device.media.geometry().block_size() as usize
    }

    /// Consumes data for `.PBWRITE D`, and writes the block once it is complete. Returns `None` until then.
    fn take_block(&mut self, input: &mut &[u8]) -> Option<Result<Body, Failure>> {
        let size = self.block_size();
        let Mode::Block { id, data, possible_padding } = &mut self.mode else { return None };
        self.lines.finish_ending(input);
        if data.len() + input.len() > size {
            data.drain(..std::mem::take(possible_padding));
        }
        let missing = size - data.len();
        let (taken, rest) = input.split_at(missing.min(input.len()));
        data.extend_from_slice(taken);
        *input = rest;
        if taken.len() < missing {
            return None;
        }
        let written = self.device.media.write_block(*id, data);
        self.mode = Mode::Command;
        Some(self.end_data("(the block)", written.map_err(Failure::from)))
    }

    fn end_data(&self, log_text: &str, result: Result<(), Failure>) -> Result<Body, Failure> {
        journaling::log_result(&self.host, log_text, result.err());
        result?;
        Ok(Body::empty())
    }

    /// Abandons a text or block transfer that the host has stalled or interrupted. Any remaining data that arrives is
    /// not run as a command.
    pub fn give_up_data(&mut self) {
        self.mode = Mode::Refused(match &self.mode {
            Mode::Command => return,
            Mode::Text { .. } => Refused::text(),
            Mode::Block { data, .. } => Refused::block(self.block_size() - data.len()),
            Mode::Refused(refused) => refused.after_pause(),
        });
        self.lines = Lines::default();
        self.in_long_line = false;
    }

    /// Treats the next input as a command. A transport that cannot carry a block calls this, since no block data can
    /// follow a refusal there.
    pub fn expect_command(&mut self) {
        self.mode = Mode::Command;
    }

    /// Skips the LF that may follow the CR which ended a command.
    pub fn skip_line_ending(&mut self, input: &mut &[u8]) {
        self.lines.finish_ending(input);
    }

    /// Whether `input` is just a `.STATUS`, whose reply never waits for a disk.
    pub fn is_status_poll(&self, input: &[u8]) -> bool {
        matches!(self.mode, Mode::Command)
            && self.lines.pending().is_empty()
            && begins_with(input, &[".STATUS"]) == Some(true)
    }

    /// Whether the host has yet to send the rest of a text or a block.
    pub fn is_owed_data(&self) -> bool {
        !matches!(self.mode, Mode::Command | Mode::Refused(Refused { is_data: false, .. }))
    }

    /// Whether a line ending would now complete a command. Transports that carry whole messages
    /// use this to tolerate a missing line ending.
    pub fn lacks_only_line_ending(&self) -> bool {
        match self.mode {
            Mode::Command => !self.lines.pending().is_empty(),
            Mode::Refused(Refused { is_data: false, .. }) => self.lines.pending().starts_with(b"."),
            Mode::Text { .. } | Mode::Block { .. } | Mode::Refused(_) => false,
        }
    }

    fn take_command(&mut self, piece: Piece, is_continuation: bool, arrived: Instant) -> Option<Result<Body, Failure>> {
        let was_edited = std::mem::take(&mut self.was_edited);
        let line = match piece {
            // Refused as soon as it passes the limit; the rest of the line is dropped.
            _ if is_continuation => return None,
            Piece::Part(_) => {
                const LOG_TEXT: &str = "(a line that is too long)";
                journaling::log_result(&self.host, LOG_TEXT, Some(Failure::InvalidCommand));
                self.host.deviates(Rule::COMMAND_SYNTAX, LOG_TEXT);
                return Some(Err(Failure::InvalidCommand));
            }
            Piece::Line(line) if was_edited && line.trim_ascii().is_empty() => return Some(Ok(Body::cancelled())),
            Piece::Line(line) => line,
        };
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line);
        let outcome = self.run(line, arrived)?;
        if outcome.is_err()
            && let Some(refused) = Refused::after(line, self.block_size())
        {
            self.mode = Mode::Refused(refused);
        }
        match outcome {
            Ok(Outcome::Binary(length, body)) if self.framing == Framing::Messages => {
                Some(Ok(body.with_header((BINARY_REPLY_TYPE << 24 | length as u32).to_be_bytes().into())))
            }
            Ok(Outcome::Reply(body) | Outcome::Binary(_, body)) => Some(Ok(body)),
            Ok(Outcome::TakeBlock(id)) => {
                self.mode = Mode::Block { id, data: Vec::new(), possible_padding: 0 };
                None
            }
            Ok(Outcome::TakeText) => {
                self.mode = Mode::Text { spool: self.device.uploads.begin().map_err(Failure::from), at_start: true };
                None
            }
            Err(failure) => Some(Err(failure)),
        }
    }

    /// Looks `line` up in the table, runs it, and logs it in the journal. Returns `None` for a blank line.
    fn run(&mut self, line: &[u8], arrived: Instant) -> Option<HandlerResult> {
        let text = String::from_utf8_lossy(line);
        let words: Vec<_> = text.split_ascii_whitespace().collect();
        let (name, parameters) = words.split_first()?;
        let command = commands::find(name)
            .filter(|it| it.needs != Capability::Recorder || self.device.recorder_control().is_some());
        let action = command.and_then(|command| command.parse(parameters));
        let log_text = journaling::loggable_text(line, command, action.is_some());
        tracing::debug!("command {}", log_text.escape_debug());

        let previous =
            CarriedState { time: if self.repeats_time { self.carried_state.time } else { None }, ..self.carried_state };
        let mut call = CommandContext {
            device: &self.device,
            host: &self.host,
            arrived,
            previous,
            next: CarriedState::default(),
            rule: None,
        };
        let is_optional = action.is_some() && command.is_some_and(|command| command.is_optional(parameters));
        let answer = match (command, action) {
            (None, _) => Err(Failure::InvalidCommand),
            (_, None) => Err(Failure::InvalidParameter),
            _ if is_optional && self.strictness.enforces(Rule::COMMAND_OPTIONAL) => Err(Failure::InvalidCommand),
            (_, Some(action)) => action(&mut call),
        };
        self.carried_state = call.next;
        let failure = answer.as_ref().err().copied();
        journaling::log_result(&self.host, &log_text, failure);
        let is_optional_for_rmm = is_optional && self.device.recorder_control().is_none();
        journaling::log_conformance(
            &self.host,
            &log_text,
            command,
            is_optional_for_rmm,
            failure.map(|failure| (failure, call.rule)),
        );
        Some(answer)
    }

    /// Consumes a piece of TMATS text. The text is kept with CR LF after each line, however its lines ended.
    fn take_text(&mut self, piece: Piece, is_continuation: bool) -> Option<Result<Body, Failure>> {
        let text = match piece {
            Piece::Line(line) if !is_continuation && is_end(&line) => {
                let Mode::Text { spool, .. } = std::mem::replace(&mut self.mode, Mode::Command) else {
                    return None;
                };
                let stored = spool.and_then(|spool| Ok(self.device.setups.set_text(spool.finish()?)?));
                return Some(self.end_data("(the text, up to END)", stored));
            }
            Piece::Line(line) => [&line[..], b"\r\n"].concat(),
            Piece::Part(part) => part,
        };
        let Mode::Text { spool, at_start } = &mut self.mode else { return None };
        let mut text = &text[..];
        if *at_start {
            *at_start = text.trim_ascii().is_empty();
            text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
            if text.starts_with(b"\xFF\xFE") || text.starts_with(b"\xFE\xFF") || self.lines.looks_like_utf16(text) {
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
