//! Inspections as JUnit XML, with a suite for each recording and a test case for each check.

use std::io::Write;
use std::path::Path;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};
use rmm_cartridge::image::InspectedFiles;
use rmm_flight::{Check, Inspection, Waiver};
use rmm_jobs::text_file;

use super::one::{fault_line, waived_line, warning_line};

/// The most findings that a case lists.
const MAX_LINES: usize = 100;

pub fn write(path: &Path, suites: Vec<TestSuite>) -> anyhow::Result<()> {
    let mut report = Report::new("rmm inspect");
    report.add_test_suites(suites);
    text_file::replace(path, "JUnit report", |file| file.write_all(rmm_journal::well_formed_xml(&report)?.as_bytes()))
}

pub fn suites(found: &InspectedFiles, waivers: &[Waiver]) -> Vec<TestSuite> {
    let mut suites = Vec::new();
    for file in &found.files {
        suites.push(match &file.result {
            Ok(inspection) => suite(&file.name, inspection, waivers),
            Err(error) => failed_suite(&file.name, "The file can be read", std::slice::from_ref(error)),
        });
    }
    if !found.faults.is_empty() {
        suites.push(container_suite(&found.faults));
    }
    suites
}

/// The suite for the `faults` of volumes and folders, of which there is at least one.
pub fn container_suite(faults: &[String]) -> TestSuite {
    failed_suite("volumes and folders", "10.5.2: Every recording can be found", faults)
}

pub fn suite(name: &str, inspection: &Inspection, waivers: &[Waiver]) -> TestSuite {
    let mut suite = TestSuite::new(name);
    suite.add_test_cases(Check::all().map(|check| case(check, inspection, waivers)));
    suite
}

fn failed_suite(name: &str, demand: &str, lines: &[String]) -> TestSuite {
    let mut suite = TestSuite::new(name);
    suite.add_test_case(TestCase::new(demand, failure(&lines[0], lines)));
    suite
}

fn failure(message: &str, lines: &[String]) -> TestCaseStatus {
    let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
    status.set_message(message).set_description(lines.join("\n"));
    status
}

fn skipped(why: &str) -> TestCaseStatus {
    let mut status = TestCaseStatus::skipped();
    status.set_message(why);
    status
}

fn case(check: Check, inspection: &Inspection, waivers: &[Waiver]) -> TestCase {
    let faults =
        inspection.faults.iter().filter(|it| Check::Fault(it.kind) == check).map(|it| fault_line(it, inspection));
    let warnings = inspection.warnings.iter().filter(|it| it.kind == check).map(warning_line);
    let lines: Vec<_> = faults.chain(warnings).take(MAX_LINES).collect();
    let status = if let Some(count) = inspection.counts.get(&check) {
        failure(lines.first().unwrap_or(&format!("{count} findings, which are not listed")), &lines)
    } else if let Some(waiver) = waivers.iter().find(|waiver| waiver.check == check) {
        skipped(&format!("waived: {}", waiver.reason.as_deref().unwrap_or("no reason is given")))
    } else if inspection.judged.contains(&check) {
        TestCaseStatus::success()
    } else {
        skipped("the recording has nothing that this check is about")
    };
    let mut case = TestCase::new(format!("{}: {}", check.clause(), check.demand()), status);
    let waived: Vec<_> =
        inspection.waived.iter().filter(|it| it.finding.kind == check).map(waived_line).take(MAX_LINES).collect();
    if !waived.is_empty() {
        case.set_system_out(waived.join("\n"));
    }
    case.set_classname(check.name());
    case
}
