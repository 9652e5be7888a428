//! `rmm image list` and `rmm image check`.

use std::io::{self, BufWriter, Write};

use bytesize::ByteSize;
use jiff::civil::DateTime;
use rmm_cartridge::image::{self, Contents, DirectoryReader, Target};
use rmm_volume::{Edition, File, TimeType};
use serde::Serialize;

use crate::output::{self, Terminal, Verdict, counted};

#[derive(Serialize)]
struct Listing<'a> {
    name: String,
    block_size: u32,
    clean: bool,
    format: &'static str,
    /// `None` for a transfer file or a directory file.
    blocks: Option<u64>,
    free_blocks: Option<u64>,
    files: Vec<ListedFile<'a>>,
    faults: Vec<String>,
}

#[derive(Serialize)]
struct ListedFile<'a> {
    name: &'a str,
    start_block: u64,
    blocks: u64,
    size: u64,
    created: Option<DateTime>,
    closed: Option<DateTime>,
    time_type: Option<&'static str>,
}

impl<'a> From<&'a File> for ListedFile<'a> {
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

pub fn list(target: Target<'_>, json: bool) -> anyhow::Result<Verdict> {
    let reader = DirectoryReader::open(target)?;
    let catalog = reader.catalog();
    let past_entries = reader.faults_past_entries();
    let verdict = Verdict::good_if(past_entries.is_empty());
    let faults: Vec<_> = catalog.faults.iter().map(ToString::to_string).chain(past_entries).collect();
    for fault in &faults {
        output::warn(fault);
    }
    let (format, volume) = match &reader.contents {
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
        files: catalog.files().iter().map(ListedFile::from).collect(),
        faults,
    };
    if json {
        output::print_json(&listing)?;
    } else {
        print_table(&listing)?;
    }
    Ok(verdict)
}

fn print_table(listing: &Listing<'_>) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    write!(out, "Volume \"{}\": {}", listing.name, counted(listing.files.len(), "file"))?;
    if let Some(total_blocks) = listing.blocks
        && let Some(free) = listing.free_blocks
    {
        let bytes = |blocks: u64| ByteSize(blocks * u64::from(listing.block_size));
        write!(out, ", {} free of {}, in blocks of {} bytes", bytes(free), bytes(total_blocks), listing.block_size)?;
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

pub fn check(target: Target<'_>, repair: bool, strict: bool, json: bool) -> anyhow::Result<Verdict> {
    let checked = image::check(target, repair, strict, &Terminal::new())?;
    if json {
        output::print_json(&checked)?;
    } else {
        for repair in &checked.repairs {
            output::print(format_args!("repaired: {repair}"))?;
        }
        for fault in &checked.faults {
            output::print(format_args!("fault: {fault}"))?;
        }
        let advice = if !checked.needs_repair {
            ""
        } else if repair {
            " There is no room to mend the rest; extract the files."
        } else {
            " --repair mends the directory."
        };
        let files = counted(checked.files, "file");
        let faults = counted(checked.faults.len(), "fault");
        output::print(format_args!("{target}: {files}, {faults}.{advice}"))?;
    }
    Ok(Verdict::good_if(checked.ok))
}
