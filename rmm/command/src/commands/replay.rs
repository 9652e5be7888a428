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
    let keyword = match text.to_ascii_uppercase().as_str() {
        "BOM" | "BOD" => Some(Location::StartOfData),
        "EOD" | "EOM" => Some(Location::EndOfData),
        "BOF" => Some(Location::StartOfFile),
        "EOF" => Some(Location::EndOfFile),
        _ => None,
    };
    let time = text.parse().ok().filter(|_| text.contains(':')).map(Location::Time);
    let within = text.rsplit_once(' ').and_then(|(name, blocks)| Some(Location::File(name.into(), number(blocks)?)));
    [Some(Location::File(text.into(), 0)), keyword, number(text).map(Location::Block), time, within]
        .into_iter()
        .flatten()
        .collect()
}

/// Carries out the first of `orders` whose place there is.
fn first_found(recorder: &Arc<dyn RecorderControl>, orders: impl IntoIterator<Item = Order>) -> Answer {
    let mut results = orders.into_iter().map(|order| recorder.clone().execute(order));
    answer(results.find(|result| !matches!(result, Err(Error::NoSuchFile))).unwrap_or(Err(Error::NoSuchFile)))
}

/// A lone word may be a place or a speed. A bare number alone is never a speed.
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

/// `[value [mode]]`. Without words it gives no place at all.
pub(super) fn read_place(words: &[&str]) -> Option<Vec<Location>> {
    Some(match words {
        [] => Vec::new(),
        [value, mode] if is(mode, "TIME") => vec![Location::Time(value.parse().ok()?)],
        [value, mode] if is(mode, "BLOCKS") => {
            locations(value).into_iter().filter(|it| !matches!(it, Location::File(..) | Location::Time(_))).collect()
        }
        _ => locations(&words.join(" ")),
    })
    .filter(|found| found.is_empty() == words.is_empty())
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

/// Channel 0 has the setup record, and stays as it is.
pub(super) fn read_assign(words: &[&str]) -> Option<Vec<u16>> {
    words.iter().map(|word| number(word).filter(|&id| id > 0)).collect::<Option<Vec<_>>>().filter(|ids| ids.len() <= 2)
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
