//! A verdict as JUnit XML, with a test case for each rule.

use std::io;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use crate::{Deviation, Rule, Verdict};

/// Formats `deviations` as JUnit XML. With no `sessions` there was nothing to judge, and every case is skipped.
/// [`crate::Journal::junit`] also knows which services the hosts have used.
pub fn junit(module: &str, sessions: u64, deviations: &[Deviation]) -> io::Result<String> {
    report(module, &Verdict { deviations: deviations.into(), ..Verdict::default() }, |_| sessions > 0)
}

/// Formats `verdict` as JUnit XML. A case passes only if its rule `was_exercised`, which means that some host has used
/// the feature that the rule covers.
pub(crate) fn report(module: &str, verdict: &Verdict, was_exercised: impl Fn(Rule) -> bool) -> io::Result<String> {
    let mut report = Report::new("IRIG 106 Chapter 10 host");
    let mut suite = TestSuite::new(module);
    suite.add_test_cases(Rule::ALL.iter().map(|&rule| case(rule, verdict, was_exercised(rule))));
    suite.add_test_cases(unread_case(verdict));
    well_formed_xml(report.add_test_suite(suite))
}

/// Formats `report` as XML that is well-formed, whatever characters its texts have.
#[doc(hidden)]
pub fn well_formed_xml(report: &Report) -> io::Result<String> {
    let xml = report.to_string().map_err(io::Error::other)?;
    // The markup has none of these, so one pass over the document mends every name, attribute and text.
    Ok(xml.replace(is_forbidden_in_xml, "\u{FFFD}"))
}

/// Whether XML 1.0 (2.2) has no way to write `c`, not even as a character reference.
fn is_forbidden_in_xml(c: char) -> bool {
    !matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

fn line(deviation: &Deviation) -> String {
    let Deviation { host, service, detail, count, .. } = deviation;
    let times = if *count == 1 { "once".into() } else { format!("{count} times") };
    format!("{host} over {service}: {detail} ({times})")
}

/// A line that begins with `label` for each deviation from `rule` in `list`.
fn lines<'a>(rule: Rule, list: impl Iterator<Item = &'a Deviation>, label: &str) -> String {
    list.filter(|it| it.rule == rule).map(|it| format!("{label}{}\n", line(it))).collect()
}

/// A case for the files that hosts have erased unread, if there are any. It neither passes nor fails.
fn unread_case(verdict: &Verdict) -> Option<TestCase> {
    let rule = Rule::ERASED_UNREAD;
    let notes = || verdict.notes.iter().map(|it| &it.what);
    let first = notes().find(|it| it.rule == rule)?;
    let mut status = TestCaseStatus::skipped();
    status.set_message(format!("note: {}", line(first)));
    let mut case = TestCase::new(format!("{}: {}", rule.clause, rule.requirement), status);
    case.set_classname(rule.name).set_system_out(lines(rule, notes(), "note: "));
    Some(case)
}

fn case(rule: Rule, verdict: &Verdict, was_exercised: bool) -> TestCase {
    let notes =
        |granted, label| lines(rule, verdict.notes.iter().filter(|it| it.granted == granted).map(|it| &it.what), label);
    let failures = lines(rule, verdict.deviations.iter(), "");
    let granted = notes(true, "note, granted: ");
    let skipped = |why: &str| {
        let mut status = TestCaseStatus::skipped();
        status.set_message(why);
        status
    };
    // Of several refusals, the last is the one that the host gave up at.
    let last = verdict.deviations.iter().filter(|it| it.rule == rule).max_by_key(|it| it.last);
    let status = match (verdict.waivers.iter().find(|(waived, _)| *waived == rule), last) {
        (Some((_, reason)), _) => skipped(&format!("waived: {reason}")),
        (None, Some(last)) => {
            let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
            status.set_message(line(last)).set_description(failures.as_str());
            status
        }
        _ if !was_exercised => skipped("no host used what this rule is about"),
        _ if !granted.is_empty() => skipped(&format!(
            "the module had what the host asked for; --strict={} shows whether it needs that",
            rule.name
        )),
        _ => TestCaseStatus::success(),
    };
    let mut case = TestCase::new(format!("{}: {}", rule.clause, rule.requirement), status);
    let waived = lines(rule, verdict.waived.iter().map(|it| &it.what), "waived: ");
    let remarks = [waived, notes(false, "note, got on without: "), granted].concat();
    if !remarks.is_empty() {
        case.set_system_out(remarks);
    }
    case.set_classname(rule.name);
    case
}
