//! `.STATUS`, `.HEALTH`, `.CRITICAL` and `.BIT`.

use rmm_device::{Device, Health, State, Status};

use crate::definition::{Answer, Call, done, line, reply};
use crate::reply::Body;
use crate::words::{hexadecimal, number};
use crate::{Reply, Settings};

pub(super) fn status(call: &mut Call<'_>, (): ()) -> Answer {
    reply(status_line(call.device.status()).status())
}

/// The reply to `.STATUS`, for a port that has not asked.
pub fn unasked_status(device: &Device, settings: Settings) -> Reply {
    Reply::new(Ok(status_line(device.peek_status())), settings.prompt())
}

fn status_line(Status { state, non_critical, critical }: Status) -> Body {
    // In these states table 10-12 gives the two numbers other meanings.
    let (non_critical, critical) = match state {
        State::SanitizeFailed { blocks } => (0, blocks as u64),
        State::SanitizePassed => (0, 0),
        State::Initialized { seconds } => (0, seconds),
        _ => (non_critical, critical.into()),
    };
    let progress = state.progress().map(|progress| format!(" {:02}%", progress.percent()));
    Body::line(format!("S {:02} {non_critical:02} {critical:02}{}", state.code(), progress.unwrap_or_default()))
}

/// An RMM has one feature, number 0.
pub(super) fn feature(word: &str) -> Option<()> {
    (number::<u32>(word)? == 0).then_some(())
}

pub(super) fn health(call: &mut Call<'_>, feature: Option<()>) -> Answer {
    let word = call.device.health();
    if feature.is_some() { reply(bit_lines(word)) } else { line(feature_line(word)) }
}

fn feature_line(word: Health) -> String {
    format!("0 {:08X} RMM", word.0)
}

fn bit_lines(word: Health) -> Body {
    let set = Health::DEFINED.into_iter().filter(move |(bit, _)| word.has(*bit));
    Body::lines(set.map(|(bit, text)| format!("{} {text}", feature_line(bit))))
}

pub(super) enum Critical {
    Show,
    Describe,
    Set(Health),
}

pub(super) fn read_critical(words: &[&str]) -> Option<Critical> {
    match words {
        [] => Some(Critical::Show),
        [n] => feature(n).map(|()| Critical::Describe),
        [n, mask] => feature(n).and(Some(Critical::Set(Health(hexadecimal(mask)?.try_into().ok()?)))),
        _ => None,
    }
}

pub(super) fn critical(call: &mut Call<'_>, request: Critical) -> Answer {
    match request {
        Critical::Describe => return reply(bit_lines(Health(u32::MAX))),
        Critical::Set(mask) => call.device.health.set_critical_mask(mask)?,
        Critical::Show => {}
    }
    line(feature_line(call.device.health.critical_mask()))
}

pub(super) fn bit(call: &mut Call<'_>, (): ()) -> Answer {
    done(call.device.media.self_test())
}
