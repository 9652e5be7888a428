//! A Telnet client for dot commands (10.9.4.2).

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rmm_wire::telnet::{Decoder, encode};

use crate::console::{MAX_REPLY, reply_too_long};
use crate::error::{Error, Result};
use crate::{Endpoint, REPLY_TIMEOUT};

/// How long to wait for the first prompt. Section 10.9 does not say that an RMM greets, so we then go on without one.
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Telnet {
    pub stream: TcpStream,
    decoder: Decoder,
    /// Whether a command has had no whole reply. That may yet come, and would be taken for the next command's.
    is_out_of_step: bool,
}

impl Telnet {
    pub fn connect(to: &Endpoint) -> Result<Self> {
        let stream = to.connect("Telnet", rmm_net::TELNET_PORT).or_else(|error| match to.port {
            None => to.connect("Telnet", rmm_net::RECORDER_TELNET_PORT).map_err(|_| error),
            Some(_) => Err(error),
        })?;
        let mut telnet = Self { stream, decoder: Decoder::default(), is_out_of_step: false };
        telnet.stream.set_read_timeout(Some(GREETING_TIMEOUT))?;
        let mut greeting = Vec::new();
        while !greeting.contains(&b'*') {
            match telnet.receive(&mut greeting) {
                Err(error) if rmm_os::errors::is_socket_timeout(&error) && greeting.is_empty() => break,
                Ok(()) if greeting.len() < 4096 => {}
                Err(error) if greeting.is_empty() => return Err(error.into()),
                _ => {
                    let greeting_start = greeting[..greeting.len().min(60)].trim_ascii().escape_ascii();
                    let hint =
                        if greeting.starts_with(b"220") { "; for FTP, begin the address with ftp://" } else { "" };
                    return Err(Error::Refused(format!("{to} greets with \"{greeting_start}\" and no prompt{hint}")));
                }
            }
        }
        telnet.stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        Ok(telnet)
    }

    fn receive(&mut self, data: &mut Vec<u8>) -> std::io::Result<()> {
        let mut buffer = [0; 16 << 10];
        let mut answers = Vec::new();
        let count = match self.stream.read(&mut buffer) {
            // With a timeout set, even Ctrl-Z and `fg` interrupt a read.
            Err(error) if error.kind() == ErrorKind::Interrupted => 0,
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            count => count?,
        };
        self.decoder.decode(&buffer[..count], data, &mut answers);
        self.stream.write_all(&answers)
    }

    /// Sends `command` and `data`, and returns the reply without its prompt. `binary` is the length of a binary reply.
    pub fn ask(&mut self, command: &str, data: &[u8], binary: Option<usize>) -> Result<Vec<u8>> {
        if self.is_out_of_step {
            return Err(Error::Link("an earlier command has had no reply".into()));
        }
        let reply = self.exchange(command, data, binary);
        self.is_out_of_step = reply.is_err();
        reply
    }

    fn exchange(&mut self, command: &str, data: &[u8], binary: Option<usize>) -> Result<Vec<u8>> {
        self.stream.write_all(&encode(&[command.as_bytes(), b"\r\n", data].concat()))?;
        let mut reply = Vec::new();
        while reply.len() <= MAX_REPLY {
            self.receive(&mut reply)?;
            let Some(body) = reply.strip_suffix(b"\r\n").unwrap_or(&reply).strip_suffix(b"*") else { continue };
            // An error reply is text, whatever was asked for.
            let expected_length = if crate::error_code(body).is_none() { binary } else { None };
            match expected_length {
                Some(length) if body.len() >= length => return Ok(body[body.len() - length..].to_vec()),
                // The line ending that some modules put after a prompt may have come late.
                None if body.is_empty() || body.ends_with(b"\n") => {
                    return Ok(body.strip_prefix(b"\r\n").unwrap_or(body).to_vec());
                }
                _ => {}
            }
        }
        Err(reply_too_long())
    }

    pub fn ask_text(&mut self, command: &str) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.ask(command, &[], None)?).trim().to_owned())
    }

    /// The ports of FTP and iSCSI, where the module tells them.
    pub fn data_ports(&mut self) -> Result<[Option<u16>; 2]> {
        let reply = self.ask_text(".TCPPORTS")?;
        let port = |field: usize| reply.split(',').nth(field)?.trim().parse().ok();
        Ok([port(1), port(2)])
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_late_reply_is_not_taken_for_that_of_the_next_command() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        stream.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
        let mut module = listener.accept().unwrap().0;
        let mut telnet = Telnet { stream, decoder: Decoder::default(), is_out_of_step: false };
        assert_eq!(telnet.ask_text(".IRIG106").unwrap_err().to_string(), "the module did not answer in time");
        module.write_all(b"17\r\n*").unwrap();
        assert_eq!(telnet.ask_text(".BBLIST").unwrap_err().to_string(), "an earlier command has had no reply");
    }
}
