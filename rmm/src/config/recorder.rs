//! The settings for recording and replay.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rmm_irig168::{Offer, Track};
use rmm_jobs::text_file;
use rmm_stream::Format;
use serde::Deserialize;

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(try_from = "String")]
pub enum Profile {
    /// A removable memory module
    #[default]
    Rmm,
    /// A recorder with the module in it
    Recorder,
}

impl TryFrom<String> for Profile {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        clap::ValueEnum::from_str(text.trim(), true).map_err(|_| "expected \"rmm\" or \"recorder\"")
    }
}

#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Stream {
    pub port: Option<u16>,
    pub group: Option<Ipv4Addr>,
    pub format: Option<Format>,
    pub skip_disabled_channels: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Irig168 {
    pub port: Option<u16>,
    users: BTreeMap<String, String>,
    track: Vec<TrackFile>,
    #[serde(skip)]
    tracks: BTreeMap<String, Offer>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct TrackFile {
    mission: String,
    file: PathBuf,
    #[serde(default)]
    origin: [f64; 3],
    #[serde(default)]
    orientation: [f64; 3],
}

pub fn load_track(path: &Path) -> anyhow::Result<Track> {
    let (track, remarks) = Track::read(&text_file::read_any(path)?).with_context(|| path.display().to_string())?;
    for remark in remarks {
        crate::output::warn(format_args!("{}: {remark}", path.display()));
    }
    Ok(track)
}

impl Irig168 {
    /// Reads the tracks' files, whose relative paths start from `folder`.
    pub(super) fn load_tracks(&mut self, folder: &Path) -> anyhow::Result<()> {
        for TrackFile { mission, file, origin, orientation } in self.track.drain(..) {
            ensure!(!self.tracks.contains_key(&mission), "two tracks have the mission {mission:?}");
            ensure!(origin.iter().chain(&orientation).all(|it| it.is_finite()), "origin and orientation are numbers");
            let track = Arc::new(load_track(&folder.join(file))?);
            self.tracks.insert(mission, Offer { track, origin, orientation });
        }
        Ok(())
    }

    pub fn settings(&self) -> rmm_irig168::Settings {
        rmm_irig168::Settings { users: self.users.clone(), tracks: self.tracks.clone() }
    }
}
