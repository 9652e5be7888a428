//! A bare FTP client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{Endpoint, connect};

pub struct Ftp(pub BufReader<TcpStream>);

impl Ftp {
    pub fn connect(to: impl Endpoint) -> Self {
        let mut ftp = Self(BufReader::new(connect(to)));
        assert_eq!(ftp.code(), 220);
        ftp
    }

    pub fn logged_in(to: impl Endpoint) -> Self {
        let mut ftp = Self::connect(to);
        ftp.expect(&[("USER IRIG:CH10", 331), ("PASS RMM:FTP", 230), ("TYPE I", 200)]);
        ftp
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// A whole reply, of one line or more.
    pub fn reply(&mut self) -> String {
        let mut reply = String::new();
        loop {
            let start = reply.len();
            assert!(self.0.read_line(&mut reply).unwrap() > 0, "closed after {reply:?}");
            assert!(reply.ends_with("\r\n"));
            if reply[start..].starts_with(&format!("{} ", &reply[..3])) {
                return reply;
            }
        }
    }

    pub fn code(&mut self) -> u16 {
        self.reply()[..3].parse().unwrap()
    }

    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n").as_bytes());
        self.reply()
    }

    #[track_caller]
    pub fn expect(&mut self, dialogue: &[(&str, u16)]) {
        for (command, code) in dialogue {
            let reply = self.ask(command);
            assert!(reply.starts_with(&code.to_string()), "{command}: {reply}");
        }
    }

    pub fn passive_port(&mut self) -> u16 {
        self.ask("EPSV").split('|').nth(3).unwrap().parse().unwrap()
    }

    /// Starts a transfer and returns its data connection.
    #[track_caller]
    pub fn open(&mut self, command: &str) -> TcpStream {
        let data = connect(SocketAddr::new(self.0.get_ref().peer_addr().unwrap().ip(), self.passive_port()));
        self.expect(&[(command, 150)]);
        data
    }

    #[track_caller]
    pub fn fetch(&mut self, command: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.open(command).read_to_end(&mut bytes).unwrap();
        assert_eq!(self.code(), 226);
        bytes
    }

    #[track_caller]
    pub fn text(&mut self, command: &str) -> String {
        String::from_utf8(self.fetch(command)).unwrap()
    }

    /// Uploads a file, and returns the reply that ends the transfer.
    #[track_caller]
    pub fn store(&mut self, name: &str, contents: &[u8]) -> String {
        // The server may refuse before it has everything; the reply then says so.
        let _ = self.open(&format!("STOR {name}")).write_all(contents);
        self.reply()
    }
}
