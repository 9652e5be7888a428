//! Which pauses are dropouts, and which are in a channel's nature.

use fastrand::Rng;

use crate::made::*;

/// The warnings for a channel with packets at these milliseconds, in a flight of `seconds`.
fn of_times(seconds: u64, times: impl IntoIterator<Item = u64>) -> Vec<String> {
    warnings(&flight_of(SETUP, seconds, times.into_iter().filter(|&at| at < 1000 * seconds).map(Made::uart)))
}

fn every(step: u64, seconds: std::ops::Range<u64>) -> impl Iterator<Item = u64> {
    (1000 * seconds.start..1000 * seconds.end).step_by(step as usize)
}

#[test]
fn a_regular_channel_pauses_begins_late_or_ends_early() {
    assert_eq!(of_times(60, every(100, 0..60)), NONE);
    assert_eq!(of_times(60, every(100, 0..20).chain(every(100, 21..60))), ["dropout 2 19.9-21 x1"]);
    assert_eq!(of_times(60, every(100, 1..60)), ["dropout 2 0-1 x1"]);
    assert_eq!(of_times(3600, every(100, 0..5)), ["dropout 2 4.9-3600 x1"]);
    assert_eq!(of_times(60, every(1000, 0..20).chain(every(1000, 23..60))), ["dropout 2 19-23 x1"]);
    assert_eq!(of_times(3600, every(60_000, 0..1200).chain(every(60_000, 1500..3600))), ["dropout 2 1140-1500 x1"]);
}

#[test]
fn a_loose_connector_gives_few_warnings_that_count_every_pause() {
    let is_lost = |at: &u64| (100_000..130_000).contains(at) && at % 2000 > 1000;
    assert_eq!(of_times(600, every(100, 0..600).filter(|at| !is_lost(at))), ["dropout 2 101-130 x15"]);
    let found =
        inspect(&flight_of(SETUP, 3000, every(100, 0..3000).filter(|at| at % 30_000 / 1000 != 7).map(Made::uart)));
    assert_eq!((found.warnings.len(), found.warnings.iter().map(|it| it.count).sum()), (65, 100u64));
}

#[test]
fn bursts_are_a_channels_own_pattern_until_they_stop() {
    let bursts = |seconds| every(5000, seconds).flat_map(|start| (0..20).map(move |n| start + 10 * n));
    assert_eq!(of_times(300, bursts(0..300)), NONE);
    assert_eq!(of_times(300, bursts(0..100).chain(bursts(160..300))), ["dropout 2 95.19-160 x1"]);
    let pairs = |seconds| every(1000, seconds).flat_map(|start| [start, start + 86]);
    assert_eq!(of_times(60, pairs(0..60)), NONE);
    assert_eq!(of_times(60, pairs(0..30).chain(pairs(34..60))), ["dropout 2 29.086-34 x1"]);
}

#[test]
fn a_channel_that_is_rare_by_nature_has_no_dropouts() {
    assert_eq!(of_times(600, [300_000]), NONE);
    assert_eq!(of_times(600, [5000, 5100, 90_000, 400_000]), NONE);
    let banner = every(50, 0..1).map(Made::uart).chain([Made { channel: 3, ..Made::uart(300_000) }]);
    assert_eq!(warnings(&flight_of(&format!(r"{SETUP}R-1\TK1-3:3;"), 600, banner)), NONE, "a banner at power-on");
    let transmissions = [10..14, 40..43, 200..206, 211..214, 500..509];
    assert_eq!(of_times(600, transmissions.into_iter().flat_map(|seconds| every(100, seconds))), NONE);
    let switch = |word| every(100, 0..20).map(move |at| Made::new(2, 0x29, at, word, &[0; 12]));
    assert_eq!(warnings(&flight_of(SETUP, 60, switch(0))), NONE, "discretes that are recorded when they change");
    assert_eq!(warnings(&flight_of(SETUP, 60, switch(1))), ["dropout 2 19.9-60 x1"]);
}

#[test]
fn a_channel_that_fails_for_most_of_the_flight_is_not_taken_for_a_rare_one() {
    let runs =
        |seconds: &[std::ops::Range<u64>]| seconds.iter().flat_map(|it| every(100, it.clone())).collect::<Vec<_>>();
    assert_eq!(of_times(600, runs(&[0..70, 170..240, 340..410, 520..600])).len(), 3);
    assert_eq!(of_times(1200, runs(&[0..12, 15..28, 31..44, 47..60])).last().unwrap(), "dropout 2 59.9-1200 x1");
    assert_eq!(of_times(600, every(100, 0..1)), ["dropout 2 0.9-600 x1"], "all data end");
    let word = |at| Made::new(2, 0x38, at, 1, &[0; 8]);
    let of_bus = |times: Vec<u64>| warnings(&flight_of(SETUP, 600, times.into_iter().map(word))).len();
    assert_eq!(of_bus(runs(&[0..4, 40..43, 200..206, 211..214, 595..600])), 4);
}

#[test]
fn messages_at_random_times_are_not_taken_for_dropouts() {
    for seed in 0..400 {
        let mut random = Rng::with_seed(seed);
        let mean = [200.0, 1000.0, 5000.0, 30_000.0][seed as usize % 4];
        let has_long_tail = seed % 8 >= 6;
        let mut at = 0.0;
        let times = std::iter::repeat_with(|| {
            at += if has_long_tail {
                100.0 * (mean / 10.0f64).powf(random.f64())
            } else {
                -mean * (1.0 - random.f64()).ln()
            };
            at as u64
        });
        let times: Vec<_> = times.take_while(|&at| at < 300_000).collect();
        assert_eq!(of_times(300, times), NONE, "seed {seed}");
    }
}

#[test]
fn a_busy_channel_with_random_times_has_dropouts_too() {
    let mut random = Rng::with_seed(1);
    let times = every(100, 0..100).chain(every(100, 130..200)).map(|at| at + random.u64(..100));
    assert!(matches!(&of_times(200, times)[..], [only] if only.starts_with("dropout 2 99.9")));
}

#[test]
fn half_a_minute_of_everything_is_missing() {
    let mut packets = flight_of(SETUP, 60, every(100, 0..60).map(Made::uart));
    packets.retain(|packet| !(10_000..40_000).contains(&packet.at));
    assert_eq!(warnings(&packets), ["time-rate 1 9-40 x1", "dropout 2 9.9-40 x1"]);
}

#[test]
fn a_file_may_begin_with_an_earlier_time_packet() {
    assert_eq!(of_times(20, every(10, 0..20).skip(99)), NONE);
}

#[test]
fn a_channel_that_a_new_setup_record_switches_is_not_missed() {
    let off = SETUP.replace("CHE-2:T", "CHE-2:F");
    let later = |at, text: &str| Made { at, ..Made::setup(text) };
    let data = |seconds| every(100, seconds).map(Made::uart);
    assert_eq!(warnings(&flight_of(SETUP, 30, data(0..10).chain([later(10_000, &off)]))), NONE);
    assert_eq!(warnings(&flight_of(&off, 30, [later(9999, SETUP)].into_iter().chain(data(10..30)))), NONE);
    let twice = data(0..10).chain([later(10_000, &off), later(19_999, SETUP)]).chain(data(20..30));
    assert_eq!(warnings(&flight_of(SETUP, 30, twice)), NONE);
    assert_eq!(warnings(&flight_of(SETUP, 30, data(0..10).chain([later(25_000, &off)]))), ["dropout 2 9.9-25 x1"]);
    let never_back = data(0..10).chain([later(10_000, &off), later(20_000, SETUP)]);
    assert_eq!(warnings(&flight_of(SETUP, 30, never_back)), ["dropout 2 21-30 x1"]);
    let repeated = data(0..10).chain([later(15_000, SETUP)]).chain(data(20..30));
    assert_eq!(warnings(&flight_of(SETUP, 30, repeated)), ["dropout 2 9.9-20 x1"]);
}
