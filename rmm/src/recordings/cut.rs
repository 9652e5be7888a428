//! `rmm cut`.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use rmm_edit::Splicer;
use rmm_packet::{Packet, duration_of};
use serde_json::json;

use super::datagrams::is_capture;
use super::input::Input;
use super::{new_file, place};
use crate::cli::Cut;
use crate::output::{self, Verdict, counted};

pub fn run(arguments: &Cut) -> anyhow::Result<Verdict> {
    let Cut { file, out, part, json } = arguments;
    ensure!(!is_capture(file), "{} is a pcap file; `rmm capture` makes a recording of it", file.display());
    let input = Input::open(file, part, None)?;
    let mut new = new_file(out)?;
    let start = input.start()?;
    let mut excerpt = input.excerpt(&part.selection(), start.as_ref(), Splicer::for_file())?;
    let bar = input.progress_bar();
    let mut packets = 0;
    let mut end = Vec::new();
    let mut write = |bytes: &[u8]| {
        packets += Packet::all(bytes).count();
        new.contents.append(bytes).with_context(|| format!("cannot write {}", out.display()))
    };
    let remarks = input.packets(Some(&mut excerpt), &bar, |bytes, _| write(bytes).map(ControlFlow::Continue))?;
    let summary = excerpt.finish(&mut end).with_context(|| input.refusal()).inspect_err(|_| _ = remarks.tell())?;
    write(&end)?;
    let size = new.contents.size();
    place(new, out)?;
    bar.finish_and_clear();
    let verdict = remarks.tell();
    if *json {
        output::print_json(&json!({
            "ok": verdict == Verdict::Good,
            "packets": packets,
            "bytes": size,
            "channels": summary.kept,
            "removed_channels": summary.removed,
            "removed_user_defined": summary.opaque_removed,
            "problems": remarks.losses,
        }))?;
        return Ok(verdict);
    }
    output::print(format_args!("Wrote {}: {}, {}.", out.display(), counted(packets, "packet"), ByteSize(size)))?;
    if let Some((start, ticks)) = start.zip(summary.times) {
        let [first, last] = ticks.map(|it| start.time.saturating_add(duration_of(it)).strftime("%j-%T.%3f"));
        output::print(format_args!("Times kept: {first} to {last}"))?;
    }
    output::print(format_args!("Channels kept: {}", listed(&summary.kept)))?;
    if !summary.removed.is_empty() {
        output::print(format_args!(
            "Channels removed: {}. The setup record still describes them.",
            listed(&summary.removed)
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

fn listed(channels: &BTreeSet<u16>) -> String {
    channels.iter().map(u16::to_string).collect::<Vec<_>>().join(", ")
}
