//! Writing the queued packets to a file, on a thread of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rmm_device::recorder::OpenRecording;
use rmm_device::{Error, Recording, Setups, State};
use rmm_journal::Journal;
use rmm_packet::Packet;
use rmm_stream::MAX_PACKET;
use rmm_volume::Name;

use crate::Recorder;
use crate::intake::{BATCH, Intake};

/// Leaves most of a second for the syncs.
const CHECKPOINT: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Shared {
    must_end: AtomicBool,
    bytes: AtomicU64,
}

pub(crate) struct Writer {
    name: Name,
    shared: Arc<Shared>,
    thread: JoinHandle<Result<(), Error>>,
}

impl Recorder {
    pub fn record(&self, name: Option<Name>) -> Result<(), Error> {
        let _turn = self.turn.lock();
        self.media.disk()?.may_write()?;
        // A writer whose cartridge was pulled may still be ending, and would close the new queue.
        let old = self.writer.lock().take();
        old.into_iter().for_each(|old| drop(old.thread.join()));
        self.intake.forget_sanitized();
        self.media.adopt_configuration();
        let recording = self.media.begin_recording(name).inspect_err(|_| {
            if self.media.state() == State::SanitizePassed {
                tracing::warn!("the completion file of the sanitize fills the volume; .INITIALIZE drops it");
            }
        })?;
        let (name, shared) = (recording.name().clone(), Arc::<Shared>::default());
        let session = Session {
            setups: self.setups.clone(),
            journal: self.journal.clone(),
            intake: self.intake.clone(),
            shared: shared.clone(),
        };
        self.intake.open_queue();
        self.journal.info(format_args!("recording {name}: started"));
        let span = tracing::Span::current();
        let thread =
            thread::Builder::new().name("record".into()).spawn(move || span.in_scope(|| session.run(recording)));
        let thread = thread.inspect_err(|_| self.intake.state.lock().tray.queue = None)?;
        *self.writer.lock() = Some(Writer { name, shared, thread });
        Ok(())
    }

    /// Returns once the file is closed. `None` if none was open.
    pub(crate) fn stop_recording(&self) -> Option<Result<(), Error>> {
        let _turn = self.turn.lock();
        let Writer { shared, thread, .. } = self.writer.lock().take().filter(|it| !it.thread.is_finished())?;
        self.intake.settle();
        shared.must_end.store(true, Relaxed);
        self.intake.wake.notify_one();
        Some(thread.join().unwrap_or_else(|_| Err(std::io::Error::other("the writer has crashed").into())))
    }

    pub fn open_recording(&self) -> Option<OpenRecording> {
        let writer = self.writer.lock();
        let Writer { name, shared, .. } = writer.as_ref().filter(|it| !it.thread.is_finished())?;
        Some(OpenRecording { name: name.to_string(), bytes: shared.bytes.load(Relaxed) })
    }
}

struct Session {
    setups: Arc<Setups>,
    journal: Arc<Journal>,
    intake: Arc<Intake>,
    shared: Arc<Shared>,
}

impl Session {
    fn run(self, mut recording: Recording) -> Result<(), Error> {
        let written = self.write(&mut recording);
        self.intake.state.lock().tray.queue = None;
        let (name, size) = (recording.name().clone(), recording.size());
        // After a failed write too, so that what came before it is kept.
        let closed = recording.close();
        match written.and_then(|has_room| closed.map(|()| has_room)) {
            Ok(has_room) => {
                let why = if has_room { "" } else { ", since the volume is full" };
                self.journal.info(format_args!("recording {name}: closed at {size} bytes{why}"));
                Ok(())
            }
            Err(error) => {
                self.journal.error(format_args!("recording {name} has ended early: {error}"));
                Err(error)
            }
        }
    }

    /// Says whether there is room left.
    fn write(&self, recording: &mut Recording) -> Result<bool, Error> {
        let (mut packets, mut checkpoint) = (Vec::new(), (Instant::now(), 0));
        loop {
            let must_end = self.swap_queue(&mut packets);
            let lacks_setup = Packet::first(&packets).map_or(must_end, |first| !first.is_setup());
            if recording.size() == 0 && lacks_setup && !recording.append(&self.preface()?)? {
                return Ok(false);
            }
            if !packets.is_empty() && !recording.append(&packets)? {
                return Ok(false);
            }
            self.shared.bytes.store(recording.size(), Relaxed);
            recording.check()?;
            if must_end {
                return Ok(true);
            }
            if checkpoint.0.elapsed() >= CHECKPOINT && checkpoint.1 < recording.size() {
                checkpoint = (Instant::now(), recording.size());
                recording.checkpoint()?;
            }
        }
    }

    /// Puts what is queued in `packets`, and says whether that is the last of it.
    fn swap_queue(&self, packets: &mut Vec<u8>) -> bool {
        packets.clear();
        let mut state = self.intake.state.lock();
        if !self.shared.must_end.load(Relaxed) && state.tray.queue.as_ref().is_some_and(|it| it.len() < BATCH) {
            self.intake.wake.wait_for(&mut state, CHECKPOINT / 10);
        }
        state.tray.queue.iter_mut().for_each(|queue| std::mem::swap(queue, packets));
        self.shared.must_end.load(Relaxed)
    }

    /// The last setup record seen, or else one of the module's TMATS text.
    fn preface(&self) -> Result<Vec<u8>, Error> {
        let mut record = {
            let tray = &mut self.intake.state.lock().tray;
            tray.preface.replace(Vec::new()).unwrap_or_else(|| tray.setup.clone())
        };
        match self.setups.text().filter(|text| text.size() <= MAX_PACKET as u64) {
            _ if !record.is_empty() => {}
            Some(text) => rmm_packet::setup::emit(text.clone(), text.size(), &mut record)?,
            None => tracing::warn!("the recording has no setup record: none has come, and no TMATS text is stored"),
        }
        Ok(record)
    }
}
