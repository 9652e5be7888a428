//! The file that `rmm capture` writes. It has its name from the start, since a stream cannot be had again.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use rmm_edit::{Background, Composer, SetupRecord};
use rmm_media::WriteBehind;
use rmm_packet::Packet;
use rmm_pcap::Datagram;

use super::{folder_of, must_be_new};

/// What a kill can cost of a slow stream.
const FLUSH_EVERY: Duration = Duration::from_millis(200);
/// A stream that brings this much meanwhile flushes itself.
const FAST: u64 = 1 << 20;

struct Growing {
    contents: WriteBehind,
    flushed: (Instant, u64),
}

impl Write for Growing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.contents.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.flushed.0.elapsed() < FLUSH_EVERY {
            return Ok(());
        }
        let (_, before) = std::mem::replace(&mut self.flushed, (Instant::now(), self.contents.size()));
        if self.contents.size() - before < FAST { self.contents.flushed().map(drop) } else { Ok(()) }
    }
}

enum Form {
    Recording { file: Growing, composer: Box<Composer>, ready: Vec<u8> },
    Pcap(rmm_pcap::Writer<Growing>),
}

pub struct Sink<'a> {
    path: &'a Path,
    form: Form,
    /// Those of a recording, so far.
    packets: usize,
}

impl<'a> Sink<'a> {
    pub fn create(path: &'a Path, is_pcap: bool, setup: SetupRecord) -> anyhow::Result<Self> {
        must_be_new(path)?;
        let file = File::create_new(path).with_context(|| format!("cannot make {}", path.display()))?;
        let file = Growing { contents: WriteBehind::new(file, 0), flushed: (Instant::now(), 0) };
        let mut composer = Box::new(Composer::new(Background::default(), false));
        composer.prefer_setup(setup);
        let form = match is_pcap {
            true => Form::Pcap(rmm_pcap::Writer::new(file)?),
            false => Form::Recording { file, composer, ready: Vec::new() },
        };
        Ok(Self { path, form, packets: 0 })
    }

    fn failed(&self) -> String {
        format!("cannot write {}, which keeps what it has and may end in mid-packet", self.path.display())
    }

    pub fn take_datagram(&mut self, datagram: Datagram<'_>) -> anyhow::Result<()> {
        let Form::Pcap(writer) = &mut self.form else { return Ok(()) };
        writer.write(datagram).with_context(|| self.failed())
    }

    /// It is written at the next [`Self::write`].
    pub fn take_packet(&mut self, packet: Packet<'_>) {
        if let Form::Recording { composer, ready, .. } = &mut self.form {
            composer.take(packet, ready);
        }
    }

    /// `now` is by the stream's clock.
    pub fn write(&mut self, now: Duration, has_loss: bool) -> anyhow::Result<()> {
        let written = match &mut self.form {
            Form::Pcap(writer) => writer.flush(),
            Form::Recording { file, composer, ready } => {
                if has_loss {
                    composer.note_loss();
                }
                composer.tick(now, ready);
                self.packets += Packet::all(ready).count();
                file.write_all(ready.drain(..).as_slice()).and_then(|()| file.flush())
            }
        };
        written.with_context(|| self.failed())
    }

    /// Gives its size, the count of its packets if it is a recording, and its flaws.
    pub fn close(self) -> anyhow::Result<(u64, Option<usize>, Vec<String>)> {
        let failed = self.failed();
        let shown = self.path.display();
        let mut end = Vec::new();
        let is_recording = matches!(self.form, Form::Recording { .. });
        let (mut file, flaws) = match self.form {
            Form::Pcap(writer) => (writer.into_inner(), Vec::new()),
            Form::Recording { file, mut composer, ready } => {
                end = ready;
                composer.finish(&mut end);
                (file, composer.flaws().iter().map(|flaw| format!("{shown} {flaw}")).collect())
            }
        };
        let synced = file.write_all(&end).and_then(|()| file.contents.flushed()?.sync_all());
        synced.and_then(|()| File::open(folder_of(self.path))?.sync_all()).context(failed)?;
        Ok((file.contents.size(), is_recording.then(|| self.packets + Packet::all(&end).count()), flaws))
    }

    /// For one that has had nothing.
    pub fn remove(self) -> io::Result<()> {
        std::fs::remove_file(self.path)
    }
}
