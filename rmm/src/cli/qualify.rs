//! The arguments of `rmm qualify`.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;

use clap::{Args, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
pub enum StationWire {
    Iscsi,
    Ftp,
}

impl From<StationWire> for rmm_qualify::Wire {
    fn from(wire: StationWire) -> Self {
        match wire {
            StationWire::Iscsi => Self::Iscsi,
            StationWire::Ftp => Self::Ftp,
        }
    }
}

#[derive(Args)]
pub struct Qualify {
    /// The station's command. It must save every file under {out}, and exit 0 only if it has succeeded
    ///
    /// {host}, {iqn}, {out} and the ports {telnet}, {ftp}, {iscsi} and {slp} are filled in. The environment has them too, as RMM_HOST, RMM_IQN and so on.
    #[arg(last = true, required_unless_present_any = ["list", "manual"], conflicts_with = "manual")]
    pub command: Vec<OsString>,
    /// The station's wire; scenarios for the other are not run [default: skip by the wire that it uses]
    #[arg(long, ignore_case = true)]
    pub wire: Option<StationWire>,
    /// Run only the scenarios whose names fit this pattern, such as 'name-*'; may be repeated
    #[arg(long, value_name = "GLOB")]
    pub only: Vec<String>,
    /// Leave out the scenarios whose names fit this pattern; may be repeated
    #[arg(long, value_name = "GLOB")]
    pub skip: Vec<String>,
    /// List the scenarios, and run nothing
    #[arg(long, conflicts_with_all = ["junit", "report"])]
    pub list: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Write the verdicts here, as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// Write a report here, as one page of HTML
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// A station has hung after this many seconds without reading anything new. A full cartridge gets more
    #[arg(long, value_name = "SECONDS", default_value_t = 45, value_parser = clap::value_parser!(u32).range(1..))]
    pub timeout: u32,
    /// Run no command: serve one cartridge after another at one address, and wait for you between them
    #[arg(long)]
    pub manual: bool,
    /// The folder that the station of a manual run saves into, so that its copies are checked too
    #[arg(long, value_name = "FOLDER", requires = "manual", conflicts_with = "command")]
    pub out: Option<PathBuf>,
    /// The address to listen on [default: 127.0.0.1]
    #[arg(long, value_name = "ADDR")]
    pub bind: Option<IpAddr>,
    /// The Telnet port [default: a free one, or with --manual 923]
    #[arg(long, value_name = "N")]
    pub telnet_port: Option<u16>,
    /// The FTP port [default: a free one, or with --manual 921]
    #[arg(long, value_name = "N")]
    pub ftp_port: Option<u16>,
    /// The iSCSI port [default: a free one, or with --manual 3260]
    #[arg(long, value_name = "N")]
    pub iscsi_port: Option<u16>,
    /// The SLP port [default: a free one, or with --manual 427]
    #[arg(long, value_name = "N")]
    pub slp_port: Option<u16>,
    /// The port of a manual run's front panel, where you can answer too; 0 picks a free port [default: 8923]
    #[arg(long, value_name = "N", requires = "manual", conflicts_with = "command")]
    pub http_port: Option<u16>,
}
