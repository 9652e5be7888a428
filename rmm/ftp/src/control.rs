//! Requests on the control connection.

use std::collections::VecDeque;
use std::io;

use rmm_net::Stream;

use crate::reply::Reply;

const MAX_LINE: usize = 4096;
/// The most requests that may queue behind a transfer. At this limit the transfer is aborted, since an unread request
/// may be ABOR.
const MAX_QUEUED_REQUESTS: usize = 1024;
const IAC: u8 = 0xFF;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Request {
    /// The command's name, in capitals.
    pub verb: String,
    pub argument: String,
}

/// A request, or the error reply to a line that is not one.
pub(crate) type Line = Result<Request, Reply>;

#[derive(Default)]
struct Parser {
    line: Vec<u8>,
    /// Whether the line is too long. The rest of it is then dropped.
    overflowed: bool,
    /// How many bytes are left of a Telnet command, such as the interrupt before ABOR.
    telnet_bytes_left: u8,
}

impl Parser {
    fn push(&mut self, byte: u8) -> Option<Line> {
        match (self.telnet_bytes_left, byte) {
            (0, IAC) => self.telnet_bytes_left = 2,
            // WILL, WONT, DO and DONT name an option.
            (2, 251..=254) => self.telnet_bytes_left = 1,
            (2, IAC) => {}
            (1, _) | (2, 240..) => self.telnet_bytes_left = 0,
            (_, b'\n') => {
                let Self { line, overflowed, .. } = std::mem::take(self);
                return (!overflowed).then(|| parse(line.strip_suffix(b"\r").unwrap_or(&line)));
            }
            _ if self.overflowed => {}
            _ if self.line.len() > MAX_LINE - usize::from(byte != b'\r') => {
                self.overflowed = true;
                return Some(Err(Reply::new(500, format!("The line is longer than {MAX_LINE} bytes."))));
            }
            _ => {
                self.telnet_bytes_left = 0;
                self.line.push(byte);
            }
        }
        None
    }
}

fn parse(line: &[u8]) -> Line {
    let line = str::from_utf8(line).map_err(|_| Reply::new(501, "The line is not UTF-8."))?;
    let (verb, argument) = line.trim_start().split_once(' ').unwrap_or((line.trim(), ""));
    Ok(Request { verb: verb.to_ascii_uppercase(), argument: argument.to_owned() })
}

#[derive(PartialEq, Eq)]
pub(crate) enum Interruption {
    /// ABOR, or the host has hung up.
    End,
    /// A bare STAT, which RFC 959 answers during a transfer.
    Status,
}

pub(crate) struct Control<'a> {
    pub stream: &'a Stream,
    parser: Parser,
    queued: VecDeque<Line>,
}

impl<'a> Control<'a> {
    pub fn new(stream: &'a Stream) -> Self {
        Self { stream, parser: Parser::default(), queued: VecDeque::new() }
    }

    pub async fn send(&self, reply: &Reply) -> io::Result<()> {
        self.stream.begin_reply();
        self.stream.send(reply.emit().as_bytes()).await
    }

    /// Reads more requests. Returns `false` at the end of the stream.
    async fn fill(&mut self) -> io::Result<bool> {
        let mut buffer = [0; 1024];
        let count = self.stream.read(&mut buffer).await?;
        self.queued.extend(buffer[..count].iter().filter_map(|&byte| self.parser.push(byte)));
        Ok(count > 0)
    }

    /// The next line, or `None` at the end of the stream.
    pub async fn next(&mut self) -> io::Result<Option<Line>> {
        while self.queued.is_empty() && self.fill().await? {}
        Ok(self.queued.pop_front())
    }

    /// Waits for a request that interrupts a transfer. A bare STAT is consumed. Every other request, even ABOR, is
    /// left for [`Self::next`]. Loses nothing if it is cancelled.
    pub async fn interruption(&mut self) -> Interruption {
        let is_status =
            |line: &mut Line| line.as_ref().is_ok_and(|it| it.verb == "STAT" && it.argument.trim().is_empty());
        while self.queued.pop_front_if(is_status).is_none() {
            let is_aborted = self.queued.iter().flatten().any(|request| request.verb == "ABOR");
            if is_aborted || self.queued.len() >= MAX_QUEUED_REQUESTS || !self.fill().await.unwrap_or(false) {
                return Interruption::End;
            }
        }
        Interruption::Status
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn lines(input: &[u8]) -> Vec<Result<String, u16>> {
        let mut parser = Parser::default();
        let summarize = |line: Line| line.map(|it| format!("{}|{}", it.verb, it.argument)).map_err(|reply| reply.code);
        input.iter().filter_map(|&byte| parser.push(byte)).map(summarize).collect()
    }

    #[test]
    fn the_telnet_interrupt_before_abor_is_skipped() {
        let input = b"\xFF\xF4\xFF\xF2ABOR\r\n\xFF\xF4\xFFabor\r\n\xFF\xFD\x01retr run 2.a\n";
        assert_eq!(lines(input), [Ok("ABOR|".into()), Ok("ABOR|".into()), Ok("RETR|run 2.a".into())]);
    }

    proptest! {
        #[test]
        fn an_overlong_line_gets_one_reply(length in 4090usize..4200) {
            let found = lines(&[&vec![b'x'; length][..], b"\r\nNOOP\r\n"].concat());
            prop_assert_eq!(found.len(), 2);
            prop_assert_eq!(found[0].is_ok(), length <= 4096);
            prop_assert_eq!(found[1].as_deref(), Ok("NOOP|"));
        }
    }
}
