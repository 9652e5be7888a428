//! The review of a run's failed blocks: reading them, and accepting them by name.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rmm_cartridge::OpenedMedium;
use rmm_device::{Acceptance, Device, Job, Station};
use rmm_jobs::Progress;
use rmm_media::{Access, BlockId, Location, UNREADABLE};
use rmm_sanitize::verify::Scanner;
use rmm_sanitize::{Contents, RunState};
use serde::Serialize;

use crate::filing::{Destination, report_path};
use crate::sanitize::{RunReport, batch_name};

const SECTOR: usize = 512;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A medium whose run waits for a review.
pub struct Review {
    device: Device,
    /// The name of the medium's report in a folder.
    name: String,
    failed: Vec<BlockId>,
}

/// What a failed block holds.
#[derive(Serialize)]
pub struct FailedBlock {
    pub id: BlockId,
    #[serde(flatten)]
    pub location: Location,
    /// The digest of the block's bytes, or `None` if none of them can be read.
    pub sha256: Option<String>,
    /// The sectors that are all zeros or all ones.
    pub blank_sectors: usize,
    pub unreadable_sectors: usize,
    /// The sectors that hold anything else: old data, or the run's own.
    pub other_sectors: usize,
    /// How many packet headers and TMATS items were found.
    pub traces_of_recordings: usize,
}

/// A named person's acceptance of some failed blocks.
pub struct Decision {
    pub operator: String,
    pub blocks: Vec<BlockId>,
    /// The file or the folder that a copy of the new report goes to.
    pub report: Option<PathBuf>,
    /// The folder of the run's station, if that has moved.
    pub station: Option<PathBuf>,
}

impl Review {
    /// Opens the medium at `path`. Fails unless its latest run has ended with failed blocks.
    pub fn open(
        path: &Path,
        state: Option<&Path>,
        make_device: impl FnOnce(&OpenedMedium) -> anyhow::Result<Device>,
    ) -> anyhow::Result<Self> {
        let opened = OpenedMedium::open(path, Access::ReadWrite, state)?;
        let name = path.display();
        if let Some(usage) = opened.medium.system_use()? {
            bail!("{name} is {usage}, and is left alone");
        }
        let Some(run) = &opened.history.dossier else {
            bail!("{} has no sanitize of {name}; name the run's folder with --state", opened.state_folder()?.display());
        };
        check_is_reviewable(run).with_context(|| format!("{name} has nothing to review"))?;
        let device = make_device(&opened)?;
        device.media.start_untouched();
        let failed = device.media.failed_blocks()?;
        Ok(Self { device, name: batch_name(&opened.identity()?, |_| false), failed })
    }

    /// Reads every failed block. A later acceptance covers the bytes that were read here.
    pub fn summarize(&self) -> anyhow::Result<Vec<FailedBlock>> {
        let mut summaries = Vec::new();
        for &id in &self.failed {
            let bytes = match self.device.media.read_block(id) {
                Ok(bytes) => Some(bytes),
                Err(rmm_device::Error::Io(_)) => None,
                Err(error) => return Err(error.into()),
            };
            summaries.push(self.summarize_block(id, bytes.as_deref())?);
        }
        Ok(summaries)
    }

    fn summarize_block(&self, id: BlockId, bytes: Option<&[u8]>) -> anyhow::Result<FailedBlock> {
        let span = self.device.media.accessible_range(id, false)?;
        let sectors = || bytes.unwrap_or_default().chunks(SECTOR);
        let is_blank = |sector: &&[u8]| [0, 0xFF].iter().any(|fill| sector.iter().all(|byte| byte == fill));
        let is_readable = |sector: &&[u8]| !sector.starts_with(UNREADABLE);
        let blank_sectors = sectors().filter(is_blank).count();
        let readable_sectors = sectors().filter(is_readable).count();
        let mut traces_of_recordings = 0;
        Scanner::default().scan(bytes.unwrap_or_default(), span.start, |_| traces_of_recordings += 1);
        Ok(FailedBlock {
            id,
            location: self.device.media.geometry().locate(id),
            sha256: bytes.map(|bytes| Contents::of(bytes).sha256),
            blank_sectors,
            unreadable_sectors: ((span.end - span.start) as usize).div_ceil(SECTOR) - readable_sectors,
            other_sectors: readable_sectors - blank_sectors,
            traces_of_recordings,
        })
    }

    /// Reads the failed block `id`. A later acceptance covers these bytes.
    pub fn read(&self, id: BlockId) -> anyhow::Result<Vec<u8>> {
        self.check_has_failed(id)?;
        Ok(self.device.media.read_block(id)?)
    }

    /// Accepts the blocks of `decision`, and returns the new report. If no failed block is left, the run goes on until
    /// it ends, or until `stop` is set.
    pub fn accept(self, decision: Decision, stop: &AtomicBool, progress: &dyn Progress) -> anyhow::Result<RunReport> {
        let Decision { operator, mut blocks, report, station } = decision;
        blocks.sort();
        blocks.dedup();
        for &id in &blocks {
            self.check_has_failed(id)?;
        }
        let report = report.map(|path| report_path(&path, &self.name)).transpose()?;
        let destination = report.as_deref().map(Destination::check).transpose()?.map(Arc::new);
        if let Some(destination) = &destination {
            self.device.folder.copy_reports_to(destination.clone());
        }
        if let Some(folder) = &station {
            self.device.folder.sign_with(Station::open(folder)?);
        }
        let blocks = blocks.into_iter().map(|id| (id, None)).collect();
        let acceptance = Acceptance { name: Some(operator), host: Default::default(), blocks };
        if let Some(job) = self.device.media.accept_blocks(&acceptance)? {
            self.follow(job, stop, progress);
        }
        let report = RunReport::read(&self.device.media)?;
        match &destination {
            Some(destination) => report.copied_to(destination),
            None => Ok(report),
        }
    }

    fn check_has_failed(&self, id: BlockId) -> anyhow::Result<()> {
        ensure!(self.failed.contains(&id), "block {id} is not in the failed-erase table; identifiers are hexadecimal");
        Ok(())
    }

    /// Reports the progress of the run's `job` until that has ended. The run's result is in its report.
    fn follow(&self, job: Job, stop: &AtomicBool, progress: &dyn Progress) {
        let media = &self.device.media;
        let mut shown = None;
        while !job.has_ended() {
            if stop.load(Ordering::Relaxed) {
                // The report says how the run has ended, also if the last sync fails.
                media.shut_down().ok();
            }
            if let Some(activity) = media.sanitize_activity() {
                let work = activity.work;
                if shown.is_none() {
                    progress.begin(Some(work.total));
                }
                progress.advance(work.done.saturating_sub(shown.unwrap_or(0)));
                shown = shown.max(Some(work.done));
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        job.wait();
    }
}

fn check_is_reviewable(run: &RunState) -> anyhow::Result<()> {
    if let Some(obstacle) = run.annex.obstacles.first() {
        bail!("no acceptance can make its run pass. {obstacle}");
    }
    let verdict = run.verdict();
    ensure!(verdict == rmm_sanitize::Verdict::Fail, "its latest run is \"{verdict}\"");
    Ok(())
}
