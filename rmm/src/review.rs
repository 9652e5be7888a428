//! `rmm review`: shows the blocks that a sanitize could not erase, and accepts them in a person's name.

use std::io::{self, Write};

use anyhow::Context;
use rmm_cartridge::{AttachedMedia, OpenedMedium};
use rmm_certify::review::{Decision, FailedBlock, Review};

use crate::cli;
use crate::config::Config;
use crate::output::{self, Terminal, Verdict, counted, print};
use crate::sanitize::{catch_stop_signals, results};

const BYTES_PER_LINE: usize = 16;

pub fn run(arguments: cli::Review) -> anyhow::Result<Verdict> {
    let config = Config::for_module(arguments.module)?;
    let request = config.media_request();
    let settings = config.module_settings()?;
    let make_device =
        |opened: &OpenedMedium| AttachedMedia::of_medium(opened, &request)?.device(&settings, Default::default());
    let review = Review::open(&arguments.medium, config.state.as_deref(), make_device)?;
    if let Some(id) = arguments.show {
        write_bytes(&mut io::stdout().lock(), &review.read(id)?)?;
        return Ok(Verdict::Good);
    }
    if arguments.accept.is_empty() {
        print_blocks(&review.summarize()?, arguments.json)?;
        // The medium has not passed.
        return Ok(Verdict::Bad);
    }
    let operator = arguments.operator.context("an acceptance needs your name; give --operator")?.0;
    let decision =
        Decision { operator, blocks: arguments.accept, report: arguments.report, station: arguments.station };
    let stop = catch_stop_signals()?;
    let report = review.accept(decision, &stop, &Terminal::new())?;
    results::print_one(&report, arguments.json)
}

fn print_blocks(blocks: &[FailedBlock], json: bool) -> io::Result<()> {
    if json {
        return output::print_json(&serde_json::json!({ "failed_blocks": blocks }));
    }
    let row = |it: &FailedBlock| {
        [
            it.id.to_string(),
            it.blank_sectors.to_string(),
            it.unreadable_sectors.to_string(),
            it.other_sectors.to_string(),
            it.traces_of_recordings.to_string(),
        ]
    };
    let headings = ["Block", "Blank sectors", "Unreadable", "With data", "Traces of recordings"];
    output::print_table(headings, blocks.iter().map(row))?;
    if blocks.iter().any(|it| it.traces_of_recordings > 0) {
        print("A block with traces of recordings fails `rmm verify`, even if you accept it.")?;
    }
    print(format_args!(
        "{} could not be erased. --show BLOCK prints one, and --accept BLOCK states that it holds nothing of value.",
        counted(blocks.len(), "block")
    ))
}

/// Writes `bytes` in hexadecimal and as text. A `*` stands for lines that repeat the one before.
pub fn write_bytes(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    let mut previous = None;
    let mut is_repeating = false;
    for (index, line) in bytes.chunks(BYTES_PER_LINE).enumerate() {
        if previous == Some(line) {
            if !is_repeating {
                writeln!(out, "*")?;
            }
            is_repeating = true;
            continue;
        }
        previous = Some(line);
        is_repeating = false;
        let digits: Vec<_> = line.iter().map(|byte| format!("{byte:02x}")).collect();
        let shown = |&byte: &u8| if byte.is_ascii_graphic() || byte == b' ' { char::from(byte) } else { '.' };
        let text: String = line.iter().map(shown).collect();
        writeln!(out, "{:08x}  {:47}  {text}", index * BYTES_PER_LINE, digits.join(" "))?;
    }
    writeln!(out, "{:08x}", bytes.len())
}
