//! The list of deviations, and its form as JUnit XML.

use std::io;

use jiff::Timestamp;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};
use serde::Serialize;

use crate::Rule;

/// Further kinds of one rule's deviations are counted together.
const MAX_PER_RULE: usize = 50;
const OTHERS: &str = "others";

/// One thing that one host did, however often.
#[derive(Clone, Debug, Serialize)]
pub struct Deviation {
    #[serde(flatten)]
    pub rule: Rule,
    pub service: &'static str,
    /// The host's address, without its port.
    pub host: String,
    pub detail: String,
    pub count: u64,
    pub first: Timestamp,
    pub last: Timestamp,
}

/// Adds `new` to `list`, and says whether it is the first of its kind.
pub(crate) fn merge(list: &mut Vec<Deviation>, mut new: Deviation) -> bool {
    let place = |list: &[Deviation], new: &Deviation| {
        list.iter().position(|old| (old.rule.name, &old.host, &old.detail) == (new.rule.name, &new.host, &new.detail))
    };
    if place(list, &new).is_none() && list.iter().filter(|old| old.rule == new.rule).count() >= MAX_PER_RULE {
        (new.host, new.detail) = (OTHERS.into(), OTHERS.into());
    }
    match place(list, &new) {
        Some(at) => {
            (list[at].count, list[at].last) = (list[at].count + 1, new.last);
            false
        }
        None => {
            list.push(new);
            true
        }
    }
}

/// A test case for each rule, which fails if a host broke it. With no `sessions` there was nothing
/// to judge, and every case is skipped.
pub fn junit(module: &str, sessions: u64, deviations: &[Deviation]) -> io::Result<String> {
    let case = |rule: &Rule| {
        let line = |it: &Deviation| format!("{} over {}: {} ({} times)\n", it.host, it.service, it.detail, it.count);
        let found: String = deviations.iter().filter(|it| it.rule == *rule).map(line).collect();
        let mut status = match (found.lines().next(), sessions) {
            (Some(_), _) => TestCaseStatus::non_success(NonSuccessKind::Failure),
            (None, 0) => TestCaseStatus::skipped(),
            (None, _) => TestCaseStatus::success(),
        };
        status.set_message(found.lines().next().unwrap_or("no host connected")).set_description(found.as_str());
        let mut case = TestCase::new(format!("{}: {}", rule.clause, rule.requirement), status);
        case.set_classname(rule.name);
        case
    };
    let (mut report, mut suite) = (Report::new("IRIG 106 Chapter 10 host"), TestSuite::new(module));
    suite.add_test_cases(Rule::ALL.iter().map(case));
    report.add_test_suite(suite).to_string().map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use crate::{Journal, Rule};

    #[test]
    fn a_flood_of_one_rule_is_counted_and_leaves_room_for_the_others() {
        let journal = Journal::new();
        let host = journal.connect("ftp", "127.0.0.1:1");
        (0..1000).for_each(|n| host.deviates(Rule::FTP_FORBIDDEN, format_args!("DELE {n}")));
        host.deviates(Rule::FTP_TYPE, "RETR");
        let list = journal.deviations();
        assert_eq!((list.len(), list.iter().map(|it| it.count).sum::<u64>()), (52, 1001));
        assert_eq!(list[51].rule.name, "ftp-not-binary");
    }
}
