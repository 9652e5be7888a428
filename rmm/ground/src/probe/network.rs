//! 10.9.3.2: discovery and ping.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, Socket, Type};

use super::findings::{Findings, pass_if};
use super::rules::Rule;
use crate::error::{Error, Result};
use crate::{Endpoint, Found, Search, discover};

const REPLY_WAIT: Duration = Duration::from_secs(1);

pub(super) fn check(at: &Endpoint, telnet_port: Option<u16>, findings: &mut Findings) {
    let agents = at.candidates(rmm_slp::PORT);
    // The standard's ping is that of IPv4.
    let host = agents.iter().flatten().map(SocketAddr::ip).find(IpAddr::is_ipv4);
    if let Some(found) = findings.require(Rule::SlpAnswers, agents.and_then(discover_module)) {
        let is_numeric = found.address.split('%').next().is_some_and(|it| it.parse::<IpAddr>().is_ok());
        let is_right = is_numeric && telnet_port.is_none_or(|port| port == found.telnet);
        findings.check(Rule::SlpLocation, pass_if(is_right, found.url));
    }
    match (host, open_icmp()) {
        (Some(host), Ok(socket)) => {
            findings.check(Rule::Ping, ping(&socket, host));
        }
        (None, _) => findings.skip(Rule::Ping, "the host has no IPv4 address"),
        (_, Err(cause)) => findings.skip(Rule::Ping, format_args!("this user may not ping: {cause}")),
    }
}

fn discover_module(agents: Vec<SocketAddr>) -> Result<(Found, String)> {
    let no_answer = Error::Refused(format!("no answer in the scope DEFAULT from {agents:?}"));
    let found = discover(&Search { unicast: agents, multicast: false, scopes: "DEFAULT".into(), time: REPLY_WAIT })?;
    let found = found.into_iter().next().ok_or(no_answer)?;
    let detail = found.product.iter().chain(&found.serial).cloned().collect::<Vec<_>>().join(", ");
    Ok((found, detail))
}

/// Opens an ICMP socket. The standard library has no type for that, but its UDP socket makes the same calls.
fn open_icmp() -> io::Result<UdpSocket> {
    let open = |kind| Socket::new(Domain::IPV4, kind, Some(Protocol::ICMPV4));
    Ok(open(Type::DGRAM).or_else(|_| open(Type::RAW))?.into())
}

fn ping(socket: &UdpSocket, host: IpAddr) -> Result<String> {
    // The payload's two halves cancel in the checksum, which is then a constant.
    let nonce = rmm_net::random();
    let payload = [nonce.to_be_bytes(), (!nonce).to_be_bytes()].concat();
    let request = [&[8, 0, 0xF7, 0xFF, 0, 0, 0, 0][..], &payload].concat();
    socket.set_read_timeout(Some(REPLY_WAIT))?;
    for _ in 0..3 {
        let sent = Instant::now();
        let mut buffer = [0; 128];
        socket.send_to(&request, (host, 0))?;
        while let Ok(length) = socket.recv(&mut buffer)
            && sent.elapsed() < 2 * REPLY_WAIT
        {
            // A raw socket gives the IP header too, so the reply is read from its end.
            if length >= request.len() && buffer[..length].ends_with(&payload) && buffer[length - request.len()] == 0 {
                return Ok(format!("in {:.1?}", sent.elapsed()));
            }
        }
    }
    Err(Error::Refused("three requests got no reply".into()))
}
