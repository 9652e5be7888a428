//! Results go to stdout; warnings and progress go to stderr. Neither panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use rmm_jobs::Progress;
pub use rmm_jobs::counted;
use serde::Serialize;

const BAR_TEMPLATE: &str = "{msg} {wide_bar} {percent:>3}% {binary_bytes_per_sec}, {eta} left";
const COUNTER_TEMPLATE: &str = "{msg} {binary_bytes}, {binary_bytes_per_sec}";

/// The result of a command that ran to completion, which decides the exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Good,
    /// A negative finding, which the command has reported itself.
    Bad,
}

impl Verdict {
    pub fn good_if(condition: bool) -> Self {
        if condition { Self::Good } else { Self::Bad }
    }
}

pub fn print(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}

pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value)?;
    writeln!(out)?;
    out.flush()
}

/// Prints a table, with each column as wide as its widest cell.
pub fn print_table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> io::Result<()> {
    let rows: Vec<_> = std::iter::once(headings.map(str::to_owned)).chain(rows).collect();
    let widths: [_; N] = std::array::from_fn(|n| rows.iter().map(|row| row[n].chars().count()).max().unwrap_or(0));
    // `format!` panics at a width past 65,535, and a cell may hold a device's text.
    let padded = |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count());
    let line = |row: &[String; N]| row.iter().zip(widths).map(padded).collect::<String>();
    for row in &rows {
        print(line(row).trim_end())?;
    }
    Ok(())
}

/// Prints a line to stderr.
pub fn note(line: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn warn(warning: impl Display) {
    note(format_args!("warning: {warning}"));
}

/// Creates a progress bar for a total of `bytes`. It is drawn only on a terminal.
pub fn progress_bar(bytes: u64) -> ProgressBar {
    styled(ProgressBar::new(bytes), BAR_TEMPLATE)
}

/// Shows a job's progress as a bar, its warnings on stderr, and each file that it has placed on stdout.
pub struct Terminal(ProgressBar);

impl Terminal {
    pub fn new() -> Self {
        Self(progress_counter())
    }

    /// Like [`Self::new`], for one line among the `lines` of jobs that run side by side.
    pub fn among(lines: &MultiProgress) -> Self {
        Self(lines.add(progress_counter()))
    }

    /// Prints one line of a file listing. Errors are ignored, so that a closed stdout does not stop the job.
    pub fn print_listing_line(&self, line: impl Display) {
        let _ = self.0.suspend(|| print(line));
    }
}

impl Progress for Terminal {
    fn begin(&self, bytes: Option<u64>) {
        self.0.reset();
        match bytes {
            Some(bytes) => {
                self.0.set_length(bytes);
                self.0.set_style(style(BAR_TEMPLATE));
            }
            None => {
                self.0.unset_length();
                self.0.set_style(style(COUNTER_TEMPLATE));
            }
        }
    }

    fn working_on(&self, name: &str) {
        self.0.set_message(name.to_owned());
    }

    fn advance(&self, bytes: u64) {
        self.0.inc(bytes);
    }

    fn end(&self) {
        self.0.finish_and_clear();
    }

    fn note(&self, message: &str) {
        self.0.suspend(|| note(message));
    }

    fn warn(&self, warning: &str) {
        self.0.suspend(|| warn(warning));
    }

    fn placed(&self, path: &Path) {
        self.print_listing_line(path.display());
    }
}

/// Like [`progress_bar`], for bytes whose total is not known.
pub fn progress_counter() -> ProgressBar {
    styled(ProgressBar::no_length(), COUNTER_TEMPLATE)
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    bar.with_style(style(template)).with_finish(ProgressFinish::AndClear)
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
