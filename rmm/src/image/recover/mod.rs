//! `rmm image recover`.

mod files;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use bytesize::ByteSize;
use jiff::ZonedDateTime;
use jiff::civil::DateTime;
use rmm_flight::{Certainty, Kind, Note, Reading, Recording};
use rmm_jobs::file_kind;
use rmm_media::{Access, BlockSize, Medium, Storage, lock_folder};
use rmm_packet::YearHint;
use rmm_volume::{Volume, find_block_size, locate_volume};
use serde::Serialize;

use super::Target;
use crate::cli::Recover;
use crate::output::{self, Verdict, counted};
use crate::times;
use files::Files;

#[derive(Serialize)]
struct Found {
    path: Option<PathBuf>,
    kind: Kind,
    certainty: Certainty,
    /// Nothing is missing or damaged between its ends.
    unbroken: bool,
    /// On the medium.
    offset: u64,
    end_offset: u64,
    size: u64,
    packets: u64,
    start: Option<DateTime>,
    end: Option<DateTime>,
    year_from: Option<&'static str>,
    notes: Vec<Note>,
    notes_not_listed: u64,
}

#[derive(Serialize)]
struct Report {
    ok: bool,
    recordings: Vec<Found>,
    unreadable: Vec<Range<u64>>,
    unreadable_bytes: u64,
    /// Why it is not `ok`.
    problems: Vec<String>,
}

impl Found {
    fn of((recording, path): (Recording, Option<PathBuf>), hint: YearHint) -> Self {
        let span = recording.timeline.span(hint);
        let unbroken = recording.is_unbroken();
        let Recording { kind, certainty, bytes, size, packets, notes, notes_not_listed, .. } = recording;
        let start = span.map(|it| it.start);
        let end = span.map(|it| it.end);
        let year_from = span.map(|it| it.year.name());
        Self {
            path,
            kind,
            certainty,
            unbroken,
            offset: bytes.start,
            end_offset: bytes.end,
            size,
            packets,
            start,
            end,
            year_from,
            notes,
            notes_not_listed,
        }
    }

    fn print(&self) -> io::Result<()> {
        let what = match self.kind {
            Kind::Flight if self.unbroken => "A flight",
            Kind::Flight => "A flight with gaps or damage",
            Kind::Older => "What is left of an older flight",
            Kind::Doubtful => "The last packets of the recording before, or an older flight's",
            _ => "A recording without its setup record",
        };
        let certainty = if self.kind == Kind::Doubtful { String::new() } else { format!(" ({})", self.certainty) };
        output::print(format_args!(
            "{what}{certainty}: bytes {} to {}, {}",
            self.offset,
            self.end_offset - 1,
            counted(self.packets as usize, "packet")
        ))?;
        if let Some((start, end)) = self.start.zip(self.end) {
            output::print(format_args!(
                "    {} to {}{}",
                times::shown(start),
                times::shown(end),
                times::year_note(self.year_from)
            ))?;
        }
        self.notes.iter().try_for_each(|note| output::print(format_args!("    {note}")))?;
        if self.notes_not_listed > 0 {
            output::print(format_args!("    and {} more", self.notes_not_listed))?;
        }
        self.path.iter().try_for_each(|path| output::print(format_args!("    {}", path.display())))
    }
}

/// The files of a directory that can be believed, if there is one.
fn known_files(disk: &Arc<dyn Storage>) -> Vec<Range<u64>> {
    let (start, storage) = locate_volume(disk.clone());
    let volume = find_block_size(&*storage, BlockSize::MIN).and_then(|size| Volume::read(&*storage, size).ok()?);
    volume.iter().flat_map(Volume::sure_files).map(|bytes| start + bytes.start..start + bytes.end).collect()
}

/// What is searched, and the medium beneath that if it is at hand.
type Searched = (Arc<dyn Storage>, Option<Arc<Medium>>);

fn open(media: Target<'_>) -> anyhow::Result<Searched> {
    if let Some(disk) = media.remote()? {
        return Ok((disk, None));
    }
    if file_kind::is_transfer_file(media.path) {
        let file = Arc::new(Medium::open(media.path, Access::Inspect)?);
        return Ok((file.clone(), Some(file)));
    }
    let opened = media.open(Access::Inspect)?;
    if let Some(usage) = opened.medium.disk().and(opened.medium.system_use()?) {
        output::warn(format_args!("{} is {usage}; whatever is written there may destroy a flight", media.display()));
    }
    Ok((opened.whole()?, Some(opened.medium)))
}

pub fn run(media: Target<'_>, arguments: &Recover) -> anyhow::Result<Verdict> {
    let (disk, local) = open(media)?;
    let folder = arguments.folder.as_deref().filter(|_| !arguments.dry_run);
    let lock = folder
        .map(|it| lock_folder(it).with_context(|| format!("cannot use the folder {}", it.display())))
        .transpose()?;
    let stamp = || local.as_ref().and_then(|medium| medium.condition().ok()?.write_stamp);
    let before = stamp();
    let bar = output::progress_bar(disk.size());
    let hint = YearHint { given: arguments.year.year, not_after: ZonedDateTime::now().date() };
    let mut files = Files::new(folder, hint);
    let mut reading = output::reading(&*disk, &bar, 0);
    let searched = rmm_flight::recover(&mut reading, 0..disk.size(), &known_files(&disk), &mut files);
    let searched = searched.and_then(|()| lock.iter().try_for_each(std::fs::File::sync_all));
    bar.finish_and_clear();

    let mut recordings: Vec<_> = files.closed.into_iter().map(|it| Found::of(it, hint)).collect();
    recordings.sort_by_key(|found| found.offset);
    let Reading { unreadable, unreadable_bytes, .. } = reading;
    let count = |is_so: fn(&Found) -> bool| recordings.iter().filter(|found| is_so(found)).count();
    let some = |count: usize, what: &str| (count > 0).then(|| format!("{what}: {count}"));
    let problems = [
        searched.err().map(|error| format!("the search has ended early: {error}")),
        (stamp() != before).then(|| format!("{} was written meanwhile; do not trust the copies", media.display())),
        recordings.is_empty().then(|| format!("no Chapter 10 packet was found on {}", media.display())),
        some(unreadable_bytes as usize, "bytes that cannot be read"),
        some(count(|it| !it.unbroken && it.kind != Kind::Older), "recordings with gaps or damage"),
        some(count(|it| it.kind == Kind::Headless), "recordings that have lost their start"),
        some(count(|it| it.certainty == Certainty::Doubtful), "recordings that are doubtful"),
    ];
    let problems: Vec<_> = problems.into_iter().flatten().collect();
    let report = Report { ok: problems.is_empty(), recordings, unreadable, unreadable_bytes, problems };
    if arguments.json { output::print_json(&report) } else { print(&report) }?;
    for problem in report.problems.iter() {
        output::note(format_args!("error: {problem}"));
    }
    Ok(Verdict::good_if(report.ok))
}

fn print(report: &Report) -> io::Result<()> {
    report.recordings.iter().try_for_each(Found::print)?;
    report
        .unreadable
        .iter()
        .try_for_each(|it| output::print(format_args!("Bytes {} to {} cannot be read.", it.start, it.end - 1)))?;
    let size = ByteSize(report.recordings.iter().map(|found| found.size).sum());
    output::print(format_args!("Found {}, {size}.", counted(report.recordings.len(), "recording")))
}
