//! The command line.

mod audit;
mod inspect;
mod qualify;
mod recordings;
mod review;
mod sealed;
mod volumes;

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use rmm_journal::Strictness;
use rmm_sanitize::Particulars;

use crate::config::{Advertise, GadgetMode, Notes, PortRange, Profile, Remark, Waiver};
use crate::ground;
use crate::platform::Fabric;
pub use audit::Audit;
pub use inspect::Inspect;
pub use qualify::Qualify;
pub use recordings::{Capture, Cut, Generate, Play, RecordingPart};
pub use review::Review;
pub use sealed::{SanitizeModule, VerifyModule};
pub use volumes::{Create, FileSelection, GivenYear, ImageCommand, Recover};

/// An IRIG 106 Chapter 10 removable memory module (RMM) in software.
#[derive(Parser)]
#[command(name = "rmm", version)]
pub struct Cli {
    /// Log every connection and command
    #[arg(short, long, global = true)]
    pub verbose: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Serve recordings, an image or a block device over iSCSI, FTP and Telnet
    Serve(Box<Serve>),
    /// Serve many modules from one file, for testing a ground station
    Bench {
        /// A TOML file with a `[[module]]` table for each module
        file: PathBuf,
        /// Write every module's address and ports here as JSON, once all listen
        #[arg(long, value_name = "FILE")]
        ready_file: Option<PathBuf>,
    },
    /// Try a ground station on many cartridges and modules; exit 1 if it loses data or fails
    Qualify(Box<Qualify>),
    /// Ask a running `rmm serve` for its state without becoming one of its hosts; exit 1 unless it answers
    Health {
        /// Where its API is
        #[arg(default_value = "127.0.0.1:8923", value_name = "HOST:PORT")]
        at: String,
    },
    /// Find RMMs by SLP; exit 1 if there is none
    Discover(ground::Discover),
    /// Send dot commands to any RMM; exit 1 at the first error reply
    #[command(name = "command")]
    Send(ground::Commands),
    /// Download every file of any RMMs, check the copies, and erase if you ask
    Download(ground::Download),
    /// Check any RMM against section 10.9; exit 1 if it fails a rule
    Probe(ground::Probe),
    /// Receive a mission from an IRIG 168 server
    Subscribe(ground::Subscribe),
    /// Make, fill, list, unpack, check and recover volumes
    Image {
        /// The state folder with the medium's bad-block table [default: IMAGE.state]
        #[arg(long, value_name = "DIR", global = true)]
        state: Option<PathBuf>,
        #[command(subcommand)]
        command: ImageCommand,
    },
    /// Say whether recordings are whole, and what they hold; exit 1 if one has a fault
    Inspect(Inspect),
    /// Make a modified recording of some times and channels; exit 1 if that part is damaged
    Cut(Cut),
    /// Send a recording as a live stream, or write that to a pcap file
    Play(Play),
    /// Record a stream from the network or from a pcap file; exit 1 if some of it is lost
    Capture(Capture),
    /// Make a recording of known data, like a real one or from a setup record
    Generate(Generate),
    /// Destroy everything on images, block devices or any RMM, and report it
    Sanitize(Box<Sanitize>),
    /// Show the blocks that a sanitize could not erase, or accept them; exit 1 until the medium has passed
    Review(Review),
    /// Read erased media or any RMM, or check a signed record; exit 1 unless all is well
    Verify(Box<Verify>),
    /// Make the register of a folder of signed records; exit 1 unless they are whole, and every medium is done
    Audit(Audit),
    /// List the machine's disks, and whether they hold a volume
    Devices {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check the appliance's disks, permissions, network, clock and state, and name each remedy; exit 1 if one fails
    Doctor(Doctor),
    /// Make this machine an appliance, after showing what that changes
    Setup(Setup),
    /// Write the manual pages into a folder, for a package
    #[command(hide = true)]
    ManPages { folder: PathBuf },
    /// Look after what `serve` has the kernel do, for the service and for `serve` itself
    #[command(hide = true, subcommand)]
    Kernel(KernelCommand),
    /// Answer one request of the service to a drive, on the socket that is standard input
    #[command(hide = true)]
    DriveHelper,
    /// Work with configuration files
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Print a completion script for a shell
    Completions {
        /// The shell that will run the script
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// The argument that takes any number of files, if the command has one.
    pub fn path_list(&mut self) -> Option<&mut Vec<PathBuf>> {
        match self {
            Self::Serve(arguments) => Some(&mut arguments.media),
            Self::Inspect(arguments) => Some(&mut arguments.files),
            Self::Sanitize(arguments) => Some(&mut arguments.media),
            Self::Verify(arguments) => Some(&mut arguments.media),
            Self::Image { command: ImageCommand::Create(arguments), .. } => Some(&mut arguments.files),
            Self::Image { command: ImageCommand::Add { files, .. }, .. } => Some(files),
            _ => None,
        }
    }
}

#[derive(Args)]
pub struct Doctor {
    /// Check this file, for this user, in place of the packaged service
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Setup {
    /// The port that the module takes for itself [default: the wired one]
    #[arg(long, value_name = "IF", conflicts_with = "undo")]
    pub interface: Option<String>,
    /// Put everything back. Disks, state and reports stay
    #[arg(long)]
    pub undo: bool,
    /// Only show what would change
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask
    #[arg(long)]
    pub yes: bool,
}

/// What every command that runs the module takes.
#[derive(Args)]
pub struct Module {
    /// A TOML file with settings; flags win over it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The folder for the module's identity, settings and bad-block table [default: IMAGE.state]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// A fault plan that makes physical blocks misbehave
    #[arg(long, value_name = "FILE")]
    pub faults: Option<PathBuf>,
}

#[derive(Args)]
pub struct Sanitize {
    /// Image files or block devices, which are sanitized side by side; or one module's address
    #[arg(required = true)]
    pub media: Vec<PathBuf>,
    /// Do not ask for each medium's identity to be typed back
    #[arg(long)]
    pub yes: bool,
    /// Write nothing, and show each medium's identity, hidden areas, erase commands and time
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub module: Module,
    /// Copy the signed JSON report to this file, or into this folder, with its certificates, signatures and key
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Purge: add the drive's own erase, and exit 1 unless it is shown to have worked
    #[arg(long)]
    pub drive_erase: bool,
    /// First remove an ATA drive's hidden areas (HPA and DCO), for good
    #[arg(long)]
    pub unhide: bool,
    /// Pause to have the medium's power cycled, so that no cache can answer the read-back
    #[arg(long)]
    pub power_cycle: bool,
    /// Among several media, sanitize also those that have passed before and are unchanged
    #[arg(long)]
    pub again: bool,
    #[command(flatten)]
    pub signer: Signer,
    /// The medium's number in your inventory; give one for each medium, in their order
    #[arg(long, value_name = "TAG")]
    pub asset_tag: Vec<Remark>,
    #[command(flatten)]
    pub provenance: Provenance,
    #[command(flatten)]
    pub sealed: SanitizeModule,
    /// Print the report as JSON; for several media, their summary
    #[arg(long)]
    pub json: bool,
}

impl Sanitize {
    /// The details for the signed data that all the media share.
    pub fn particulars(&self) -> Particulars {
        let Provenance { source, classification, backup, destination } = self.provenance.clone();
        let mut particulars = self.signer.particulars();
        particulars.source = source.map(|it| it.0);
        particulars.classification = classification.map(|it| it.0);
        particulars.backup = backup.map(|it| it.0);
        particulars.destination = destination.map(|it| it.0);
        particulars
    }
}

/// Where the media come from and go to.
#[derive(Args, Clone)]
pub struct Provenance {
    /// Where the media come from, for the signed data
    #[arg(long, value_name = "TEXT")]
    source: Option<Remark>,
    /// The classification of their data, for the signed data
    #[arg(long, value_name = "TEXT")]
    classification: Option<Remark>,
    /// Where their data are backed up, for the signed data
    #[arg(long, value_name = "TEXT")]
    backup: Option<Remark>,
    /// Where the media go afterwards, for the signed data
    #[arg(long, value_name = "TEXT")]
    destination: Option<Remark>,
}

/// Who answers for what is signed.
#[derive(Args)]
pub struct Signer {
    /// Your name, for the signed data
    #[arg(long, value_name = "NAME")]
    pub operator: Option<Remark>,
    /// Your organization, for the signed data
    #[arg(long, value_name = "NAME", alias = "organisation")]
    pub organization: Option<Remark>,
    /// Anything else for the signed data
    #[arg(long, value_name = "TEXT")]
    pub notes: Option<Notes>,
    /// Sign with the station key in this folder, which is made if need be
    #[arg(long, value_name = "DIR")]
    pub station: Option<PathBuf>,
}

impl Signer {
    pub fn particulars(&self) -> Particulars {
        let mut particulars = Particulars::default();
        particulars.operator = self.operator.as_ref().map(|it| it.0.clone());
        particulars.organization = self.organization.as_ref().map(|it| it.0.clone());
        particulars.notes = self.notes.as_ref().map(|it| it.0.clone());
        particulars
    }
}

#[derive(Args)]
pub struct Verify {
    /// Image files or block devices, which are read side by side; or one module's address
    #[arg(required_unless_present = "report")]
    pub media: Vec<PathBuf>,
    /// The state folder with the medium's bad-block table [default: IMAGE.state]
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// A signed JSON record to check, or the folder that has each medium's report
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// The key that must have signed the report: a PEM file, 64 hex digits, or a file that has them
    #[arg(long, value_name = "KEY", requires = "report")]
    pub public_key: Option<String>,
    /// What another tool wrote: zeros, ones, or hex bytes that repeat, such as 55AA
    #[arg(long, value_name = "PATTERN", value_parser = parse_pattern, requires = "media")]
    pub expect: Option<Pattern>,
    /// Read only about this percentage of the blocks, chosen at random
    #[arg(long, value_name = "PERCENT", value_parser = parse_sample_interval, requires = "media")]
    pub sample: Option<u64>,
    /// Write the signed record of this check to this file, or into this folder [default: the folder of --report if it
    /// names one, or else beside the signing key]
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// First pause to have the medium's power cycled, and record how the cycle is known
    #[arg(long, requires = "media")]
    pub power_cycle: bool,
    #[command(flatten)]
    pub sealed: VerifyModule,
    #[command(flatten)]
    pub signer: Signer,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// The repeating bytes that `--expect` gives.
#[derive(Clone)]
pub struct Pattern(pub Vec<u8>);

#[derive(Args)]
pub struct Serve {
    #[arg(help = rmm_cartridge::Kind::HELP)]
    pub media: Vec<PathBuf>,
    #[command(flatten)]
    pub module: Module,
    /// A TOML file with the settings that hold where --config has none. If this exists, --config need not
    #[arg(long, value_name = "FILE", requires = "config")]
    pub defaults: Option<PathBuf>,
    /// What the module is [default: rmm]
    #[arg(long, ignore_case = true)]
    pub profile: Option<Profile>,
    /// Take dot commands on this serial port too, at 38400 8N1; may be repeated
    #[arg(long, value_name = "DEVICE")]
    pub serial: Vec<PathBuf>,
    /// Refuse every write to the media
    #[arg(long)]
    pub read_only: bool,
    /// Refuse a host's write that would destroy the directory, such as a partition table
    #[arg(long)]
    pub protect_directory: bool,
    #[command(flatten)]
    pub year: GivenYear,
    /// Offer only what the standard demands of every RMM: everywhere, or as --strict=ftp,scsi-lun in those services and rules
    #[arg(long, value_name = "LIST", num_args = 0..=1, require_equals = true, default_missing_value = "all")]
    pub strict: Vec<Strictness>,
    /// Neither enforce nor count this rule. The JUnit file shows the reason; may be repeated
    #[arg(long, value_name = "RULE=REASON")]
    pub waive: Vec<Waiver>,
    /// Do not answer a SCSI session's first command with a unit attention
    #[arg(long)]
    pub no_login_attention: bool,
    /// A TOML file of faults to switch at set times
    #[arg(long, value_name = "FILE")]
    pub scenario: Option<PathBuf>,
    /// Append what each host does to this file, as JSON lines
    #[arg(long, value_name = "FILE")]
    pub transcript: Option<PathBuf>,
    /// At exit, write the hosts' deviations from the standard here, as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// The address to listen on. Anyone who reaches it can erase the media [default: 127.0.0.1]
    #[arg(long, value_name = "ADDR", group = "network")]
    pub bind: Option<IpAddr>,
    /// Tell hosts this address and these ports, for a module behind NAT or a port mapping
    ///
    /// The services are telnet, ftp, iscsi, slp, http, stream and irig168, and ftp-data=FIRST-LAST for the passive ports.
    #[arg(long, value_name = "HOST[,SERVICE=PORT...]")]
    pub advertise: Option<Advertise>,
    /// Manage this interface, or with "auto" the wired port: DHCP, or else the static address
    #[arg(long, value_name = "IF", group = "network")]
    pub interface: Option<String>,
    /// Manage the interface even if something else has configured it
    #[arg(long, alias = "force")]
    pub force_interface: bool,
    /// Be a host of our own behind this TAP device, which is made if need be
    #[arg(long, value_name = "NAME", group = "network")]
    pub tap: Option<String>,
    /// Be a USB device, and serve on a link through that cable
    #[arg(long, value_name = "WHAT", group = "network", ignore_case = true)]
    pub gadget: Option<GadgetMode>,
    /// Serve through the kernel's SCSI target too: fc, sbp, or loopback for a local /dev/sdX; may be repeated
    ///
    /// For fc, PORT is an adapter's port name, or an Ethernet interface for FCoE. It takes root.
    #[arg(long, value_name = "KIND[:PORT]")]
    pub fabric: Vec<Fabric>,
    /// Serve SBP-2 too: on a virtual IEEE 1394 bus at this socket, or on a controller such as /dev/fw0
    #[arg(long, value_name = "PATH")]
    pub sbp2: Option<PathBuf>,
    /// Write the address, ports and iSCSI name here as JSON, once everything listens
    #[arg(long, value_name = "FILE")]
    pub ready_file: Option<PathBuf>,
    /// 0 picks a free port [default: 923, or 10923 without the right to bind it; a recorder has 10610]
    #[arg(long, value_name = "N")]
    pub telnet_port: Option<u16>,
    /// 0 picks a free port [default: 921, or 10921 without the right to bind it]
    #[arg(long, value_name = "N")]
    pub ftp_port: Option<u16>,
    /// The ports for FTP's data connections in passive mode [default: any free one]
    #[arg(long, value_name = "FIRST-LAST")]
    pub passive_ports: Option<PortRange>,
    /// 0 picks a free port [default: 3260]
    #[arg(long, value_name = "N")]
    pub iscsi_port: Option<u16>,
    /// 0 picks a free port [default: 427, or 10427 without the right to bind it]
    #[arg(long, value_name = "N")]
    pub slp_port: Option<u16>,
    /// For the API and the front panel; 0 picks a free port [default: 8923]
    #[arg(long, value_name = "N")]
    pub http_port: Option<u16>,
    /// Where a recorder takes streams, by UDP and TCP; 0 picks a free port [default: 10621]
    #[arg(long, value_name = "N")]
    pub stream_port: Option<u16>,
    /// Serve IRIG 168 subscriptions on this UDP port; 0 picks a free one
    #[arg(long, value_name = "N")]
    pub irig168_port: Option<u16>,
    /// Whether the front panel is opened in a browser, once the module is ready.
    #[arg(skip)]
    pub opens_panel: bool,
}

#[derive(Subcommand)]
pub enum KernelCommand {
    /// Make the USB gadget for the service's user, if its configuration has one
    Prepare,
    /// Take down the fabrics and the gadget that no running module has
    Tidy,
    /// Take them down once standard input has ended and the parent has died
    Guard { parent: u32 },
}

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Say whether a configuration file is valid
    Check {
        /// The file to check
        file: PathBuf,
        /// What the file is for
        #[arg(long, value_enum, default_value_t = FileKind::Config)]
        kind: FileKind,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum FileKind {
    Config,
    Bench,
    Scenario,
    Faults,
    /// A CSV track for IRIG 168
    Track,
    /// A plan of generated flights
    Plan,
}

fn parse_pattern(text: &str) -> Result<Pattern, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let digits = match text.as_str() {
        "0" | "zero" | "zeros" | "zeroes" => "00",
        "one" | "ones" => "ff",
        digits => digits.strip_prefix("0x").unwrap_or(digits),
    };
    match hex::decode(digits) {
        Ok(bytes) if !bytes.is_empty() => Ok(Pattern(bytes)),
        _ => Err("expected zeros, ones, or pairs of hexadecimal digits"),
    }
}

/// Parses a percentage and returns N, where one block in N is to be read. N is rounded down, so that more is read.
fn parse_sample_interval(text: &str) -> Result<u64, &'static str> {
    match text.trim().trim_end_matches('%').parse::<f64>() {
        Ok(percent @ 0.001..=50.0) => Ok((100.0 / percent) as u64),
        _ => Err("expected a percentage from 0.001 to 50"),
    }
}
