//! The file that a capture writes: a recording, or a pcap file.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use rmm_edit::{Composer, SetupRecord, StreamPreamble};
use rmm_media::WriteBehind;
use rmm_packet::Packet;
use rmm_pcap::Datagram;

use crate::output_file;

/// The time between flushes, which is how much of a slow stream is lost if the process is killed.
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);
/// A stream that writes this many bytes between two flushes is not flushed, since it fills the buffer by itself.
const FAST_STREAM_BYTES: u64 = 1 << 20;

/// A file whose `flush` is rate-limited.
struct ThrottledFlushFile {
    contents: WriteBehind,
    last_flush: Instant,
    size_at_last_flush: u64,
}

impl Write for ThrottledFlushFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.contents.append(bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.last_flush.elapsed() < FLUSH_INTERVAL {
            return Ok(());
        }
        let growth = self.contents.size() - self.size_at_last_flush;
        self.last_flush = Instant::now();
        self.size_at_last_flush = self.contents.size();
        if growth < FAST_STREAM_BYTES {
            self.contents.flushed()?;
        }
        Ok(())
    }
}

enum Writer {
    Recording { file: ThrottledFlushFile, composer: Box<Composer>, unwritten: Vec<u8> },
    Pcap(rmm_pcap::Writer<ThrottledFlushFile>),
}

/// The output file of a capture. Nothing is written after a failed write, so the file is always a prefix of the
/// intended output.
pub(crate) struct CaptureFile<'a> {
    path: &'a Path,
    writer: Writer,
    /// The number of packets written so far, if the file is a recording.
    packets: u64,
    failure: Option<io::Error>,
}

/// The summary of a file that was completed and synced.
pub(crate) struct ClosedFile {
    pub bytes: u64,
    /// The count of its packets, if it is a recording.
    pub packets: Option<u64>,
    pub flaws: Vec<String>,
}

impl<'a> CaptureFile<'a> {
    pub fn create(path: &'a Path, is_pcap: bool, setup: SetupRecord) -> anyhow::Result<Self> {
        let contents = WriteBehind::new(output_file::create_visible(path)?, 0);
        let file = ThrottledFlushFile { contents, last_flush: Instant::now(), size_at_last_flush: 0 };
        let writer = if is_pcap {
            Writer::Pcap(rmm_pcap::Writer::new(file)?)
        } else {
            let mut composer = Box::new(Composer::new(StreamPreamble::default(), false));
            composer.prefer_setup(setup);
            Writer::Recording { file, composer, unwritten: Vec::new() }
        };
        Ok(Self { path, writer, packets: 0, failure: None })
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn take_datagram(&mut self, datagram: Datagram<'_>) {
        if let Writer::Pcap(writer) = &mut self.writer
            && self.failure.is_none()
        {
            self.failure = writer.write(datagram).err();
        }
    }

    /// Adds a packet to a recording. It is written at the next [`Self::write`].
    pub fn take_packet(&mut self, packet: Packet<'_>) {
        if let Writer::Recording { composer, unwritten, .. } = &mut self.writer {
            composer.take(packet, unwritten);
        }
    }

    /// Writes the buffered packets. `now` is the time by the stream's clock.
    pub fn write(&mut self, now: Duration, has_loss: bool) {
        if self.failure.is_none() {
            self.failure = self.try_write(now, has_loss).err();
        }
    }

    fn try_write(&mut self, now: Duration, has_loss: bool) -> io::Result<()> {
        match &mut self.writer {
            Writer::Pcap(writer) => writer.flush(),
            Writer::Recording { file, composer, unwritten } => {
                if has_loss {
                    composer.note_loss();
                }
                composer.tick(now, unwritten);
                self.packets += Packet::all(unwritten).count() as u64;
                file.write_all(unwritten)?;
                unwritten.clear();
                file.flush()
            }
        }
    }

    /// Finishes and syncs the file. If an earlier write failed, returns that error.
    pub fn close(self) -> io::Result<ClosedFile> {
        if let Some(error) = self.failure {
            return Err(error);
        }
        let mut packets = None;
        let mut flaws = Vec::new();
        let mut file = match self.writer {
            Writer::Pcap(writer) => writer.into_inner(),
            Writer::Recording { mut file, mut composer, mut unwritten } => {
                composer.finish(&mut unwritten);
                file.write_all(&unwritten)?;
                packets = Some(self.packets + Packet::all(&unwritten).count() as u64);
                flaws = composer.flaws().iter().map(|flaw| format!("{} {flaw}", self.path.display())).collect();
                file
            }
        };
        file.contents.flushed()?.sync_all()?;
        Ok(ClosedFile { bytes: file.contents.size(), packets, flaws })
    }

    /// Removes the file, when nothing was captured.
    pub fn remove(self) -> io::Result<()> {
        fs::remove_file(self.path)
    }
}
