//! The signed record of a verification.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rmm_device::Station;
use rmm_media::{Description, Drive};
use rmm_sanitize::Particulars;
use serde::Serialize;

use super::{Options, Outcome, Subject};
use crate::filing::{file_verification, open_station};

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
        Ok(file_verification(&station, self, options.record.as_deref())?.path)
    }
}

/// Chooses the signer: the station that the user named, or else the module if its folder is writable, or else the
/// user's default station.
fn signing_station(options: &Options, state: Option<&Path>) -> anyhow::Result<Station> {
    if options.station.is_none()
        && let Some(module) = state.and_then(Station::of_module)
        && rmm_os::file::check_writable(&module.folder).is_ok()
    {
        return Ok(module);
    }
    open_station(options.station.as_deref())
}
