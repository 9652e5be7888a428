//! Starting the runs, and following them until all have ended.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rmm_device::{Error, Job, Media};
use rmm_sanitize::Request;

use super::RunProgress;
use super::batch::Task;

/// How often the runs' progress is reported, and a request to stop is looked for.
const REFRESH: Duration = Duration::from_millis(100);

/// Returns for each task whether its run could start. How a run has ended is in its report.
pub(super) fn run_all(
    tasks: &[Task],
    request: Request,
    stop: &AtomicBool,
    progress: &dyn RunProgress,
) -> Vec<Result<(), Error>> {
    let mut starts = Vec::new();
    let mut running = Vec::new();
    let mut jobs = Vec::new();
    for (index, task) in tasks.iter().enumerate() {
        // Among several media, each line of the log names its own.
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
                starts.push(Ok(()));
            }
            Err(error) => starts.push(Err(error)),
        }
    }
    follow(jobs, &running, stop, progress);
    starts
}

/// Reports the progress of the `running` media, each with its index, until all their `jobs` have ended.
fn follow(jobs: Vec<Job>, running: &[(usize, &Media)], stop: &AtomicBool, progress: &dyn RunProgress) {
    let (while_running, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for job in jobs {
                job.wait();
            }
            drop(while_running);
        });
        let mut is_stopping = false;
        while ended.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
            if !is_stopping && stop.load(Ordering::Relaxed) {
                is_stopping = true;
                for (_, media) in running {
                    // The report says how the run has ended, also if the last sync fails.
                    scope.spawn(|| media.shut_down().ok());
                }
            }
            for &(index, media) in running {
                if let Some(activity) = media.sanitize_activity() {
                    progress.reached(index, activity, media.state().progress().is_none());
                }
            }
        }
    });
}
