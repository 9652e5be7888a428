//! `rmm cut`.

use std::collections::BTreeSet;

use bytesize::ByteSize;
use rmm_jobs::counted;
use serde_json::json;

use crate::cli::Cut;
use crate::output::{self, Terminal, Verdict};

pub fn run(arguments: &Cut) -> anyhow::Result<Verdict> {
    let Cut { file, out, part, json } = arguments;
    let input = super::open(file, part, None)?;
    let cut = rmm_recordings::cut(&input, &part.selection(), out, &Terminal::new())?;
    let verdict = super::report_losses(&cut.losses);
    let summary = &cut.summary;
    if *json {
        output::print_json(&json!({
            "ok": verdict == Verdict::Good,
            "packets": cut.packets,
            "bytes": cut.bytes,
            "channels": summary.kept,
            "removed_channels": summary.removed,
            "removed_user_defined": summary.opaque_removed,
            "problems": cut.losses,
        }))?;
        return Ok(verdict);
    }
    let packets = counted(cut.packets, "packet");
    output::print(format_args!("Wrote {}: {packets}, {}.", out.display(), ByteSize(cut.bytes)))?;
    if let Some(times) = cut.times {
        let [first, last] = times.map(|time| time.strftime("%j-%T.%3f"));
        output::print(format_args!("Times kept: {first} to {last}"))?;
    }
    output::print(format_args!("Channels kept: {}", comma_separated(&summary.kept)))?;
    if !summary.removed.is_empty() {
        output::print(format_args!(
            "Channels removed: {}. The setup record still describes them.",
            comma_separated(&summary.removed)
        ))?;
    }
    if summary.opaque_removed > 0 {
        let count = counted(summary.opaque_removed as usize, "packet");
        output::print(format_args!(
            "Also removed: {count} on channel 0 that we cannot read; --keep-user-defined keeps them."
        ))?;
    }
    Ok(verdict)
}

fn comma_separated(channels: &BTreeSet<u16>) -> String {
    channels.iter().map(u16::to_string).collect::<Vec<_>>().join(", ")
}
