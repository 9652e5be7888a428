//! The commands of the recorder profile. They name files, so their parameters keep their case.

use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::sync::Arc;

use rmm_device::Error;
use rmm_device::recorder::{Channels, Destination, Order, RecorderControl, Speed, Stop, TCP_PORT};
use rmm_stream::Format;

use crate::definition::{Answer, Call, done, reply};
use crate::reply::{Body, Failure};
use crate::words::number;

/// In thousandths.
const SPEEDS: std::ops::RangeInclusive<f64> = 1.0..=1e6;

fn is(word: &str, keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword)
}

pub(super) fn read_record(words: &[&str]) -> Option<Order> {
    Some(Order::Record(if words.is_empty() { None } else { Some(words.join(" ").parse().ok()?) }))
}

pub(super) fn read_stop(words: &[&str]) -> Option<Order> {
    Some(Order::Stop(match words {
        [] => Stop::Both,
        [word] if is(word, "RECORD") => Stop::Record,
        [word] if is(word, "PLAY") => Stop::Play,
        _ => return None,
    }))
}

/// `FULL`, `REALTIME`, or a factor such as `2`, `0.5` or `2X`.
fn speed(word: &str) -> Option<Speed> {
    match word.to_ascii_uppercase().as_str() {
        "FULL" => Some(Speed::Full),
        "REALTIME" => Some(Speed::REAL_TIME),
        factor => {
            let thousandths = factor.strip_suffix('X').unwrap_or(factor).parse::<f64>().ok()? * 1000.0;
            NonZeroU32::new(thousandths.round() as u32).filter(|_| SPEEDS.contains(&thousandths)).map(Speed::Paced)
        }
    }
}

/// A lone word may be a file or a speed.
pub(super) fn read_play(words: &[&str]) -> Option<(Option<String>, Option<Speed>)> {
    Some(match words {
        [] => (None, None),
        [name @ .., last] if !name.is_empty() && speed(last).is_some() => (Some(name.join(" ")), speed(last)),
        _ => (Some(words.join(" ")), None),
    })
}

/// No word at all means all of them.
fn channels(words: &[&str]) -> Option<Channels> {
    match words {
        [] => Some(Channels::ALL),
        [word] if is(word, "ALL") => Some(Channels::ALL),
        _ => {
            let ids = words.iter().flat_map(|word| word.split(',')).filter(|id| !id.is_empty());
            ids.map(number).collect::<Option<_>>().map(Channels::Only).filter(|it| *it != Channels::Only([].into()))
        }
    }
}

fn address(ip: &str, port: &str) -> Option<SocketAddr> {
    let ip = ip.parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified())?;
    Some(SocketAddr::new(ip, number::<NonZeroU16>(port)?.get()))
}

/// `FORMAT n` may stand before the channels or after them.
fn destination(ip: &str, port: &str, words: &[&str]) -> Option<Destination> {
    let (format, rest) = match words {
        [keyword, n, rest @ ..] | [rest @ .., keyword, n] if is(keyword, "FORMAT") => {
            (Some(Format::try_from(number::<u8>(n)?).ok()?), rest)
        }
        _ => (None, words),
    };
    Some(Destination { to: address(ip, port)?, format, channels: channels(rest)? })
}

/// With no order, it asks for the list.
pub(super) fn read_publish(words: &[&str]) -> Option<Option<Order>> {
    match words {
        [] => Some(None),
        [start, ip, port, rest @ ..] if is(start, "START") => destination(ip, port, rest).map(Order::Publish).map(Some),
        [stop, rest @ ..] if is(stop, "STOP") => channels(rest).map(Order::Unpublish).map(Some),
        _ => None,
    }
}

pub(super) fn read_publish_file(words: &[&str]) -> Option<Order> {
    match words {
        [stop] if is(stop, "STOP") => Some(Order::Stop(Stop::Play)),
        [start, ip, port, file, rest @ ..] if is(start, "START") => {
            // A bare number here is a channel.
            let given = rest.first().filter(|word| word.ends_with(char::is_alphabetic)).and_then(|word| speed(word));
            let destination = destination(ip, port, &rest[usize::from(given.is_some())..])?;
            Some(Order::Play {
                name: Some((*file).into()),
                speed: given.unwrap_or(Speed::REAL_TIME),
                to: Some(destination),
            })
        }
        _ => None,
    }
}

/// With no order, it asks for the list.
pub(super) fn read_publish_tcp(words: &[&str]) -> Option<Option<Order>> {
    Some(Some(match words {
        [] => return Some(None),
        [stop] if is(stop, "STOP") => Order::UnpublishTcp,
        [start, rest @ ..] if is(start, "START") => match rest {
            [ip, port, rest @ ..] if ip.parse::<IpAddr>().is_ok() => {
                Order::Connect(address(ip, port)?, channels(rest)?)
            }
            [port, rest @ ..] if !is(port, "ALL") => Order::Listen(number(port)?, channels(rest)?),
            _ => Order::Listen(TCP_PORT, channels(rest)?),
        },
        _ => return None,
    }))
}

fn recorder(call: &Call<'_>) -> Result<Arc<dyn RecorderControl>, Failure> {
    call.device.recorder_control().ok_or(Failure::InvalidCommand)
}

fn answer(result: Result<(), Error>) -> Answer {
    match result {
        Err(Error::NoSuchFile | Error::Volume(rmm_volume::Error::Exists(_))) => Err(Failure::InvalidParameter),
        result => done(result),
    }
}

pub(super) fn execute(call: &mut Call<'_>, order: Order) -> Answer {
    answer(recorder(call)?.execute(order))
}

pub(super) fn play(call: &mut Call<'_>, (name, given): (Option<String>, Option<Speed>)) -> Answer {
    let recorder = recorder(call)?;
    let play = |name, speed| recorder.clone().execute(Order::Play { name, speed, to: None });
    // A bare number that names no file is more likely a slip than a speed.
    let as_speed = name.as_deref().filter(|word| given.is_none() && number::<u64>(word).is_none()).and_then(speed);
    answer(match (play(name, given.unwrap_or(Speed::REAL_TIME)), as_speed) {
        (Err(Error::NoSuchFile), Some(speed)) => play(None, speed),
        (played, _) => played,
    })
}

pub(super) fn pause(call: &mut Call<'_>, (): ()) -> Answer {
    execute(call, Order::Pause)
}

pub(super) fn resume(call: &mut Call<'_>, (): ()) -> Answer {
    execute(call, Order::Resume)
}

pub(super) fn stream(call: &mut Call<'_>, (): ()) -> Answer {
    let counts = recorder(call)?.reception().named().map(|(name, count)| format!("{} {count}", name.to_uppercase()));
    reply(Body::lines(counts.collect::<Vec<_>>()))
}

pub(super) fn publish(call: &mut Call<'_>, order: Option<Order>) -> Answer {
    execute_or_list(call, order, false)
}

pub(super) fn publish_tcp(call: &mut Call<'_>, order: Option<Order>) -> Answer {
    execute_or_list(call, order, true)
}

fn execute_or_list(call: &mut Call<'_>, order: Option<Order>, tcp: bool) -> Answer {
    if let Some(order) = order {
        return execute(call, order);
    }
    let activity = recorder(call)?.activity();
    let port = activity.tcp_port.filter(|_| tcp).map(|port| format!("PORT {port}"));
    let outlets = activity.destinations.into_iter().filter(move |it| it.format.is_none() == tcp).map(|it| {
        let format = it.format.map(|format| format!("FORMAT {} ", u8::from(format))).unwrap_or_default();
        format!("{} {} {format}{}", it.to.ip(), it.to.port(), it.channels)
    });
    reply(Body::lines(port.into_iter().chain(outlets)))
}
