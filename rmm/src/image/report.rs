//! `rmm image list` and `rmm image check`.

use std::io::{self, BufWriter, Write};

use bytesize::ByteSize;
use jiff::civil::DateTime;
use rmm_flight::Depth;
use rmm_volume::{Edition, File, TimeType};
use serde::Serialize;

use super::source::Contents;
use super::{Source, Target, repair};
use crate::output::{self, Verdict, counted};

#[derive(Serialize)]
struct Listing<'a> {
    name: String,
    block_size: u32,
    clean: bool,
    format: &'static str,
    /// `None` for a transfer file or a directory file.
    blocks: Option<u64>,
    free_blocks: Option<u64>,
    files: Vec<Listed<'a>>,
    faults: Vec<String>,
}

#[derive(Serialize)]
struct Listed<'a> {
    name: &'a str,
    start_block: u64,
    blocks: u64,
    size: u64,
    created: Option<DateTime>,
    closed: Option<DateTime>,
    time_type: Option<&'static str>,
}

impl<'a> From<&'a File> for Listed<'a> {
    fn from(file: &'a File) -> Self {
        Self {
            name: file.name.as_str(),
            start_block: file.start.0,
            blocks: file.blocks,
            size: file.size(),
            created: file.times.created(),
            closed: file.times.closed(),
            time_type: file.times.time_type().map(|kind| match kind {
                TimeType::Utc => "utc",
                TimeType::System => "system",
                TimeType::TimePacket => "time-packet",
            }),
        }
    }
}

fn strings(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

pub fn list(image: Target<'_>, json: bool) -> anyhow::Result<Verdict> {
    let source = Source::open(image)?;
    source.warn_of_faults();
    let catalog = source.catalog();
    let beyond = source.look(Depth::Glance).faults();
    beyond.iter().for_each(output::warn);
    let (format, volume) = match &source.contents {
        Contents::Volume(volume) if volume.edition == Edition::First => ("first-edition", Some(volume)),
        Contents::Volume(volume) => ("volume", Some(volume)),
        Contents::Transfer(_) => ("transfer-file", None),
        Contents::Directory(_) => ("directory-file", None),
    };
    let listing = Listing {
        name: catalog.name.to_string(),
        block_size: catalog.block_size.get(),
        clean: catalog.clean,
        format,
        blocks: volume.map(|volume| volume.capacity),
        free_blocks: volume.map(|volume| volume.free_blocks),
        files: catalog.files().iter().map(Listed::from).collect(),
        faults: [strings(&catalog.faults), beyond.clone()].concat(),
    };
    if json { output::print_json(&listing) } else { print_table(&listing) }?;
    Ok(Verdict::good_if(beyond.is_empty()))
}

fn print_table(listing: &Listing<'_>) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    write!(out, "Volume \"{}\": {}", listing.name, counted(listing.files.len(), "file"))?;
    if let (Some(all), Some(free)) = (listing.blocks, listing.free_blocks) {
        let bytes = |blocks: u64| ByteSize(blocks * u64::from(listing.block_size));
        write!(out, ", {} free of {}, in blocks of {} bytes", bytes(free), bytes(all), listing.block_size)?;
    }
    writeln!(out, "\n{:>12} {:>14}  {:19}  {:8}  Name", "Start", "Bytes", "Created", "Closed")?;
    let time = |time: Option<DateTime>, format| time.map_or("-".into(), |time| time.strftime(format).to_string());
    for file in &listing.files {
        let created = time(file.created, "%F %T");
        let closed = time(file.closed, "%T");
        writeln!(out, "{:>12} {:>14}  {created:19}  {closed:8}  {}", file.start_block, file.size, file.name)?;
    }
    out.flush()
}

#[derive(Serialize)]
struct Checked {
    ok: bool,
    files: usize,
    faults: Vec<String>,
    repairs: Vec<String>,
}

pub fn check(image: Target<'_>, repair: bool, json: bool) -> anyhow::Result<Verdict> {
    let repaired = if repair { repair::run(image)? } else { repair::Repaired::default() };
    let source = Source::open(image)?;
    let catalog = source.catalog();
    let faults = [strings(&catalog.faults), source.look(Depth::Glance).faults(), repaired.faults].concat();
    let checked = Checked { ok: faults.is_empty(), files: catalog.files().len(), faults, repairs: repaired.repairs };
    if json {
        output::print_json(&checked)?;
    } else {
        checked.repairs.iter().try_for_each(|repair| output::print(format_args!("repaired: {repair}")))?;
        checked.faults.iter().try_for_each(|fault| output::print(format_args!("fault: {fault}")))?;
        let advice = match (&source.contents, catalog.faults.is_empty(), repair) {
            (Contents::Volume(_), false, false) => " --repair mends the directory.",
            (Contents::Volume(_), false, true) => " There is no room to mend the rest; extract the files.",
            _ => "",
        };
        let files = counted(checked.files, "file");
        let faults = counted(checked.faults.len(), "fault");
        output::print(format_args!("{}: {files}, {faults}.{advice}", image.display()))?;
    }
    Ok(Verdict::good_if(checked.ok))
}
