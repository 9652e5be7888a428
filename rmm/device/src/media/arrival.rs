//! Arrival, recovery and removal of the media. A start, an insertion, `.MOUNT` and a simulated return all end in
//! [`Media::recover`], and a real or simulated removal ends in [`Media::remove`].

use std::io;
use std::sync::Arc;
use std::thread;

use rmm_media::Backing;

use super::{Epoch, Layers, Media};
use crate::{Error, Refusal};

/// Keeps the media mounted until it is dropped.
pub struct RemovalLock(Arc<Media>);

impl Drop for RemovalLock {
    fn drop(&mut self) {
        self.0.current.lock().owner.removal_locks -= 1;
    }
}

/// Whether a recovery may write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recovery {
    Full,
    ReadOnly,
}

impl Media {
    /// Recovers the media that the module was made with, and opens it.
    pub fn start(self: &Arc<Self>) {
        self.recover_if_due(Recovery::Full);
    }

    /// Like [`Self::start`], but nothing is written to the media, and a sanitize that was cut off
    /// does not go on by itself. It is for a caller who has yet to ask the user.
    pub fn start_untouched(self: &Arc<Self>) {
        self.recover_if_due(Recovery::ReadOnly);
    }

    /// Reinserts the same cartridge, which may have been changed elsewhere. If a job from before its removal is still
    /// ending, this returns at once, and the media opens after that job.
    pub fn insert(self: &Arc<Self>, backing: Arc<dyn Backing>) {
        self.connect(backing);
        self.start();
    }

    pub(crate) fn connect(&self, backing: Arc<dyn Backing>) {
        let mut current = self.current.lock();
        let layers = Layers::new(backing, &self.faults, &current.history);
        let old = std::mem::replace(&mut current.layers, layers).connector.swap(None);
        current.owner.insert();
        current.reason = None;
        let epoch = current.owner.epoch();
        drop(current);
        drop(old);
        self.take_reads(epoch);
        self.journal().note("the cartridge is in");
    }

    /// Removes the cartridge even if it is in use, and returns its backing. Returns `None` if it was already out. Never
    /// waits.
    pub fn remove(&self) -> Option<Arc<dyn Backing>> {
        let mut current = self.current.lock();
        let backing = current.layers.connector.swap(None)?;
        current.owner.remove();
        drop(current);
        self.journal().note("the cartridge is out");
        Some(backing)
    }

    /// Sets the reason that [`Self::why_not`] gives, until the next insertion or sanitize. Never waits.
    pub fn explain(&self, reason: impl ToString) {
        self.current.lock().reason = Some(reason.to_string());
    }

    /// A message for the user that says why hosts cannot read the media, or `None` if they can. Never waits.
    pub fn why_not(&self) -> Option<String> {
        let current = self.current.lock();
        Some(match (current.owner.may_read().err()?, current.reason.clone()) {
            (Refusal::NoMedia, reason) if !current.owner.is_present() => {
                reason.unwrap_or("the cartridge is out".into())
            }
            (refusal @ Refusal::SanitizeFailed, Some(reason)) => format!("{refusal}: {reason}"),
            (refusal, _) => refusal.to_string(),
        })
    }

    pub fn mount(self: &Arc<Self>) -> Result<(), Error> {
        let epoch = self.current.lock().owner.mount()?;
        self.recover(epoch, Recovery::Full).map_err(|_| Refusal::NoMedia.into())
    }

    /// Dismounts the media, so that hosts can no longer use it. Returns once everything that they wrote is on the
    /// medium.
    pub fn dismount(&self) -> Result<(), Error> {
        let epoch = self.current.lock().owner.dismount()?;
        self.sync_pending_writes()?;
        if self.epoch().erased_since(epoch) { Err(Refusal::Changed.into()) } else { Ok(()) }
    }

    /// Keeps the media mounted for as long as the lock is held. Never waits.
    pub fn prevent_removal(self: &Arc<Self>) -> RemovalLock {
        self.current.lock().owner.removal_locks += 1;
        RemovalLock(self.clone())
    }

    /// Passes if the media could be removed without interrupting any work. Never waits.
    #[doc(hidden)]
    pub fn check_removable(&self) -> Result<(), Refusal> {
        self.current.lock().owner.check_removable()
    }

    /// Closes the media for good if a removal would interrupt no work. [`Self::shut_down`] must follow. Never waits.
    pub fn begin_leaving(&self) -> Result<(), Refusal> {
        let owner = &mut self.current.lock().owner;
        owner.check_removable()?;
        owner.is_shut_down = true;
        Ok(())
    }

    /// Closes the media for good. A sanitize stops at a point from which it can resume, and any other job runs to its
    /// end. Returns once everything that hosts wrote is on the medium.
    pub fn shut_down(&self) -> io::Result<()> {
        let mut current = self.current.lock();
        current.owner.is_shut_down = true;
        self.job_ended.wait_while(&mut current, |current| current.owner.has_job());
        drop(current);
        self.sync_pending_writes()
    }

    /// Waits for the writes under way, and syncs them.
    fn sync_pending_writes(&self) -> io::Result<()> {
        let _exclusive = self.gate.write();
        let (raw, is_present) = {
            let current = self.current.lock();
            (current.layers.raw.clone(), current.owner.is_present())
        };
        if self.is_read_only() || !is_present {
            return Ok(());
        }
        // A cartridge that has only just come back has had no recovery yet.
        self.flusher.set_storage(raw);
        self.flusher.sync_for(&self.writer())
    }

    /// Recovers newly inserted media. Does nothing if no recovery is due.
    pub(super) fn recover_if_due(self: &Arc<Self>, recovery: Recovery) {
        let Some(epoch) = self.current.lock().owner.begin_recovery() else { return };
        // This fails if the media was removed meanwhile, and then its next arrival starts again.
        _ = self.recover(epoch, recovery);
    }

    /// Recovers a cartridge that was removed during a job, and has already been reinserted. Other threads may wait for
    /// a recovery, as for any read, but nobody may wait for a job's thread. So the recovery gets a thread of its own.
    pub(super) fn recover_after_job(self: &Arc<Self>) {
        let Some(epoch) = self.current.lock().owner.begin_recovery() else { return };
        let span = tracing::Span::current();
        let recover = || span.in_scope(|| self.recover(epoch, Recovery::Full).ok());
        thread::scope(|scope| {
            if thread::Builder::new().name("recovery".into()).spawn_scoped(scope, recover).is_err() {
                recover();
            }
        });
    }

    /// Prepares newly inserted or mounted media for hosts, and opens it. Fails only if the media is removed meanwhile.
    pub(super) fn recover(self: &Arc<Self>, epoch: Epoch, recovery: Recovery) -> Result<(), Refusal> {
        let may_write = recovery == Recovery::Full && !self.is_read_only();
        // The gate keeps a late write from before the removal from overlapping the recovery.
        self.with_exclusive_gate(
            || self.current.lock().owner.check_epoch(epoch),
            || {
                let layers = self.load_history(epoch)?;
                let is_sealed = self.current.lock().owner.is_sealed();
                self.flusher.set_storage(layers.raw);
                self.directory.invalidate();
                self.withdraw_pass_if_written(&*layers.mapped, epoch);
                self.reset_guard(&*layers.mapped);
                if may_write
                    && !is_sealed
                    && let Err(error) = self.close_unfinished(&self.shared_storage(&*layers.mapped))
                {
                    self.journal().warn(format_args!("a volume that was cut off in mid-change stays open: {error}"));
                }
                self.current.lock().owner.end_recovery(epoch)
            },
        )?;
        if recovery == Recovery::Full {
            self.resume_sanitize_or_log();
            self.adopt_configuration();
            // The guard needs the directory at a host's first write, which should not wait for a read.
            _ = self.volume();
        }
        Ok(())
    }

    pub(crate) fn resume_sanitize_or_log(self: &Arc<Self>) {
        if let Err(error) = self.resume_sanitize() {
            self.journal().error(format_args!("the media stays closed, since its sanitize cannot go on: {error}"));
            self.current.lock().reason.get_or_insert(error.to_string());
        }
    }
}
