//! A bare Telnet client for dot commands.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use super::{Endpoint, connect, wait_until};

pub struct Telnet(pub BufReader<TcpStream>);

impl Telnet {
    pub fn connect(to: impl Endpoint) -> Self {
        let mut telnet = Self(BufReader::new(connect(to)));
        assert_eq!(telnet.reply(), b"");
        telnet
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// Reads through the next asterisk, and returns what came before it.
    pub fn reply(&mut self) -> Vec<u8> {
        let mut reply = Vec::new();
        self.0.read_until(b'*', &mut reply).unwrap();
        assert_eq!(reply.pop(), Some(b'*'));
        reply
    }

    /// Sends a command, and returns the reply's lines, joined by LF.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n").as_bytes());
        let reply = String::from_utf8(self.reply()).unwrap();
        assert!(reply.is_empty() || reply.ends_with("\r\n"), "{reply:?}");
        reply.split_terminator("\r\n").collect::<Vec<_>>().join("\n")
    }

    #[track_caller]
    pub fn expect(&mut self, dialogue: &[(&str, &str)]) {
        for (command, expected) in dialogue {
            assert_eq!(self.ask(command), *expected, "{command}");
        }
    }

    /// Starts a job and returns the status that it ends in.
    #[track_caller]
    pub fn job(&mut self, command: &str) -> String {
        assert_eq!(self.ask(command), "");
        self.settled()
    }

    /// Asks for the status until it shows no job's progress, and returns that status.
    pub fn settled(&mut self) -> String {
        let mut status = String::new();
        wait_until("the job ends", || {
            status = self.ask(".STATUS");
            !status.ends_with('%')
        });
        status
    }
}
