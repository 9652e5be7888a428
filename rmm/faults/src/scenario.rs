//! Scenarios: fault changes that are applied at set times.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Change, Error, Step};

const MAX_STEPS: usize = 10_000;

/// The contents of a scenario file: a random seed and timed steps.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[schemars(rename = "Scenario")]
pub struct Script {
    pub seed: u64,
    #[serde(rename = "step", alias = "steps")]
    #[schemars(rename = "steps", length(min = 1, max = MAX_STEPS))]
    pub steps: Vec<Step>,
}

/// A [`Script`] without stream faults.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    pub seed: u64,
    #[serde(rename = "step", alias = "steps")]
    pub steps: Vec<Change>,
}

impl From<Scenario> for Script {
    fn from(Scenario { seed, steps }: Scenario) -> Self {
        Self { seed, steps: steps.into_iter().map(Step::from).collect() }
    }
}

impl Scenario {
    /// Checks the limits that do not depend on the medium.
    pub fn check(&self) -> Result<(), Error> {
        Script::from(self.clone()).check()
    }
}

impl Script {
    /// Checks the limits that do not depend on the medium.
    pub fn check(&self) -> Result<(), Error> {
        if !(1..=MAX_STEPS).contains(&self.steps.len()) {
            return Err(Error::Invalid("a scenario has 1 to 10000 steps, each under [[step]]"));
        }
        self.each_step(|step| match step.change.at {
            Some(_) => step.check(),
            None => Err(Error::Invalid("it has no time; add `at`")),
        })
    }

    /// Calls `check` on each step, and returns the first error with the step's number added.
    pub fn each_step(&self, check: impl Fn(&Step) -> Result<(), Error>) -> Result<(), Error> {
        for (step, number) in self.steps.iter().zip(1..) {
            check(step).map_err(|cause| Error::Step { number, cause: Box::new(cause) })?;
        }
        Ok(())
    }

    /// Returns the steps sorted by time, preceded by a step at time 0 that sets the seed.
    pub fn into_steps(mut self) -> Vec<Step> {
        self.steps.sort_by_key(Step::time);
        self.steps.insert(0, Change { seed: Some(self.seed), ..Change::default() }.into());
        self.steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_step_is_named() {
        let check = |text| toml::from_str::<Script>(text).unwrap().check().map_err(|error| error.to_string());
        assert_eq!(check("[[step]]\nat = 0\npulled = true"), Ok(()));
        assert_eq!(check("[[step]]\nat = 0\n[[step]]\npulled = true").unwrap_err(), "step 2: it has no time; add `at`");
        assert_eq!(check("[[step]]\nat = 1\nbusy_percent = nan").unwrap_err(), "step 1: busy_percent is from 0 to 100");
        assert_eq!(
            check("[[step]]\nat = 1\nstream.loss_percent = 101").unwrap_err(),
            "step 1: a stream's percentages are from 0 to 100"
        );
        assert!(check("seed = 1").is_err());
    }
}
