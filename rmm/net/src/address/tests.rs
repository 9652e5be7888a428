//! Dialogues with a DHCP server on a simulated clock. Its messages are literal bytes of RFC 2131.

use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::*;

const MAC: Mac = [2, 0, 0, 0, 0, 1];
const SERVER: Mac = [2, 0, 0, 0, 0, 9];
const LEASED: &str = "192.0.2.50/24 192.0.2.1";
const STATIC: &str = "10.9.3.2/8 10.9.3.1";
const DISCOVER: u8 = 1;
const OFFER: u8 = 2;
const REQUEST: u8 = 3;
const DECLINE: u8 = 4;
const ACK: u8 = 5;
const NAK: u8 = 6;

/// A DHCP message that the client sent, with its time in seconds.
struct SentMessage(f64, Vec<u8>);

impl SentMessage {
    fn option(&self, code: u8) -> Option<&[u8]> {
        let mut rest = &self.1[42 + 240..];
        while rest[0] != 255 && rest[0] != code {
            rest = &rest[2 + usize::from(rest[1])..];
        }
        (rest[0] == code).then(|| &rest[2..2 + usize::from(rest[1])])
    }

    fn kind(&self) -> u8 {
        self.option(53).unwrap()[0]
    }
}

/// A `Policy` on a simulated clock, with the addresses that it has chosen and the frames that it has sent.
struct Simulation {
    policy: Policy,
    start: Instant,
    now: Instant,
    has_hosts: bool,
    address: String,
    link_local: Option<Assignment>,
    sent: Vec<SentMessage>,
    arp_frames: Vec<Vec<u8>>,
}

impl Simulation {
    fn new() -> Self {
        let now = Instant::now();
        let profile = Profile { vendor_class: "RMM:CH10: Test".into(), fallback: Assignment::default() };
        let policy = Policy::new(MAC, profile, now);
        let mut simulation = Self {
            policy,
            start: now,
            now,
            has_hosts: false,
            address: String::new(),
            link_local: None,
            sent: Vec::new(),
            arp_frames: Vec::new(),
        };
        simulation.wait(0.1);
        simulation
    }

    /// A client with a lease of 1,000 s, taken at about second 0.
    fn leased() -> Self {
        let mut simulation = Self::new();
        simulation.grant_lease();
        assert_eq!(simulation.address, LEASED);
        simulation
    }

    fn grant_lease(&mut self) {
        self.answer(OFFER);
        self.answer(ACK);
        self.wait(1.2);
    }

    fn wait(&mut self, seconds: f64) {
        for _ in 0..(seconds * 10.0).round() as u32 {
            let Addresses { main, link_local } = self.policy.poll(self.now, self.has_hosts);
            self.address = main.map(String::from).unwrap_or_default();
            self.link_local = link_local;
            for frame in self.policy.client.outbox.drain(..) {
                if frame[13] == 6 {
                    self.arp_frames.push(frame)
                } else {
                    self.sent.push(SentMessage((self.now - self.start).as_secs_f64(), frame))
                }
            }
            self.now += Duration::from_millis(100);
        }
    }

    fn last_sent(&self) -> &SentMessage {
        self.sent.last().unwrap()
    }

    fn build_reply(&self, kind: u8) -> Vec<u8> {
        let mut message = self.last_sent().1[42..42 + 240].to_vec();
        message[0] = 2;
        message[16..20].copy_from_slice(&[192, 0, 2, 50]);
        // Option 81 is malformed, and the client does not use it.
        message.extend([
            81, 1, 0, 0, 53, 1, kind, 54, 4, 192, 0, 2, 1, 51, 4, 0, 0, 3, 232, 1, 4, 255, 255, 255, 0, 3, 4, 192, 0,
            2, 1, 255,
        ]);
        message
    }

    fn answer(&mut self, kind: u8) {
        self.policy.client.receive(SERVER, &self.build_reply(kind), self.now);
        self.wait(0.1);
    }

    fn rival_claims(&mut self, address: [u8; 4]) {
        let frame =
            [&[0xFF; 6][..], &SERVER, &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &SERVER, &address, &[0; 6], &[192, 0, 2, 50]]
                .concat();
        self.policy.receive(&frame, self.now);
        self.wait(0.1);
    }
}

#[test]
fn with_no_server_the_static_address_comes_after_ten_seconds_and_the_search_goes_on() {
    let mut simulation = Simulation::new();
    simulation.wait(9.8);
    assert_eq!(simulation.address, "");
    simulation.wait(0.2);
    assert_eq!(simulation.address, STATIC);
    simulation.wait(250.0);
    let gaps: Vec<_> = simulation.sent.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
    assert!(
        gaps.len() == 8
            && gaps.iter().zip([2, 4, 8, 16, 32, 64, 64, 64]).all(|(gap, due)| (gap - f64::from(due)).abs() < 0.7),
        "{gaps:?}"
    );
    assert!(simulation.sent.iter().all(|sent| sent.kind() == DISCOVER && sent.option(60) == Some(b"RMM:CH10: Test")));
}

#[test]
fn a_lease_gives_its_first_three_time_servers_and_a_malformed_list_costs_only_itself() {
    let servers_after = |option: &[u8]| {
        let mut simulation = Simulation::new();
        simulation.policy.client.host_name = Some("rmm-0042".into());
        simulation.answer(OFFER);
        assert_eq!(simulation.last_sent().option(12), Some(&b"rmm-0042"[..]));
        assert!(simulation.last_sent().option(55).unwrap().contains(&42));
        let mut ack = simulation.build_reply(ACK);
        ack.splice(240..240, option.iter().copied());
        simulation.policy.client.receive(SERVER, &ack, simulation.now);
        simulation.wait(2.0);
        assert_eq!(simulation.address, LEASED);
        format!("{:?}", simulation.policy.client.time_servers())
    };
    assert_eq!(
        servers_after(&[42, 16, 10, 0, 0, 1, 10, 0, 0, 2, 10, 0, 0, 3, 10, 0, 0, 4]),
        "[10.0.0.1, 10.0.0.2, 10.0.0.3]"
    );
    assert_eq!(servers_after(&[42, 5, 10, 0, 0, 1, 10]), "[]");
    assert_eq!(servers_after(&[42, 0]), "[]");
}

#[test]
fn a_late_lease_waits_until_no_host_is_connected() {
    let mut simulation = Simulation::new();
    simulation.wait(15.0);
    simulation.has_hosts = true;
    simulation.grant_lease();
    simulation.rival_claims([192, 0, 2, 1]);
    assert_eq!(
        (&*simulation.address, simulation.arp_frames.last().unwrap()[21]),
        (STATIC, 2),
        "it answers ARP for the lease meanwhile"
    );
    simulation.has_hosts = false;
    simulation.wait(0.1);
    assert_eq!(simulation.address, LEASED);
}

#[test]
fn a_lease_is_renewed_then_rebound_and_then_expires() {
    let mut simulation = Simulation::leased();
    assert_eq!(
        (simulation.last_sent().option(50), simulation.last_sent().option(54), simulation.arp_frames.len()),
        (Some(&[192, 0, 2, 50][..]), Some(&[192, 0, 2, 1][..]), 3)
    );
    simulation.sent.clear();
    simulation.wait(998.0);
    let tries: Vec<_> = simulation.sent.iter().map(|sent| (sent.0 as u32, sent.1[..6] == SERVER)).collect();
    assert_eq!(tries, [(500, true), (687, true), (781, true), (841, true), (875, false), (937, false), (997, false)]);
    assert!(
        simulation
            .sent
            .iter()
            .all(|sent| sent.kind() == REQUEST && sent.1[54..58] == [192, 0, 2, 50] && sent.option(54).is_none())
    );
    assert_eq!(simulation.address, LEASED);
    simulation.wait(1.0);
    assert_eq!((&*simulation.address, simulation.last_sent().kind()), ("", DISCOVER));
    simulation.wait(10.0);
    assert_eq!(simulation.address, STATIC);
}

#[test]
fn an_ack_extends_the_lease_and_a_nak_ends_it() {
    let mut simulation = Simulation::leased();
    simulation.answer(NAK);
    simulation.wait(500.0);
    simulation.answer(ACK);
    simulation.wait(600.0);
    assert_eq!(simulation.address, LEASED);
    simulation.answer(NAK);
    assert_eq!((&*simulation.address, simulation.last_sent().kind()), ("", DISCOVER));
}

#[test]
fn a_request_with_no_answer_is_repeated_and_then_given_up() {
    let mut simulation = Simulation::new();
    simulation.answer(OFFER);
    simulation.wait(11.0);
    assert_eq!(
        simulation.sent.iter().map(SentMessage::kind).take(5).collect::<Vec<_>>(),
        [DISCOVER, REQUEST, REQUEST, REQUEST, DISCOVER]
    );
}

#[test]
fn after_a_link_loss_the_lease_is_confirmed_or_left() {
    // The retries are spaced at random, and the fallback must come after ten seconds whatever the spacing.
    for (is_answered, expected) in [(true, LEASED), (false, STATIC)].repeat(200) {
        let mut simulation = Simulation::leased();
        simulation.wait(100.0);
        simulation.policy.link_came_up(simulation.now);
        simulation.wait(0.1);
        assert_eq!(
            (simulation.last_sent().kind(), simulation.last_sent().option(50), simulation.last_sent().option(54)),
            (REQUEST, Some(&[192, 0, 2, 50][..]), None)
        );
        if is_answered {
            simulation.answer(ACK);
        }
        simulation.wait(10.1);
        assert_eq!(simulation.address, expected);
    }
}

#[test]
fn an_address_that_another_host_has_is_declined() {
    let mut simulation = Simulation::new();
    simulation.answer(OFFER);
    simulation.answer(ACK);
    simulation.rival_claims([192, 0, 2, 50]);
    simulation.wait(9.5);
    assert_eq!(
        (&*simulation.address, simulation.last_sent().kind(), simulation.last_sent().option(60)),
        ("", DECLINE, None)
    );

    let mut simulation = Simulation::leased();
    simulation.rival_claims([192, 0, 2, 50]);
    assert_eq!(
        (&*simulation.address, &simulation.arp_frames[3][28..32]),
        (LEASED, &[192, 0, 2, 50][..]),
        "defended once"
    );
    simulation.rival_claims([192, 0, 2, 50]);
    assert_eq!((&*simulation.address, simulation.last_sent().kind()), ("", DECLINE));
}

#[test]
fn with_no_server_a_link_local_address_is_probed_for_and_the_same_at_each_start() {
    let mut simulation = Simulation::new();
    let mut second_start = Simulation::new();
    simulation.wait(9.8);
    assert_eq!(simulation.link_local, None);
    simulation.wait(0.2);
    second_start.wait(10.0);
    let link_local = simulation.link_local.unwrap();
    assert!(
        link_local.address().is_link_local()
            && link_local.prefix() == 16
            && second_start.link_local == Some(link_local)
    );
    for address in [link_local.address().octets(), [10, 9, 3, 2]] {
        let probe = [&[0xFF; 6][..], &MAC, &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &MAC, &[0; 10], &address].concat();
        assert_eq!(simulation.arp_frames.iter().filter(|frame| **frame == probe).count(), 3);
    }

    simulation.rival_claims(link_local.address().octets());
    assert_eq!(simulation.link_local, Some(link_local), "defended once");
    simulation.rival_claims(link_local.address().octets());
    assert_eq!((simulation.link_local, &*simulation.address), (None, STATIC));
    simulation.wait(7.5);
    assert!(simulation.link_local.is_some_and(|new| new != link_local));
    simulation.wait(60.0);
    simulation.grant_lease();
    assert_eq!((simulation.link_local, &*simulation.address), (None, LEASED));
}

#[test]
fn the_static_address_is_left_to_a_host_that_has_it_until_that_has_gone() {
    let mut simulation = Simulation::new();
    simulation.wait(8.8);
    simulation.rival_claims([10, 9, 3, 2]);
    simulation.wait(5.0);
    assert_eq!((&*simulation.address, simulation.link_local.is_some()), ("", true));
    simulation.wait(6.2);
    assert_eq!(simulation.address, STATIC);
    // Another host took the address while the cable was out.
    simulation.policy.link_came_up(simulation.now);
    simulation.wait(0.1);
    simulation.rival_claims([10, 9, 3, 2]);
    assert_eq!(simulation.address, "");
}

#[test]
fn a_new_static_address_follows_the_old_one_with_no_gap() {
    let mut simulation = Simulation::new();
    simulation.wait(10.0);
    simulation.policy.fallback = "10.9.3.7/8".parse().unwrap();
    let mut seen = Vec::new();
    for _ in 0..20 {
        simulation.wait(0.1);
        seen.push(simulation.address.clone());
    }
    seen.dedup();
    assert_eq!(seen, [STATIC, "10.9.3.7/8"]);
}

#[test]
fn of_two_modules_that_start_at_about_the_same_time_one_gets_the_static_address() {
    for lag in (-20i32..=20).chain([100]) {
        let start = Instant::now() + Duration::from_secs(5);
        let time_at = |tenths: i32| start + Duration::from_millis(100) * (tenths + 20) as u32;
        let mut modules = [(1, 0), (2, lag)].map(|(last, lag)| {
            let profile = Profile { vendor_class: String::new(), fallback: Assignment::default() };
            (Policy::new([2, 0, 0, 0, 0, last], profile, time_at(lag)), Addresses::default())
        });
        for tenths in -20..500 {
            let now = time_at(tenths);
            for index in 0..2 {
                let starts_at = if index == 0 { 0 } else { lag };
                if tenths < starts_at {
                    continue;
                }
                let other = 1 - index;
                let (policy, addresses) = &mut modules[index];
                let before = std::mem::replace(addresses, policy.poll(now, false));
                let mut frames = std::mem::take(&mut policy.client.outbox);
                if addresses.main.is_some() && before.main.is_none() {
                    frames.push(Arp::announcement([2, 0, 0, 0, 0, index as u8 + 1], [10, 9, 3, 2].into()).emit());
                }
                for frame in frames {
                    modules[other].0.receive(&frame, now);
                }
            }
            assert!(modules.iter().any(|(_, addresses)| addresses.main.is_none()), "both have it, at a lag of {lag}");
        }
        assert!(modules.iter().any(|(_, addresses)| addresses.main.is_some()), "neither has it, at a lag of {lag}");
    }
}

proptest! {
    #[test]
    fn a_reply_is_taken_only_if_it_is_for_us(damage in prop::collection::vec((0usize..272, any::<u8>()), 1..6), length in 200usize..400) {
        let mut simulation = Simulation::new();
        let intact = simulation.build_reply(OFFER);
        let mut offer = intact.clone();
        for (at, byte) in damage {
            offer[at] = byte;
        }
        let is_for_client = [0..3, 4..8, 28..34].into_iter().all(|field| offer[field.clone()] == intact[field]);
        simulation.policy.client.receive(SERVER, &offer[..length.min(offer.len())], simulation.now);
        simulation.wait(0.1);
        prop_assert!(is_for_client || simulation.last_sent().kind() == DISCOVER);
    }
}
