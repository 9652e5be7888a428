//! 10.9.3.4: FTP.

use super::findings::{Findings, pass_if};
use super::rules::{Part, Rule};
use crate::Endpoint;
use crate::error::{Error, Result};
use crate::ftp::Ftp;

/// Checks the FTP service, and fails if there is none. Returns whether it can list files. `reported_port` is the port that `.TCPPORTS` gave.
pub(super) fn check(
    at: &Endpoint,
    reported_port: Option<u16>,
    may_write: bool,
    findings: &mut Findings,
) -> Result<bool> {
    let (mut ftp, port) = match Ftp::connect(at) {
        Ok(connected) => connected,
        Err(error) => {
            findings.leave_out(&[Part::Ftp], &error);
            return Err(error);
        }
    };
    if reported_port.is_none() && port != rmm_net::FTP_PORT {
        findings.skip(Rule::FtpPort, format_args!("port {port}, with no .TCPPORTS to confirm it"));
    } else {
        findings
            .check(Rule::FtpPort, pass_if(reported_port.unwrap_or(rmm_net::FTP_PORT) == port, format!("port {port}")));
    }
    let login = ftp.log_in(at).and(Ok(String::new()));
    if at.login.is_some() && login.is_ok() {
        findings.skip(Rule::FtpLogin, "another login was given");
    } else if !findings.check(Rule::FtpLogin, login) {
        findings.leave_out(&[Part::Ftp], "there is no FTP login");
        return Ok(false);
    }
    findings.check(Rule::BinaryType, expect_reply_code(&mut ftp, &["TYPE I"], 200));
    let can_list = match ftp.read_listing("NLST") {
        // The data connection was made, and the media is busy or out.
        Err(error) if error.is_media_unavailable() => {
            let why = Error::from(error);
            findings.skip(Rule::PassiveMode, &why);
            findings.skip(Rule::FetchOverFtp, &why);
            findings.leave_out(&[], why);
            false
        }
        listed => {
            let detail = listed.map(|names| format!("{} names listed", names.len())).map_err(Error::from);
            findings.check(Rule::PassiveMode, detail)
        }
    };

    // No file has these names, so a server that obeys harms nothing.
    let unused_name = format!("rmm-probe-{:08x}{:08x}", rmm_net::random(), rmm_net::random());
    findings.check(Rule::Dele, expect_reply_code(&mut ftp, &[&format!("DELE {unused_name}")], 550));
    findings.check(Rule::Rmd, expect_reply_code(&mut ftp, &[&format!("RMD {unused_name}")], 550));
    findings.check(
        Rule::Rename,
        expect_reply_code(&mut ftp, &[&format!("RNFR {unused_name}"), &format!("RNTO {unused_name}.to")], 550),
    );
    if !may_write {
        let asked = expect_reply_code(&mut ftp, &["MKD /"], 550)
            .map(|detail| detail + ", for a folder that exists; --write tries a new one");
        findings.check(Rule::Mkd, asked);
    } else if !findings.check(Rule::Mkd, expect_reply_code(&mut ftp, &[&format!("MKD {unused_name}")], 550)) {
        ftp.ask(&format!("RMD {unused_name}"))?;
    }
    // Its reply changes no finding.
    let _ = ftp.ask("QUIT");
    Ok(can_list)
}

fn expect_reply_code(ftp: &mut Ftp, commands: &[&str], wanted: u16) -> Result<String> {
    let codes = commands.iter().map(|command| Ok(ftp.ask(command)?.0)).collect::<Result<Vec<_>>>()?;
    let describe_reply =
        |(command, code): (&&str, &u16)| format!("{} got {code}", command.split(' ').next().unwrap_or_default());
    pass_if(
        codes.iter().all(|&code| code == wanted),
        commands.iter().zip(&codes).map(describe_reply).collect::<Vec<_>>().join(", "),
    )
}
