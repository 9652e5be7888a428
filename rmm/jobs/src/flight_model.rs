//! Loads the model of a generated flight from the file that a user names.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use jiff::civil::DateTime;
use rmm_flight::Reading;
use rmm_generate::Model;
use rmm_media::{Access, Medium, Storage};

use crate::file_kind::is_recording;
use crate::{Progress, text_file};

/// Where a generated flight gets its setup record and its channels.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ModelSource {
    BuiltIn,
    /// A recording, whose channels keep their rates.
    Like(PathBuf),
    /// TMATS text, or packets that begin with a setup record.
    Tmats(PathBuf),
}

impl ModelSource {
    /// The source that the user's settings name. At most one of them may be given.
    pub fn of(like: Option<PathBuf>, tmats: Option<PathBuf>) -> anyhow::Result<Self> {
        ensure!(like.is_none() || tmats.is_none(), "like and tmats cannot both be given");
        Ok(like.map(Self::Like).or(tmats.map(Self::Tmats)).unwrap_or(Self::BuiltIn))
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::BuiltIn => None,
            Self::Like(path) | Self::Tmats(path) => Some(path),
        }
    }

    pub fn load(&self, progress: &dyn Progress) -> anyhow::Result<Model> {
        let Some(path) = self.path() else { return Ok(Model::built_in()?) };
        let metadata = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(metadata.is_file(), "{} is not a regular file", path.display());
        let model = if matches!(self, Self::Like(_)) { load_like(path, progress) } else { load_tmats(path) };
        model.with_context(|| format!("cannot generate from {}", path.display()))
    }
}

fn load_like(path: &Path, progress: &dyn Progress) -> anyhow::Result<Model> {
    let file = Medium::open(path, Access::Inspect)?;
    let bytes = 0..file.size();
    Ok(Model::like(&mut crate::reading(&file, bytes.clone(), progress), bytes)?)
}

/// The setup record gets the file's own bytes, unless the file is in UTF-16 or has a byte order mark.
fn load_tmats(path: &Path) -> anyhow::Result<Model> {
    let mut text = if is_recording(path) {
        let file = Medium::open(path, Access::Inspect)?;
        Model::setup_text(&mut Reading::new(&file), 0..file.size())?
    } else {
        text_file::read_bytes(path, text_file::MAX_SIZE)?
    };
    let is_utf_16 = text.iter().take(2).any(|&byte| byte == 0);
    if is_utf_16 || encoding_rs::Encoding::for_bom(&text).is_some() {
        text = text_file::decode_any(&text)?.replace('\n', "\r\n").into_bytes();
    }
    // Recorders pad a setup record with NULs.
    text.retain(|&byte| byte != 0);
    Ok(Model::of_tmats(&text)?)
}

pub const EXPECTED_START: &str = "expected a date and a time such as 2024-05-14T09:30:00";

/// Parses the start of a flight. A recorder's clock has no zone, so the time is taken as it is written.
pub fn parse_start(text: &str) -> Result<DateTime, &'static str> {
    let text = text.trim().trim_end_matches(['Z', 'z']);
    text.parse().map_err(|_| EXPECTED_START)
}
