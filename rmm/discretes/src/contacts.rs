//! Debounces switch samples and turns them into actions. The caller supplies the time, and no I/O happens here.
//!
//! RECORD and BIT act once they have been steady for the debounce time. After an erase or a sanitize has begun, its
//! switch must be open for that long before it can act again.

use std::time::{Duration, Instant};

use rmm_device::recorder::{Action, SwitchChange, Switches};

use crate::Interlock;

/// The longest gap between samples across which a switch still counts as held.
const MAX_SAMPLE_GAP: Duration = Duration::from_millis(40);

#[derive(Clone, Copy)]
struct Contact {
    /// Whether the contact was closed at the last sample.
    is_closed: bool,
    /// When `is_closed` last changed.
    since: Instant,
    /// The debounced position.
    is_on: bool,
    /// Whether the contact has been open since the start, and since it last triggered an erase or a sanitize.
    is_released: bool,
}

impl Contact {
    fn sample(&mut self, is_closed: bool, now: Instant, debounce: Duration) {
        if self.is_closed != is_closed {
            self.is_closed = is_closed;
            self.since = now;
        }
        if now >= self.since + debounce {
            self.is_on = is_closed;
            self.is_released |= !is_closed;
        }
    }

    fn is_open_and_released(self) -> bool {
        !self.is_closed && !self.is_on && self.is_released
    }
}

/// The debounced state of the five switches. A momentary switch that is closed at the start does nothing until it has
/// been open, so that a short circuit or a wrong polarity erases nothing. RECORD is a toggle, and counts from the
/// start.
pub(crate) struct Contacts {
    /// The contacts, in the order of the fields of [`Switches`].
    contacts: [Contact; 5],
    debounce: Duration,
    interlock: Interlock,
    /// Whether ERASE, DECLASSIFY and ENABLE have all been open at once. With a wrong polarity, each can look open
    /// in its turn.
    were_all_open: bool,
    last_sample: Instant,
}

impl Contacts {
    pub fn new(debounce: Duration, now: Instant) -> Self {
        let contacts = [Contact { is_closed: true, since: now, is_on: false, is_released: false }; 5];
        Self { contacts, debounce, interlock: Interlock::default(), were_all_open: false, last_sample: now }
    }

    pub fn positions(&self) -> Switches {
        self.contacts.map(|contact| contact.is_on).into()
    }

    pub fn sample(&mut self, closed: [bool; 5], now: Instant) -> Vec<Action> {
        let has_gap = now > self.last_sample + MAX_SAMPLE_GAP;
        self.last_sample = now;
        if has_gap {
            self.interlock.restart_holds(now);
            for contact in &mut self.contacts {
                contact.since = now;
            }
        }
        for (contact, level) in self.contacts.iter_mut().zip(closed) {
            contact.sample(level, now, self.debounce);
        }
        let [record, erase, declassify, enable, bit] = self.contacts;
        self.were_all_open |=
            erase.is_open_and_released() && declassify.is_open_and_released() && enable.is_open_and_released();
        // ERASE, DECLASSIFY and ENABLE are not debounced: they must stay closed for the interlock's hold time, which
        // outlasts any bounce.
        let is_held = |contact: Contact| contact.is_closed && contact.is_released && self.were_all_open;
        let erase = is_held(erase);
        let declassify = is_held(declassify);
        let enable = is_held(enable);
        let change = SwitchChange {
            record: Some(record.is_on),
            erase: Some(erase),
            declassify: Some(declassify),
            enable: Some(enable),
            bit: Some(bit.is_on && bit.is_released),
        };
        let mut actions = self.interlock.apply(change, now);
        // The interlock assumes that a switch was closed until this sample, but it may have opened just after the
        // previous sample.
        actions.retain(|action| match action {
            Action::Erase => erase && enable,
            Action::Declassify => declassify && enable,
            _ => true,
        });
        if actions.iter().any(|action| matches!(action, Action::Erase | Action::Declassify)) {
            let [_, erase, declassify, ..] = &mut self.contacts;
            erase.is_released = false;
            declassify.is_released = false;
        }
        actions
    }
}

#[cfg(test)]
mod tests {
    use Action::*;

    use super::*;

    /// Plays `steps`, and returns each action with its time. Each step has a time in milliseconds, and the initials of
    /// the contacts that are closed from then on: Record, Erase, Declassify, eNable and Bit. With "?" no sample is
    /// taken.
    fn actions(steps: &[(u64, &str)]) -> Vec<(u64, Action)> {
        let start = Instant::now();
        let mut contacts = Contacts::new(Duration::from_millis(20), start);
        let mut found = Vec::new();
        for at in (0..3000).step_by(2) {
            let closed = steps.iter().rfind(|(from, _)| *from <= at).map_or("", |(_, closed)| closed);
            if closed == "?" {
                continue;
            }
            let levels = ['R', 'E', 'D', 'N', 'B'].map(|initial| closed.contains(initial));
            for action in contacts.sample(levels, start + Duration::from_millis(at)) {
                found.push((at, action));
            }
        }
        found
    }

    #[test]
    fn a_bouncing_switch_acts_once_and_a_spike_not_at_all() {
        let press = [(100, "RB"), (102, ""), (106, "RB"), (110, ""), (112, "RB")];
        let release = [(500, ""), (504, "RB"), (510, ""), (800, "RB"), (818, "")];
        assert_eq!(actions(&[press, release].concat()), [(132, Bit), (132, Record), (530, Stop)]);
        assert_eq!(actions(&[(100, "R"), (500, ""), (518, "R")]), [(120, Record)]);
    }

    #[test]
    fn destroying_takes_enable_and_100_ms_without_a_break() {
        assert_eq!(actions(&[(100, "EN"), (202, "")]), [(200, Erase)]);
        assert_eq!(actions(&[(100, "N"), (400, "DN")]), [(500, Declassify)]);
        assert_eq!(actions(&[(100, "EDN")]), [(200, Declassify)]);
        assert_eq!(actions(&[(100, "ED"), (1000, "N"), (2000, "EN"), (2098, "")]), []);
        assert_eq!(actions(&[(100, "EN"), (190, "E"), (192, "EN"), (280, "")]), []);
    }

    #[test]
    fn a_switch_that_is_held_on_acts_again_only_after_a_release() {
        assert_eq!(actions(&[(100, "DN"), (900, "N"), (904, "DN"), (1500, "D"), (1800, "DN")]), [(200, Declassify)]);
        assert_eq!(actions(&[(100, "DN"), (900, "N"), (1000, "DN")]), [(200, Declassify), (1100, Declassify)]);
    }

    #[test]
    fn of_the_switches_that_are_closed_at_the_start_only_record_acts() {
        assert_eq!(actions(&[(0, "REDNB")]), [(20, Record)]);
        // With the wrong polarity, pressing and releasing ERASE alone looks like this.
        assert_eq!(actions(&[(0, "EDN"), (500, "DN"), (900, "EDN")]), []);
        assert_eq!(actions(&[(0, "EDN"), (500, "ED"), (900, "EDN"), (1500, "DN"), (1900, "EDN")]), []);
        assert_eq!(actions(&[(0, "EN"), (500, ""), (900, "EN")]), [(1000, Erase)]);
    }

    #[test]
    fn a_hold_that_nobody_watched_does_not_count() {
        assert_eq!(actions(&[(100, "EN"), (110, "?"), (900, "")]), []);
        assert_eq!(actions(&[(100, "EN"), (162, "?"), (200, "")]), []);
        assert_eq!(actions(&[(100, "EN"), (110, "?"), (900, "EN"), (950, "")]), []);
        assert_eq!(actions(&[(100, "EN"), (110, "?"), (900, "EN")]), [(1000, Erase)]);
    }
}
