//! What a recorder needs of the module: its states, and a file that grows.

use std::any::Any;
use std::sync::{Arc, Weak};

use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_packet::{Packet, Survey};
use rmm_volume::{Editor, Fault, Name, OpenFile, TimeType, Times};

use crate::condition::Motion;
use crate::{Device, Disk, Error, Health, Refusal};

/// In the state folder while a file is open. It tells a volume that we left unclean from one that
/// came so, which is not ours to change.
const MARKER: &str = "recording.json";

/// Keeps the module recording or playing, and other jobs out, until it is dropped.
pub struct Running(Arc<Device>, Motion);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.condition.lock().set_motion(self.1, false);
    }
}

pub struct Recording {
    name: Name,
    disk: Disk,
    file: OpenFile,
    survey: Survey,
    opened: DateTime,
    _running: Running,
}

impl Device {
    /// Makes this the module of a recorder, which the services find through [`Self::recorder`].
    pub fn set_recorder(&self, recorder: Weak<dyn Any + Send + Sync>) {
        *self.recorder.lock() = Some(recorder);
    }

    /// Never waits.
    pub fn recorder(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.recorder.lock().as_ref()?.upgrade()
    }

    fn begin(self: &Arc<Self>, motion: Motion) -> Result<Running, Refusal> {
        self.condition.lock().begin_motion(motion)?;
        Ok(Running(self.clone(), motion))
    }

    /// Never waits.
    pub fn begin_playing(self: &Arc<Self>) -> Result<Running, Refusal> {
        self.begin(Motion::Play)
    }

    /// Opens a file. With no name it gets the number after the highest that a file has.
    pub fn begin_recording(self: &Arc<Self>, name: Option<Name>) -> Result<Recording, Error> {
        self.recover_recording()?;
        let _alone = self.writing.write();
        let (disk, volume) = (self.disk()?, self.volume()?);
        disk.may_write()?;
        let files = volume.iter().flat_map(|volume| volume.catalog.files());
        let highest = files.filter_map(|file| file.name.as_str().parse::<u32>().ok()).max();
        let name = name.unwrap_or_else(|| Name::numbered(highest.map_or(1, |n| u64::from(n) + 1)));
        let (storage, opened) = (disk.unchecked(), self.now());
        let editor = Editor::open(&storage, disk.block_size())?;
        // Checked apart, so that a refusal leaves the last job's result standing.
        editor.may_open(&name)?;
        let running = self.begin(Motion::Record)?;
        if let Err(error) = self.state.mark(MARKER) {
            tracing::warn!("if this recording is cut off, the volume will need `rmm image check --repair`: {error}");
        }
        let file = editor.open_file(&name, Times::new(TimeType::System, opened, opened.time()))?;
        Ok(Recording { name, file, disk, survey: Survey::default(), opened, _running: running })
    }

    /// Closes the file that was open when the last process ended, or the media was pulled.
    pub fn recover_recording(self: &Arc<Self>) -> Result<(), Error> {
        if !self.state.path().join(MARKER).exists() {
            return Ok(());
        }
        let (_alone, disk) = (self.writing.write(), self.disk()?);
        disk.may_write()?;
        if self.volume()?.is_some_and(|volume| volume.catalog.faults.contains(&Fault::NotDismounted)) {
            rmm_volume::close_abandoned(&disk.unchecked(), disk.block_size())?;
            tracing::warn!("a recording was cut off; its file is now closed, after the last packet that was synced");
        }
        self.state.remove(MARKER)?;
        Ok(())
    }

    fn now(&self) -> DateTime {
        Offset::UTC.to_datetime(self.best_time())
    }
}

impl Recording {
    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn size(&self) -> u64 {
        self.file.size()
    }

    /// Appends as many of the whole `packets` as fit. Says whether that was all of them.
    pub fn append(&mut self, packets: &[u8]) -> Result<bool, Error> {
        let mut length = 0;
        for packet in Packet::all(packets) {
            if (length + packet.bytes().len()) as u64 > self.file.room() {
                break;
            }
            length += packet.bytes().len();
            self.survey.add(packet);
        }
        self.disk.recording(|storage| self.file.append(storage, &packets[..length]))?;
        Ok(length == packets.len())
    }

    /// Makes all that has been appended survive a power cut.
    pub fn checkpoint(&mut self) -> Result<(), Error> {
        let times = self.times();
        self.disk.recording(|storage| self.file.checkpoint(storage, times))
    }

    /// Fails once the media has been pulled. Never waits.
    pub fn check(&self) -> Result<(), Error> {
        Ok(self.disk.may_read()?)
    }

    pub fn close(self) -> Result<(), Error> {
        let (times, device) = (self.times(), &self.disk.device);
        let closed = self.disk.recording(|storage| self.file.close(storage, times));
        closed.inspect_err(|_| device.failures.set(Health::OPERATIONAL_FAILURE, true))?;
        if device.state.is_writable() {
            device.state.remove(MARKER)?;
        }
        Ok(())
    }

    /// By the time packets, or else by the module's clock.
    fn times(&self) -> Times {
        let now = self.disk.device.now();
        match self.survey.span(now.date()) {
            Some((created, closed)) => Times::new(TimeType::TimePacket, created, closed),
            None => Times::new(TimeType::System, self.opened, now.time()),
        }
    }
}
