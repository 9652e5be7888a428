//! The arguments of `inspect`.

use std::path::PathBuf;

use clap::Args;
use rmm_flight::Waiver;

use super::GivenYear;
use super::recordings::parse_channel_ids;
use crate::config::Remark;

#[derive(Args)]
pub struct Inspect {
    /// A recording, a folder, or a volume: an image, a block device, a transfer file or iscsi://HOST. A volume may be
    /// followed by names or numbers of its files
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Exit 1 for a warning too
    #[arg(long)]
    pub strict: bool,
    /// List a kind of fault or warning apart, and let it pass, as in absent-channel:2,5-7=spare; may be repeated
    #[arg(long, value_name = "KIND[:CHANNEL][=REASON]", value_parser = parse_waiver)]
    pub waive: Vec<Waiver>,
    /// Write the result of each check here, as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// The state folder with the medium's bad-block table [default: IMAGE.state]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// Print only the text of the setup record
    #[arg(long, conflicts_with_all = ["json", "strict", "waive", "junit"])]
    pub tmats: bool,
    #[command(flatten)]
    pub year: GivenYear,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

fn parse_waiver(text: &str) -> Result<Waiver, String> {
    let (subject, reason) = text.split_once('=').map_or((text, None), |(subject, reason)| (subject, Some(reason)));
    let (kind, channels) = subject.split_once(':').map_or((subject, None), |(kind, list)| (kind, Some(list)));
    let reason = reason.map(str::parse::<Remark>).transpose().map_err(|error| format!("the reason: {error}"))?;
    Ok(Waiver {
        check: kind.parse()?,
        channels: channels.map(parse_channel_ids).transpose()?.map(|ids| ids.0),
        reason: reason.map(|reason| reason.0),
    })
}
