//! The Telnet byte stream (RFC 854). The decoder refuses every option, so the peer keeps its local echo.

pub const IAC: u8 = 255;
pub const DONT: u8 = 254;
pub const DO: u8 = 253;
pub const WONT: u8 = 252;
pub const WILL: u8 = 251;
pub const SB: u8 = 250;
pub const AYT: u8 = 246;
pub const SE: u8 = 240;

#[derive(Clone, Copy, Default)]
pub enum Decoder {
    #[default]
    Data,
    Command,
    Option(u8),
    Subnegotiation,
    SubnegotiationCommand,
}

impl Decoder {
    /// Decodes `input`. Appends the host's bytes to `data`, and the replies to its negotiation to `answers`.
    pub fn decode(&mut self, input: &[u8], data: &mut Vec<u8>, answers: &mut Vec<u8>) {
        for &byte in input {
            *self = match (*self, byte) {
                (Self::Data, IAC) => Self::Command,
                (Self::Data, _) | (Self::Command, IAC) => {
                    data.push(byte);
                    Self::Data
                }
                (Self::Command, WILL..=DONT) => Self::Option(byte),
                (Self::Command, SB) => Self::Subnegotiation,
                (Self::Command, AYT) => {
                    answers.extend(b"[rmm is here]\r\n");
                    Self::Data
                }
                (Self::Option(request @ (DO | WILL)), option) => {
                    answers.extend([IAC, if request == DO { WONT } else { DONT }, option]);
                    Self::Data
                }
                // WONT and DONT request the current state; answering them could loop.
                (Self::Command | Self::Option(_), _) | (Self::SubnegotiationCommand, SE) => Self::Data,
                (Self::Subnegotiation, IAC) => Self::SubnegotiationCommand,
                (Self::Subnegotiation | Self::SubnegotiationCommand, _) => Self::Subnegotiation,
            };
        }
    }
}

/// `data` with each IAC doubled.
pub fn encode(data: &[u8]) -> Vec<u8> {
    data.iter().flat_map(|&byte| std::iter::repeat_n(byte, 1 + usize::from(byte == IAC))).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn decode(chunks: [&[u8]; 2]) -> (Vec<u8>, Vec<u8>) {
        let mut decoder = Decoder::default();
        let mut data = Vec::new();
        let mut answers = Vec::new();
        for chunk in chunks {
            decoder.decode(chunk, &mut data, &mut answers);
        }
        (data, answers)
    }

    proptest! {
        #[test]
        fn options_are_refused_wherever_the_input_is_cut(cut in 0usize..26) {
            let input = b"a\xFF\xFD\x01\xFF\xFB\x18\xFF\xFC\x03\xFF\xFE\x03\xFF\xFA\x18\xFF\xFFx\xFF\xF0\xFF\xF1\xFF\xFFb";
            let (data, answers) = decode(input.split_at(cut).into());
            prop_assert_eq!(data, b"a\xFFb");
            prop_assert_eq!(answers, b"\xFF\xFC\x01\xFF\xFE\x18");
        }

        #[test]
        fn any_data_survive_the_round_trip(data in prop::collection::vec(240u8.., 0..50)) {
            prop_assert_eq!(decode([&encode(&data), b""]), (data, Vec::new()));
        }
    }
}
