//! The medium's history: its bad blocks, and whether a sanitize closes it.
//!
//! The medium's label and the state folder are both read at every arrival, since the cartridge may have been at another
//! station, or may be a different cartridge in the same reader.

use std::io;
use std::sync::Arc;

use rmm_media::{Backing, Storage};
use rmm_sanitize::{History, RunState, Verdict};

use super::Layers;
use crate::{Epoch, Error, Media, OpenError, Refusal, State, StateFolder};

/// A marker file that is in the state folder from the first write after a sanitize has passed until the next sanitize.
pub(super) const USED_MARKER: &str = "used.json";

/// The module's state for a sanitize run that has ended or was interrupted.
pub(super) fn state_after_run(dossier: &RunState) -> State {
    match dossier.verdict() {
        Verdict::Pass => State::SanitizePassed,
        Verdict::Fail => State::SanitizeFailed { blocks: dossier.record.failed().count() },
        Verdict::Incomplete => State::Fail,
    }
}

/// Reads the sanitize run that the last process saved, and the medium's history. An overlay is new at each start, so a
/// run on an earlier overlay is ignored.
pub(super) fn load_at_start(
    folder: &StateFolder,
    backing: &dyn Backing,
) -> Result<(Option<Arc<RunState>>, History), OpenError> {
    let saved = StateFolder::read_dossier(folder.path())?;
    folder.read_signing_key()?;
    let real_run = saved.clone().filter(|it| !it.record.run.medium.is_overlay());
    let mut history = match (backing.is_overlay(), real_run) {
        (true, Some(_)) => {
            let why = "has the sanitize of a real medium, which a rehearsal must not replace; name another folder";
            return Err(io::Error::other(format!("the state folder {} {why}", folder.path().display())).into());
        }
        (true, None) => History::default(),
        (false, real_run) => History::read(backing, real_run).map_err(io::Error::other)?,
    };
    history.runs = history.runs.max(saved.as_ref().map_or(0, |it| it.record.run.number));
    Ok((saved.map(Arc::new), history))
}

/// The state that the medium's `history` leaves the module in. A pass is not shown for media that has been used since.
pub(super) fn saved_result(folder: &StateFolder, history: &History) -> State {
    match history.dossier.as_ref().map(state_after_run) {
        Some(State::SanitizePassed) if StateFolder::is_used_since_its_run(folder.path()) => State::Idle,
        Some(state) => state,
        None if history.unfinished.is_some() => State::Fail,
        None => State::Idle,
    }
}

impl StateFolder {
    /// Whether the module in `folder` has seen its medium written after the latest run passed.
    pub fn is_used_since_its_run(folder: &std::path::Path) -> bool {
        folder.join(USED_MARKER).exists()
    }
}

impl Media {
    /// The bad-block table and the latest run. Never waits.
    pub fn history(&self) -> Arc<History> {
        self.current.lock().history.clone()
    }

    pub(super) fn save_dossier(&self, dossier: &RunState) -> Result<(), Error> {
        self.parts.folder.save_dossier(dossier)?;
        let saved = Arc::new(dossier.clone());
        let history = Arc::new(History::after(dossier.clone()));
        let mut current = self.current.lock();
        current.saved = Some(saved);
        current.history = history;
        Ok(())
    }

    /// Reads the history of a newly arrived medium, maps out its bad blocks, and closes it if a sanitize is unfinished.
    /// Returns the medium's layers.
    pub(super) fn load_history(&self, epoch: Epoch) -> Result<Layers, Refusal> {
        let (layers, saved, previous_history) = {
            let current = self.current.lock();
            current.owner.check_epoch(epoch)?;
            (current.layers.clone(), current.saved.clone(), current.history.clone())
        };
        if self.is_overlay {
            return Ok(layers);
        }
        let backing = layers.connector.medium().or(Err(Refusal::Changed))?;
        let real_run = saved.as_deref().filter(|it| !it.record.run.medium.is_overlay()).cloned();
        let geometry_matches = |history: &History| {
            history
                .needed_geometry()
                .is_none_or(|needed| needed == self.geometry() || Some(needed) == previous_history.needed_geometry())
        };
        let found = match History::read(&*backing, real_run) {
            Ok(history) if geometry_matches(&history) => Ok(history),
            Ok(_) => Err("its physical blocks differ from the module's; restart the module".to_owned()),
            Err(error) => Err(error.to_string()),
        };
        let mut history = found.unwrap_or_else(|cause| {
            self.journal().error(format_args!("the media stays closed: {cause}"));
            self.explain(cause);
            History::closed(0)
        });
        history.runs = history.runs.max(previous_history.runs);
        let result = saved_result(&self.parts.folder, &history);
        let is_closed = history.unfinished.is_some();
        let mapped = history.volume(layers.raw);

        let mut current = self.current.lock();
        current.owner.check_epoch(epoch)?;
        let was_closed = current.owner.is_sealed();
        if is_closed || was_closed || (current.owner.holds_pass() && history.dossier.is_none()) {
            current.owner.adopt_result(result);
        }
        current.layers.mapped = mapped;
        current.history = Arc::new(history);
        let layers = current.layers.clone();
        drop(current);
        if is_closed && !was_closed {
            self.parts.setups.seal();
        } else if was_closed && !is_closed {
            self.parts.setups.unseal();
        }
        Ok(layers)
    }

    /// Notes that the medium is about to be written, so that an earlier pass is no longer shown.
    pub(super) fn note_write(&self) {
        let is_first = self.current.lock().owner.note_write();
        if is_first && let Err(error) = self.parts.folder.save_marker(USED_MARKER) {
            tracing::warn!(
                "after a restart the last sanitize may show as passed, though the media has been written: {error}"
            );
        }
    }

    /// Withdraws a sanitize's pass, unless the medium still has the completion volume that the run wrote.
    pub(super) fn withdraw_pass_if_written(&self, storage: &dyn Storage, epoch: Epoch) {
        let size = self.block_size();
        let holds_pass = self.current.lock().owner.holds_pass();
        if !holds_pass || rmm_sanitize::is_completion_volume(storage, size) {
            return;
        }
        let is_readable = storage.read_at(&mut vec![0; 2 * size.get() as usize], size.bytes()).is_ok();
        // An unreadable medium may still be unwritten, so no marker is saved, and a restart checks it again.
        if is_readable {
            self.note_write();
        } else if self.epoch() == epoch {
            self.current.lock().owner.withdraw_pass();
        }
    }
}
