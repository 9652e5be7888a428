//! `rmm image recover`.

use std::io;
use std::ops::Range;

use bytesize::ByteSize;
use rmm_cartridge::image::{self, Target};
use rmm_flight::Kind;
use rmm_jobs::recover::{Problem, RecoveredRecording, Recovery};
use serde::Serialize;

use crate::cli::Recover;
use crate::output::{self, Terminal, Verdict, counted};
use crate::times;

#[derive(Serialize)]
struct Report<'a> {
    ok: bool,
    recordings: &'a [RecoveredRecording],
    unreadable: &'a [Range<u64>],
    unreadable_bytes: u64,
    /// The reasons why `ok` is false.
    problems: &'a [String],
}

pub fn run(media: Target<'_>, arguments: &Recover) -> anyhow::Result<Verdict> {
    let folder = if arguments.dry_run { None } else { arguments.folder.as_deref() };
    let recovery = image::recover(media, folder, arguments.year.year, &Terminal::new())?;
    let problems: Vec<_> = recovery.problems.iter().map(|problem| describe_problem(problem, media)).collect();
    if arguments.json {
        output::print_json(&Report {
            ok: problems.is_empty(),
            recordings: &recovery.recordings,
            unreadable: &recovery.unreadable,
            unreadable_bytes: recovery.unreadable_bytes,
            problems: &problems,
        })?;
    } else {
        print(&recovery)?;
    }
    for problem in &problems {
        output::note(format_args!("error: {problem}"));
    }
    Ok(Verdict::good_if(problems.is_empty()))
}

fn describe_problem(problem: &Problem, media: Target<'_>) -> String {
    match problem {
        Problem::EndedEarly(failure) => format!("the search has ended early: {failure}"),
        Problem::WrittenMeanwhile => format!("{media} was written meanwhile; do not trust the copies"),
        Problem::NoPacket => format!("no Chapter 10 packet was found on {media}"),
        Problem::UnreadableBytes(count) => format!("bytes that cannot be read: {count}"),
        Problem::Damaged(count) => format!("recordings with gaps or damage: {count}"),
        Problem::Headless(count) => format!("recordings that have lost their start: {count}"),
        Problem::Doubtful(count) => format!("recordings that are doubtful: {count}"),
    }
}

fn print(recovery: &Recovery) -> io::Result<()> {
    for found in &recovery.recordings {
        print_recording(found)?;
    }
    for bytes in &recovery.unreadable {
        output::print(format_args!("Bytes {} to {} cannot be read.", bytes.start, bytes.end - 1))?;
    }
    let recordings = counted(recovery.recordings.len(), "recording");
    let size = ByteSize(recovery.recordings.iter().map(|found| found.size).sum());
    if recovery.problems.iter().any(|problem| matches!(problem, Problem::EndedEarly(_))) {
        output::print(format_args!("Found {recordings}, {size}, before the search ended early."))
    } else {
        output::print(format_args!("Found {recordings}, {size}."))
    }
}

fn print_recording(found: &RecoveredRecording) -> io::Result<()> {
    let description = match found.kind {
        Kind::Flight if found.unbroken => "A flight",
        Kind::Flight => "A flight with gaps or damage",
        Kind::Older => "What is left of an older flight",
        Kind::Doubtful => "The last packets of the recording before, or an older flight's",
        _ => "A recording without its setup record",
    };
    let certainty = if found.kind == Kind::Doubtful { String::new() } else { format!(" ({})", found.certainty) };
    let packets = counted(found.packets as usize, "packet");
    output::print(format_args!(
        "{description}{certainty}: bytes {} to {}, {packets}",
        found.offset,
        found.end_offset - 1
    ))?;
    if let Some((start, end)) = found.start.zip(found.end) {
        let year_note = times::year_note(found.year_from);
        output::print(format_args!("    {} to {}{year_note}", times::format_time(start), times::format_time(end)))?;
    }
    for note in &found.notes {
        output::print(format_args!("    {note}"))?;
    }
    if found.notes_not_listed > 0 {
        output::print(format_args!("    and {} more", found.notes_not_listed))?;
    }
    if let Some(path) = &found.path {
        output::print(format_args!("    {}", path.display()))?;
    }
    Ok(())
}
