//! Starts the runs and monitors them until all have ended.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rmm_device::{Error, Job, Media};
use rmm_sanitize::Request;

use super::RunProgress;
use super::batch::MediumTask;

/// How often progress is reported and the stop flag is checked.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Starts every task's run and waits for all runs to end. Returns for each task whether its run started. A run's result
/// is in its report.
pub(super) fn run_all(
    tasks: &[MediumTask],
    request: Request,
    stop: &AtomicBool,
    progress: &dyn RunProgress,
) -> Vec<Result<(), Error>> {
    let mut start_results = Vec::new();
    let mut running = Vec::new();
    let mut jobs = Vec::new();
    for (index, task) in tasks.iter().enumerate() {
        // Among several media, each log line names its medium.
        let span = if tasks.len() > 1 {
            tracing::error_span!("medium", path = ?task.subject.opened.path)
        } else {
            tracing::Span::none()
        };
        match span.in_scope(|| task.device.media.start_sanitize(request)) {
            Ok(started) => {
                if let Some(run) = &started.resumed {
                    progress.resumed(&task.subject, run);
                }
                running.push((index, &*task.device.media));
                jobs.push(started.job);
                start_results.push(Ok(()));
            }
            Err(error) => start_results.push(Err(error)),
        }
    }
    monitor_runs(jobs, &running, stop, progress);
    start_results
}

/// Reports the progress of the `running` media, each with its index, until all their `jobs` have ended.
fn monitor_runs(jobs: Vec<Job>, running: &[(usize, &Media)], stop: &AtomicBool, progress: &dyn RunProgress) {
    let (running_sender, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for job in jobs {
                job.wait();
            }
            drop(running_sender);
        });
        let mut is_stopping = false;
        while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            if !is_stopping && stop.load(Ordering::Relaxed) {
                is_stopping = true;
                for (_, media) in running {
                    // The report says how the run has ended, also if the last sync fails.
                    scope.spawn(|| media.shut_down().ok());
                }
            }
            for &(index, media) in running {
                if let Some(activity) = media.sanitize_activity() {
                    progress.update_activity(index, activity, media.state().progress().is_none());
                }
            }
        }
    });
}
