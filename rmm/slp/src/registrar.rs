//! Registering with directory agents (RFC 2608, 12.2). No I/O happens here.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::Service;
use crate::agent::{LIFETIME, REGISTERED_TYPES};
use crate::wire::{Error, FRESH, Header, MULTICAST, Reader, Writer, function};

const MAX_AGENTS: usize = 16;
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(2);
/// The number of tries after which a discovered agent is forgotten. A configured agent is never forgotten.
const MAX_TRIES: u32 = 4;
const REFRESH_INTERVAL: Duration = Duration::from_secs(LIFETIME as u64 / 2);
/// The time between searches for directory agents: the RFC's CONFIG_DA_FIND.
const SEARCH_INTERVAL: Duration = Duration::from_secs(900);

type Datagram = (Vec<u8>, SocketAddr);

/// The URLs and attributes that we register with a directory agent.
#[derive(PartialEq, Eq)]
struct Registration {
    /// One URL for each of the registered types.
    urls: Vec<String>,
    attributes: String,
}

struct Agent {
    /// Whether the user named this agent. Otherwise we have only heard its advertisement.
    is_configured: bool,
    /// The boot timestamp in the agent's advertisement.
    boot_timestamp: usize,
    /// The scopes that we share with the agent, once it has advertised them.
    scopes: Option<String>,
    /// The registration that we last sent to the agent.
    sent: Option<Registration>,
    /// The XID of the first type's registration. Those of the other types follow it.
    xid: u16,
    /// For each type, the error code with which the agent has acknowledged it in this round.
    ack_codes: [Option<usize>; REGISTERED_TYPES.len()],
    tries: u32,
    due: Instant,
}

pub(crate) struct Registrar {
    agents: BTreeMap<SocketAddr, Agent>,
    /// Where to search for agents, and when next.
    search: Option<(SocketAddr, Instant)>,
}

fn message(function: u8, flags: u16, xid: u16, body: Writer) -> Vec<u8> {
    Header { function, flags, xid, language: "en" }.emit(body)
}

impl Agent {
    fn new(is_configured: bool, now: Instant) -> Self {
        Self {
            is_configured,
            boot_timestamp: 0,
            scopes: None,
            sent: None,
            xid: 0,
            ack_codes: Default::default(),
            tries: 0,
            due: now,
        }
    }

    fn deregistrations(&self, address: SocketAddr) -> Vec<Datagram> {
        let Some(scopes) = &self.scopes else { return Vec::new() };
        let Some(sent) = &self.sent else { return Vec::new() };
        let deregistration = |url: &String| {
            let body = Writer::default().string(scopes).url_entry(url, 0).string("");
            (message(function::DEREGISTRATION, 0, rmm_net::random() as u16, body), address)
        };
        sent.urls.iter().map(deregistration).collect()
    }

    /// Logs the result of one round of registrations, and schedules the next round.
    fn end_round(&mut self, address: SocketAddr, now: Instant) {
        let is_registered = self.ack_codes.contains(&Some(0));
        if is_registered {
            tracing::info!("SLP: registered with the directory agent {address}");
        }
        for (service_type, answer) in
            REGISTERED_TYPES.iter().zip(self.ack_codes).filter(|(_, answer)| *answer != Some(0))
        {
            let outcome = answer.map_or("ignores it".into(), |code| format!("refuses it with error {code}"));
            tracing::warn!("SLP: we offer {service_type}, and the directory agent {address} {outcome}");
        }
        self.tries = 0;
        self.due = now + if is_registered { REFRESH_INTERVAL } else { SEARCH_INTERVAL };
    }
}

impl Registrar {
    pub fn new(configured: Vec<SocketAddr>, group: Option<SocketAddr>, now: Instant) -> Self {
        Self {
            agents: configured.into_iter().map(|address| (address, Agent::new(true, now))).collect(),
            search: group.map(|group| (group, now)),
        }
    }

    /// Makes the next search due at once, since a new network may have an agent.
    pub fn search_again(&mut self, now: Instant) {
        if let Some((_, due)) = &mut self.search {
            *due = now;
        }
    }

    pub fn receive(&mut self, bytes: &[u8], from: SocketAddr, service: &Service, now: Instant) {
        let Some((header, Ok(mut body))) = Header::parse(bytes) else { return };
        match (header.function, body.number(2, "error code"), self.agents.get_mut(&from)) {
            (function::DA_ADVERT, Ok(0), _) => _ = self.handle_advertisement(body, from, service, now),
            (function::ACKNOWLEDGEMENT, Ok(code), Some(agent)) if agent.tries > 0 => {
                let index = usize::from(header.xid.wrapping_sub(agent.xid));
                if let Some(answer) = agent.ack_codes.get_mut(index) {
                    *answer = Some(code);
                }
                if !agent.ack_codes.contains(&None) {
                    agent.end_round(from, now);
                }
            }
            _ => {}
        }
    }

    /// Handles an agent's advertisement. The agent is taken to be its sender, whatever its URL says, so that nobody can
    /// aim us at a third party.
    fn handle_advertisement(
        &mut self,
        mut body: Reader<'_>,
        from: SocketAddr,
        service: &Service,
        now: Instant,
    ) -> Result<(), Error> {
        let boot_timestamp = body.number(4, "boot timestamp")?;
        let _url = body.string("URL")?;
        let scopes = service.shared_scopes(body.string("scope list")?);
        // A timestamp of zero says that the agent is going down.
        if boot_timestamp == 0 || scopes.is_empty() {
            if self.agents.remove(&from).is_some_and(|agent| agent.is_configured) {
                self.agents.insert(from, Agent::new(true, now + SEARCH_INTERVAL));
            }
        } else if self.agents.len() < MAX_AGENTS || self.agents.contains_key(&from) {
            let agent = self.agents.entry(from).or_insert(Agent::new(false, now));
            if agent.boot_timestamp != boot_timestamp || agent.scopes.as_ref() != Some(&scopes) {
                // Every service hears the same advertisement, so each waits a random time before it registers.
                let due = now + Duration::from_millis((rmm_net::random() % 1000).into());
                *agent = Agent { boot_timestamp, scopes: Some(scopes), ..Agent::new(agent.is_configured, due) };
            }
        }
        Ok(())
    }

    /// The messages that are due now. `local_address` gives the address at which a peer reaches us.
    pub fn poll(
        &mut self,
        service: &Service,
        local_address: impl Fn(SocketAddr) -> Option<IpAddr>,
        now: Instant,
    ) -> Vec<Datagram> {
        let mut out = Vec::new();
        let search = |flags| {
            let body = Writer::default().string("").string("service:directory-agent").string(&service.scopes.join(","));
            message(function::SERVICE_REQUEST, flags, rmm_net::random() as u16, body.string("").string(""))
        };
        if let Some((group, due)) = &mut self.search
            && now >= *due
            && local_address(*group).is_some()
        {
            *due = now + SEARCH_INTERVAL;
            out.push((search(MULTICAST), *group));
        }
        // An agent may ignore a service type that it cannot parse, and still accept the others.
        for (&address, agent) in self.agents.iter_mut().filter(|(_, it)| it.tries >= MAX_TRIES && now >= it.due) {
            if agent.ack_codes.contains(&Some(0)) {
                agent.end_round(address, now);
            }
        }
        self.agents.retain(|_, agent| agent.is_configured || agent.tries < MAX_TRIES || now < agent.due);
        for (&address, agent) in &mut self.agents {
            let Some(local_address) = local_address(address) else { continue };
            let current = Registration {
                urls: REGISTERED_TYPES.iter().map(|service_type| service.url(service_type, local_address)).collect(),
                attributes: service.attribute_list(""),
            };
            if let Some(sent) = &agent.sent
                && *sent != current
            {
                if sent.urls != current.urls {
                    out.extend(agent.deregistrations(address));
                }
                agent.tries = 0;
                agent.due = now;
            }
            if now < agent.due {
                continue;
            }
            if agent.tries == 0 {
                agent.xid = rmm_net::random() as u16;
                agent.ack_codes = Default::default();
            }
            agent.due = now + (FIRST_RETRY_DELAY * (1 << agent.tries.min(9))).min(SEARCH_INTERVAL);
            agent.tries += 1;
            let Some(scopes) = &agent.scopes else {
                out.push((search(0), address));
                continue;
            };
            for (n, service_type) in REGISTERED_TYPES.iter().enumerate().filter(|(n, _)| agent.ack_codes[*n].is_none())
            {
                let body = Writer::default()
                    .url_entry(&current.urls[n], LIFETIME)
                    .string(service_type)
                    .string(scopes)
                    .string(&current.attributes);
                out.push((
                    message(function::REGISTRATION, FRESH, agent.xid.wrapping_add(n as u16), body.no_auth_blocks()),
                    address,
                ));
            }
            agent.sent = Some(current);
        }
        out
    }

    pub fn deregistrations(&self) -> impl Iterator<Item = Datagram> {
        self.agents.iter().flat_map(|(&address, agent)| agent.deregistrations(address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_registration_is_repeated_refreshed_and_follows_the_address() {
        let service = Service {
            product: "P".into(),
            serial: "S".into(),
            capacity: 1,
            telnet_port: 923,
            scopes: vec!["DEFAULT".into()],
        };
        let start = Instant::now();
        let agent = SocketAddr::from(([192, 0, 2, 1], 427));
        let mut registrar = Registrar::new(Vec::new(), None, start);
        let advert = |boot_timestamp: u8| {
            [b"\x02\x08\0\0\x26\0\0\0\0\0\0\0\0\x02en\0\0\0\0\0", &[boot_timestamp][..], b"\0\0\0\x07default\0\0\0\0\0"]
                .concat()
        };
        let at = |seconds: u64| start + Duration::from_secs(seconds);
        let poll = |registrar: &mut Registrar, seconds, host: u8| {
            registrar.poll(&service, |_| Some([192, 0, 2, host].into()), at(seconds))
        };
        let functions = |sent: Vec<Datagram>| sent.iter().map(|(message, _)| message[1]).collect::<Vec<_>>();

        registrar.receive(&advert(1), agent, &service, start);
        let first = poll(&mut registrar, 1, 5);
        assert!(poll(&mut registrar, 2, 5).is_empty());
        assert_eq!(poll(&mut registrar, 3, 5), first);
        for (sent, _) in &first {
            let acknowledgement = [b"\x02\x05\0\0\x12\0\0\0\0\0", &sent[10..12], b"\0\x02en\0\0"].concat();
            registrar.receive(&acknowledgement, agent, &service, at(3));
        }
        registrar.receive(&advert(1), agent, &service, at(100));
        assert!(poll(&mut registrar, 5402, 5).is_empty());
        assert_eq!(functions(poll(&mut registrar, 5403, 5)), [3; 4]);
        assert_eq!(functions(poll(&mut registrar, 5404, 6)), [4, 4, 4, 4, 3, 3, 3, 3]);
        assert_eq!(
            (5405..9000).flat_map(|seconds| poll(&mut registrar, seconds, 6)).count(),
            3 * 4,
            "then it is forgotten"
        );
        registrar.receive(&advert(2), agent, &service, at(9000));
        assert_eq!(functions(poll(&mut registrar, 9001, 6)), [3; 4]);
        registrar.receive(&advert(0), agent, &service, at(9002));
        assert_eq!(registrar.deregistrations().count(), 0);
    }
}
