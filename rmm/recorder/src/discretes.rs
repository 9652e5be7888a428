//! The recorder's discrete switches, set through the API or by physical wires.

use std::sync::Arc;
use std::time::Instant;

use rmm_device::Error;
use rmm_device::recorder::{Action, Lamps, SwitchChange, Switches};

use crate::Recorder;

impl Recorder {
    /// The switch positions. A switch is on if it is on in the API or on its wire. Never waits.
    pub fn switches(&self) -> Switches {
        let interlock = self.switches.lock();
        let api_switches: [bool; 5] = interlock.switches.into();
        let wired_switches: [bool; 5] = (*self.wired_switches.lock()).into();
        std::array::from_fn(|n| api_switches[n] || wired_switches[n]).into()
    }

    /// Changes the API switches and runs the resulting actions. The switches move even if an action is refused.
    pub fn set_switches(self: &Arc<Self>, change: SwitchChange) -> Result<(), Error> {
        let mut interlock = self.switches.lock();
        let old_deadline = interlock.deadline();
        let mut actions = interlock.apply(change, Instant::now());
        let new_deadline = interlock.deadline();
        drop(interlock);
        if let Some(deadline) = new_deadline
            && new_deadline > old_deadline
        {
            let recorder = self.clone();
            self.runtime.spawn(async move {
                tokio::time::sleep_until(deadline.into()).await;
                // A refused action is already logged in the journal.
                let _ = rmm_net::off_thread(move || recorder.set_switches(SwitchChange::default())).await;
            });
        }
        // The API cannot stop a recording while the wired RECORD switch is on (10.7.4).
        actions.retain(|action| *action != Action::Stop || !self.wired_switches.lock().record);
        self.run_actions(actions)
    }

    /// Stores the wired switches' `positions` and runs their `actions`. The wires have their own interlock, so ENABLE
    /// and the switch that it enables must both be wired.
    pub(crate) fn set_wired(&self, positions: Switches, actions: Vec<Action>) -> Result<(), Error> {
        *self.wired_switches.lock() = positions;
        self.run_actions(actions)
    }

    fn run_actions(&self, actions: Vec<Action>) -> Result<(), Error> {
        let set_recording = |is_wanted: bool| {
            if !is_wanted {
                self.stop_recording().unwrap_or(Ok(()))
            } else if self.open_recording().is_none() {
                self.record(None)
            } else {
                Ok(())
            }
        };
        let mut outcome = Ok(());
        for action in actions {
            let result = rmm_discretes::carry_out(action, &self.media, &self.journal, set_recording);
            (self.settings.on_discrete)();
            outcome = outcome.and(result);
        }
        outcome
    }

    pub fn lamps(&self) -> Lamps {
        rmm_discretes::lamps(&self.media, self.health.status(self.media.state()), self.switches().record)
    }
}
