//! The commands of the recorder profile. File names keep their case, so these have their own parser.

use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};

use rmm_device::Error;
use rmm_recorder::{Channels, Destination, Recorder, Speed, Stop, TCP_PORT};
use rmm_stream::Format;
use rmm_volume::Name;

use crate::parse::number;
use crate::reply::{Body, Failure};

/// In thousandths.
const SPEEDS: std::ops::RangeInclusive<f64> = 1.0..=1e6;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Record(Option<Name>),
    Stop(Stop),
    /// A lone word may be a file or a speed.
    Play(Option<String>, Option<Speed>),
    Pause(bool),
    Publish(Destination),
    Unpublish(Channels),
    List {
        tcp: bool,
    },
    PublishFile(String, Speed, Destination),
    Listen(u16, Channels),
    Connect(SocketAddr, Channels),
    UnpublishTcp,
    Stream,
}

type Parser = fn(&[&str]) -> Option<Order>;

pub(crate) const COMMANDS: &[(&str, &str, Parser)] = &[
    (".PAUSE", "", |words| words.is_empty().then_some(Order::Pause(true))),
    (".PLAY", "[file] [speed|FULL]", play),
    (".PUBLISH", "[START ip port [FORMAT n] ALL|ids|STOP ALL|ids]", publish),
    (".PUBLISH_FILE", "{START ip port file [FULL|REALTIME|speed X] [FORMAT n] [ids]|STOP}", publish_file),
    (".PUBLISH_TCP", "[START [[ip] port] [ids]|STOP]", publish_tcp),
    (".RECORD", "[name]", record),
    (".RESUME", "", |words| words.is_empty().then_some(Order::Pause(false))),
    (".STOP", "[RECORD|PLAY]", stop),
    (".STREAM", "", |words| words.is_empty().then_some(Order::Stream)),
];

/// `None` if the line is none of these commands.
pub(crate) fn parse(line: &[u8]) -> Option<Result<Order, Failure>> {
    let line = String::from_utf8_lossy(line);
    let words: Vec<&str> = line.split_ascii_whitespace().collect();
    let (name, parameters) = words.split_first()?;
    let (_, _, parser) = COMMANDS.iter().find(|(known, ..)| is(name, known))?;
    Some(parser(parameters).ok_or(Failure::InvalidParameter))
}

fn is(word: &str, keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword)
}

fn record(words: &[&str]) -> Option<Order> {
    Some(Order::Record(if words.is_empty() { None } else { Some(words.join(" ").parse().ok()?) }))
}

fn stop(words: &[&str]) -> Option<Order> {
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

fn play(words: &[&str]) -> Option<Order> {
    Some(match words {
        [] => Order::Play(None, None),
        [name @ .., last] if !name.is_empty() && speed(last).is_some() => {
            Order::Play(Some(name.join(" ")), speed(last))
        }
        _ => Order::Play(Some(words.join(" ")), None),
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

fn publish(words: &[&str]) -> Option<Order> {
    match words {
        [] => Some(Order::List { tcp: false }),
        [start, ip, port, rest @ ..] if is(start, "START") => destination(ip, port, rest).map(Order::Publish),
        [stop, rest @ ..] if is(stop, "STOP") => channels(rest).map(Order::Unpublish),
        _ => None,
    }
}

fn publish_file(words: &[&str]) -> Option<Order> {
    match words {
        [stop] if is(stop, "STOP") => Some(Order::Stop(Stop::Play)),
        [start, ip, port, file, rest @ ..] if is(start, "START") => {
            // A bare number here is a channel.
            let given = rest.first().filter(|word| word.ends_with(char::is_alphabetic)).and_then(|word| speed(word));
            let destination = destination(ip, port, &rest[usize::from(given.is_some())..])?;
            Some(Order::PublishFile((*file).into(), given.unwrap_or(Speed::REAL_TIME), destination))
        }
        _ => None,
    }
}

fn publish_tcp(words: &[&str]) -> Option<Order> {
    Some(match words {
        [] => Order::List { tcp: true },
        [stop] if is(stop, "STOP") => Order::UnpublishTcp,
        [start, rest @ ..] if is(start, "START") => match rest {
            [ip, port, rest @ ..] if ip.parse::<IpAddr>().is_ok() => {
                Order::Connect(address(ip, port)?, channels(rest)?)
            }
            [port, rest @ ..] if !is(port, "ALL") => Order::Listen(number(port)?, channels(rest)?),
            _ => Order::Listen(TCP_PORT, channels(rest)?),
        },
        _ => return None,
    })
}

pub(crate) fn execute(recorder: &Recorder, order: Order) -> Result<Body, Failure> {
    let done = match order {
        Order::Record(name) => recorder.record(name),
        Order::Stop(what) => recorder.stop(what),
        Order::Play(name, given) => match recorder.play(name.as_deref(), given.unwrap_or(Speed::REAL_TIME), None) {
            // A bare number that names no file is more likely a slip than a speed.
            Err(Error::NoSuchFile) if given.is_none() => match name.filter(|it| number::<u64>(it).is_none()) {
                Some(word) => speed(&word).map_or(Err(Error::NoSuchFile), |speed| recorder.play(None, speed, None)),
                None => Err(Error::NoSuchFile),
            },
            played => played,
        },
        Order::Pause(is_paused) => recorder.pause(is_paused),
        Order::Publish(destination) => recorder.publish(destination),
        Order::Unpublish(channels) => {
            recorder.unpublish(&channels);
            Ok(())
        }
        Order::List { tcp } => return Ok(list(recorder, tcp)),
        Order::PublishFile(name, speed, destination) => recorder.play(Some(&name), speed, Some(destination)),
        Order::Listen(port, channels) => recorder.publish_tcp(port, channels).map(drop),
        Order::Connect(to, channels) => recorder.publish_tcp_to(to, channels),
        Order::UnpublishTcp => recorder.unpublish_tcp(),
        Order::Stream => {
            let counts = recorder.reception().named().map(|(name, count)| format!("{} {count}", name.to_uppercase()));
            return Ok(Body::lines(counts.collect::<Vec<_>>()));
        }
    };
    match done {
        Ok(()) => Ok(Body::empty()),
        Err(Error::NoSuchFile | Error::Volume(rmm_volume::Error::Exists(_))) => Err(Failure::InvalidParameter),
        Err(error) => Err(error.into()),
    }
}

fn list(recorder: &Recorder, tcp: bool) -> Body {
    let port = recorder.tcp_port().filter(|_| tcp).map(|port| format!("PORT {port}"));
    let outlets = recorder.outlets().into_iter().filter(move |it| it.format.is_none() == tcp).map(|it| {
        let format = it.format.map(|format| format!("FORMAT {} ", u8::from(format))).unwrap_or_default();
        format!("{} {} {format}{}", it.to.ip(), it.to.port(), it.channels)
    });
    Body::lines(port.into_iter().chain(outlets))
}
