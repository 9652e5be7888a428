//! A pseudo-terminal, whose other end is a module's serial port, or a client's terminal.

use std::fs::File;
use std::io::{Read, Write};

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use super::wait_until;

pub struct Terminal {
    pub file: File,
    pub path: String,
}

impl Terminal {
    pub fn open() -> Self {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).unwrap();
        unlockpt(&master).unwrap();
        rustix::io::ioctl_fionbio(&master, true).unwrap();
        Self { path: ptsname(&master, Vec::new()).unwrap().into_string().unwrap(), file: master.into() }
    }

    /// Reads up to the next asterisk, and includes it.
    pub fn reply(&mut self) -> String {
        self.read_to(b'*')
    }

    pub fn read_to(&mut self, last: u8) -> String {
        let mut reply = Vec::new();
        wait_until("a reply comes", || {
            let mut byte = [0];
            while reply.last() != Some(&last) && self.file.read(&mut byte).is_ok_and(|count| count == 1) {
                reply.push(byte[0]);
            }
            reply.last() == Some(&last)
        });
        String::from_utf8(reply).unwrap()
    }

    pub fn ask(&mut self, command: &str) -> String {
        let line = format!("{command}\r\n");
        let mut rest = line.as_bytes();
        wait_until("the line is taken", || {
            rest = &rest[self.file.write(rest).unwrap_or(0)..];
            rest.is_empty()
        });
        self.reply()
    }
}
