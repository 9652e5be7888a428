//! The Telnet server for dot commands (10.9.4.2).

mod compat;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use rmm_command::{Framing, Interpreter, Reply, Settings};
use rmm_device::Device;
use rmm_net::{Admission, Listener, Stream, off_thread};
use rmm_wire::STALL_TIMEOUT;
use rmm_wire::telnet::{Decoder, encode};

pub use compat::*;

const CHUNK: usize = 16 << 10;

/// Serves for ever.
pub async fn serve(listener: Listener, admission: Admission, device: Arc<Device>, settings: Settings) {
    let handle = |stream| converse(stream, Interpreter::new(device.clone(), settings, Framing::Stream), settings);
    listener.serve("telnet", admission, b"E 05\r\n", handle).await;
}

async fn converse(stream: Stream, mut interpreter: Interpreter, settings: Settings) -> io::Result<()> {
    interpreter.report_to(stream.host().clone());
    stream.send(settings.prompt()).await?;
    let mut decoder = Decoder::default();
    let mut dialogue = Dialogue { interpreter, input: Vec::new(), reply: None };
    let mut buffer = vec![0; CHUNK];
    loop {
        let count = match stream.read(&mut buffer) {
            read if dialogue.interpreter.is_owed_data() => tokio::time::timeout(STALL_TIMEOUT, read).await??,
            read => read.await?,
        };
        let arrived = Instant::now();
        if count == 0 {
            return Ok(());
        }
        let mut answers = Vec::new();
        decoder.decode(&buffer[..count], &mut dialogue.input, &mut answers);
        stream.send(&answers).await?;
        while !dialogue.input.is_empty() || dialogue.reply.is_some() {
            let output;
            // On a busy machine, waking another thread would take most of a poll's time.
            if dialogue.reply.is_none() && dialogue.interpreter.is_status_poll(&dialogue.input) {
                output = dialogue.step(arrived);
            } else {
                (output, dialogue) = off_thread(move || (dialogue.step(arrived), dialogue)).await?;
            }
            stream.send(&encode(&output?)).await?;
        }
    }
}

/// The part of a connection that may wait for a disk.
struct Dialogue {
    interpreter: Interpreter,
    input: Vec<u8>,
    /// The reply that is being sent. The next command waits for it, which bounds our memory.
    reply: Option<Reply>,
}

impl Dialogue {
    /// The next bytes for the host.
    fn step(&mut self, arrived: Instant) -> io::Result<Vec<u8>> {
        if self.reply.is_none() {
            let mut rest = &self.input[..];
            self.reply = self.interpreter.next_reply(&mut rest, arrived);
            self.interpreter.skip_line_ending(&mut rest);
            self.input.drain(..self.input.len() - rest.len());
        }
        let mut output = Vec::new();
        if let Some(reply) = &mut self.reply
            && reply.fill(&mut output, CHUNK)?
        {
            self.reply = None;
        }
        Ok(output)
    }
}
