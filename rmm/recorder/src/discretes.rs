//! What the switches do, and the lamps of table 10-10 in the 2009 edition.

use std::sync::Arc;
use std::time::Instant;

use rmm_device::{Error, State};
use rmm_volume::ConfigurationFile;
use serde::Serialize;

use crate::switches::Action;
use crate::{Change, Recorder, Switches};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Lamp {
    Off,
    On,
    Flash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Lamps {
    pub erase: Lamp,
    pub record: Lamp,
    pub fault: Lamp,
    pub bit: Lamp,
    pub declassify: Lamp,
}

impl Recorder {
    /// Never waits.
    pub fn switches(&self) -> Switches {
        self.switches.lock().switches
    }

    /// The switches move even if the module refuses what they ask.
    pub fn set_switches(self: &Arc<Self>, change: Change) -> Result<(), Error> {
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
                let _ = rmm_net::off_thread(move || recorder.set_switches(Change::default())).await;
            });
        }
        let mut outcome = Ok(());
        for action in actions {
            let result = self.act(action);
            let said = result.as_ref().map_or_else(|error| format!("refused: {error}"), |()| "done".into());
            self.device.journal().note(format_args!("discrete {action:?}: {said}"));
            (self.settings.on_discrete)();
            outcome = outcome.and(result);
        }
        outcome
    }

    fn act(&self, action: Action) -> Result<(), Error> {
        match action {
            Action::Stop => self.stop_recording().unwrap_or(Ok(())),
            Action::Record if self.take().is_some() => Ok(()),
            Action::Record => self.record(None),
            Action::Bit => self.device.self_test().map(drop),
            Action::Erase => self.device.erase().map(drop),
            Action::Declassify => self.device.sanitize(Default::default()).map(drop),
        }
    }

    pub fn lamps(&self) -> Lamps {
        let status = self.device.peek_status();
        let lamp = |is_on| if is_on { Lamp::On } else { Lamp::Off };
        let is_recording = status.state.is_recording();
        let is_erased = self.device.volume().ok().flatten().is_some_and(|volume| {
            let kept = ConfigurationFile::SetupRmm.name();
            volume.catalog.files().iter().all(|file| file.name == kept)
        });
        let is_unready = status.state.progress().is_none() && self.device.disk().is_err();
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
