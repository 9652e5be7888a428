//! The transcript file. A thread of its own writes it, so that no host waits for its disk.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};

use crate::Event;

/// The most events that can wait to be written. Further events are dropped, which shows as a gap in their numbers.
const MAX_QUEUED_EVENTS: usize = 16_384;

pub(crate) struct TranscriptWriter {
    queue: SyncSender<Arc<Event>>,
    writer: JoinHandle<io::Result<()>>,
    lost: u64,
}

impl TranscriptWriter {
    pub fn start(file: File) -> io::Result<Self> {
        let (queue, events) = mpsc::sync_channel(MAX_QUEUED_EVENTS);
        let run = move || {
            let written = write(&events, file);
            if let Err(error) = &written {
                tracing::error!("the transcript stops: {error}");
            }
            written
        };
        Ok(Self { queue, writer: thread::Builder::new().name("transcript".into()).spawn(run)?, lost: 0 })
    }

    pub fn push(&mut self, event: Arc<Event>) {
        if self.queue.try_send(event).is_err() {
            self.lost += 1;
        }
    }

    /// Waits for the writer thread to finish. Fails unless every event is in the file.
    pub fn close(self) -> io::Result<()> {
        drop(self.queue);
        self.writer.join().map_err(|_| io::Error::other("its writer failed"))??;
        match self.lost {
            0 => Ok(()),
            lost => Err(io::Error::other(format!("{lost} events came faster than its disk took them"))),
        }
    }
}

fn write(events: &Receiver<Arc<Event>>, file: File) -> io::Result<()> {
    let mut out = BufWriter::new(file);
    while let Ok(first) = events.recv() {
        for event in std::iter::once(first).chain(events.try_iter()) {
            out.write_all(event.line().as_bytes())?;
        }
        out.flush()?;
    }
    Ok(())
}
