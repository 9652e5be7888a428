//! What the switches do, and the lamps of table 10-10 in the 2009 edition.

use std::sync::Arc;
use std::time::Instant;

use rmm_device::recorder::{Lamp, Lamps, SwitchChange, Switches};
use rmm_device::{Error, State};
use rmm_volume::ConfigurationFile;

use crate::Recorder;
use crate::switches::Action;

impl Recorder {
    /// Never waits.
    pub fn switches(&self) -> Switches {
        self.switches.lock().switches
    }

    /// The switches move even if the module refuses what they ask.
    pub fn set_switches(self: &Arc<Self>, change: SwitchChange) -> Result<(), Error> {
        let (actions, deadlines) = {
            let mut interlock = self.switches.lock();
            let old = interlock.deadline();
            (interlock.apply(change, Instant::now()), [old, interlock.deadline()])
        };
        if let Some(deadline) = deadlines[1].filter(|new| Some(*new) > deadlines[0]) {
            let recorder = self.clone();
            self.runtime.spawn(async move {
                tokio::time::sleep_until(deadline.into()).await;
                // A refusal is in the journal.
                let _ = rmm_net::off_thread(move || recorder.set_switches(SwitchChange::default())).await;
            });
        }
        let mut outcome = Ok(());
        for action in actions {
            let result = self.act(action);
            let said = result.as_ref().map_or_else(|error| format!("refused: {error}"), |()| "done".into());
            self.journal.note(format_args!("discrete {action:?}: {said}"));
            (self.settings.on_discrete)();
            outcome = outcome.and(result);
        }
        outcome
    }

    fn act(&self, action: Action) -> Result<(), Error> {
        match action {
            Action::Stop => self.stop_recording().unwrap_or(Ok(())),
            Action::Record if self.open_recording().is_some() => Ok(()),
            Action::Record => self.record(None),
            Action::Bit => self.media.self_test().map(drop),
            Action::Erase => self.media.erase().map(drop),
            Action::Declassify => self.media.sanitize(Default::default()).map(drop),
        }
    }

    pub fn lamps(&self) -> Lamps {
        let status = self.health.status(self.media.state());
        let lamp = |is_on| if is_on { Lamp::On } else { Lamp::Off };
        let is_recording = status.state.is_recording();
        let is_erased = self.media.volume().ok().flatten().is_some_and(|volume| {
            let kept = ConfigurationFile::SetupRmm.name();
            volume.catalog.files().iter().all(|file| file.name == kept)
        });
        let is_unready = status.state.progress().is_none() && self.media.disk().is_err();
        let has_failed = status.critical > 0 || status.state == State::Fail;
        Lamps {
            erase: if matches!(status.state, State::Erase(_)) { Lamp::Flash } else { lamp(is_erased) },
            record: lamp(is_recording),
            fault: lamp(is_unready || has_failed || (self.switches().record && !is_recording)),
            bit: lamp(matches!(status.state, State::Bit(_))),
            declassify: match status.state {
                State::Sanitize(_) => Lamp::Flash,
                state => lamp(state == State::SanitizePassed),
            },
        }
    }
}
