//! The five control lines, and the ENABLE interlock (10.7.10 to 10.7.15 of the 2009 edition).

use std::time::{Duration, Instant};

use rmm_device::recorder::{Action, SwitchChange, Switches};

/// How long ERASE or DECLASSIFY must be active together with ENABLE.
const HOLD: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Interlock {
    pub switches: Switches,
    /// Since when DECLASSIFY, and ERASE, have been enabled without having acted.
    armed: [Option<Instant>; 2],
}

/// Whether DECLASSIFY, and ERASE, are active together with ENABLE.
fn enabled(switches: Switches) -> [bool; 2] {
    [switches.declassify && switches.enable, switches.erase && switches.enable]
}

impl Interlock {
    /// What is due at `now`, and what the change sets off. Each press acts once.
    pub fn apply(&mut self, change: SwitchChange, now: Instant) -> Vec<Action> {
        let [declassify, erase] = self.armed.each_mut().map(|it| it.take_if(|since| now >= *since + HOLD).is_some());
        let old = self.switches;
        let new = Switches {
            record: change.record.unwrap_or(old.record),
            erase: change.erase.unwrap_or(old.erase),
            declassify: change.declassify.unwrap_or(old.declassify),
            enable: change.enable.unwrap_or(old.enable),
            bit: change.bit.unwrap_or(old.bit),
        };
        for (n, armed) in self.armed.iter_mut().enumerate() {
            *armed = if enabled(old)[n] { *armed } else { Some(now) }.filter(|_| enabled(new)[n]);
        }
        self.switches = new;
        let actions = [
            (old.record && !new.record, Action::Stop),
            (declassify, Action::Declassify),
            (erase && !declassify, Action::Erase),
            (new.bit && !old.bit, Action::Bit),
            (new.record && !old.record, Action::Record),
        ];
        actions.into_iter().filter_map(|(is_due, action)| is_due.then_some(action)).collect()
    }

    /// For a caller that does not know what the switches did before `now`.
    pub(crate) fn start_holds_again(&mut self, now: Instant) {
        for since in self.armed.iter_mut().flatten() {
            *since = now;
        }
    }

    /// When to look again.
    pub fn deadline(&self) -> Option<Instant> {
        self.armed.into_iter().flatten().max().map(|since| since + HOLD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step is a time in milliseconds, and the positions of ERASE and ENABLE from then on.
    fn erasures(steps: &[(u64, bool, bool)]) -> usize {
        let mut interlock = Interlock::default();
        let start = Instant::now();
        let step = |&(at, erase, enable)| {
            let change = SwitchChange { erase: Some(erase), enable: Some(enable), ..SwitchChange::default() };
            interlock.apply(change, start + Duration::from_millis(at))
        };
        steps.iter().flat_map(step).inspect(|action| assert_eq!(*action, Action::Erase)).count()
    }

    #[test]
    fn an_erase_takes_both_switches_together_for_100_ms() {
        assert_eq!(erasures(&[(0, true, false), (5000, false, false)]), 0);
        assert_eq!(erasures(&[(0, false, true), (5000, false, false)]), 0);
        assert_eq!(erasures(&[(0, true, true), (99, false, false), (5000, false, false)]), 0);
        assert_eq!(erasures(&[(0, true, false), (500, true, true), (599, false, true), (5000, false, false)]), 0);
        assert_eq!(erasures(&[(0, true, true), (60, true, false), (61, true, true), (160, false, false)]), 0);
        assert_eq!(erasures(&[(0, true, true), (100, false, false)]), 1);
        assert_eq!(erasures(&[(0, true, true), (100, true, true), (900, true, true), (5000, false, false)]), 1);
    }
}
