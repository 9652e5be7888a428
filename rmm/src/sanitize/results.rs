//! Prints the results of `rmm sanitize`: each medium's report, and the summary of a batch.

use std::io::{self, Write};

use rmm_certify::sanitize::{BatchOutcome, RunReport, Summary, SummaryEntry};
use rmm_media::HiddenArea;
use rmm_sanitize::{DriveEraseResult, FullReport, Verdict};

use crate::output::{self, print};

/// How many failed blocks are listed. The report has them all.
const MAX_LISTED: usize = 20;

pub fn print_one(run_report: &RunReport, json: bool) -> anyhow::Result<output::Verdict> {
    if json {
        io::stdout().write_all(&run_report.signed)?;
        if run_report.full.report.drive_erase != DriveEraseResult::NotRequested && !run_report.is_good() {
            output::note(format_args!("The drive's own erase: {}.", run_report.full.drive_erase()));
        }
    } else {
        print_report(run_report)?;
    }
    Ok(output::Verdict::good_if(run_report.is_good()))
}

pub fn print_several(outcome: BatchOutcome, json: bool) -> anyhow::Result<output::Verdict> {
    for medium in &outcome.media {
        let path = medium.path.display();
        match &medium.result {
            Ok(_) if json => {}
            Ok(run_report) => {
                print(path)?;
                if run_report.was_skipped {
                    print("Skipped: it is still as this earlier run has left it. --again makes a new run.")?;
                }
                print_report(run_report)?;
                print("")?;
            }
            Err(error) => output::note(format_args!("error: {path}: {error:#}")),
        }
    }
    let signed = outcome.signed?;
    if json {
        io::stdout().write_all(signed.text.as_bytes())?;
    } else {
        print_summary(&outcome.summary)?;
        print(format_args!("Summary:     {}\nStation key: {}", signed.path.display(), signed.key))?;
    }
    Ok(output::Verdict::good_if(outcome.summary.ok))
}

fn print_report(run_report: &RunReport) -> io::Result<()> {
    let full = &run_report.full;
    let report = &full.report;
    print(format_args!("{}: {}", run_report.verdict_text(), report.summary))?;
    for block in report.failed_erase_table.iter().take(MAX_LISTED) {
        print(format_args!("  failed: {} ({})", block.id, block.location))?;
    }
    if report.verdict == Verdict::Incomplete
        && let Some(interruption) = report.interruptions.last()
    {
        print(format_args!("Cause: {}.", interruption.cause))?;
    }
    if !report.bad_block_table.is_empty() {
        match &run_report.map_warning {
            Some(warning) => print(warning)?,
            None => print(format_args!("Bad blocks: {}", report.bad_block_table.len()))?,
        }
    }
    print_cautions(full)?;
    if let Some(cycle) = &full.annex.power_cycle {
        print(format_args!("Power cycle: {cycle}."))?;
    }
    if let Some(health) = &full.annex.health_after {
        print(format_args!("Health:      {health}"))?;
    }
    print(format_args!("NIST 800-88: {}.", full.claim()))?;
    print(format_args!("Report:      {}", run_report.files.json.display()))?;
    print(format_args!("Certificate: {}, and as .html", run_report.files.pdf().display()))?;
    print(advice(full))
}

/// Prints the cautions that the verdict does not reflect.
fn print_cautions(full: &FullReport) -> io::Result<()> {
    let annex = &full.annex;
    if annex.restarts > 0 {
        print("The run began again, since the medium showed other data. Cycle its power, and run `rmm verify`.")?;
    }
    if let Some(warning) = annex.clock_warning() {
        print(warning)?;
    }
    if !annex.kept_old_data.is_empty() {
        let count = annex.kept_old_data.len();
        print(format_args!("Blocks that took writes and still showed old data, whatever they show now: {count}"))?;
    }
    if full.report.drive_erase != DriveEraseResult::NotRequested {
        print(format_args!("The drive's own erase: {}.", full.drive_erase()))?;
    }
    if full.report.medium.hidden_area == HiddenArea::Present {
        print("THE DRIVE HAS A HIDDEN AREA. --unhide removes an HPA or a DCO, and overwrites it too.")?;
    }
    if let Some(cause) = &annex.kernel_cache_error {
        print(format_args!(
            "The kernel may still have pages of its partitions in memory ({cause}); restart the station."
        ))?;
    }
    Ok(())
}

/// Returns advice on the user's next step.
fn advice(full: &FullReport) -> &'static str {
    match full.report.verdict {
        Verdict::Pass => "Read the certificate's limits, cycle the medium's power, and check it with `rmm verify`.",
        Verdict::Fail if !full.annex.obstacles.is_empty() => {
            "The medium stays closed. Try it on another connection, or destroy it."
        }
        Verdict::Fail => "The medium stays closed. Destroy it, or look at the failed blocks with `rmm review`.",
        Verdict::Incomplete => "The medium stays closed. The same command goes on from here.",
    }
}

fn print_summary(summary: &Summary) -> io::Result<()> {
    let or_dash = |value: &Option<String>| value.clone().unwrap_or_else(|| "-".into());
    let row = |it: &SummaryEntry| {
        let result = if it.skipped { format!("{} (earlier run)", it.result) } else { it.result.clone() };
        [it.path.escape_debug().to_string(), or_dash(&it.serial), result, or_dash(&it.nist_800_88)]
    };
    output::print_table(["Medium", "Serial", "Result", "NIST 800-88"], summary.media.iter().map(row))?;
    let done = summary.media.iter().filter(|it| it.ok).count();
    print(format_args!("{done} of {} media are done as asked.", summary.media.len()))
}
