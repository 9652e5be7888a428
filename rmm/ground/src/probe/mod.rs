//! Checking a device against each "shall" of section 10.9 that a host can test.

mod commands;
mod ftp;
mod iscsi;
mod network;

use serde::Serialize;

use crate::error::{Error, Result};
use crate::telnet::Telnet;
use crate::{Address, printable};

/// The requirements that need an instrument, or a place on the device's own wire: clause, requirement and reason.
const UNTESTABLE: [(&str, &str, &str); 5] = [
    ("10.9.2", "Signalling and power", "hardware"),
    ("10.9.3.2.a", "The MTU is 1500 after a reset", "needs a capture on the device's link"),
    ("10.9.3.2.b", "DHCP names RMM:CH10:, or the address is 10.9.3.2", "needs to be the device's DHCP server"),
    ("10.9.5", "Connectors", "hardware"),
    ("10.9.6.1", "The clock keeps within 10 ppm", "needs hours, and a temperature chamber"),
];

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

#[derive(Default)]
struct Findings(Vec<Finding>);

/// Passes with `detail` if `holds`, and otherwise fails with it.
fn pass_if(holds: bool, detail: impl Into<String>) -> Result<String> {
    if holds { Ok(detail.into()) } else { Err(Error::Refused(detail.into())) }
}

impl Findings {
    fn add(&mut self, clause: &'static str, requirement: &'static str, verdict: Verdict, detail: &str) {
        self.0.push(Finding { clause, requirement, verdict, detail: printable(detail).chars().take(200).collect() });
    }

    /// Adds a finding for `result`, and returns whether it passed.
    fn check(&mut self, clause: &'static str, requirement: &'static str, result: Result<String>) -> bool {
        match &result {
            Ok(detail) => self.add(clause, requirement, Verdict::Pass, detail),
            Err(error) => self.add(clause, requirement, Verdict::Fail, &error.to_string()),
        }
        result.is_ok()
    }

    /// Like [`Self::check`], for a step whose value later checks need.
    fn require<T>(
        &mut self,
        clause: &'static str,
        requirement: &'static str,
        result: Result<(T, String)>,
    ) -> Option<T> {
        match result {
            Ok((value, detail)) => {
                self.check(clause, requirement, Ok(detail));
                Some(value)
            }
            Err(error) => {
                self.check(clause, requirement, Err(error));
                None
            }
        }
    }

    fn skip(&mut self, clause: &'static str, requirement: &'static str, why: impl std::fmt::Display) {
        self.add(clause, requirement, Verdict::NotTested, &why.to_string());
    }
}

impl Probe {
    /// Runs the checks, and returns the findings in the order of their clauses.
    pub fn run(&self) -> Result<Vec<Finding>> {
        let mut findings = Findings::default();
        let served = match &self.address {
            Address::Ftp(at) => ftp::check(at, None, self.may_write, &mut findings),
            Address::Iscsi(at) => iscsi::check(at, &mut findings),
            Address::Sbp2(_) => return Err(Error::Refused("the probe is for the Ethernet interface".into())),
            Address::Module(at) => {
                let mut telnet = commands::connect(at, &mut findings);
                if let Some(telnet) = &mut telnet {
                    commands::check(telnet, self.may_write, &mut findings);
                }
                let [ftp, iscsi] =
                    telnet.as_mut().and_then(|telnet| Telnet::data_ports(telnet).ok()).unwrap_or_default();
                let telnet_port = telnet.and_then(|telnet| Some(telnet.stream.peer_addr().ok()?.port()));
                network::check(&at.with_port(self.slp_port), telnet_port, &mut findings);
                for (clause, requirement, why) in UNTESTABLE {
                    findings.skip(clause, requirement, why);
                }
                let over_ftp = ftp::check(&at.with_port(self.ftp_port.or(ftp)), ftp, self.may_write, &mut findings);
                let over_iscsi = iscsi::check(&at.with_port(self.iscsi_port.or(iscsi)), &mut findings);
                over_ftp.or(over_iscsi)
            }
        };
        findings.check(
            "10.9.3.2.e",
            "The data are served by iSCSI or FTP",
            served.map(|service| format!("{service} answers")),
        );
        let order = |clause: &str| clause.split('.').map(|part| format!("{part:>2}")).collect::<String>();
        findings.0.sort_by_key(|finding| order(finding.clause));
        Ok(findings.0)
    }
}
