//! 10.9.4.2 and 10.9.7 to 10.9.13: Telnet, and the replies to dot commands.
//!
//! Chapter 6 defines the replies, and we check them only as far as Chapter 10's editions show them.

use std::io::{Read, Write};
use std::time::Duration;

use super::findings::{Findings, pass_if};
use super::health::status_word;
use super::rules::{Part, Rule};
use crate::error::{Error, Result};
use crate::telnet::Telnet;
use crate::{Endpoint, error_code};

const OVER_TELNET: [Part; 3] = [Part::Commands, Part::Clock, Part::Destructive];
/// After so many commands in a row without a reply, no more are tried.
const MAX_UNANSWERED: u32 = 2;

type ReplyCheck = fn(&str) -> bool;

const QUERIES: [(Rule, &str, ReplyCheck); 9] = [
    (Rule::StatusReply, ".STATUS", is_status),
    (Rule::IdentifyReply, ".IDENTIFY", |reply| reply.split(',').count() == 5),
    (Rule::EditionReply, ".IRIG106", |reply| reply.parse::<u16>().is_ok()),
    (Rule::HealthReply, ".HEALTH", |reply| status_word(reply).is_some()),
    (Rule::CriticalReply, ".CRITICAL", |reply| status_word(reply).is_some()),
    (Rule::PhysicalReply, ".MEDIA P", |reply| reply.starts_with("PHYSICAL")),
    (Rule::BadBlocksKnown, ".BBLIST", is_known),
    (Rule::AddressKnown, ".RMMIP", is_known),
    (Rule::PortsKnown, ".TCPPORTS", is_known),
];

fn is_known(reply: &str) -> bool {
    error_code(reply.as_bytes()) != Some(0)
}

fn is_status(reply: &str) -> bool {
    let mut words = reply.split_ascii_whitespace();
    words.next() == Some("S") && words.take(3).filter(|word| word.parse::<u32>().is_ok()).count() == 3
}

pub(super) fn connect(at: &Endpoint, findings: &mut Findings) -> Option<Telnet> {
    let connected = Telnet::connect(at).map(|telnet| (telnet, String::new()));
    let Some(mut telnet) = findings.require(Rule::TelnetAnswers, connected) else {
        findings.leave_out(&OVER_TELNET, "there is no Telnet");
        return None;
    };
    let mut port = || {
        let port = telnet.stream.peer_addr()?.port();
        let is_expected_port =
            port == rmm_net::TELNET_PORT || telnet.ask_text(".TCPPORTS")?.split(',').next() == Some(&port.to_string());
        pass_if(is_expected_port, format!("port {port}"))
    };
    findings.check(Rule::TelnetPort, port());
    // A recorder has been found on another port than a module's.
    let port = telnet.stream.peer_addr().ok().map(|peer| peer.port());
    findings.check(Rule::TelnetOption, refuses_option(&at.with_port(port)));
    Some(telnet)
}

fn refuses_option(at: &Endpoint) -> Result<String> {
    const UNASSIGNED: u8 = 200;
    let mut stream = at.connect("Telnet", rmm_net::TELNET_PORT)?;
    stream.set_read_timeout(Some(Duration::from_secs(3)))?;
    stream.write_all(&[255, 253, UNASSIGNED])?;
    let mut received = Vec::<u8>::new();
    let mut buffer = [0; 256];
    while received.len() < 4096
        && let Ok(count @ 1..) = stream.read(&mut buffer)
    {
        received.extend(&buffer[..count]);
        if received.windows(3).any(|bytes| bytes == [255, 252, UNASSIGNED]) {
            return Ok("WONT".into());
        }
    }
    Err(Error::Refused("DO 200 got no WONT".into()))
}

/// Checks the replies, and returns a connection that is fit for more commands, if there is one.
pub(super) fn check(mut telnet: Telnet, at: &Endpoint, findings: &mut Findings) -> Option<Telnet> {
    let at = at.with_port(telnet.stream.peer_addr().ok().map(|peer| peer.port()).or(at.port));
    let mut unanswered_in_a_row = 0;
    for (rule, command, is_valid_reply) in QUERIES {
        let reply = telnet.ask_text(command).map(|reply| reply.replace("\r\n", " | "));
        unanswered_in_a_row = if reply.is_ok() { 0 } else { unanswered_in_a_row + 1 };
        findings.check(rule, reply.and_then(|reply| pass_if(is_valid_reply(&reply), reply)));
        if unanswered_in_a_row == 0 {
            continue;
        }
        // A module may take only one connection.
        drop(telnet);
        match (unanswered_in_a_row < MAX_UNANSWERED).then(|| Telnet::connect(&at)) {
            Some(Ok(connected)) => telnet = connected,
            _ => {
                findings.fail(Rule::TelnetAnswers, format_args!("it has stopped answering at {command}"));
                findings.leave_out(&OVER_TELNET, "Telnet has stopped answering");
                return None;
            }
        }
    }
    Some(telnet)
}
