//! The recorder's playback commands, and the parsing of their locations.

use std::sync::Arc;

use rmm_device::Error;
use rmm_device::recorder::{Location, Order, RecorderControl, Speed};

use super::recorder::{execute, is_keyword, recorder, to_handler_result};
use crate::definition::{CommandContext, HandlerResult, line, reply};
use crate::reply::Body;
use crate::words::number;

/// Lists every location that `text` may name, the likeliest first. A file may have any name, so a file is tried first.
fn locations(text: &str) -> Vec<Location> {
    let mut found = vec![Location::File(text.into(), 0)];
    match text.to_ascii_uppercase().as_str() {
        "BOM" | "BOD" => found.push(Location::StartOfData),
        "EOD" | "EOM" => found.push(Location::EndOfData),
        "BOF" => found.push(Location::StartOfFile),
        "EOF" => found.push(Location::EndOfFile),
        _ => {}
    }
    if let Some(block) = number(text) {
        found.push(Location::Block(block));
    }
    if text.contains(':')
        && let Ok(time) = text.parse()
    {
        found.push(Location::Time(time));
    }
    if let Some((name, blocks)) = text.rsplit_once(' ')
        && let Some(blocks) = number(blocks)
    {
        found.push(Location::File(name.into(), blocks));
    }
    found
}

/// Executes the first of `orders` whose location exists.
fn execute_first_found(recorder: &Arc<dyn RecorderControl>, orders: impl IntoIterator<Item = Order>) -> HandlerResult {
    for order in orders {
        match recorder.clone().execute(order) {
            Err(Error::NoSuchFile) => {}
            result => return to_handler_result(result),
        }
    }
    to_handler_result(Err(Error::NoSuchFile))
}

/// Lists every order that `words` may mean. A single word may be a location or a speed, but a single number is never a
/// speed.
pub(super) fn read_play(words: &[&str]) -> Option<Vec<Order>> {
    let play = |from, speed| Order::Play { from, speed, to: None };
    let from = |words: &[&str], speed| locations(&words.join(" ")).into_iter().map(move |it| play(Some(it), speed));
    Some(match (words, words.last().and_then(|last| last.parse().ok())) {
        ([], _) => vec![play(None, Speed::REAL_TIME)],
        ([word], Some(speed)) if number::<u64>(word).is_none() => {
            from(words, Speed::REAL_TIME).chain([play(None, speed)]).collect()
        }
        ([location_words @ .., _], Some(speed)) if !location_words.is_empty() => from(location_words, speed).collect(),
        _ => from(words, Speed::REAL_TIME).collect(),
    })
}

pub(super) fn play(call: &mut CommandContext<'_>, orders: Vec<Order>) -> HandlerResult {
    execute_first_found(&recorder(call)?, orders)
}

/// Reads `[value [mode]]`, and lists every location that it may name. The list is empty if there are no words.
pub(super) fn read_location(words: &[&str]) -> Option<Vec<Location>> {
    let found = match words {
        [] => return Some(Vec::new()),
        [value, mode] if is_keyword(mode, "TIME") => vec![Location::Time(value.parse().ok()?)],
        [value, mode] if is_keyword(mode, "BLOCKS") => {
            locations(value).into_iter().filter(|it| !matches!(it, Location::File(..) | Location::Time(_))).collect()
        }
        _ => locations(&words.join(" ")),
    };
    if found.is_empty() { None } else { Some(found) }
}

pub(super) fn find(call: &mut CommandContext<'_>, locations_to_try: Vec<Location>) -> HandlerResult {
    let recorder = recorder(call)?;
    if !locations_to_try.is_empty() {
        return execute_first_found(&recorder, locations_to_try.into_iter().map(Order::Find));
    }
    let [record, play] = recorder.points()?;
    line(format!("F {record} {play}"))
}

pub(super) fn shuttle(call: &mut CommandContext<'_>, endpoints: Vec<Location>) -> HandlerResult {
    if endpoints.is_empty() {
        return execute(call, Order::Shuttle(None));
    }
    execute_first_found(&recorder(call)?, endpoints.into_iter().map(Some).map(Order::Shuttle))
}

/// Reads up to two channel ids. Channel 0 has the setup record, and cannot be assigned.
pub(super) fn read_assign(words: &[&str]) -> Option<Vec<u16>> {
    if words.len() > 2 {
        return None;
    }
    words.iter().map(|word| number(word).filter(|&id| id > 0)).collect()
}

pub(super) fn assign(call: &mut CommandContext<'_>, ids: Vec<u16>) -> HandlerResult {
    let all = recorder(call)?.assignments();
    let listed = match ids[..] {
        [output, source] => return execute(call, Order::Assign { output, source }),
        [output] => vec![all.into_iter().find(|it| it.0 == output).unwrap_or((output, output))],
        _ => all,
    };
    reply(Body::lines(listed.into_iter().map(|(output, source)| format!("{output} {source}"))))
}
