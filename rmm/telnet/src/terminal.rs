//! The server's side of the Telnet stream: the editing commands of RFC 854, and the line mode of RFC 1184.
//!
//! We begin a negotiation only in the dialect `telnet-options`, since a program on a bare socket would take that for
//! part of a reply.

use std::collections::VecDeque;

use rmm_command::Key;
use rmm_wire::telnet::{DO, DONT, Decoder, IAC, SB, SE, WILL, WONT, encode};

use crate::line_mode::{self, LINEMODE};
use crate::offers::Offers;

const EL: u8 = 248;
const EC: u8 = 247;
const IP: u8 = 244;
const BRK: u8 = 243;
const ABORT: u8 = 238;
const SUSP: u8 = 237;

/// The most bytes kept of a subnegotiation; the rest is dropped. The longest list of special characters has 92 bytes.
const MAX_SUBNEGOTIATION: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Input {
    Data(Vec<u8>),
    Key(Key),
}

#[derive(Default)]
pub(crate) struct Terminal {
    decoder: Decoder,
    has_line_mode: bool,
    subnegotiation: Vec<u8>,
    pub offers: Offers,
}

impl Terminal {
    /// Splits `bytes` into the host's `input`, in its order, and our `answers` to its negotiation.
    pub fn decode(&mut self, bytes: &[u8], input: &mut VecDeque<Input>, answers: &mut Vec<u8>) {
        let mut data = Vec::new();
        for &byte in bytes {
            if let Some(key) = self.decode_byte(byte, &mut data, answers) {
                input.push_back(Input::Data(std::mem::take(&mut data)));
                input.push_back(Input::Key(key));
            }
        }
        input.push_back(Input::Data(data));
        input.retain(|it| !matches!(it, Input::Data(data) if data.is_empty()));
    }

    fn decode_byte(&mut self, byte: u8, data: &mut Vec<u8>, answers: &mut Vec<u8>) -> Option<Key> {
        let before = self.decoder;
        if let Decoder::Option(verb @ (WILL | WONT)) = before
            && byte == LINEMODE
        {
            self.decoder = Decoder::Data;
            self.set_line_mode(verb == WILL, answers);
            return None;
        }
        if let Decoder::Option(verb) = before
            && self.offers.take(verb, byte, answers)
        {
            self.decoder = Decoder::Data;
            return None;
        }
        self.decoder.decode(&[byte], data, answers);
        match (before, byte) {
            (Decoder::Command, EC) => return Some(Key::EraseCharacter),
            (Decoder::Command, EL) => return Some(Key::EraseLine),
            (Decoder::Command, IP | BRK | ABORT | SUSP) => return Some(Key::Interrupt),
            (Decoder::Command, SB) => self.subnegotiation.clear(),
            (Decoder::SubnegotiationCommand, SE) => {
                if self.has_line_mode
                    && let [LINEMODE, request @ ..] = &self.subnegotiation[..]
                    && let Some(answer) = line_mode::answer(request)
                {
                    answers.extend(subnegotiation(&answer));
                }
            }
            (Decoder::Subnegotiation, ..=254) | (Decoder::SubnegotiationCommand, IAC)
                if self.subnegotiation.len() < MAX_SUBNEGOTIATION =>
            {
                self.subnegotiation.push(byte);
            }
            _ => {}
        }
        None
    }

    /// Turns line mode on or off. A request for the current state gets no answer, or the two sides could negotiate for
    /// ever.
    fn set_line_mode(&mut self, is_on: bool, answers: &mut Vec<u8>) {
        if is_on == self.has_line_mode {
            return;
        }
        self.has_line_mode = is_on;
        if is_on {
            answers.extend([IAC, DO, LINEMODE]);
            answers.extend(subnegotiation(&line_mode::INITIAL_MODE));
        } else {
            answers.extend([IAC, DONT, LINEMODE]);
        }
    }
}

fn subnegotiation(body: &[u8]) -> Vec<u8> {
    [&[IAC, SB, LINEMODE][..], &encode(body), &[IAC, SE]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds each client message one byte at a time, and checks our answer. Returns the decoded input.
    fn check_negotiation(dialogue: &[(&[u8], &[u8])]) -> VecDeque<Input> {
        let mut terminal = Terminal::default();
        let mut input = VecDeque::new();
        for (sent, expected) in dialogue {
            let mut answers = Vec::new();
            for byte in sent.chunks(1) {
                terminal.decode(byte, &mut input, &mut answers);
            }
            assert_eq!(answers, *expected, "{sent:02X?}");
        }
        input
    }

    #[test]
    fn keys_keep_their_place_among_the_data() {
        let mut input = VecDeque::new();
        Terminal::default().decode(b"a\xFF\xFF\xF7\xFF\xF7\xFF\xF8b\xFF\xF4", &mut input, &mut Vec::new());
        let expected = [
            Input::Data(b"a\xFF\xF7".into()),
            Input::Key(Key::EraseCharacter),
            Input::Key(Key::EraseLine),
            Input::Data(b"b".into()),
            Input::Key(Key::Interrupt),
        ];
        assert_eq!(input, expected);
    }

    #[test]
    fn line_mode_is_agreed_once_and_the_client_keeps_the_editing() {
        let input = check_negotiation(&[
            (b"\xFF\xFA\x22\x01\x00\xFF\xF0", b""),
            (b"\xFF\xFD\x22", b"\xFF\xFC\x22"),
            (b"\xFF\xFB\x22", b"\xFF\xFD\x22\xFF\xFA\x22\x01\x03\xFF\xF0"),
            (b"\xFF\xFB\x22\xFF\xFA\x22\x01\x07\xFF\xF0", b""),
            (b"\xFF\xFA\x22\x01\x08\xFF\xF0", b"\xFF\xFA\x22\x01\x0B\xFF\xF0"),
            (b"\xFF\xFC\x22", b"\xFF\xFE\x22"),
            (b"\xFF\xFC\x22", b""),
        ]);
        assert_eq!(input, []);
    }

    #[test]
    fn special_characters_are_agreed_refused_or_given() {
        check_negotiation(&[
            (b"\xFF\xFB\x22", b"\xFF\xFD\x22\xFF\xFA\x22\x01\x03\xFF\xF0"),
            // Interrupt on Ctrl-C, erase on 0xFF, end of file on Ctrl-D, and our own choice for erasing a line.
            (
                b"\xFF\xFA\x22\x03\x03\x62\x03\x0A\x02\xFF\xFF\x08\x02\x04\x0B\x03\x00\xFF\xF0",
                b"\xFF\xFA\x22\x03\x03\xE2\x03\x0A\x82\xFF\xFF\x08\x00\x00\x0B\x02\x15\xFF\xF0",
            ),
            (b"\xFF\xFA\x22\x03\x08\x80\x00\x0B\x82\x15\x01\xFF\xF0", b""),
            (
                b"\xFF\xFA\x22\x03\x00\x03\x00\xFF\xF0",
                b"\xFF\xFA\x22\x03\x03\x02\x03\x0A\x02\x7F\x0B\x02\x15\x0C\x02\x17\xFF\xF0",
            ),
        ]);
    }

    #[test]
    fn a_subnegotiation_with_no_end_takes_no_memory() {
        let mut terminal = Terminal::default();
        let mut input = VecDeque::new();
        terminal.decode(&[&b"\xFF\xFA\x22"[..], &[3; 100_000]].concat(), &mut input, &mut Vec::new());
        assert_eq!(terminal.subnegotiation.len(), 256);
        assert_eq!(input.len(), 0);
    }
}
