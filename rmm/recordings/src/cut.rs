//! Copies a time range and a set of channels from a recording into a new recording.

use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, ensure};
use jiff::civil::DateTime;
use rmm_edit::{Excerpt, Selection, Splicer, Summary};
use rmm_jobs::Progress;
use rmm_media::NewFile;
use rmm_packet::{Packet, duration_of};

use crate::Input;
use crate::diagnostics::Diagnostics;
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
    let file = output_file::create_hidden(out)?;
    let start = input.start()?;
    let new_excerpt = || input.excerpt(selection, start.as_ref(), Splicer::for_file());
    let mut excerpt = new_excerpt()?;
    output_file::warn_of_misleading_name(out, Contents::Packets, progress);
    if start.is_none() {
        progress.warn(&format!("no packet of {} gives a time, so the new file has none either", input.path.display()));
    }
    let mut part = Part { file, out, packets: 0 };
    let mut diagnostics = part.copy(input, &mut excerpt, progress)?;
    // The setup record must name the channels that have lost packets, and only now are they known.
    if !excerpt.filtered().is_empty() {
        let filtered = excerpt.filtered().clone();
        excerpt = new_excerpt()?;
        excerpt.mark_as_filtered(filtered.clone());
        drop(part);
        part = Part { file: output_file::create_hidden(out)?, out, packets: 0 };
        diagnostics = part.copy(input, &mut excerpt, progress)?;
        ensure!(excerpt.filtered().is_subset(&filtered), "{} reads differently each time", input.path.display());
    }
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
    part.write(&end)?;
    let bytes = part.file.contents.size();
    output_file::place(part.file, out)?;
    let times = match (start, summary.times) {
        (Some(start), Some(ticks)) => Some(ticks.map(|it| start.time.saturating_add(duration_of(it)))),
        _ => None,
    };
    Ok(Cut { packets: part.packets, bytes, times, summary, losses: diagnostics.into_losses(progress) })
}

/// The new file, before it has its name.
struct Part<'a> {
    file: NewFile,
    out: &'a Path,
    packets: usize,
}

impl Part<'_> {
    fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.packets += Packet::all(bytes).count();
        self.file.contents.append(bytes).with_context(|| format!("cannot write {}", self.out.display()))
    }

    /// Reads all of `input`, and writes what `excerpt` keeps.
    fn copy(
        &mut self,
        input: &Input<'_>,
        excerpt: &mut Excerpt,
        progress: &dyn Progress,
    ) -> anyhow::Result<Diagnostics> {
        input.packets(Some(excerpt), progress, |bytes, _| {
            self.write(bytes)?;
            Ok(ControlFlow::Continue(()))
        })
    }
}
