//! The Telnet server for dot commands (10.9.4.2).

mod compat;
mod line_mode;
mod offers;
mod terminal;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use rmm_command::{Interpreter, Reply, Settings};
use rmm_device::{Device, Dialect};
use rmm_net::{Admission, Listener, Stream, off_thread};
use rmm_wire::STALL_TIMEOUT;
use rmm_wire::telnet::{IAC, encode};

pub use compat::*;
use terminal::{Input, Terminal};

const CHUNK_SIZE: usize = 16 << 10;
const NOP: u8 = 241;

/// Serves Telnet connections for ever.
pub async fn serve(listener: Listener, admission: Admission, device: Arc<Device>, settings: Settings) {
    let handle = |stream| serve_connection(stream, device.clone(), settings);
    listener.serve("telnet", admission, b"E 05\r\n", handle).await;
}

async fn serve_connection(stream: Stream, device: Arc<Device>, settings: Settings) -> io::Result<()> {
    let mut interpreter = Interpreter::for_terminal(device.clone(), settings);
    interpreter.report_to(stream.host().clone());
    let has_options = || device.simulated().has_dialect(Dialect::TelnetOptions);
    let mut terminal = Terminal::default();
    let mut greeting = Vec::new();
    if has_options() {
        greeting.extend(terminal.offers.propose());
    }
    greeting.extend(settings.prompt());
    stream.begin_reply();
    stream.send(&greeting).await?;
    let mut state = ConnectionState { interpreter, input: VecDeque::new(), reply: None };
    let mut buffer = vec![0; CHUNK_SIZE];
    loop {
        let read = stream.read(&mut buffer);
        let count = if state.interpreter.is_owed_data() {
            tokio::time::timeout(STALL_TIMEOUT, read).await??
        } else {
            read.await?
        };
        let arrived = Instant::now();
        if count == 0 {
            return Ok(());
        }
        let mut answers = Vec::new();
        terminal.decode(&buffer[..count], &mut state.input, &mut answers);
        stream.send(&answers).await?;
        while !state.input.is_empty() || state.reply.is_some() {
            let begins_reply = state.reply.is_none();
            let output;
            // On a busy machine, waking another thread would take most of a poll's time.
            if state.is_status_poll() {
                output = state.step(arrived);
            } else {
                (output, state) = off_thread(move || (state.step(arrived), state)).await?;
            }
            let mut bytes = encode(&output?);
            if begins_reply && !bytes.is_empty() {
                stream.begin_reply();
                if has_options() {
                    bytes.splice(..0, [IAC, NOP]);
                }
            }
            stream.send(&bytes).await?;
        }
    }
}

/// A connection's interpreter, with its pending input and reply. It is moved to another thread for work that may wait
/// for a disk.
struct ConnectionState {
    interpreter: Interpreter,
    input: VecDeque<Input>,
    /// The reply that is being sent. The next command waits for it, which bounds our memory.
    reply: Option<Reply>,
}

impl ConnectionState {
    fn is_status_poll(&self) -> bool {
        self.reply.is_none()
            && self.input.len() == 1
            && matches!(self.input.front(), Some(Input::Data(data)) if self.interpreter.is_status_poll(data))
    }

    /// Runs the pending input until there is a reply, and returns the reply's next chunk.
    fn step(&mut self, arrived: Instant) -> io::Result<Vec<u8>> {
        while self.reply.is_none() {
            match self.input.pop_front() {
                None => break,
                Some(Input::Key(key)) => self.reply = self.interpreter.press(key),
                Some(Input::Data(data)) => {
                    let mut rest = &data[..];
                    self.reply = self.interpreter.next_reply(&mut rest, arrived);
                    self.interpreter.skip_line_ending(&mut rest);
                    if !rest.is_empty() {
                        self.input.push_front(Input::Data(rest.into()));
                    }
                }
            }
        }
        let mut output = Vec::new();
        if let Some(reply) = &mut self.reply
            && reply.fill(&mut output, CHUNK_SIZE)?
        {
            self.reply = None;
        }
        Ok(output)
    }
}
