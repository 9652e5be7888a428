//! Replies: lines that end in CR LF, then an asterisk.

use std::fmt;
use std::io::{self, Cursor, Read};
use std::sync::Arc;

use rmm_device::{Epoch, Error, Media, Refusal};

/// The error codes of table 10-13 in the 2009 edition. The codes 03 and 04 are customary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    InvalidCommand = 0,
    InvalidParameter = 1,
    InvalidMode = 2,
    NoMedia = 3,
    MediaFull = 4,
    CommandFailed = 5,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        if refusal == Refusal::NoMedia { Self::NoMedia } else { Self::InvalidMode }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use rmm_volume::Error::{DirectoryFull, Full};
        match error {
            Error::Refused(refusal) => return refusal.into(),
            Error::NoSuchBlock | Error::SamePort => return Self::InvalidParameter,
            // The reply has only an error code, so the cause is logged.
            _ => tracing::warn!("a command failed: {error}"),
        }
        match error {
            Error::Volume(Full { .. } | DirectoryFull) => Self::MediaFull,
            _ => Self::CommandFailed,
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Error::from(error).into()
    }
}

/// Replaces with `?` every character of `text` that could end a line or a reply, or control a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || c == '*', "?")
}

/// The part of a reply before the asterisk. It is generated as it is read, since it may be very long.
pub(crate) struct Body {
    bytes: Box<dyn Read + Send + Sync>,
    is_binary: bool,
    is_status: bool,
}

impl Body {
    pub fn empty() -> Self {
        Self::text(io::empty())
    }

    /// The reply to a cancelled command: an empty line, which distinguishes it from the reply to a successful command.
    pub fn cancelled() -> Self {
        Self::line(String::new())
    }

    pub fn line(line: String) -> Self {
        Self::lines([line])
    }

    pub fn lines(lines: impl IntoIterator<Item = String, IntoIter: Send + Sync + 'static>) -> Self {
        Self::text(LineReader { lines: lines.into_iter(), current: Cursor::default() })
    }

    /// A body of `text`, which has its own line endings.
    pub fn text(text: impl Read + Send + Sync + 'static) -> Self {
        Self { bytes: Box::new(text), is_binary: false, is_status: false }
    }

    pub fn binary(self) -> Self {
        Self { is_binary: true, ..self }
    }

    pub fn status(self) -> Self {
        Self { is_status: true, ..self }
    }

    pub fn with_header(self, header: Vec<u8>) -> Self {
        Self { bytes: Box::new(Cursor::new(header).chain(self.bytes)), ..self }
    }

    /// Makes reading the body fail after a sanitize, so that a host cannot fetch contents that the sanitize erases.
    /// `epoch` must be taken before the contents are read.
    pub fn until_sanitize(self, media: &Arc<Media>, epoch: Epoch) -> Self {
        Self::text(UntilSanitize { body: self, epoch, media: media.clone() })
    }
}

struct UntilSanitize {
    body: Body,
    media: Arc<Media>,
    epoch: Epoch,
}

impl Read for UntilSanitize {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.body.bytes.read(buf)?;
        if self.media.epoch().sanitized_since(self.epoch) {
            return Err(io::Error::other("a sanitize has overtaken the reply"));
        }
        Ok(count)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "E {:02}", *self as u8)
    }
}

struct LineReader<I> {
    lines: I,
    current: Cursor<String>,
}

impl<I: Iterator<Item = String>> Read for LineReader<I> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64
            && let Some(line) = self.lines.next()
        {
            self.current = Cursor::new(line + "\r\n");
        }
        self.current.read(buf)
    }
}

/// The bytes of one reply, with its closing asterisk.
pub struct Reply {
    body: Body,
    failure: Option<Failure>,
}

impl Reply {
    pub(crate) fn new(result: Result<Body, Failure>, prompt: &'static [u8]) -> Self {
        let failure = result.as_ref().err().copied();
        let body = result.unwrap_or_else(|failure| Body::line(failure.to_string()));
        Self { body: Body { bytes: Box::new(body.bytes.chain(prompt)), ..body }, failure }
    }

    pub fn is_error(&self) -> bool {
        self.failure.is_some()
    }

    /// What the error code means, as a sentence.
    #[doc(hidden)]
    pub fn meaning(&self) -> Option<&'static str> {
        Some(match self.failure? {
            Failure::InvalidCommand => "There is no such command. `.HELP` lists them.",
            Failure::InvalidParameter => "A parameter is wrong or missing. `.HELP` shows each command's form.",
            Failure::InvalidMode => "The module cannot do that in its present state.",
            Failure::NoMedia => "There is no cartridge, or it is not mounted.",
            Failure::MediaFull => "The cartridge is full.",
            Failure::CommandFailed => "The command has failed. The module's log has the cause.",
        })
    }

    pub fn is_binary(&self) -> bool {
        self.body.is_binary
    }

    /// Whether this is the reply to `.STATUS`.
    pub fn is_status(&self) -> bool {
        self.body.is_status
    }

    /// Appends reply bytes to `out` until it holds `limit` bytes. Returns whether the reply ended before the limit.
    pub fn fill(&mut self, out: &mut Vec<u8>, limit: usize) -> io::Result<bool> {
        let room = limit.saturating_sub(out.len());
        Ok(self.body.bytes.by_ref().take(room as u64).read_to_end(out)? < room)
    }
}
