//! The recorder's commands that play, and the places that they name.

use std::sync::Arc;

use rmm_device::Error;
use rmm_device::recorder::{Location, Order, RecorderControl, Speed};

use super::recorder::{answer, execute, is, recorder};
use crate::definition::{Answer, Call, line, reply};
use crate::reply::Body;
use crate::words::number;

/// Each thing that `text` may name, the likeliest first. A file may have any name, so that comes before all.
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

/// Carries out the first of `orders` that names a place which exists.
fn first_found(recorder: &Arc<dyn RecorderControl>, orders: impl IntoIterator<Item = Order>) -> Answer {
    for order in orders {
        match recorder.clone().execute(order) {
            Err(Error::NoSuchFile) => {}
            result => return answer(result),
        }
    }
    answer(Err(Error::NoSuchFile))
}

/// Gives each order that `words` may mean. A lone word may be a place or a speed, but a lone number is never a speed.
pub(super) fn read_play(words: &[&str]) -> Option<Vec<Order>> {
    let play = |from, speed| Order::Play { from, speed, to: None };
    let from = |words: &[&str], speed| locations(&words.join(" ")).into_iter().map(move |it| play(Some(it), speed));
    Some(match (words, words.last().and_then(|last| last.parse().ok())) {
        ([], _) => vec![play(None, Speed::REAL_TIME)],
        ([word], Some(speed)) if number::<u64>(word).is_none() => {
            from(words, Speed::REAL_TIME).chain([play(None, speed)]).collect()
        }
        ([place @ .., _], Some(speed)) if !place.is_empty() => from(place, speed).collect(),
        _ => from(words, Speed::REAL_TIME).collect(),
    })
}

pub(super) fn play(call: &mut Call<'_>, orders: Vec<Order>) -> Answer {
    first_found(&recorder(call)?, orders)
}

/// Reads `[value [mode]]`, and gives each place that it may name. Without words the list is empty.
pub(super) fn read_place(words: &[&str]) -> Option<Vec<Location>> {
    let found = match words {
        [] => return Some(Vec::new()),
        [value, mode] if is(mode, "TIME") => vec![Location::Time(value.parse().ok()?)],
        [value, mode] if is(mode, "BLOCKS") => {
            locations(value).into_iter().filter(|it| !matches!(it, Location::File(..) | Location::Time(_))).collect()
        }
        _ => locations(&words.join(" ")),
    };
    if found.is_empty() { None } else { Some(found) }
}

pub(super) fn find(call: &mut Call<'_>, places: Vec<Location>) -> Answer {
    let recorder = recorder(call)?;
    if !places.is_empty() {
        return first_found(&recorder, places.into_iter().map(Order::Find));
    }
    let [record, play] = recorder.points()?;
    line(format!("F {record} {play}"))
}

pub(super) fn shuttle(call: &mut Call<'_>, endpoints: Vec<Location>) -> Answer {
    if endpoints.is_empty() {
        return execute(call, Order::Shuttle(None));
    }
    first_found(&recorder(call)?, endpoints.into_iter().map(Some).map(Order::Shuttle))
}

/// Reads up to two channel ids. Channel 0 has the setup record, and cannot be assigned.
pub(super) fn read_assign(words: &[&str]) -> Option<Vec<u16>> {
    if words.len() > 2 {
        return None;
    }
    words.iter().map(|word| number(word).filter(|&id| id > 0)).collect()
}

pub(super) fn assign(call: &mut Call<'_>, ids: Vec<u16>) -> Answer {
    let all = recorder(call)?.assignments();
    let listed = match ids[..] {
        [output, source] => return execute(call, Order::Assign { output, source }),
        [output] => vec![all.into_iter().find(|it| it.0 == output).unwrap_or((output, output))],
        _ => all,
    };
    reply(Body::lines(listed.into_iter().map(|(output, source)| format!("{output} {source}"))))
}
