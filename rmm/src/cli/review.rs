//! The arguments of `rmm review`.

use std::path::PathBuf;

use clap::Args;
use rmm_media::BlockId;

use super::Module;
use crate::config::Remark;

#[derive(Args)]
pub struct Review {
    /// An image file or a block device whose sanitize has ended with failed blocks
    pub medium: PathBuf,
    /// Print the bytes of this block; identifiers are hexadecimal
    #[arg(long, value_name = "BLOCK", value_parser = parse_block, conflicts_with_all = ["accept", "json"])]
    pub show: Option<BlockId>,
    /// State that these blocks hold nothing of value; after the last one, the run goes on
    #[arg(long, value_name = "BLOCK,...", value_parser = parse_block, value_delimiter = ',', requires = "operator")]
    pub accept: Vec<BlockId>,
    /// Your name, for the signed data
    #[arg(long, value_name = "NAME")]
    pub operator: Option<Remark>,
    /// Copy the new report to this file, or into this folder, with its certificates, signatures and key
    #[arg(long, value_name = "FILE", requires = "accept")]
    pub report: Option<PathBuf>,
    /// The folder of the station that has signed the run, if it has moved
    #[arg(long, value_name = "DIR")]
    pub station: Option<PathBuf>,
    #[command(flatten)]
    pub module: Module,
    /// Print the blocks or the new report as JSON
    #[arg(long)]
    pub json: bool,
}

fn parse_block(text: &str) -> Result<BlockId, &'static str> {
    let digits = text.trim().trim_start_matches("0x");
    u64::from_str_radix(digits, 16).map(BlockId).map_err(|_| "expected hexadecimal digits, as `rmm review` lists them")
}
