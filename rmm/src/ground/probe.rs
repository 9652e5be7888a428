//! `rmm probe`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use rmm_ground::Verdict::{Fail, NotTested, Pass};
use rmm_ground::{Acceptance, Address, Destructive, Finding, Identity, ProbeOptions};
use rmm_jobs::text_file;
use rmm_sanitize::Particulars;
use rmm_sealed::{Module, Operator, Order, Sanitized};
use serde::Serialize;

use crate::config::Remark;
use crate::output::{self, Terminal, Verdict};
use crate::sealed::Keyboard;

/// How long a module may neither answer nor advance during the sanitize.
const SANITIZE_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Args)]
pub struct Probe {
    /// HOST[:TELNET PORT], or ftp://HOST[:PORT] or iscsi://HOST[:PORT] for that service alone
    host: Address,
    /// The module's FTP port [default: what .TCPPORTS tells, or 921]
    #[arg(long, value_name = "N")]
    ftp_port: Option<u16>,
    /// The module's iSCSI port [default: what .TCPPORTS tells, or 3260]
    #[arg(long, value_name = "N")]
    iscsi_port: Option<u16>,
    /// The module's SLP port [default: 427]
    #[arg(long, value_name = "N")]
    slp_port: Option<u16>,
    /// Also set the clock and set it back, and try to make a folder. Recordings are never touched
    #[arg(long)]
    write: bool,
    /// Fetch every byte of every file [default: up to 256 MiB over each wire]
    #[arg(long)]
    read_all: bool,
    /// Fail if a wire is slower than this, such as "400 Mbit/s"
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    min_rate: Option<u64>,
    /// Also try a configuration file, an erase and a sanitize. This DESTROYS the recordings
    #[arg(long)]
    destructive: bool,
    /// Do not ask before --destructive
    #[arg(long, requires = "destructive")]
    yes: bool,
    /// Write an acceptance report to this file, as one page of HTML
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Your name, for the report
    #[arg(long, value_name = "NAME")]
    operator: Option<Remark>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_rate(text: &str) -> Result<u64, serde_json::Error> {
    serde_json::from_value(text.into()).map(|rmm_faults::Rate(bits)| bits)
}

#[derive(Serialize)]
struct Json<'a> {
    ok: bool,
    passed: usize,
    failed: usize,
    not_tested: usize,
    #[serde(flatten)]
    acceptance: &'a Acceptance,
}

impl Probe {
    pub fn run(self) -> anyhow::Result<Verdict> {
        if let Some(path) = &self.report {
            text_file::check_can_replace(path).with_context(|| format!("cannot write {}", path.display()))?;
        }
        let identity = if self.destructive { Some(self.confirm()?) } else { None };
        let sanitize = || self.sanitize(identity.as_ref());
        let terminal = Terminal::new();
        let options = ProbeOptions {
            reads_all: self.read_all,
            min_rate: self.min_rate,
            destructive: identity.clone().map(|identity| Destructive { identity, sanitize: &sanitize }),
            operator: self.operator.as_ref().map(|name| name.0.clone()),
            progress: &terminal,
        };
        let Self { ftp_port, iscsi_port, slp_port, .. } = self;
        let probe =
            rmm_ground::Probe { address: self.host.clone(), ftp_port, iscsi_port, slp_port, may_write: self.write };
        let acceptance = probe.accept(&options)?;
        drop(terminal);
        let written = match &self.report {
            Some(path) => text_file::replace(path, "report", |file| file.write_all(acceptance.html().as_bytes())),
            None => Ok(()),
        };
        if self.json {
            let [passed, failed, not_tested] = [Pass, Fail, NotTested].map(|verdict| acceptance.count(verdict));
            output::print_json(&Json {
                ok: acceptance.has_passed(),
                passed,
                failed,
                not_tested,
                acceptance: &acceptance,
            })?;
        } else {
            output::print_table(["CLAUSE", "RESULT", "REQUIREMENT", "SEEN"], acceptance.findings.iter().map(row))?;
            output::print(format_args!("\n{}", acceptance.summary()))?;
        }
        written?;
        Ok(Verdict::good_if(acceptance.has_passed()))
    }

    /// Has the user confirm the loss of the recordings. Returns the module that they have confirmed it for.
    fn confirm(&self) -> anyhow::Result<Identity> {
        ensure!(matches!(self.host, Address::Module(_)), "--destructive needs the module's Telnet address");
        ensure!(
            self.ftp_port.is_none() && self.iscsi_port.is_none(),
            "--destructive uses only the ports that the module tells, since others may be another module's"
        );
        let module = Module::find(&self.host)?;
        Keyboard::new(&module, self.yes).confirm(&module)?;
        Ok(module.identity())
    }

    /// Does what `rmm sanitize` does, provided that the module is still the `confirmed` one.
    fn sanitize(&self, confirmed: Option<&Identity>) -> anyhow::Result<(rmm_ground::Verdict, String)> {
        let module = Module::find(&self.host)?;
        ensure!(Some(&module.identity()) == confirmed, "another module answers at this address now");
        let mut particulars = Particulars::default();
        particulars.operator = self.operator.as_ref().map(|name| name.0.clone());
        let order = Order {
            particulars,
            station: None,
            report: None,
            power_cycle: false,
            review: false,
            timeout: SANITIZE_TIMEOUT,
        };
        let keyboard = Keyboard::new(&module, true);
        let Sanitized { report, filed } = rmm_sealed::sanitize(module, &order, &keyboard)?;
        output::note(format_args!("The sanitize's signed report is {}", filed.path.display()));
        let verdict = match report.verdict {
            rmm_sealed::Verdict::Pass => Pass,
            rmm_sealed::Verdict::Unproven => NotTested,
            _ => Fail,
        };
        Ok((verdict, format!("{}: {}", report.banner, report.summary)))
    }
}

fn row(finding: &Finding) -> [String; 4] {
    let result = match finding.verdict {
        Pass => "pass",
        Fail => "FAIL",
        NotTested => "not tested",
    };
    [finding.clause, result, finding.requirement, &finding.detail].map(str::to_owned)
}
