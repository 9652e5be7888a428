//! 10.9.3.4: FTP.

use super::{Findings, pass_if};
use crate::Endpoint;
use crate::error::{Error, Result};
use crate::ftp::Ftp;

const CLAUSE: &str = "10.9.3.4";

/// Checks the FTP service, and fails if there is none. `reported_port` is the port that `.TCPPORTS` gave.
pub(super) fn check(
    at: &Endpoint,
    reported_port: Option<u16>,
    may_write: bool,
    findings: &mut Findings,
) -> Result<&'static str> {
    const PORT: &str = "The FTP port is 921, unless .TCPPORTS has moved it";
    const LOGIN: &str = "IRIG:CH10 logs in with RMM:FTP";
    let (mut ftp, port) = match Ftp::connect(at) {
        Ok(connected) => connected,
        Err(error) => {
            findings.skip(CLAUSE, "FTP", &error);
            return Err(error);
        }
    };
    if reported_port.is_none() && port != rmm_net::FTP_PORT {
        findings.skip(CLAUSE, PORT, format_args!("port {port}, with no .TCPPORTS to confirm it"));
    } else {
        findings.check(
            CLAUSE,
            PORT,
            pass_if(reported_port.unwrap_or(rmm_net::FTP_PORT) == port, format!("port {port}")),
        );
    }
    let login = ftp.log_in(at).and(Ok(String::new()));
    if at.login.is_some() && login.is_ok() {
        findings.skip(CLAUSE, LOGIN, "another login was given");
    } else if !findings.check(CLAUSE, LOGIN, login) {
        findings.skip(CLAUSE, "The rest of FTP", "there is no login");
        return Ok("FTP");
    }
    findings.check(CLAUSE, "TYPE I is taken", expect_reply_code(&mut ftp, &["TYPE I"], 200));
    match ftp.read_listing("NLST") {
        // The data connection was made, and the media is busy or out.
        Err(error) if error.is_media_unavailable() => findings.skip(CLAUSE, "Passive mode works", Error::from(error)),
        listed => {
            let detail = listed.map(|names| format!("{} names listed", names.len())).map_err(Error::from);
            findings.check(CLAUSE, "Passive mode works", detail);
        }
    }

    // No file has these names, so a server that obeys harms nothing.
    let unused_name = format!("rmm-probe-{:08x}{:08x}", rmm_net::random(), rmm_net::random());
    findings.check(CLAUSE, "DELE gets 550", expect_reply_code(&mut ftp, &[&format!("DELE {unused_name}")], 550));
    findings.check(CLAUSE, "RMD gets 550", expect_reply_code(&mut ftp, &[&format!("RMD {unused_name}")], 550));
    findings.check(
        CLAUSE,
        "RNFR and RNTO get 550",
        expect_reply_code(&mut ftp, &[&format!("RNFR {unused_name}"), &format!("RNTO {unused_name}.to")], 550),
    );
    if !may_write {
        let asked = expect_reply_code(&mut ftp, &["MKD /"], 550)
            .map(|detail| detail + ", for a folder that exists; --write tries a new one");
        findings.check(CLAUSE, "MKD gets 550", asked);
    } else if !findings.check(
        CLAUSE,
        "MKD gets 550",
        expect_reply_code(&mut ftp, &[&format!("MKD {unused_name}")], 550),
    ) {
        ftp.ask(&format!("RMD {unused_name}"))?;
    }
    // Its reply changes no finding.
    let _ = ftp.ask("QUIT");
    Ok("FTP")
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
