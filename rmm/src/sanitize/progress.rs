//! Shows the progress of sanitize runs, with a line for each medium.

use std::cell::{Cell, OnceCell};

use indicatif::{MultiProgress, ProgressBar};
use rmm_certify::sanitize::{RunProgress, Subject};
use rmm_jobs::Progress;
use rmm_sanitize::{Activity, Check, Run, Step};

use crate::output;

/// The greatest width to which labels are padded.
const MAX_LABEL_WIDTH: usize = 60;
/// A tenth of [`Activity::fraction`]'s range.
const TENTH: u16 = 6554;

pub struct ProgressLines {
    bars: MultiProgress,
    lines: Vec<Line>,
}

struct Line {
    /// The line's prefix, which names the medium. It is empty if there is only one medium.
    label: String,
    /// The bar, which is made when its run first reports.
    bar: OnceCell<ProgressBar>,
    /// The stage that the run was last seen in.
    stage: Cell<Option<Stage>>,
}

/// A run's coarse position. Without a terminal, a line is printed whenever it changes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stage {
    step: Step,
    check: Option<Check>,
    /// How many tenths of the drive's own erase are done.
    tenths: Option<u16>,
}

impl Stage {
    fn of(activity: Activity) -> Self {
        let tenths = if activity.check.is_none() { activity.fraction.map(|it| it / TENTH) } else { None };
        Self { step: activity.work.step, check: activity.check, tenths }
    }
}

fn escaped_path(subject: &Subject) -> String {
    subject.opened.path.display().to_string().escape_debug().to_string()
}

impl ProgressLines {
    pub fn new(subjects: &[Subject]) -> Self {
        let labels: Vec<_> = match subjects {
            [_] => vec![String::new()],
            _ => subjects.iter().map(|subject| format!("{}: ", escaped_path(subject))).collect(),
        };
        let width = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0).min(MAX_LABEL_WIDTH);
        let line = |label| Line { label: format!("{label:width$}"), bar: OnceCell::new(), stage: Cell::new(None) };
        Self { bars: MultiProgress::new(), lines: labels.iter().map(line).collect() }
    }

    /// Takes the bars off the terminal while `action` uses it.
    pub fn suspend<T>(&self, action: impl FnOnce() -> T) -> T {
        self.bars.suspend(action)
    }
}

impl Progress for ProgressLines {
    fn warn(&self, warning: &str) {
        output::warn(warning);
    }
}

impl RunProgress for ProgressLines {
    fn unhidden(&self, subject: &Subject) {
        let size = subject.identity.description.size;
        output::note(format_args!("{} now has {size} bytes.", subject.opened.path.display()));
    }

    fn resumed(&self, subject: &Subject, run: &Run) {
        let path = escaped_path(subject);
        output::note(format_args!("Going on with run {} of {path}, begun {:.0}.", run.number, run.started));
    }

    fn checking_earlier_pass(&self, subject: &Subject) {
        let path = escaped_path(subject);
        output::note(format_args!("{path} has passed before. It is read whole, and sanitized only if it has changed."));
    }

    fn update_activity(&self, index: usize, activity: Activity, has_ended: bool) {
        let Some(Line { label, bar, stage }) = self.lines.get(index) else { return };
        let work = activity.work;
        let bar = bar.get_or_init(|| self.bars.insert(index, output::progress_bar(0)));
        bar.set_length(work.total);
        bar.set_position(work.done);
        let earlier_stage = stage.replace(Some(Stage::of(activity)));
        if earlier_stage.is_none() {
            // Work that a resumed run did earlier must not count toward its speed.
            bar.reset_eta();
        }
        if has_ended {
            bar.set_message(format!("{label}{:26}", "Ended"));
        } else {
            bar.set_message(format!("{label}{activity:26}"));
        }
        if self.bars.is_hidden() && stage.get() != earlier_stage {
            let percent = work.done / work.total.div_ceil(100);
            output::note(format_args!("{label}{percent}% done, now at {activity}"));
        }
    }
}
