//! Changes that are made at set times.

use serde::Deserialize;

use crate::{Change, Error};

const MAX_STEPS: usize = 10_000;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    pub seed: u64,
    #[serde(rename = "step", alias = "steps")]
    pub steps: Vec<Change>,
}

impl Scenario {
    /// The rules that hold for any medium.
    pub fn check(&self) -> Result<(), Error> {
        if !(1..=MAX_STEPS).contains(&self.steps.len()) {
            return Err(Error::Invalid("a scenario has 1 to 10000 steps, each under [[step]]"));
        }
        self.each_step(|step| step.at.map_or(Err(Error::Invalid("it has no time; add `at`")), |_| step.check()))
    }

    pub(crate) fn each_step(&self, check: impl Fn(&Change) -> Result<(), Error>) -> Result<(), Error> {
        let numbered = |(step, number)| check(step).map_err(|cause| Error::Step { number, cause: Box::new(cause) });
        self.steps.iter().zip(1..).try_for_each(numbered)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_step_is_named() {
        let check = |text| toml::from_str::<Scenario>(text).unwrap().check().map_err(|error| error.to_string());
        assert_eq!(check("[[step]]\nat = 0\npulled = true"), Ok(()));
        assert_eq!(check("[[step]]\nat = 0\n[[step]]\npulled = true").unwrap_err(), "step 2: it has no time; add `at`");
        assert_eq!(check("[[step]]\nat = 1\nbusy_percent = nan").unwrap_err(), "step 1: busy_percent is from 0 to 100");
        assert!(check("seed = 1").is_err());
    }
}
