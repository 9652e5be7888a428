//! Showing the runs' progress, a line for each, until all have ended.

use std::time::Duration;

use indicatif::MultiProgress;
use rmm_device::{Device, Job};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::output;

const REFRESH: Duration = Duration::from_millis(100);

pub struct Watch {
    runtime: tokio::runtime::Runtime,
    signals: [Signal; 2],
}

impl Watch {
    /// From now on a signal stops the runs at a point that they can go on from.
    pub fn begin() -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let inside = runtime.enter();
        let signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        drop(inside);
        Ok(Self { runtime, signals })
    }

    /// Each run has the words that its line begins with.
    pub fn until_ended(self, runs: Vec<(String, &Device, Job)>) {
        let Self { runtime, signals: [mut interrupt, mut terminate] } = self;
        let bars = MultiProgress::new();
        let mut lines: Vec<_> = runs
            .iter()
            .map(|(name, device, _)| (name.clone(), *device, bars.add(output::progress_bar(0)), None))
            .collect();
        let jobs: Vec<_> = runs.into_iter().map(|(.., job)| job).collect();
        runtime.block_on(async {
            let mut ended = tokio::task::spawn_blocking(|| jobs.into_iter().for_each(|job| _ = job.wait()));
            loop {
                let is_stopped = tokio::select! {
                    _ = &mut ended => return,
                    _ = interrupt.recv() => true,
                    _ = terminate.recv() => true,
                    () = tokio::time::sleep(REFRESH) => false,
                };
                for (name, device, bar, shown) in &mut lines {
                    if is_stopped {
                        // Its report says how the run has ended, also if its last sync fails.
                        let media = device.media.clone();
                        tokio::task::spawn_blocking(move || media.shut_down());
                    }
                    let Some(now) = device.media.sanitize_activity() else { continue };
                    bar.set_length(now.work.total);
                    bar.set_position(now.work.done);
                    if shown.is_none() {
                        // A resumed run did not do its earlier part just now.
                        bar.reset_eta();
                    }
                    let state = device.media.state();
                    match state.progress() {
                        Some(_) => bar.set_message(format!("{name}{now:26}")),
                        None => bar.set_message(format!("{name}{:26}", "Ended")),
                    }
                    // Without a terminal, a line for each step and for each tenth of the drive's own erase.
                    let place =
                        (now.work.step, now.check, now.fraction.filter(|_| now.check.is_none()).map(|it| it / 6554));
                    if shown.replace(place) != Some(place) && bars.is_hidden() {
                        output::note(format_args!(
                            "{name}{}% done, now at {now}",
                            now.work.done / now.work.total.div_ceil(100)
                        ));
                    }
                }
            }
        });
    }
}
