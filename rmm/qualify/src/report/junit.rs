//! A report as JUnit XML, with a test case for each scenario.

use std::io;
use std::time::Duration;

use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::{Report, ScenarioResult, Verdict};

impl Report {
    pub fn junit(&self) -> io::Result<String> {
        let mut suite = TestSuite::new(self.station_text());
        suite.add_test_cases(self.scenarios.iter().map(case));
        // A CI server must not show green for a run that was cut short, or that judged nothing.
        if !self.has_passed() && !self.scenarios.iter().any(|result| result.verdict.is_bad()) {
            let mut status = TestCaseStatus::non_success(NonSuccessKind::Error);
            status.set_message(self.headline());
            suite.add_test_case(TestCase::new("the run as a whole", status));
        }
        let mut report = quick_junit::Report::new("rmm qualify");
        report.add_test_suite(suite);
        rmm_journal::well_formed_xml(&report)
    }
}

fn case(result: &ScenarioResult) -> TestCase {
    let mut status = match result.verdict {
        Verdict::Lost | Verdict::Fail => TestCaseStatus::non_success(NonSuccessKind::Failure),
        Verdict::Pass => TestCaseStatus::success(),
        Verdict::Skipped => TestCaseStatus::skipped(),
    };
    status.set_message(result.reason.as_str());
    if result.verdict.is_bad() {
        status.set_type(result.verdict.to_string()).set_description(result.details().join("\n"));
    }
    let mut case = TestCase::new(result.scenario.name, status);
    case.set_classname("qualify").set_time(Duration::from_secs_f64(result.seconds));
    if !result.notes.is_empty() {
        case.set_system_out(result.notes.join("\n"));
    }
    case
}
