//! What a front panel tells an operator of the media: what can be done now, and how things stand.

use std::sync::Arc;

use crate::{Media, Refusal};

/// Something that an operator may ask for.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    SelfTest,
    Mount,
    Dismount,
    Initialize,
    /// An erase, or a format.
    Erase,
    AddFile,
    Sanitize,
    AcceptBlocks,
}

#[doc(hidden)]
impl Media {
    /// Passes if the media's state allows `operation` now. It tries that on a copy of the state. Never waits.
    pub fn would_allow(&self, operation: Operation) -> Result<(), Refusal> {
        let mut owner = self.current.lock().owner.clone();
        match operation {
            Operation::SelfTest => owner.begin_bit(),
            Operation::Mount => owner.mount().map(drop),
            Operation::Dismount => owner.dismount().map(drop),
            Operation::Initialize => owner.begin_initialize().map(drop),
            Operation::Erase => owner.begin_erase(),
            Operation::AddFile => owner.begin_recording(owner.epoch()),
            Operation::Sanitize => owner.may_sanitize(),
            Operation::AcceptBlocks => owner.may_review(),
        }
    }

    /// Whether the medium that is in has passed a sanitize, and has not been written since. State 12 says the same,
    /// but only until the next job, even one that writes nothing. Never waits.
    pub fn is_sanitized(&self) -> bool {
        self.current.lock().owner.is_sanitized()
    }

    /// Whether a sanitize has begun, and has not passed. Never waits.
    pub fn is_sealed(&self) -> bool {
        self.current.lock().owner.is_sealed()
    }

    /// Why the latest job has failed, as a sentence that may name a file. Never waits.
    pub fn job_failure(&self) -> Option<String> {
        self.current.lock().job_failure.clone()
    }

    /// Whether the volume has just the one file with which a sanitize fills it.
    pub fn has_completion_file(self: &Arc<Self>) -> bool {
        self.disk().is_ok_and(|disk| rmm_sanitize::is_completion_volume(&*disk.storage, self.block_size()))
    }

    /// Where the disk that hosts see begins among the medium's good blocks, in bytes. It is 0 unless the volume is in
    /// a partition.
    pub fn partition_start(&self) -> u64 {
        let layers = self.current.lock().layers.clone();
        let whole_disk = self.history().mapped(layers.raw);
        if whole_disk.size() == layers.mapped.size() { 0 } else { rmm_volume::locate_volume(whole_disk).0 }
    }
}
