//! Writing the queued packets to a file, on a thread of its own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rmm_device::recorder::{LatestRecording, OpenRecording};
use rmm_device::{Epoch, Error, Recording, Setups, State};
use rmm_edit::Composer;
use rmm_journal::Journal;
use rmm_packet::Packet;
use rmm_volume::Name;

use crate::Recorder;
use crate::alarm::Loss;
use crate::intake::{Intake, WRITE_BATCH_LEN};
use crate::queues::{FileQueue, StreamContext};

/// The time between two updates of the file's directory entry. It leaves most of a second for the syncs.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct RecordingProgress {
    must_stop: AtomicBool,
    has_data: AtomicBool,
    bytes: AtomicU64,
    /// Whether the file is closed, so that its directory entry is final.
    pub is_closed: AtomicBool,
    /// What the closed file lacks, and why it has ended before it was stopped.
    outcome: OnceLock<(Loss, Option<String>)>,
}

/// The recording that was begun last.
#[derive(Clone)]
pub(crate) struct BegunRecording {
    name: Name,
    epoch: Epoch,
    loss_at_start: Loss,
    progress: Arc<RecordingProgress>,
}

pub(crate) struct WriterThread {
    name: Name,
    progress: Arc<RecordingProgress>,
    thread: JoinHandle<Result<(), Error>>,
}

impl Recorder {
    pub fn record(&self, name: Option<Name>) -> Result<(), Error> {
        self.begin_recording(name).map(drop)
    }

    pub(crate) fn begin_recording(&self, name: Option<Name>) -> Result<(Name, Arc<RecordingProgress>), Error> {
        let _guard = self.open_close_lock.lock();
        self.media.displace_slow_upload();
        let disk = self.media.disk()?;
        disk.may_write()?;
        // A writer whose cartridge was pulled may still be ending, and would close the new queue.
        let old = self.writer.lock().take();
        if let Some(old) = old {
            drop(old.thread.join());
        }
        self.intake.purge_if_sanitized();
        self.media.adopt_configuration();
        let recording = self.media.begin_recording(name);
        if recording.is_err() && self.media.state() == State::SanitizePassed {
            tracing::warn!("the completion file of the sanitize fills the volume; .INITIALIZE drops it");
        }
        let recording = recording?;
        self.health.clear_losses();
        let (context, loss_at_start) = self.intake.open_queue();
        let name = recording.name().clone();
        let progress = Arc::<RecordingProgress>::default();
        let file_writer = FileWriter {
            setups: self.setups.clone(),
            journal: self.journal.clone(),
            intake: self.intake.clone(),
            progress: progress.clone(),
            composer: Composer::new(context.preamble.clone(), self.skips_disabled.load(SeqCst)),
            context: Some(context),
            loss_at_start,
            pending_bytes: PendingBytes::default(),
        };
        self.journal.info(format_args!("recording {name}: started"));
        let span = tracing::Span::current();
        let thread =
            thread::Builder::new().name("record".into()).spawn(move || span.in_scope(|| file_writer.run(recording)));
        if thread.is_err() {
            self.intake.state.lock().queues.file = None;
        }
        let thread = thread?;
        *self.writer.lock() = Some(WriterThread { name: name.clone(), progress: progress.clone(), thread });
        *self.latest.lock() =
            Some(BegunRecording { name: name.clone(), epoch: disk.epoch(), loss_at_start, progress: progress.clone() });
        Ok((name, progress))
    }

    /// Stops the recording, and waits until its file is closed. Returns `None` if no file was open.
    pub(crate) fn stop_recording(&self) -> Option<Result<(), Error>> {
        let _guard = self.open_close_lock.lock();
        let WriterThread { progress, thread, .. } = self.writer.lock().take().filter(|it| !it.thread.is_finished())?;
        self.intake.wait_for_quiet();
        progress.must_stop.store(true, SeqCst);
        self.intake.wake_writer.notify_one();
        Some(thread.join().unwrap_or_else(|_| Err(std::io::Error::other("the writer has crashed").into())))
    }

    pub fn open_recording(&self) -> Option<OpenRecording> {
        let writer = self.writer.lock();
        let WriterThread { name, progress, .. } = writer.as_ref().filter(|it| !it.thread.is_finished())?;
        Some(OpenRecording { name: name.to_string(), bytes: progress.bytes.load(SeqCst) })
    }

    pub(crate) fn describe_latest_recording(&self) -> Option<LatestRecording> {
        let BegunRecording { name, epoch, loss_at_start, progress } = self.latest.lock().clone()?;
        if self.media.epoch().erased_since(epoch) {
            return None;
        }
        let outcome = progress.outcome.get().cloned();
        let is_open = outcome.is_none();
        let (loss, failure) =
            outcome.unwrap_or_else(|| (self.intake.state.lock().loss().since(loss_at_start).unwrap_or_default(), None));
        Some(LatestRecording {
            name: name.to_string(),
            bytes: progress.bytes.load(SeqCst),
            is_open,
            has_data: progress.has_data.load(SeqCst),
            lost_datagrams: loss.datagrams,
            lost_bytes: loss.bytes,
            overflows: loss.overflows,
            failure,
        })
    }
}

/// Counts the bytes taken from the queue that are not yet in the intake's totals.
#[derive(Default)]
struct PendingBytes {
    taken: u64,
    /// The part of `taken` that has been appended to the file but not synced.
    appended: u64,
}

/// The state of the thread that writes one recording.
struct FileWriter {
    setups: Arc<Setups>,
    journal: Arc<Journal>,
    intake: Arc<Intake>,
    progress: Arc<RecordingProgress>,
    composer: Composer,
    /// The stream's context when the file was opened. It is kept until the first packet, since a newer TMATS text may
    /// be set before then.
    context: Option<StreamContext>,
    /// The loss totals when the file was opened.
    loss_at_start: Loss,
    pending_bytes: PendingBytes,
}

impl FileWriter {
    fn run(mut self, mut recording: Recording) -> Result<(), Error> {
        let written = self.write(&mut recording);
        let rest = self.intake.state.lock().queues.file.take();
        self.pending_bytes.taken += rest.map_or(0, |queue| queue.packets.len() as u64);
        let name = recording.name().clone();
        let size = recording.size();
        // Close even after a failed write, so that the earlier data are kept.
        let closed = recording.close();
        self.count_recorded(closed.is_ok());
        self.intake.state.lock().queues.packet_bytes.unwritten += self.pending_bytes.taken;
        self.progress.is_closed.store(true, SeqCst);
        let result = match (written, closed) {
            (Ok(has_room), Ok(())) => Ok(has_room),
            (Err(error), _) | (_, Err(error)) => Err(error),
        };
        match &result {
            Ok(true) => self.journal.info(format_args!("recording {name}: closed at {size} bytes")),
            Ok(false) => self
                .intake
                .loss_reporter
                .report_error(format_args!("recording {name}: closed at {size} bytes, since the volume is full")),
            Err(error) => {
                self.intake.loss_reporter.report_error(format_args!("recording {name} has ended early: {error}"))
            }
        }
        let loss = self.intake.state.lock().loss().since(self.loss_at_start);
        let failure = match &result {
            Ok(true) => None,
            Ok(false) => Some("the volume is full".into()),
            Err(error) => Some(error.to_string()),
        };
        self.progress.outcome.get_or_init(|| (loss.unwrap_or_default(), failure));
        for flaw in self.composer.flaws() {
            self.journal.warn(format_args!("recording {name} {flaw}"));
        }
        if let Some(loss) = loss {
            self.journal.warn(format_args!("recording {name} is not whole; {loss}"));
        }
        result.map(drop)
    }

    /// Writes until the recording is stopped or the volume is full. Returns false if the volume is full.
    fn write(&mut self, recording: &mut Recording) -> Result<bool, Error> {
        let mut queue = FileQueue::default();
        let mut out = Vec::new();
        let start = Instant::now();
        let mut last_checkpoint = start;
        let mut size_at_checkpoint = 0;
        loop {
            let must_stop = self.swap_queue(&mut queue);
            self.pending_bytes.taken += queue.packets.len() as u64;
            self.progress.has_data.fetch_or(!queue.packets.is_empty(), SeqCst);
            self.compose(&mut queue, must_stop, &mut out);
            if must_stop {
                self.composer.finish(&mut out)
            } else {
                self.composer.tick(start.elapsed(), &mut out)
            }
            let has_room = self.append(recording, &out)?;
            out.clear();
            out.shrink_to(4 * WRITE_BATCH_LEN);
            recording.check()?;
            if must_stop || !has_room {
                return Ok(has_room);
            }
            if last_checkpoint.elapsed() >= CHECKPOINT_INTERVAL && size_at_checkpoint < recording.size() {
                last_checkpoint = Instant::now();
                size_at_checkpoint = recording.size();
                recording.checkpoint()?;
                self.count_recorded(true);
            }
        }
    }

    /// Appends `packets` to the file, and updates the byte counts. Returns whether all of them fitted.
    fn append(&mut self, recording: &mut Recording, packets: &[u8]) -> Result<bool, Error> {
        let left_out = std::mem::take(&mut self.composer.left_out);
        let end = recording.size() + packets.len() as u64;
        self.intake.state.lock().queues.packet_bytes.left_out += left_out;
        self.pending_bytes.taken -= left_out;
        let has_room = packets.is_empty() || recording.append(packets)?;
        let not_in_file = self.composer.held() as u64 + (end - recording.size());
        self.pending_bytes.appended =
            self.pending_bytes.appended.max(self.pending_bytes.taken.saturating_sub(not_in_file));
        self.progress.bytes.store(recording.size(), SeqCst);
        Ok(has_room)
    }

    /// Moves the queued data into `queue`. Returns true if they are the recording's last data.
    fn swap_queue(&mut self, queue: &mut FileQueue) -> bool {
        queue.packets.clear();
        let mut state = self.intake.state.lock();
        if !self.progress.must_stop.load(SeqCst) && state.queues.queued() < WRITE_BATCH_LEN {
            self.intake.wake_writer.wait_for(&mut state, CHECKPOINT_INTERVAL / 10);
        }
        if state.loss().since(self.loss_at_start).is_some() {
            self.composer.note_loss();
        }
        if let Some(filled) = &mut state.queues.file {
            std::mem::swap(filled, queue);
        }
        // Later packets are after the recording, and do not count as lost.
        let must_stop = self.progress.must_stop.load(SeqCst);
        if must_stop {
            state.queues.file = None;
        }
        must_stop
    }

    fn compose(&mut self, queue: &mut FileQueue, is_last: bool, out: &mut Vec<u8>) {
        let first = Packet::first(&queue.packets);
        if (is_last || first.is_some())
            && let Some(context) = self.context.take()
            && first.is_none_or(|it| !it.is_setup())
        {
            match context.newer_setup(&self.setups) {
                Ok(Some(setup)) => self.composer.prefer_setup(setup),
                Ok(None) => {}
                Err(error) => {
                    self.intake.loss_reporter.report_error(format_args!("the newest setup cannot be recorded: {error}"))
                }
            }
        }
        let mut composed_len = 0;
        for (offset, event) in queue.events.drain(..) {
            self.compose_packets(&queue.packets[composed_len..offset], out);
            self.composer.mark(event, out);
            composed_len = offset;
        }
        self.compose_packets(&queue.packets[composed_len..], out);
    }

    fn compose_packets(&mut self, packets: &[u8], out: &mut Vec<u8>) {
        for packet in Packet::all(packets) {
            self.composer.take(packet, out);
        }
    }

    fn count_recorded(&mut self, is_synced: bool) {
        let recorded = if is_synced { std::mem::take(&mut self.pending_bytes.appended) } else { 0 };
        self.pending_bytes.taken -= recorded;
        self.intake.state.lock().queues.packet_bytes.recorded += recorded;
    }
}
