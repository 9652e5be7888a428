//! `rmm image extract` and `rmm image export`.

use std::path::Path;

use rmm_cartridge::image::{self, Target};
use rmm_jobs::copy_out::Problem;

use crate::cli::FileSelection;
use crate::output::{self, Terminal, Verdict};

pub fn extract(target: Target<'_>, folder: &Path, selection: &FileSelection) -> anyhow::Result<Verdict> {
    let outcome = image::extract(target, folder, &selection.choice(), selection.naming(), &Terminal::new())?;
    Ok(report_problems(&outcome.problems))
}

pub fn export(target: Target<'_>, file: &Path, is_for_tape: bool) -> anyhow::Result<Verdict> {
    let problems = image::export(target, file, is_for_tape, &Terminal::new())?;
    Ok(report_problems(&problems))
}

fn report_problems(problems: &[Problem]) -> Verdict {
    // The directory's faults were shown as warnings when they were found.
    let (faults, others): (Vec<_>, Vec<_>) = problems.iter().partition(|it| matches!(it, Problem::Directory(_)));
    for problem in others {
        output::note(format_args!("error: {}", problem.sentence("extracted")));
    }
    if !faults.is_empty() {
        output::note("error: some data may be missing from the copy, or from the directory; see the warnings above");
    }
    Verdict::good_if(problems.is_empty())
}
