//! The signed record of a verification.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rmm_cartridge::state_home::default_station_folder;
use rmm_device::Station;
use rmm_media::{Description, Drive};
use rmm_sanitize::Particulars;
use serde::Serialize;

use super::{Options, Outcome, Subject};
use crate::signed;

#[derive(Serialize)]
pub(super) struct Record<'a> {
    format: u32,
    kind: &'static str,
    tool: &'static str,
    started: Timestamp,
    issued: Timestamp,
    #[serde(flatten)]
    particulars: &'a Particulars,
    subject: Option<&'a Description>,
    drive: Option<&'a Drive>,
    /// The pattern that was expected, in hexadecimal. `None` stands for the completion files of step j.
    expected: Option<String>,
    #[serde(flatten)]
    outcome: &'a Outcome,
}

impl<'a> Record<'a> {
    pub fn new(outcome: &'a Outcome, started: Timestamp, subject: Option<&'a Subject>, options: &'a Options) -> Self {
        Self {
            format: 1,
            kind: "verification",
            tool: concat!("rmm ", env!("CARGO_PKG_VERSION")),
            started,
            issued: Timestamp::now(),
            particulars: &options.particulars,
            subject: subject.map(|it| &it.identity.description),
            drive: subject.and_then(|it| it.identity.drive.as_ref()),
            expected: options.pattern.as_ref().map(hex::encode),
            outcome,
        }
    }

    /// Signs and writes the record, and returns its path. `state` is the medium's state folder.
    pub fn save(&self, options: &Options, state: Option<&Path>) -> anyhow::Result<PathBuf> {
        let station = signing_station(options, state)?;
        if let Some(path) = &options.record {
            signed::write_document(path, self, &station.key)?;
            return Ok(path.clone());
        }
        let folder = station.folder.join("verifications");
        let (path, _) = signed::write_numbered_document(&folder, "verify", self, &station.key)?;
        Ok(path)
    }
}

/// Chooses the signer: the station that the user named, or else the module if its folder is writable, or else the
/// user's default station.
fn signing_station(options: &Options, state: Option<&Path>) -> anyhow::Result<Station> {
    if let Some(folder) = &options.station {
        return Ok(Station::open(folder)?);
    }
    if let Some(module) = state.and_then(Station::of_module)
        && rmm_os::file::check_writable(&module.folder).is_ok()
    {
        return Ok(module);
    }
    Ok(Station::open(&default_station_folder()?)?)
}
