//! Copies a time range and a set of channels from a recording into a new recording.

use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, ensure};
use jiff::civil::DateTime;
use rmm_edit::{Selection, Splicer, Summary};
use rmm_jobs::Progress;
use rmm_packet::{Packet, duration_of};

use crate::Input;
use crate::output_file::{self, Contents};

/// The result of a [`cut`].
pub struct Cut {
    pub packets: usize,
    pub bytes: u64,
    /// The times of the earliest and the latest packet that was kept.
    pub times: Option<[DateTime; 2]>,
    pub summary: Summary,
    /// Messages about data that are missing from the selected part.
    pub losses: Vec<String>,
}

/// Writes the `selection` of `input` to a new file at `out`. After an error there is no such file.
pub fn cut(input: &Input<'_>, selection: &Selection, out: &Path, progress: &dyn Progress) -> anyhow::Result<Cut> {
    ensure!(!input.is_capture(), "{} is a pcap file; `rmm capture` makes a recording of it", input.path.display());
    let mut file = output_file::create_hidden(out)?;
    let start = input.start()?;
    let mut excerpt = input.excerpt(selection, start.as_ref(), Splicer::for_file())?;
    output_file::warn_of_misleading_name(out, Contents::Packets, progress);
    let mut packets = 0;
    let mut write = |bytes: &[u8]| {
        packets += Packet::all(bytes).count();
        file.contents.append(bytes).with_context(|| format!("cannot write {}", out.display()))
    };
    let diagnostics = input.packets(Some(&mut excerpt), progress, |bytes, _| {
        write(bytes)?;
        Ok(ControlFlow::Continue(()))
    })?;
    let mut end = Vec::new();
    let summary = match excerpt.finish(&mut end) {
        Ok(summary) => summary,
        Err(refusal) => {
            // Damage may be the reason why the part was not found.
            for loss in diagnostics.into_losses(progress) {
                progress.warn(&loss);
            }
            return Err(refusal).context(input.refusal_context());
        }
    };
    write(&end)?;
    let bytes = file.contents.size();
    output_file::place(file, out)?;
    let times = match (start, summary.times) {
        (Some(start), Some(ticks)) => Some(ticks.map(|it| start.time.saturating_add(duration_of(it)))),
        _ => None,
    };
    Ok(Cut { packets, bytes, times, summary, losses: diagnostics.into_losses(progress) })
}
