//! TMATS text from a file that a user names.

use std::path::Path;

use anyhow::Context;
use rmm_flight::Reading;
use rmm_media::{Access, Medium, Storage};

use crate::file_kind::is_recording;
use crate::text_file;

const MAX_TEXT: usize = 64 << 20;

/// Reads the text from a text file, a setup record's packets, or a recording that begins with such packets.
pub fn read(path: &Path) -> anyhow::Result<String> {
    if is_recording(path) { read_setup(path) } else { text_file::read_any(path) }
}

fn read_setup(path: &Path) -> anyhow::Result<String> {
    let file = Medium::open(path, Access::Inspect)?;
    let mut text = vec![0; MAX_TEXT];
    let mut room = &mut text[..];
    rmm_flight::write_setup(&mut Reading::new(&file), 0..file.size(), &mut room)
        .with_context(|| format!("cannot take the setup from {}", path.display()))?;
    let length = MAX_TEXT - room.len();
    text_file::decode_any(&text[..length]).with_context(|| path.display().to_string())
}
