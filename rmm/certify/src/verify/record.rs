//! The signed record of a verification.

use jiff::Timestamp;
use rmm_media::{Description, Drive};
use rmm_sanitize::Particulars;
use serde::Serialize;

use super::{Options, Outcome, Subject};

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
}
