//! `rmm capture`.

use std::path::Path;

use anyhow::ensure;
use bytesize::ByteSize;
use rmm_edit::SetupRecord;
use rmm_jobs::counted;
use rmm_jobs::tmats_file;
use rmm_os::signals::StopSignals;
use rmm_packet::tmats;
use rmm_recordings::{CaptureOptions, Captured, Endpoint};
use serde_json::json;

use crate::cli::Capture;
use crate::output::{self, Terminal, Verdict};

pub fn run(arguments: &Capture) -> anyhow::Result<Verdict> {
    let options = CaptureOptions {
        source: &arguments.source,
        out: &arguments.out,
        duration: arguments.duration,
        count: arguments.count,
        setup: arguments.tmats.as_deref().map(load_setup).transpose()?,
        port: arguments.port,
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let captured = runtime.block_on(capture_until_stopped(options))?;
    let verdict = super::report_losses(&captured.losses);
    let out = arguments.out.display();
    let size = ByteSize(captured.bytes);
    if arguments.json {
        output::print_json(&json!({
            "ok": verdict == Verdict::Good,
            "bytes": captured.bytes,
            "stream": captured.stream,
            "lost_bytes": captured.lost_bytes,
            "problems": captured.losses,
        }))?;
    } else if let Some(packets) = captured.packets {
        output::print(format_args!("Wrote {out}: {}, {size}.", counted(packets as usize, "packet")))?;
    } else {
        output::print(format_args!("Wrote only the first {size} of {out}."))?;
    }
    Ok(verdict)
}

async fn capture_until_stopped(options: CaptureOptions<'_>) -> anyhow::Result<Captured> {
    let terminal = Terminal::new();
    if let Endpoint::File(_) = options.source {
        // A file can be read again, so Ctrl-C simply ends the program.
        return rmm_recordings::capture(options, std::future::pending(), &terminal).await;
    }
    let mut signals = StopSignals::catch_with_hang_up()?;
    rmm_recordings::capture(options, signals.recv(), &terminal).await
}

fn load_setup(path: &Path) -> anyhow::Result<SetupRecord> {
    let text = tmats_file::read(path)?.into_bytes();
    ensure!(tmats::is_xml(&text) || tmats::statements(&text).next().is_some(), "{} is no TMATS text", path.display());
    Ok(SetupRecord::of_text(text.as_slice(), text.len() as u64)?)
}
