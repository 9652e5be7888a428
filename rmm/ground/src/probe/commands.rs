//! 10.9.4.2 and 10.9.6 to 10.9.13: Telnet, the clock and the dot commands.
//!
//! Chapter 6 defines the replies, and we check them only as far as Chapter 10's editions show them.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use jiff::civil::{Date, Time};

use super::{Findings, pass_if};
use crate::error::{Error, Result};
use crate::telnet::Telnet;
use crate::{Endpoint, error_code};

type ReplyCheck = fn(&str) -> bool;

#[rustfmt::skip]
const QUERIES: [(&str, &str, &str, ReplyCheck); 9] = [
    ("10.9.7", ".STATUS gives a state and two counts", ".STATUS", is_status),
    ("10.9.7", ".IDENTIFY gives five fields", ".IDENTIFY", |reply| reply.split(',').count() == 5),
    ("10.9.7", ".IRIG106 gives an edition", ".IRIG106", |reply| reply.parse::<u16>().is_ok()),
    ("10.9.9", ".HEALTH gives a status word", ".HEALTH", has_hex_word),
    ("10.9.9", ".CRITICAL gives a mask", ".CRITICAL", has_hex_word),
    ("10.9.10", ".MEDIA P gives the physical blocks", ".MEDIA P", |reply| reply.starts_with("PHYSICAL")),
    ("10.9.10", ".BBLIST is known, even if it is not valid now", ".BBLIST", |reply| error_code(reply.as_bytes()) != Some(0)),
    ("10.9.13", ".RMMIP is known", ".RMMIP", |reply| error_code(reply.as_bytes()) != Some(0)),
    ("10.9.13", ".TCPPORTS is known", ".TCPPORTS", |reply| error_code(reply.as_bytes()) != Some(0)),
];

fn is_status(reply: &str) -> bool {
    let mut words = reply.split_ascii_whitespace();
    words.next() == Some("S") && words.take(3).filter(|word| word.parse::<u32>().is_ok()).count() == 3
}

fn has_hex_word(reply: &str) -> bool {
    reply.split_ascii_whitespace().any(|word| word.len() == 8 && u32::from_str_radix(word, 16).is_ok())
}

pub(super) fn connect(at: &Endpoint, findings: &mut Findings) -> Option<Telnet> {
    let connected = Telnet::connect(at).map(|telnet| (telnet, String::new()));
    let Some(mut telnet) = findings.require("10.9.4.2", "A Telnet server answers", connected) else {
        findings.skip("10.9.7", "The dot commands", "there is no Telnet");
        return None;
    };
    let mut port = || {
        let port = telnet.stream.peer_addr()?.port();
        let is_expected_port =
            port == rmm_net::TELNET_PORT || telnet.ask_text(".TCPPORTS")?.split(',').next() == Some(&port.to_string());
        pass_if(is_expected_port, format!("port {port}"))
    };
    findings.check("10.9.4.2", "Its port is 923, unless .TCPPORTS has moved it", port());
    findings.check("10.9.4.2", "An option that it lacks is refused (RFC 854)", refuses_option(at));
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

pub(super) fn check(telnet: &mut Telnet, may_write: bool, findings: &mut Findings) {
    for (clause, requirement, command, is_valid_reply) in QUERIES {
        let reply = telnet.ask_text(command).map(|reply| reply.replace("\r\n", " | "));
        findings.check(clause, requirement, reply.and_then(|reply| pass_if(is_valid_reply(&reply), reply)));
    }
    findings.skip("10.9.10", "Erasing and sanitizing", "they would destroy the recordings");
    check_clock(telnet, may_write, findings);
}

/// Parses a `.TIME` reply into the day of the year and the time of day.
fn parse_time_reply(reply: &str) -> Option<(u16, Time)> {
    let (day, time) = reply.strip_prefix("TIME ")?.split_once('-')?;
    Some((day.parse().ok().filter(|day| (1..=366).contains(day))?, time.parse().ok()?))
}

fn check_clock(telnet: &mut Telnet, may_write: bool, findings: &mut Findings) {
    const TIME: &str = ".TIME gives ddd-hh:mm:ss.mmm";
    const SETTING: &str = "The time is set to within 1 ms";
    let reply = telnet.ask_text(".TIME");
    if reply.as_ref().is_ok_and(|reply| error_code(reply.as_bytes()).is_some()) {
        return findings.skip("10.9.6.3", TIME, "there is no clock, which 10.9.1 allows");
    }
    findings.check("10.9.6.3", TIME, reply.and_then(|reply| pass_if(parse_time_reply(&reply).is_some(), reply)));
    let is_date = |reply: &str| reply.strip_prefix("DATE ").is_some_and(|date| date.parse::<Date>().is_ok());
    findings.check(
        "10.9.8",
        ".DATE gives an ISO 8601 date",
        telnet.ask_text(".DATE").and_then(|reply| pass_if(is_date(&reply), reply)),
    );
    if may_write {
        findings.check("10.9.6.1", SETTING, set_time(telnet));
    } else {
        findings.skip("10.9.6.1", SETTING, "needs --write");
    }
}

/// Sets the clock a minute off, reads it, and sets it back to what it would show by then.
fn set_time(telnet: &mut Telnet) -> Result<String> {
    let mut ask = |command: &str| {
        let before = Instant::now();
        let reply = telnet.ask_text(command)?;
        let (day, time) = parse_time_reply(&reply).ok_or_else(|| Error::Refused(format!("{command}: {reply}")))?;
        Ok::<_, Error>((day, time, before, Instant::now()))
    };
    let set_command = |day: u16, time: Time| format!(".TIME {day:03}-{}", time.strftime("%H:%M:%S.%3f"));
    let (day, old, _, read_at) = ask(".TIME")?;
    // The clock is moved toward noon, so that the day stays the same.
    let new = old.saturating_add(jiff::SignedDuration::from_mins(if old.hour() < 12 { 1 } else { -1 }));
    let (_, _, set_from, set_by) = ask(&set_command(day, new))?;
    let reading = ask(".TIME");
    ask(&set_command(day, old.saturating_add(read_at.elapsed())))?;
    let (_, shown, read_from, read_by) = reading?;
    // We know each moment only to within its round trip, and the reply has whole milliseconds.
    let millis = |span: Duration| span.as_secs_f64() * 1e3;
    let advanced_ms = shown.duration_since(new).as_secs_f64() * 1e3;
    let least = millis(read_from - set_by);
    let most = millis(read_by - set_from);
    pass_if(
        (least - 2.0..=most + 1.0).contains(&advanced_ms),
        format!("it showed {advanced_ms:.0} ms more, after {least:.1} to {most:.1} ms"),
    )
}
