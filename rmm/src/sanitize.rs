//! `rmm sanitize`: the module's own job, run without its services.

use std::fs::{self, File};
use std::io::{self, BufRead, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use rmm_device::{Device, Job, ReportFiles};
use rmm_media::{Access, Description, MediumKind, replace_file};
use rmm_sanitize::{DriveEraseResult, Report, Request};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::Config;
use crate::media::image::{Opened, is_recording};
use crate::output::{self, Verdict};
use crate::{cli, verify};

const REFRESH: Duration = Duration::from_millis(100);
const MAX_LISTED: usize = 20;

pub fn run(arguments: cli::Sanitize) -> anyhow::Result<Verdict> {
    let cli::Sanitize { media, yes, module, report, drive_erase, json } = arguments;
    let config = Config::for_module(module)?;
    ensure!(!config.read_only, "the configuration says read_only = true, so nothing is erased");
    let opened = Opened::open(&media, Access::ReadWrite, config.state.as_deref())?;
    if let Some(usage) = opened.medium.system_use()? {
        bail!("{} is {usage}, and is left alone", media.display());
    }
    let copies = report.as_deref().map(report_files).transpose()?;
    let (device, medium) = (opened.attached(&config)?.device(&config, Default::default())?, opened.describe()?);
    device.media.start_untouched();
    output::note(identity(&medium));
    if let Some((path, (_, old, _))) = report.as_ref().and_then(|path| Some((path, verify::read_report(path).ok()?)))
        && !old.medium.is_same_medium(&medium)
    {
        let (path, other) = (path.display(), old.medium.path.escape_debug());
        output::warn(format_args!(
            "{path} is the report of {other}, and will be replaced; that medium's state folder has a copy"
        ));
    }
    if !yes {
        confirm(&medium)?;
    }
    ensure!(opened.describe()? == medium, "the medium has changed since it was identified, so nothing is erased");

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _inside = runtime.enter();
    let signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
    let job = device
        .media
        .sanitize(Request { method: device.media.sanitize_method(), drive_erase })
        .context("cannot start")?;
    runtime.block_on(watch(&device, job, signals))?;

    let record = device.media.sanitize_record().context("the run left no record")?;
    let mut files = device.media.report_files(&record);
    let (signed, report, _) = verify::read_report(&files.json)?;
    if let Some(copies) = copies {
        for (from, to) in [(&files.json, &copies.json), (&files.certificate, &copies.certificate)] {
            replace_file(to, 0o644, |file| io::copy(&mut File::open(from)?, file).map(drop))
                .with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))?;
        }
        files = copies;
    }
    if json { io::stdout().write_all(&signed) } else { print_result(&report, &files) }?;
    let drive_failed = matches!(report.drive_erase, DriveEraseResult::Failed(_));
    Ok(Verdict::good_if(report.verdict == rmm_sanitize::Verdict::Pass && !drive_failed))
}

/// Checked before the first write. Only an earlier report is replaced, and the state folder keeps those.
fn report_files(json: &Path) -> anyhow::Result<ReportFiles> {
    let files = ReportFiles { json: json.to_owned(), certificate: json.with_extension("html") };
    ensure!(files.json != files.certificate, "--report names the JSON file; the certificate goes beside it as .html");
    let is_free = |path: &PathBuf| fs::symlink_metadata(path).map_or(true, |found| found.is_file() && found.len() == 0);
    let is_ours = fs::symlink_metadata(json).is_ok_and(|found| found.is_file()) && verify::read_report(json).is_ok();
    if let Some(taken) = [&files.json, &files.certificate].into_iter().find(|path| !is_ours && !is_free(path)) {
        bail!("{} exists, and is no report of ours; choose another name", taken.display());
    }
    let folder = std::path::absolute(json)?.parent().map(Path::to_owned).unwrap_or_default();
    tempfile::tempfile_in(&folder).with_context(|| format!("cannot write a report in {}", folder.display()))?;
    Ok(files)
}

fn identity(medium: &Description) -> String {
    let rows = [("Make", &medium.make), ("Model", &medium.model), ("Serial", &medium.serial)];
    let rows: String =
        rows.iter().filter_map(|(name, value)| Some(format!("\n  {name:7}{}", value.as_ref()?))).collect();
    let kind = match medium.kind {
        MediumKind::Image if is_recording(Path::new(&medium.path)) => "the RECORDING",
        MediumKind::Image => "the image",
        MediumKind::Disk | MediumKind::Partition => "the disk",
    };
    format!(
        "Sanitizing destroys everything on {kind} {}\n  Size   {} ({} bytes){rows}",
        medium.path.escape_debug(),
        ByteSize(medium.size),
        medium.size
    )
}

fn confirm(medium: &Description) -> anyhow::Result<()> {
    let name = Path::new(&medium.path).file_name().unwrap_or_default().to_string_lossy();
    let (what, word) = medium.serial.as_deref().map_or(("name", &*name), |serial| ("serial number", serial));
    write!(io::stderr(), "To go on, type its {what} ({}): ", word.escape_debug())?;
    let mut typed = Vec::new();
    io::stdin().lock().take(4096).read_until(b'\n', &mut typed)?;
    ensure!(
        typed.trim_ascii() == word.as_bytes(),
        "that is not its {what}, so nothing was erased; --yes skips this question"
    );
    Ok(())
}

/// Shows progress until the job ends. A signal stops it at a point that it can go on from.
async fn watch(device: &Device, job: Job, [mut interrupt, mut terminate]: [Signal; 2]) -> io::Result<()> {
    let (bar, mut shown) = (output::progress_bar(0), None);
    let mut ended = tokio::task::spawn_blocking(|| job.wait());
    loop {
        tokio::select! {
            _ = &mut ended => return Ok(()),
            _ = interrupt.recv() => device.media.shut_down()?,
            _ = terminate.recv() => device.media.shut_down()?,
            () = tokio::time::sleep(REFRESH) => {}
        }
        let Some(work) = device.media.sanitize_work() else { continue };
        bar.set_length(work.total);
        bar.set_position(work.done);
        if shown.is_none() {
            // A resumed run did not do its earlier part just now.
            bar.reset_eta();
        }
        if shown.replace(work.step) != Some(work.step) {
            bar.set_message(format!("{:21}", work.step));
            if bar.is_hidden() {
                output::note(format_args!("{}% done, now at {}", work.done / work.total.div_ceil(100), work.step));
            }
        }
    }
}

fn print_result(report: &Report, files: &ReportFiles) -> io::Result<()> {
    output::print(format_args!("{}: {}", report.verdict.to_string().to_uppercase(), report.summary))?;
    for block in report.failed_erase_table.iter().take(MAX_LISTED) {
        output::print(format_args!("  failed: {} ({})", block.id, block.location))?;
    }
    if !report.bad_block_table.is_empty() {
        output::print(format_args!("Bad blocks, mapped out for good: {}", report.bad_block_table.len()))?;
    }
    if report.drive_erase != DriveEraseResult::NotRequested {
        output::print(format_args!("The drive's own erase: {}", report.drive_erase))?;
    }
    output::print(format_args!("Report:      {}\nCertificate: {}", files.json.display(), files.certificate.display()))?;
    output::print(match report.verdict {
        rmm_sanitize::Verdict::Pass => "Read the certificate's limits, and check the medium with `rmm verify`.",
        rmm_sanitize::Verdict::Fail => {
            "The medium stays closed. Destroy it, or review the blocks with .BBREAD and .BBSECURE, under `rmm serve` with the same media and --state."
        }
        rmm_sanitize::Verdict::Incomplete => "The medium stays closed. The same command goes on from here.",
    })
}
