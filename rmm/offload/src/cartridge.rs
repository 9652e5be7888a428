//! One cartridge, from its listing to its log.

use jiff::Timestamp;
use rmm_ground::{Address, Link};
use rmm_jobs::Progress;
use rmm_jobs::copy_out::{CopyJob, CopyOptions, Listing, Problem};

use crate::erase::Eraser;
use crate::{DownloadStation, Erasure, Log, control};

/// Downloads the module at `address`, and erases it if that is ordered and `is_agreed_to` for its listing.
pub(crate) fn download(
    station: &DownloadStation,
    address: &Address,
    is_agreed_to: impl Fn(&Listing) -> bool,
    progress: &dyn Progress,
) -> anyhow::Result<Log> {
    let order = &station.order;
    let started = Timestamp::now();
    let mut link = Link::new(address.clone(), order.wire, order.retries, progress);
    let as_listed = link.list()?;
    let mut listing = as_listed.clone();
    if order.erase.is_some() {
        listing.include_rests();
    }
    let (identity, is_recording) = control::identify(address, &mut link);
    let options = CopyOptions {
        to: &order.folders,
        choice: &order.choice,
        naming: order.naming,
        is_download: true,
        is_one_of_several: order.is_for_several(),
        will_verify: order.verifies(),
    };
    let mut job = CopyJob::open(&mut link, &listing, &options, progress)?;
    if is_recording {
        progress.warn("the module is recording");
        job.outcome.problems.push(Problem::StillRecording);
    }
    let mut log = Log::opening(order, address, &link.address, identity.clone(), &listing, started);
    let mut files = station.filing.files_for(&job.outcome.folders, started);
    job.copy(&mut link);
    if let Some(erase) = order.erase {
        let eraser = Eraser {
            address,
            identity,
            as_listed: &as_listed,
            is_agreed_to: is_agreed_to(&as_listed),
            accepts_damage: erase.accepts_damage,
            folder_count: order.folders.len(),
            link: &mut link,
            job: &mut job,
            progress,
        };
        log.erase = eraser.verify_and_erase(&mut |outcome, reconnections| {
            log.erase = Erasure::Begun;
            log.take_outcome(outcome, reconnections);
            files.write_unsigned(&log)
        });
    } else {
        if order.verify {
            job.verify(&mut link);
        }
        job.check_unchanged(&mut link);
        job.save();
    }
    log.take_outcome(&job.outcome, link.reconnections);
    station.folder_locks.lock().extend(job.into_locks());
    match files.write_final(&log) {
        Ok(()) => {}
        // A script that has never heard of the log must not fail for the want of a place for it.
        Err(error) if order.is_plain() && order.log_folder.is_none() => progress.warn(&format!("{error:#}")),
        Err(error) => log.add_problem(format!("{error:#}")),
    }
    log.logs = files.written();
    Ok(log)
}
