//! The commands of the recorder profile. They name files, so their parameters keep their case.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::Arc;

use jiff::tz::Offset;
use rmm_device::Error;
use rmm_device::recorder::{Channels, Destination, Location, Order, RecorderControl, Speed, Stop, TCP_PORT};
use rmm_stream::Format;

use super::clock::irig_time;
use crate::definition::{CommandContext, HandlerResult, empty_reply, reply};
use crate::reply::{Body, Failure, printable};
use crate::words::{number, zero};

/// The most bytes in an event's text.
const MAX_EVENT: usize = 200;

pub(super) fn is_keyword(word: &str, keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword)
}

/// Strips a trailing stream number and drive number from `words`. The recorder has one of each, numbered 0. The first
/// `keep_count` words are never stripped.
fn without_stream_and_drive<'a>(words: &'a [&'a str], keep_count: usize) -> &'a [&'a str] {
    let zeros = words.iter().skip(keep_count).rev().take(2).take_while(|word| zero(word).is_some()).count();
    &words[..words.len() - zeros]
}

pub(super) fn read_record(words: &[&str]) -> Option<Order> {
    let name = without_stream_and_drive(words, 1).join(" ");
    Some(Order::Record(if name.is_empty() { None } else { Some(name.parse().ok()?) }))
}

pub(super) fn read_stop(words: &[&str]) -> Option<Order> {
    Some(Order::Stop(match without_stream_and_drive(words, 0) {
        [] => Stop::Both,
        [word] if is_keyword(word, "RECORD") => Stop::Record,
        [word] if is_keyword(word, "PLAY") => Stop::Play,
        _ => return None,
    }))
}

/// Reads the text of `.EVENT`, which must be safe to send unchanged in a reply. With no text, the command asks for the
/// table of events.
pub(super) fn read_event(words: &[&str]) -> Option<Option<Order>> {
    let text = words.join(" ");
    let is_valid = text.len() <= MAX_EVENT && text == printable(&text) && !text.contains(char::REPLACEMENT_CHARACTER);
    if !is_valid {
        return None;
    }
    Some(if text.is_empty() { None } else { Some(Order::Event(text)) })
}

pub(super) fn event(call: &mut CommandContext<'_>, order: Option<Order>) -> HandlerResult {
    if let Some(order) = order {
        return execute(call, order);
    }
    let media = &call.device.media;
    let epoch = call.device.media.epoch();
    let lines = recorder(call)?.events().into_iter().map(|it| {
        format!("{} {} {} {}", it.number, irig_time(Some(Offset::UTC.to_datetime(it.time))), it.block, it.text)
    });
    reply(Body::lines(lines).until_sanitize(media, epoch))
}

/// Reads a list of channels. No word at all means every channel.
fn channels(words: &[&str]) -> Option<Channels> {
    match words {
        [] => Some(Channels::ALL),
        [word] if is_keyword(word, "ALL") => Some(Channels::ALL),
        _ => {
            let ids = words.iter().flat_map(|word| word.split(',')).filter(|id| !id.is_empty());
            let channels = Channels::Only(ids.map(number).collect::<Option<_>>()?);
            if channels.is_empty() { None } else { Some(channels) }
        }
    }
}

fn address(ip: &str, port: &str) -> Option<SocketAddr> {
    let ip = ip.parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified())?;
    Some(SocketAddr::new(ip, number::<NonZeroU16>(port)?.get()))
}

/// Reads a UDP destination. `FORMAT n` may stand before the channels or after them.
fn destination(ip: &str, port: &str, words: &[&str]) -> Option<Destination> {
    let (format, rest) = match words {
        [keyword, n, rest @ ..] | [rest @ .., keyword, n] if is_keyword(keyword, "FORMAT") => {
            (Some(Format::try_from(number::<u8>(n)?).ok()?), rest)
        }
        _ => (None, words),
    };
    Some(Destination { to: address(ip, port)?, format, channels: channels(rest)? })
}

/// Reads the parameters of `.PUBLISH`. With none, returns `Some(None)`, which asks for the list of destinations.
pub(super) fn read_publish(words: &[&str]) -> Option<Option<Order>> {
    match words {
        [] => Some(None),
        [start, ip, port, rest @ ..] if is_keyword(start, "START") => {
            destination(ip, port, rest).map(Order::Publish).map(Some)
        }
        [stop, rest @ ..] if is_keyword(stop, "STOP") => channels(rest).map(Order::Unpublish).map(Some),
        _ => None,
    }
}

pub(super) fn read_publish_file(words: &[&str]) -> Option<Order> {
    match words {
        [stop] if is_keyword(stop, "STOP") => Some(Order::Stop(Stop::Play)),
        [start, ip, port, file, rest @ ..] if is_keyword(start, "START") => {
            // A bare number here is a channel.
            let given_speed =
                rest.first().filter(|word| word.ends_with(char::is_alphabetic)).and_then(|word| word.parse().ok());
            let destination = destination(ip, port, &rest[usize::from(given_speed.is_some())..])?;
            Some(Order::Play {
                from: Some(Location::File((*file).into(), 0)),
                speed: given_speed.unwrap_or(Speed::REAL_TIME),
                to: Some(destination),
            })
        }
        _ => None,
    }
}

/// Reads the parameters of `.PUBLISH_TCP`. With none, returns `Some(None)`, which asks for the list of readers.
pub(super) fn read_publish_tcp(words: &[&str]) -> Option<Option<Order>> {
    Some(Some(match words {
        [] => return Some(None),
        [stop] if is_keyword(stop, "STOP") => Order::UnpublishTcp,
        [start, rest @ ..] if is_keyword(start, "START") => match rest {
            [ip, port, rest @ ..] if ip.parse::<IpAddr>().is_ok() => {
                Order::Connect(address(ip, port)?, channels(rest)?)
            }
            [port, rest @ ..] if !is_keyword(port, "ALL") => Order::Listen(number(port)?, channels(rest)?),
            _ => Order::Listen(TCP_PORT, channels(rest)?),
        },
        _ => return None,
    }))
}

pub(super) fn recorder(call: &CommandContext<'_>) -> Result<Arc<dyn RecorderControl>, Failure> {
    call.device.recorder_control().ok_or(Failure::InvalidCommand)
}

/// Converts a recorder's result to an answer. A missing or already existing file is an invalid parameter.
pub(super) fn to_handler_result(result: Result<(), Error>) -> HandlerResult {
    match result {
        Err(error @ (Error::NoSuchFile | Error::Volume(rmm_volume::Error::Exists(_)))) => {
            tracing::info!(name: rmm_journal::HOST_ERROR, "a command is refused: {error}");
            Err(Failure::InvalidParameter)
        }
        result => empty_reply(result),
    }
}

pub(super) fn execute(call: &mut CommandContext<'_>, order: Order) -> HandlerResult {
    to_handler_result(recorder(call)?.execute(order))
}

pub(super) fn pause(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    execute(call, Order::Pause)
}

pub(super) fn resume(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    execute(call, Order::Resume)
}

pub(super) fn read_loop(words: &[&str]) -> Option<Order> {
    without_stream_and_drive(words, 0).is_empty().then_some(Order::Loop)
}

/// Reads the parameter of `.STREAM`, and says whether the counts of bytes are asked for.
pub(super) fn read_stream(words: &[&str]) -> Option<bool> {
    match words {
        [] => Some(false),
        [word] if is_keyword(word, "BYTES") => Some(true),
        _ => None,
    }
}

pub(super) fn stream(call: &mut CommandContext<'_>, in_bytes: bool) -> HandlerResult {
    let recorder = recorder(call)?;
    let overflows = recorder.overflows();
    let mut counts: Vec<_> =
        if in_bytes { recorder.bytes().named().into() } else { recorder.reception().named().collect() };
    if !in_bytes && overflows > 0 {
        counts.push(("overflows", overflows));
    }
    reply(Body::lines(counts.into_iter().map(|(name, count)| format!("{} {count}", name.to_uppercase()))))
}

pub(super) fn publish(call: &mut CommandContext<'_>, order: Option<Order>) -> HandlerResult {
    execute_or_list(call, order, false)
}

pub(super) fn publish_tcp(call: &mut CommandContext<'_>, order: Option<Order>) -> HandlerResult {
    execute_or_list(call, order, true)
}

fn execute_or_list(call: &mut CommandContext<'_>, order: Option<Order>, is_tcp: bool) -> HandlerResult {
    if let Some(order) = order {
        return execute(call, order);
    }
    let activity = recorder(call)?.activity();
    let mut lines = Vec::new();
    if is_tcp && let Some(port) = activity.tcp_port {
        lines.push(format!("PORT {port}"));
    }
    for outlet in activity.destinations.iter().filter(|it| it.format.is_none() == is_tcp) {
        let format = outlet.format.map(|format| format!("FORMAT {} ", u8::from(format))).unwrap_or_default();
        lines.push(format!("{} {} {format}{}", outlet.to.ip(), outlet.to.port(), outlet.channels));
    }
    reply(Body::lines(lines))
}
