//! Dot commands, over Telnet or over the processor device on LUN 1.

use crate::Address;
use crate::error::{Error, Result};
use crate::iscsi::Session;
use crate::sbp2::Initiator;
use crate::scsi::Unit;
use crate::telnet::Telnet;

/// The longest reply that is accepted: a little more than the largest setup record.
pub(crate) const MAX_REPLY: usize = 129 << 20;
const MAX_TRANSFER: usize = 1 << 20;
const BINARY_REPLY_MARKER: u8 = 0x10;

pub(crate) fn reply_too_long() -> Error {
    Error::Refused(format!("the reply has no end within {} MiB", MAX_REPLY >> 20))
}

/// The number of an `E nn` reply.
pub fn error_code(reply: &[u8]) -> Option<u8> {
    str::from_utf8(reply.trim_ascii().strip_prefix(b"E ")?).ok()?.parse().ok()
}

enum Connection {
    Telnet(Telnet),
    Processor(Unit),
}

pub struct Console {
    connection: Connection,
    /// The size of a physical block. It is asked for when a command first needs it.
    block_size: Option<usize>,
}

fn starts_with_words(command: &str, words: [&str; 2]) -> bool {
    command.split_ascii_whitespace().take(2).map(str::to_ascii_uppercase).eq(words)
}

impl Console {
    pub fn connect(to: &Address) -> Result<Self> {
        let connection = match to {
            Address::Module(at) => Connection::Telnet(Telnet::connect(at)?),
            Address::Iscsi(at) => Connection::Processor(<Unit>::processor(Box::new(Session::open(at)?))?),
            Address::Sbp2(path) => Connection::Processor(<Unit>::processor(Box::new(Initiator::open(path)?))?),
            Address::Ftp(_) => return Err(Error::Refused("FTP carries no commands; name the host alone".into())),
        };
        Ok(Self { connection, block_size: None })
    }

    pub(crate) fn telnet_port(&self) -> Option<u16> {
        match &self.connection {
            Connection::Telnet(telnet) => Some(telnet.stream.peer_addr().ok()?.port()),
            Connection::Processor(_) => None,
        }
    }

    /// Whether the reply to `command`, unless it is an error, is a block's bytes.
    pub fn reads_block(command: &str) -> bool {
        starts_with_words(command, [".BBREAD", "D"])
    }

    /// Whether `command` needs a block's bytes after it.
    pub fn writes_block(command: &str) -> bool {
        starts_with_words(command, [".PBWRITE", "D"])
    }

    /// Sends `command`, and returns the reply without its prompt. `block` is the data for a `.PBWRITE D`, which must
    /// come after a `.PBWRITE P` that succeeded.
    pub fn ask(&mut self, command: &str, block: &[u8]) -> Result<Vec<u8>> {
        // No command may come between the two commands of a pair, so the size is asked before the first.
        if starts_with_words(command, [".BBREAD", "P"]) || starts_with_words(command, [".PBWRITE", "P"]) {
            let reply = self.ask(".MEDIA P", &[])?;
            self.block_size =
                String::from_utf8_lossy(&reply).split_ascii_whitespace().find_map(|word| word.parse().ok());
        }
        let block = if Self::writes_block(command) { block } else { &[] };
        if Self::writes_block(command) && self.block_size != Some(block.len()) {
            return Err(Error::Refused(match self.block_size {
                Some(size) => format!("a physical block has {size} bytes, and the data have {}", block.len()),
                None => ".PBWRITE D must follow .PBWRITE P".into(),
            }));
        }
        match &mut self.connection {
            Connection::Telnet(telnet) => {
                let binary_length = if Self::reads_block(command) { self.block_size } else { None };
                telnet.ask(command, block, binary_length)
            }
            Connection::Processor(unit) => send_and_receive(unit, command, block),
        }
    }
}

/// Sends a command by SEND, and fetches its reply by RECEIVE (10.9.14.2 of the 2009 edition).
fn send_and_receive(unit: &mut Unit, command: &str, block: &[u8]) -> Result<Vec<u8>> {
    let cdb = |code: u8, length: usize| {
        let [_, high, middle, low] = (length as u32).to_be_bytes();
        [code, 0, high, middle, low, 0]
    };
    let message = [command.as_bytes(), b"\r\n\0"].concat();
    for part in message.chunks(MAX_TRANSFER).chain(block.chunks(MAX_TRANSFER)) {
        unit.run(&cdb(0x0A, part.len()), part, 0)?;
    }
    let mut reply = Vec::new();
    let mut last_data = std::time::Instant::now();
    while reply.len() <= MAX_REPLY {
        let part = unit.run(&cdb(0x08, MAX_TRANSFER), &[], MAX_TRANSFER)?;
        if !part.is_empty() {
            last_data = std::time::Instant::now();
        } else if last_data.elapsed() < crate::REPLY_TIMEOUT {
            std::thread::sleep(std::time::Duration::from_millis(10));
        } else {
            return Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into());
        }
        reply.extend(part);
        match &reply[..] {
            [BINARY_REPLY_MARKER, high, middle, low, rest @ ..] => {
                let length = u32::from_be_bytes([0, *high, *middle, *low]) as usize;
                if rest.len() > length {
                    return Ok(rest[..length].to_vec());
                }
            }
            text => {
                let end = text.iter().rposition(|byte| !b"\0\r\n".contains(byte));
                if let Some(end) = end
                    && text[end] == b'*'
                    && (end == 0 || text[end - 1] == b'\n')
                {
                    return Ok(text[..end].to_vec());
                }
            }
        }
    }
    Err(reply_too_long())
}
