//! `rmm inspect`.

use std::io::{self, IsTerminal, Write};

use anyhow::Context;
use bytesize::ByteSize;
use rmm_cartridge::image::{StoredRecording, Target, open_recording};
use rmm_flight::{Inspection, Reading};
use rmm_jobs::printable;
use rmm_packet::YearHint;

use crate::cli::Inspect;
use crate::output::{self, Terminal, Verdict, counted};
use crate::times;

/// Writes to stdout with control characters replaced, so that a setup record cannot send escape codes to a terminal.
struct ControlCharacterFilter(io::Stdout);

impl Write for ControlCharacterFilter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text =
            String::from_utf8_lossy(bytes).replace(|c: char| c.is_control() && !"\r\n\t".contains(c), "\u{FFFD}");
        self.0.write_all(text.as_bytes())?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn run(arguments: &Inspect) -> anyhow::Result<Verdict> {
    let target = Target { path: &arguments.file, state: arguments.state.as_deref() };
    let terminal = Terminal::new();
    let StoredRecording { medium, bytes, latest } =
        open_recording(target, arguments.name.as_deref(), "after it", &terminal)?;
    let read_context = || format!("cannot read {}", arguments.file.display());
    if arguments.tmats {
        let mut out: Box<dyn Write> = if io::stdout().is_terminal() {
            Box::new(ControlCharacterFilter(io::stdout()))
        } else {
            Box::new(io::stdout())
        };
        rmm_flight::write_setup(&mut Reading::new(&*medium), bytes, &mut out).with_context(read_context)?;
        out.flush()?;
        return Ok(Verdict::Good);
    }
    let hint = YearHint { given: arguments.year.year, not_after: latest.date() };
    let inspection = rmm_flight::inspect(&mut rmm_jobs::reading(&*medium, bytes.clone(), &terminal), bytes, hint)
        .with_context(read_context)?;
    // Dropping the terminal clears the progress bar.
    drop(terminal);
    if arguments.json {
        output::print_json(&inspection)?;
    } else {
        print(&inspection)?;
    }
    Ok(Verdict::good_if(inspection.faults.is_empty()))
}

/// Describes the recording as original or modified (10.11.1 and 10.11.2). `None` if the setup record does not say.
fn describe_origin(inspection: &Inspection) -> Option<String> {
    if inspection.original? {
        return Some("An original recording, by its setup record.".into());
    }
    let date = inspection.modified.as_ref().map(|date| format!(" of {}", printable(date))).unwrap_or_default();
    let removed: Vec<_> = inspection.removed_channels.iter().map(u16::to_string).collect();
    let removed =
        if removed.is_empty() { String::new() } else { format!(" Channels removed: {}.", removed.join(", ")) };
    Some(format!("A modified recording{date}.{removed}"))
}

fn print(inspection: &Inspection) -> io::Result<()> {
    output::print(format_args!(
        "{}, {} ({} bytes)",
        counted(inspection.packets as usize, "packet"),
        ByteSize(inspection.bytes),
        inspection.bytes
    ))?;
    if let Some((start, end)) = inspection.start.zip(inspection.end) {
        let year_note = times::year_note(inspection.year_from);
        output::print(format_args!("{} to {}{year_note}", times::format_time(start), times::format_time(end)))?;
    } else {
        output::print("No packet gives a time.")?;
    }
    if let Some(origin) = describe_origin(inspection) {
        output::print(origin)?;
    }
    for (name, value) in &inspection.setup {
        output::print(format_args!("  {:14}{}", name.replace('_', " "), printable(value)))?;
    }
    output::print("")?;
    let mut rows = Vec::new();
    for channel in &inspection.channels {
        let name = printable(channel.name.as_deref().unwrap_or_default());
        rows.push([
            channel.id.to_string(),
            channel.type_name.clone(),
            name,
            channel.packets.to_string(),
            channel.bytes.to_string(),
        ]);
        for kind in &channel.types {
            rows.push([
                String::new(),
                format!("  {}", kind.type_name),
                String::new(),
                kind.packets.to_string(),
                String::new(),
            ]);
        }
    }
    output::print_table(["Channel", "Type", "Name", "Packets", "Bytes"], rows.into_iter())?;
    output::print("")?;
    for fault in &inspection.faults {
        let channel = fault.channel.map(|id| format!(", channel {id}")).unwrap_or_default();
        output::print(format_args!("fault at byte {}{channel}: {}", fault.offset, fault.text))?;
    }
    let listed = inspection.faults.len();
    let total = inspection.faults.len() + inspection.faults_not_listed as usize;
    output::print(format_args!(
        "{}{}.",
        counted(total, "fault"),
        if listed < total { format!(", of which {listed} are listed") } else { String::new() }
    ))
}
