//! The message sequence charts of chapters 3 to 6, on a simulated clock.

use std::net::SocketAddr;
use std::time::Duration;

use jiff::Timestamp;

use crate::*;

const PDU_NAMES: [&str; 10] = [
    "",
    "Accept",
    "ClientStatistics",
    "ClientTerminate",
    "KeepAlive",
    "Data",
    "Reject",
    "ServerStatistics",
    "ServerTerminate",
    "Subscribe",
];

/// A feed that lists the second at which each PDU is due. Each payload is that number.
#[derive(Clone)]
struct ScriptedFeed(Vec<u64>);

impl Feed for ScriptedFeed {
    fn next(&mut self, time: Duration) -> Step {
        match self.0.first().map(|&second| Duration::from_secs(second)) {
            None => Step::End(Reason::COMPLETE),
            Some(due) if due > time => Step::Wait(due),
            Some(_) => Step::Data(vec![self.0.remove(0) as u8]),
        }
    }
}

impl Missions for ScriptedFeed {
    fn open(&mut self, request: &Request) -> Result<Box<dyn Feed>, Rejection> {
        if request.mission == "flight" { Ok(Box::new(self.clone())) } else { Err(Rejection::MISSION) }
    }
}

fn now_at(steady: Duration) -> Now {
    Now { steady, date: "2024-05-14T09:30:00Z".parse::<Timestamp>().unwrap() + steady }
}

fn request(mission: &str) -> Request {
    Request { data_type: DataType::TSPI, format: 2, user: "u".into(), password: "p".into(), mission: mission.into() }
}

struct Transcript {
    /// Each PDU as "second name". The name of a lost PDU is prefixed with "x".
    lines: String,
    ending: Ending,
    /// The seconds at which the client and the server finished.
    end_times: [f64; 2],
    data: Vec<u8>,
    silences: Vec<f64>,
    client: Client,
}

/// Runs one session. `delay_of` is given each PDU's name and how many of that name came before. It returns the PDU's
/// delay in seconds, or `None` to drop it. The user ends the session at the second `quit_at`.
fn simulate(
    mission: &str,
    script: &[u64],
    quit_at: Option<u64>,
    delay_of: impl Fn(&str, usize) -> Option<u64>,
) -> Transcript {
    let mut now = Duration::ZERO;
    let address = SocketAddr::from(([127, 0, 0, 1], 1));
    let mut client = Client::new(request(mission), now_at(now));
    let mut server = Server::new(ScriptedFeed(script.into()));
    let mut lines = vec![];
    let mut data = vec![];
    let mut silences = vec![];
    let mut end_times = [0.0; 2];
    let mut counts = [0; 10];
    let mut quit_at = quit_at.map(Duration::from_secs);
    let mut in_transit = Vec::<(Duration, bool, Vec<u8>)>::new();
    loop {
        if client.deadline().is_ok() {
            end_times[0] = now.as_secs_f64();
        }
        if server.deadline().is_some() {
            end_times[1] = now.as_secs_f64();
        }
        if quit_at.take_if(|due| *due <= now).is_some() {
            client.terminate(now_at(now));
        }
        let mut events = Vec::new();
        for (_, to_server, pdu) in in_transit.extract_if(.., |(due, ..)| *due <= now) {
            if to_server {
                server.take(&pdu, address, now_at(now))
            } else {
                events.push(client.take(&pdu, now_at(now)))
            }
        }
        events.push(client.tick(now_at(now)));
        server.tick(now_at(now));
        for event in events.into_iter().flatten() {
            match event {
                Event::Data { payload, .. } => data.extend(payload),
                Event::Silence => silences.push(now.as_secs_f64()),
                _ => {}
            }
        }
        for (to_server, pdu) in
            client.outbox.drain(..).map(|it| (true, it)).chain(server.outbox.drain(..).map(|it| (false, it.1)))
        {
            let kind = usize::from(pdu[0]);
            let delay = delay_of(PDU_NAMES[kind], counts[kind]);
            counts[kind] += 1;
            lines.push(format!("{} {}{}", now.as_secs_f64(), if delay.is_some() { "" } else { "x" }, PDU_NAMES[kind]));
            if let Some(delay) = delay {
                in_transit.push((now + Duration::from_secs(delay), to_server, pdu));
            }
        }
        let deadlines = [client.deadline().ok(), server.deadline(), quit_at, in_transit.iter().map(|it| it.0).min()];
        match deadlines.into_iter().flatten().min() {
            Some(next) => now = now.max(next),
            None => {
                return Transcript {
                    lines: lines.join(", "),
                    ending: client.deadline().unwrap_err(),
                    end_times,
                    data,
                    silences,
                    client,
                };
            }
        }
    }
}

/// A `delay_of` function that drops the PDUs with these names and numbers.
fn losing(lost: &[(&str, usize)]) -> impl Fn(&str, usize) -> Option<u64> {
    |name, number| (!lost.contains(&(name, number))).then_some(0)
}

const COMPLETE: Ending = Ending::ByServer(Reason::COMPLETE);

#[test]
fn figure_3_1_the_server_terminates() {
    let transcript = simulate("flight", &[0, 1], None, losing(&[]));
    assert_eq!(transcript.lines, "0 Subscribe, 0 Accept, 5 Data, 6 Data, 6 ServerTerminate, 6 ClientStatistics");
    assert_eq!((transcript.ending, transcript.data, transcript.end_times), (COMPLETE, vec![0, 1], [11.0, 6.0]));
    let client_stats = transcript.client.statistics();
    let server_stats = transcript.client.server_statistics.unwrap();
    assert_eq!(
        (client_stats.received, client_stats.sent.total, server_stats.received.total),
        (server_stats.sent, 2, 1)
    );
    assert_eq!((server_stats.sent.total, server_stats.sent.last.sequence), (4, 3));
    assert_eq!(server_stats.sent.last.time.time().unwrap().to_string(), "2024-05-14T09:30:06Z");
}

#[test]
fn figure_3_2_the_client_terminates() {
    let transcript = simulate("flight", &[0, 3], Some(6), losing(&[]));
    assert_eq!(transcript.lines, "0 Subscribe, 0 Accept, 5 Data, 6 ClientTerminate, 6 ServerStatistics");
    assert_eq!((transcript.ending, transcript.end_times), (Ending::ByClient, [6.0, 11.0]));
}

#[test]
fn figure_4_1_a_lost_subscribe_is_sent_again_after_t1() {
    let transcript = simulate("flight", &[0], None, losing(&[("Subscribe", 0)]));
    assert_eq!(transcript.lines, "0 xSubscribe, 1 Subscribe, 1 Accept, 6 Data, 6 ServerTerminate, 6 ClientStatistics");
}

#[test]
fn figure_4_2_a_server_that_does_not_respond_is_given_up_after_r1_retries() {
    let transcript = simulate("flight", &[0], None, |_, _| None);
    assert_eq!(transcript.lines, "0 xSubscribe, 1 xSubscribe, 2 xSubscribe, 3 xSubscribe, 4 xSubscribe");
    assert_eq!((transcript.ending, transcript.end_times[0]), (Ending::NoAnswer, 5.0));
}

#[test]
fn figures_4_3_and_4_4_a_lost_accept_is_sent_again_and_t2_starts_again() {
    let transcript = simulate("flight", &[0], None, losing(&[("Accept", 0)]));
    assert_eq!(
        transcript.lines,
        "0 Subscribe, 0 xAccept, 1 Subscribe, 1 Accept, 6 Data, 6 ServerTerminate, 6 ClientStatistics"
    );
    assert_eq!((transcript.data, transcript.client.lost), (vec![0], 0));
}

#[test]
fn figure_4_4_t2_outlasts_every_retry() {
    let transcript =
        simulate("flight", &[0], None, losing(&[("Accept", 0), ("Subscribe", 1), ("Subscribe", 2), ("Subscribe", 3)]));
    assert!(transcript.lines.contains("3 xSubscribe, 4 Subscribe, 4 Accept, 9 Data"), "{}", transcript.lines);
    assert_eq!((transcript.ending, transcript.data), (COMPLETE, vec![0]));
}

#[test]
fn figure_4_5_a_reject_gets_through_whichever_pdu_is_lost() {
    let cases = [
        (&[][..], "0 Subscribe, 0 Reject"),
        (&[("Subscribe", 0)], "0 xSubscribe, 1 Subscribe, 1 Reject"),
        (&[("Reject", 0)], "0 Subscribe, 0 xReject, 1 Subscribe, 1 Reject"),
    ];
    for (lost, lines) in cases {
        let transcript = simulate("other", &[0], None, losing(lost));
        assert_eq!((&*transcript.lines, transcript.ending), (lines, Ending::Rejected(Rejection::MISSION)));
    }
}

#[test]
fn figure_5_1_lost_data_are_counted_and_not_sent_again() {
    let transcript = simulate("flight", &[0, 1, 2], None, losing(&[("Data", 1)]));
    assert_eq!((transcript.data, transcript.client.lost, transcript.ending), (vec![0, 2], 1, COMPLETE));
}

#[test]
fn figure_5_2_data_that_come_after_later_data_are_discarded() {
    let transcript =
        simulate("flight", &[0, 1, 2, 4], None, |name, n| Some(if (name, n) == ("Data", 1) { 2 } else { 0 }));
    assert_eq!((transcript.data, transcript.client.lost, transcript.client.discarded), (vec![0, 2, 4], 1, 1));
}

#[test]
fn sequence_numbers_wrap_and_survive_a_long_loss() {
    let script: Vec<_> = (0..1000).map(|n| n / 100).collect();
    let transcript =
        simulate("flight", &script, None, |name, n| (name != "Data" || !(300..500).contains(&n)).then_some(0));
    assert_eq!((transcript.data.len(), transcript.client.lost, transcript.client.discarded), (800, 200, 0));
    let transcript =
        simulate("flight", &script, None, |name, n| (name != "Data" || !(300..556).contains(&n)).then_some(0));
    assert_eq!((transcript.data.len(), transcript.client.lost), (744, 256));
}

#[test]
fn figure_5_3_keep_alives_fill_a_silence_and_t4_notices_one_that_is_lost() {
    let transcript = simulate("flight", &[0, 12], None, losing(&[]));
    assert!(transcript.lines.contains("5 Data, 10 KeepAlive, 15 KeepAlive, 17 Data"), "{}", transcript.lines);
    assert!(transcript.silences.is_empty());
    let transcript = simulate("flight", &[0, 12], None, losing(&[("KeepAlive", 0)]));
    assert_eq!((transcript.silences, transcript.client.lost, transcript.ending), (vec![12.5], 1, COMPLETE));
}

#[test]
fn figure_6_1_a_lost_server_terminate_is_sent_again() {
    let transcript = simulate("flight", &[0], None, losing(&[("ServerTerminate", 0)]));
    assert!(
        transcript.lines.ends_with("5 Data, 5 xServerTerminate, 6 ServerTerminate, 6 ClientStatistics"),
        "{}",
        transcript.lines
    );
}

#[test]
fn figure_6_2_lost_client_statistics_are_asked_for_again() {
    let transcript = simulate("flight", &[0], None, losing(&[("ClientStatistics", 0)]));
    assert!(
        transcript.lines.ends_with("5 xClientStatistics, 6 ServerTerminate, 6 ClientStatistics"),
        "{}",
        transcript.lines
    );
    assert_eq!((transcript.ending, transcript.end_times), (COMPLETE, [11.0, 6.0]));
}

#[test]
fn figure_6_3_both_ends_give_up_when_no_server_terminate_arrives() {
    let transcript = simulate("flight", &[0], None, |name, _| (name != "ServerTerminate").then_some(0));
    assert_eq!((transcript.lines.matches("xServerTerminate").count(), transcript.end_times[1]), (5, 10.0));
    assert_eq!((transcript.silences, transcript.ending), (vec![12.5, 20.0, 27.5], Ending::Silence));
}

#[test]
fn a_user_who_will_not_wait_for_a_silent_server_is_still_told_of_the_silence() {
    let transcript = simulate("flight", &[0], Some(28), |name, _| (name != "ServerTerminate").then_some(0));
    assert_eq!((transcript.ending, transcript.end_times[0]), (Ending::Silence, 28.0));
}

#[test]
fn figure_6_4_a_client_terminate_is_sent_again_whichever_pdu_is_lost() {
    let transcript = simulate("flight", &[0, 4], Some(6), losing(&[("ClientTerminate", 0)]));
    assert!(
        transcript.lines.ends_with("6 xClientTerminate, 7 ClientTerminate, 7 ServerStatistics"),
        "{}",
        transcript.lines
    );
    let transcript = simulate("flight", &[0, 4], Some(6), losing(&[("ServerStatistics", 0)]));
    assert!(
        transcript.lines.ends_with("6 xServerStatistics, 7 ClientTerminate, 7 ServerStatistics"),
        "{}",
        transcript.lines
    );
    assert_eq!(transcript.ending, Ending::ByClient);
}

#[test]
fn section_6_2_a_server_that_never_hears_the_client_leave_plays_to_the_end() {
    let transcript = simulate("flight", &[0, 4, 8], Some(6), |name, _| (name != "ClientTerminate").then_some(0));
    assert_eq!(
        [transcript.lines.matches("xClientTerminate").count(), transcript.lines.matches("ServerTerminate").count()],
        [5, 5]
    );
    assert_eq!((transcript.ending, transcript.end_times, transcript.data), (Ending::NoAnswer, [11.0, 18.0], vec![0]));
}

#[test]
fn pdus_are_laid_out_as_chapter_8_has_them() {
    let time = ATime::from("2024-12-31T23:59:58.999999Z".parse::<Timestamp>().unwrap());
    assert_eq!(time.0, 0x07E8_2DD7_EFAF_423F);
    let pdu = |body| Pdu { sequence: 7, session: 9, time: 0x0102_0304, body };
    let header = |kind, size| [kind, 0, size, 7, 1, 9, 0, 0, 1, 2, 3, 4];
    assert_eq!(pdu(Body::KeepAlive(time, 3)).emit(), [&header(4, 22)[..], &time.0.to_be_bytes(), &[0, 3]].concat());
    let statistics = simulate("flight", &[0], None, losing(&[])).client.statistics();
    let bodies = [
        (Body::Accept { reference: time, static_data: vec![1] }, 23),
        (Body::ClientStatistics(statistics), 60),
        (Body::ClientTerminate(Reason::CLIENT, statistics), 62),
        (Body::Data(vec![1, 2]), 14),
        (Body::Reject(Rejection::FORMAT, Request { password: String::new(), ..request("m") }, time), 59),
        (Body::ServerStatistics(statistics), 60),
        (Body::ServerTerminate(Reason::COMPLETE, statistics), 62),
        (Body::Subscribe(request("m")), 76),
    ];
    for (body, size) in bodies {
        let bytes = pdu(body.clone()).emit();
        assert_eq!(bytes[..12], header(body.kind(), size));
        assert_eq!((Pdu::parse(&bytes), Pdu::parse(&bytes[..bytes.len() - 1])), (Some(pdu(body)), None));
    }
}
