//! `rmm sanitize`: shows the media, asks the user to confirm them, sanitizes them, and prints the results.

mod progress;
pub mod results;
mod subject;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::ensure;
use rmm_cartridge::{AttachedMedia, OpenedMedium};
use rmm_certify::sanitize::{Batch, Options, Outcome, Subject, forecast, open_all};
use rmm_os::signals::StopSignals;
use rmm_sanitize::Request;

use crate::config::Config;
use crate::output::{self, Verdict};
use crate::{cli, power_cycle};
use progress::ProgressLines;
pub use subject::{ask_to_type, is_typed};

pub fn run(arguments: cli::Sanitize) -> anyhow::Result<Verdict> {
    ensure!(!arguments.sealed.review, "--review is for a module; a medium's blocks are reviewed with `rmm review`");
    let given_particulars = arguments.particulars();
    let cli::Sanitize { yes, dry_run, drive_erase, json, .. } = arguments;
    let config = Config::for_module(arguments.module)?;
    ensure!(!config.read_only, "the configuration says read_only = true, so nothing is erased");
    let mut particulars = config.particulars();
    particulars.update(&given_particulars);
    let options = Options {
        media: arguments.media,
        request: Request { method: config.device_options().sanitize_method, drive_erase },
        unhide: arguments.unhide,
        power_cycle: arguments.power_cycle,
        again: arguments.again,
        state: config.state.clone(),
        report: arguments.report,
        station: arguments.signer.station.or(config.station_folder()),
        particulars,
        asset_tags: arguments.asset_tag.into_iter().map(|tag| tag.0).collect(),
    };
    let subjects = open_all(&options)?;
    let progress = ProgressLines::new(&subjects);
    if dry_run {
        print_forecasts(&subjects, &options, &progress, json)?;
        return Ok(Verdict::Good);
    }

    let request = config.media_request();
    let settings = config.module_settings()?;
    let make_device =
        |opened: &OpenedMedium| AttachedMedia::of_medium(opened, &request)?.device(&settings, Default::default());
    let batch = Batch::prepare(subjects, &options, &make_device, &progress)?;
    for subject in batch.subjects() {
        output::note(format_args!("Sanitizing destroys everything on {}", subject::describe(subject)));
        subject::warn_of_limits(subject, &options);
        if !yes {
            subject::ask_for_identity(subject)?;
        }
    }
    let batch = batch.confirm(&progress)?;
    let stop = catch_stop_signals()?;
    let outcome = batch.run(&stop, &progress, &|paths| progress.suspend(|| power_cycle::ask(paths, &stop)));
    // The bars leave the terminal before the results are printed.
    drop(progress);
    match outcome? {
        Outcome::One(reported) => results::print_one(&reported, json),
        Outcome::Several(outcome) => results::print_several(*outcome, json),
    }
}

fn print_forecasts(
    subjects: &[Subject],
    options: &Options,
    progress: &ProgressLines,
    json: bool,
) -> anyhow::Result<()> {
    let forecasts = forecast(subjects, options, progress)?;
    for (subject, forecast) in subjects.iter().zip(&forecasts) {
        if !json {
            let description = subject::describe(subject);
            let time = subject::describe_time(forecast);
            let drive_erase_note = if options.request.drive_erase { ", and the drive's own erase" } else { "" };
            output::print(format_args!(
                "Sanitizing would destroy everything on {description}\n  Time   {time}{drive_erase_note}"
            ))?;
        }
        subject::warn_of_limits(subject, options);
    }
    if json {
        output::print_json(&serde_json::json!({ "media": forecasts }))?;
    } else {
        output::print("Nothing was written.")?;
    }
    Ok(())
}

/// Catches Ctrl-C and termination requests, so that they set the returned flag and no longer end the process.
pub fn catch_stop_signals() -> io::Result<Arc<AtomicBool>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut signals = runtime.block_on(async { StopSignals::catch() })?;
    let stop = Arc::new(AtomicBool::new(false));
    let flag = stop.clone();
    std::thread::Builder::new().spawn(move || {
        runtime.block_on(signals.recv());
        flag.store(true, Ordering::Relaxed);
    })?;
    Ok(stop)
}
