//! `rmm download`: its arguments, and the question before an erase.

mod printing;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use clap::error::ErrorKind;
use clap::{Args, CommandFactory, ValueEnum};
use rmm_ground::Address;
use rmm_offload::{DownloadStation, EraseOrder, Order, Preview};

use super::discover::{Discover, telnet_of};
use crate::cli::{Cli, FileSelection, Signer};
use crate::output::{self, Terminal, Verdict, counted};
use crate::sanitize::is_typed;
use crate::sealed::names_a_module;
use printing::ModuleProgress;

#[derive(Args)]
#[command(
    override_usage = "rmm download [OPTIONS] <HOST>... <FOLDER>\n       rmm download [OPTIONS] --discover [NETWORK]... <FOLDER>"
)]
pub struct Download {
    /// The modules, and then the folder for their files. Run it again with the same folder to resume.
    /// A module is HOST[:TELNET PORT], ftp://[USER:PASSWORD@]HOST[:PORT], iscsi://[USER:SECRET@]HOST[:PORT][/TARGET[/LUN]] or sbp2:PATH
    #[arg(required = true, value_name = "HOST... FOLDER")]
    places: Vec<OsString>,
    /// Take every module that `rmm discover` finds. Any hosts or networks before FOLDER are where it asks
    #[arg(long)]
    discover: bool,
    /// Make another copy in this folder, from the same read; may be repeated
    #[arg(long, value_name = "FOLDER")]
    also: Vec<PathBuf>,
    /// Read the module a second time, and compare it with every copy as its disk gives it
    #[arg(long)]
    verify: bool,
    /// Verify, and then erase each cartridge that is whole and undamaged in every copy
    #[arg(long)]
    erase: bool,
    /// Do not ask before erasing
    #[arg(long, requires = "erase")]
    yes: bool,
    /// Erase even if packets are damaged, provided that they read the same twice
    #[arg(long, requires = "erase")]
    accept_damage: bool,
    #[command(flatten)]
    taking: FileSelection,
    /// Read a HOST over this wire alone [default: iSCSI, or else FTP]
    #[arg(long)]
    wire: Option<Wire>,
    /// How many new connections in a row may bring nothing, before a file is given up
    #[arg(long, value_name = "N", default_value_t = 7)]
    retries: u32,
    #[command(flatten)]
    signer: Signer,
    /// Put the logs into this folder [default: FOLDER/logs, or for a plain download your state folder]
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Wire {
    Iscsi,
    Ftp,
}

/// Ends the program as clap does for a bad argument.
fn exit_with_usage(kind: ErrorKind, message: String) -> ! {
    let mut command = Cli::command();
    let mut subcommand = command.find_subcommand_mut("download").map(std::mem::take).unwrap_or(command);
    subcommand.error(kind, message).exit()
}

impl Download {
    pub fn run(self) -> anyhow::Result<Verdict> {
        let station = DownloadStation::open(self.order()?, &Terminal::new())?;
        let order = &station.order;
        let mut previews = None;
        if self.erase && !self.yes {
            let shown = station.preview(&ModuleProgress::for_each_module(order, false));
            ask_before_erasing(order, &shown)?;
            previews = Some(shown);
        }
        let results = station.run(previews.as_deref(), &ModuleProgress::for_each_module(order, !self.json));
        printing::print_results(order, results, self.json)
    }

    fn order(&self) -> anyhow::Result<Order> {
        let (folder, hosts) = match self.places.split_last() {
            Some((folder, hosts)) if self.discover || !hosts.is_empty() => (Path::new(folder), hosts),
            _ => exit_with_usage(ErrorKind::MissingRequiredArgument, "give a <HOST> and a <FOLDER>".into()),
        };
        let hosts: Vec<_> = hosts.iter().map(|host| host.to_string_lossy().into_owned()).collect();
        let may_lack_folder = self.erase || self.verify || self.discover || hosts.len() > 1 || !self.also.is_empty();
        if may_lack_folder && names_a_module(folder) {
            let message = format!("the last word is the <FOLDER>, and {} looks like a module", folder.display());
            exit_with_usage(ErrorKind::MissingRequiredArgument, message);
        }
        let parse = |host: &String| {
            // The text may have a password in it, so it is not repeated.
            host.parse()
                .unwrap_or_else(|cause| exit_with_usage(ErrorKind::ValueValidation, format!("invalid <HOST>: {cause}")))
        };
        let modules = if self.discover { discover(hosts)? } else { hosts.iter().map(parse).collect() };
        Ok(Order {
            modules,
            is_discovered: self.discover,
            wire: self.wire.map(|wire| match wire {
                Wire::Iscsi => rmm_ground::Wire::Iscsi,
                Wire::Ftp => rmm_ground::Wire::Ftp,
            }),
            folders: [&[folder.to_owned()], &self.also[..]].concat(),
            choice: self.taking.choice(),
            naming: self.taking.naming(),
            retries: self.retries,
            verify: self.verify,
            erase: self.erase.then_some(EraseOrder { accepts_damage: self.accept_damage }),
            particulars: self.signer.particulars(),
            station: self.signer.station.clone(),
            log_folder: self.logs.clone(),
        })
    }
}

fn discover(targets: Vec<String>) -> anyhow::Result<Vec<Address>> {
    let host_count = targets.iter().filter(|target| !target.contains('/')).count();
    let found = Discover::of(targets).search()?;
    ensure!(!found.is_empty(), "no RMM answered; `rmm discover` has more ways to search");
    output::note(format_args!("Found {}.", counted(found.len(), "module")));
    if found.len() < host_count {
        output::warn(format_args!("you have named {host_count} hosts, so some have not answered"));
    }
    Ok(found.iter().map(|module| Address::Module(telnet_of(module))).collect())
}

fn ask_before_erasing(order: &Order, previews: &[anyhow::Result<Preview>]) -> anyhow::Result<()> {
    if let [Err(error)] = previews {
        bail!("{error:#}");
    }
    output::note("Once its copies are verified, each of these cartridges will be erased:");
    for (module, preview) in order.modules.iter().zip(previews) {
        let description = match preview {
            Ok(preview) => printing::describe(preview),
            Err(error) => format!("not this one, which cannot be listed now: {error:#}"),
        };
        output::note(format_args!("  {}  {description}", module.name()));
    }
    ensure!(previews.iter().any(Result::is_ok), "no cartridge can be listed");
    ensure!(is_typed("the word", "erase")?, "nothing was downloaded or erased; --yes skips this question");
    Ok(())
}
