//! The verdicts of one run, as they come in.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::rules::{Part, RULES, Rule};
use super::{Finding, Verdict};
use crate::error::{Error, Result};
use crate::printable;

/// The most characters of a finding's detail.
const MAX_DETAIL: usize = 200;

#[derive(Default)]
pub(super) struct Findings {
    verdicts: BTreeMap<Rule, (Verdict, String)>,
    /// Why much has been left out.
    pub gaps: Vec<String>,
}

/// Passes with `detail` if `holds`, and otherwise fails with it.
pub(super) fn pass_if(holds: bool, detail: impl Into<String>) -> Result<String> {
    if holds { Ok(detail.into()) } else { Err(Error::Refused(detail.into())) }
}

fn shortened(detail: impl Display) -> String {
    printable(&detail.to_string()).chars().take(MAX_DETAIL).collect()
}

impl Findings {
    /// Judges `rule` by `result`, and returns whether that is a pass. A rule that has failed once stays failed.
    pub fn check(&mut self, rule: Rule, result: std::result::Result<String, impl Display>) -> bool {
        let verdict = match &result {
            Ok(detail) => (Verdict::Pass, shortened(detail)),
            Err(error) => (Verdict::Fail, shortened(format_args!("{error:#}"))),
        };
        if self.verdict_on(rule) != Some(Verdict::Fail) {
            self.verdicts.insert(rule, verdict);
        }
        result.is_ok()
    }

    pub fn fail(&mut self, rule: Rule, cause: impl Display) {
        self.check(rule, Err(cause));
    }

    /// Like [`Self::check`], for a step whose value later checks need.
    pub fn require<T>(&mut self, rule: Rule, result: Result<(T, String)>) -> Option<T> {
        match result {
            Ok((value, detail)) => {
                self.check(rule, Ok::<_, Error>(detail));
                Some(value)
            }
            Err(error) => {
                self.fail(rule, error);
                None
            }
        }
    }

    pub fn verdict_on(&self, rule: Rule) -> Option<Verdict> {
        self.verdicts.get(&rule).map(|(verdict, _)| *verdict)
    }

    /// Gives the reason why `rule` is not tested, unless it has a verdict or a reason already.
    pub fn skip(&mut self, rule: Rule, why: impl Display) {
        self.verdicts.entry(rule).or_insert_with(|| (Verdict::NotTested, shortened(why)));
    }

    /// [`Self::skip`] for each rule of the `parts`.
    pub fn skip_all(&mut self, parts: &[Part], why: impl Display) {
        for (rule, ..) in RULES.iter().filter(|(_, part, ..)| parts.contains(part)) {
            self.skip(*rule, &why);
        }
    }

    /// Like [`Self::skip_all`], for a reason that the run's last line must give too.
    pub fn leave_out(&mut self, parts: &[Part], why: impl Display) {
        self.skip_all(parts, &why);
        let why = shortened(why);
        if !self.gaps.contains(&why) {
            self.gaps.push(why);
        }
    }

    /// A finding for every rule.
    pub fn list(&self) -> Vec<Finding> {
        let finding = |&(rule, part, clause, requirement): &(Rule, Part, &'static str, &'static str)| {
            let why = if let Part::Untestable(why) = part { why } else { "an earlier rule has failed" };
            let (verdict, detail) = self.verdicts.get(&rule).cloned().unwrap_or((Verdict::NotTested, why.into()));
            Finding { clause, requirement, verdict, detail }
        };
        RULES.iter().map(finding).collect()
    }
}
