//! Starts the runs and monitors them until all have ended.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use anyhow::Context;
use rmm_sanitize::{Request, Run};

use super::batch::MediumTask;
use super::{RunProgress, earlier_pass};

/// How often progress is reported and the stop flag is checked.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How the work on one medium has ended. A run's result is in its report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Ran,
    /// The medium has passed before, and is unchanged.
    Skipped,
}

/// Does every task's work side by side, and waits until all have ended.
pub(super) fn run_all(
    tasks: &[MediumTask],
    request: Request,
    stop: &AtomicBool,
    progress: &dyn RunProgress,
) -> Vec<anyhow::Result<Ending>> {
    let (resumed_sender, resumed_runs) = mpsc::channel();
    std::thread::scope(|scope| {
        let mut workers = Vec::new();
        for (index, task) in tasks.iter().enumerate() {
            if task.earlier_pass.is_some() {
                progress.checking_earlier_pass(&task.subject);
            }
            // Among several media, each log line names its medium.
            let span = if tasks.len() > 1 {
                tracing::error_span!("medium", path = ?task.subject.opened.path)
            } else {
                tracing::Span::none()
            };
            let resumed_sender = resumed_sender.clone();
            workers.push(scope.spawn(move || span.in_scope(|| work_on(task, index, request, stop, &resumed_sender))));
        }
        drop(resumed_sender);

        let mut is_stopping = false;
        loop {
            match resumed_runs.recv_timeout(POLL_INTERVAL) {
                Ok((index, run)) => progress.resumed(&tasks[index].subject, &run),
                Err(RecvTimeoutError::Timeout) => report_activities(tasks, progress),
                Err(RecvTimeoutError::Disconnected) => break,
            }
            if !is_stopping && stop.load(Ordering::Relaxed) {
                is_stopping = true;
                for task in tasks {
                    // The report says how the run has ended, also if the last sync fails.
                    scope.spawn(|| task.device.media.shut_down().ok());
                }
            }
        }
        workers.into_iter().map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

/// Sanitizes the medium of the task at `index`, unless its earlier pass still holds. A run that resumes is sent to
/// `resumed_runs`.
fn work_on(
    task: &MediumTask,
    index: usize,
    request: Request,
    stop: &AtomicBool,
    resumed_runs: &Sender<(usize, Run)>,
) -> anyhow::Result<Ending> {
    if let Some(report) = &task.earlier_pass
        && earlier_pass::still_holds(task, report, stop).context("it was stopped while it was read")?
    {
        return Ok(Ending::Skipped);
    }
    let started = task.device.media.start_sanitize(request).context("cannot start")?;
    if let Some(run) = started.resumed
        && task.power_cycle.is_none()
    {
        resumed_runs.send((index, run))?;
    }
    started.job.wait();
    Ok(Ending::Ran)
}

fn report_activities(tasks: &[MediumTask], progress: &dyn RunProgress) {
    for task in tasks {
        let media = &task.device.media;
        if let Some(activity) = media.sanitize_activity() {
            progress.update_activity(task.index, activity, media.state().progress().is_none());
        }
    }
}
