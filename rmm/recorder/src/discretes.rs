//! The recorder's discrete switches, set through the API or by physical wires.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_device::recorder::{Action, Lamps, SwitchChange, Switches};
use rmm_device::{Epoch, Error, Refusal};

use crate::Recorder;

/// How often we look for a new cartridge, on which the API's RECORD switch is to record.
const CARTRIDGE_POLL: Duration = Duration::from_millis(100);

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

    /// One whole press of the API's ERASE or DECLASSIFY, after which ENABLE springs back.
    pub(crate) fn press_if_unchanged(&self, action: Action, ticket: &str) -> Result<(), Error> {
        let was_enabled = std::mem::take(&mut self.switches.lock().switches.enable);
        if !was_enabled {
            return Err(std::io::Error::new(std::io::ErrorKind::InvalidInput, "ENABLE is off").into());
        }
        let result = rmm_discretes::clear_if_unchanged(action, ticket, &self.media, &self.journal);
        (self.settings.on_discrete)();
        result
    }

    /// Takes the position of the API's RECORD switch from the recorder of the disk that was served before.
    #[doc(hidden)]
    pub fn inherit_record_switch(&self, previous: &Self) {
        self.switches.lock().switches.record = previous.switches.lock().switches.record;
    }

    /// RECORD is a toggle, so it also applies to a cartridge that is put in or mounted while it is on. The wired
    /// switch's own loop does the same.
    pub(crate) async fn record_on_new_cartridges(self: &Arc<Self>) {
        let mut last_seen: Option<Epoch> = None;
        loop {
            tokio::time::sleep(CARTRIDGE_POLL).await;
            let epoch = self.media.epoch();
            if self.media.disk().err() == Some(Refusal::NoMedia) {
                last_seen = None;
                continue;
            }
            let is_new = last_seen.replace(epoch).is_none_or(|earlier| epoch.inserted_since(earlier));
            if is_new && self.switches.lock().switches.record {
                let recorder = self.clone();
                // A refused action is already logged in the journal.
                let _ = rmm_net::off_thread(move || recorder.record_while_switch_is_on()).await;
            }
        }
    }

    fn is_recording(&self) -> bool {
        self.open_recording().is_some() && self.media.state().is_recording()
    }

    fn record_while_switch_is_on(&self) -> Result<(), Error> {
        // The switch may have been closed since the cartridge came, and must not act twice.
        if self.is_recording() {
            return Ok(());
        }
        self.run_actions(vec![Action::Record])?;
        // The switch may have been opened before there was a recording to stop.
        if self.switches().record { Ok(()) } else { self.run_actions(vec![Action::Stop]) }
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
            } else if self.is_recording() {
                Ok(())
            } else {
                self.record(None)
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
