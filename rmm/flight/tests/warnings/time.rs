//! The rate, the source and the steps of time packets.

use crate::made::*;

/// The usual flight, with `change` made to the time packet of each second.
fn with_time(setup: &str, change: impl Fn(u64, Made) -> Vec<Made>) -> Vec<Made> {
    let changed = |packet: Made| if packet.channel == 1 { change(packet.at / 1000, packet) } else { vec![packet] };
    flight(setup).into_iter().flat_map(changed).collect()
}

fn with_sources(setup: &str, sources: [u32; 11]) -> Vec<String> {
    warnings(&with_time(setup, |second, packet| vec![Made::time(packet.at, sources[second as usize])]))
}

#[test]
fn a_time_packet_is_due_each_second_unless_there_is_no_source() {
    let only = |seconds: &'static [u64], source| {
        warnings(&with_time(SETUP, |second, it| {
            Vec::from_iter(seconds.contains(&second).then(|| Made::time(it.at, source)))
        }))
    };
    assert_eq!(only(&[0, 1, 2, 4, 5, 6, 7, 8, 9], 1), ["time-rate 1 2-4 x1"]);
    assert_eq!(only(&[0, 2, 4, 6, 8, 10], 1), ["time-rate 1 0-10 x5"]);
    assert_eq!(only(&[0], 1), ["time-rate 1 0-9.9 x1"]);
    assert_eq!(only(&[0], 0xF), ["time-lock 1 0-0 x1"]);
}

#[test]
fn time_is_unlocked_if_it_was_is_later_or_should_be_external() {
    assert_eq!(with_sources(SETUP, [0; 11]), NONE);
    assert_eq!(with_sources(SETUP, [1, 1, 1, 0, 0, 1, 1, 1, 1, 2, 1]), ["time-lock 1 3-4 x2", "time-lock 1 9-9 x1"]);
    assert_eq!(with_sources(SETUP, [0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1]), ["time-lock 1 0-2 x3"]);
    assert_eq!(with_sources(&format!(r"{SETUP}R-1\TSRC-1:E;"), [0; 11]), ["time-lock 1 0-10 x11"]);
}

#[test]
fn network_time_that_is_not_valid_dates_nothing() {
    let network = |second: u64, packet: Made| {
        let (word, seconds) =
            if (3..8).contains(&second) { (0x21, 1_684_054_800 + second) } else { (0x20, 12 + second) };
        vec![Made::new(1, 0x12, packet.at, word, &seconds.to_le_bytes())]
    };
    let packets = with_time(SETUP, network);
    assert_eq!(warnings(&packets), ["time-invalid 1 0-2 x3", "time-invalid 1 8-10 x3"]);
    let found = inspect(&packets);
    assert_eq!(
        [found.start, found.end].map(|it| it.unwrap().to_string()),
        ["2023-05-14T09:00:00", "2023-05-14T09:00:10"]
    );
}

#[test]
fn the_first_of_two_time_channels_gives_the_start_and_the_end() {
    let setup = format!(r"{SETUP}R-1\TK1-3:9;");
    let packets =
        with_time(&setup, |_, it| vec![it.clone(), Made { channel: 9, at: it.at, ..Made::time(it.at + 18_000, 1) }]);
    assert_eq!(warnings(&packets), NONE);
    assert_eq!(inspect(&packets).end.unwrap().to_string(), "2023-05-14T09:00:10");
}

#[test]
fn a_flight_with_one_time_packet_ends_by_its_counter_however_long_it_is() {
    let packets = flight_of(SETUP, 0, (0..=18).map(|n| Made::uart(600_000 * n)));
    assert_eq!(inspect(&packets).end.unwrap().to_string(), "2023-05-14T12:00:00");
}

#[test]
fn a_step_of_one_hundredth_counts_only_in_an_external_time_code() {
    let slipped = |word| {
        warnings(&with_time(SETUP, |second, it| vec![Made { at: it.at, ..Made::time(it.at + second / 6 * 10, word) }]))
    };
    assert_eq!(slipped(0x01), ["time-slip 1 6-6 x1"]);
    assert_eq!(slipped(0x30), NONE);
}

#[test]
fn a_reset_of_the_counter_is_told_at_the_time_reached() {
    let later = |packet: &Made| Made { at: packet.at + 100_000, ..packet.clone() };
    let mut packets: Vec<_> = flight(SETUP).iter().map(later).collect();
    packets.extend([Made::uart(0), Made::uart(100), Made { at: 200, ..Made::time(20_000, 1) }]);
    let times: Vec<_> = inspect(&packets).faults.iter().map(|it| it.time.unwrap().time().to_string()).collect();
    assert_eq!(times, ["09:00:10", "09:00:10.2", "09:00:10.2"]);
}
