//! Checking a device against each "shall" of section 10.9 that a host can test, and whether it works.
//!
//! Of the faults that our own module can be given, a busy answer, a slow erase, a reply in pieces and a dialect all
//! pass, since a sound module may do those things. A stuck bit shows only in the destructive checks, since to a reader
//! it looks like damage in the recording. Faults in streams are not seen, since streams are no part of 10.9.

mod clock;
mod commands;
mod data;
mod destructive;
mod findings;
mod ftp;
mod health;
mod iscsi;
mod network;
mod report;
mod rules;

use jiff::Timestamp;
use rmm_jobs::{Progress, Silent};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::{Address, Commands, Endpoint, Identity};
use clock::ClockCheck;
use findings::Findings;
pub use report::{Acceptance, Throughput};
use rules::{Part, Rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Pass,
    Fail,
    NotTested,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub clause: &'static str,
    pub requirement: &'static str,
    pub verdict: Verdict,
    pub detail: String,
}

pub struct Probe {
    /// A module, or the one service to check.
    pub address: Address,
    /// The FTP port, if it is not the standard's and the module does not tell it.
    pub ftp_port: Option<u16>,
    /// The iSCSI port, if it is not the standard's and the module does not tell it.
    pub iscsi_port: Option<u16>,
    /// The SLP port, if it is not the standard's.
    pub slp_port: Option<u16>,
    /// Allows the checks that may change the device.
    pub may_write: bool,
}

/// What a probe is to do beyond its usual checks.
pub struct ProbeOptions<'a> {
    /// Whether every byte of every file is fetched, however long that takes.
    pub reads_all: bool,
    /// The least rate that passes, in bits per second.
    pub min_rate: Option<u64>,
    /// Allows the checks that destroy the recordings.
    pub destructive: Option<Destructive<'a>>,
    pub operator: Option<String>,
    pub progress: &'a dyn Progress,
}

pub struct Destructive<'a> {
    /// The module whose recordings the user has agreed to lose.
    pub identity: Identity,
    /// Has the module sanitize itself, and reads it back. Returns the verdict and what it rests on.
    pub sanitize: &'a dyn Fn() -> anyhow::Result<(Verdict, String)>,
}

/// The services that have answered.
#[derive(Default)]
struct Services {
    iscsi: Option<Address>,
    ftp: Option<Endpoint>,
}

impl Probe {
    /// Runs the checks, and returns the findings in the order of their clauses.
    pub fn run(&self) -> Result<Vec<Finding>> {
        let options =
            ProbeOptions { reads_all: false, min_rate: None, destructive: None, operator: None, progress: &Silent };
        Ok(self.accept(&options)?.findings)
    }

    /// Like [`Self::run`], with all that an acceptance report needs.
    #[doc(hidden)]
    pub fn accept(&self, options: &ProbeOptions<'_>) -> Result<Acceptance> {
        const OF_A_WHOLE_MODULE: [Part; 4] = [Part::Commands, Part::Clock, Part::Network, Part::Destructive];
        let started = Timestamp::now();
        let mut findings = Findings::default();
        let mut clock = None;
        let (over_iscsi, over_ftp) = match &self.address {
            Address::Ftp(at) => {
                findings.leave_out(&[&OF_A_WHOLE_MODULE[..], &[Part::Iscsi]].concat(), "only FTP was named");
                (None, Some((at.clone(), None)))
            }
            Address::Iscsi(at) => {
                findings.leave_out(&[&OF_A_WHOLE_MODULE[..], &[Part::Ftp]].concat(), "only iSCSI was named");
                (Some(at.clone()), None)
            }
            Address::Sbp2(_) => return Err(Error::Refused("the probe is for the Ethernet interface".into())),
            Address::Module(at) => {
                let telnet = commands::connect(at, &mut findings);
                let mut telnet = telnet.and_then(|telnet| commands::check(telnet, at, &mut findings));
                if let Some(telnet) = &mut telnet {
                    clock = ClockCheck::begin(telnet, self.may_write, &mut findings);
                }
                let [ftp, iscsi] = telnet.as_mut().and_then(|telnet| telnet.data_ports().ok()).unwrap_or_default();
                let telnet_port = telnet.and_then(|telnet| Some(telnet.stream.peer_addr().ok()?.port()));
                network::check(&at.with_port(self.slp_port), telnet_port, &mut findings);
                (Some(at.with_port(self.iscsi_port.or(iscsi))), Some((at.with_port(self.ftp_port.or(ftp)), ftp)))
            }
        };
        let has_telnet = findings.verdict_on(Rule::TelnetAnswers) == Some(Verdict::Pass);
        let mut commands = if has_telnet { self.connect(&mut findings) } else { None };
        // The reads that follow may set health bits, and the self-test may clear them.
        if let Some(commands) = &mut commands {
            health::check_health(commands, &mut findings);
        }
        let services = self.check_services(over_iscsi, over_ftp, &mut findings);
        let data = data::check(&services, options, &mut findings);
        let mut has_read_data = data.has_read_data || findings.verdict_on(Rule::Read) == Some(Verdict::Pass);
        if let Some(commands) = &mut commands {
            health::run_self_test(commands, options.progress, &mut findings);
            if let Some(clock) = clock {
                clock.finish(commands, &mut findings);
            }
            if let Some(destructive) = &options.destructive {
                destructive::check(commands, &services, &data.files, destructive, options.progress, &mut findings);
                has_read_data |= findings.verdict_on(Rule::ConfigurationStored) == Some(Verdict::Pass);
            }
        }
        if options.destructive.is_none() {
            findings.skip_all(&[Part::Destructive], "needs --destructive");
        }
        let identity = commands.map_or(Identity { serial: data.serial, ..Identity::default() }, |it| it.identity);
        Ok(Acceptance {
            address: self.address.name(),
            identity,
            operator: options.operator.clone(),
            started,
            version: env!("CARGO_PKG_VERSION"),
            has_read_data,
            lacks_rate: options.min_rate.is_some()
                && findings.verdict_on(Rule::Rate).is_none_or(|it| it == Verdict::NotTested),
            throughput: data.throughput,
            findings: findings.list(),
            left_out: findings.gaps,
        })
    }

    fn connect(&self, findings: &mut Findings) -> Option<Commands> {
        let connected = Commands::connect(self.address.clone()).map(|commands| (commands, String::new()));
        findings.require(Rule::TelnetAnswers, connected)
    }

    /// Checks the protocol of each service. FTP comes with the port that `.TCPPORTS` has given for it.
    fn check_services(
        &self,
        iscsi: Option<Endpoint>,
        ftp: Option<(Endpoint, Option<u16>)>,
        findings: &mut Findings,
    ) -> Services {
        let mut services = Services::default();
        let mut answers = Vec::new();
        if let Some((at, told_port)) = ftp {
            let answer = ftp::check(&at, told_port, self.may_write, findings);
            if answer.as_ref().is_ok_and(|&is_usable| is_usable) {
                services.ftp = Some(at);
            }
            answers.push(answer.map(|_| "FTP answers".to_owned()));
        }
        if let Some(at) = iscsi {
            let answer = iscsi::check(&at, findings);
            answers.push(answer.map(|disk| {
                services.iscsi = disk;
                "iSCSI answers".to_owned()
            }));
        }
        if let Some(answer) = answers.into_iter().reduce(Result::or) {
            findings.check(Rule::DataServed, answer);
        }
        services
    }
}
