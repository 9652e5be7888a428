//! `rmm probe`.

use clap::Args;
use rmm_ground::{Address, Finding};
use serde_json::json;

use crate::output::{self, Verdict};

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
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Probe {
    pub fn run(self) -> anyhow::Result<Verdict> {
        use rmm_ground::Verdict::{Fail, NotTested, Pass};
        let Self { host: address, ftp_port, iscsi_port, slp_port, write: may_write, json } = self;
        let findings = rmm_ground::Probe { address, ftp_port, iscsi_port, slp_port, may_write }.run()?;
        let count = |verdict| findings.iter().filter(|it| it.verdict == verdict).count();
        let passed = count(Pass);
        let failed = count(Fail);
        let not_tested = count(NotTested);
        if json {
            output::print_json(
                &json!({ "passed": passed, "failed": failed, "not_tested": not_tested, "findings": findings }),
            )?;
        } else {
            let row = |it: &Finding| {
                let result = match it.verdict {
                    Pass => "pass",
                    Fail => "FAIL",
                    NotTested => "not tested",
                };
                [it.clause, result, it.requirement, &it.detail].map(str::to_owned)
            };
            output::print_table(["CLAUSE", "RESULT", "REQUIREMENT", "SEEN"], findings.iter().map(row))?;
            output::print(format_args!("\n{passed} passed, {failed} failed, {not_tested} not tested"))?;
        }
        Ok(Verdict::good_if(failed == 0))
    }
}
