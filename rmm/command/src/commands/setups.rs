//! `.SETUP` and `.TMATS`.

use rmm_device::Slot;

use crate::attributes;
use crate::definition::{CommandContext, HandlerResult, Outcome, empty_reply, line, reply};
use crate::reply::{Body, Failure};
use crate::words::{number, optional};

pub(super) fn slot(word: &str) -> Option<Slot> {
    number::<u8>(word)?.try_into().ok()
}

pub(super) fn setup(call: &mut CommandContext<'_>, slot: Option<Slot>) -> HandlerResult {
    let setups = &call.device.setups;
    if let Some(slot) = slot {
        setups.select(slot)?;
    }
    line(setups.selected().map_or("SETUP NONE".into(), |slot| format!("SETUP {slot}")))
}

pub(super) enum Tmats {
    Write,
    /// `Read`, `Version` and `Checksum` apply to the given slot, or to the current text if the slot is `None`.
    Read(Option<Slot>),
    Version(Option<Slot>),
    Checksum(Option<Slot>),
    Save(Slot),
    Get(Slot),
    Delete(Vec<Slot>),
}

pub(super) fn read_tmats(words: &[&str]) -> Option<Tmats> {
    Some(match words {
        ["WRITE"] => Tmats::Write,
        ["READ", rest @ ..] => Tmats::Read(optional(rest, slot)?),
        ["SAVE", rest @ ..] => Tmats::Save(optional(rest, slot)?.unwrap_or_default()),
        ["GET", rest @ ..] => Tmats::Get(optional(rest, slot)?.unwrap_or_default()),
        ["DELETE", "ALL"] => Tmats::Delete(Slot::all().collect()),
        ["DELETE", n] => Tmats::Delete(vec![slot(n)?]),
        ["VERSION", rest @ ..] => Tmats::Version(optional(rest, slot)?),
        ["CHECKSUM", rest @ ..] => Tmats::Checksum(optional(rest, slot)?),
        _ => return None,
    })
}

pub(super) fn tmats(call: &mut CommandContext<'_>, request: Tmats) -> HandlerResult {
    let media = &call.device.media;
    let setups = &call.device.setups;
    let epoch = media.epoch();
    let text = |slot: Option<Slot>| match slot {
        Some(slot) => Ok(setups.saved(slot)?),
        None => setups.text().ok_or(Failure::CommandFailed),
    };
    match request {
        Tmats::Write => Ok(Outcome::TakeText),
        Tmats::Read(None) => reply(setups.text().map_or_else(Body::empty, Body::text).until_sanitize(media, epoch)),
        Tmats::Read(slot) => reply(Body::text(text(slot)?).until_sanitize(media, epoch)),
        Tmats::Save(slot) => empty_reply(media.save_setup(slot)),
        Tmats::Get(slot) => empty_reply(setups.select(slot)),
        Tmats::Delete(slots) => {
            for slot in slots {
                media.delete_setup(slot)?;
            }
            reply(Body::empty())
        }
        Tmats::Version(slot) => line(attributes::version(text(slot)?)?.ok_or(Failure::CommandFailed)?),
        Tmats::Checksum(slot) => line(attributes::checksum(text(slot)?)?),
    }
}
