//! The arguments of `rmm audit`.

use std::path::PathBuf;

use clap::Args;

#[derive(Args)]
pub struct Audit {
    /// The folder of records, which is searched with its subfolders
    pub folder: PathBuf,
    /// A station's key: a PEM file, 64 hex digits, or a file that has them; give one for each station
    #[arg(long, value_name = "KEY", required = true)]
    pub public_key: Vec<String>,
    /// Also write the register to this new CSV file
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
    /// Also write the register and the findings to this new PDF file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}
