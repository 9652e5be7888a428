//! `rmm inspect`.

use std::io::{self, IsTerminal, Write};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use jiff::ZonedDateTime;
use jiff::civil::DateTime;
use rmm_flight::{Inspection, Reading};
use rmm_ground::printable;
use rmm_jobs::file_kind;
use rmm_media::{Access, Medium, Storage};
use rmm_packet::YearHint;

use crate::cli::Inspect;
use crate::image::{Source, Target};
use crate::output::{self, Verdict, counted};
use crate::times;

/// The file's bytes on their medium, and a time that it was not recorded after. `how` tells a user how to give a `name`.
pub fn open(
    target: Target<'_>,
    name: Option<&str>,
    how: &str,
) -> anyhow::Result<(Arc<dyn Storage>, Range<u64>, DateTime)> {
    let path = target.path;
    let now = ZonedDateTime::now().datetime();
    let Some(name) = name else {
        let shown = path.display();
        let metadata = std::fs::metadata(path);
        let is_volume = !file_kind::is_recording(path) && Source::open(target).is_ok();
        ensure!(!is_volume, "{shown} is a volume; name one of its files {how}, as `rmm image list {shown}` shows them");
        let metadata = metadata.with_context(|| format!("cannot read {shown}"))?;
        ensure!(metadata.is_file(), "{shown} is not a regular file; `rmm image recover` searches a disk");
        let file = Medium::open(path, Access::Inspect)?;
        let bytes = 0..file.size();
        return Ok((Arc::new(file), bytes, times::modified(&metadata)?));
    };
    let (source, _) = Source::open_in_full(target)?;
    let numbered = || source.catalog().files().get(name.parse::<usize>().ok()?.checked_sub(1)?);
    let file = source
        .catalog()
        .find(name)
        .or_else(numbered)
        .with_context(|| format!("{} has no file {name:?}", path.display()))?;
    Ok((source.medium.clone(), file.bytes.clone(), file.times.created().unwrap_or(now)))
}

/// Keeps a setup record's bytes from steering a terminal.
struct Harmless(io::Stdout);

impl Write for Harmless {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text =
            String::from_utf8_lossy(bytes).replace(|c: char| c.is_control() && !"\r\n\t".contains(c), "\u{FFFD}");
        self.0.write_all(text.as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn run(arguments: &Inspect) -> anyhow::Result<Verdict> {
    let target = Target { path: &arguments.file, state: arguments.state.as_deref() };
    let (medium, bytes, latest) = open(target, arguments.name.as_deref(), "after it")?;
    let failed = || format!("cannot read {}", arguments.file.display());
    if arguments.tmats {
        let mut out: Box<dyn Write> =
            if io::stdout().is_terminal() { Box::new(Harmless(io::stdout())) } else { Box::new(io::stdout()) };
        rmm_flight::write_setup(&mut Reading::new(&*medium), bytes, &mut out)
            .and_then(|()| out.flush())
            .with_context(failed)?;
        return Ok(Verdict::Good);
    }
    let bar = output::progress_bar(bytes.end - bytes.start);
    let hint = YearHint { given: arguments.year.year, not_after: latest.date() };
    let inspection =
        rmm_flight::inspect(&mut output::reading(&*medium, &bar, bytes.start), bytes, hint).with_context(failed)?;
    bar.finish_and_clear();
    if arguments.json { output::print_json(&inspection) } else { print(&inspection) }?;
    Ok(Verdict::good_if(inspection.faults.is_empty()))
}

/// What the setup record says of 10.11.1 and 10.11.2, if anything.
fn history(found: &Inspection) -> Option<String> {
    if found.original? {
        return Some("An original recording, by its setup record.".into());
    }
    let date = found.modified.as_ref().map(|date| format!(" of {}", printable(date))).unwrap_or_default();
    let removed: Vec<_> = found.removed_channels.iter().map(u16::to_string).collect();
    let removed =
        if removed.is_empty() { String::new() } else { format!(" Channels removed: {}.", removed.join(", ")) };
    Some(format!("A modified recording{date}.{removed}"))
}

fn print(found: &Inspection) -> io::Result<()> {
    output::print(format_args!(
        "{}, {} ({} bytes)",
        counted(found.packets as usize, "packet"),
        ByteSize(found.bytes),
        found.bytes
    ))?;
    match found.start.zip(found.end) {
        Some((start, end)) => output::print(format_args!(
            "{} to {}{}",
            times::shown(start),
            times::shown(end),
            times::year_note(found.year_from)
        )),
        None => output::print("No packet gives a time."),
    }?;
    history(found).iter().try_for_each(output::print)?;
    found.setup.iter().try_for_each(|(name, value)| {
        output::print(format_args!("  {:14}{}", name.replace('_', " "), printable(value)))
    })?;
    output::print("")?;
    let rows = found.channels.iter().flat_map(|it| {
        let name = printable(it.name.as_deref().unwrap_or_default());
        let own = [it.id.to_string(), it.type_name.clone(), name, it.packets.to_string(), it.bytes.to_string()];
        let types = it.types.iter().map(|it| {
            [String::new(), format!("  {}", it.type_name), String::new(), it.packets.to_string(), String::new()]
        });
        [own].into_iter().chain(types)
    });
    output::table(["Channel", "Type", "Name", "Packets", "Bytes"], rows)?;
    output::print("")?;
    for fault in &found.faults {
        let channel = fault.channel.map(|id| format!(", channel {id}")).unwrap_or_default();
        output::print(format_args!("fault at byte {}{channel}: {}", fault.offset, fault.text))?;
    }
    let listed = found.faults.len();
    let all = found.faults.len() + found.faults_not_listed as usize;
    output::print(format_args!(
        "{}{}.",
        counted(all, "fault"),
        if listed < all { format!(", of which {listed} are listed") } else { String::new() }
    ))
}
