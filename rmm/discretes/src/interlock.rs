//! The five control lines, and the ENABLE interlock (10.7.10 to 10.7.15 of the 2009 edition).

use std::time::{Duration, Instant};

use rmm_device::recorder::{Action, SwitchChange, Switches};

/// How long ERASE or DECLASSIFY must be active together with ENABLE.
const HOLD_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Interlock {
    pub switches: Switches,
    declassify: HoldTimer,
    erase: HoldTimer,
}

/// Times how long ERASE or DECLASSIFY has been active together with ENABLE.
#[derive(Default)]
struct HoldTimer {
    /// When the hold began. It is `None` if there is none, or if it has acted already.
    since: Option<Instant>,
}

impl HoldTimer {
    /// Whether the hold has lasted long enough to act. Returns true only once for each hold.
    fn take_if_due(&mut self, now: Instant) -> bool {
        self.since.take_if(|since| now >= *since + HOLD_TIME).is_some()
    }

    fn update(&mut self, was_held: bool, is_held: bool, now: Instant) {
        if !is_held {
            self.since = None;
        } else if !was_held {
            self.since = Some(now);
        }
    }

    fn restart(&mut self, now: Instant) {
        if self.since.is_some() {
            self.since = Some(now);
        }
    }
}

impl Interlock {
    /// Returns the actions that are due at `now`, and those that the change sets off. Each press acts once.
    pub fn apply(&mut self, change: SwitchChange, now: Instant) -> Vec<Action> {
        let is_declassify_due = self.declassify.take_if_due(now);
        let is_erase_due = self.erase.take_if_due(now);
        let old = self.switches;
        let new = Switches {
            record: change.record.unwrap_or(old.record),
            erase: change.erase.unwrap_or(old.erase),
            declassify: change.declassify.unwrap_or(old.declassify),
            enable: change.enable.unwrap_or(old.enable),
            bit: change.bit.unwrap_or(old.bit),
        };
        self.declassify.update(old.declassify && old.enable, new.declassify && new.enable, now);
        self.erase.update(old.erase && old.enable, new.erase && new.enable, now);
        self.switches = new;

        let mut actions = Vec::new();
        if old.record && !new.record {
            actions.push(Action::Stop);
        }
        if is_declassify_due {
            actions.push(Action::Declassify);
        } else if is_erase_due {
            actions.push(Action::Erase);
        }
        if new.bit && !old.bit {
            actions.push(Action::Bit);
        }
        if new.record && !old.record {
            actions.push(Action::Record);
        }
        actions
    }

    /// Restarts the running holds at `now`, for a caller that does not know the switches' earlier positions.
    pub(crate) fn restart_holds(&mut self, now: Instant) {
        self.declassify.restart(now);
        self.erase.restart(now);
    }

    /// The time by which every running hold is due, when [`Self::apply`] should be called again.
    pub fn deadline(&self) -> Option<Instant> {
        self.declassify.since.max(self.erase.since).map(|since| since + HOLD_TIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step is a time in milliseconds, and the positions of ERASE and ENABLE from then on.
    fn count_erasures(steps: &[(u64, bool, bool)]) -> usize {
        let mut interlock = Interlock::default();
        let start = Instant::now();
        let step = |&(at, erase, enable)| {
            let change = SwitchChange { erase: Some(erase), enable: Some(enable), ..SwitchChange::default() };
            interlock.apply(change, start + Duration::from_millis(at))
        };
        let actions: Vec<_> = steps.iter().flat_map(step).collect();
        assert!(actions.iter().all(|action| *action == Action::Erase), "{actions:?}");
        actions.len()
    }

    #[test]
    fn an_erase_takes_both_switches_together_for_100_ms() {
        assert_eq!(count_erasures(&[(0, true, false), (5000, false, false)]), 0);
        assert_eq!(count_erasures(&[(0, false, true), (5000, false, false)]), 0);
        assert_eq!(count_erasures(&[(0, true, true), (99, false, false), (5000, false, false)]), 0);
        assert_eq!(count_erasures(&[(0, true, false), (500, true, true), (599, false, true), (5000, false, false)]), 0);
        assert_eq!(count_erasures(&[(0, true, true), (60, true, false), (61, true, true), (160, false, false)]), 0);
        assert_eq!(count_erasures(&[(0, true, true), (100, false, false)]), 1);
        assert_eq!(count_erasures(&[(0, true, true), (100, true, true), (900, true, true), (5000, false, false)]), 1);
    }
}
