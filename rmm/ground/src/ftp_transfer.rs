//! One FTP transfer in passive mode.
//!
//! suppaftp handles the other commands, but takes a reply to PASV only if its numbers are in parentheses, and RFC 1123
//! (4.1.2.6) says that a client must not count on those. It has no way to use a data connection that it has not made.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use suppaftp::Status;
use suppaftp::types::Response;

use crate::address;
use crate::error::Error;
use crate::ftp::TransferError;

const MAX_REPLY: u64 = 64 << 10;

type Result<T> = std::result::Result<T, TransferError>;

/// A transfer that has begun. Nothing else may use the control connection until it has finished.
pub(crate) struct Transfer {
    control: BufReader<TcpStream>,
    pub data: TcpStream,
}

impl Transfer {
    /// Opens a data connection, and sends `command` on `control`.
    pub fn begin(control: &TcpStream, command: &str) -> Result<Self> {
        if command.contains(['\r', '\n']) {
            return Err(Error::Refused("FTP cannot ask for a name that has a line ending in it".into()).into());
        }
        let server = control.peer_addr()?;
        let mut control = BufReader::new(control.try_clone()?);
        let port = if server.is_ipv4() {
            request_port(&mut control, "PASV", 227, port_of_pasv)?
        } else {
            request_port(&mut control, "EPSV", 229, port_of_epsv)?
        };
        // Data come from the server's own address, whatever its reply to PASV names.
        let data = address::connect(rmm_net::at_port(server, port))?;
        send(&control, command)?;
        expect_reply(&mut control, &[125, 150])?;
        Ok(Self { control, data })
    }

    /// Closes the data connection, and passes if the server says that the transfer was complete.
    pub fn finish(self) -> Result<()> {
        let Self { mut control, data } = self;
        drop(data);
        expect_reply(&mut control, &[226, 250])?;
        Ok(())
    }

    /// Closes the data connection before the end, after which any reply will do.
    pub fn cut_off(self) -> crate::error::Result<()> {
        match self.finish() {
            Ok(()) | Err(TransferError::Reply(_)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn send(control: &BufReader<TcpStream>, command: &str) -> io::Result<()> {
    control.get_ref().write_all(format!("{command}\r\n").as_bytes())
}

fn request_port(
    control: &mut BufReader<TcpStream>,
    command: &str,
    code: u32,
    parse: fn(&str) -> Option<u16>,
) -> Result<u16> {
    send(control, command)?;
    let reply = expect_reply(control, &[code])?;
    let port = parse(&String::from_utf8_lossy(&reply.body));
    port.ok_or(TransferError::Reply(reply))
}

/// Reads a reply, which must have one of the `codes`. It ends at the first line that begins with three digits and has
/// no hyphen after them (RFC 959, 4.2).
fn expect_reply(control: &mut impl BufRead, codes: &[u32]) -> Result<Response> {
    let mut control = control.take(MAX_REPLY);
    let mut body = Vec::new();
    loop {
        let line_start = body.len();
        control.read_until(b'\n', &mut body)?;
        let line = &body[line_start..];
        if !line.ends_with(b"\n") {
            if control.limit() == 0 {
                return Err(Error::Refused("the FTP server sends a reply with no end".into()).into());
            }
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        if let [a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b' ' | b'\r' | b'\n', ..] = line {
            let code = u32::from(a - b'0') * 100 + u32::from(b - b'0') * 10 + u32::from(c - b'0');
            let reply = Response::new(Status::from(code), body);
            return if codes.contains(&code) { Ok(reply) } else { Err(TransferError::Reply(reply)) };
        }
    }
}

/// The port in a reply to PASV: the last two of six numbers with commas between them, wherever those are.
fn port_of_pasv(reply: &str) -> Option<u16> {
    reply.replace(", ", ",").split(|c: char| !c.is_ascii_digit() && c != ',').find_map(|word| {
        let numbers: Option<Vec<u8>> = word.trim_matches(',').split(',').map(|number| number.parse().ok()).collect();
        let [_, _, _, _, high, low] = numbers?.try_into().ok()?;
        Some(u16::from_be_bytes([high, low]))
    })
}

/// The port in a reply to EPSV, such as `(|||6446|)`. The server may choose another delimiter (RFC 2428).
fn port_of_epsv(reply: &str) -> Option<u16> {
    reply.split('(').skip(1).find_map(|rest| {
        let delimiter = rest.chars().next()?;
        rest.split(delimiter).nth(3)?.parse().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_is_found_whatever_words_are_around_it() {
        for reply in [
            "227 Entering Passive Mode (10,0,0,1,4,1).\r\n",
            "227 =10,0,0,1,4,1\r\n",
            "227 10,0,0,1,4,1\r\n",
            "227 Ready, port 2 is at 10, 0, 0, 1, 4, 1\r\n",
        ] {
            assert_eq!(port_of_pasv(reply), Some(1025), "{reply}");
        }
        assert_eq!(port_of_pasv("227 (10,0,0,1,4)"), None);
        assert_eq!(port_of_pasv("227 (10,0,0,1,4,256)"), None);
        assert_eq!(port_of_epsv("229 Entering Extended Passive Mode (|||6446|)"), Some(6446));
        assert_eq!(port_of_epsv("229 Passive (extended) (!!!6446!)"), Some(6446));
        assert_eq!(port_of_epsv("229 (|||70000|)"), None);
    }

    #[test]
    fn a_reply_ends_at_its_last_line_or_is_an_error() {
        let mut input = &b"226-First\r\nSecond\r\n  226 Not yet\r\n226 Last\r\n451 Next\r\n226-Cut\r\n"[..];
        assert!(expect_reply(&mut input, &[226]).is_ok());
        assert!(
            matches!(expect_reply(&mut input, &[226]), Err(TransferError::Reply(it)) if it.body == b"451 Next\r\n")
        );
        assert!(matches!(expect_reply(&mut input, &[226]), Err(TransferError::Other(Error::Link(_)))));
        let mut endless = BufReader::new(io::repeat(b'\n'));
        assert!(matches!(expect_reply(&mut endless, &[226]), Err(TransferError::Other(Error::Refused(_)))));
    }
}
