//! `rmm inspect`.

mod conclusion;
mod junit;
mod one;
mod several;

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, bail, ensure};
use rmm_cartridge::image::{Inspector, RecordingSource, StoredRecording, Target, open_recording};
use rmm_flight::Reading;
use rmm_jobs::text_file;

use crate::cli::Inspect;
use crate::output::{Terminal, Verdict};

pub fn run(arguments: &Inspect) -> anyhow::Result<Verdict> {
    if let Some(path) = &arguments.junit {
        // A run that ends early must not leave an earlier run's report behind.
        text_file::replace(path, "JUnit report", |_| Ok(()))?;
        std::fs::remove_file(path)?;
    }
    let sources = RecordingSource::all_in(&arguments.files, arguments.state.as_deref());
    match sources.as_slice() {
        [RecordingSource::File(path)] => inspect_one(arguments, Target { path, state: None }, None),
        [RecordingSource::Volume { target, names }] if names.len() == 1 => {
            inspect_one(arguments, *target, Some(names[0]))
        }
        _ if arguments.tmats => bail!("--tmats prints the setup record of one recording; name one file"),
        _ => inspect_several(arguments, &sources),
    }
}

fn inspector<'a>(arguments: &'a Inspect, terminal: &'a Terminal) -> Inspector<'a> {
    Inspector { year: arguments.year.year, waivers: &arguments.waive, progress: terminal }
}

fn inspect_one(arguments: &Inspect, target: Target<'_>, name: Option<&str>) -> anyhow::Result<Verdict> {
    ensure!(!rmm_recordings::is_capture(target.path), "{target} is a pcap file; `rmm capture` makes a recording of it");
    let terminal = Terminal::new();
    let recording = open_recording(target, name, "after it", &terminal)?;
    if arguments.tmats {
        print_setup(recording).with_context(|| format!("cannot read {target}"))?;
        return Ok(Verdict::Good);
    }
    let inspection = inspector(arguments, &terminal).inspect(&recording, &target.to_string())?;
    // Dropping the terminal clears the progress bar.
    drop(terminal);
    if let Some(path) = &arguments.junit {
        let label = name.map_or_else(|| target.to_string(), |name| format!("{target}: {name}"));
        let mut suites = vec![junit::suite(&label, &inspection, &arguments.waive)];
        if recording.has_faulty_volume {
            suites.push(junit::container_suite(&[format!("{target} has faults, which `rmm image check` lists")]));
        }
        junit::write(path, suites)?;
    }
    one::report(&inspection, recording.has_faulty_volume, arguments)
}

fn inspect_several(arguments: &Inspect, sources: &[RecordingSource<'_>]) -> anyhow::Result<Verdict> {
    let volumes = sources.iter().filter(|source| matches!(source, RecordingSource::Volume { .. })).count();
    ensure!(arguments.state.is_none() || volumes <= 1, "--state is the state folder of one volume; name only that one");
    let found = inspector(arguments, &Terminal::new()).inspect_all(sources);
    if let Some(path) = &arguments.junit {
        junit::write(path, junit::suites(&found, &arguments.waive))?;
    }
    several::report(&found, arguments)
}

fn print_setup(StoredRecording { medium, bytes, .. }: StoredRecording) -> io::Result<()> {
    let mut out: Box<dyn Write> = if io::stdout().is_terminal() {
        Box::new(ControlCharacterFilter(io::stdout()))
    } else {
        Box::new(io::stdout())
    };
    rmm_flight::write_setup(&mut Reading::new(&*medium), bytes, &mut out)?;
    out.flush()
}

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
