//! The commands that work on one recording or one stream: `rmm cut`, `rmm play`, `rmm capture` and `rmm generate`.

pub mod capture;
pub mod cut;
pub mod generate;
pub mod play;

use std::path::Path;

use rmm_cartridge::image::{StoredRecording, Target, open_recording};
use rmm_recordings::Input;

use crate::cli::RecordingPart;
use crate::output::{self, Terminal, Verdict};

/// Opens the input: a recording file, a recording on a volume, or the stream to `port` in a pcap file.
fn open<'a>(path: &'a Path, part: &RecordingPart, port: Option<u16>) -> anyhow::Result<Input<'a>> {
    if rmm_recordings::is_capture(path) {
        return Ok(Input::capture(path, port));
    }
    let target = Target { path, state: part.state.as_deref() };
    let StoredRecording { medium, bytes, latest, .. } =
        open_recording(target, part.name.as_deref(), "with --name", &Terminal::new())?;
    Ok(Input::recording(path, medium, bytes, latest))
}

/// Prints each loss as an error. The verdict is good if there is none.
fn report_losses(losses: &[String]) -> Verdict {
    for loss in losses {
        output::note(format_args!("error: {loss}"));
    }
    Verdict::good_if(losses.is_empty())
}
